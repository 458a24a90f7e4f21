"""A plan's rules, carried out: the closed loop of the model under them, and the policy it gives.

Each control that has a rule becomes a definition. With a `step`, its value is kept in a state,
which a pulse sets as each step begins.
"""

from __future__ import annotations

import graphlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ocp.model.controls import Control, Range
from ocp.model.events import scheduled_events
from ocp.model.language.arrays import operation_of, outline
from ocp.model.language.expression import (
    TIME,
    Node,
    apply,
    families,
    family_of,
    number,
    symbol,
    total,
)
from ocp.model.language.scope import TIMED, Formula
from ocp.model.problem import Problem
from ocp.model.structure import Model, NamedPlan, Pulse
from ocp.numerics.policy import Policy, even_shares
from ocp.solver.runs import ENDS, follow

_RTOL = 1e-10
_ROWS = 4001  # between which straight lines follow a rule that has no steps
_VALUES = 1_000_000  # of the states in those rows, at most
_STEEP = 1e12  # the slope that stands for a jump from one level to the next


def _outside(name: str) -> str:
    """The control as it is where its rule does not hold. No user's name has a space."""
    return f"unruled {name}"


def _held(name: str) -> str:
    return f"held {name}"


def _clipped(value: Node, low: float, high: float) -> Node:
    value = apply("max", value, number(low)) if low > -np.inf else value
    return apply("min", value, number(high)) if high < np.inf else value


def _allowed(value: Node, control: Control) -> Node:
    """Within the control's bounds, or at the nearest of its levels."""
    if not control.levels:
        return _clipped(value, control.low, control.high)
    terms = [number(control.levels[0])]
    for below, above in itertools.pairwise(control.levels):
        beyond = apply("-", value, number((below + above) / 2))
        terms.append(_clipped(apply("*", beyond, number(_STEEP)), 0, above - below))
    return total(terms)


def _within(first: float, last: float, inside: Node, outside: Node) -> Node:
    if last < np.inf:
        inside = apply("if", apply("<", symbol(TIME), number(last)), inside, outside)
    if first > -np.inf:
        inside = apply("if", apply("<", symbol(TIME), number(first)), outside, inside)
    return inside


def _in_order(definitions: Mapping[str, Formula], plan: NamedPlan) -> dict[str, Formula]:
    """So that each follows those that it uses."""
    members = families(definitions)
    graph = {}
    for family, own in members.items():
        items = outline(definitions[name].node for name in own.values())
        used = {family_of(item.name) for item in items if operation_of(item) == "name"}
        graph[family] = sorted(used & members.keys())
    try:
        order = [*graphlib.TopologicalSorter(graph).static_order()]
    except graphlib.CycleError as error:
        raise plan.entry.error(
            "a rule depends on its own control: " + " -> ".join(error.args[1][::-1]),
            "write it in terms of states; or give the control a `step`, and it uses the last value",
        ) from None
    return {name: definitions[name] for family in order for name in members[family].values()}


def decided_by(problem: Problem, plan: NamedPlan) -> dict[str, float]:
    """The decided values under the plan. Those that it does not name are off."""
    values = {}
    for name in problem.undecided:
        limits = problem.decided[name]
        values[name] = limits.off
        if name in plan.rules:
            values[name] = min(max(problem.constant(plan.rules[name]), limits.low), limits.high)
    return values


def _ruled(problem: Problem, plan: NamedPlan) -> dict[str, Formula]:
    """A control that the user holds keeps its value."""
    limits = problem.limits
    return {n: rule for n, rule in plan.rules.items() if n in limits and not limits[n].is_held}


def reacts(model: Model, plan: NamedPlan, inputs: Iterable[str] = ()) -> bool:
    """Whether its policy depends on the states, or on these `inputs`."""
    if any(not model.scope.depends(rule.node) <= TIMED for rule in plan.rules.values()):
        return True
    return not model.reached(plan.rules.values()).isdisjoint(inputs)


def refuse_delayed(problem: Problem, plan: NamedPlan) -> None:
    for lag in problem.model.lags.values():
        if lag.name in _ruled(problem, plan):
            raise plan.rules[lag.name].entry.error(
                f"{family_of(lag.name)} acts with a delay, so it cannot be set by a plan that "
                "reads the states or uncertain inputs",
                "write the plan in terms of t and fixed parameters, or give it as a file",
            )


