"""Solving by either method or both, and comparing their answers."""

from __future__ import annotations

import contextlib
import logging
import os
from dataclasses import dataclass, replace
from typing import Any

from ocp.errors import InputError, Interrupted, SolveError, suggest
from ocp.model.language.expression import walk
from ocp.model.language.notation import as_text
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.numerics.integration import Path
from ocp.numerics.system import System
from ocp.runtime import deadline, progress
from ocp.solver.checks.agreement import gaps
from ocp.solver.checks.diagnosis import negative_states
from ocp.solver.checks.verification import Checked, CheckFailed, check, check_tolerance
from ocp.solver.direct.backends import collocation_for
from ocp.solver.direct.method import check_size, solve_direct
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.restart import Restart
from ocp.solver.direct.search import Found, Search
from ocp.solver.feasible import as_feasible, feasible_solution
from ocp.solver.hybrid.search import solve_hybrid
from ocp.solver.indirect.iteration import MAX_WORK
from ocp.solver.indirect.sweep import Sweep
from ocp.solver.initial_guesses import guess_from, with_first
from ocp.solver.policy_table import Columns, read_policy
from ocp.solver.solution import Solution
from ocp.solver.user_guess import read_guess

log = logging.getLogger("ocp")

METHODS = ("direct", "indirect", "both")
MAX_STARTS = 1000
Guess = Solution | str | os.PathLike[str] | None
Start = Restart | Path | None
_HUGE = 200  # states: beyond this, one factorisation takes longer than the whole sweep
_SWEEP_STEPS = 5  # Runge-Kutta steps of the sweep that take as long as a unit of the direct work
_LEAST_SWEEP = 30_000  # steps: a tenth of a second on a small model, which nobody waits for


@dataclass
class Run:
    """What one method came to."""

    answer: Checked | None = None
    error: SolveError | None = None
    iterations: int = 0
    found: Found | None = None
    started_from: str | None = None
    work: float = 0

    def to_dict(self, sign: float) -> dict[str, Any]:
        if not self.answer:
            assert self.error
            summary = {"status": self.error.status, "objective": None, "message": str(self.error)}
            return {**summary, "iterations": self.iterations}
        return {
            "status": "optimal",
            "objective": sign * self.answer.objective + 0.0,
            "iterations": self.iterations,
            "intervals": len(self.answer.trajectory.middles),
            "started_from": self.started_from,
        }


@dataclass(frozen=True)
class Options:
    tol: float = 1e-6
    starts: int | None = None
    backend: str = "casadi"

    def __post_init__(self) -> None:
        if not 1e-10 <= self.tol <= 1e-2:
            raise InputError(f"the tolerance is {self.tol:g}\n    choose one from 1e-10 to 1e-2")
        if self.starts is not None and not 1 <= self.starts <= MAX_STARTS:
            raise InputError(f"the number of starts is {self.starts}\n    choose 1 to {MAX_STARTS}")


def optimize(
    problem: Problem,
    method: str = "direct",
    *,
    tol: float = 1e-6,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
    guess: Guess = None,
) -> Solution:
    """Find controls u(t) that minimise (or maximise) terminal + the integral of running.

    `method` is ``direct`` (collocation), ``indirect`` (the sweep) or ``both``. `tol` is the
    relative error allowed in the objective. `starts` first guesses are tried; by default one,
    and more when there is cause for doubt. `guess`, a solution of the same model with other
    numbers or its CSV file, is tried first.

    The answer is a local optimum that passed its check. Where there is
    none, or `time_limit` seconds pass first, this raises `SolveError`, whose `solution` is the best
    policy found, if one keeps the constraints.
    """
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'\n    {suggest(method, METHODS)}")
    with deadline.time_limit(time_limit):
        return solve(problem, method, Options(tol, starts, backend), guess)


@ignoring_float_errors
def solve(
    problem: Problem, method: str, options: Options, guess: Guess | Start | Columns = None
) -> Solution:
    problem.model.require_objective()
    _refuse_instants(problem)
    if isinstance(guess, Solution) and (
        guess.problem.states,
        guess.problem.controls,
        len(guess.constraints),
    ) != (
        problem.states,
        problem.controls,
        len(problem.model.constraints),
    ):
        raise InputError(
            "the guess belongs to another model\n    use `with_values` to change a problem"
        )
    if problem.model.hybrid:
        return _solve_hybrid(problem, method, options, _columns(problem, guess))
    if problem.model.nonordinary:
        from ocp.solver.nonordinary.methods import solve_nonordinary  # it loads SciPy

        return solve_nonordinary(
            problem, method, options.tol, options.starts, options.backend, _columns(problem, guess)
        )
    assert not isinstance(guess, dict)
    return _solve_ordinary(problem, method, options, guess)


def _columns(problem: Problem, guess: Guess | Start | Columns) -> Columns | None:
    if isinstance(guess, Solution | str | os.PathLike):
        return read_policy(problem, guess, False, [])
    return guess if isinstance(guess, dict) else None


