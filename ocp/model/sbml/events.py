"""An SBML event, with its formulas as expression graphs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ocp.model.language.expression import TIME, Node, names_in
from ocp.model.sbml.mathml import Maths, Unsupported
from ocp.model.sbml.tables import Tables


@dataclass(frozen=True, eq=False)
class Event:
    """It is triggered as its `trigger` becomes true, and is executed after its `delay`."""

    name: str
    trigger: Node
    assigned: dict[str, Node]
    delay: Node | None
    priority: float  # of those that are due at one time, the highest is executed first
    initial_value: bool  # whether the trigger counts as true just before the start
    persistent: bool  # whether it is executed even if the trigger has become false again
    early_values: bool  # whether its new values are worked out when it is triggered


def read_event(
    event: Any, tables: Tables, maths: Maths, rename: Callable[[str], str], variables: set[str]
) -> Event:
    """It may assign to the `variables`."""

    def formula_of(part: Any) -> Node | None:
        return maths(part.getMath()) if part is not None and part.isSetMath() else None

    trigger = event.getTrigger()
    test = maths.convert(trigger.getMath() if trigger else None, {})
    assigned = {
        rename(assignment.getVariable()): value
        for assignment in event.getListOfEventAssignments()
        if (value := formula_of(assignment))
    }
    delay = formula_of(event.getDelay())
    priority = formula_of(event.getPriority())
    for name in assigned:
        if name not in variables:
            raise Unsupported(f"a change of '{name}', which has a rule or is no variable")
    known = {*tables.parameters, *tables.states, *tables.definitions, TIME}
    for node in filter(None, (test, delay, *assigned.values())):
        if unknown := [name for name in names_in(node) if name not in known]:
            raise Unsupported(f"'{unknown[0]}', which has no value")
    if priority and not tables.is_constant(priority):
        raise Unsupported("a priority that changes with time")
    if delay and tables.is_constant(delay) and tables.value(delay) < 0:
        raise Unsupported("a negative delay")
    before_level_3 = event.getLevel() < 3
    return Event(
        name=event.getId() or tables.fresh("event"),
        trigger=test,
        assigned=assigned,
        delay=None if delay and delay.op == "number" and not delay.value else delay,
        priority=tables.value(priority) if priority else -math.inf,
        initial_value=before_level_3 or trigger.getInitialValue(),
        persistent=before_level_3 or trigger.getPersistent(),
        early_values=event.getUseValuesFromTriggerTime(),
    )
