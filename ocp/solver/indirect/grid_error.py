"""How far an answer on one grid is from that of the continuous problem, and where to cut it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, finite, merged, peak
from ocp.solver.indirect.passes import Grid
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.shooting import Shooting
from ocp.solver.tuning import SWEEP


class GridError(NamedTuple):
    """Each part is relative, and all are comparable with the tolerance."""

    integration: float  # it falls with the fourth power of the steps
    controls: Array  # by step: what straight controls and constraints at nodes alone cost
    overshoot: Array  # by step: how far a path constraint is broken between the nodes
    objective: float  # as integrated with half the steps

    @property
    def total(self) -> float:
        return max(self.integration, self.controls.sum(), self.overshoot.max())

    def __str__(self) -> str:
        errors = (self.integration, self.controls.sum(), self.overshoot.max())
        return f"{self.objective:.10g} on {len(self.controls)} steps, errors " + ", ".join(
            f"{one:.1e}" for one in errors
        )

    def parts(self, aim: float) -> Array:
        """Into how many each step is to be cut, for an error of `aim`."""
        even = (self.integration / aim) ** 0.25 * SWEEP.margin if self.integration > aim else 1
        # Cutting into n parts divides an error by n^2. These counts meet the aim in fewest steps.
        roots = np.cbrt(self.controls)
        local = roots * np.sqrt(roots.sum() / aim) * (self.controls.sum() > aim)
        local = np.maximum(local, np.sqrt(self.overshoot / aim))
        local = np.where(local > 1, np.ceil(SWEEP.margin * local), 1)
        return np.asarray(np.maximum(np.ceil(even), local).clip(1, SWEEP.most_parts))


def grid_error(found: Round) -> GridError:
    """From one more forward pass, with every step halved."""
    shooting = found.shooting
    tol = shooting.tol
    ocp = shooting.ocp
    grid = shooting.grid
    point = found.point
    none = np.zeros(grid.mesh.count)
    if ocp.discrete:
        return GridError(0.0, none, none, point.objective)
    scales = shooting.scales
    finer = Shooting(
        Grid(ocp, merged(grid.mesh.edges, grid.mesh.middles)), scales, tol, shooting.work
    )
    fine = finer.at(finer.decisions.carried(shooting.decisions, point.z))
    if fine.objective == np.inf:
        return GridError(np.inf, none, none, point.objective)
    run = point.run
    first, second = finer.grid.steps.reshape(-1, 2).T
    path = np.concatenate([fine.run.path[first, ::2], fine.run.path[second, 2:]], axis=1)
    masses, final = shooting.masses(found.slope.multipliers)
    masses = masses[grid.steps]
    shifts = path - run.path[grid.steps]
    change = fine.objective - point.objective
    lagrangian = change + (masses * shifts).sum() + final @ (fine.run.final - run.final)
    drift = peak(fine.run.y[second + 1, :-1] - run.y[grid.steps + 1, :-1]) / scales.states
    ends = np.append(run.final / scales.final, (path / scales.path).ravel())
    moved = np.append((fine.run.final - run.final) / scales.final, (shifts / scales.path).ravel())
    integration = max(
        abs(lagrangian) / scales.objective,
        abs(change) / scales.objective,
        peak((moved * (ends + np.abs(moved) > 0))[:, None])[0] / SWEEP.overshoot,
        drift.max() * np.sqrt(tol),
    )
    bows = path[:, 1] - path[:, ::2].mean(axis=1)
    excess = _highest(path, bows) - path[:, ::2].max(axis=1).clip(0)
    excess = np.where(ocp.path_equal, np.abs(bows), excess.clip(0))
    costs = _cost_of_bows(found, bows, excess) + _cost_of_straight(found)
    excess[:, shooting.rides] = 0  # the policy is projected on those
    overshoot = (excess / scales.path).max(axis=1, initial=0) / SWEEP.overshoot
    return GridError(integration, costs / scales.objective, overshoot, fine.objective)


def _highest(path: Array, bows: Array) -> Array:
    """The maximum over each step of the parabola through a constraint's three values."""
    rises = path[:, 2] - path[:, 0]
    place = np.where(bows > 0, finite(0.5 + rises / (8 * bows)).clip(0, 1), rises > 0)
    return np.asarray(path[:, 0] + place * rises + 4 * place * (1 - place) * bows)


def _cost_of_bows(found: Round, bows: Array, excess: Array) -> Array:
    """A constraint that binds at the nodes is a little broken between them, at its price.

    One that the controls ride counts its bow already, as far as its price is even over the step.
    """
    shooting = found.shooting
    steps = shooting.grid.steps
    prices = np.abs(shooting.prices(found.slope.multipliers)[steps])
    whole = prices.sum(axis=1) + shooting.masses(found.slope.multipliers)[0][steps, 1]
    uneven = np.ptp(prices, axis=1) * np.abs(bows) / 3
    return np.asarray(np.where(shooting.rides, uneven, whole * excess).sum(axis=1))


def _cost_of_straight(found: Round) -> Array:
    """Where a control bends, a finer grid would move it, and gain by the Hamiltonian's slope."""
    shooting = found.shooting
    decisions = shooting.decisions
    mesh = shooting.grid.mesh
    places = decisions.places[shooting.grid.steps]
    h = mesh.lengths[:, None]
    z = found.point.z[places]
    slopes = (z[:, 1] - z[:, 0]) / h
    joined = (places[1:, 0] == places[:-1, 1]) & decisions.straight
    seconds = np.pad(
        2 * np.abs(np.diff(slopes, axis=0)) * joined / (h[1:] + h[:-1]), ((1, 1), (0, 0))
    )
    sags = np.array([seconds[:-1], seconds[1:]]) * h**2 / 8
    # A kink lies in a step only if the control moves there.
    sag = np.minimum(sags.max(axis=0), sags.min(axis=0) + np.ptp(z, axis=1) / 4)
    curvature = (found.slope.curvature / decisions.durations)[places].max(axis=1)
    gradient = (found.slope.gradient / decisions.durations)[places]
    slope = np.abs(gradient[:, 1] - gradient[:, 0])
    return np.asarray((h * sag * (curvature * sag / 10 + slope / 8)).sum(axis=1))