def _solve_hybrid(
    problem: Problem, method: str, options: Options, columns: Columns | None
) -> Solution:
    if method == "indirect":
        problem.model.refuse_special("the sweep", "use --method direct")
    if options.backend == "pyomo":
        problem.model.refuse_special("Pyomo", "use another back end")

    def solve_translated(translated: Problem, first: Path, starts: int | None) -> Solution:
        return _solve_ordinary(translated, "direct", replace(options, starts=starts), None, first)

    found = solve_hybrid(problem, solve_translated, options.tol, options.starts, columns)
    if method == "both":
        reason = f"it does not support {next(iter(problem.model.hybrid))}"
        run = Run(error=SolveError(reason, "not_applicable"))
        found.evidence["methods"]["indirect"] = run.to_dict(1)
        found.warnings.append(
            f"the sweep does not apply: {reason}. The direct answer has no second opinion."
        )
    return found


def _solve_ordinary(
    problem: Problem, method: str, options: Options, guess: Guess | Start, first: Path | None = None
) -> Solution:
    """`first` takes the place of the constant policies, as first guess and for the scales."""
    system, warnings = System(problem), problem.warnings
    runs: dict[str, Run] = {}
    incumbent = Incumbent(system)
    start = _start(system, guess)
    progress.report(stage="first guesses", best="")
    try:
        if method != "indirect" and (swept := _swept_alone(system, options, start)):
            reason = f"collocation is too slow for {system.nx} states"
            runs = {"direct": Run(error=SolveError(reason, "not_applicable")), "indirect": swept}
            warnings.append(f"{reason}: the answer is the sweep's, and has no second opinion.")
            return _solution(system, runs, warnings, options.tol)
        if method != "indirect":
            runs["direct"] = run_direct(system, options, incumbent, start, method == "both", first)
        if method != "direct":
            runs["indirect"] = _second_opinion(system, options.tol, runs.get("direct"), start)
        if method == "both":
            warnings += _reconcile(system, options, incumbent, runs)
        return _solution(system, runs, warnings, options.tol)
    except KeyboardInterrupt:
        if kept := feasible_solution(system, incumbent, "interrupted"):
            raise Interrupted(kept) from None
        raise
    except (SolveError, deadline.OutOfTime) as error:
        if isinstance(error, SolveError) and error.status != "failed":
            raise
        raise as_feasible(error, system, incumbent) from None


def _swept_alone(system: System, options: Options, start: Start) -> Run | None:
    """For a very large model, if the sweep's answer passes the check. --starts asks for more."""
    if system.nx <= _HUGE or options.starts not in (None, 1) or options.backend != "casadi":
        return None
    run = run_indirect(
        system, options.tol, start=start.path if isinstance(start, Restart) else start
    )
    return run if run.answer else None


def _start(system: System, guess: Guess | Start) -> Start:
    if isinstance(guess, Solution):
        alike = guess.problem.model is system.problem.model
        return Restart.of(guess.found) if guess.found and alike else guess.path
    return read_guess(system, guess) if isinstance(guess, str | os.PathLike) else guess


def _refuse_instants(problem: Problem) -> None:
    """A path constraint holds on intervals, so one for a single instant would be dropped."""
    model = problem.model
    nodes = [side.node for c in model.constraints_of("path") for side in (c.left, c.right)]
    while problem.instants and nodes:
        for node in walk(nodes.pop()):
            nodes += [model.definitions[node.name].node] if node.name in model.definitions else []
            if found := next((f for f in problem.instants if f.node is node), None):
                raise found.entry.error(
                    f"a path constraint cannot depend on {as_text(node)}, which is one instant",
                    "let it hold for a while, as in if(abs(t - 1) < 0.01, 1, 0)",
                )


def run_direct(
    system: System,
    options: Options,
    incumbent: Incumbent,
    guess: Start = None,
    independent: bool = True,
    first: Path | None = None,
) -> Run:
    collocation, tol = collocation_for(options.backend, system), options.tol
    check_size(system)
    try:
        found = None
        if isinstance(guess, Restart) and options.starts in (None, 1):
            found = guess.solve(system, tol, collocation, incumbent)
        if not found:
            also = guess.path if isinstance(guess, Restart) else guess
            search = Search(system, tol, collocation, incumbent, with_first(system, first))
            found = solve_direct(search, options.starts, also, independent)
    except SolveError as error:
        return Run(error=error, iterations=collocation.iterations)
    return Run(
        found.best, None, collocation.iterations, found, found.started_from, collocation.work
    )


