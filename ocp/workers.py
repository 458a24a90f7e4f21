"""The one way to spread work."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from ocp.model.problem import Problem

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("ocp")


def progress(results: Iterable[R], count: int, what: str) -> Iterator[R]:
    """`results` as they come, with a line about every two seconds."""
    shown = time.monotonic()
    for done, result in enumerate(results, 1):
        yield result
        if time.monotonic() > shown + 2:
            shown = time.monotonic()
            log.info("%s: %d%% done", what, 100 * done // count)


def spread(
    function: Callable[[Problem, T], R], problem: Problem, tasks: Sequence[T], what: str
) -> Iterator[R]:
    """`function(problem, task)` for each task, in order."""
    return progress((function(problem, task) for task in tasks), len(tasks), what)
