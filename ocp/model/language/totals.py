"""`cumulative(x)` in a definition or a constraint: a state that starts at 0 and adds x up."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import NamedTuple

from ocp.model.language.arrays import ExpressionArray
from ocp.model.language.entry import Entry
from ocp.model.language.expression import Node, walk

CUMULATIVE = "cumulative"
_MOST_WORDS = 5  # of the argument, in the name of its state


class Total(NamedTuple):
    """The `name` of the state, what it adds up, and the entry that first asked for it."""

    name: str
    rate: ExpressionArray
    entry: Entry


def wording(argument: Node) -> tuple[object, ...]:
    """The same for two syntax trees that differ only in spaces and needless brackets."""
    return tuple((node.op, node.name, node.value, len(node.args)) for node in walk(argument))


def name_for(argument: Node, taken: Container[str]) -> str:
    """Such as cumulative_sum_give, for the syntax tree of sum(give)."""
    as_written = sorted(walk(argument), key=lambda node: node.span)
    words = [word for node in as_written for word in re.findall(r"\w+", node.name)]
    stem = "_".join([CUMULATIVE, *(words[:_MOST_WORDS] or ["number"])])
    name = stem
    count = 1
    while name in taken:
        count += 1
        name = f"{stem}_{count}"
    return name
