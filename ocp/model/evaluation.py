"""A model's constant expressions worked out as numbers, and checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ocp.files.time_axis import Calendar
from ocp.model import calendar_steps
from ocp.model.controls import Control, Range, bounds, counting_from, evaluate_control
from ocp.model.events import Event, EventKind, in_steps
from ocp.model.language.algebra import calculator
from ocp.model.language.scope import Formula, Lag
from ocp.model.structure import Free, Model
from ocp.model.timing import Timing

Value = Callable[[Formula], float]  # of an expression of parameters

_MAX_TIMES = 100_000
_LATEST = 30  # times its guessed length: how far a free horizon is searched for breaks


def finite(value: float, formula: Formula) -> float:
    if not math.isfinite(value):
        raise formula.entry.error(
            "this does not come to a finite number",
            "look for a division by zero, or a log or root of a negative number",
        )
    return value


def parameters(model: Model, given: Mapping[str, float]) -> tuple[dict[str, float], Value]:
    """With those `given` in place of the file's own; and what evaluates an expression of them."""
    found: dict[str, float] = {}
    compute = calculator(found)

    def value(formula: Formula) -> float:
        return finite(compute(formula.node), formula)

    for name, formula in model.parameters.items():
        found[name] = given[name] if name in given else value(formula)
    return found, value


def _fixed(value: float) -> Range:
    return Range(value, value, value)


def _range(item: Formula | Free, value: Value) -> Range:
    if isinstance(item, Formula):
        return _fixed(value(item))
    own = {key: value(formula) for key, formula in item.settings.items()}
    low, high = bounds(item.entry, own)
    middle = (low + high) / 2 if high - low < math.inf else min(max(0.0, low), high)
    return Range(low, high, own.get("guess", middle))


def initial_values(model: Model, value: Value, settings: Mapping[str, float]) -> dict[str, Range]:
    return {
        name: _fixed(settings[name]) if name in settings else _range(item, value)
        for name, item in model.states.items()
    }


def horizon(model: Model, value: Value) -> tuple[float, Range]:
    """The start and the end. A free end is kept after the start, and after every reading."""
    start = value(model.start) if model.start else 0.0
    end = _range(model.end, value)
    if end.high <= start:
        raise model.end.entry.error(
            f"the end ({end.high:g}) is not after the start ({start:g})", "make it later"
        )
    readings = [
        (time, value(time))
        for time, _ in model.readings
        if model.reached([time]).isdisjoint(model.decided)
    ]
    for time, t in readings:
        if not start <= t <= end.high:
            raise time.entry.error(
                f"the time {t:g} is outside the horizon",
                f"choose one from {start:g} to {end.high:g}",
            )
    if not end.free:
        return start, end
    guess = end.guess
    if guess <= start:
        guess = (start + end.high) / 2 if end.high < math.inf else start + 1
    low = max(end.low, start + 1e-6 * (guess - start), *(t for _, t in readings))
    end = Range(low, end.high, max(guess, low))
    return start, _in_whole_steps(end, start, value(model.step)) if model.step else end


def _in_whole_steps(end: Range, start: float, step: float) -> Range:
    """The part of a free end's range that discrete time can reach."""
    if not step > 0:
        return end
    first = max(math.ceil((end.low - start) / step - 1e-9), 1)
    last = math.floor(min((end.high - start) / step + 1e-9, _MAX_TIMES))
    if last < first:
        return end
    middle = min(max(round((end.guess - start) / step), first), last)
    return Range(*(start + count * step for count in (first, last, middle)))


def controls(
    model: Model, value: Value, settings: Mapping[str, float], start: float, end: Range
) -> dict[str, Control]:
    """The controls and the decided values. Those in `settings` are held."""
    calendar = Calendar(start, model.date, model.unit)
    edges: dict[str, tuple[float, ...]] = {}  # by period
    found = {}
    for name, spec in {**model.controls, **model.decided}.items():
        control = evaluate_control(spec, value, calendar, end.guess)
        if period := spec.period:
            if period not in edges:
                edges[period] = _calendar_edges(model, value, period, calendar, end)
            control = replace(control, edges=edges[period])
        found[name] = control.held(settings[name]) if name in settings else control
    return found


