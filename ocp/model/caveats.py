"""Warnings about a problem that is valid, but may not say what its author means."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

from ocp.model.controls import Control
from ocp.model.evaluation import Value
from ocp.model.language.expression import families, family_of
from ocp.model.language.notation import as_text
from ocp.model.language.scope import Formula
from ocp.model.structure import Model, Series

_MAX_TIMES = 100  # that are looked at, for one pulse


def of_pulses(model: Model, value: Value, start: float, end: float) -> Iterator[str]:
    for pulse in model.pulses:
        if model.reached([*pulse.times, *pulse.schedule.values()]).isdisjoint(model.decided):
            first = [pulse.schedule["from"]] if "from" in pulse.schedule else []
            for t in map(value, [*pulse.times[:_MAX_TIMES], *first]):
                if not start <= t <= end:
                    yield (
                        f"the pulse {pulse.name} at {t:g} lies outside the horizon, and has no "
                        "effect."
                    )


def of_held_controls(held: Mapping[str, float], unheld: Mapping[str, Control]) -> Iterator[str]:
    """`unheld` has each of them as the file gives it."""
    for name, value in held.items():
        low, high = unheld[name].extent
        if not low <= value <= high:
            yield f"{name} is held at {value:g}, outside its bounds."
    for name, value in held.items():
        control = unheld[name]
        has_window = math.isfinite(control.opens) or math.isfinite(control.closes)
        if has_window and value != control.off:
            yield f"{name} is held at {value:g} throughout, also outside its `from` and `until`."


def of_series(model: Model, start: float, end: float) -> Iterator[str]:
    short = {}
    for name, series in model.series.items():
        origin = start if series.dated else 0
        first = origin + series.times[0]
        last = origin + series.times[-1]
        if first > start or (last < end and not series.stepped):
            short[family_of(name)] = first, last
    for name, (first, last) in short.items():
        yield (
            f"the series {name} covers only {first:g} to {last:g}; beyond that it keeps its "
            "end value."
        )


def of_delayed_series(model: Model, series: Mapping[str, Series], start: float) -> Iterator[str]:
    early = {}
    for title, lag in model.delayed_series.items():
        if (first := series[title].times[0] + start * series[title].dated) > start:
            early[family_of(lag.name)] = first
    for name, first in early.items():
        yield (
            f"until t = {first:g}, the delay reads the series {name} before its first row, where "
            "it keeps its first value."
        )


def of_initial_controls(controls: Mapping[str, Control]) -> Iterator[str]:
    loose = [
        name for name, c in controls.items() if c.initial is not None and not (c.rate or c.step)
    ]
    for name in families(loose):
        yield (
            f"`initial` has no effect on {name}, which can leave it at once; add a `rate` or a "
            "`step`."
        )


def of_histories(model: Model, controls: Mapping[str, Control]) -> Iterator[str]:
    """For each control whose `rate` does not count from the [history] that it has."""
    reasons = {}
    for name, control in controls.items():
        if not (control.rate and name in model.history):
            continue
        if control.before is None:
            has_steps = "step" in model.controls[name].settings or not model.controls[name].pulsed
            reason = (
                "it is off until its `from`" if has_steps else "it acts at pulses, with no `step`"
            )
            reasons[family_of(name)] = reason
        elif control.initial is not None and control.outruns_history(control.initial):
            reasons[family_of(name)] = "its `initial` sets its first value"
    for name, reason in reasons.items():
        yield f"the `rate` of {name} does not count from its [history], since {reason}."


def of_instants(conditions: Iterable[Formula]) -> Iterator[str]:
    for condition in conditions:
        yield (
            f"{condition.entry.place}: {as_text(condition.node)} is decided at single instants, "
            "which have no effect; give it a duration with < and >."
        )


def of_thresholds(model: Model, undecided: Mapping[str, Control]) -> Iterator[str]:
    """For the first rule whose threshold is yet to be decided, and has no `off`."""
    if not model.economics:
        return
    rules = {f"the trigger {family_of(name)}": rule for name, rule in model.triggers.items()}
    rules |= {f"the pulse {pulse.name}": pulse.when for pulse in model.pulses if pulse.when}
    for title, rule in rules.items():
        for name in sorted(model.reached([rule.start]).intersection(undecided)):
            if "off" not in model.decided[name].settings:
                yield (
                    f"effects count from no control, where {name} is {undecided[name].off:g} and "
                    f"{title} can still act. To count from no rule at "
                    f"all, give {family_of(name)} an `off` that is never reached."
                )
                return
