"""Moments at which Ctrl-C must wait, or must not be mistaken for an error."""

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


@contextlib.contextmanager
def undisguised() -> Iterator[None]:
    """A library that is loading turns Ctrl-C into errors of its own. This turns them back."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def interrupt(number: int, frame: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    try:
        with _handled(interrupt):
            yield
    except Exception:
        if pressed:
            raise KeyboardInterrupt from None
        raise
