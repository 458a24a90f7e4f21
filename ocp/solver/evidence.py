"""From what the methods came to, the one `Solution` with its evidence and its warnings."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

from ocp.errors import SolveError
from ocp.model.nonsmooth import nonsmooth_terms
from ocp.runtime import deadline
from ocp.solver.checks.agreement import NOT_COMPARED, gaps, why_not
from ocp.solver.checks.constraints import constraint_statuses
from ocp.solver.checks.diagnosis import negative_states
from ocp.solver.checks.fade_out import fade_out
from ocp.solver.checks.verification import Checked
from ocp.solver.form.extremal import Extremal
from ocp.solver.methods import Outcome
from ocp.solver.options import is_large
from ocp.solver.runs import Run
from ocp.solver.search.search import Search
from ocp.solver.solution import Solution
from ocp.solver.tuning import MESH, REFINEMENT, check_tolerance


def is_better(one: Checked, other: Checked | None, tol: float) -> bool:
    margin = check_tolerance(tol) * one.extremal.scales.objective
    return other is None or one.objective < other.objective - margin


def optimal(search: Search, outcomes: dict[str, Outcome], warnings: list[str]) -> Solution:
    """The better of the checked answers. Raises `SolveError` if there is none."""
    sign = search.problem.model.sign
    tol = search.options.tol
    methods = {name: outcome.to_dict(sign) for name, outcome in outcomes.items()}
    if "indirect" in methods:
        methods["indirect"].setdefault("message", None)
    answers = {name: outcome.answer for name, outcome in outcomes.items() if outcome.answer}
    if not answers:
        raise _first_error(outcomes, methods)
    best, *others = answers.values()
    compared = NOT_COMPARED
    for other in others:
        gap = gaps(best.extremal, other.extremal)
        compared = gap.to_dict()
        best = other if is_better(other, best, tol) else best
        warnings += gap.warnings
        if outcomes["direct"].started_from:
            warnings.append(
                "the direct method started from the sweep, so their agreement is not independent "
                "evidence."
            )
    check = {"simulated_objective": sign * best.run.objective + 0.0, **compared}
    check |= {"pontryagin": best.conditions, "pieces": best.pieces}
    swept = outcomes.get("indirect")
    check["optimality_gap"] = swept.gap if swept and swept.answer is best else None
    evidence: dict[str, Any] = {"methods": methods, "check": check}
    if "direct" in answers:
        optima = [sign * optimum.objective + 0.0 for optimum in search.best.optima]
        evidence |= {"starts": search.starts, "optima": optima, "levels": search.levels}
        warnings += _of_search(search)
    elif swept:
        evidence["starts"] = swept.starts
    if best.chattering > check_tolerance(tol):
        warnings.append(
            "this optimum is local: alternating a control very fast between distant values could "
            f"gain up to {best.chattering:.2%}. Give it a `step` to look for such a policy."
        )
    warnings += _at_the_horizon(best.extremal)
    constraints = best.constraints
    if not best.extremal.ocp.has_choices and search.levels:
        # One more bed changes nothing until it allows another schedule, so it has no price.
        constraints = [replace(status, shadow_price=None) for status in constraints]
    run = best.run
    return Solution(
        run.problem,
        run.path,
        sign * best.objective + 0.0,
        constraints,
        [*dict.fromkeys(run.problem.warnings + warnings + _doubts(run))],
        best.costate,
        evidence,
        {name: answer.run.path for name, answer in answers.items()},
        search if "direct" in answers else None,
    )


def _at_the_horizon(extremal: Extremal) -> list[str]:
    """A warning for each guard that the optimum brings to its threshold just at the end."""
    ocp = extremal.ocp
    mesh = extremal.mesh
    pressed = extremal.binding[-1, len(ocp.equations.path_constraints) :] > REFINEMENT.binding
    for knot, event, _ in ocp.links:
        left = mesh.edges[-1] - mesh.edges[mesh.knots[knot]]
        if event.located and left < MESH.collapsed_phase * mesh.horizon:
            pressed[event.which] = True
    return [
        f"{name.removeprefix('when ')} is on the point of switching at the final time, so this "
        "optimum depends on the horizon."
        for name in itertools.compress(ocp.problem.model.guards, pressed)
    ]


def _first_error(outcomes: dict[str, Outcome], methods: dict[str, Any]) -> SolveError:
    name, outcome = next(iter(outcomes.items()))
    assert outcome.error
    details = {**outcome.error.details, "methods": methods}
    if name == "indirect" and outcome.error.status == "failed":
        return SolveError(
            f"{why_not(name, outcome.error)}\n    use --method direct", "failed", details
        )
    return SolveError(str(outcome.error), outcome.error.status, details)


def _of_search(search: Search) -> list[str]:
    warnings = [*search.warnings]
    if remedy := search.best.remedy:
        warnings.append(remedy.replace("\n   ", ". To end that,") + ".")
    if (count := len(search.best.optima)) > 1:
        warnings.append(
            f"{count} distinct local optima were found, and there may be a better one. "
            "Try more --starts."
        )
    return warnings


def feasible(search: Search, reason: str) -> Solution | None:
    """The best policy so far. `reason` says why the run ended, with any fix on a second line."""
    with deadline.suspended():
        if not (best := search.best.feasible()):
            return None
    run = best.run
    objective = run.problem.model.sign * run.objective + 0.0
    error = best.error if best.error < 1 else None
    why, newline, fix = reason.partition("\n")
    estimate = f", with an estimated error of {error:.0e}" if error is not None else ""
    message = (
        f"{why}. The best policy found has the objective {objective:.7g}{estimate}; it was not "
        f"shown to be optimal{newline}{fix}"
    )
    return Solution(
        run.problem,
        run.path,
        objective,
        constraint_statuses(run.system, run.path, best.scales),
        run.problem.warnings + _doubts(run),
        evidence={"status": "feasible", "message": message, "error": min(best.error, 1.0)},
    )


def with_best_so_far(
    search: Search, error: SolveError | deadline.OutOfTime
) -> SolveError | deadline.OutOfTime:
    """The `error`, with the best policy so far if there is one."""
    failed = isinstance(error, SolveError)
    details = error.details if isinstance(error, SolveError) else {}
    late = "the time limit passed\n    raise the time limit, or loosen --tol"
    reason = search.best.remedy or (str(error) if failed else late)
    if is_large(search.problem) and (kinks := nonsmooth_terms(search.problem.model)):
        reason = (
            f"{reason.splitlines()[0]}\n    the likely cause is the corner of {kinks[0].node.op}() "
            f"at {kinks[0].entry.place}. State that limit under [constraints], or square the excess"
        )
    if not (solution := feasible(search, reason)):
        return SolveError(reason, details=details) if failed else error
    summary = {"objective": solution.objective, "error": solution.evidence["error"]}
    kept = SolveError(solution.evidence["message"], "feasible", {**details, **summary})
    kept.solution = solution
    return kept


def cut_short(solution: Solution, tol: float) -> Solution:
    """A checked optimum, saved from a run that was interrupted in what came after it."""
    message = "interrupted after the best policy was found, and before the rest of the work"
    evidence = {**solution.evidence, "status": "feasible", "message": message, "error": tol}
    return replace(solution, evidence=evidence)


def _doubts(run: Run) -> list[str]:
    """Where the path is one that no population could take."""
    return negative_states(run.system, run.path) + fade_out(run.system, run.path)
