"""One problem's first meshes and starts: an answer from one guess, and then its rivals."""

from __future__ import annotations

import contextlib
import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Mask, peak
from ocp.numerics.compartments import Compartments
from ocp.numerics.integration import Path, objective_of
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import BINDS, Trajectory
from ocp.runtime import deadline, progress
from ocp.solver.checks.agreement import gaps
from ocp.solver.checks.verification import Checked
from ocp.solver.direct.attempts import FIRST, RIVAL, Attempts, Kind, classify
from ocp.solver.direct.collocation import Collocation, Stage, Stopped
from ocp.solver.direct.free_final_time import anchored
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.refinement.refine import Refinement
from ocp.solver.direct.transcription.control_basis import first_shapes
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import LARGE, Setup
from ocp.solver.initial_guesses import (
    constant_guesses,
    graded_edges,
    random_guesses,
    straight_guess,
    with_last_layer,
)
from ocp.solver.user_guess import through_guessed_states

log = logging.getLogger("ocp")

_SMOOTH_MESH = (14, 5)  # intervals and degree
_LOOSE_MESH = (10, 4)
_LARGE_MESH = (20, 3)  # an interval's work grows with the cube of states times degree
_CONSTRAINED_MESH = (30, 3)
_SWITCHING_MESH = (50, 3)
_REFINEMENT_WORK = 2000  # iterations on the first mesh, at the default tolerance
_STARTS = 6  # at most, unless more are asked for
_LEAST_WORK = 9000  # for the rivals of a small model: about four, in a third of a second
_RIVAL_ITERATIONS = (35, 80)  # the range within which a rival may use all of that work
_FINISHED = 3  # of them
_SAME = 1e-4  # of the objective: two rough answers on one mesh that differ less are one optimum
_LISTED = 1e-3  # the tolerance of an optimum that is clearly not the best
_CUT_SHORT = "the time limit cut short the search for a better optimum."


