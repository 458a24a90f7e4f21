"""An ordinary model by either method or both, and the one answer that comes of them."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass
from typing import Any

from ocp.errors import Interrupted, SolveError
from ocp.model.problem import Problem
from ocp.numerics.integration import Path
from ocp.numerics.system import System
from ocp.runtime import deadline, progress
from ocp.solver.checks.agreement import NOT_COMPARED, gaps, no_second_opinion, why_not
from ocp.solver.checks.diagnosis import negative_states
from ocp.solver.checks.verification import Checked, CheckFailed, check, check_tolerance
from ocp.solver.direct.backends import collocation_for
from ocp.solver.direct.method import check_size, solve_direct
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.restart import Restart
from ocp.solver.direct.search import Found, Search
from ocp.solver.feasible import as_feasible, feasible_solution
from ocp.solver.indirect.iteration import MAX_WORK
from ocp.solver.indirect.sweep import Sweep
from ocp.solver.initial_guesses import guess_from, with_first
from ocp.solver.options import Options
from ocp.solver.solution import Solution
from ocp.solver.user_guess import read_guess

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


def solve_ordinary(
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
        return [no_second_opinion("indirect", indirect.error)]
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
            message, status = f"{why_not(name, error)}\n    use --method direct", "failed"
        raise SolveError(message, status, {**error.details, "methods": methods})
    best, *others = answers.values()
    compared = NOT_COMPARED
    for other in others:
        gap = gaps(best.trajectory, other.trajectory)
        compared = gap.to_dict()
        best = other if _better(other, best, tol) else best
        warnings += gap.warnings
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
