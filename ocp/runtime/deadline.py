"""One time limit for everything that a call starts."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, Token

from ocp.errors import InputError, SolveError

_END: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Not a `SolveError`, so that no recovery takes it for a failed attempt."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    if seconds is not None and not seconds > 0:
        raise InputError(f"the time limit is {seconds}\n    give a positive number of seconds")
    token = _END.set(min(_END.get(), time.monotonic() + (seconds or math.inf)))
    try:
        yield
    except OutOfTime as error:
        if token.old_value is not Token.MISSING:  # an outer limit reports it
            raise
        raise SolveError(f"{error}\n    raise the time limit, or loosen --tol") from None
    finally:
        _END.reset(token)


def remaining() -> float:
    """The seconds left. Raises `OutOfTime` when there are none."""
    left = _END.get() - time.monotonic()
    if left <= 0:
        raise OutOfTime("the time limit passed before there was a checked result")
    return left


@contextmanager
def suspended() -> Iterator[None]:
    """For the little work that saves an answer after the limit has passed."""
    token = _END.set(math.inf)
    try:
        yield
    finally:
        _END.reset(token)
