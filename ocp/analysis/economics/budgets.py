"""The file's own budget, yearly or total, and the best policy for other sizes of it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ocp.analysis.allocation import Allocation
from ocp.analysis.economics.choice import tune
from ocp.analysis.economics.contributions import contributions
from ocp.analysis.economics.goals import Goal, Kind, Origin, Point, reach
from ocp.errors import InputError, SolveError
from ocp.model.language.expression import Node, apply, family_of, number, total, walk
from ocp.model.language.scope import CONSTANT, TIMED
from ocp.model.member_texts import split_constraint
from ocp.model.problem import Problem
from ocp.model.structure import Constraint, Model
from ocp.runtime import progress
from ocp.runtime.workers import parallel
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution

# Amounts, or shares of the file's budget such as "50%".
Budgets = float | str | Iterable[float | str] | None

_DEAR = 1e6  # times the mean cost of a unit of burden: a price at which only the burden counts


def as_list(budgets: Budgets) -> list[float | str]:
    if isinstance(budgets, str) or not isinstance(budgets, Iterable):
        return [] if budgets is None else [budgets]
    return [*budgets]


def shares_in(budgets: Budgets) -> list[float]:
    """Empty if they are amounts."""
    listed = as_list(budgets)
    if not any(isinstance(one, str) for one in listed):
        return []
    found = [re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", str(one)) for one in listed]
    if not all(found):
        raise InputError(
            f"the budgets are {', '.join(map(str, listed))}\n"
            "    give them all as amounts, or all as shares such as 50%,100%,200%"
        )
    return [float(one[1]) / 100 for one in found if one]


def _terms(model: Model, root: Node) -> Counter[Hashable]:
    """What `root` adds up, through its definitions. Terms that are written alike are equal."""
    terms = Counter[Hashable]()
    stack = [root]
    while stack:
        node = stack.pop()
        if node.op == "+":
            stack += node.args
        elif node.name in model.definitions:
            stack.append(model.definitions[node.name].node)
        else:
            terms[tuple((part.op, part.name, part.value) for part in walk(node))] += 1
    return terms


def _is_money(model: Model, constraint: Constraint) -> bool:
    """Whether it limits the cost or a part of it: as an integral, or in a state that adds it up."""
    assert model.economics
    spent = constraint.left if constraint.kind == "integral" else None
    if constraint.at_pulses:
        costs = [pulse.amounts["cost"].node for pulse in model.pulses if "cost" in pulse.amounts]
        limited = _terms(model, constraint.at_pulses.node)
        return bool(costs) and limited <= _terms(model, total(costs))
    if constraint.kind != "integral" and constraint.left.node.op == "name":
        spent = model.dynamics.get(constraint.left.node.name)
    cost = _terms(model, model.economics.cost.running.node)
    return spent is not None and _terms(model, spent.node) <= cost


def _caps_spending(model: Model, constraint: Constraint) -> bool:
    """Whether it limits the rate of the cost, or of a part of it, as a yearly budget does."""
    if not (model.economics and constraint.kind == "path"):
        return False
    return _terms(model, constraint.left.node) <= _terms(model, model.economics.cost.running.node)


def _widest(model: Model, limits: list[Constraint]) -> list[Constraint]:
    """Without those that limit only a part of what another one does."""
    whole = [limit for limit in limits if not split_constraint(limit.text)[1]]
    terms = [_terms(model, limit.left.node) for limit in whole]
    kept = [one for one, own in zip(whole, terms, strict=True) if not any(own < t for t in terms)]
    return kept or limits


@dataclass(frozen=True)
class Budget:
    """The `parameter` that sets it; or else the right sides of its `limits`, which are scaled.

    `amount` is None if it changes with time. It is an amount in each unit of time if `is_rate`.
    """

    parameter: str | None
    limits: tuple[Constraint, ...]
    amount: float | None
    is_rate: bool

    @classmethod
    def of(cls, problem: Problem, parameter: str | None, limits: Sequence[Constraint]) -> Budget:
        model = problem.model
        amount = None
        if parameter and model.scope.kinds[parameter] == "parameter":
            amount = sum(problem.parameters[name] for name in model.scope.members(parameter))
        elif not parameter and all(model.scope.depends(c.right.node) <= CONSTANT for c in limits):
            amount = sum(problem.constant(limit.right) for limit in limits)
        rates = [c.kind == "path" and "control" in model.scope.depends(c.left.node) for c in limits]
        return cls(parameter, tuple(limits), amount, bool(rates) and all(rates))

    def scaled(self, problem: Problem, share: float) -> Problem:
        model = problem.model
        names = model.scope.members(self.parameter) if self.parameter else []
        if names and names[0] in problem.parameters:
            return problem.with_values({n: share * problem.parameters[n] for n in names})
        series = dict(model.series)
        for name in names:
            series[name] = replace(
                series[name], values=tuple(share * v for v in series[name].values)
            )
        limits = tuple(
            replace(c, right=replace(c.right, node=apply("*", number(share), c.right.node)))
            if c in self.limits and not names
            else c
            for c in model.constraints
        )
        return problem.with_model(constraints=limits, series=series)


def budget_of(problem: Problem, policy: Solution | None = None) -> Budget | None:
    """That which [economics] names; or else the one limit on the total spent, or on its rate.

    With no [economics], it is any total that the `policy` uses up.
    """
    model = problem.model
    caps = [c for c in model.constraints if c.relation == "<="]
    caps = [c for c in caps if model.scope.depends(c.right.node) <= TIMED]
    if model.economics and (named := model.economics.budget):
        members = {*model.scope.members(named)}
        limits = [c for c in model.constraints if members & model.reached([c.left, c.right])]
        return Budget.of(problem, named, limits)
    if model.economics:
        totals = [limit for limit in caps if _is_money(model, limit)]
        limits = _widest(model, totals or [c for c in caps if _caps_spending(model, c)])
    else:
        statuses = zip(model.constraints, policy.constraints, strict=True) if policy else ()
        limits = [
            c for c, status in statuses if c in caps and c.kind == "integral" and status.active
        ]
        limits = [c for c in limits if c.left.entry is limits[0].left.entry]
    if len({limit.left.entry.path for limit in limits}) != 1:
        return None
    rights = {family_of(limit.right.node.name) for limit in limits}
    is_named = len(rights) == 1 and model.scope.kinds.get(min(rights)) == "parameter"
    return Budget.of(problem, min(rights) if is_named else None, limits)


def require_budget(problem: Problem) -> Budget:
    if not (found := budget_of(problem)):
        raise problem.model.root["economics"].error(
            "a share of the budget needs to know which limit is the budget",
            'name its parameter, as in budget = "yearly_budget"; or give amounts',
        )
    return found


@dataclass(frozen=True, eq=False)
class Scaled:
    """The best policy for this `share` of a budget.

    With a `status` other than ``optimal``, the `message` says why, and there may be no `solution`.
    """

    share: float
    amount: float | None
    solution: Solution | None
    status: str = "optimal"
    message: str = ""

    @cached_property
    def contributions(self) -> dict[str, float]:
        return contributions(self.solution) if self.solution else {}

    @cached_property
    def spend(self) -> dict[str, float] | None:
        return spend_by_member(self.solution) if self.solution else None

    def to_dict(self, origin: Origin) -> dict[str, Any]:
        found: dict[str, Any] = {"budget": self.amount, "share": self.share, "status": self.status}
        found |= {"message": self.message} if self.message else {}
        if not (solution := self.solution):
            keys = ("cost", "total_cost", "extra_cost", "effect", "burden", "objective", "spend")
            return found | dict.fromkeys(keys) | {"outcomes": {}, "contributions": {}}
        return found | {
            **Point.of(solution, origin).amounts,
            "burden": solution.burden,
            "objective": solution.objective,
            "outcomes": solution.outcomes,
            "spend": self.spend,
            "contributions": self.contributions,
            "policy": solution.policy,
            **solution.events,
            "constraints": [status.to_dict() for status in solution.constraints],
        }


def spend_by_member(solution: Solution) -> dict[str, float] | None:
    """From today, in whole and not discounted. None where the cost does not split so."""
    if (outlay := Allocation(solution).outlay) is None:
        return None
    amounts = [amount for own in outlay.values() for amount in own.sum(axis=0).tolist()]
    return dict(zip(solution.problem.controls, amounts, strict=True))


def best_for(options: Options, wtp: float | None) -> Callable[[Problem], Solution]:
    """For the price; or else for the file's objective; or without one, for the least burden."""

    def best(problem: Problem) -> Solution:
        if wtp is not None:
            return tune(problem, options, wtp).solution
        if problem.model.objective:
            return solve(problem, "direct", options)
        idle = simulate(problem.using(()))
        scale = abs(budget.amount or 1) if (budget := budget_of(problem)) else 1
        goal = Goal(Kind.PRICE, _DEAR * scale / (abs(idle.burden) or 1))
        return reach(problem, Origin.of(idle, idle), options, goal, None).solution(problem)

    return best


def scaled_budgets(
    problem: Problem,
    budget: Budget,
    shares: Sequence[float],
    best: Callable[[Problem], Solution],
    known: Solution | None = None,
) -> list[Scaled]:
    """`known` is the answer for the file's own budget, if there is one already."""
    found = []
    for share in shares:
        amount = None if budget.amount is None else share * budget.amount
        progress.report(task=f"{share:.0%} of the budget")
        try:
            with parallel():  # here, since a worker would read the file's budget again
                solution = known if known and share == 1 else best(budget.scaled(problem, share))
            found.append(Scaled(share, amount, solution))
        except SolveError as error:
            message = f"with {100 * share:g}% of the budget: {error}"
            found.append(Scaled(share, amount, error.solution, error.status, message))
        finally:
            progress.report(task="", stage="", best="")
    return found
