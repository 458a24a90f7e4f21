"""One point of the frontier: the best policy for a price, a budget or a target."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ocp.analysis.economics.plans import extra_cost
from ocp.errors import InputError, SolveError
from ocp.model.controls import Range
from ocp.model.language.expression import TIME, Node, apply, number, symbol, total
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.structure import Account, Constraint, Model, Objective, Pulse
from ocp.numerics.arrays import Array
from ocp.numerics.policy import Policy
from ocp.numerics.trajectory import Trajectory
from ocp.solver.checks.constraints import ConstraintStatus
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.policy_table import read_guess
from ocp.solver.search.guesses import Guess
from ocp.solver.search.restart import Restart
from ocp.solver.solution import Solution

# No name of the user's holds a space.
_WEIGHT = "objective weight"
_VALUE = "goal value"
_SO_FAR = "amount so far"


class Kind(Enum):
    """What a goal asks for. As a key of `Model.derived`, it gives the model that finds it."""

    PRICE = "wtp"  # the least cost + price * burden
    BUDGET = "budget"  # the least burden, with the cost limited
    TARGET = "target"  # the least cost, with the burden limited

    def __call__(self, model: Model) -> Model:
        economics = model.require_economics("a frontier needs")
        cost, burden = (
            _discounted(model, a, a.running, a.final) for a in (economics.cost, economics.burden)
        )

        def here(node: Node) -> Formula:
            return Formula(node, model.root["economics"])

        names = dict.fromkeys((_WEIGHT, _VALUE), "parameter")
        model = replace(
            model,
            parameters={**model.parameters, **dict.fromkeys(names, here(number(1)))},
            _derived={},
        )
        if self is Kind.PRICE:
            pairs = zip(cost, burden, strict=True)
            least = [total([money, apply("*", symbol(_VALUE), harm)]) for money, harm in pairs]
        else:
            least, (rate, final) = (burden, cost) if self is Kind.BUDGET else (cost, burden)
            names[_SO_FAR] = "state"
            amount = here(total([symbol(_SO_FAR), final]))
            limit = Constraint("final", f"the {self.value}", amount, "<=", here(symbol(_VALUE)))
            model = replace(
                model,
                states={**model.states, _SO_FAR: here(number(0))},
                dynamics={**model.dynamics, _SO_FAR: here(rate)},
                constraints=(*model.constraints, limit),
                running_totals=model.running_totals + 1,
            )
        pulses = tuple(self._pulse(model, pulse) for pulse in model.pulses)
        running, terminal = (here(apply("*", symbol(_WEIGHT), node)) for node in least)
        objective = Objective(running, terminal, "minimize")
        return replace(model, scope=model.scope.extended(names), objective=objective, pulses=pulses)

    def _pulse(self, model: Model, pulse: Pulse) -> Pulse:
        """Its cost and its burden count as the running ones do."""
        cost, burden = (
            _discounted(model, getattr(model.economics, key), pulse.amounts.get(key))[0]
            for key in ("cost", "burden")
        )
        least, limited = (burden, cost) if self is Kind.BUDGET else (cost, burden)
        values = dict(pulse.values)
        if self is Kind.PRICE:
            least = total([cost, apply("*", symbol(_VALUE), burden)])
        else:
            values[_SO_FAR] = Formula(total([symbol(_SO_FAR), limited]), pulse.entry)
        objective = Formula(apply("*", symbol(_WEIGHT), least), pulse.entry)
        return replace(pulse, values=values, amounts={**pulse.amounts, "objective": objective})


def _discounted(model: Model, account: Account, *formulas: Formula | None) -> list[Node]:
    """These amounts of the `account`, at their value at the start."""
    amounts = [formula.node if formula else number(0) for formula in formulas]
    if not account.discount:
        return amounts
    since = apply("-", model.start.node if model.start else number(0), symbol(TIME))
    factor = apply("exp", apply("*", account.discount.node, since))
    return [apply("*", factor, amount) for amount in amounts]


@dataclass(frozen=True)
class Goal:
    """Like the points, a budget counts from no control, and a target from the baseline."""

    kind: Kind
    value: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.value):
            raise InputError(f"the {self.kind.value} is {self.value}\n    give a finite number")

    def score(self, point: Point) -> float:
        """What the goal wants most of."""
        benefit = self.value * point.effect - point.extra_cost
        return {Kind.PRICE: benefit, Kind.BUDGET: point.effect, Kind.TARGET: -point.cost}[self.kind]

    def excess(self, point: Point) -> float:
        """By how much `point` misses the budget or the target."""
        over = point.cost - self.value
        short = self.value - point.effect
        return {Kind.PRICE: 0.0, Kind.BUDGET: over, Kind.TARGET: short}[self.kind]


class Origin(NamedTuple):
    """What points count from: the `cost` with no control, and the baseline's `burden`."""

    cost: float
    burden: float
    baseline_cost: float

    @classmethod
    def of(cls, idle: Solution, baseline: Solution) -> Origin:
        return cls(idle.cost, baseline.burden, baseline.cost)


