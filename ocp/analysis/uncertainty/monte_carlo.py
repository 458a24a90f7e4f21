"""Monte Carlo simulation of fixed policies under sampled inputs."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.events import Event
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask, ignoring_float_errors, peak
from ocp.numerics.inputs import Inputs, moves_time
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy, even_shares
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.simulation.integrator import Integrator
from ocp.numerics.system import System
from ocp.numerics.trajectory import amounts_of, objective_of
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.checks.constraints import BROKEN, excesses_and_durations
from ocp.solver.checks.diagnosis import why_incomplete
from ocp.solver.options import is_large
from ocp.solver.rules import closed_loop, reacts, refuse_delayed
from ocp.solver.solution import Solution

TIMES = 61
BANDED = 500  # the samples whose trajectories are kept
_CHUNK = 250  # samples in one task
_SLOW_CHUNK = 25  # the same, where each takes long
_FEW_STATES = 40
_RTOL = (1e-5, 1e-4)  # the second for a large model, whose plans are found to that
_FINER = 10  # for a first run, whose steps then suit most samples
_ROWS_BETWEEN = 5  # for each of the `TIMES`, where path constraints are checked at the rows

OBJECTIVE, COST, BURDEN, FIRST_OUTCOME = range(4)  # along the last axis of `MonteCarlo.totals`

Result = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class Candidate:
    """A `policy` to meet the samples. Broken constraints are measured against the `scales`.

    The guards react to each sample, unless they are to keep to some `reactions`. So do the
    rules of the file's `plan`, if that is named.
    """

    policy: Policy
    scales: Scales
    reactions: tuple[Event, ...] | None = None
    plan: str | None = None

    @classmethod
    def of(cls, solution: Solution, interventions: Iterable[str]) -> Candidate:
        """With only these `interventions`, so that the others are off as each sample has it."""
        problem = solution.problem
        used = {member for name in interventions for member in problem.members(name)}
        scales = measure_scales(System(problem), solution.path)
        return cls(thinned(solution, used.union(problem.states)), scales)

    @classmethod
    def of_plan(
        cls, problem: Problem, name: str | None, run: Solution, inputs: Iterable[str]
    ) -> Candidate:
        """A rule is carried out afresh in each sample, unless nothing there can change it."""
        candidate = cls.of(run, problem.interventions)
        plan = problem.model.plans.get(name or "")
        members = [member for one in inputs for member in problem.members(one)]
        if not (plan and reacts(problem.model, plan, members)):
            return candidate
        refuse_delayed(problem, plan)
        return replace(candidate, plan=name)

    def sizes(self, problem: Problem) -> Array:
        """Of the constraints, in the file's order."""
        system = System(problem)
        sizes = np.append(self.scales.path[: len(system.path_equal)], self.scales.final)
        return sizes[system.equations.file_order]


def thinned(solution: Solution, names: Collection[str]) -> Policy:
    """What the solution chooses for these `names`, in few rows, since each row costs a step."""
    policy = solution.choices
    keep = _douglas_peucker(policy.t, solution.path.u, 1e-6 if solution.constraints else 1e-3)
    if solution.problem.firings:  # a pulse reads the row after it
        jumps = np.diff(policy.t) == 0
        keep[1:] |= jumps
        keep[:-1] |= jumps
    return Policy(
        policy.t[keep],
        {name: column[keep] for name, column in policy.controls.items() if name in names},
        {name: value for name, value in policy.values.items() if name in names},
    )


def _douglas_peucker(t: Array, u: Array, tol: float) -> Mask:
    """The rows without which straight lines would miss the policy (Douglas and Peucker).

    A miss counts for less where it lasts under a hundredth of the horizon.
    """
    keep = np.zeros(len(t), bool)
    u = u / np.where(peak(u) > 0, peak(u), 1)
    stack = [(0, len(t) - 1)]
    while stack:
        first, last = stack.pop()
        keep[[first, last]] = True
        if last > first + 1 and t[last] > t[first]:
            share = (t[first + 1 : last, None] - t[first]) / (t[last] - t[first])
            line = u[first] + share * (u[last] - u[first])
            miss = np.abs(line - u[first + 1 : last]).max(axis=1, initial=0)
            if miss.max() * min(1, 100 * (t[last] - t[first]) / (t[-1] - t[0])) > tol:
                middle = first + 1 + int(miss.argmax())
                stack += [(first, middle), (middle, last)]
    return keep


