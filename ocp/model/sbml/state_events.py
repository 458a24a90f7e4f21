"""SBML events that a state sets off: one that changes parameters, and one that puts them back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ocp.model.language.expression import Node, names_in
from ocp.model.sbml.mathml import Maths, Unsupported


class Rule(NamedTuple):
    """While it is in force, the parameters have these `values`."""

    start: Node
    stop: Node | None
    values: dict[str, Node]


def condition_of(event: Any, maths: Maths) -> Node:
    trigger = event.getTrigger()
    return maths.convert(trigger.getMath() if trigger else None, {})


def rule_of(
    events: list[Any],
    maths: Maths,
    parameters: dict[str, Node],
    constants: set[str],
    at_start: Callable[[Node], float],
) -> Rule:
    """From the `events` that change the same parameters. `at_start` evaluates an expression."""
    starts = list[Rule]()
    stops = list[Rule]()
    for event in events:
        test = condition_of(event, maths)
        values = {a.getVariable(): maths(a.getMath()) for a in event.getListOfEventAssignments()}
        if test.op not in ("<", "<=", ">", ">="):
            raise Unsupported("a trigger on the state that is not one inequality")
        if event.isSetDelay() or event.isSetPriority():
            raise Unsupported("a delay or a priority after a trigger on the state")
        if changed := [name for name in values if name not in parameters]:
            raise Unsupported(f"a change of '{changed[0]}' that the state sets off")
        if not all(set(names_in(value)) <= constants for value in values.values()):
            raise Unsupported("a new value that is not a constant, after a trigger on the state")
        restores = all(at_start(v) == at_start(parameters[name]) for name, v in values.items())
        fires_at_once = event.getLevel() >= 3 and not event.getTrigger().getInitialValue()
        if at_start(test) and not (restores or fires_at_once):
            raise Unsupported("a trigger that holds at the start, and waits until it holds anew")
        (stops if restores else starts).append(Rule(test, None, values))
    if len(starts) != 1 or len(stops) > 1:
        raise Unsupported(
            "more than one change and one return of a parameter, set off by the state"
        )
    return starts[0]._replace(stop=stops[0].start if stops else None)
