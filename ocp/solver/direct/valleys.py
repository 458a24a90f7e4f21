"""Whether a better optimum may lie on the other side of a ridge.

Suppressing an epidemic and letting it through can both be local optima. Were the problem convex,
no policy would cost less than the answer's Hamiltonian predicts for it: that is the inequality
behind Mangasarian's sufficient conditions. A constant policy that does is a sign of a ridge.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, trapezoid_weights
from ocp.numerics.integration import Path, objective_of
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.checks.constraints import BROKEN, constraint_statuses
from ocp.solver.checks.verification import Checked
from ocp.solver.direct.search import Found, Search
from ocp.solver.direct.sweep_start import from_rough, rough_sweep
from ocp.solver.indirect.sweep import why_not_applicable
from ocp.solver.initial_guesses import guess_from

# Shares of the objective.
_CLEAR = 1e-3  # a difference that is no error of a rough integration
_PROMISING = 0.02  # what a rough sweep may have left to gain
_CONCAVE = 0.02  # below the prediction: with less, the valley has no room for a ridge
_WITHIN_REACH = 2.0  # what a constant policy may have left to gain
# Gaps between policies.
_APART, _UNLIKE = 0.1, 0.25  # of two valleys; of a constant policy and an answer
_DAMPINGS = (10.0, 1.0)  # an undamped sweep leaps across a narrow valley


@dataclass(frozen=True)
class Valley:
    """That of the `answer`, as seen from the paths of some constant policies."""

    answer: Checked
    constants: list[Path]

    @property
    def system(self) -> System:
        return self.answer.trajectory.system

    @property
    def scales(self) -> Scales:
        return self.answer.trajectory.scales

    @cached_property
    def _signs(self) -> list[Path]:
        """The constants that beat the answer, or may lie beyond a ridge from it."""
        if not (self.system.nu and self.system.has_choices):
            return []
        paths = [path for path in self.constants if path.complete]
        excesses = [(path, self._excess(objective_of(self.system, path))) for path in paths]
        ridge = any(excess < self._predicted(path) - _CONCAVE for path, excess in excesses)
        return [
            path
            for path, excess in excesses
            if excess < -_CLEAR or (ridge and excess < _WITHIN_REACH and self._gap(path) > _UNLIKE)
            if self._is_feasible(path)
        ]

    @cached_property
    def _leads(self) -> list[Path | Trajectory]:
        """Where a cautious sweep takes each sign, unless that is back into this valley."""
        leads: list[Path | Trajectory] = []
        for start in self._signs:
            if not (rough := self._descended(start)):
                leads.append(start)
            elif self._is_elsewhere(rough):
                leads.append(rough)
        return leads

    @property
    def alone(self) -> bool:
        """Whether nothing points to another valley, high or low."""
        return not self._leads

    @property
    def promising(self) -> list[Path | Trajectory]:
        """The guesses that may lead to a better optimum."""
        return [
            lead
            for lead in self._leads
            if isinstance(lead, Path) or self._excess(lead.objective) < _PROMISING
        ]

    def add_others(self, search: Search, found: Found) -> None:
        """To those `found`, the optima that the `promising` guesses lead to."""
        for guess in self.promising:
            if isinstance(guess, Path):
                search.with_rivals(found, iter([guess]), found.starts + 1)
                continue
            found.starts += 1
            search.incumbent.offer(guess, _CLEAR)  # if it is better, it must not be passed over
            with contextlib.suppress(SolveError):
                search.merge(found, from_rough(search, guess, _DAMPINGS[0]), search.tol)

    @property
    def swept(self) -> bool:
        """Whether a sweep can follow up a sign. Otherwise only a solve can."""
        return not (self.system.problem.model.constraints or why_not_applicable(self.system))

    @property
    def _size(self) -> float:
        return max(abs(self.answer.simulated), self.scales.negligible)

    def _excess(self, objective: float) -> float:
        """Relative to the answer's."""
        return (objective - self.answer.simulated) / self._size

    def _hamiltonian(self, u: Array) -> float:
        """Its integral along the answer's states and costates."""
        own = self.answer.path
        values = self.system.control_derivatives(own.x, u, own.clock, self.answer.costate)[0]
        return float(trapezoid_weights(own.t) @ values)

    @cached_property
    def _least_hamiltonian(self) -> float:
        return self._hamiltonian(self.answer.path.u)

    def _predicted(self, path: Path) -> float:
        """The least excess that the policy of `path` would have in a convex problem."""
        u = np.column_stack([np.interp(self.answer.path.t, path.t, u) for u in path.u.T])
        return (self._hamiltonian(u) - self._least_hamiltonian) / self._size

    def _gap(self, path: Path) -> float:
        """From the answer: the largest difference in a control's mean over time, in its size."""
        one, own = (trapezoid_weights(p.t) @ p.u / np.ptp(p.t) for p in (path, self.answer.path))
        return float(np.abs((one - own) / self.scales.controls).max())

    def _is_feasible(self, path: Path) -> bool:
        statuses = constraint_statuses(self.system, path, self.scales)
        return all(status.relative_violation <= BROKEN for status in statuses)

    def _is_elsewhere(self, rough: Trajectory) -> bool:
        return self._gap(rough.path()) > _APART or self._excess(rough.objective) < -_CLEAR

    def _descended(self, path: Path) -> Trajectory | None:
        """By sweeps of falling damping, until one is back in this valley."""
        if not self.swept:
            return None
        rough: Trajectory | None = None
        first = [path], self.scales
        with contextlib.suppress(SolveError):
            for damping in _DAMPINGS:
                if rough:
                    if not self._is_elsewhere(rough):
                        break
                    first = guess_from(self.system, rough.path()) or first
                rough = rough_sweep(self.system, first, True, damping)
        return rough