class Simulator:
    """One candidate on one problem, for samples that change only parameters and initial states."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        model = problem.model
        policy = candidate.policy
        groups = [{*members.values()} for members in families(problem.states).values()]
        self.sums = np.array([[name in one for one in groups] for name in problem.states], float)
        if candidate.plan is not None:
            problem, policy = closed_loop(problem, model.plans[candidate.plan])
        problem = problem.deciding(policy.values, float(policy.t[-1]))
        self.system = system = System(problem.reacting(candidate.reactions))
        self.policy = policy
        self.scales = candidate.scales
        # Beyond this, each path constraint counts as broken.
        self.slack = BROKEN * candidate.scales.path[: len(system.path_equal)]
        # A stock or a capacity is at its tightest on one of the policy's own rows.
        may_peak = system.path_uses[0][:, ~system.equations.has_no_feedback].any()
        between = _ROWS_BETWEEN if may_peak or not all(c.step for c in system.controls) else 1
        between = between if len(system.path_equal) else 1
        t, u, self._x0 = policy.rows(system, even_shares(1 + (TIMES - 1) * between))
        self.integrator = Integrator(system, t, u, self._x0, _RTOL[is_large(problem)], floor=100)
        self.times = np.linspace(t[0], t[-1], TIMES)

    def inputs_for(self, inputs: Inputs, rows: Array) -> list[Array]:
        """The parameters and the initial states for these samples, with the decided values."""
        problem = self.system.problem
        decided = [problem.parameters[name] for name in problem.decided]
        return inputs(np.hstack([rows, np.tile(decided, (len(rows), 1))]))[:2]

    def with_own_values(self, x0: Array) -> Array:
        """The free initial values are the policy's, whatever `x0` has for them."""
        whole = np.broadcast_to(self._x0, (*x0.shape[:-1], len(self._x0))).copy()
        whole[..., : x0.shape[-1]] = x0
        return np.where(self.system.x_low < self.system.x_high, self._x0, whole)

    def at_own_values(self) -> Result:
        return self._run(self.system.p, self._x0, _FINER)

    def find_steps(self) -> None:
        """Every later run starts from these, so the order of the samples does not matter."""
        with contextlib.suppress(InputError):
            self.integrator(self.system.p, self._x0, _FINER)

    def __call__(self, p: Array, x0: Array) -> Result:
        return self._run(p, self.with_own_values(x0), 1)

    def _run(self, p: Array, x0: Array, finer: float) -> Result:
        """The objective and `amounts_of`; each excess and its duration; the states over time."""
        path = self.integrator(p, x0, finer).at_rows()
        system = copy.copy(self.system)
        system.p = p
        objective = system.problem.model.sign * objective_of(system, path)
        totals = np.append(objective, amounts_of(system, path))
        if not (path.complete and np.isfinite(totals).all()):
            values = dict(zip(system.problem.parameters, p.tolist(), strict=True))
            raise SolveError(why_incomplete(System(system.problem.with_values(values)), path))
        excess, duration = excesses_and_durations(system, path, self.slack)
        sums = path.x[:, : len(self.sums)] @ self.sums
        return totals, excess, duration, between_rows(path.t, sums, self.times, self.times)


def keeps_layout(problem: Problem, names: Sequence[str], rows: Array) -> bool:
    """Whether the samples leave alone all that an `Integrator` fixes when it is made.

    That is every time, the order, the history, and the values of what is off.
    """
    model = problem.model
    fixed = [*filter(None, (model.order, model.step)), *model.history.values()]
    for spec in (*model.controls.values(), *model.decided.values()):
        fixed += [*spec.settings.values(), *spec.levels]
    sampled = {member for name in names for member in problem.members(name)}
    apart = sampled.isdisjoint(model.timing_names | model.reached(fixed))
    return apart and not moves_time(problem, names, rows)


