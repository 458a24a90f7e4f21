"""The one check: an answer is optimal only if its policy, simulated afresh, bears it out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, peak
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.numerics.simulation.integrator import Integrator
from ocp.numerics.trajectory import row_sides
from ocp.solver.checks import pontryagin
from ocp.solver.checks.constraints import ConstraintStatus, constraint_statuses
from ocp.solver.form.extremal import Extremal, Points
from ocp.solver.form.tabulation import close_rows, policy_of
from ocp.solver.runs import ENDS, Run, follow
from ocp.solver.tuning import CHECK, check_tolerance


class Fault(Enum):
    ADJOINT = "adjoint"
    MINIMUM = "minimum"
    TRANSVERSALITY = "transversality"
    SIMULATION = "simulation"


class CheckFailed(SolveError):
    """The message says in what way the `fault` shows. `misses` are the adjoints', by interval."""

    def __init__(
        self, message: str, fault: Fault = Fault.SIMULATION, misses: Array | None = None
    ) -> None:
        super().__init__(message)
        self.fault = fault
        self.misses = misses


@dataclass(frozen=True, eq=False)
class Checked:
    """An answer that passed. `costate` goes by the rows of its `run`."""

    extremal: Extremal
    run: Run
    costate: Array
    pieces: int
    conditions: dict[str, float]
    constraints: list[ConstraintStatus]
    chattering: float  # the share of the objective that it could gain at most

    @property
    def objective(self) -> float:
        """As minimised."""
        return self.extremal.objective


def check(problem: Problem, extremal: Extremal, tol: float, finer: float = 1) -> Checked:
    """Raises `CheckFailed` unless the `extremal` is an optimum of the user's own `problem`.

    With `finer`, the policy is written out in more rows. What it must meet stays the same.
    """
    rows, path_multipliers = close_rows(extremal, tol, finer)
    found = pontryagin.residuals(extremal, rows, path_multipliers)
    for name, residual in found.conditions.items():
        if not residual <= getattr(CHECK, name) * max(1, tol / 1e-5):
            message = f"Pontryagin's {name} condition is off by {residual:.1e}"
            raise CheckFailed(message, Fault(name), found.misses)
    policy = policy_of(extremal, rows)
    try:
        run = follow(problem, policy, ENDS, min(1e-7, max(tol / 1e3, 1e-12)))
    except InputError as error:  # such as a guard that switches without end
        raise CheckFailed(str(error).splitlines()[0]) from None
    pieces = 1
    fault = _discrepancy(extremal, rows, run, tol)
    if fault and _is_unstable(problem, extremal, run, tol):
        pieces = CHECK.pieces
        run, mismatch = _in_pieces(problem, extremal, policy)
        fault = _discrepancy(extremal, rows, run, tol)
        if not mismatch <= 10 * check_tolerance(tol):
            fault = f"integrated piece by piece, the states miss by {mismatch:.1e} of their size"
    if fault:
        raise CheckFailed(fault)
    constraints = constraint_statuses(
        run.system, run.path, extremal.scales, prices_of(run, extremal)
    )
    costate = _at_rows_of(run, rows, found.costate)
    return Checked(extremal, run, costate, pieces, found.conditions, constraints, found.chattering)


def prices_of(run: Run, extremal: Extremal) -> Array:
    """Each of the user's constraints' multipliers, added up over time."""
    along = extremal.multipliers.path.sum(axis=0)
    if extremal.at_links:
        along = along + extremal.at_links.multipliers[:, :-1].sum(axis=0)
    own = len(run.system.path_equal)
    return np.append(along[:own], extremal.multipliers.final)


def _at_rows_of(run: Run, rows: Points, costate: Array) -> Array:
    """The `costate` of `Residuals`, at the rows of the run."""
    t = run.path.t
    found = between_rows(rows.t, costate[1:-1, : run.system.nx], t, row_sides(run.system, t))
    if t[0] == t[1]:
        found[0] = costate[0, : run.system.nx]
    if t[-1] == t[-2] or run.problem.model.step:
        found[-1] = costate[-1, : run.system.nx]
    return found


def _discrepancy(extremal: Extremal, rows: Points, run: Run, tol: float) -> str | None:
    scales = extremal.scales
    path = run.path
    limit = check_tolerance(tol)
    if not path.complete:
        return "the policy cannot be integrated to the final time"
    gap = abs(run.objective - extremal.objective) / scales.objective
    if not gap <= limit:
        return f"the integrated objective differs by {gap:.1e} of its size"
    drift = _drift(extremal, rows, run)
    if not drift <= 10 * np.sqrt(tol):
        return f"the integrated states differ by {drift:.1e} of their size"
    for status in constraint_statuses(run.system, path, scales):
        if not status.relative_violation <= limit:
            return f"the integrated path breaks {status.constraint} by {status.violation:.3g}"
    return None


def _drift(extremal: Extremal, rows: Points, run: Run) -> float:
    """How far the run's states are from the method's own.

    An event may come a little early or late, so the rows close to one are left out.
    """
    nx = run.system.nx
    mesh = extremal.mesh
    compared = rows.s == 0 if extremal.ocp.discrete else np.ones(len(rows.t), bool)
    for edge in {mesh.knots[link.knot] for link in extremal.ocp.links}:
        compared &= np.abs(rows.t - mesh.edges[edge]) > 1e-4 * mesh.horizon
    t = rows.t[compared]
    misses = between_rows(run.path.t, run.path.x, t, t) - rows.x[compared, :nx]
    misses = np.vstack([misses, run.path.x[-1] - extremal.final[:nx]])
    return float((peak(misses) / extremal.scales.states[:nx]).max())


def _is_unstable(problem: Problem, extremal: Extremal, run: Run, tol: float) -> bool:
    """Whether changing the controls by `tol` alone moves the path by more than is allowed.

    Where guards react, that may only mean that one is about to switch.
    """
    if problem.model.guards:
        return False
    scales = extremal.scales
    path = run.path
    bounds = run.system.bounds(row_sides(run.system, path.t))
    nudged = np.clip(
        path.u + tol * np.minimum(scales.controls[: run.system.nu], peak(path.u)), *bounds
    )
    other = Integrator(run.system, path.t, nudged, path.x[0], 1e-8)(run.system.p, path.x[0])
    moved = peak(other.at_rows().x - path.x) / scales.states[: run.system.nx]
    return not moved.max() <= 1000 * tol


def _in_pieces(problem: Problem, extremal: Extremal, policy: Policy) -> tuple[Run, float]:
    """The run, restarted from the answer's own states; and the worst miss at a restart."""
    system = policy.applied_to(problem)
    mesh = extremal.mesh
    t, u, x0 = policy.rows(system, ENDS)
    k = np.arange(0, mesh.count, -(-mesh.count // CHECK.pieces))[1:]
    k = k[np.isin(mesh.edges[k], t) & ~np.isin(mesh.edges[k], [e.t for e in system.problem.events])]
    states = extremal.at(k, np.zeros(len(k))).x[:, : system.nx]
    restarts = dict(zip(mesh.edges[k].tolist(), states, strict=True))
    path = Integrator(system, t, u, x0, 1e-10)(system.p, x0, restarts=restarts).at_rows()
    arrivals = path.t.searchsorted(mesh.edges[k])
    misses = np.abs(path.x[arrivals] - states) / extremal.scales.states[: system.nx]
    x = path.x.copy()
    x[arrivals] = states
    return Run(system, replace(path, x=x)), float(misses.max(initial=0))
