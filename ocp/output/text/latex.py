"""Expressions in LaTeX, with Greek letters, subscripts, and lines that fit the page."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection

from ocp.model.language.expression import REAL, Evaluator, Node
from ocp.model.language.notation import ATOM, COMPARE, POWER, PRODUCT, SIGN, SUM, Text, as_text
from ocp.model.language.parser import parse
from ocp.model.language.spelling import GREEK
from ocp.output.text.escaping import latex_text

_LETTERS = {*GREEK.values(), "varepsilon", "varphi"}
_RELATIONS = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_WIDTH = 62  # of a line, in printed characters


def _word(word: str) -> str:
    word = GREEK.get(word, "varepsilon" if word == "eps" else word)
    if word in _LETTERS:
        return f"\\{word}"
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"
    return rf"\text{{{latex_text(word)}}}"


def name_latex(name: str) -> str:
    """beta_s and u1 get subscripts, as does the member in S[65+]."""
    base, _, member = name.partition("[")
    head, *rest = base.split("_")
    phrase = rest and len(head) > 3 and head not in _LETTERS and head != "multiplier"
    if phrase or not all([head, *rest]):
        head = base
        rest = []
    elif not rest and (numbered := re.fullmatch(r"(\D+)([0-9]+)", head)):
        head = numbered[1]
        rest = [numbered[2]]
    below = [*map(_word, rest), *([_word(member[:-1])] if member else [])]
    return _word(head) + (f"_{{{','.join(below)}}}" if below else "")


def _within(part: Text, level: int) -> str:
    return part[0] if part[1] >= level else rf"\left({part[0]}\right)"


def _number(value: float) -> Text:
    mantissa, _, power = f"{value:.12g}".partition("e")
    if power:
        return (rf"{mantissa} \times " if mantissa != "1" else "") + f"10^{{{int(power)}}}", PRODUCT
    return mantissa, ATOM if value >= 0 else SIGN


def _times(a: Text, b: Text) -> Text:
    right = _within(b, PRODUCT if not b[0].startswith("-") else ATOM)
    digit_first = right.lstrip("{")[0].isdigit()
    return _within(a, PRODUCT) + (r" \cdot " if digit_first else r"\,") + right, PRODUCT


def _call(name: str) -> Callable[..., Text]:
    return lambda *args: (
        rf"\operatorname{{{name}}}\left({', '.join(a[0] for a in args)}\right)",
        POWER,
    )


def _compare(sign: str) -> Callable[..., Text]:
    return lambda a, b: (f"{a[0]} {sign} {b[0]}", COMPARE)


_OPERATIONS: dict[str, Callable[..., Text]] = {
    **{name: _call(name) for name in REAL},
    **{op: _compare(sign) for op, sign in _RELATIONS.items()},
    "+": lambda a, b: (f"{a[0]} - {b[0][1:]}" if b[0].startswith("-") else f"{a[0]} + {b[0]}", SUM),
    "-": lambda a, b: (f"{a[0]} - {_within(b, ATOM if b[0].startswith('-') else PRODUCT)}", SUM),
    "*": _times,
    "/": lambda a, b: (rf"\frac{{{a[0]}}}{{{b[0]}}}", POWER),
    "^": lambda a, b: (f"{{{_within(a, ATOM)}}}^{{{b[0]}}}", POWER),
    "neg": lambda a: ("-" + _within(a, ATOM if a[0].startswith("-") else PRODUCT), PRODUCT),
    "sqrt": lambda a: (rf"\sqrt{{{a[0]}}}", POWER),
    "floor": lambda a: (rf"\left\lfloor {a[0]}\right\rfloor", ATOM),
    "log10": lambda a: (rf"\log_{{10}}\left({a[0]}\right)", POWER),
    "abs": lambda a: (rf"\left|{a[0]}\right|", ATOM),
}


def _printed_width(term: Node) -> int:
    """Roughly, in characters, with its sign."""
    return len(re.sub(r"costate_|[a-zA-Z]{2,7}(?=_)|[ *_]", "", as_text(term))) + 2


class Typesetter:
    """Costates are lambdas and multipliers are nus, unless the model uses those letters itself."""

    def __init__(self, names: Collection[str]) -> None:
        taken = {name_latex(name).partition("_")[0] for name in names}
        letters = (r"\lambda", r"\psi", "p", r"\chi", r"\hat\lambda")
        self._names = names
        self._costate = next(letter for letter in letters if letter not in taken)
        self._multiplier = r"\hat\nu" if r"\nu" in taken else r"\nu"
        self._write = Evaluator(_OPERATIONS, lambda name: (self.name(name), ATOM), _number)

    def name(self, name: str) -> str:
        if name in self._names:
            return name_latex(name)
        if shifted := re.fullmatch(r"(.*?)\((t [+-] .*)\)", name):
            return rf"{self.name(shifted[1])}({self(parse(shifted[2]))})"
        if name == "end":
            return "T"
        kind, _, rest = name.partition("_")
        return f"{self._costate if kind == 'costate' else self._multiplier}_{{{name_latex(rest)}}}"

    def __call__(self, node: Node) -> str:
        return self._write(node)[0]

    def lines(self, node: Node) -> list[str]:
        """A long sum, broken between its terms."""
        terms = []
        while node.op in ("+", "-"):
            terms.append(Node("neg", node.args[1:]) if node.op == "-" else node.args[1])
            node = node.args[0]
        lines = [self(node)]
        room = _WIDTH - _printed_width(node)
        for term in reversed(terms):
            text = self(term)
            width = _printed_width(term)
            if width > room:
                lines.append("")
                room = _WIDTH
            lines[-1] += text if text.startswith("-") else f" + {text}"
            room -= width
        return lines
