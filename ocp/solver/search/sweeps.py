"""The sweep's own starts: constant policies, and other orders of the events.

No answer of the direct method is among them, so where the two agree, that is evidence.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ocp.errors import SolveError
from ocp.runtime import deadline, progress
from ocp.solver.checks.verification import Checked
from ocp.solver.form.tabulation import rough_policy
from ocp.solver.indirect.sweep import Conflict, Sweep
from ocp.solver.indirect.work import Work
from ocp.solver.runs import Run
from ocp.solver.search import guesses
from ocp.solver.search.event_order import next_orders
from ocp.solver.search.search import Search
from ocp.solver.search.simple import constants
from ocp.solver.tuning import SEARCH, SWEEP

log = logging.getLogger("ocp")


@dataclass
class Sweeps:
    """All the sweeps on one problem. They share their `work`.

    If `guessed`, the user's guess is the first start.
    """

    search: Search
    work: Work
    guessed: bool
    starts: int = 0
    gap: float = 0.0  # that of the answer
    made: list[Sweep] = field(default_factory=list)
    errors: list[SolveError] = field(default_factory=list)

    def best(self, count: int, enough: float = -np.inf) -> Checked:
        """From `count` starts, or fewer if one comes near to the objective that is `enough`.

        All are followed roughly, and then the best to the end. Raises `SolveError` if none passes.
        """
        rough = []
        for run in itertools.islice(self._runs(), count):
            self.starts += 1
            try:
                sweep = self._from(run)
                rough.append((sweep.first_objective(), sweep))
            except SolveError as error:
                log.debug("the sweep failed: %s", error)
                self.errors.append(error)
                continue
            if rough[-1][0] < enough + SWEEP.same_valley * sweep.size:
                break
        for _, sweep in sorted(rough, key=lambda pair: pair[0]):
            try:
                return self._through_orders(sweep)
            except SolveError as error:
                self.errors.insert(0, error)
        raise next((e for e in self.errors if not isinstance(e, Conflict)), self.errors[0])

    def _runs(self) -> Iterator[Run]:
        search = self.search
        problem = search.problem
        given = [search.guess.policy] if self.guessed and search.guess else []
        yield from (run for run in guesses.tried(problem, given) if run.is_bounded)
        sizes = search.scales.states[: search.simple.runs[0].system.nx]
        varied = guesses.tried(problem, itertools.islice(guesses.varied(problem, sizes), 2000))
        # Where a control has no bound, the constants are all of one size, which may be far off.
        bounded = np.isfinite(search.ocp.high - search.ocp.low).all()
        yield from search.simple.runs[: None if bounded else 1]
        yield from (run for run in varied if run.is_bounded)

    def _from(self, run: Run) -> Sweep:
        search = self.search
        progress.report(stage="the sweep")
        run = search.nudged(run)
        ocp = search.ocp_of(run)
        self.made.append(Sweep(ocp, search.options.tol, ocp.path_of(run), search.scales, self.work))
        return self.made[-1]

    def _through_orders(self, sweep: Sweep) -> Checked:
        """Where the order of the events holds an answer back, the next order may do better."""
        best = None
        found = sweep.checked()
        for _ in range(SEARCH.orders):
            true, onward = next_orders(found.extremal, rough_policy(found.extremal), found.run.path)
            if true:
                margin = self.search.options.tol * sweep.size
                if best and found.objective > best.objective - margin:
                    return best
                best = found
                self.gap = sweep.gap
            if not (run := next(guesses.tried(self.search.problem, onward), None)):
                assert best
                return best
            sweep = self._from(run)
            found = sweep.checked()
        raise SolveError("the order of the events did not settle")

    def offer(self) -> None:
        """Hands the search the best policies so far, for when there is no checked answer."""
        with deadline.suspended():
            for sweep in self.made:
                for extremal, error in sweep.stand_ins():
                    self.search.best.offer_stand_in(extremal, error)
            for run in constants(self.search.problem, (0.0, 1.0)):
                self.search.best.offer_run(run, self.search.scales)
