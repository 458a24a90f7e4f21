"""Draws a command's figures on two cores, where a process can safely be forked.

Elsewhere, or if that process fails, the main one draws the same files.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection

from ocp.output.figures.style import Drawings, render


def _can_fork() -> bool:
    """On Linux with a second core, and no other thread: a fork would copy its locks but not it."""
    try:
        alone = sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False
    return alone and len(os.sched_getaffinity(0)) > 1 and not multiprocessing.parent_process()


def _draw_in_child(drawings: Drawings, form: str, sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(Exception):  # the parent will meet the same error, and report it
        sender.send(render(drawings, form, numbers=True))


def render_in_parallel(
    drawings: Drawings, form: str, warn: Callable[[str], None] | None = None
) -> dict[str, bytes]:
    """The same files as from `render`. What the second process does not deliver is drawn here."""
    files: dict[str, bytes] = {}
    left = dict(drawings)
    if len(drawings) > 1 and _can_fork():
        items = list(drawings.items())
        receiver, sender = multiprocessing.Pipe(duplex=False)
        helper = multiprocessing.get_context("fork").Process(
            target=_draw_in_child, args=(dict(items[1::2]), form, sender), daemon=True
        )
        with receiver, sender, contextlib.suppress(OSError, EOFError):
            helper.start()
            try:
                sender.close()
                files |= render(dict(items[::2]), form, numbers=True, warn=warn)
                left = dict(items[1::2])
                files |= receiver.recv()
                left = {}
            finally:
                helper.kill()
                helper.join()
    return files | render(left, form, numbers=True, warn=warn)
