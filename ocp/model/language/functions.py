"""The functions that an expression can call, on single values and on groups."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ocp.model.language import arrays
from ocp.model.language.arrays import ExpressionArray, ShapeError
from ocp.model.language.expression import OVER_TIME, TIME, UNARY, Node, apply, ceiling, number, walk

NAMES = (*UNARY, "min", "max", "sum", "if", "atan2", "ceil", "mod")
STEPWISE = ("floor", "ceil", "mod")

# Examples of their arguments. The others take one.
_ARGUMENTS = {"if": ("t < 30", "a", "b"), "atan2": ("y", "x"), "mod": ("t", "7")}
_IN_FLOORS: dict[str, Callable[..., Node]] = {
    "ceil": ceiling,
    "mod": lambda a, b: apply("-", a, apply("*", b, apply("floor", apply("/", a, b)))),
}


def call(name: str, args: list[ExpressionArray]) -> ExpressionArray:
    """Member by member; but sum, min and max of one grouped value run over its members."""
    if name == "sum" and len(args) == 1:
        return ExpressionArray.single(arrays.folded("+", args[0].nodes))
    if name in ("min", "max"):
        if len(args) > 1:
            return arrays.each(lambda *nodes: arrays.folded(name, nodes), args, name)
        if not args[0].axes:
            raise ShapeError(f"{name} takes a vector, or two or more values", f"write {name}(a, b)")
        return ExpressionArray.single(arrays.folded(name, args[0].nodes))
    example = _ARGUMENTS.get(name, ("x",))
    if len(args) != len(example):
        raise ShapeError(
            f"{name} has {len(args)} values here", f"write {name}({', '.join(example)})"
        )
    if name in OVER_TIME and any(inner.op in OVER_TIME for inner in walk(args[0].nodes[0])):
        raise ShapeError(f"{name} holds another function over time", "use one")
    return arrays.each(_IN_FLOORS.get(name, partial(apply, name)), args, name)


def instead_of_call(name: str, kind: str, args: list[ExpressionArray]) -> str:
    """The fix for one of the model's names that is followed by brackets, as if a function."""
    inner = args[0].nodes[0] if len(args) == 1 else number(0)
    of_time = inner.name == TIME or (inner.op in ("+", "-") and inner.args[0].name == TIME)
    if kind == "parameter":
        varying = f"to make {name} change with time, write it under [definitions] in terms of t"
        return varying if of_time else "write * to multiply"
    if inner.name == TIME:
        return f"write {name} alone: it always stands for its value at time t"
    if of_time or inner.op == "number":
        return (
            f"write {name}(t - 3) for a delay of a state, a control or a definition. A value "
            "at a given time goes in an `at` constraint, and an initial value in a parameter"
        )
    return "write * to multiply"


def cost(node: Node, args: list[ExpressionArray]) -> int:
    """About how many scalar operations `node` becomes."""
    sizes = [len(arg.nodes) for arg in args]
    if node.op == "@" and args[1].axes:
        inner = args[0].shape[-1] if args[0].axes else 1
        return 2 * sizes[0] * sizes[1] // inner
    return max(sizes, default=0) * max(len(args) - 1, 1)
