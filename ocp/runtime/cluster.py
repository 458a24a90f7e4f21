"""The connection to a Dask cluster. Whatever goes wrong with it is told in one line."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from ocp import __version__
from ocp.errors import InputError, SolveError, brief
from ocp.runtime import deadline, interrupts
from ocp.runtime.extras import require

log = logging.getLogger("ocp")

MAX_WORKERS = 256
# In seconds.
_GRACE = 0.5  # in which a worker can report that its own time ran out
_LOOK_EVERY = 5  # at who the workers are, while a result is awaited
_NO_ANSWER = 60  # after which the scheduler counts as lost


class Connection:
    def __init__(self, client: Any) -> None:
        self.client = client
        self._workers: set[str] | None = None

    def threads(self) -> int:
        """Of all workers. Those that have joined since the last call have their version checked."""
        patience = min(deadline.remaining() + _GRACE, _NO_ANSWER)
        try:
            by_worker = self.client.sync(self.client.scheduler.ncores, callback_timeout=patience)
        except TimeoutError:
            deadline.remaining()
            raise ConnectionError("the scheduler does not answer") from None
        if set(by_worker) != self._workers:
            self._workers = set(by_worker)
            self._check_versions()
            if not by_worker:
                log.info("waiting for a worker to join")
        return int(sum(by_worker.values()))

    def _check_versions(self) -> None:
        """Dask's messages change between versions, and a mixed cluster can hang."""
        found = self.client.get_versions()
        ours = found["client"]["packages"]["distributed"]
        others = [("the scheduler", found["scheduler"])]
        others += [("a worker", versions) for versions in found["workers"].values()]
        for who, versions in others:
            if (theirs := versions["packages"]["distributed"]) != ours:
                raise InputError(
                    f"{who} has version {theirs} of Dask, and this computer has {ours}; "
                    "install the same version on all"
                )

    def result(self, future: Any) -> Any:
        """The time limit holds even if no worker ever takes the task up."""
        while True:
            try:
                return future.result(timeout=min(deadline.remaining() + _GRACE, _LOOK_EVERY))
            except TimeoutError:
                self.threads()

    @contextlib.contextmanager
    def failing_plainly(self) -> Iterator[None]:
        """Dask has many kinds of error for a lost scheduler, and a bare `Exception` is one."""
        try:
            yield
        except (InputError, SolveError, deadline.OutOfTime, MemoryError):
            raise
        except Exception as error:
            log.debug("Dask's error:", exc_info=True)
            if self.client.status != "running" or isinstance(error, ConnectionError):
                message = "the scheduler was lost; check that it runs"
            else:
                message = (
                    f"the cluster failed: {brief(error)}; "
                    f"check that its workers have ocp {__version__}"
                )
            raise SolveError(f"{message}, and run again to resume") from None


@contextlib.contextmanager
def _quiet(dask: Any) -> Iterator[None]:
    """Dask logs tracebacks and tables of versions, which only -v shows.

    After a failure its log stays quiet, since it goes on writing as it winds down.
    """
    if log.isEnabledFor(logging.DEBUG):
        yield
        return
    levels = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    for handler in levels:
        handler.setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore", category=dask.versions.VersionMismatchWarning):
        yield
    for handler, level in levels.items():
        handler.setLevel(level)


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
def connect(workers: int | None, scheduler: str | None) -> Iterator[Connection | None]:
    """To a new local cluster, to a running one, or to none."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and (scheduler or not 1 <= workers <= MAX_WORKERS):
        raise InputError(
            f"cannot start {workers} workers\n"
            f"    give 1 to {MAX_WORKERS} workers, or a scheduler, but not both"
        )
    dask = require("distributed")
    with _quiet(dask), contextlib.ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(dask, workers))
        try:
            client = dask.Client(target, timeout=10, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"cannot join the scheduler at {scheduler}: {brief(error)}; check that it runs "
                f"version {dask.__version__} of Dask, at an address such as tcp://host:8786"
            ) from None
        stack.callback(_close, client)
        connection = Connection(client)
        with connection.failing_plainly():
            connection.threads()
        yield connection


def _close(client: Any) -> None:
    """A scheduler that is lost by now must not cost the results."""
    with contextlib.suppress(Exception):
        client.close(timeout=10)
