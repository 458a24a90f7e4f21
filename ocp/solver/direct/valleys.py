"""Whether a better optimum may lie on the other side of a ridge.

Suppressing an epidemic and letting it through can both be local optima, with half measures worse
than either. Constant policies show such a ridge at the cost of a few simulations.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import trapezoid_weights
from ocp.numerics.integration import Path, integrate, objective_of
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.solver.checks.constraints import BROKEN, constraint_statuses
from ocp.solver.direct.sweep_start import rough_sweep
from ocp.solver.indirect.sweep import why_not_applicable

# Shares of the objective.
_CLEAR = 1e-3  # a difference that is no error of a rough integration
_PROMISING = 2e-2  # what a rough sweep may have left to gain
_WITHIN_REACH = 1.0  # what a constant policy may have left to gain
# Differences in effort.
_APART, _UNLIKE = 0.05, 0.25  # of two valleys; of a constant policy and an answer
_BOWL = 0.45  # of the excess: halfway up, a parabola has a quarter of it, and a ridge over half
_DAMPING = 10.0  # an undamped sweep leaps across a narrow valley


@dataclass(frozen=True)
class Valley:
    """That of the `answer`."""

    system: System
    scales: Scales
    answer: Path

    def signs(self, constants: list[Path]) -> list[Path]:
        """Those that beat the answer, or lie beyond a ridge from it or from the others."""
        paths = [path for path in constants if path.complete]
        if not (paths and self.system.nu and self.system.has_choices):
            return []
        excesses = np.array([self._excess(objective_of(self.system, path)) for path in paths])
        efforts = np.array([*map(self._effort, paths)]) - self._effort(self.answer)
        ends = [efforts.argmin(), efforts.argmax()]
        ridge = (excesses - np.interp(efforts, efforts[ends], excesses[ends])).max() > _CLEAR
        found = [paths[np.abs(efforts).argmax()]] if ridge else []
        for path, excess, effort in zip(paths, excesses, efforts, strict=True):
            if found and path is found[0]:
                continue
            rival = abs(effort) > _UNLIKE and excess < _WITHIN_REACH
            if excess < -_CLEAR or (rival and not self._shares_bowl(path, excess)):
                statuses = constraint_statuses(self.system, path, self.scales)
                if all(status.relative_violation <= BROKEN for status in statuses):
                    found.append(path)
        return found

    def other(self, signs: list[Path]) -> Path | None:
        """A first guess that may lead to a better optimum, if one of the `signs` gives one."""
        return next(filter(None, map(self._descended, signs) if self.swept else signs), None)

    @property
    def swept(self) -> bool:
        """Whether a sweep can follow up a sign. Otherwise only a solve can."""
        return not (self.system.problem.model.constraints or why_not_applicable(self.system))

    @cached_property
    def _reached(self) -> float:
        return objective_of(self.system, self.answer)

    def _excess(self, objective: float) -> float:
        """Relative to the answer's."""
        return (objective - self._reached) / max(abs(self._reached), self.scales.negligible)

    def _effort(self, path: Path) -> float:
        """The mean of all controls over time, in units of their sizes."""
        totals = trapezoid_weights(path.t) @ path.u / self.scales.controls
        return float(totals.mean() / (path.t[-1] - path.t[0]))

    def _shares_bowl(self, path: Path, excess: float) -> bool:
        """Whether the policy halfway to that of `path` has an excess that one valley explains."""
        own = np.column_stack([np.interp(path.t, self.answer.t, u) for u in self.answer.u.T])
        between = integrate(self.system, path.t, (own + path.u) / 2, path.x[0], 1e-5)
        halfway = self._excess(objective_of(self.system, between))
        return -_CLEAR < halfway < _BOWL * excess + _CLEAR

    def _descended(self, start: Path) -> Path | None:
        """Where a cautious sweep leads from `start`, if that promises to beat the answer."""
        try:
            rough = rough_sweep(self.system, ([start], self.scales), quick=True, damping=_DAMPING)
        except SolveError:
            return start
        path = rough.path()
        elsewhere = abs(self._effort(path) - self._effort(self.answer)) > _APART
        promising = self._excess(rough.objective) < (_PROMISING if elsewhere else -_CLEAR)
        return path if promising else None
