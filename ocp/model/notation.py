"""Expressions written back in the problem file's own syntax."""

from __future__ import annotations

from collections.abc import Callable

from ocp.model.expression import COMPARISONS, REAL, Evaluator, Node

_Text = tuple[str, int]  # the text, and how tightly it binds
_COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)


def _within(part: _Text, level: int) -> str:
    return part[0] if part[1] >= level else f"({part[0]})"


def _infix(sign: str, level: int, left: int, right: int) -> Callable[[_Text, _Text], _Text]:
    return lambda a, b: (_within(a, left) + sign + _within(b, right), level)


def _call(name: str) -> Callable[..., _Text]:
    return lambda *args: (f"{name}({', '.join(arg[0] for arg in args)})", _ATOM)


def _number(value: float) -> _Text:
    return repr(value).removesuffix(".0"), _ATOM if value >= 0 else _SIGN


_OPERATIONS: dict[str, Callable[..., _Text]] = {
    **{name: _call(name) for name in REAL},
    **{op: _infix(f" {op} ", _COMPARE, _SUM, _SUM) for op in COMPARISONS},
    "+": _infix(" + ", _SUM, _SUM, _SUM),
    "-": _infix(" - ", _SUM, _SUM, _PRODUCT),
    "*": _infix("*", _PRODUCT, _PRODUCT, _PRODUCT),
    "/": _infix("/", _PRODUCT, _PRODUCT, _POWER),
    "^": _infix("^", _POWER, _ATOM, _POWER),
    "neg": lambda a: ("-" + _within(a, _PRODUCT), _PRODUCT),
}


def as_text(node: Node) -> str:
    """Text that parses back to an equal expression."""
    return Evaluator(_OPERATIONS, lambda name: (name, _ATOM), _number)(node)[0]
