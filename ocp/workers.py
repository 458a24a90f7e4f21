"""The one way to spread work."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from ocp.model.problem import Problem

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("ocp")


def spread(
    function: Callable[[Problem, T], R], problem: Problem, tasks: Sequence[T], what: str
) -> Iterator[R]:
    """`function(problem, task)` for each task, in order, with progress about every two seconds."""
    shown = time.monotonic()
    for count, task in enumerate(tasks, 1):
        yield function(problem, task)
        if time.monotonic() > shown + 2:
            shown = time.monotonic()
            log.info("%s: %d%% done", what, 100 * count // len(tasks))
