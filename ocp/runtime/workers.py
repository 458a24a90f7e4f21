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
import shutil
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
from ocp.errors import InputError, SolveError
from ocp.files.writing import write_files
from ocp.runtime import deadline, interrupts
from ocp.runtime.extras import require

P = TypeVar("P")  # what all tasks share, such as a problem
T = TypeVar("T")
R = TypeVar("R")
Arrays = dict[str, Any]

log = logging.getLogger("ocp")

MAX_WORKERS = 256
_GRACE = 0.5  # seconds in which a worker can report that its own time ran out


@dataclass
class _Cluster:
    client: Any = None
    saved: Path | None = None
    used: bool = False  # whether any task kept its results in `saved`


_IN_PROCESS = _Cluster()
_CLUSTER: ContextVar[_Cluster] = ContextVar("cluster", default=_IN_PROCESS)
_ONE_AT_A_TIME = threading.Lock()  # MUMPS is not safe in threads


def _local_cluster(dask: Any, workers: int | None) -> Any:
    """Its processes start with Ctrl-C ignored, so that only this one reports it."""
    with interrupts.ignored():
        return dask.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and (scheduler or not 1 <= workers <= MAX_WORKERS):
        raise InputError(
            f"cannot start {workers} workers\n"
            f"    give 1 to {MAX_WORKERS} workers, or a scheduler, but not both"
        )
    dask = require("distributed")
    with contextlib.ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(dask, workers))
        try:
            client = stack.enter_context(dask.Client(target, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot join the scheduler at {scheduler}: {error}\n"
                "    check that it runs, and give an address such as tcp://host:8786"
            ) from None
        yield client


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
    with _client(workers, scheduler) as client:
        cluster = _Cluster(client, saved)
        token = _CLUSTER.set(cluster)
        try:
            yield
        finally:
            _CLUSTER.reset(token)
    if saved and cluster.used:
        shutil.rmtree(saved, ignore_errors=True)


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


def _awaited(future: Any) -> Any:
    """Its result. The time limit holds even if no worker ever takes it up."""
    while True:
        try:
            return future.result(timeout=min(deadline.remaining() + _GRACE, 3600))
        except TimeoutError:
            continue


def _on_cluster(
    client: Any, function: object, problem: object, tasks: Sequence[object]
) -> Iterator[Any]:
    """Each task holds all that it needs, so Dask can run it again if its worker is lost."""
    dask = require("distributed")
    packed = pickle.dumps(function), pickle.dumps(problem)
    ahead = 64 + 4 * sum(client.nthreads().values())  # tasks submitted and not yet collected
    running = collections.deque[Any]()
    if not client.nthreads():
        log.info("waiting for a worker to join")
    try:
        for i, task in enumerate(tasks):
            running.append(
                client.submit(
                    _on_worker,
                    *packed,
                    deadline.remaining(),
                    pickle.dumps(task),
                    pure=False,
                    priority=-i,
                )
            )
            if len(running) > ahead:
                yield _awaited(running.popleft())
        while running:
            yield _awaited(running.popleft())
    except (dask.KilledWorker, dask.CancelledError, OSError, ImportError) as error:
        raise SolveError(
            f"the cluster failed: {error}\n"
            f"    check that its workers have ocp {__version__}, and run again to resume"
        ) from None


def _results(function: Callable[[P, T], R], problem: P, tasks: Sequence[T]) -> Iterator[R]:
    client = _CLUSTER.get().client
    return (
        _on_cluster(client, function, problem, tasks)
        if client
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
        write_files(folder, {file.name: content.getvalue()})
        return arrays

    return progress(map(result, files, kept, tasks), len(tasks), what)


def _load(file: Path) -> Arrays | None:
    try:
        with np.load(file, allow_pickle=False) as saved:
            return dict(saved)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
