"""The best policy so far as a `Solution`, for a run that could not show it to be optimal."""

from __future__ import annotations

from dataclasses import replace

from ocp.errors import SolveError
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.solver.checks.diagnosis import negative_states
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.solution import Solution


def feasible_solution(system: System, incumbent: Incumbent, reason: str) -> Solution | None:
    """`reason` says why the run ended, with a fix on a second line if there is one."""
    with deadline.suspended():
        if not (best := incumbent.best()):
            return None
    objective = system.problem.model.sign * best.objective + 0.0
    why, newline, fix = reason.partition("\n")
    message = (
        f"{why}. The best policy found has the objective {objective:.7g}, with an estimated error "
        f"of {best.error:.0e}; it was not shown to be optimal{newline}{fix}"
    )
    return Solution(
        system.problem,
        best.path,
        objective,
        best.constraints,
        system.problem.warnings + negative_states(system, best.path),
        evidence={"status": "feasible", "message": message, "error": best.error},
    )


def as_feasible(
    error: SolveError | deadline.OutOfTime, system: System, incumbent: Incumbent
) -> SolveError | deadline.OutOfTime:
    """`error`, with the best policy so far if there is one."""
    details = error.details if isinstance(error, SolveError) else {}
    late = "the time limit passed\n    raise the time limit, or loosen --tol"
    reason = incumbent.remedy() or (str(error) if isinstance(error, SolveError) else late)
    if not (solution := feasible_solution(system, incumbent, reason)):
        return SolveError(reason, details=details) if isinstance(error, SolveError) else error
    summary = {key: solution.to_dict()[key] for key in ("objective", "error")}
    kept = SolveError(solution.evidence["message"], "feasible", {**details, **summary})
    kept.solution = solution
    return kept


def cut_short(solution: Solution, tol: float) -> Solution:
    """A checked optimum, saved from a run that was interrupted in what came after it."""
    message = "interrupted after the best policy was found, and before the rest of the work"
    evidence = {**solution.evidence, "status": "feasible", "message": message, "error": tol}
    return replace(solution, evidence=evidence)


def best_unproven(runs: list[Solution], reason: str, tol: float) -> Solution | None:
    """The best of these simulations, which keep the constraints."""
    if not runs:
        return None
    best = min(runs, key=lambda run: run.problem.model.sign * (run.objective or 0))
    message = (
        f"{reason}. The best policy found has the objective {best.objective:.7g}; it was not "
        "shown to be optimal"
    )
    evidence = {"status": "feasible", "message": message, "error": tol}
    return replace(best, evidence=evidence, warnings=best.problem.warnings)


def unproven_error(runs: list[Solution], reason: str, tol: float, status: str) -> SolveError:
    if not (solution := best_unproven(runs, reason.splitlines()[0], tol)):
        return SolveError(reason, status)
    details = {"objective": solution.objective, "error": tol}
    error = SolveError(solution.evidence["message"], "feasible", details)
    error.solution = solution
    return error
