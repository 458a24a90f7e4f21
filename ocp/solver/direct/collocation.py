"""Solves one mesh, by the first of a list of attempts that converges."""

from __future__ import annotations

import contextlib
import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array
from ocp.runtime import deadline
from ocp.runtime.extras import installed
from ocp.solver.direct.attempts import Attempt, Attempts, Solver, Stop
from ocp.solver.direct.nlp import active_set, cyipopt_solver, interior_point, ipopt
from ocp.solver.direct.nlp.pyomo_dae import PyomoNlp
from ocp.solver.direct.nlp.sparse_nlp import SparseNlp
from ocp.solver.direct.nlp.staged_nlp import StagedNlp
from ocp.solver.direct.setup import Setup
from ocp.solver.direct.transcription.answer import Answer, extremal_of
from ocp.solver.direct.transcription.guess import Seed
from ocp.solver.direct.transcription.transcription import Transcription
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.mesh import Edge
from ocp.solver.tuning import MESH, NLP

log = logging.getLogger("ocp")

_SETTLING = 25  # solves, for the knots of a model with memory


class Stopped(SolveError):
    """No attempt converged. `stop` is how the last one ended."""

    def __init__(self, attempt: Attempt, stop: Stop) -> None:
        super().__init__(f"{attempt.name} {stop.value}")
        self.stop = stop


@dataclass(frozen=True, eq=False)
class MeshSolution:
    """The answer on one mesh. `setup` has the mesh, timings and scales as the answer left them."""

    setup: Setup
    extremal: Extremal
    stretch: (
        Array  # by edge: the factor by which the solve changed a switch's phase that ends there
    )
    moves: Array  # of the timings, as shares of their sizes
    nonconvex: bool  # it met negative curvature, or a cold attempt failed
    rough: bool = False  # the barrier was left large, so it must be solved again before a check

    @property
    def objective(self) -> float:
        return self.extremal.objective


def work_of(setup: Setup, attempt: Attempt | None = None) -> int:
    """That of one iteration on this mesh, in intervals: by an `attempt`, or the fastest solver."""
    by_stages = setup.options.backend == "casadi" and not setup.ocp.has_memory
    factor = 1 if by_stages else NLP.ipopt_work
    if attempt and attempt.solver is Solver.IPOPT:
        factor = NLP.ipopt_work
    if attempt and attempt.solver is Solver.MONOTONE_IPOPT:
        factor = NLP.monotone_work
    return (setup.mesh.count + NLP.iteration_overhead) * factor


