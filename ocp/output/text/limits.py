"""Constraints in words, where the file's labels allow."""

from __future__ import annotations

from ocp.model.language.expression import Node
from ocp.model.language.parser import ExpressionError, parse
from ocp.model.structure import Model
from ocp.output.text.tables import number

_RELATIONS = {"<=": "at most", ">=": "at least", "==": "equal to"}
_WHEN = {"integral": " in all", "final": " at the end"}


def _words(model: Model, node: Node, labelled: list[bool]) -> str | None:
    """None for anything but a name, a number, or a sum or running total of one."""
    if node.op == "number":
        return number(node.value, 6)
    if node.op == "name":
        label = model.label(model.scope.resolve(node.name))
        labelled.append(bool(label))
        member = node.name.partition("[")[2].removesuffix("]")
        return label + f" ({member})" * bool(member) if label else node.name
    if node.op != "call" or node.name not in ("sum", "cumulative"):
        return None
    inner = _words(model, node.args[0], labelled)
    if node.name == "cumulative":
        return inner and f"{inner} so far"
    groups = " and ".join(group.name for group in node.args[1:])
    return inner and f"{inner} over every {groups}" if groups else inner and f"total {inner}"


def limit_words(model: Model, title: str) -> str:
    """Such as "in hospital at most beds", for the title of a constraint or of its members."""
    texts = {str(c.left.entry.value): c.kind for c in model.constraints}
    text = max((text for text in texts if title.startswith(text)), key=len, default=None)
    if text is None:
        return title
    try:
        tree = parse(text)
    except ExpressionError:
        return title
    labelled: list[bool] = []
    left, right = (_words(model, side, labelled) for side in tree.args)
    if not (left and right and any(labelled)):
        return title
    rest = title.removeprefix(text)
    when = _WHEN.get(texts[text], "") * (not rest.startswith(", "))
    return f"{left}{when} {_RELATIONS[tree.op]} {right}{rest}"
