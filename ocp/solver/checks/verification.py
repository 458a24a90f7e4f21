"""Integrates a returned policy afresh, and accepts the answer only if all of it holds."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, peak
from ocp.numerics.close_rows import close_rows, without_repeats
from ocp.numerics.integration import ControlledOde, Path, integrate, objective_of
from ocp.numerics.trajectory import Points, Trajectory
from ocp.solver.checks import pontryagin
from ocp.solver.checks.constraints import ConstraintStatus, constraint_statuses

_CONDITIONS = {"adjoint": 1e-2, "minimum": 1e-3, "transversality": 1e-2}
_PIECES = 40


class Fault(Enum):
    ADJOINT = "adjoint"
    MINIMUM = "minimum"
    TRANSVERSALITY = "transversality"
    INTEGRATION = "integration"


class CheckFailed(SolveError):
    """The message says in what way the `fault` shows. `misses` are the adjoints', by interval."""

    def __init__(
        self, message: str, fault: Fault = Fault.INTEGRATION, misses: Array | None = None
    ) -> None:
        super().__init__(message)
        self.fault, self.misses = fault, misses


@dataclass(frozen=True)
class Checked:
    """An answer that passed. `path` is the integrated one; objectives are as minimised."""

    trajectory: Trajectory
    path: Path
    costate: Array
    simulated: float
    pieces: int
    conditions: dict[str, float]
    constraints: list[ConstraintStatus]
    chattering: float  # the share of the objective that it could gain at most

    @property
    def objective(self) -> float:
        return self.trajectory.objective


def check_tolerance(tol: float) -> float:
    """How far the integrated objective and constraints may be off, relative to their size."""
    return max(10 * tol, 1e-8)


def require_conditions(
    residuals: dict[str, float], tol: float, misses: Array | None = None
) -> None:
    """Raises `CheckFailed` unless each of Pontryagin's conditions is within its limit."""
    for name, limit in _CONDITIONS.items():
        if not residuals[name] <= limit * max(1, tol / 1e-5):
            message = f"Pontryagin's {name} condition is off by {residuals[name]:.1e}"
            raise CheckFailed(message, Fault(name), misses)


def check(trajectory: Trajectory, tol: float, finer: float = 1) -> Checked:
    """With `finer`, the policy is written out in more rows. What it must meet stays the same."""
    system = trajectory.system
    rows, path_multipliers = close_rows(trajectory, tol, finer)
    conditions, chattering, misses = pontryagin.residuals(trajectory, rows, path_multipliers)
    require_conditions(conditions, tol, misses)
    rows = without_repeats(trajectory, rows)
    x0 = np.clip(rows.x[0], system.x_low, system.x_high)
    path, pieces = integrate(system, rows.t, rows.u, x0, min(1e-9, max(tol / 1e3, 1e-12))), 1
    multipliers = np.append(trajectory.path_multipliers.sum(axis=0), trajectory.multipliers)
    fault = _discrepancy(trajectory, rows, path, tol)
    if fault and _is_unstable(trajectory, rows, path, tol):
        path, mismatch = _in_pieces(trajectory, rows)
        pieces, fault = _PIECES, _discrepancy(trajectory, rows, path, tol)
        if not mismatch <= 10 * check_tolerance(tol):
            fault = f"integrated piece by piece, the states miss by {mismatch:.1e} of their size"
    if fault:
        raise CheckFailed(fault)
    constraints = constraint_statuses(system, path, trajectory.scales, multipliers)
    simulated = objective_of(system, path)
    return Checked(
        trajectory, path, rows.costate, simulated, pieces, conditions, constraints, chattering
    )


def _discrepancy(trajectory: Trajectory, rows: Points, path: Path, tol: float) -> str | None:
    system, scales, limit = trajectory.system, trajectory.scales, check_tolerance(tol)
    if not path.complete:
        return "the policy cannot be integrated to the final time"
    gap = abs(objective_of(system, path) - trajectory.objective) / scales.objective
    if not gap <= limit:
        return f"the integrated objective differs by {gap:.1e} of its size"
    drift = (peak(path.x - rows.x) / scales.states).max()
    if not drift <= 10 * np.sqrt(tol):
        return f"the integrated states differ by {drift:.1e} of their size"
    for outcome in constraint_statuses(system, path, scales):
        if not outcome.relative_violation <= limit:
            return f"the integrated path breaks {outcome.constraint} by {outcome.violation:.3g}"
    return None


def _is_unstable(trajectory: Trajectory, rows: Points, path: Path, tol: float) -> bool:
    """Whether changing the controls by `tol` alone moves the path by more than is allowed."""
    scales = trajectory.scales
    low, high = (bound[rows.k] for bound in trajectory.bounds)
    nudged = np.clip(rows.u + tol * np.minimum(scales.controls, peak(rows.u)), low, high)
    other = integrate(trajectory.system, rows.t, nudged, path.x[0], 1e-8)
    return not (peak(other.x - path.x) / scales.states).max() <= 1000 * tol


def _in_pieces(trajectory: Trajectory, rows: Points) -> tuple[Path, float]:
    """The path restarted from the answer's own states, and the worst miss at a restart."""
    starts = rows.starts
    marks = [*starts[:: -(-len(starts) // _PIECES)], len(rows.k) - 1]
    count = trajectory.system.problem.model.derived(ControlledOde).count
    x, totals, misses = rows.x.copy(), np.zeros((len(rows.k), count)), []
    for first, last in itertools.pairwise(marks):
        part = slice(first, last + 1)
        piece = integrate(trajectory.system, rows.t[part], rows.u[part], rows.x[first])
        x[part], totals[part] = piece.x, totals[first] + piece.totals
        misses.append(np.abs(piece.x[-1] - rows.x[last]) / trajectory.scales.states)
    whole = replace(piece, t=rows.t, x=x, u=rows.u, clock=rows.clock, totals=totals)
    return whole, float(np.max(misses))
