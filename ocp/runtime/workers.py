"""The one way to spread work: in this process, or over a Dask cluster, with progress and resume."""

from __future__ import annotations

import collections
import contextlib
import functools
import hashlib
import io
import logging
import math
import os
import pickle
import threading
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ocp import __version__
from ocp.errors import InputError
from ocp.files.writing import write_files
from ocp.runtime import deadline
from ocp.runtime.cluster import Connection, connect

P = TypeVar("P")  # what all tasks share, such as a problem
T = TypeVar("T")
R = TypeVar("R")
Arrays = dict[str, Any]

log = logging.getLogger("ocp")

_KEPT_FILES = "[0-9a-f]" * 32 + ".npz"


@dataclass
class _Cluster:
    connection: Connection | None = None
    saved: Path | None = None
    used: bool = False  # whether any task kept its results in `saved`


_IN_PROCESS = _Cluster()
_CLUSTER: ContextVar[_Cluster] = ContextVar("cluster", default=_IN_PROCESS)
_ONE_AT_A_TIME = threading.Lock()  # MUMPS is not safe in threads


@contextlib.contextmanager
def parallel(
    workers: int | None = None,
    scheduler: str | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> Iterator[None]:
    """Within this block, strategies, scans and samples run on a Dask cluster.

    `workers` starts a local one, on loopback only. `scheduler` joins one, which must be trusted:
    it can run any code in this process. With `resume`, finished samples are kept in that folder
    until the block ends well, and a repeat of an interrupted run takes them up.
    """
    saved = Path(resume) / ".unfinished" if resume else None
    with connect(workers, scheduler) as connection:
        cluster = _Cluster(connection, saved)
        token = _CLUSTER.set(cluster)
        try:
            yield
        finally:
            _CLUSTER.reset(token)
    if saved and cluster.used:
        with contextlib.suppress(OSError):
            for file in list(saved.glob(_KEPT_FILES)):
                file.unlink()
            saved.rmdir()


def progress(results: Iterable[R], count: int, what: str) -> Iterator[R]:
    """`results` as they come, with a line about every two seconds if there is a name for them."""
    shown = time.monotonic()
    for done, result in enumerate(results, 1):
        if what and time.monotonic() > shown + 2:
            shown = time.monotonic()
            log.info("%s: %d%% done", what, 100 * done // count)
        yield result


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Any:
    """Unpickles with a cache, so that a worker reads and differentiates a model only once."""
    return pickle.loads(packed)


def _on_worker(function: bytes, problem: bytes, seconds: float, task: bytes) -> Any:
    with _ONE_AT_A_TIME, deadline.time_limit(seconds if seconds < math.inf else None):
        return _unpacked(function)(_unpacked(problem), pickle.loads(task))


def _on_cluster(
    connection: Connection, function: object, problem: object, tasks: Sequence[object]
) -> Iterator[Any]:
    """Each task holds all that it needs, so Dask can run it again if its worker is lost."""
    packed = pickle.dumps(function), pickle.dumps(problem)
    running = collections.deque[Any]()
    with connection.failing_plainly():
        ahead = 64 + 4 * connection.threads()  # tasks submitted and not yet collected
        for i, task in enumerate(tasks):
            running.append(
                connection.client.submit(
                    _on_worker,
                    *packed,
                    deadline.remaining(),
                    pickle.dumps(task),
                    pure=False,
                    priority=-i,
                )
            )
            if len(running) > ahead:
                yield connection.result(running.popleft())
        while running:
            yield connection.result(running.popleft())


def _results(function: Callable[[P, T], R], problem: P, tasks: Sequence[T]) -> Iterator[R]:
    connection = _CLUSTER.get().connection
    return (
        _on_cluster(connection, function, problem, tasks)
        if connection
        else (function(problem, task) for task in tasks)
    )


def parallel_map(
    function: Callable[[P, T], R], problem: P, tasks: Sequence[T], what: str
) -> Iterator[R]:
    """`function(problem, task)` for each task, in order."""
    return progress(_results(function, problem, tasks), len(tasks), what)


def resumable_map(
    function: Callable[[P, T], Arrays], problem: P, tasks: Sequence[T], what: str
) -> Iterator[Arrays]:
    """As `parallel_map`, but a run can resume. A result is reused only for the same inputs."""
    folder = _CLUSTER.get().saved
    if folder is None:
        return parallel_map(function, problem, tasks, what)
    _CLUSTER.get().used = True
    run = hashlib.sha256(pickle.dumps((__version__, function, problem))).digest()
    files = [
        folder / f"{hashlib.sha256(run + pickle.dumps(task)).hexdigest()[:32]}.npz"
        for task in tasks
    ]
    kept = [_load(file) is not None for file in files]
    if any(kept):
        log.info("%s: resuming, with %d%% done", what, 100 * sum(kept) // len(kept))
    fresh = _results(
        function, problem, [task for task, done in zip(tasks, kept, strict=True) if not done]
    )

    def result(file: Path, done: bool, task: T) -> Arrays:
        if done:
            return _load(file) or function(problem, task)
        arrays = next(fresh)
        content = io.BytesIO()
        np.savez(content, **arrays)
        with contextlib.suppress(InputError):  # a full disk costs only the chance to resume
            write_files(folder, {file.name: content.getvalue()})
        return arrays

    return progress(map(result, files, kept, tasks), len(tasks), what)


def _load(file: Path) -> Arrays | None:
    try:
        with np.load(file, allow_pickle=False) as saved:
            return dict(saved)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