class Collocation:
    """It counts its `iterations`, and its `work` in intervals iterated.

    `near` are the attempts from an earlier answer.
    """

    def __init__(self, near: Attempts) -> None:
        self.near = near
        self.iterations = 0
        self.work = 0

    def solve(
        self, setup: Setup, guess: Seed, attempts: Attempts, limit: float = math.inf
    ) -> MeshSolution:
        """Raises `Stopped` if no attempt converges. After a failure, work stops at `limit`."""
        found = self._by_first_attempt(setup, guess, attempts, limit)
        ratio = found.extremal.scales.objective / setup.scales.objective
        if not NLP.rescaled < ratio < 1 / NLP.rescaled and not isinstance(guess, Extremal):
            with contextlib.suppress(Stopped):
                again = self._by_first_attempt(found.setup, found.extremal, attempts)
                found = replace(again, moves=again.moves + found.moves, nonconvex=found.nonconvex)
        return self._settled(found) if setup.ocp.has_memory else found

    def _settled(self, found: MeshSolution) -> MeshSolution:
        """With memory, the NLP is exact only where the knots were. So solve until they stay put.

        The trust region shrinks whenever they turn back.
        """
        for _ in range(_SETTLING):
            moves = found.moves
            longest = np.abs(moves).max(initial=0)
            if longest < np.sqrt(found.setup.options.tol) / 10:
                break
            found = self._by_first_attempt(found.setup, found.extremal, self.near)
            if found.moves @ moves < 0:
                radius = min(found.setup.radius, np.abs(found.moves).max()) / 2
                found = replace(found, setup=replace(found.setup, radius=radius))
        radius = min(MESH.trust_radius, max(4 * found.setup.radius, MESH.trust_radius / 10))
        return replace(found, setup=replace(found.setup, radius=radius))

    def _by_first_attempt(
        self, setup: Setup, guess: Seed, attempts: Attempts, limit: float = math.inf
    ) -> MeshSolution:
        transcription = Transcription(setup, guess)
        failure = None
        for attempt in attempts:
            if not attempt.applies(transcription.setup):
                continue
            left = (limit - self.work) / work_of(setup, attempt) if failure else math.inf
            if left < 1:
                break
            try:
                within = replace(attempt, iterations=int(min(attempt.iterations, left)))
                found = self._attempt(within, transcription)
            except Stopped as error:
                failure = error
                continue
            return replace(found, nonconvex=True) if failure and not attempt.warm else found
        raise failure or Stopped(attempts[0], Stop.STALLED)

    def _attempt(self, attempt: Attempt, transcription: Transcription) -> MeshSolution:
        setup = transcription.setup
        by_stages = attempt.solver in (Solver.ACTIVE_SET, Solver.INTERIOR_POINT)
        run = _by_stages if by_stages else _by_ipopt
        stop, iterations, nonconvex, answer = run(attempt, transcription)
        intervals = setup.mesh.count
        self.iterations += iterations
        self.work += (iterations + 3) * work_of(setup, attempt)
        log.debug(
            "%s, %d intervals, %d iterations: %s", attempt.name, intervals, iterations, stop.value
        )
        deadline.remaining()
        if not answer:
            raise Stopped(attempt, stop)
        found = _solution(transcription, answer, nonconvex)
        found = replace(found, rough=by_stages and attempt.last_mu > Attempt.last_mu)
        if attempt.warm:
            return found
        scaled = answer.x / found.setup.scales.states
        lowest = scaled[..., setup.compartments.positive].min(initial=0)
        if attempt.floors and lowest < -NLP.negative_floor / 2:  # the problem has no such floors
            return self._by_first_attempt(found.setup, found.extremal, self.near)
        if lowest < -50 * NLP.negative_floor:
            raise Stopped(attempt, Stop.NEGATIVE)
        return found


_Result = tuple[Stop, int, bool, Answer | None]  # with the iterations, and whether it was nonconvex


def _by_stages(attempt: Attempt, transcription: Transcription) -> _Result:
    nlp = StagedNlp(transcription)
    if attempt.solver is Solver.ACTIVE_SET:
        found = active_set.solve(nlp, attempt.iterations)
    else:
        found = interior_point.solve(nlp, attempt)
    answer = nlp.read(found.point, found.multipliers) if found.stop is Stop.CONVERGED else None
    return found.stop, found.iterations, found.nonconvex, answer


def _by_ipopt(attempt: Attempt, transcription: Transcription) -> _Result:
    backend = transcription.setup.options.backend
    layout = (PyomoNlp if backend == "pyomo" else SparseNlp)(transcription, attempt.floors)
    nlp = layout.nlp(attempt.warm)
    solve = cyipopt_solver.solve if backend != "casadi" and installed("cyipopt") else ipopt.solve
    found = solve(nlp, ipopt.settings(nlp, transcription.setup, attempt))
    answer = layout.read(found) if found.stop is Stop.CONVERGED else None
    return found.stop, found.iterations, found.nonconvex, answer


def _solution(transcription: Transcription, answer: Answer, nonconvex: bool) -> MeshSolution:
    setup = transcription.setup
    decisions = transcription.decisions
    extremal = extremal_of(transcription, answer)
    mesh = extremal.mesh
    stretch = np.ones(len(mesh.edges))
    if setup.switches:
        anchors = np.flatnonzero(mesh.kinds >= Edge.SWITCH)
        moving = mesh.kinds[anchors] == Edge.SWITCH
        factors = np.diff(mesh.edges[anchors]) / np.diff(setup.mesh.edges[anchors])
        stretch[anchors[1:]] = np.where(moving[1:] | moving[:-1], factors, 1)
    moves = (answer.decisions[decisions.times] - decisions.timings.values) / decisions.timings.sizes
    setup = replace(setup, mesh=mesh, timings=extremal.timings, scales=extremal.scales)
    return MeshSolution(setup, extremal, stretch, moves, nonconvex)
