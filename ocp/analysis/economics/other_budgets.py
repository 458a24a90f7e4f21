"""What half and double the budget would buy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

from ocp.analysis.economics.choice import Chooser
from ocp.analysis.economics.frontier import Frontier
from ocp.analysis.economics.goals import Goal, Kind, Origin
from ocp.errors import SolveError
from ocp.model.language.expression import Node, apply, number, total, walk
from ocp.model.language.scope import CONSTANT
from ocp.model.problem import Problem
from ocp.model.structure import Constraint, Model
from ocp.runtime.workers import parallel
from ocp.solver.options import Options
from ocp.solver.solution import Solution

FACTORS = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class OtherBudgets:
    """By factor, the best policy or why there is none.

    The budget is the right side of `constraint`, or with none the policy's cost against no control.
    """

    constraint: Constraint | None
    amount: float
    policies: dict[float, Solution | SolveError]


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


def _budgets(policy: Solution) -> Iterator[Constraint]:
    """The limits on total spending, and then those on its rate that bind.

    With no [economics], any total that runs out is a budget.
    """
    model = policy.problem.model
    statuses = zip(model.constraints, policy.constraints, strict=True)
    binding = [limit for limit, status in statuses if status.active]
    if model.economics:
        yield from (limit for limit in model.constraints if _is_money(model, limit))
        yield from (limit for limit in binding if _caps_spending(model, limit))
    else:
        yield from (limit for limit in binding if limit.kind == "integral")


def in_the_file(policy: Solution, best: Callable[[Problem], Solution]) -> OtherBudgets | None:
    """For the file's own budget, if it has one."""
    problem = policy.problem
    model = problem.model
    for limit in _budgets(policy):
        is_amount = limit.relation == "<=" and model.scope.depends(limit.right.node) <= CONSTANT
        if is_amount and (amount := problem.constant(limit.right)):
            break
    else:
        return None
    policies: dict[float, Solution | SolveError] = {}
    for factor in FACTORS:
        right = replace(limit.right, node=apply("*", number(factor), limit.right.node))
        limits = tuple(replace(c, right=right) if c is limit else c for c in model.constraints)
        changed = problem.with_model(constraints=limits)
        try:
            with parallel():  # here, since a worker would read the file's budget again
                policies[factor] = best(changed)
        except SolveError as error:
            policies[factor] = error
    return OtherBudgets(limit, amount, policies)


def on_the_frontier(policy: Solution, found: Frontier, options: Options) -> OtherBudgets | None:
    """None for a policy that costs nothing."""
    idle = found.idle
    policies = dict[float, Solution | SolveError]()
    if (amount := policy.cost - idle.cost) <= 0:
        return None
    chooser = Chooser(found.problem, Origin(idle.cost, idle.burden), options, found.points, True)
    for factor in FACTORS:
        choice = chooser.choose(Goal(Kind.BUDGET, factor * amount))
        possible = choice.status != "infeasible"
        policies[factor] = choice.solution if possible else SolveError(choice.message, "infeasible")
    return OtherBudgets(None, amount, policies)
