"""Keeps a user's text as text in a terminal, LaTeX, Markdown and a spreadsheet."""

from __future__ import annotations

import html
import re
from functools import lru_cache

from ocp.model.language.spelling import GREEK

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # LaTeX's default font has no such letters.
    **{"«": r"$\ll$", "»": r"$\gg$", "ð": "dh", "Ð": "Dh", "þ": "th", "Þ": "Th"},
    **{"€": r"\texteuro{}", "‘": "`{}", "’": "'{}", "“": "``{}", "”": "''{}", "…": r"\dots{}"},
    **{"–": "--{}", "—": "---{}", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$"},
}


def plain(text: str) -> str:
    """One line, with nothing that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def latex_text(text: str) -> str:
    def escaped(sign: str) -> str:
        if sign in GREEK:
            return rf"$\{GREEK[sign]}$"
        return _LATEX.get(sign, sign if ord(sign) < 256 else f"{{[}}U+{ord(sign):04X}{{]}}")

    return "".join(map(escaped, plain(text)))


def markdown_text(text: str) -> str:
    return re.sub(
        r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", html.escape(plain(text), False)
    )


@lru_cache(maxsize=256)  # a figure's numbers repeat a few labels in thousands of rows
def csv_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text
