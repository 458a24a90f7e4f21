"""The two ways a call can fail: bad input, or no checked result."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A file or an option is wrong. The message names the place and a fix."""


class SolveError(RuntimeError):
    """The input is valid, but there is no checked result.

    `status` is ``feasible``, ``infeasible``, ``unbounded``, ``failed`` or ``not_applicable``.
    `details` holds whatever evidence there is, as JSON-ready values. With ``feasible``, `solution`
    is the best policy found: it keeps the constraints, but was not shown to be optimal.
    """

    def __init__(
        self, message: str, status: str = "failed", details: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.details = details or {}
        self.solution: Any = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, when there was already a policy worth keeping."""

    def __init__(self, solution: Any) -> None:
        super().__init__()
        self.solution = solution


def suggest(word: str, known: Iterable[str]) -> str:
    """A fix for a misspelt `word`: the nearest known name, or else the choices."""
    names = list(known)
    near = [name for name in names if name.lower() == word.lower()]
    near = near or difflib.get_close_matches(word, names, n=1, cutoff=0.6)
    if near:
        return f"did you mean '{near[0]}'?"
    if not names:
        return "the file defines none"
    return "expected one of: " + ", ".join(names[:20]) + (", …" if len(names) > 20 else "")


def brief(error: BaseException) -> str:
    """A library's error, in one line."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__
