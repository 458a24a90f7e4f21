"""What a policy holds besides its controls: decided values, pulses, triggers and free ends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp.output.text.tables import number
from ocp.solver.policy_phases import period
from ocp.solver.solution import Solution

_SPANS = 8


def event_items(solution: Solution) -> list[tuple[str, str]]:
    """For each decided value, pulse and trigger, its title and what came of it."""
    model = solution.problem.model
    start, end = solution.t[[0, -1]].tolist()
    items = [(model.title(name), number(value, 6)) for name, value in solution.decisions.items()]
    for pulse in model.pulses:
        times = [f"{one['t']:.4g}" for one in solution.pulses if one["name"] == pulse.name]
        shown = times if len(times) <= _SPANS else [*times[:3], "…", times[-1]]
        told = f"at t = {', '.join(shown)}" if times else "never"
        if pulse.when:
            condition = pulse.when.entry.value
            told = f"{told}, when {condition}" if times else f"never: {condition} is not reached"
        items.append((pulse.name, told))
    for name, switches in solution.problem.switches.items():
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
    free = [name for name, initial in problem.initial.items() if initial.free]
    return items + [(f"initial {name}", number(solution[name][0], digits)) for name in free]


def rule_loss(free: Mapping[str, Any]) -> str:
    share = f", or {free['loss'] / abs(free['objective']):.1%}" if free["objective"] else ""
    return (
        f"A free policy, which sets each trigger anywhere from 0 to 1 at any time, reaches "
        f"{number(free['objective'], 6)}. The rule loses {number(free['loss'], 3)}{share}."
    )
