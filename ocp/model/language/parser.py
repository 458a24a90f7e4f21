"""Text to expression graph, by recursive descent. Nothing is ever executed."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from ocp.model.language.expression import COMPARISONS, Node
from ocp.model.language.spelling import INVISIBLE, LOWERED, RAISED, SIGNS

MAX_NESTING = 100

NAME = rf"[^\W\d{RAISED}][^\W{RAISED}]*"

_TOKEN = re.compile(
    rf"""[\s{INVISIBLE}]*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-−–+]?[0-9]+)?)
      | (?P<raised>[⁻⁺]?[{RAISED}]+)
      | (?P<name>{NAME}(?:\[[^\[\]]*\])?)
      | (?P<sign>\*\*|[<>=!]=|[-+*/^@(),<>√{"".join(SIGNS)}])
      | (?P<end>\Z)
      | (?P<other>.)
    )""",
    re.VERBOSE | re.DOTALL,
)


class ExpressionError(Exception):
    """A fault at `span` of an expression. The reader adds the file and the line."""

    def __init__(self, message: str, span: tuple[int, int], fix: str) -> None:
        super().__init__(message)
        self.span = span
        self.fix = fix


class _Token(NamedTuple):
    kind: str
    text: str
    span: tuple[int, int]


def parse(text: str) -> Node:
    """The syntax tree of `text`. A call is a node ``call`` that carries the function's name."""
    parser = _Parser(text)
    tree = parser.comparison()
    if parser.token.kind != "end":
        raise parser.unexpected()
    return tree


def _join(op: str, left: Node, right: Node) -> Node:
    return Node(op, (left, right), span=(left.span[0], right.span[1]))


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._depth = 0
        self.token = self._scan(0)

    def _scan(self, position: int) -> _Token:
        match = _TOKEN.match(self._text, position)
        assert match is not None and match.lastgroup is not None
        kind = match.lastgroup
        text = re.sub("[−–]", "-", match[kind]) if kind == "number" else match[kind]
        return _Token(kind, SIGNS.get(text, text), match.span(kind))

    def _take(self) -> _Token:
        token = self.token
        self.token = self._scan(self.token.span[1])
        return token

    def unexpected(self) -> ExpressionError:
        kind, text, span = self.token
        if kind == "end":
            return ExpressionError("the expression ends too early", span, "a value is missing")
        if kind in ("name", "number") or text == "(":
            fix = "write * to multiply"
        elif text == ")":
            fix = "check that brackets are in pairs, and that each holds a value"
        elif text == "=":
            fix = "write only the right side; a constraint compares with <=, >= or =="
        elif text in COMPARISONS:
            fix = "make one comparison at a time"
        else:
            fix = "use numbers, names, + - * / ^, round brackets and functions such as exp()"
        return ExpressionError(f"unexpected {text!r}", span, fix)

    def comparison(self) -> Node:
        left = self._sum()
        if self.token.text in COMPARISONS:
            return _join(self._take().text, left, self._sum())
        return left

    def _sum(self) -> Node:
        left = self._product()
        while self.token.text in ("+", "-"):
            left = _join(self._take().text, left, self._product())
        return left

    def _product(self) -> Node:
        left = self._signed()
        while self.token.text in ("*", "/", "@"):
            left = _join(self._take().text, left, self._signed())
        return left

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ExpressionError(
                f"the expression nests more than {MAX_NESTING} deep",
                self.token.span,
                "name its inner parts in [definitions]",
            )
        if self.token.text in ("+", "-", "√"):
            sign = self._take()
            node = self._signed()
            if sign.text == "√":
                node = Node("call", (node,), name="sqrt", span=sign.span)
            if sign.text == "-":
                node = Node("neg", (node,), span=(sign.span[0], node.span[1]))
        else:
            node = self._atom()
            if self.token.kind == "raised":
                _, digits, span = self._take()
                node = _join(
                    "^", node, Node("number", value=float(digits[:9].translate(LOWERED)), span=span)
                )
            if self.token.text == "^":
                node = _join(self._take().text, node, self._signed())
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        kind, text, span = self.token
        if kind == "number":
            if math.isinf(float(self._take().text)):
                raise ExpressionError("the number is too large", span, "keep it below 1e308")
            return Node("number", value=float(text), span=span)
        if kind == "name":
            self._take()
            if self.token.text != "(":
                return Node("name", name=text, span=span)
            return Node("call", self._bracket(many=True), name=text, span=span)
        if text == "(":
            return self._bracket(many=False)[0]
        raise self.unexpected()

    def _bracket(self, many: bool) -> tuple[Node, ...]:
        opening = self._take()
        items = [self.comparison()]
        while many and self.token.text == ",":
            self._take()
            items.append(self.comparison())
        if self.token.kind == "end":
            raise ExpressionError("this bracket is never closed", opening.span, "add ')'")
        if self.token.text != ")":
            raise self.unexpected()
        self._take()
        return tuple(items)
