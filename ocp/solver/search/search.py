"""`Search`: all that is known about one problem so far, and how a `Start` is made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Mask, finite, peak
from ocp.numerics.scaling import Scales
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.attempts import Attempts
from ocp.solver.direct.collocation import Collocation, MeshSolution, work_of
from ocp.solver.direct.first_mesh import first_setup
from ocp.solver.direct.setup import Setup
from ocp.solver.form.compartments import Compartments
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.ocp import Ocp
from ocp.solver.form.phases import size_of
from ocp.solver.options import Options
from ocp.solver.runs import Run, trial
from ocp.solver.search.best import BestSoFar
from ocp.solver.search.guesses import Guess, Sketch
from ocp.solver.search.simple import Simple, simple_runs
from ocp.solver.tuning import SEARCH


@dataclass(frozen=True)
class Start:
    """A first mesh, a guess on it, and the attempts to make from there."""

    setup: Setup
    guess: Trajectory | Extremal
    attempts: Attempts
    from_sweep: bool = False
    listed: bool = True  # whether it counts as a start, and its optimum as one of several
    share: float = 1.0  # of the usual work of refinement


@dataclass(frozen=True)
class Source:
    """It is asked for one start after another, as long as `when` holds."""

    name: str
    starts: Callable[[Search], Iterator[Start]]
    when: Callable[[Search], bool]


@dataclass(frozen=True)
class Order:
    """The attempts at one mesh, by what is known; and the sources of starts. See `order`."""

    cold: Attempts
    quick: Attempts
    rival: Attempts
    cautious: Attempts
    near: Attempts
    briefly_near: Attempts
    switching: Attempts
    branch: Attempts
    sources: tuple[Source, ...]
    with_levels: tuple[Source, ...]


class Search:
    """If `independent`, the sweep is to check the answer, and so should not supply its start."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        order: Order,
        guess: Guess | None = None,
        independent: bool = True,
        collocation: Collocation | None = None,
    ) -> None:
        self.problem = problem
        self.options = options
        self.order = order
        self.guess = guess
        self.independent = independent
        self.collocation = collocation or Collocation(order.near)
        self.began = self.collocation.work
        self.patience = SEARCH.work  # what may be `spent` before a failing search gives up
        self.best = BestSoFar(problem, options.tol)
        self.starts = 0  # followed so far, but for those that failed before the first optimum
        self.answered: list[str] = []  # the source of each start that led to an optimum
        self.errors: list[SolveError] = []
        self.known: list[MeshSolution] = []  # first answers that need not be followed again
        self.warnings: list[str] = []
        self.levels: dict[str, Any] | None = None  # the evidence, where controls have levels
        self.series: dict[object, Iterator[Run]] = {}  # that several sources take from
        self._ocps: dict[Problem, Ocp] = {}

    def of(self, problem: Problem, guess: Guess | None = None) -> Search:
        """The search of a related problem, whose work counts with this one's."""
        return Search(problem, self.options, self.order, guess, True, self.collocation)

    def ocp_of(self, run: Run) -> Ocp:
        if run.problem not in self._ocps:
            self._ocps[run.problem] = Ocp(run.problem, run, self.options.tol)
        return self._ocps[run.problem]

    @cached_property
    def simple(self) -> Simple:
        simple = simple_runs(self.problem, self.ocp_of)
        for run in simple.runs:
            self.best.offer_run(run, simple.scales)
        return simple

    @property
    def scales(self) -> Scales:
        return self.simple.scales

    @cached_property
    def ocp(self) -> Ocp:
        """That of the first simple run."""
        return self.ocp_of(self.simple.runs[0])

    @cached_property
    def paths(self) -> list[Trajectory]:
        """Of the simple runs."""
        return [self.ocp.path_of(run) for run in self.simple.runs]

    @cached_property
    def linear(self) -> Mask:
        return self.ocp.linear_controls(self.paths[0], self.ocp.pointwise)

    @cached_property
    def compartments(self) -> Compartments:
        return Compartments(self.ocp, self.paths, self.scales)

    @cached_property
    def first_setup(self) -> Setup:
        """What the problem looks like to the direct method."""
        return self.setup_for(self.ocp, self.paths[0])

    @property
    def spent(self) -> float:
        """The work so far, in iterations on the first mesh."""
        return (self.collocation.work - self.began) / work_of(self.first_setup)

    def setup_for(self, ocp: Ocp, path: Trajectory) -> Setup:
        """Starts with the same knots share a mesh, so equal optima show as equal objectives."""
        paths = [path]
        if np.array_equal(ocp.phases.knots.t, self.ocp.phases.knots.t):
            paths = [one for one in self.paths if np.array_equal(one.t, self.paths[0].t)]
            paths = paths if len(ocp.path_equal) else paths[:1]
        states = np.maximum(self.scales.states, finite(peak(path.x), posinf=0))
        scales = replace(self.scales, states=states)
        return first_setup(ocp, self.options, paths, scales, self.linear, self.compartments)

    def start_at(self, run: Run, attempts: Attempts | None = None, settled: bool = False) -> Start:
        """Unless `settled`, the first solve may stretch all knots in proportion to a free end."""
        run = self.nudged(run)
        ocp = self.ocp_of(run)
        path = ocp.path_of(run)
        setup = self.setup_for(ocp, path)
        if ocp.free_end and not (settled or ocp.has_memory):
            problem = run.problem
            reach = min(problem.end.high, problem.start + 100 * ocp.horizon)
            setup = replace(setup, floating=bool(problem.breaks(reach)))
        return Start(setup, path, attempts or self.order.cold)

    def nudged(self, run: Run) -> Run:
        """With each free time moved a little, to part events that meet by chance."""
        problem = run.problem
        model = problem.model
        if model.step or isinstance(run, Sketch):
            return run
        policy = run.policy
        timed = model.timing_names - model.stepwise_names if problem.undecided else set()
        for i, name in enumerate(n for n in problem.undecided if n in timed):
            step = SEARCH.nudge * size_of(problem, name) / math.sqrt(2 + i)
            value = policy.values[name]
            step *= 1 if value + step < problem.decided[name].high else -1
            policy = policy.with_values({name: value + step})
        if problem.end.free and (problem.events or problem.delays):
            step = SEARCH.nudge * run.system.horizon
            end = problem.end.guess
            policy = policy.ending(end + (step if end + step < problem.end.high else -step))
        if policy is run.policy:
            return run
        nudged = trial(problem, policy)
        return nudged if nudged.is_bounded else run
