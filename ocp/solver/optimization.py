"""The entry to optimisation: it hands a problem to the solver of its kind."""

from __future__ import annotations

import os
from dataclasses import replace

from ocp.errors import InputError, SolveError, suggest
from ocp.model.language.expression import walk
from ocp.model.language.notation import as_text
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.numerics.integration import Path
from ocp.runtime import deadline
from ocp.solver.checks.agreement import no_second_opinion
from ocp.solver.hybrid.search import solve_hybrid
from ocp.solver.options import Options
from ocp.solver.ordinary import Guess, Run, Start, solve_ordinary
from ocp.solver.policy_table import Columns, read_policy
from ocp.solver.solution import Solution

METHODS = ("direct", "indirect", "both")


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
    if isinstance(guess, Solution) and _names(guess.problem) != _names(problem):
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
    return solve_ordinary(problem, method, options, guess)


def _names(problem: Problem) -> tuple[object, ...]:
    return problem.states, problem.controls, len(problem.model.constraints)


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
        return solve_ordinary(translated, "direct", replace(options, starts=starts), None, first)

    found = solve_hybrid(problem, solve_translated, options.tol, options.starts, columns)
    if method == "both":
        reason = f"it does not support {next(iter(problem.model.hybrid))}"
        error = SolveError(reason, "not_applicable")
        found.evidence["methods"]["indirect"] = Run(error=error).to_dict(1)
        found.warnings.append(no_second_opinion("indirect", error))
    return found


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
