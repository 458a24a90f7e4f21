"""The compartments and the arrows between them. A grouped state is one compartment."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ocp.model.language.expression import REAL, Evaluator, Node, families, family_of
from ocp.model.language.notation import as_text, long_sums
from ocp.model.structure import Model

_MAX_TERMS = 400
_LONGEST = 40  # characters of a rate; a longer one is left to the equations

Terms = dict[tuple[str, ...], float]  # each product of names, and its coefficient


class Arrow(NamedTuple):
    """The outside has the empty name."""

    source: str
    target: str
    label: str = ""


def _plus(a: Terms, b: Terms, sign: int = 1) -> Terms:
    sums = {product: a.get(product, 0) + sign * b.get(product, 0) for product in a | b}
    return {product: coefficient for product, coefficient in sums.items() if coefficient}


def _written(terms: Terms) -> str:
    """As a sum, with the names that all its terms share taken out."""
    shared = [n for n in dict.fromkeys(next(iter(terms), ())) if all(n in p for p in terms)]
    if len(terms) == 1:
        shared = []
    parts = []
    for product, factor in terms.items():
        names = sorted((Counter(product) - Counter(shared)).elements(), key=_place)
        if abs(factor) != 1 or not names:
            names.insert(0, f"{abs(factor):g}")
        parts.append(("- " if factor < 0 else "+ ") + "*".join(names))
    text = " ".join(parts).removeprefix("+ ") or "0"
    if shared:
        text = "*".join([f"({text})", *sorted(shared, key=_place)])
    return text.replace("*1/", "/")


def _place(name: str) -> tuple[bool, bool]:
    """Rates first, then states, then divisors."""
    return name.startswith("1/"), name[0].isupper()


def _whole(op: str) -> Callable[..., Terms]:
    """An operation that is not multiplied out becomes a name of its own."""

    def named(*args: Terms) -> Terms:
        texts = [_written(dict(sorted(arg.items()))) for arg in args]
        simple = [text if re.fullmatch(r"[\w.]+", text) else f"({text})" for text in texts]
        if op.isalnum():
            name = f"{op}({', '.join(texts)})"
        elif len(args) > 1:
            name = op.join(simple)
        else:
            name = op + simple[0]
        return {(name if len(name) < 200 else f"{'…' * _LONGEST}{hash(name)}",): 1.0}

    return named


def _times(a: Terms, b: Terms) -> Terms:
    if len(a) * len(b) > _MAX_TERMS:
        return _whole("*")(a, b)
    products: Terms = {}
    for one, x in a.items():
        for other, y in b.items():
            key = tuple(sorted(one + other))
            products[key] = products.get(key, 0) + x * y
    return products


_EXPAND: dict[str, Callable[..., Terms]] = {
    **{op: _whole(op) for op in REAL},
    "+": _plus,
    "-": lambda a, b: _plus(a, b, -1),
    "neg": lambda a: _plus({}, a, -1),
    "*": _times,
    "/": lambda a, b: _times(a, _whole("1/")(b)),
}


def _inferred(model: Model, opened: bool) -> dict[tuple[str, str], Terms]:
    """Multiplies the equations out, and pairs where each term leaves with where it enters.

    If `opened`, the definitions are multiplied out too.
    """
    values: dict[str, Terms] = {}
    firsts = [next(iter(members.values())) for members in families(model.compartments).values()]
    roots = [model.dynamics[name].node for name in firsts]
    roots += [model.definitions[name].node for name in model.definitions if "[" not in name]
    whole: dict[Node, Terms] = {
        node: {(text,): 1.0} for root in roots for node, (text, _) in long_sums(root).items()
    }
    expand: Evaluator[Terms] = Evaluator(
        _EXPAND, lambda name: values.get(name, {(name,): 1.0}), lambda x: {(): x}, whole
    )
    for name, formula in model.definitions.items() if opened else ():
        values[name] = expand(formula.node)
    rates = {name: expand(model.dynamics[name].node) for name in firsts}
    arrows: dict[tuple[str, str], Terms] = {}
    products = sorted({product: None for terms in rates.values() for product in terms}, key=len)
    for product in products:
        signs = {name: terms[product] > 0 for name, terms in rates.items() if product in terms}
        # In beta*(1 - u)*S*I, the product without u gives the direction. The other only weakens it.
        shorter = [product[:i] + product[i + 1 :] for i in range(len(product))]
        weakens = {
            name
            for name in signs
            for less in shorter
            if rates[name].get(less, 0) * rates[name][product] < 0
        }
        sources = [name for name in signs if not signs[name] and name not in weakens]
        targets = [name for name in signs if signs[name] and name not in weakens]
        if (sources and targets) or not weakens:
            for a, b in itertools.product(sources or [""], targets or [""]):
                size = min(abs(rates[name][product]) for name in (a, b) if name)
                arrows.setdefault((family_of(a), family_of(b)), {})[product] = size
        for terms in arrows.values() if weakens else ():
            if any(less in terms for less in shorter):
                terms[product] = -abs(rates[min(weakens)][product])
    return arrows


def arrows_of(model: Model) -> list[Arrow]:
    """From [flows]; where there is [dynamics], from the terms of the equations."""
    labels: dict[tuple[str, str], str] = {}
    for flow in model.flows:
        written = flow.rate.entry.value
        text = (
            written
            if isinstance(written, str)
            else re.sub(r"\[[^\]]*\]", "", as_text(flow.rate.node))
        )
        labels.setdefault((family_of(flow.source), family_of(flow.target)), text)
    if model.root["dynamics"].given or model.step:
        short = _inferred(model, opened=False)  # in the file's own definitions
        for ends, terms in _inferred(model, opened=True).items():
            text = _written(short.get(ends, terms))
            labels.setdefault(ends, text if len(text) <= _LONGEST else "")
    return [Arrow(*ends, label) for ends, label in labels.items() if ends[0] != ends[1]]
