"""SBML's events as pulses (SBML Level 3 Core, section 4.12).

Of the pulses whose `when` has become true, the first in the file acts first, and then every
condition is looked at again. So the file's order can do the work of SBML's queue of events:

1. pulses that note that an event is triggered or cancelled, and save its new values;
2. pulses that execute an event, by priority;
3. pulses that move on from a time to just after it.

An event that no other can disturb needs no note, and is a single pulse.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

from ocp.model.language.expression import TIME, Node, apply, names_in, symbol, walk
from ocp.model.language.notation import as_text
from ocp.model.sbml.clashes import refuse_clashes
from ocp.model.sbml.compartments import Sizes
from ocp.model.sbml.conditions import (
    ONE,
    ZERO,
    Conditions,
    comparisons_in,
    indicator,
    is_on,
    opposite,
)
from ocp.model.sbml.events import Event
from ocp.model.sbml.schedule import Firing, Instant, firings_of, stepped
from ocp.model.sbml.tables import PulseText, Tables

_NOW = symbol(TIME)
_NOTE, _START, _EXECUTE = range(3)  # the stages of one instant


def write_events(tables: Tables, sizes: Sizes, events: list[Event], end: float) -> None:
    _Writer(tables, sizes, end).write(events)


def _earlier(name: str, delay: Node) -> Node:
    """A state as it was `delay` ago, as the file writes it."""
    return symbol(f"{name}({as_text(apply('-', _NOW, delay))})")


def _one_more(queued: Node, amount: Node) -> Node:
    """`amount`, but not finite if `queued` is 1. A run then fails, and does not lose an event."""
    return apply("/", amount, apply("-", ONE, queued))


class _Writer:
    def __init__(self, tables: Tables, sizes: Sizes, end: float) -> None:
        self._tables = tables
        self._sizes = sizes
        self._conditions = Conditions(tables, end)
        self._jumps: dict[Event, dict[str, Node]] = {}
        self._pulses: list[tuple[tuple[float, ...], str, PulseText]] = []  # each with its rank

    def write(self, events: list[Event]) -> None:
        tables = self._tables
        firings: list[Firing] = []
        watched: list[Event] = []
        for event in sorted(events, key=lambda event: -event.priority):
            with tables.refusing(f"event '{event.name}'"):
                self._jumps[event] = self._sizes.jump(event.assigned)
                own = firings_of(event, tables, self._conditions)
                firings += own or []
                watched += [event] * (own is None)
        refuse_clashes(tables, firings, watched, self._jumps)
        firings.sort(key=lambda firing: firing.executed.order)
        self._define_stepped_parameters(firings, watched)
        for event in watched:
            with tables.refusing(f"event '{event.name}'"):
                self._write_watched(event)
        self._write_scheduled(firings, watched)
        tables.pulses |= self._conditions.arrivals
        for _, name, pulse in sorted(self._pulses, key=lambda item: item[0]):
            while name in tables.pulses:
                name += " again"
            tables.pulses[name] = pulse
        tables.pulses |= self._conditions.departures
        self._replace_conditions_on_states()

    def _replace_conditions_on_states(self) -> None:
        tables = self._tables
        replaced = self._conditions.without_states_in_ifs
        for table in (tables.definitions, tables.flows, tables.dynamics):
            for name, node in table.items():
                with tables.refusing(f"the formula for '{name}'"):
                    table[name] = replaced(node)
        for name, (key, occasion, values) in tables.pulses.items():
            with tables.refusing(f"event '{name}'"):
                values = {state: replaced(value) for state, value in values.items()}
                tables.pulses[name] = PulseText(key, replaced(occasion), values)

    def _define_stepped_parameters(self, firings: list[Firing], watched: list[Event]) -> None:
        """A parameter that takes constant values in a fixed order needs no state and no pulse."""
        tables = self._tables
        needed = tables.moving() | self._sizes.names | tables.species
        for event in self._jumps:
            needed |= tables.behind(event.trigger, event.delay or ZERO, *event.assigned.values())
        needed.update(name for event in watched for name in event.assigned)
        changes = defaultdict(list)
        for firing in firings:
            for name, value in firing.values(tables).items():
                changes[name].append((firing.executed, value))
        for name, own in changes.items():
            constant = all(tables.is_constant(value) for _, value in own)
            fixed_order = len(own) == 1 or not any(names_in(when.time) for when, _ in own)
            if name not in needed and constant and fixed_order:
                tables.definitions[name] = stepped(tables.states.pop(name), own)

    def _saving(
        self, event: Event, values: dict[str, Node]
    ) -> tuple[dict[str, Node], dict[str, Node]]:
        """What to save in new states as `event` is triggered, and what to assign from them."""
        saved = {}
        assigned = dict(values)
        for name, value in values.items():
            if event.early_values and not self._tables.is_constant(value):
                comment = f"the value that {event.name} will give to {name}"
                store = self._tables.add_state(f"{event.name}_{name}", ZERO, comment)
                saved[store] = value
                assigned[name] = symbol(store)
        return saved, assigned

    def _add(self, stage: int, event: Event, what: str, test: Node, new: dict[str, Node]) -> None:
        rank = (0, stage, -event.priority)
        self._pulses.append((rank, event.name + what, PulseText("when", test, new)))

    @cached_property
    def _started(self) -> Node:
        """A state that is still 0 while the triggers that hold at the start are noted."""
        name = self._tables.add_state("started", ZERO, "what holds from the start triggers nothing")
        pulse = PulseText("when", opposite(is_on(symbol(name))), {name: ONE})
        self._pulses.append(((0, _START), name, pulse))
        return symbol(name)

    def _is_single_pulse(self, event: Event) -> bool:
        tables = self._tables
        read = tables.behind(
            event.trigger, *(event.assigned.values() if event.early_values else ())
        )
        if any(read & set(jump) for other, jump in self._jumps.items() if other is not event):
            return False
        if event.delay or any(map(self._conditions.time_test, comparisons_in(event.trigger))):
            return False
        holds_at_start = tables.value(indicator(event.trigger, lambda comparison: comparison))
        return not (event.initial_value and holds_at_start)

    def _write_watched(self, event: Event) -> None:
        test = self._conditions.comparison(event.trigger)
        if self._is_single_pulse(event):
            jump = self._jumps[event]
            if event.initial_value:  # with other initial values, its trigger may hold at the start
                later = apply(">", _NOW, ZERO)
                jump = {name: apply("if", later, new, symbol(name)) for name, new in jump.items()}
            self._add(_EXECUTE, event, "", test, jump)
            return
        saved, assigned = self._saving(event, event.assigned)
        counts = self._started if event.initial_value else ONE
        delay = event.delay
        if delay and event.persistent and self._tables.is_constant(delay):
            # Any number of firings may be under way. Each is read from the past when it is due.
            delay = self._tables.written_out(delay)
            count = self._tables.add_state(f"{event.name}_triggered", ZERO, "how often so far")
            done = self._tables.add_state(f"{event.name}_executed", ZERO, "how often so far")
            noted = {count: apply("+", symbol(count), counts)}
            due = apply("-", _earlier(count, delay), symbol(done))
            ready = is_on(due)
            cleared = {done: apply("+", symbol(done), _one_more(apply("-", due, ONE), ONE))}
            for name, value in assigned.items():
                assigned[name] = _earlier(value.name, delay) if value.name in saved else value
        else:
            comment = "1 while it is queued; a run fails if it is triggered again by then"
            queued = symbol(self._tables.add_state(f"{event.name}_queued", ZERO, comment))
            noted = {queued.name: _one_more(queued, counts)}
            ready = is_on(queued)
            cleared = {queued.name: apply("-", queued, ONE)}
            if delay:
                time = self._tables.add_state(f"{event.name}_due", ZERO, "when it is executed")
                noted[time] = apply("+", _NOW, delay)
                overdue = apply("*", queued, apply("-", _NOW, symbol(time)))
                ready = apply(">=", overdue, apply("-", ONE, queued))
            if not event.persistent:
                self._add(_NOTE, event, " is cancelled", opposite(test), {queued.name: ZERO})
        self._add(_NOTE, event, " is triggered", test, noted | saved)
        self._add(_EXECUTE, event, "", ready, self._sizes.jump(assigned) | cleared)

    def _busy_times(self, firings: list[Firing], watched: list[Event]) -> set[float]:
        """The fixed times at which conditions must be looked at between one pulse and the next."""
        tables = self._tables
        formulas = [*tables.definitions.values(), *tables.dynamics.values()]
        formulas += [value for event in self._jumps for value in event.assigned.values()]
        tests = [node.args[0] for root in formulas for node in walk(root) if node.op == "if"]
        looked_at = tables.behind(*tests, *(event.trigger for event in watched))
        busy = set(self._conditions.flagged_times)
        if not all(event.initial_value for event in watched):
            busy.add(0)
        for firing in firings:
            time = firing.executed.value
            others = [other for other in firings if other is not firing]
            shared = any(time in (other.triggered.value, other.executed.value) for other in others)
            if shared and not looked_at.isdisjoint(self._jumps[firing.event]):
                busy.add(time)
        return busy

    def _write_scheduled(self, firings: list[Firing], watched: list[Event]) -> None:
        tables = self._tables
        busy = self._busy_times(firings, watched)

        def add(stage: int, event: Event, what: str, when: Instant, new: dict[str, Node]) -> None:
            if when.value in busy:
                reached = self._conditions.reached(when.time, when.after)
                self._add(stage, event, what, is_on(reached), new)
            else:
                rank = (-1, *when.order, stage, -event.priority)
                self._pulses.append((rank, event.name + what, PulseText("at", when.time, new)))

        for firing in firings:
            event = firing.event
            values = {
                name: value
                for name, value in firing.values(tables).items()
                if name in tables.states or name in self._sizes.names
            }
            read = tables.behind(*values.values())
            disturbed = firing.triggered.value in busy or any(
                other.executed.order == firing.triggered.order
                and read & {*self._jumps[other.event]}
                for other in firings
                if other is not firing
            )
            if event.delay or disturbed:
                saved, values = self._saving(event, values)
                if saved:
                    add(_NOTE, event, " is triggered", firing.triggered, saved)
            if values:
                add(_EXECUTE, event, "", firing.executed, self._sizes.jump(values))