def _step_pulses(problem: Problem, rules: Mapping[str, Formula]) -> list[Pulse]:
    """In the file's order, so that a rule may use the controls before it."""
    together: dict[object, dict[str, Formula]] = defaultdict(dict)
    for name, rule in rules.items():
        control = problem.limits[name]
        together[family_of(name), control.timetable][name] = rule
    pulses = []
    for own in together.values():
        name, rule = next(iter(own.items()))
        control = problem.limits[name]
        first = max(problem.now, control.opens)
        later = (t for t in control.changes(problem.start, problem.end.guess) if t > first)
        times = [t for t in (first, *later) if t < min(control.closes, problem.end.guess)]
        values = {
            _held(member): replace(one, node=_allowed(one.node, problem.limits[member]))
            for member, one in own.items()
        }
        at = tuple(Formula(number(t), rule.entry) for t in times)
        pulses.append(Pulse(f"step of {name}", rule.entry, at, {}, values, {}))
    return pulses


def closed_loop(problem: Problem, plan: NamedPlan) -> tuple[Problem, Policy]:
    """The problem in which the rules set the controls, and the policy for all the rest."""
    values = decided_by(problem, plan)
    problem = problem.deciding(values)
    model = problem.model
    rules = _ruled(problem, plan)
    stepped = {
        name: rule
        for name, rule in rules.items()
        if problem.limits[name].step and "step" in model.controls[name].settings
    }
    definitions = dict(model.definitions)
    for name, rule in rules.items():
        control = problem.limits[name]
        value = symbol(_held(name)) if name in stepped else _allowed(rule.node, control)
        first = max(control.opens, problem.now if problem.now > problem.start else -np.inf)
        node = _within(first, control.closes, value, symbol(_outside(name)))
        definitions[name] = replace(rule, node=node)
    names = {name: _outside(name) if name in rules else name for name in problem.limits}
    offs = {_held(name): problem.limits[name].off for name in stepped}
    # A step's rule sees what a pulse has just delivered, unless that pulse needs the control.
    pulses = _step_pulses(problem, stepped)
    needed = model.reached(f for pulse in model.pulses for f in pulse.formulas())
    pulses = [*pulses, *model.pulses] if needed & stepped.keys() else [*model.pulses, *pulses]
    kinds = dict.fromkeys(map(_outside, rules), "control") | dict.fromkeys(offs, "state")
    lags = {
        title: replace(lag, name=names.get(lag.name, lag.name)) for title, lag in model.lags.items()
    }
    looped = replace(
        model,
        scope=model.scope.extended(kinds, lags),
        controls={names[name]: spec for name, spec in model.controls.items()},
        definitions=_in_order(definitions, plan),
        states={**model.states, **{n: Formula(number(v), plan.entry) for n, v in offs.items()}},
        dynamics={**model.dynamics, **dict.fromkeys(offs, Formula(number(0), plan.entry))},
        running_totals=model.running_totals + len(offs),
        pulses=tuple(pulses),
        history={names.get(name, name): formula for name, formula in model.history.items()},
        _derived={},
    )
    if past := problem.past:
        past = replace(past, controls={names[name]: own for name, own in past.controls.items()})
    closed = replace(
        problem,
        model=looped,
        past=past,
        limits={names[name]: control for name, control in problem.limits.items()},
        initial={**problem.initial, **{name: Range(v, v, v) for name, v in offs.items()}},
        scheduled=scheduled_events(looped, problem.constant, problem.start, problem.end.guess),
    )
    return closed.with_breaks(), Policy.idle(problem).with_values(values)


def policy_under(problem: Problem, plan: NamedPlan) -> Policy:
    """What the rules come to, with a column for every control."""
    model = problem.model
    if reacts(model, plan):
        refuse_delayed(problem, plan)
    rules = _ruled(problem, plan)
    smooth = any(
        not problem.limits[name].step and model.scope.depends(rule.node) - {"parameter"}
        for name, rule in rules.items()
    )
    shares = even_shares(min(_ROWS, max(_VALUES // len(problem.states), 200))) if smooth else ENDS
    closed, rest = closed_loop(problem, plan)
    run = follow(closed, rest, shares, _RTOL)
    path = run.path
    formulas = [Formula(symbol(name), plan.entry) for name in problem.controls]
    u = run.system.values(formulas, path.x, path.u, path.clock)
    for j, name in enumerate(problem.controls):
        if name in rules and not np.isfinite(u[:, j]).all():
            raise rules[name].entry.error(
                f"this gives {name} no value at t = {path.t[~np.isfinite(u[:, j])][0]:g}",
                "look for a division by zero, or a log or root of a negative number",
            )
        spec = model.controls[name]
        if name in rules and spec.pulsed and "step" not in spec.settings:
            # Its rule reads the state before a pulse, and a pulse reads the policy's row after it.
            jumps = np.flatnonzero(np.diff(path.t) == 0)
            u[jumps + 1, j] = u[jumps, j]
    return Policy(path.t, dict(zip(problem.controls, u.T, strict=True)), rest.values)
