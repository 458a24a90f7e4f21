"""A policy in words."""

from __future__ import annotations

import math

import numpy as np

from ocp.model.controls import Control
from ocp.numerics.arrays import Array, equal_runs

_MAX_PHASES = 12
_DAYS = {"days": "day", "weeks": "week", "months": "month", "years": "year", "hours": "hour"}


def period(start: float, end: float, horizon: float, unit: str) -> str:
    """Such as ``from day 14.2 to 34.2``, to a thousandth of the horizon."""
    digits = max(0, 3 - math.floor(math.log10(horizon) + 0.3))
    first, last = (f"{round(time, digits) + 0.0:.10g}" for time in (start, end))
    word = _DAYS.get(unit.lower().removesuffix("s") + "s", "t =")
    return f"at {word} {first}" if first == last else f"from {word} {first} to {last}"


def _between(
    t: Array, values: Array, size: float, splits: int = 2
) -> list[tuple[str, float, float]]:
    """Words and times for a stretch off the bounds, split where it turns."""
    digits = 2 - math.floor(math.log10(size))
    first, last, low, high = (
        round(float(v), digits) + 0.0 for v in (*values[[0, -1]], values.min(), values.max())
    )
    if high - low < 2e-3 * size:
        return [(f"at {(low + high) / 2:.3g}", t[0], t[-1])]
    trend = np.maximum.accumulate(values) if last > first else np.minimum.accumulate(values)
    if np.abs(trend - values).max() < 0.1 * size and first != last:
        return [(f"{'rising' if last > first else 'falling'} ({first:g} to {last:g})", t[0], t[-1])]
    above = high - max(first, last)
    below = min(first, last) - low
    if not splits or max(above, below) < 0.02 * size:
        return [(f"varying ({low:g} to {high:g})", t[0], t[-1])]
    turn = int(values.argmax() if above > below else values.argmin())
    parts = (slice(turn + 1), slice(turn, None))
    return [phase for part in parts for phase in _between(t[part], values[part], size, splits - 1)]


def describe(control: Control, t: Array, u: Array, unit: str) -> str:
    """Where the control is at a bound, off, or in between. Very brief phases are left out."""
    horizon = t[-1] - t[0]
    width = control.high - control.low
    if not width:
        return f"held at {u[len(u) // 2]:.4g}"
    size = max(min(width, np.abs(u).max()), 1e-6 * width if width < math.inf else 0) or 1.0
    u = np.where(np.abs(u) < 1e-6 * size, 0.0, u)
    rows = np.flatnonzero(np.diff(t) > 0)
    value = (u[rows] + u[rows + 1]) / 2
    middle = (t[rows] + t[rows + 1]) / 2
    labels = np.full(len(value), "", object)
    if control.step:
        distinct, which = np.unique(value, return_inverse=True)
        labels = np.array([f"at {v:.3g}" for v in distinct.tolist()], object)[which]
    if not control.levels:
        labels[value > control.high - 1e-3 * size] = "at its maximum"
        labels[value < control.low + 1e-3 * size] = "at its minimum"
    labels[(middle < control.opens) | (middle > control.closes)] = "off"
    if control.step and not control.levels and len(equal_runs(labels)) > _MAX_PHASES:
        labels[[not label.startswith(("at its", "off")) for label in labels]] = ""
    for first, last in equal_runs(labels)[
        1:-1
    ]:  # a slight dip off a bound is the mesh's, not the policy's
        if (
            not labels[first]
            and labels[first - 1] == labels[last]
            and np.ptp(value[first - 1 : last]) < 0.01 * size
        ):
            labels[first:last] = labels[last]
    phases = equal_runs(labels)
    lengths = [t[rows[last - 1] + 1] - t[rows[first]] for first, last in phases]
    lasting = [
        phase
        for phase, length in zip(phases, lengths, strict=True)
        if control.step or length > (2e-3 if phase[1] < len(rows) else 1e-2) * horizon
    ]
    shown = labels.copy()
    for i, (first, _) in enumerate(lasting):
        shown[first if i else 0 :] = labels[first]
    told: list[tuple[str, float, float]] = []
    for first, last in equal_runs(shown):
        part = slice(rows[first], rows[last - 1] + 2)
        told += (
            [(shown[first], *t[part][[0, -1]])]
            if shown[first]
            else _between(t[part], u[part], size)
        )
    if len(told) == 1:
        return f"{told[0][0]} throughout"
    words = [f"{what} {period(start, end, horizon, unit)}" for what, start, end in told]
    if len(words) > 2 * _MAX_PHASES:
        words[_MAX_PHASES:] = [f"{len(words) - _MAX_PHASES} more phases"]
    return ", then ".join(words)


def describe_pulses(values: list[tuple[float, float]], horizon: float, unit: str) -> str:
    """From the time and the value at each pulse."""
    size = max((abs(value) for _, value in values), default=0)
    shown = [f"{value if abs(value) > 1e-5 * size else 0:.3g}" for _, value in values]
    if len(set(shown)) < 2:
        return f"{shown[0]} at every pulse" if shown else "used by no pulse"
    words = [f"{v} {period(t, t, horizon, unit)}" for v, (t, _) in zip(shown, values, strict=True)]
    more = [f"{len(words) - _MAX_PHASES} more pulses"] * (len(words) > _MAX_PHASES)
    return ", then ".join(words[:_MAX_PHASES] + more)