def _second_opinion(system: System, tol: float, direct: Run | None, guess: Start) -> Run:
    """The sweep. As a check, it gets about the work that the direct answer took."""
    if direct and direct.error and direct.error.status != "failed":
        return Run(error=SolveError(f"the problem is {direct.error.status}", "not_applicable"))
    if not direct:
        start = guess.path if isinstance(guess, Restart) else guess
        return run_indirect(system, tol, start=start)
    try:
        return run_indirect(system, tol, max(_SWEEP_STEPS * direct.work, _LEAST_SWEEP))
    except deadline.OutOfTime as error:
        if direct.error:
            raise
        return Run(error=SolveError(str(error)))


def run_indirect(
    system: System, tol: float, work: float = MAX_WORK, start: Path | None = None
) -> Run:
    """`work` limits the steps of all the sweep's forward passes together."""
    sweep = None
    progress.report(stage="the sweep")
    try:
        sweep = Sweep(
            system, tol, guess_from(system, start) if start else None, work=min(work, MAX_WORK)
        )
        for _ in range(2):
            with contextlib.suppress(CheckFailed):
                return Run(check(sweep.next(), tol), None, sweep.iteration.rounds)
        return Run(check(sweep.next(), tol), None, sweep.iteration.rounds)
    except SolveError as error:
        return Run(error=error, iterations=sweep.iteration.rounds if sweep else 0)


def _better(one: Checked, other: Checked | None, tol: float) -> bool:
    margin = check_tolerance(tol) * one.trajectory.scales.objective
    return other is None or one.objective < other.objective - margin


def _reconcile(
    system: System, options: Options, incumbent: Incumbent, runs: dict[str, Run]
) -> list[str]:
    """Restart the direct method if the sweep did better, and say what there is to say."""
    direct, indirect = runs["direct"], runs["indirect"]
    if not indirect.answer:
        assert indirect.error
        what = "does not apply" if indirect.error.status == "not_applicable" else "failed"
        return [f"the sweep {what}: {indirect.error}. The direct answer has no second opinion."]
    if not _better(indirect.answer, direct.answer, options.tol):
        return []
    again = run_direct(
        system, Options(options.tol, 1, options.backend), incumbent, indirect.answer.path
    )
    if again.answer and not _better(indirect.answer, again.answer, options.tol):
        again.iterations, again.started_from = again.iterations + direct.iterations, "indirect"
        if again.found and direct.found:
            again.found.optima += direct.found.optima
        runs["direct"] = again
        return [
            "the sweep found a better optimum than the direct method, which was restarted from it."
        ]
    return ["the sweep found a better optimum than the direct method: the answer is the sweep's."]


def _solution(system: System, runs: dict[str, Run], warnings: list[str], tol: float) -> Solution:
    sign = system.problem.model.sign
    methods = {name: run.to_dict(sign) for name, run in runs.items()}
    answers = {name: run.answer for name, run in runs.items() if run.answer}
    if not answers:
        name, error = next((name, run.error) for name, run in runs.items())
        assert error
        message, status = str(error), error.status
        if name == "indirect":
            what = "does not apply" if status == "not_applicable" else "failed"
            message, status = f"the sweep {what}: {message}\n    use --method direct", "failed"
        raise SolveError(message, status, {**error.details, "methods": methods})
    best, *others = answers.values()
    compared: dict[str, Any] = dict.fromkeys(
        ["objective_gap", "control_gap", "costate_gap", "agree"]
    )
    for other in others:
        gap = gaps(best.trajectory, other.trajectory)
        compared = gap.to_dict()
        best = other if _better(other, best, tol) else best
        if not gap.agree:
            cause = (
                "the better answer is shown"
                if gap.objective > 1e-4
                else "several policies may be about as good"
            )
            warnings.append(f"the two methods do not agree: {cause}.")
        if runs["direct"].started_from:
            warnings.append(
                "the direct method started from the sweep, so their agreement is not independent "
                "evidence."
            )
    evidence = {
        "methods": methods,
        "check": {
            "simulated_objective": sign * best.simulated + 0.0,
            **compared,
            "pontryagin": best.conditions,
            "pieces": best.pieces,
        },
    }
    if found := runs.get("direct", Run()).found:
        optima = [sign * optimum.objective + 0.0 for optimum in found.optima]
        search: dict[str, Any] = {
            "starts": found.starts,
            "optima": optima,
            "levels": found.relaxation,
        }
        evidence |= search
        warnings += found.warnings
        if len(optima) > 1:
            warnings.append(
                f"{len(optima)} distinct local optima were found, and there may be a better one. "
                "Try more --starts."
            )
    if best.chattering > check_tolerance(tol):
        warnings.append(
            "this optimum is local: alternating a control very fast between distant values could "
            f"gain up to {best.chattering:.2%}. Give it a `step` to look for such a policy."
        )
    warnings += negative_states(system, best.path)
    paths = {name: answer.path for name, answer in answers.items()}
    objective = sign * best.objective + 0.0
    return Solution(
        system.problem,
        best.path,
        objective,
        best.constraints,
        warnings,
        best.costate,
        evidence,
        paths,
        found,
    )
