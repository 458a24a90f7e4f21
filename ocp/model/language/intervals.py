"""Interval arithmetic: bounds on an expression over a whole range of time."""

from __future__ import annotations

import math
from collections.abc import Callable

Interval = tuple[float, float]
ANYTHING: Interval = (-math.inf, math.inf)


def _rising(
    function: Callable[[float], float], least: float = -math.inf, most: float = math.inf
) -> Callable[[Interval], Interval]:
    """For a function that rises on its domain, which runs from `least` to `most`."""

    def at(x: float, otherwise: float) -> float:
        try:
            return float(function(min(max(x, least), most)))
        except (ArithmeticError, ValueError):
            return math.copysign(math.inf, x) if abs(x) > 1 else otherwise

    return lambda a: (at(a[0], -math.inf), at(a[1], math.inf))


def _negated(a: Interval) -> Interval:
    return -a[1], -a[0]


def _sum(a: Interval, b: Interval) -> Interval:
    low = a[0] + b[0]
    high = a[1] + b[1]
    return (low, high) if low <= high else ANYTHING


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _quotient(a: Interval, b: Interval) -> Interval:
    corners = [x / y for x in a for y in b] if b[0] > 0 or b[1] < 0 else [math.nan]
    return ANYTHING if any(map(math.isnan, corners)) else (min(corners), max(corners))


def _magnitude(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


_exp = _rising(math.exp)
_log = _rising(math.log, 0)


def _power(a: Interval, b: Interval) -> Interval:
    n = b[0]
    if n != b[1] or not float(n).is_integer():
        return _exp(_product(b, _log(a)))
    whole = _rising(lambda x: math.pow(x, abs(n)))(a if n % 2 else _magnitude(a))
    return whole if n >= 0 else _quotient((1.0, 1.0), whole)


def _wave(function: Callable[[float], float], crest: float) -> Callable[[Interval], Interval]:
    def bounds(a: Interval) -> Interval:
        if not a[1] - a[0] < math.tau:
            return -1.0, 1.0
        ends = [function(x) for x in a]
        top, bottom = ((x - a[0]) % math.tau <= a[1] - a[0] for x in (crest, crest + math.pi))
        return -1.0 if bottom else min(ends), 1.0 if top else max(ends)

    return bounds


def _below(a: Interval, b: Interval) -> Interval:
    return float(a[1] < b[0]), float(a[0] < b[1])


def _equal(a: Interval, b: Interval) -> Interval:
    return float(a[0] == a[1] == b[0] == b[1]), float(a[0] <= b[1] and b[0] <= a[1])


def _not(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def _choice(condition: Interval, yes: Interval, no: Interval) -> Interval:
    if condition[0] == condition[1]:
        return yes if condition[0] else no
    return min(yes[0], no[0]), max(yes[1], no[1])


def _angle(y: Interval, x: Interval) -> Interval:
    if x[0] <= 0 and y[0] <= 0 <= y[1]:
        return -math.pi, math.pi
    corners = [math.atan2(a, b) for a in y for b in x]
    return min(corners), max(corners)


_sin = _wave(math.sin, math.pi / 2)
_cos = _wave(math.cos, 0)

OPERATIONS: dict[str, Callable[..., Interval]] = {
    "+": _sum,
    "-": lambda a, b: _sum(a, _negated(b)),
    "*": _product,
    "/": _quotient,
    "^": _power,
    "neg": _negated,
    "<": _below,
    ">": lambda a, b: _below(b, a),
    "<=": lambda a, b: _not(_below(b, a)),
    ">=": lambda a, b: _not(_below(a, b)),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "if": _choice,
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "abs": _magnitude,
    "exp": _exp,
    "log": _log,
    "log10": _rising(math.log10, 0),
    "sqrt": _rising(math.sqrt, 0),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _quotient(_sin(a), _cos(a)),
    "asin": _rising(math.asin, -1, 1),
    "acos": lambda a: _negated(_rising(lambda x: -math.acos(x), -1, 1)(a)),
    "atan2": _angle,
    "cosh": lambda a: _rising(math.cosh)(_magnitude(a)),
    **{name: _rising(getattr(math, name)) for name in ("atan", "sinh", "tanh", "floor")},
}
