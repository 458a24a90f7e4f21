"""Between the expression graph and SymPy, and derivatives that keep the user's definitions.

SymPy is built from nodes. It never sees the user's text.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import sympy as sp

from ocp.model.language.expression import (
    ARITHMETIC,
    COMPARISONS,
    UNARY,
    Evaluator,
    Node,
    apply,
    number,
    symbol,
)
from ocp.model.language.scope import Formula

Expr = Any


def _function(name: str, slope: Callable[..., Expr]) -> Any:
    """A function that SymPy leaves as it is, with its derivative in the file's own syntax."""
    return type(name, (sp.Function,), {"fdiff": lambda self, i=1: slope(i, *self.args)})


_ABS: Any = _function("abs", lambda _, a: a / _ABS(a))
# SymPy's own would split exp(t - 2030), and overflow.
_EXP: Any = _function("exp", lambda _, a: _EXP(a))
_KEPT = {
    "abs": _ABS,
    "exp": _EXP,
    "floor": _function("floor", lambda _, a: sp.S.Zero),
    "log10": _function("log10", lambda _, a: 1 / (a * sp.log(10))),
    "atan2": _function("atan2", lambda i, y, x: (x if i == 1 else -y) / (x**2 + y**2)),
    "max": _function("max", lambda i, a, b: (1 + (3 - 2 * i) * (a - b) / _ABS(a - b)) / 2),
    "min": _function("min", lambda i, a, b: (1 - (3 - 2 * i) * (a - b) / _ABS(a - b)) / 2),
}


def _exact(value: float) -> Expr:
    return sp.Integer(int(value)) if value.is_integer() and abs(value) < 1e15 else sp.Float(value)


class Algebra:
    def __init__(self, definitions: Mapping[str, Formula]) -> None:
        self.opaque: dict[Expr, Node] = {}
        operations = {
            **ARITHMETIC,
            **{name: getattr(sp, name) for name in UNARY if name not in _KEPT},
            **_KEPT,
            **{
                op: (lambda a, b, op=op: apply(op, self.node(a), self.node(b)))
                for op in COMPARISONS
            },
            "^": lambda a, b: (sp.Float(a) if a.is_Number and b.is_Number else a) ** b,
            "if": self._choice,
        }
        self.of: Evaluator[Expr] = Evaluator(operations, sp.Symbol, _exact)
        self.definitions = {sp.Symbol(name): self.of(f.node) for name, f in definitions.items()}
        self._uses: dict[Expr, set[Expr]] = {}
        for name, value in self.definitions.items():
            self._uses[name] = self.uses(value)
        self._slopes: dict[tuple[Expr, Expr], Expr] = {}

    def _choice(self, condition: Node, yes: Expr, no: Expr) -> Expr:
        holds = sp.Symbol(f"condition {len(self.opaque)}")
        self.opaque[holds] = apply("if", condition, number(1), number(0))
        return holds * yes + (1 - holds) * no

    def uses(self, value: Expr) -> set[Expr]:
        """The symbols in `value`, and those behind its definitions."""
        return set(value.free_symbols).union(*(self._uses.get(s, ()) for s in value.free_symbols))

    def opened(self, value: Expr, by: set[Expr]) -> Expr:
        """With those definitions written out that depend on any of `by`."""
        while inner := {
            s: self.definitions[s] for s in value.free_symbols if by & self._uses.get(s, set())
        }:
            value = value.xreplace(inner)
        return value

    def slope(self, value: Expr, by: Expr, name: Expr | None = None) -> Expr:
        """The total derivative. `name` is what `value` is called, if it is a definition."""
        top, bottom = sp.fraction(value)
        if name is not None and by in self.uses(bottom):  # the quotient rule, in terms of the name
            return self.slope(top, by) / bottom - name * self.slope(bottom, by) / bottom
        total = value.diff(by)
        for inner in sorted(value.free_symbols, key=str):
            if by in self._uses.get(inner, ()):
                if (inner, by) not in self._slopes:
                    self._slopes[inner, by] = self.slope(self.definitions[inner], by, inner)
                total += value.diff(inner) * self._slopes[inner, by]
        return total

    def node(self, value: Expr) -> Node:
        if value in self.opaque:
            return self.opaque[value]
        if value.is_Symbol:
            return symbol(value.name)
        if value.is_Add:
            terms = sorted(
                value.as_ordered_terms(), key=lambda term: (_negative(term), not term.is_number)
            )
            return reduce(self._plus, terms[1:], self.node(terms[0]))
        if _negative(value):
            return apply("neg", self.node(_opposite(value)))
        if value.is_Mul or value.is_Pow or (value.is_Rational and not value.is_Integer):
            return self._product(value)
        if value.is_Function:
            return apply(type(value).__name__, *map(self.node, value.args))
        return (
            number(float(value))
            if value.is_real and value.is_finite
            else apply("/", number(0), number(0))
        )

    def _plus(self, total: Node, term: Expr) -> Node:
        if _negative(term):
            return apply("-", total, self.node(_opposite(term)))
        return apply("+", total, self.node(term))

    def _product(self, value: Expr) -> Node:
        above = []
        below = []
        for factor in sorted(
            value.as_ordered_factors(), key=lambda f: (not f.is_number, _has_costate(f))
        ):
            base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
            if factor.is_Rational:
                above += [number(factor.p)] * (factor.p != 1)
                below += [number(factor.q)] * (factor.q != 1)
                continue
            side, power = (below, -power) if _negative(power) else (above, power)
            if power == sp.S.Half:
                side.append(apply("sqrt", self.node(base)))
            else:
                side.append(
                    self.node(base) if power == 1 else apply("^", self.node(base), self.node(power))
                )
        top, bottom = (
            reduce(lambda a, b: apply("*", a, b), side or [number(1)]) for side in (above, below)
        )
        return apply("/", top, bottom) if below else top


def _negative(value: Expr) -> bool:
    return bool(value.as_coeff_Mul()[0].is_negative)


def _opposite(value: Expr) -> Expr:
    coefficient, rest = value.as_coeff_Mul()
    if coefficient == -1:
        return rest
    if rest == 1:
        return -value
    return sp.Mul(-coefficient, *sp.Mul.make_args(rest), evaluate=False)


def _has_costate(value: Expr) -> bool:
    return any(s.name.startswith("costate_") for s in value.free_symbols)
