"""The best policy so far: what is handed over when no answer can be shown to be optimal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.close_rows import close_rows, without_repeats
from ocp.numerics.integration import Path, integrate, objective_of
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import progress
from ocp.solver.checks.constraints import BROKEN, ConstraintStatus, constraint_statuses
from ocp.solver.direct.refinement.irregular import alternating, remedy

_INTEGRATED = 4  # candidates, at the end
_BLENDS = (0.003, 0.03, 0.3, 1)  # shares of a safe policy, mixed in to mend a broken constraint


class Feasible(NamedTuple):
    """`path` is integrated, and `objective` is along it, as minimised. `error` is relative."""

    path: Path
    objective: float
    error: float
    constraints: list[ConstraintStatus]


class Incumbent:
    """Candidates are integrated only when asked for, so a run that ends well pays nothing."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._candidates: list[tuple[Trajectory, float]] = []
        self.trials: list[Path] = []  # simple policies, of which some may keep the constraints

    def offer(self, trajectory: Trajectory, error: float) -> None:
        """Answers to auxiliary problems, and those between a control's levels, are ignored."""
        system, model = trajectory.system, self._system.problem.model
        low, high = trajectory.bounds
        between = [j for j, control in enumerate(system.controls) if len(control.levels) > 1]
        if system.problem.model is not model or (low < high)[:, between].any():
            return
        self._candidates.append((trajectory, error))
        best, error = min(self._candidates, key=_at_worst)
        progress.report(best=f"best {model.sign * best.objective:.7g}, error {error:.0e}")

    @property
    def solved(self) -> bool:
        """Whether some mesh has been solved."""
        return bool(self._candidates)

    def best(self) -> Feasible | None:
        ranked = sorted(self._candidates, key=_at_worst)[:_INTEGRATED]
        found = [self._integrated(trajectory, error) for trajectory, error in ranked]
        if policy := alternating([trajectory for trajectory, _ in self._candidates]):
            first, (best, error) = self._candidates[0][0], ranked[0]
            path = integrate(first.system, *policy, first.path().x[0], 1e-9)
            found.append(self._judged(best, path, error))
        return min(filter(None, found), key=lambda one: one.objective, default=None)

    def beats(self, optimum: Trajectory, margin: float) -> bool:
        """Whether a policy is at hand that does better than `optimum` by this relative `margin`."""
        bar = optimum.objective - margin * optimum.scales.objective
        if (
            optimum.system is not self._system
            or min(map(_at_worst, self._candidates), default=bar) >= bar
        ):
            return False
        best = self.best()
        return bool(best and best.objective < bar)

    def remedy(self) -> str | None:
        """What to change in the problem, if its optimum is one that no mesh can hold."""
        return remedy([trajectory for trajectory, _ in self._candidates])

    def _integrated(self, trajectory: Trajectory, error: float) -> Feasible | None:
        system = trajectory.system
        rows = without_repeats(trajectory, close_rows(trajectory, 1e-6)[0])
        x0, policies = np.clip(rows.x[0], system.x_low, system.x_high), [rows.u]
        for trial in self.trials if not system.rated.any() else ():
            if trial.t[-1] == rows.t[-1] and self._judged(trajectory, trial, error):
                safe = np.clip(trial.u[len(trial.t) // 2], *system.bounds(rows.clock[:, 1]))
                policies += [rows.u + share * (safe - rows.u) for share in _BLENDS]
                break
        for u in policies:
            path = integrate(system, rows.t, u, x0, 1e-9)
            if found := self._judged(trajectory, path, error):
                return found
        return None

    @staticmethod
    def _judged(trajectory: Trajectory, path: Path, error: float) -> Feasible | None:
        system, scales = trajectory.system, trajectory.scales
        if not (path.complete and np.isfinite(objective := objective_of(system, path))):
            return None
        constraints = constraint_statuses(system, path, scales)
        if not all(status.relative_violation <= BROKEN for status in constraints):
            return None
        error += abs(objective - trajectory.objective) / scales.objective
        return Feasible(path, objective, error, constraints)


def _at_worst(candidate: tuple[Trajectory, float]) -> float:
    trajectory, error = candidate
    return trajectory.objective + error * trajectory.scales.objective
