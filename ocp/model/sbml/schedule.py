"""When an event fires, if its trigger and its delay depend on the time alone."""

from __future__ import annotations

import math
from typing import NamedTuple

from ocp.model.language.expression import TIME, Node, apply, names_in, number, symbol
from ocp.model.sbml.conditions import ZERO, Conditions, comparisons_in, indicator
from ocp.model.sbml.events import Event
from ocp.model.sbml.mathml import Unsupported
from ocp.model.sbml.tables import Tables, renamed


class Instant(NamedTuple):
    """A time, or with `after` the moment just after it: t > 8 follows all that t >= 8 sets off."""

    value: float
    after: bool
    time: Node

    @property
    def order(self) -> tuple[float, bool]:
        return self.value, self.after


class Firing(NamedTuple):
    event: Event
    triggered: Instant
    executed: Instant

    def values(self, tables: Tables) -> dict[str, Node]:
        """The assignments. Those that use nothing but the time have it filled in."""
        when = self.triggered if self.event.early_values else self.executed
        found = dict(self.event.assigned)
        for name, value in found.items():
            if tables.behind(value) - set(tables.parameters) == {TIME}:
                found[name] = renamed(tables.written_out(value), {TIME: when.time})
        return found


def firings_of(event: Event, tables: Tables, conditions: Conditions) -> list[Firing] | None:
    """None if the trigger has to be watched as the model runs."""
    tests = [conditions.time_test(one) for one in comparisons_in(event.trigger)]
    delay = tables.written_out(event.delay or ZERO)
    if not all(tests) or not set(names_in(delay)) <= {*tables.parameters, TIME}:
        return None
    times = {tables.value(test.time): test.time for test in tests if test}
    times.setdefault(0.0, ZERO)
    instants = [
        Instant(value, after, times[value])
        for value in sorted(times)
        for after in (False, True)
        if value >= 0
    ]

    def holds(instant: Instant) -> bool:
        now = number(math.nextafter(instant.value, math.inf) if instant.after else instant.value)
        test = indicator(event.trigger, lambda one: renamed(tables.written_out(one), {TIME: now}))
        return bool(tables.value(test))

    truths = [*map(holds, instants)]
    lapses = [instant.order for instant, truth in zip(instants, truths, strict=True) if not truth]
    firings = []
    for instant, before, now in zip(instants, [event.initial_value, *truths], truths, strict=False):
        if before or not now:
            continue
        executed = instant
        if event.delay:
            time = apply("+", instant.time, renamed(delay, {TIME: instant.time}))
            executed = Instant(float(f"{tables.value(time):.15g}"), instant.after, time)
            if executed.value < instant.value:
                raise Unsupported("a negative delay")
        if event.persistent or not any(instant.order < one <= executed.order for one in lapses):
            firings.append(Firing(event, instant, executed))
    may_fire_with_other_values = any(map(names_in, (delay, *times.values())))
    return None if not firings and may_fire_with_other_values else firings


def stepped(initial: Node, changes: list[tuple[Instant, Node]]) -> Node:
    """An expression of the time that takes each value in turn. The `changes` are in order."""
    values = [initial, *(value for _, value in changes)]
    result = values.pop()
    for (instant, _), earlier in reversed([*zip(changes, values, strict=True)]):
        before = apply("<=" if instant.after else "<", symbol(TIME), instant.time)
        result = apply("if", before, earlier, result)
    return result
