"""Keeps a user's text as text in a terminal, LaTeX, Markdown and a spreadsheet."""

from __future__ import annotations

import html
import re
from functools import lru_cache

from ocp.output.text.latex_letters import latex_letters


def plain(text: str) -> str:
    """One line, with nothing that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", text)


def latex_text(text: str) -> str:
    return latex_letters(plain(text))


def markdown_text(text: str) -> str:
    return re.sub(
        r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", html.escape(plain(text), False)
    )


@lru_cache(maxsize=256)  # a figure's numbers repeat a few labels in thousands of rows
def csv_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text
