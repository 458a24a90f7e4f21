"""When an SBML event fires, for a trigger that depends on the time alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ocp.model.language.expression import TIME, Node, apply, names_in, number, substituted, walk
from ocp.model.sbml.mathml import Maths, Unsupported

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


class Firing(NamedTuple):
    triggered: Node
    executed: Node
    early_values: bool  # whether its new values are worked out when it is triggered


def _bounds(test: Node) -> list[tuple[str, Node]]:
    """The comparisons of the time that must all hold."""
    if test.op == "and":
        return [bound for part in test.args for bound in _bounds(part)]
    if test.op in _MIRRORED:
        for op, (one, other) in ((test.op, test.args), (_MIRRORED[test.op], test.args[::-1])):
            if one.name == TIME:
                return [(op, other)]
    raise Unsupported("a trigger that is not a fixed time or window of time")


def firing(
    event: Any, maths: Maths, constants: set[str], value: Callable[[Node], float]
) -> Firing | None:
    """None for an event that never fires. Its times may use only the `constants`."""
    trigger = event.getTrigger()
    old = event.getLevel() < 3
    bounds = _bounds(maths.convert(trigger.getMath() if trigger else None, {}))
    delay = maths(event.getDelay().getMath()) if event.isSetDelay() else number(0)
    if not all(set(names_in(time)) <= constants for _, time in bounds):
        raise Unsupported("a trigger that is not a fixed time or window of time")
    if not set(names_in(delay)) <= {*constants, TIME}:
        raise Unsupported("a delay that is not a constant")
    # Each end of the window is a time, and whether that end lies just after the time.
    opens = [(value(time), op == ">", time) for op, time in bounds if op in (">", ">=", "==")]
    closes = [(value(time), op != "<") for op, time in bounds if op in ("<", "<=", "==")]
    first, after, when = max(opens, key=lambda end: end[:2], default=(-math.inf, False, number(0)))
    last = min(closes, default=(math.inf, True))
    if first < 0 or (first == 0 and not after):  # it holds from the start, if at all
        if old or trigger.getInitialValue():
            return None
        first = 0
        after = False
        when = number(0)
    if last <= (first, after):
        return None
    delay = substituted(delay, {node: when for node in walk(delay) if node.name == TIME})
    if value(delay) < 0:
        raise Unsupported("a negative delay")
    if not (old or trigger.getPersistent()) and last[0] < first + value(delay):
        return None  # the trigger lapses before the delay is over
    executed = apply("+", when, delay) if event.isSetDelay() else when
    return Firing(when, executed, event.getUseValuesFromTriggerTime())
