"""What a policy holds besides its controls: decided values, pulses, triggers and free ends."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ocp.model.language.expression import families
from ocp.model.member_texts import some
from ocp.output.members import MANY
from ocp.output.text.tables import number
from ocp.solver.policy_phases import period
from ocp.solver.solution import Solution

_SPANS = 8


def _value_items(
    values: Mapping[str, float], title: Callable[[str], str], digits: int
) -> list[tuple[str, str]]:
    """A name with many members is told by its range, and by those that are highest."""
    items = []
    for family, members in families(values).items():
        if len(members) <= MANY:
            items += [(title(name), number(values[name], digits)) for name in members.values()]
            continue
        own = {member: values[name] for member, name in members.items()}
        ranked = sorted(own, key=lambda member: -own[member])
        low = number(own[ranked[-1]], 3)
        high = number(own[ranked[0]], 3)
        told = f"from {low} to {high}; from the highest down, {some(ranked)}"
        items.append((title(family), f"{low} for all {len(own):,}" if low == high else told))
    return items


def _in_force(switches: Mapping[str, Sequence[float]]) -> str:
    """Of a trigger with many members."""
    started = sorted(
        (member for member in switches if switches[member]), key=lambda m: switches[m][0]
    )
    if not started:
        return "never in force"
    return f"comes into force for {len(started):,} of {len(switches):,}, first {some(started)}"


def event_items(solution: Solution) -> list[tuple[str, str]]:
    """For each decided value, pulse and trigger, its title and what came of it."""
    model = solution.problem.model
    start, end = solution.t[[0, -1]].tolist()
    items = _value_items(solution.decisions, model.title, 6)
    for pulse in model.pulses:
        times = [f"{one['t']:.4g}" for one in solution.pulses if one["name"] == pulse.name]
        shown = times if len(times) <= _SPANS else [*times[:3], "…", times[-1]]
        told = f"at t = {', '.join(shown)}" if times else "never"
        if pulse.when:
            condition = pulse.when.entry.value
            told = f"{told}, when {condition}" if times else f"never: {condition} is not reached"
        items.append((pulse.name, told))
    switched = dict(solution.problem.switches)
    for family, members in families(switched).items():
        if len(members) > MANY:
            times_of = {member: switched.pop(name) for member, name in members.items()}
            items.append((model.title(family), _in_force(times_of)))
    for name, switches in switched.items():
        pairs = zip(switches[::2], (*switches[1::2], end), strict=False)
        spans = [period(first, last, end - start, model.unit) for first, last in pairs]
        more = f", and {len(spans) - _SPANS} times more" * (len(spans) > _SPANS)
        told = f"in force {', '.join(spans[:_SPANS])}{more}" if spans else "never in force"
        items.append((model.title(name), told))
    return items


def free_items(solution: Solution, digits: int) -> list[tuple[str, str]]:
    """The final time and the initial values, where the solver chose them."""
    problem = solution.problem
    items = [("final time", number(solution.t[-1], digits))] if problem.end.free else []
    free = {name: solution[name][0] for name, initial in problem.initial.items() if initial.free}
    return items + _value_items(free, "initial {}".format, digits)


def rule_loss(free: Mapping[str, Any]) -> str:
    share = f", or {free['loss'] / abs(free['objective']):.1%}" if free["objective"] else ""
    return (
        f"A free policy, which sets each trigger anywhere from 0 to 1 at any time, reaches "
        f"{number(free['objective'], 6)}. The rule loses {number(free['loss'], 3)}{share}."
    )
