"""Whether a better optimum may lie on the other side of a ridge.

Suppressing an epidemic and letting it through can both be local optima. Were the problem convex, no
policy would cost less than the answer's Hamiltonian predicts for it: that is the inequality behind
the sufficient conditions of Mangasarian (1966). A constant policy that does is a sign of a ridge.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, trapezoid_weights
from ocp.numerics.piecewise import between_rows
from ocp.numerics.trajectory import Trajectory
from ocp.solver.checks.constraints import relative_violations
from ocp.solver.form.extremal import Extremal
from ocp.solver.runs import Run
from ocp.solver.search.guesses import Sketch
from ocp.solver.search.search import Search, Start
from ocp.solver.search.simple import constants
from ocp.solver.search.starts import swept
from ocp.solver.tuning import CHECK, RIDGE


class Valley:
    """That of the best optimum, as seen from the `runs` of some constant policies."""

    def __init__(self, search: Search, runs: list[Run]) -> None:
        self._search = search
        self._runs = [run for run in runs if run.path.complete and not isinstance(run, Sketch)]
        self.is_smooth = search.best.optima[0].last.setup.only_bounds
        self._answer = search.best.optima[0].checked.extremal
        self._size = max(abs(self._answer.objective), self._answer.scales.negligible)

    @cached_property
    def seems_convex(self) -> bool:
        """Whether no other optimum is known, and every run keeps Mangasarian's inequality."""
        return len(self._search.known) <= 1 and not any(
            self._excess(run.objective) < self._predicted(run.path) - RIDGE.concave
            for run in self._runs
        )

    @cached_property
    def _signs(self) -> list[Run]:
        """The constants that beat the answer, or may lie beyond a ridge from it."""
        search = self._search
        runs = self._runs
        ocp = self._answer.ocp
        if ocp.nu != len(search.problem.controls) or not (ocp.phase_low < ocp.phase_high).any():
            return []
        ridge = not self.seems_convex
        return [
            run
            for run in runs
            if (excess := self._excess(run.objective)) < -RIDGE.clear
            or (ridge and excess < RIDGE.within_reach and self._gap(run.path) > RIDGE.unlike)
            if relative_violations(run.system, run.path, self._answer.scales).max(initial=0)
            <= CHECK.broken
        ]

    @cached_property
    def _leads(self) -> list[Run | Extremal]:
        """Where a cautious sweep takes each sign, unless that is back into this valley."""
        leads = [self._descended(run) or run for run in self._signs]
        return [lead for lead in leads if isinstance(lead, Run) or self._is_elsewhere(lead)]

    @property
    def alone(self) -> bool:
        """Whether nothing points to another valley, high or low."""
        return not self._leads

    @property
    def promising(self) -> list[Run | Extremal]:
        """The guesses that may lead to a better optimum."""
        return [
            lead
            for lead in self._leads
            if isinstance(lead, Run) or self._excess(lead.objective) < RIDGE.promising
        ]

    def _excess(self, objective: float) -> float:
        """Relative to the answer's."""
        return (objective - self._answer.objective) / self._size

    def _hamiltonian(self, u: Array) -> float:
        """Its integral along the answer's states and costates."""
        nodes = self._answer.nodes
        values = self._answer.ocp.control_derivatives(nodes.x, u, nodes.clock, nodes.costate)[0]
        return float(trapezoid_weights(nodes.t) @ values)

    @cached_property
    def _least_hamiltonian(self) -> float:
        return self._hamiltonian(self._answer.nodes.u)

    def _predicted(self, path: Trajectory) -> float:
        """The least excess that the policy of `path` would have in a convex problem."""
        nodes = self._answer.nodes
        u = between_rows(path.t, path.u, nodes.t, self._answer.mesh.middles[nodes.k])
        return (self._hamiltonian(u) - self._least_hamiltonian) / self._size

    def _gap(self, path: Trajectory) -> float:
        """From the answer: the largest difference in a control's mean over time, in its size."""
        one, own = (trapezoid_weights(p.t) @ p.u / np.ptp(p.t) for p in (path, self._answer.path))
        return float(np.abs((one - own) / self._answer.scales.controls).max())

    def _is_elsewhere(self, rough: Extremal) -> bool:
        return self._gap(rough.path) > RIDGE.apart or self._excess(rough.objective) < -RIDGE.clear

    def _descended(self, run: Run) -> Extremal | None:
        """By sweeps of falling damping, until one is back in this valley."""
        search = self._search
        if not self.is_smooth or not swept.can_lead(search):
            return None
        rough = swept.rough_sweep(search, run.path, True, RIDGE.dampings[0])
        for damping in RIDGE.dampings[1:]:
            if rough and self._is_elsewhere(rough):
                rough = (
                    swept.rough_sweep(search, swept.path_of(search, rough), True, damping) or rough
                )
        return rough


def beyond_ridges(search: Search) -> Iterator[Start]:
    valley = Valley(search, search.simple.runs)
    if not (valley.is_smooth and valley.seems_convex):
        extremes = constants(search.problem, (0.0, 1.0))
        for run in extremes:
            search.best.offer_run(run, search.scales)
        if not valley.is_smooth:  # otherwise a sweep gets to the bounds by itself
            valley = Valley(search, search.simple.runs + extremes)
    for lead in valley.promising:
        if isinstance(lead, Run):
            yield search.start_at(lead, search.order.cautious)
        else:
            search.best.offer(lead, RIDGE.clear)  # if it is better, it must not be passed over
            search.best.close_history()
            yield from swept.starts_from(search, lead, RIDGE.dampings[0])
