"""What each of the two methods comes to, on one problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.runtime import progress
from ocp.runtime.extras import require
from ocp.solver.checks.verification import Checked
from ocp.solver.direct.nlp.pyomo_dae import refuse_unsupported
from ocp.solver.indirect.sweep import Sweep, why_not_applicable
from ocp.solver.search.guesses import tried
from ocp.solver.search.loop import find_optima
from ocp.solver.search.search import Search
from ocp.solver.tuning import MESH, SWEEP


@dataclass
class Outcome:
    """An `answer`, or else an `error`."""

    answer: Checked | None = None
    error: SolveError | None = None
    iterations: int = 0
    started_from: str | None = None

    def to_dict(self, sign: float) -> dict[str, Any]:
        if not self.answer:
            assert self.error
            summary = {"status": self.error.status, "objective": None, "message": str(self.error)}
            return {**summary, "iterations": self.iterations}
        return {
            "status": "optimal",
            "objective": sign * self.answer.objective + 0.0,
            "iterations": self.iterations,
            "intervals": self.answer.extremal.mesh.count,
            "started_from": self.started_from,
        }


def not_applicable(reason: str) -> Outcome:
    return Outcome(error=SolveError(reason, "not_applicable"))


def refuse_unsolvable(problem: Problem, backend: str) -> None:
    """Raises `InputError` if the direct method cannot take the problem, with this back end."""
    require(backend)
    if backend == "pyomo":
        refuse_unsupported(problem)
    intervals = len(problem.steps or problem.breaks(problem.end.guess)) + 1
    if 3 * intervals * len(problem.states) > MESH.most_values:
        raise problem.model.root["time"].error(
            f"{len(problem.states)} states on {intervals} steps pass the limit of "
            f"{MESH.most_values:,} mesh values",
            "use longer steps, fewer rows in a series, or fewer groups",
        )


def by_collocation(search: Search) -> Outcome:
    refuse_unsolvable(search.problem, search.options.backend)
    try:
        find_optima(search)
    except SolveError as error:
        return Outcome(error=error, iterations=search.collocation.iterations)
    return best_of(search)


def best_of(search: Search) -> Outcome:
    best = search.best.optima[0]
    started_from = "indirect" if best.from_sweep else None
    return Outcome(best.checked, None, search.collocation.iterations, started_from)


def by_sweep(search: Search, work: float = SWEEP.work, guessed: bool = False) -> Outcome:
    """From the best constant policy, or if `guessed` from the guess. It never sees another answer.

    `work` limits the steps of all its forward passes together.
    """
    if reason := why_not_applicable(search.problem):
        return not_applicable(reason)
    progress.report(stage="the sweep")
    given = tried(search.problem, [search.guess.policy] if guessed and search.guess else [])
    run = next((run for run in given if run.is_bounded), search.simple.runs[0])
    work = min(work, SWEEP.work)
    sweep = Sweep(search.ocp, search.options.tol, run.path, search.scales, work=work)
    try:
        answer = sweep.checked()
    except SolveError as error:
        return Outcome(error=error, iterations=sweep.iteration.rounds)
    return Outcome(answer, None, sweep.iteration.rounds)
