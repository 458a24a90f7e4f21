"""The entry to optimisation, for every kind of model."""

from __future__ import annotations

from dataclasses import replace

from ocp.errors import InputError, Interrupted, SolveError, suggest
from ocp.model.language.expression import walk
from ocp.model.language.notation import as_text
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.runtime import deadline, progress
from ocp.solver import evidence
from ocp.solver.checks.agreement import no_second_opinion
from ocp.solver.indirect.sweep import unsupported
from ocp.solver.methods import Outcome, best_of, by_collocation, by_sweep, not_applicable, skipped
from ocp.solver.options import DEFAULT_TOL, Options, is_large, size_of
from ocp.solver.policy_table import GivenPolicy, read_guess
from ocp.solver.search.failure import raise_if_undefined
from ocp.solver.search.guesses import Guess
from ocp.solver.search.loop import pursue
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search
from ocp.solver.solution import Solution
from ocp.solver.today.remainder import remainder
from ocp.solver.today.whole import for_remainder, whole_solution
from ocp.solver.tuning import SIZE

METHODS = ("direct", "indirect", "both")


def optimize(
    problem: Problem,
    method: str = "direct",
    *,
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
    guess: GivenPolicy | None = None,
) -> Solution:
    """Find controls u(t) that minimise (or maximise) terminal + the integral of running.

    `method` is ``direct`` (collocation), ``indirect`` (the sweep) or ``both``. A large model is
    left to the sweep. `tol` is the relative error allowed in the objective: by default 1e-6, or
    1e-4 for a large model with constraints. `starts` first guesses are tried; by default one, and
    more when there is cause for doubt. `guess` is whatever `simulate` takes as a policy. It is one
    more start, and with ``starts=1`` the only one.

    With a [past], only what comes after it is chosen, and the totals cover the whole horizon.

    The answer is a local optimum that passed its check. Where there is
    none, or `time_limit` seconds pass first, this raises `SolveError`, whose `solution` is the best
    policy found, if one keeps the constraints.
    """
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'\n    {suggest(method, METHODS)}")
    with deadline.time_limit(time_limit):
        return solve(problem, method, Options(tol, starts, backend).suited_to(problem), guess)


@ignoring_float_errors
def solve(
    problem: Problem, method: str, options: Options, guess: GivenPolicy | Guess | None = None
) -> Solution:
    refuse_ill_posed(problem)
    if method == "indirect":
        problem.model.refuse("the sweep", unsupported(problem), "use --method direct")
    if not (guess is None or isinstance(guess, Guess)):
        guess = read_guess(problem, guess)
    if not problem.past:
        return _searched(problem, method, options, guess)
    options = options.suited_to(problem)
    rest = remainder(problem, options.tol)
    try:
        found = _searched(rest, method, options, for_remainder(guess) if guess else None)
    except (SolveError, Interrupted) as error:
        if error.solution:
            error.solution = whole_solution(problem, error.solution, options.tol)
        raise
    return whole_solution(problem, found, options.tol)


def _searched(problem: Problem, method: str, options: Options, guess: Guess | None) -> Solution:
    search = Search(
        problem.deciding({}), options.suited_to(problem), ORDER, guess, independent=method == "both"
    )
    progress.report(stage="first guesses", best="")
    try:
        return evidence.optimal(search, *_by_methods(search, method))
    except KeyboardInterrupt:
        if kept := evidence.feasible(search, "interrupted"):
            raise Interrupted(kept) from None
        raise
    except (SolveError, deadline.OutOfTime) as error:
        if isinstance(error, SolveError) and (error.status != "failed" or method == "indirect"):
            raise
        raise evidence.with_best_so_far(search, error) from None


def _by_methods(search: Search, method: str) -> tuple[dict[str, Outcome], list[str]]:
    """Each method's outcome, and the warnings about how they came about."""
    if method == "indirect":
        return {"indirect": by_sweep(search, guessed=True)}, []
    problem = search.problem
    if is_large(problem) and search.options.backend == "casadi":
        swept = by_sweep(search, guessed=True)
        status = swept.error.status if swept.error else "optimal"
        may_retry = status == "failed" and size_of(problem) <= SIZE.too_large
        if status != "not_applicable" and not may_retry:
            return _by_sweep_alone(search, swept)
    outcomes = {"direct": by_collocation(search)}
    if method == "direct":
        return outcomes, []
    outcomes["indirect"] = _second_opinion(search, outcomes["direct"])
    return outcomes, _reconcile(search, outcomes)


def _by_sweep_alone(search: Search, swept: Outcome) -> tuple[dict[str, Outcome], list[str]]:
    direct = skipped(search.problem)
    if swept.error and swept.error.status == "failed":
        raise_if_undefined(search)
        raise SolveError(f"the sweep failed: {swept.error}\n    try a looser --tol, or --starts 5")
    if swept.error:
        raise swept.error
    warning = (
        f"{direct.error}: the answer is the sweep's, to a tolerance of {search.options.tol:g}, "
        "and has no second opinion."
    )
    return {"direct": direct, "indirect": swept}, [warning]


def _second_opinion(search: Search, direct: Outcome) -> Outcome:
    if direct.error and direct.error.status != "failed":
        return not_applicable(f"the problem is {direct.error.status}")
    try:
        return by_sweep(search, rival=direct.answer)
    except deadline.OutOfTime as error:
        if direct.error:
            raise
        return Outcome(error=SolveError(str(error)))


def _reconcile(search: Search, outcomes: dict[str, Outcome]) -> list[str]:
    """If the sweep did better, its answer is one more start for the direct method."""
    swept = outcomes["indirect"]
    tol = search.options.tol
    if not swept.answer:
        assert swept.error
        return [no_second_opinion("indirect", swept.error)]
    if not evidence.is_better(swept.answer, outcomes["direct"].answer, tol):
        return []
    start = search.start_at(swept.answer.run, search.order.cautious + search.order.cold)
    pursue(search, replace(start, from_sweep=True), "the sweep's answer")
    better = "the sweep found a better optimum than the direct method"
    if not search.best.optima or evidence.is_better(
        swept.answer, search.best.optima[0].checked, tol
    ):
        return [f"{better}: the answer is the sweep's."]
    outcomes["direct"] = best_of(search)
    return [f"{better}, which was restarted from it."]


def refuse_ill_posed(problem: Problem) -> None:
    problem.model.require_objective()
    _refuse_instants(problem)
    _refuse_decided_limits(problem)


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


def _refuse_decided_limits(problem: Problem) -> None:
    """What shapes the NLP itself cannot be one of its unknowns."""
    model = problem.model
    free = set(problem.undecided)
    if not free:
        return
    fixed = [model.start, model.end if isinstance(model.end, Formula) else None]
    fixed += [model.step, model.order, *model.history.values()]
    fixed += [formula for spec in model.decided.values() for formula in spec.settings.values()]
    for spec in model.controls.values():
        fixed += [f for key, f in spec.settings.items() if key not in ("from", "until", "guess")]
        fixed += spec.levels
    for formula in filter(None, fixed):
        if used := model.reached([formula]) & free:
            raise formula.entry.error(
                f"this cannot depend on the decided value {min(used)}",
                "state the limit under [constraints]; a free final time is end = { min = … }",
            )
