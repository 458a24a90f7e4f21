"""Each strategy's best policy, and the cost table of them all."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ocp.analysis.economics.plans import broken_constraints
from ocp.analysis.economics.ranking import Ranking, Row, check_choices, rank
from ocp.errors import SolveError
from ocp.model.language.expression import apply
from ocp.model.member_texts import constraint_names
from ocp.model.problem import Problem
from ocp.model.structure import NONE
from ocp.numerics.along_policy import value_along
from ocp.numerics.arrays import Array
from ocp.numerics.system import System
from ocp.runtime import deadline, progress
from ocp.runtime.display import Shown, show
from ocp.runtime.workers import parallel_map
from ocp.solver.optimization import solve
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution

MAX_COMBINED = 6

Result = Solution | SolveError


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Public: `to_dict`, and `solutions` by strategy name. Printing it shows the table."""

    controls: Mapping[str, tuple[str, ...]]
    solutions: Mapping[str, Solution]
    failures: Mapping[str, SolveError]
    ranking: Ranking
    warnings: list[str]
    baseline: Solution

    def to_dict(self) -> dict[str, Any]:
        summary = self.ranking.to_dict()
        for row in summary["strategies"]:
            name = row["name"]
            solution = self.solutions.get(row["name"])
            row["controls"] = list(self.controls[name])
            row["objective"] = solution.objective if solution else None
            row["burden"] = solution.burden if solution else None
            row["outcomes"] = solution.outcomes if solution else None
            row["total_cost"] = row["cost"]
            row["extra_cost"] = solution and row["cost"] - self.ranking.base_cost
            whole = self.baseline.burden
            row["averted_share"] = row["effect"] / whole if solution and whole else None
            if self.recoveries:
                recovered = self.recoveries.get(name)
                row["iar"] = row["effect"] / recovered if recovered else None
            if name in self.failures:
                row["message"] = str(self.failures[name])
        economics = self.solutions[NONE].problem.model.require_economics("strategies need")
        units = {"currency": economics.currency, "unit": economics.unit}
        units["baseline"] = economics.baseline
        return {**summary, **units, "warnings": [*self.warnings]}

    @cached_property
    def recoveries(self) -> dict[str, float]:
        economics = self.solutions[NONE].problem.model.economics
        if not (economics and (rate := economics.recovered)):
            return {}
        total = replace(rate, node=apply("cumulative", rate.node))
        return {n: value_along(System(s.problem), s.path, total) for n, s in self.solutions.items()}

    @property
    def feasible(self) -> dict[str, Solution]:
        return {name: s for name, s in self.solutions.items() if name not in self.failures}

    def unused(self, name: str) -> str:
        """`name`, marked if a strategy has it."""
        return self.unused(f"{name}*") if name in self.controls else name

    def __repr__(self) -> str:
        return str(show("cost_text", self.to_dict()))


def strategies_of(problem: Problem) -> dict[str, tuple[str, ...]]:
    """The controls of each strategy, with ``none`` first."""
    model = problem.model
    names = problem.interventions
    if not model.objective:
        return {NONE: ()}
    if model.strategies is not None:
        return {NONE: (), **model.strategies}
    if len(names) > MAX_COMBINED:
        raise model.root["strategies"].error(
            f"{len(names)} controls make {2 ** len(names) - 1} strategies",
            'list those to compare, such as both = ["u", "v"], or use --no-strategies',
        )
    sets = [chosen for n in range(len(names)) for chosen in itertools.combinations(names, n + 1)]
    return {NONE: (), **{"+".join(chosen) + "*" * (chosen == (NONE,)): chosen for chosen in sets}}


def compare_strategies(
    problem: Problem,
    *,
    wtp: float | None = None,
    rule: str = "standard",
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
) -> Comparison:
    """Solve every strategy by the direct method, and rank them by cost and burden averted.

    A strategy that is infeasible or fails is marked, and the others are still ranked.
    """
    problem.model.require_objective()
    with deadline.time_limit(time_limit):
        return compare(problem, Options(tol, starts, backend).suited_to(problem), wtp, rule)


def solve_strategy(
    options: Options, problem: Problem, controls: frozenset[str], guess: Solution | None = None
) -> Result:
    chosen = problem.using(controls)
    progress.report(task=f"strategy {'+'.join(sorted(controls)) or NONE}")
    try:
        if not controls and not System(chosen).has_choices:
            return simulate(chosen)
        return solve(chosen, "direct", options, guess)
    except SolveError as error:
        return error
    except deadline.OutOfTime as error:
        return SolveError(str(error))
    finally:
        progress.report(task="", stage="", best="")


