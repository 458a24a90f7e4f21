"""MathML, as libSBML parses it, to our expression graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from ocp.model.language.arrays import folded
from ocp.model.language.expression import TIME, UNARY, Node, apply, ceiling, number, symbol

_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_MAX_NODES = 200_000


class Unsupported(Exception):
    """The message names what a problem file cannot express."""


def _choose(condition: Node, yes: Node, no: Node) -> Node:
    """`if` takes one comparison, so and, or and not become nested ones."""
    if condition.op == "and":
        return _choose(condition.args[0], _choose(condition.args[1], yes, no), no)
    if condition.op == "or":
        return _choose(condition.args[0], yes, _choose(condition.args[1], yes, no))
    if condition.op == "not":
        return _choose(condition.args[0], no, yes)
    if condition.op not in _RELATIONS.values():
        condition = apply("!=", condition, number(0))
    return apply("if", condition, yes, no)


def _either(a: Node, b: Node) -> Node:
    """One, and not both."""
    return apply("and", apply("or", a, b), apply("not", apply("and", a, b)))


def _value(node: Node) -> Node:
    """A truth value used as a number is 1 or 0."""
    logical = node.op in ("and", "or", "not", *_RELATIONS.values())
    return _choose(node, number(1), number(0)) if logical else node


def _piecewise(args: list[Node]) -> Node:
    """Pairs of a value and its condition, then perhaps a default. Without one, that is 0/0."""
    result = _value(args[-1]) if len(args) % 2 else apply("/", number(0), number(0))
    pieces = list(zip(args[::2], args[1::2], strict=False))
    for value, condition in reversed(pieces):
        result = _choose(condition, _value(value), result)
    return result


_FUNCTIONS: dict[str, Any] = {
    **{name: (lambda x, name=name: apply(name, x)) for name in UNARY},
    "+": lambda *args: folded("+", args or [number(0)]),
    "*": lambda *args: folded("*", args or [number(1)]),
    "-": lambda *args: apply("-" if len(args) == 2 else "neg", *args),
    "/": lambda a, b: apply("/", a, b),
    "^": lambda a, b: apply("^", a, b),
    "power": lambda a, b: apply("^", a, b),
    "min": lambda *args: folded("min", args),
    "max": lambda *args: folded("max", args),
    "ln": lambda x: apply("log", x),
    "log": lambda base, x: apply("/", apply("log", x), apply("log", base)),
    "root": lambda n, x: (
        apply("sqrt", x) if n.value == 2 else apply("^", x, apply("/", number(1), n))
    ),
    "ceiling": ceiling,
    **{f"arc{name}": (lambda x, name=name: apply(f"a{name}", x)) for name in ("sin", "cos", "tan")},
}


class Maths:
    """Function definitions are written out where they are called."""

    def __init__(self, libsbml: Any, model: Any, rename: Callable[[str], str]) -> None:
        self._sbml = libsbml
        self._model = model
        self._rename = rename
        self._count = 0

    def __call__(self, tree: Any, bound: Mapping[str, Node] | None = None) -> Node:
        return _value(self.convert(tree, bound or {}))

    def convert(self, tree: Any, bound: Mapping[str, Node]) -> Node:
        sbml = self._sbml
        self._count += 1
        if tree is None or self._count > _MAX_NODES:
            raise Unsupported("an empty formula" if tree is None else "formulas that are too large")
        kind = tree.getType()
        name = tree.getCharacter() if tree.isOperator() else tree.getName()
        constants = {
            sbml.AST_CONSTANT_PI: math.pi,
            sbml.AST_CONSTANT_E: math.e,
            sbml.AST_CONSTANT_TRUE: 1,
            sbml.AST_CONSTANT_FALSE: 0,
        }
        if kind == sbml.AST_NAME_TIME:
            return symbol(TIME)
        if kind == sbml.AST_NAME:
            return bound.get(name) or symbol(self._rename(name))
        if kind in constants or (tree.isNumber() and math.isfinite(tree.getValue())):
            return number(constants.get(kind, tree.getValue()))
        args = [self.convert(tree.getChild(i), bound) for i in range(tree.getNumChildren())]
        if kind == sbml.AST_FUNCTION:
            function = self._model.getFunctionDefinition(name)
            if function is None or function.getNumArguments() != len(args):
                raise Unsupported(f"a call of '{name}' that fits no function definition")
            return self.convert(
                function.getBody(),
                {function.getArgument(i).getName(): a for i, a in enumerate(args)},
            )
        if kind == sbml.AST_FUNCTION_PIECEWISE and args:
            return _piecewise(args)
        if name in _RELATIONS and len(args) > 1:
            values = list(map(_value, args))
            return folded(
                "and", (apply(_RELATIONS[name], *values[i : i + 2]) for i in range(len(args) - 1))
            )
        if name in ("and", "or", "not") and args:
            return apply("not", *args) if name == "not" else folded(name, args)
        if name == "xor" and args:
            return reduce(_either, args)
        if name == "implies" and len(args) == 2:
            return apply("or", apply("not", args[0]), args[1])
        if kind == sbml.AST_FUNCTION_DELAY:
            name = "delay"
        try:
            found: Node = _FUNCTIONS[name](*map(_value, args))
        except (KeyError, TypeError):
            what = name or "a number that is not finite"
            raise Unsupported(f"'{what}' in {sbml.formulaToL3String(tree)[:80]}") from None
        return found
