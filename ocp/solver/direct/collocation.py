"""Solves one mesh, by the first of a list of attempts that converges."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import deadline
from ocp.solver.direct.attempts import NEAR, Attempt, Attempts, Solver
from ocp.solver.direct.nlp import active_set, interior_point, ipopt
from ocp.solver.direct.transcription import staged_nlp
from ocp.solver.direct.transcription.mesh import PLAIN, SWITCH, Mesh
from ocp.solver.direct.transcription.nodal_nlp import NodalNlp
from ocp.solver.direct.transcription.outcome import Stop
from ocp.solver.direct.transcription.radau import Transcription
from ocp.solver.direct.transcription.setup import Setup
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult

log = logging.getLogger("ocp")

_OVERHEAD = 30  # an iteration's fixed cost, in intervals
_IPOPT_COST = 2  # an iteration of IPOPT, against one by stages
_BELOW_ZERO = 1e-3  # of its size: how far a compartment may dip on a coarse mesh
_RESCALE = 1e-3  # an objective this far from its scale is solved for again


class Stopped(SolveError):
    """No attempt converged. `stop` is how the last one ended."""

    def __init__(self, attempt: Attempt, stop: Stop) -> None:
        super().__init__(f"{attempt.name} {stop.value}")
        self.stop = stop


@dataclass(frozen=True)
class Stage:
    """One solved mesh. `setup` has the mesh and the scales as the answer left them."""

    setup: Setup
    trajectory: Trajectory
    stretch: Array  # by edge: the factor by which the solve changed the phase that ends there
    doubtful: bool  # it met negative curvature, or needed more than one attempt

    @property
    def lowest(self) -> Array:
        """Each state's least value, in units of its size."""
        nodes = self.trajectory.at(self.setup.mesh.k, self.setup.mesh.s)
        return np.asarray(nodes.x.min(axis=0) / self.setup.scales.states)


class Transcribed(Protocol):
    def nlp(self, warm: bool) -> Nlp: ...

    def read(self, result: NlpResult) -> tuple[Trajectory, Mesh]: ...


class Collocation:
    """One back end, with a count of its `iterations` and of its `work`, in intervals iterated.

    It may have a fixed `degree`. Unless `staged`, all goes to its IPOPT.
    """

    def __init__(
        self,
        backend: ipopt.Backend = ipopt.solve,
        transcribe: Callable[[Setup, Path | Trajectory], Transcribed] = Transcription,
        degree: int | None = None,
        staged: bool = False,
    ) -> None:
        self._backend, self._transcribe, self.degree = backend, transcribe, degree
        self._staged, self.iterations, self.work = staged, 0, 0

    def cost(self, setup: Setup) -> int:
        """The work of one iteration on this mesh."""
        return (setup.mesh.count + _OVERHEAD) * (1 if self._staged else _IPOPT_COST)

    def _applicable(self, attempts: Attempts, setup: Setup) -> Attempts:
        staged = self._staged and staged_nlp.fits(setup)
        can = {Solver.INTERIOR_POINT: staged, Solver.ACTIVE_SET: staged and setup.only_bounds}
        return tuple(
            a
            for a in attempts
            if can.get(a.solver, not (staged and (a.stand_in or setup.system.nx > a.states)))
        )

    def solve(self, setup: Setup, guess: Path | Trajectory, attempts: Attempts = NEAR) -> Stage:
        """Raises `Stopped` if none converges."""
        failure = None
        for attempt in self._applicable(attempts, setup):
            try:
                stage = self._attempt(attempt, setup, guess)
            except Stopped as error:
                failure = error
                continue
            ratio = stage.trajectory.scales.objective / setup.scales.objective
            if not _RESCALE < ratio < 1 / _RESCALE and isinstance(guess, Path):
                with contextlib.suppress(Stopped):
                    stage = self.solve(stage.setup, stage.trajectory)
            return replace(stage, doubtful=True) if failure and not attempt.warm else stage
        raise failure or Stopped(attempts[0], Stop.STALLED)

    def _attempt(self, attempt: Attempt, setup: Setup, guess: Path | Trajectory) -> Stage:
        staged = attempt.solver in (Solver.ACTIVE_SET, Solver.INTERIOR_POINT)
        stop, iterations, nonconvex, read = (self._by_stages if staged else self._by_ipopt)(
            attempt, setup, guess
        )
        intervals = setup.mesh.count
        self.iterations += iterations
        self.work += (iterations + 3) * (intervals + _OVERHEAD) * (1 if staged else _IPOPT_COST)
        stage = _stage(setup, *read(), nonconvex) if stop is Stop.CONVERGED else None
        log.debug(
            "%s, %d intervals, %d iterations: %s", attempt.name, intervals, iterations, stop.value
        )
        deadline.remaining()
        if not stage:
            raise Stopped(attempt, stop)
        lowest = stage.lowest[setup.compartments.positive].min(initial=0) if not attempt.warm else 0
        if attempt.state_bounds and lowest < -_BELOW_ZERO / 2:
            return self.solve(stage.setup, stage.trajectory)  # the problem has no such bounds
        if lowest < -50 * _BELOW_ZERO:
            raise Stopped(attempt, Stop.NEGATIVE)
        return stage

    def _by_stages(self, attempt: Attempt, setup: Setup, guess: Path | Trajectory) -> _Run:
        if attempt.solver is Solver.ACTIVE_SET:
            assert isinstance(guess, Trajectory)
            nodal = NodalNlp(setup, guess)
            stop, point, iterations = active_set.solve(nodal, attempt.iterations)
            return stop, iterations, False, lambda: nodal.read(point)
        nlp = staged_nlp.StagedNlp(setup, guess)
        gap = attempt.gap * float(np.clip(setup.tol / 1e-6, 1e-2, 10))
        found = interior_point.solve(nlp, attempt.iterations, attempt.warm, gap)
        return found.stop, found.iterations, found.nonconvex, lambda: nlp.read(*found[1:3])

    def _by_ipopt(self, attempt: Attempt, setup: Setup, guess: Path | Trajectory) -> _Run:
        if attempt.state_bounds:
            floor = np.where(setup.compartments.positive, -_BELOW_ZERO, -np.inf)
            setup = replace(setup, lower_bounds=floor * setup.scales.states)
        transcription = self._transcribe(setup, guess)
        nlp = transcription.nlp(attempt.warm)
        monotone = attempt.solver is Solver.MONOTONE_IPOPT
        found = self._backend(nlp, ipopt.settings(nlp, setup, attempt.iterations, monotone))
        return found.stop, found.iterations, found.nonconvex, lambda: transcription.read(found)


_Run = tuple[Stop, int, bool, Callable[[], tuple[Trajectory, Mesh]]]


def _stage(setup: Setup, trajectory: Trajectory, mesh: Mesh, nonconvex: bool) -> Stage:
    stretch = np.ones(len(mesh.edges))
    if mesh is not setup.mesh:
        knots = np.flatnonzero(mesh.kinds != PLAIN)
        moves = mesh.kinds[knots] == SWITCH
        factors = np.diff(mesh.edges[knots]) / np.diff(setup.mesh.edges[knots])
        stretch[knots[1:]] = np.where(moves[1:] | moves[:-1], factors, 1)
    return Stage(
        replace(setup, mesh=mesh, scales=trajectory.scales), trajectory, stretch, nonconvex
    )
