"""Moments at which Ctrl-C must wait."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def _handled(handler: Any) -> Iterator[None]:
    try:
        previous = signal.signal(signal.SIGINT, handler)
    except ValueError:  # not the main thread
        previous = None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


def ignored() -> contextlib.AbstractContextManager[None]:
    return _handled(signal.SIG_IGN)


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """For a library that swallows exceptions: Ctrl-C joins the list, and is raised at the end."""
    pressed: list[int] = []
    with _handled(lambda number, _: pressed.append(number)):
        yield pressed
    if pressed:
        raise KeyboardInterrupt
