"""Names in figures as mathematics: Lambda_h gets its Greek letter and its subscript."""

from __future__ import annotations

import re

from matplotlib.figure import Figure

from ocp.model.language.spelling import GREEK

_LETTERS = {name: sign for sign, name in GREEK.items()} | {"eps": "ε"}
_NAME = re.compile(rf"(?<![\w.])({'|'.join(_LETTERS)}|[A-Za-z])((?:_[A-Za-z0-9]+)+|[0-9]+)?(?!\w)")


def typeset(text: str) -> str:
    """For Matplotlib to parse. All but the names stays text."""

    def name(found: re.Match[str]) -> str:
        head = _LETTERS.get(found[1], found[1])
        below = (found[2] or "").strip("_").split("_")
        parts = ",".join(_LETTERS.get(part, part) for part in below)
        return rf"${head}_{{\mathrm{{{parts}}}}}$" if parts else head

    return _NAME.sub(name, text.replace("\\", "∖").replace("$", r"\$"))


def typeset_figure(figure: Figure) -> Figure:
    texts = [text for legend in figure.legends for text in legend.get_texts()]
    for axes in figure.axes:
        axes.set_title(typeset(axes.get_title("left")), loc="left", pad=4, parse_math=True)
        texts += [axes.xaxis.label, axes.yaxis.label, *axes.texts]
    for text in texts:
        text.set(text=typeset(text.get_text()), parse_math=True)
    return figure