def _sharing_a_layout(
    problem: Problem, candidates: list[Candidate], names: list[str], rows: Array
) -> Callable[[int], list[Result]]:
    """What gives the results of a row. Each candidate's one simulator serves all rows."""
    inputs = Inputs(problem, [*names, *problem.decided])
    prepared = []
    for candidate in candidates:
        simulator = Simulator(problem, candidate)
        simulator.find_steps()
        p, x0 = simulator.inputs_for(inputs, rows)
        prepared.append((simulator, p, x0))

    def results(i: int) -> list[Result]:
        if not all(np.isfinite(np.append(p[i], x0[i])).all() for _, p, x0 in prepared):
            return _afresh(problem, candidates, names, rows, i)  # this says what has no value
        return [simulator(p[i], x0[i]) for simulator, p, x0 in prepared]

    return results


def _afresh(
    problem: Problem, candidates: list[Candidate], names: list[str], rows: Array, i: int
) -> list[Result]:
    changed = problem.with_values(dict(zip(names, rows[i].tolist(), strict=True)))
    return [Simulator(changed, candidate).at_own_values() for candidate in candidates]


@ignoring_float_errors
def _chunk(
    candidates: list[Candidate], names: list[str], problem: Problem, task: tuple[Array, bool]
) -> Arrays:
    rows, banded = task
    results: Callable[[int], list[Result]] = partial(_afresh, problem, candidates, names, rows)
    if keeps_layout(problem, names, rows):
        results = _sharing_a_layout(problem, candidates, names, rows)
    shape = (len(rows), len(candidates))
    totals = np.full((*shape, FIRST_OUTCOME + len(problem.model.outcomes)), np.nan)
    excess = np.zeros((*shape, len(problem.model.constraints)))
    duration = np.zeros_like(excess)
    states = np.full((*shape, TIMES, len(families(problem.states))), np.nan, np.float32)
    messages = [""] * len(rows)
    for i in range(len(rows)):
        try:
            totals[i], excess[i], duration[i], states[i] = zip(*results(i), strict=True)
        except (InputError, SolveError) as error:
            messages[i] = str(error).splitlines()[0]
    return {
        "totals": totals,
        "excess": excess,
        "duration": duration,
        "states": states if banded else states[:0],
        "messages": np.array(messages),
    }


@dataclass(frozen=True)
class MonteCarlo:
    """By sample and policy. A sample that failed is NaN, and has a message."""

    totals: Array
    excess: Array  # of each constraint at its worst, in its own units
    sizes: Array  # of the constraints, by policy
    duration: Array  # for which each is broken
    states: Array
    messages: list[str]
    extinct: Mask | None = None  # with noise: whether no one is infected at the end
    by_state: tuple[Array, Array] | None = None  # the final values, and the peaks

    @property
    def broken(self) -> Mask:
        return self.excess > BROKEN * self.sizes

    @property
    def good(self) -> Mask:
        return np.asarray(np.isfinite(self.totals[:, 0, OBJECTIVE]))


def simulate_samples(
    problem: Problem, candidates: list[Candidate], names: list[str], rows: Array
) -> MonteCarlo:
    model = problem.model
    slow = model.has_memory or model.guards or len(problem.states) > _FEW_STATES
    size = _SLOW_CHUNK if slow or not keeps_layout(problem, names, rows) else _CHUNK
    tasks = [(rows[i : i + size], i < BANDED) for i in range(0, len(rows), size)]
    parts = list(resumable_map(partial(_chunk, candidates, names), problem, tasks, "samples"))
    messages = [message for part in parts for message in part["messages"].tolist()]
    keys = ("totals", "excess", "duration", "states")
    totals, excess, duration, states = (np.concatenate([one[k] for one in parts]) for k in keys)
    sizes = np.array([candidate.sizes(problem) for candidate in candidates])
    return MonteCarlo(totals, excess, sizes, duration, states, messages)