def solve_strategies(
    problem: Problem, options: Options, full: Solution | None = None
) -> dict[str, Result]:
    """`full` is the answer with every control, if there is one already."""
    strategies = {name: frozenset(controls) for name, controls in strategies_of(problem).items()}
    results: dict[frozenset[str], Result] = {}
    if full and problem.interventions:
        results[frozenset(problem.interventions)] = full
    todo = [controls for controls in dict.fromkeys(strategies.values()) if controls not in results]
    solved = parallel_map(partial(solve_strategy, options), problem, todo, "strategies")
    results.update(zip(todo, solved, strict=True))

    def value(result: Result) -> float:
        if isinstance(result, SolveError) or broken_constraints(result):
            return math.inf
        return problem.model.sign * (result.objective or 0)

    # More controls should do no worse than fewer. If they do, start from the better policy.
    for controls in sorted(todo, key=len):
        rival = min((r for c, r in results.items() if c < controls), key=value, default=None)
        if not isinstance(rival, Solution):
            continue
        if value(results[controls]) > value(rival) + 100 * options.tol * abs(value(rival)):
            again = solve_strategy(replace(options, starts=1), problem, controls, rival)
            results[controls] = min(results[controls], again, key=value)
    return {name: results[controls] for name, controls in strategies.items()}


def no_control(problem: Problem, options: Options) -> tuple[Solution, bool]:
    """The strategy with every control off, and whether it keeps the constraints."""
    found = solve_strategy(options, problem, frozenset()) if problem.model.objective else None
    idle = found if isinstance(found, Solution) else simulate(problem.using(()))
    return idle, not broken_constraints(idle)


def baseline_of(problem: Problem, options: Options, known: Mapping[str, Solution]) -> Solution:
    """What effects count from. `known` has the strategy `none`, and any others that are solved."""
    name = problem.model.baseline
    if name in problem.model.plans:
        return simulate(problem.whole, name)
    if name in known and (name == NONE or not problem.unused):
        return known[name]
    controls = (problem.model.strategies or {}).get(name, name.split("+"))
    found = solve_strategy(options, problem.whole, frozenset(controls))
    if isinstance(found, SolveError):
        raise SolveError(f"the baseline, {name}, has no policy: {found}", found.status)
    return found


def merge_ties(values: Array, tol: float) -> Array:
    """Along the last axis, values that the solver cannot tell apart become the first of them."""
    values = values.copy()
    floor = tol / 100 * np.abs(values).max(axis=-1)
    share = min(30 * tol, 1e-3)
    for j in range(values.shape[-1]):
        for i in range(j):
            near = np.abs(values[..., j] - values[..., i]) <= share * np.abs(values[..., i]) + floor
            values[..., j] = np.where(near, values[..., i], values[..., j])
    return values


def compare(
    problem: Problem, options: Options, wtp: float | None, rule: str, full: Solution | None = None
) -> Comparison:
    problem.model.require_economics("strategies need")
    check_choices(wtp, rule)
    results = solve_strategies(problem, options, full)
    solutions = {name: result for name, result in results.items() if isinstance(result, Solution)}
    failures = {name: result for name, result in results.items() if isinstance(result, SolveError)}
    if NONE not in solutions:
        longest = max(solutions.values(), key=lambda solution: solution.t[-1], default=None)
        solutions = {NONE: simulate(problem.using(()), longest), **solutions}
    if broken := broken_constraints(solutions[NONE]):
        failures[NONE] = SolveError(
            f"it breaks {' and '.join(constraint_names(broken))}", "infeasible"
        )
    baseline = baseline_of(problem, options, solutions)
    amounts = [(one.cost, one.burden) for one in (baseline, *solutions.values())]
    totals = merge_ties(np.transpose(amounts), options.tol)[:, 1:]
    costs, burdens = (dict(zip(solutions, row, strict=True)) for row in totals.tolist())
    rows = []
    warnings = []
    told = {*(full.warnings if full else problem.warnings)}
    if len({f"{solution.t[-1]:.4g}" for solution in solutions.values()}) > 1:
        ends = ", ".join(f"{name} {solution.t[-1]:.4g}" for name, solution in solutions.items())
        warnings.append(f"costs and burdens are counted up to different final times: {ends}.")
    for name in results:
        status = "frontier"
        if name in failures:
            status = "infeasible" if failures[name].status == "infeasible" else "failed"
            warnings.append(f"strategy {name} ({status}): {str(failures[name]).splitlines()[0]}")
        elif solutions[name] is not full:
            warnings += [
                f"strategy {name}: {warning}"
                for warning in solutions[name].warnings
                if warning not in told
            ]
        effect = baseline.burden - burdens[name] if name in burdens else None
        rows.append(Row(name, costs.get(name), effect, status))
    ranking = rank(rows, wtp, rule, baseline.cost)
    return Comparison(strategies_of(problem), solutions, failures, ranking, warnings, baseline)
