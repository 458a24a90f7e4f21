"""Expressions written back in the problem file's own syntax."""

from __future__ import annotations

from collections.abc import Callable

from ocp.model.language.expression import COMPARISONS, REAL, Evaluator, Node

Text = tuple[str, int]  # the text, and how tightly it binds
COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)


def _within(part: Text, level: int) -> str:
    return part[0] if part[1] >= level else f"({part[0]})"


def _infix(sign: str, level: int, left: int, right: int) -> Callable[[Text, Text], Text]:
    def write(a: Text, b: Text) -> Text:
        signed = b[0].startswith("-") and level > COMPARE
        return _within(a, left) + sign + _within(b, ATOM if signed else right), level

    return write


def _call(name: str) -> Callable[..., Text]:
    return lambda *args: (f"{name}({', '.join(arg[0] for arg in args)})", ATOM)


def _number(value: float) -> Text:
    return repr(value).removesuffix(".0"), ATOM if value >= 0 else SIGN


_OPERATIONS: dict[str, Callable[..., Text]] = {
    **{name: _call(name) for name in REAL},
    **{op: _infix(f" {op} ", COMPARE, SUM, SUM) for op in COMPARISONS},
    "+": _infix(" + ", SUM, SUM, SUM),
    "-": _infix(" - ", SUM, SUM, PRODUCT),
    "*": _infix("*", PRODUCT, PRODUCT, PRODUCT),
    "/": _infix("/", PRODUCT, PRODUCT, POWER),
    "^": _infix("^", POWER, ATOM, POWER),
    "neg": lambda a: ("-" + _within(a, PRODUCT), PRODUCT),
}


def as_text(node: Node) -> str:
    """Text that parses back to an equal expression."""
    return Evaluator(_OPERATIONS, lambda name: (name, ATOM), _number)(node)[0]
