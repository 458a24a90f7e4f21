"""The functions that an expression can call, on single values and on groups."""

from __future__ import annotations

from functools import reduce

from ocp.model.language import arrays
from ocp.model.language.arrays import ExpressionArray, ShapeError
from ocp.model.language.expression import OVER_TIME, TIME, UNARY, number

NAMES = (*UNARY, "min", "max", "sum", "if", "atan2", "ceil", "mod")
STEPWISE = ("floor", "ceil", "mod")

# Examples of their arguments. The others take one.
_ARGUMENTS = {"if": ("t < 30", "a", "b"), "atan2": ("y", "x"), "mod": ("t", "7")}


def call(name: str, args: list[ExpressionArray]) -> ExpressionArray:
    """Member by member; but sum, min and max of one grouped value run over its members."""
    if name == "sum" and len(args) == 1:
        return arrays.reduced("+", args[0])
    if name in ("min", "max"):
        if len(args) > 1:
            return reduce(lambda a, b: arrays.elementwise(name, [a, b], name), args)
        if not args[0].axes:
            raise ShapeError(f"{name} takes a vector, or two or more values", f"write {name}(a, b)")
        return arrays.reduced(name, args[0])
    example = _ARGUMENTS.get(name, ("x",))
    if len(args) != len(example):
        raise ShapeError(
            f"{name} has {len(args)} values here", f"write {name}({', '.join(example)})"
        )
    if name in OVER_TIME and arrays.has_operation(args[0], OVER_TIME):
        raise ShapeError(f"{name} holds another function over time", "use one")

    def each(op: str, *values: ExpressionArray) -> ExpressionArray:
        return arrays.elementwise(op, [*values], name)

    # Floor is the only rounding that the graph has.
    if name == "ceil":
        return each("neg", each("floor", each("neg", *args)))
    if name == "mod":
        return each("-", args[0], each("*", args[1], each("floor", each("/", *args))))
    return each(name, *args)


def instead_of_call(name: str, kind: str, args: list[ExpressionArray]) -> str:
    """The fix for one of the model's names that is followed by brackets, as if a function."""
    inner = args[0].node(0) if len(args) == 1 else number(0)
    of_time = inner.name == TIME or (inner.op in ("+", "-") and inner.args[0].name == TIME)
    if kind == "parameter":
        varying = f"to make {name} change with time, write it under [definitions] in terms of t"
        return varying if of_time else "write * to multiply"
    if inner.name == TIME:
        return f"write {name} alone: it always stands for its value at time t"
    if of_time or inner.op == "number":
        return (
            f"write {name}(t - 3) for a delay of a state, a control, a series or a definition. A "
            "value at a given time goes in an `at` constraint, and an initial value in a parameter"
        )
    return "write * to multiply"