@dataclass
class Found:
    """The distinct optima that passed the check, the best first. `stage` is the best one's."""

    optima: list[Checked]
    stage: Stage
    coarse: Stage  # the first mesh's answer
    starts: int = 1
    relaxation: dict[str, object] | None = None
    started_from: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def best(self) -> Checked:
        return self.optima[0]

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Around a search for a better optimum: if time runs out, this one still stands."""
        try:
            yield
        except deadline.OutOfTime:
            if _CUT_SHORT not in self.warnings:
                self.warnings.append(_CUT_SHORT)


class Search:
    """`first` holds the first guesses and their sizes, where constant policies will not do."""

    def __init__(
        self,
        system: System,
        tol: float,
        collocation: Collocation,
        incumbent: Incumbent,
        first: tuple[list[Path], Scales] | None = None,
    ) -> None:
        self.system, self.tol = system, tol
        self.collocation, self.incumbent = collocation, incumbent
        self.paths, self.scales = first or constant_guesses(system)
        self.constants = [*self.paths]  # the first of the `paths` may yet be improved

    def of(self, system: System, first: tuple[list[Path], Scales] | None = None) -> Search:
        """The search of a related problem, whose work counts with this one's."""
        return Search(system, self.tol, self.collocation, self.incumbent, first)

    @cached_property
    def linear(self) -> Mask:
        path = self.paths[0]
        return self.system.linear_controls(path.x, path.u, path.clock)

    @cached_property
    def kind(self) -> Kind:
        return classify(self.system, self.linear)

    @cached_property
    def compartments(self) -> Compartments:
        return Compartments(self.system, [*self.paths], self.scales)

    def setup(self, path: Path, finer: int = 1) -> Setup:
        """Every start gets the same mesh, so that equal optima show as equal objectives."""
        system, end = self.system, self.system.problem.end
        first = self.paths if path.t[-1] == self.paths[0].t[-1] else [path]
        first = first if len(system.path_equal) else first[:1]
        switching = self.linear.any() or system.rated.any()
        count, degree = _SMOOTH_MESH if self.tol < 1e-4 else _LOOSE_MESH
        if system.nx > LARGE:
            count, degree = _LARGE_MESH
        elif switching or len(system.path_equal):
            count, degree = _SWITCHING_MESH if switching else _CONSTRAINED_MESH
        count = count * finer * degree // (self.collocation.degree or degree)
        edges = graded_edges(system, first, self.scales.states, count)
        if system.pointwise.any() and not (switching or len(system.path_equal)):
            edges = with_last_layer(edges, [0.1, 0.01])
        degree = self.collocation.degree or (degree if len(edges) < 200 else 3)
        mesh = Mesh.through(edges, degree, system.problem.breaks(edges[-1]))
        reach = min(end.high, 100 * edges[-1] - 99 * edges[0])
        floating = end.free and bool(system.problem.breaks(reach))
        shapes = first_shapes(system, self.linear)
        scales = replace(
            self.scales, states=np.maximum(self.scales.states, np.nan_to_num(peak(path.x)))
        )
        return Setup(
            system, mesh, shapes, self.linear, scales, self.compartments, end, floating, self.tol
        )

    def coarse(self, path: Path, attempts: Attempts | None = None) -> Stage:
        """A first answer from `path`. Raises `Stopped` if there is none."""
        progress.report(stage="solving on the first mesh")
        failure = None
        for finer, group in itertools.groupby(attempts or FIRST[self.kind], lambda a: a.finer):
            setup = self.setup(path, finer)
            try:
                stage = self.collocation.solve(setup, path, tuple(group))
                return anchored(stage, self.setup, self.collocation) if setup.floating else stage
            except Stopped as error:
                failure = error
        assert failure
        raise failure

    def coarse_each(self, paths: Iterable[Path]) -> Iterator[Stage]:
        """The first answers of those `paths` that lead to one."""
        for path in paths:
            with contextlib.suppress(SolveError):
                yield self.coarse(path)

    def refinement(self, stage: Stage, share: float = 1) -> Refinement:
        """With a budget of work in proportion to the mesh of `stage`."""
        allowed = share * _REFINEMENT_WORK * max(1, 1e-6 / self.tol) ** 0.25
        limit = self.collocation.work + allowed * self.collocation.cost(stage.setup)
        return Refinement(self.collocation, self.incumbent, limit)

    def finish(self, coarse: Stage, share: float = 1) -> Found:
        """Raises `SolveError` unless the refined answer passes its check."""
        checked, stage = self.refinement(coarse, share).finish(coarse, self.tol)
        return Found([checked], stage, coarse)

    def guesses(self) -> Iterator[Path]:
        varied = random_guesses(self.system, self.scales)
        yield self.paths[0]
        if drawn := through_guessed_states(self.system, self.paths[0]):
            yield drawn
        if straight := straight_guess(self.system, self.paths[0], self.scales):
            yield straight
        # Constant policies soon break a supply or a budget, but they do reach either side of a cap.
        only_caps = not (self.system.path_uses[1].any() or len(self.system.final_equal))
        for path in sorted(self.paths[1:], key=lambda path: objective_of(self.system, path)):
            yield from (path, next(varied)) if only_caps else (next(varied), path)
        yield from varied

    def in_doubt(self, found: Found) -> bool:
        """Whether there are signs that the problem has other optima."""
        system = self.system
        constrained = (found.stage.trajectory.binding > BINDS).any() or any(
            status.active and status.kind != "path" for status in found.best.constraints
        )
        shaped = self.linear.any() or system.problem.end.free
        unbounded = (system.high - system.low == float("inf")).any()
        untried = through_guessed_states(system, self.paths[0])
        return system.has_choices and bool(
            found.coarse.doubtful or constrained or shaped or unbounded or untried
        )

    def with_rivals(self, found: Found, guesses: Iterator[Path], starts: int | None) -> Found:
        """`found`, or a better optimum from other guesses, with `starts` tried in all.

        By default they get a third of the work so far, unless they lead somewhere new.
        """
        known, work, nx = [found.coarse, found.stage], self.collocation.work, self.system.nx
        allowed = max(work / 3, _LEAST_WORK / (1 + (nx / 10) ** 2)) * (nx <= LARGE)
        iterations = int(
            np.clip(allowed / self.collocation.cost(found.coarse.setup), *_RIVAL_ITERATIONS)
        )
        attempts = tuple(replace(attempt, iterations=iterations) for attempt in RIVAL)
        with found.kept():
            for count, path in enumerate(
                itertools.islice(guesses, max((starts or _STARTS) - found.starts, 0))
            ):
                # As a guess, the next rival will take as much as the others have.
                expected = (self.collocation.work - work) * (count + 1) / max(count, 1)
                if not starts and len(known) == 2 and expected >= allowed:
                    break
                found.starts += 1
                log.debug("start %d", found.starts)
                with contextlib.suppress(SolveError):
                    rival = self.coarse(path, FIRST[self.kind] if starts else attempts)
                    if not any(_same(rival.trajectory, stage.trajectory) for stage in known):
                        known.append(rival)
            rivals = sorted(known[2:], key=lambda stage: stage.trajectory.objective)
            for rival in rivals[: (starts or _FINISHED) - 1]:
                with contextlib.suppress(SolveError):
                    self._admit(found, rival)
        return found

    def _admit(self, found: Found, rival: Stage) -> None:
        """A rival is refined roughly first, and in full only if it may then still be the best."""
        refinement, tol = self.refinement(rival, 0.4), max(self.tol, _LISTED)
        stage, error = refinement.refine(rival, tol, switches=False)
        if any(_same(stage.trajectory, known.trajectory, error) for known in found.optima):
            return
        behind = stage.trajectory.objective - found.best.objective
        if behind < 2 * error * stage.trajectory.scales.objective:
            tol = self.tol
        checked, stage = refinement.finish(stage, tol, switches=tol == self.tol)
        self.merge(found, Found([checked], stage, rival), tol)

    def merge(self, found: Found, other: Found, tol: float) -> None:
        """Adds the `other` optimum to those `found`, unless it is one of them within `tol`."""
        for known in found.optima:
            gap = gaps(other.best.trajectory, known.trajectory)
            # Linear controls can differ much at no cost, so there the objective alone decides.
            if gap.objective < 10 * tol and (gap.control < 0.1 or self.linear.any()):
                return
        found.optima = sorted([*found.optima, other.best], key=lambda optimum: optimum.objective)
        if found.best is other.best:
            found.stage, found.started_from = other.stage, other.started_from


def _same(one: Trajectory, other: Trajectory, error: float = _LISTED) -> bool:
    """Whether two rough answers, whose objectives have about this `error`, are one optimum.

    If `one` is only a little worse, it is of no interest either way.
    """
    gap = gaps(one, other)
    near = _LISTED if one.objective > other.objective else _SAME
    return gap.objective < near or (gap.objective < 3 * error and gap.control < 0.03)
