"""A model's constant expressions worked out as numbers, and checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ocp.model.controls import Control, Range, bounds, evaluate_control
from ocp.model.language.expression import calculator, walk
from ocp.model.language.scope import Formula, Lag
from ocp.model.pulse_times import Firing, firings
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
    """The start and the end. A free end is kept after the start."""
    start = value(model.start) if model.start else 0.0
    end = _range(model.end, value)
    if end.high <= start:
        raise model.end.entry.error(
            f"the end ({end.high:g}) is not after the start ({start:g})", "make it later"
        )
    if not end.free:
        return start, end
    guess = end.guess
    if guess <= start:
        guess = (start + end.high) / 2 if end.high < math.inf else start + 1
    return start, Range(max(end.low, start + 1e-6 * (guess - start)), end.high, guess)


def controls(
    model: Model,
    value: Value,
    settings: Mapping[str, float],
    fired: Sequence[Firing],
    start: float,
    end: float,
) -> dict[str, Control]:
    """The controls and the decided values. Those in `settings` are held."""
    found = {}
    for name, spec in {**model.controls, **model.decided}.items():
        control = evaluate_control(spec, value, start, end)
        if spec.pulsed and not control.step:
            control = _at_pulses(model, name, control, fired, end - start)
        found[name] = control.held(settings[name]) if name in settings else control
    return found


def _at_pulses(
    model: Model, name: str, control: Control, fired: Sequence[Firing], length: float
) -> Control:
    """It keeps each pulse's value until its next pulse."""
    uses = [name in model.reached(pulse.formulas()) for pulse in model.pulses]
    times = sorted({t for t, pulse in fired if uses[pulse] and control.opens <= t < control.closes})
    spacing = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else length
    return replace(control, step=spacing, edges=tuple(times[1:]))


def _event_times(
    model: Model, parameters: Mapping[str, float], start: float, end: float
) -> set[float]:
    """Of the pulses, and of the constraints at a time."""
    compute = calculator(parameters)
    times = {t for t, _ in firings(model, lambda formula: compute(formula.node), start, end)}
    named = [
        Formula(node.args[1], side.entry)
        for constraint in model.constraints_of("at")
        for side in (constraint.left, constraint.right)
        for node in walk(side.node)
        if node.op == "at"
    ]
    for time in named:
        t = compute(time.node)
        if not start <= t <= end and model.reached([time]).isdisjoint(model.decided):
            raise time.entry.error(
                f"the time {t:g} is outside the horizon", f"choose one from {start:g} to {end:g}"
            )
        times.add(t)
    return {t for t in times if start < t < end}


def known_breaks(
    model: Model, parameters: Mapping[str, float], start: float, end: Range
) -> tuple[float, ...]:
    """The times at which the model jumps or bends, whatever the policy."""
    latest = min(end.high, start + _LATEST * (end.guess - start))
    breaks = model.derived(Timing).breaks(parameters, start, latest)
    return tuple(sorted(_event_times(model, parameters, start, end.guess).union(breaks)))


def delay(lag: Lag, value: Value) -> float:
    found = value(Formula(lag.delay, lag.entry))
    if found < 0:
        raise lag.entry.error(
            f"the delay of {lag.name} is {found:g}, which looks into the future",
            "a delay cannot be negative: write t - tau, with tau at least 0",
        )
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
    step, length = value(model.step), end - start
    count = round(length / step) if step > 0 else 0
    if not 1 <= count <= _MAX_TIMES or abs(count * step - length) > 1e-9 * length:
        raise model.step.entry.error(
            f"the horizon of {length:g} is no whole number of steps of {step:g}",
            f"choose a step that divides it, into at most {_MAX_TIMES:,}",
        )
    return [*(float(f"{start + k * step:.15g}") for k in range(count)), end]
