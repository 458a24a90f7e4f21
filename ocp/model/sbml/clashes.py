"""Events that come together, where the model does not settle what they do."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping

from ocp.model.language.expression import Node
from ocp.model.language.notation import as_text
from ocp.model.sbml.events import Event
from ocp.model.sbml.schedule import Firing
from ocp.model.sbml.tables import Tables


def refuse_clashes(
    tables: Tables,
    firings: list[Firing],
    watched: list[Event],
    jumps: Mapping[Event, Mapping[str, Node]],
) -> None:
    """`jumps` has the new value of each state that an event changes."""

    def affects(one: Event, other: Event, together: bool) -> bool:
        """Whether it matters to `other` that `one` is executed first."""
        read = set()
        if not (together and other.early_values):
            read |= tables.behind(*other.assigned.values())
        if not (together and other.persistent):
            read |= tables.behind(other.trigger)
        return any(
            name in read or as_text(value) != as_text(jumps[other].get(name, value))
            for name, value in jumps[one].items()
        )

    occasions: dict[Hashable, list[Event]] = defaultdict(list)
    for firing in firings:
        occasions[firing.executed.order].append(firing.event)
    for event in watched:
        occasions[_threshold(event.trigger), event.delay and as_text(event.delay)].append(event)
    for events in occasions.values():
        for one, other in itertools.combinations(events, 2):
            together = one not in watched or _is_strict(one.trigger) == _is_strict(other.trigger)
            if together and one.priority != other.priority:
                continue
            if affects(one, other, together) or affects(other, one, together):
                what = "events at one time whose order matters, and is not given by priorities"
                if not together:
                    what = "triggers with > and >= at one threshold, whose order matters"
                tables.refused.append(f"events '{one.name}' and '{other.name}': {what}")


def _is_strict(test: Node) -> bool:
    return test.op in ("<", ">")


def _threshold(test: Node) -> Hashable:
    """The same for tests that differ only in how they are written, or in being strict."""
    parts = [_threshold(arg) if arg.args else as_text(arg) for arg in test.args]
    if test.op in ("<", "<="):
        return ">", test.name, *parts[::-1]
    return ">" if test.op == ">=" else test.op, test.name, *parts
