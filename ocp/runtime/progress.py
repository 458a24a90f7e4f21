"""One line on a terminal that says what a long run is doing."""

from __future__ import annotations

import logging
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

_EVERY = 0.5  # seconds
_QUIET = 1.0  # a run this short shows nothing

_parts: dict[str, str] = {}


def report(**parts: str) -> None:
    """Set the `task`, the `stage` within it, or the `best` answer so far. "" clears one."""
    _parts.update(parts)


class _Line(logging.Filter):
    """As a filter, it wipes the line before any message is logged over it."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream
        self._width = 0
        self._began = time.monotonic()

    def write(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        if text or self._width:
            self._stream.write(f"\r{text:{self._width}}" + "\r" * (not text))
            self._stream.flush()
        self._width = len(text)

    def filter(self, record: logging.LogRecord) -> bool:
        self.write("")
        return True

    def run(self, done: threading.Event) -> None:
        while not done.wait(_EVERY):
            if (elapsed := time.monotonic() - self._began) >= _QUIET:
                parts = [_parts.get(name) for name in ("task", "stage", "best")]
                self.write(f"{elapsed:.0f} s  " + ("; ".join(filter(None, parts)) or "working"))
        self.write("")


@contextmanager
def shown(handler: logging.StreamHandler[TextIO]) -> Iterator[None]:
    """Keep the line up to date on the stream of `handler`, if that is a terminal."""
    if not handler.stream.isatty():
        yield
        return
    line = _Line(handler.stream)
    done = threading.Event()
    thread = threading.Thread(target=line.run, args=(done,), daemon=True)
    _parts.clear()
    handler.addFilter(line)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        handler.removeFilter(line)
