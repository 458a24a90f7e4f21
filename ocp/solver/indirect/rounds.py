"""One round of the sweep: a policy with its multipliers, and how far it is from an optimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, Mask
from ocp.solver.indirect.shooting import Point, Shooting, Slope


@dataclass(frozen=True, eq=False)
class Round:
    """`gap` is what any feasible change could still gain, to first order in the states.

    It is the Hamiltonian's distance from its minimum over the bounds, plus the multipliers times
    their constraints' slack. By weak duality, no step within the linearised constraints gains more.
    """

    shooting: Shooting
    point: Point
    slope: Slope
    size: float  # the objective's
    gap: float  # relative to that
    paid: float  # likewise, for the constraints that are broken at the full price
    violation: float  # the largest
    move: float  # to the Hamiltonian's minimum: the largest mean of a control in which it is curved

    @classmethod
    def at(
        cls, shooting: Shooting, point: Point, multipliers: Array, size: float, price: float
    ) -> Round:
        """`size` is the objective's, as last measured. No multiplier is above the `price`."""
        decisions = shooting.decisions
        slope = shooting.slope(point, multipliers)
        if not np.isfinite(slope.gradient).all():
            raise SolveError("the costates are not finite")
        best, gain = _best_move(shooting, point, slope)
        terms = multipliers * point.constraints
        capped: Mask = (np.abs(multipliers) >= price / 2) & (terms > 0)
        moves = np.abs(best) * decisions.durations * (slope.curvature > 0)
        by_control = np.bincount(decisions.control, moves[: len(decisions.control)])
        size = max(abs(point.objective), size / 2)
        return cls(
            shooting=shooting,
            point=point,
            slope=slope,
            size=size,
            gap=(gain + float(np.abs(terms[~capped]).sum())) / size,
            paid=float(terms[capped].sum()) / size,
            violation=float(shooting.violations(point.constraints).max(initial=0)),
            move=float(by_control.max(initial=0) / shooting.ocp.horizon),
        )

    def mendable_share(self) -> float:
        """Of the violation, as the multipliers weigh it, the most that any move could mend.

        Below 1, the linearised constraints have no solution within the bounds (Farkas's lemma).
        """
        multipliers = self.slope.multipliers
        slope = self.shooting.slope(self.point, multipliers, weight=0)
        violation = float(multipliers @ self.point.constraints)
        gain = _best_move(self.shooting, self.point, slope)[1]
        return gain / violation if violation > 0 else np.inf


def _best_move(shooting: Shooting, point: Point, slope: Slope) -> tuple[Array, float]:
    """To the Hamiltonian's minimum, by at most each decision's size; and what it would gain."""
    decisions = shooting.decisions
    newton = -slope.gradient / (slope.curvature + 1e-300)
    best = newton.clip(decisions.low - point.z, decisions.high - point.z).clip(-1, 1)
    return best, float(-best @ (slope.gradient + slope.curvature * best / 2))