def _calendar_edges(
    model: Model, value: Value, period: str, calendar: Calendar, end: Range
) -> tuple[float, ...]:
    """Until after the latest end. In discrete time, each moves on to the model's next step."""
    start = calendar.start
    count = math.ceil((_latest(start, end) - start) / calendar_steps.mean_length(period, calendar))
    times = calendar_steps.beginnings(period, calendar, count + 1)
    if model.step:
        step = value(model.step)
        times = [start + step * math.ceil((t - start) / step - 1e-6) for t in times]
    return tuple(dict.fromkeys(times))


def counted_from_history(
    model: Model,
    limits: Mapping[str, Control],
    parameters: Mapping[str, float],
    value: Value,
    start: float,
) -> dict[str, Control]:
    """The `limits`, in which each `rate` counts from the [history] that leads up to it."""
    found = dict(limits)
    rated = [name for name, control in limits.items() if control.rate and name in model.history]
    if not rated:
        return found
    just_before = math.nextafter(start, -math.inf)
    compute = calculator(model.derived(Timing).values(parameters, start, just_before))
    for name in rated:
        control = limits[name]
        spec = model.controls[name]
        opening = [spec.settings["from"]] if "from" in spec.settings else []
        opens_later = control.opens > start or model.reached(opening).intersection(model.decided)
        if opens_later or (spec.pulsed and not control.step):
            continue
        if model.step and not control.step:
            control = replace(control, step=value(model.step))
        history = model.history[name]
        before = finite(compute(history.node), history)
        found[name] = counting_from(control, before, history.entry)
    return found


def stepped_at_pulses(
    model: Model, limits: Mapping[str, Control], events: Sequence[Event], length: float
) -> dict[str, Control]:
    """The `limits`, with a step from each pulse to the next for controls that only pulses use."""
    found = dict(limits)
    used = [model.reached(pulse.formulas()) for pulse in model.pulses]
    for name, control in limits.items():
        spec = model.controls[name]
        if not spec.pulsed or "step" in spec.settings or control.is_held:
            continue
        own = (e.t for e in events if e.kind is EventKind.PULSE and name in used[e.which])
        times = sorted({t for t in own if control.opens <= t < control.closes})
        spacing = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else length
        found[name] = replace(control, step=spacing, edges=tuple(times[1:]))
    return found


def known_breaks(
    model: Model, parameters: Mapping[str, float], start: float, end: Range
) -> tuple[float, ...]:
    """The times at which a series or a condition jumps or bends, whatever the policy."""
    return model.derived(Timing).breaks(parameters, start, _latest(start, end))


def _latest(start: float, end: Range) -> float:
    return min(end.high, start + _LATEST * (end.guess - start))


def delay(model: Model, lag: Lag, value: Value) -> float:
    formula = Formula(lag.delay, lag.entry)
    found = value(formula)
    if found < 0:
        raise lag.entry.error(
            f"the delay of {lag.name} is {found:g}, which looks into the future",
            "a delay cannot be negative: write t - tau, with tau at least 0",
        )
    if model.step:
        return in_steps(model, [formula], found, value(model.step))
    return found


def order(model: Model, value: Value) -> float:
    if not model.order:
        return 1.0
    found = value(model.order)
    if not 0 < found <= 1:
        raise model.order.entry.error(
            f"the order is {found:g}", "choose one above 0, and at most 1"
        )
    return found


def steps(model: Model, value: Value, start: float, end: float) -> list[float]:
    """The times of a discrete model, with the last. Any other model has none."""
    if not model.step:
        return []
    step = value(model.step)
    length = end - start
    count = round(length / step) if step > 0 else 0
    if count > _MAX_TIMES:
        raise model.step.entry.error(
            f"the horizon has {count:,} steps, which passes the limit of {_MAX_TIMES:,}",
            "shorten the horizon, or take longer steps",
        )
    if count < 1 or abs(count * step - length) > 1e-9 * length:
        raise model.step.entry.error(
            f"the horizon of {length:g} is no whole number of steps of {step:g}",
            "choose a step that divides it",
        )
    return [*(float(f"{start + k * step:.15g}") for k in range(count)), end]
