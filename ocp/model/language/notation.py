"""Expressions written back in the problem file's own syntax."""

from __future__ import annotations

from collections.abc import Callable

from ocp.model.language.arrays import ExpressionArray, Item, Member, outline, parts_of
from ocp.model.language.expression import COMPARISONS, REAL, Evaluator, Node

Text = tuple[str, int]  # the text, and how tightly it binds
COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)
_MAX_TERMS = 20_000  # a longer sum over groups is not written out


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


def _in_groups(root: Item) -> Text | None:
    """As a file writes it, with no member named. None if it holds a list or a single member."""
    texts: dict[Item, Text] = {}
    for item in outline([root]):
        args = [texts[part] for part in parts_of(item)]
        if isinstance(item, Member):
            if item.array.op == "name":
                texts[item] = item.name, ATOM
            elif item.array.axes:
                return None
            else:
                texts[item] = args[0]
        elif item.op == "name":
            texts[item] = item.name, ATOM
        elif isinstance(item, Node):
            texts[item] = _OPERATIONS[item.op](*args) if args else _number(item.value)
        elif item.op == "each":
            texts[item] = _OPERATIONS[item.name](*args)
        elif item.op == "fold":
            summed = item.args[0].axes[len(item.axes) :] if item.axes else ()
            groups = [(axis.name, ATOM) for axis in summed]
            texts[item] = _call("sum" if item.name == "+" else item.name)(*args, *groups)
        elif item.op == "@":
            texts[item] = _infix(" @ ", PRODUCT, ATOM, ATOM)(*args)
        elif len(args) > 1:
            return None
        else:
            texts[item] = args[0]
    return texts[root]


def long_sums(root: Node) -> dict[Node, Text]:
    """The totals in `root` that have too many terms to write out, each as a file writes it."""
    found: dict[Node, Text] = {}
    for item in outline([root]):
        if isinstance(item, Member) and not item.array.axes:
            arrays = (one for one in outline([item]) if isinstance(one, ExpressionArray))
            if max(one.size for one in arrays) > _MAX_TERMS and (text := _in_groups(item)):
                found[item] = text
    return found


def as_text(node: Node) -> str:
    """Text that parses back to an equal expression."""
    return Evaluator(_OPERATIONS, lambda name: (name, ATOM), _number, long_sums(node))(node)[0]