@dataclass(frozen=True, eq=False)
class Point:
    """A policy, as plain data that can come back from a worker.

    `marginal` is the cost of one more unit of effect, where its multiplier tells it. A policy that
    was found for no `kind` of goal, such as no control, has neither that nor a `restart`.
    """

    cost: float
    effect: float
    total_cost: float
    extra_cost: float  # above the baseline's
    outcomes: dict[str, float]
    policy: Policy
    path: Trajectory
    constraints: list[ConstraintStatus]
    marginal: float | None = None
    kind: Kind | None = None
    restart: Restart | None = None
    costate: Array | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, solution: Solution, origin: Origin) -> Point:
        return cls(
            solution.cost - origin.cost,
            origin.burden - solution.burden,
            solution.cost,
            extra_cost(solution.cost, origin.baseline_cost),
            solution.outcomes,
            solution.choices,
            solution.path,
            solution.constraints,
        )

    @property
    def amounts(self) -> dict[str, float]:
        """As the JSON has them."""
        return {key: getattr(self, key) for key in ("cost", "total_cost", "extra_cost", "effect")}

    @property
    def is_idle(self) -> bool:
        return not self.cost and self.kind is None

    def applied_to(self, problem: Problem) -> Problem:
        """With this policy's decided values, and the events that came of it."""
        return problem.deciding(self.policy.values).reacting(self.path.reactions)

    def solution(self, problem: Problem) -> Solution:
        """Its costates and shadow prices are in money, or for a budget in units of burden."""
        problem = self.applied_to(problem)
        return Solution(problem, self.path, None, self.constraints, self.warnings, self.costate)

    def guess_for(self, kind: Kind) -> Guess:
        """Its mesh serves only the kind of goal that it was found for."""
        return Guess(self.policy, restart=self.restart if kind is self.kind else None)


def posed(problem: Problem, origin: Origin, goal: Goal, near: Point | None = None) -> Problem:
    """The problem whose optimum meets `goal`.

    Its objective is about 1 at `near`, so that the scales of one answer suit the next.
    """
    cost = abs(origin.cost + near.cost) if near else abs(origin.cost)
    burden = abs(origin.burden - near.effect) if near else abs(origin.burden)
    size, value = {
        Kind.PRICE: (cost + goal.value * burden, goal.value),
        Kind.BUDGET: (burden, origin.cost + goal.value),
        Kind.TARGET: (cost, origin.burden - goal.value),
    }[goal.kind]
    numbers = {_WEIGHT: 1 / (size or 1), _VALUE: value}
    added = {} if goal.kind is Kind.PRICE else {_SO_FAR: Range(0, 0, 0)}
    return replace(
        problem,
        model=problem.model.derived(goal.kind),
        settings={**problem.settings, **numbers},
        parameters={**problem.parameters, **numbers},
        initial={**problem.initial, **added},
    )


def reach(
    problem: Problem, origin: Origin, options: Options, goal: Goal, near: Point | None
) -> Point:
    """The checked optimum for `goal`: from the policy of `near`, or else from any first guess."""
    derived = posed(problem, origin, goal, near)
    weight = derived.parameters[_WEIGHT]
    if near:
        found = solve(derived, "direct", replace(options, starts=1), near.guess_for(goal.kind))
    else:
        found = solve(derived, "direct", options)
    if not math.isfinite(found.cost + found.burden):
        raise SolveError("the cost or the burden has no value at the final time")
    constraints = [
        replace(status, shadow_price=status.shadow_price and status.shadow_price / weight)
        for status in found.constraints
    ]
    marginal = goal.value
    added = []
    if goal.kind is not Kind.PRICE:  # the goal added a state and the last constraint
        added.append(len(problem.states))
        price = constraints.pop().shadow_price or 0.0
        if goal.kind is Kind.TARGET:
            marginal = -price
        elif price < 0:
            marginal = -1 / price
        else:
            marginal = math.inf
    assert found.costate is not None
    return replace(
        Point.of(found, origin),
        path=replace(found.path, x=np.delete(found.path.x, added, axis=1)),
        constraints=constraints,
        marginal=marginal,
        kind=goal.kind,
        restart=read_guess(derived, found).restart,
        costate=np.delete(found.costate, added, axis=1) * (problem.model.sign / weight),
        warnings=[text for text in found.warnings if text not in problem.warnings],
    )
