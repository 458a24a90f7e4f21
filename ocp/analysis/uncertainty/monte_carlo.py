"""Monte Carlo simulation of fixed policies under sampled inputs."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask, ignoring_float_errors, peak
from ocp.numerics.evaluation import at_points
from ocp.numerics.inputs import Inputs, moves_time
from ocp.numerics.integration import Path, PolicyIntegrator, amounts_of
from ocp.numerics.scaling import violations
from ocp.numerics.system import System
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.checks.diagnosis import why_incomplete
from ocp.solver.simulation import policy_rows, roughly_following
from ocp.solver.solution import Solution

TIMES = 61
BANDED = 500  # the samples whose trajectories are kept
_CHUNK, _SPECIAL_CHUNK = 50, 10
_WIDE_CHUNK = 250  # where samples run side by side, and their paths are small

OBJECTIVE, COST, BURDEN, FIRST_OUTCOME = range(4)  # along the last axis of `MonteCarlo.totals`

Result = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Policy:
    """`columns` holds t, the controls in use, and the free initial values."""

    controls: tuple[str, ...]
    columns: dict[str, Array]
    sizes: Array  # of the constraints
    switches: Mapping[str, tuple[float, ...]] | None = None  # if triggers keep to a schedule

    @classmethod
    def of(cls, solution: Solution, controls: Sequence[str]) -> Policy:
        problem = solution.problem
        sizes = np.array([outcome.size for outcome in solution.constraints])
        keep = _douglas_peucker(solution.t, solution.path.u, 1e-6 if len(sizes) else 1e-3)
        if problem.firings:  # a pulse reads the row after it
            jumps = np.diff(solution.t) == 0
            keep[1:] |= jumps
            keep[:-1] |= jumps
        names = [
            "t",
            *problem.controls,
            *problem.decided,
            *(name for name, r in problem.initial.items() if r.free),
        ]
        return cls(tuple(controls), {name: solution[name][keep] for name in names}, sizes)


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


class _PolicySimulator:
    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.system = system = System(problem.using(policy.controls))
        model, self._sizes = problem.model, policy.sizes
        between = 5 if len(system.path_equal) else 1  # path constraints are checked at the rows
        t, u, self.x0 = policy_rows(system, policy.columns, 1 + (TIMES - 1) * between)
        self._integrator = PolicyIntegrator(system, t, u, self.x0, 1e-5, small=100)
        self._integrator(system.p, self.x0, finer=10)  # these steps then suit most samples
        self._rows = np.searchsorted(t, np.linspace(t[0], t[-1], TIMES) - 1e-9 * (t[-1] - t[0]))
        self._sums = np.array(
            [
                [name in members.values() for name in problem.states]
                for members in families(problem.states).values()
            ],
            float,
        )
        ordered = list(map(id, model.constraints_of("path", "final", "integral")))
        self._order = [ordered.index(id(c)) for c in model.constraints]

    def _start(self, x0: Array) -> Array:
        return np.where(self.system.x_low < self.system.x_high, self.x0, x0)

    def __call__(self, p: Array, x0: Array) -> Result:
        return self._result(p, self._integrator(p, self._start(x0)))

    def batched(self, p: Array, x0: Array) -> dict[int, Result]:
        """By row, for the samples that need no run of their own."""
        results = {}
        for i, path in enumerate(self._integrator.batched(p, self._start(x0))):
            if path:
                with contextlib.suppress(SolveError):
                    results[i] = self._result(p[i], path)
        return results

    def _result(self, p: Array, path: Path) -> Result:
        """The objective and `amounts_of`; each constraint's excess; the states over time."""
        system, e = self.system, self.system.equations
        ends = at_points(e.endpoint, path.x[-1:], path.clock[-1], p)[0][0]
        totals = np.array(
            [
                system.problem.model.sign * (path.totals[-1, 0] + ends[0]),
                *amounts_of(system, path, p),
            ]
        )
        if not (path.complete and np.isfinite(totals).all()):
            values = dict(zip(system.problem.parameters, p.tolist(), strict=True))
            raise SolveError(why_incomplete(System(system.problem.with_values(values)), path))
        excess = violations(ends[1:], system.final_equal)
        if len(system.path_equal):
            along = violations(
                at_points(e.rates, path.x, path.u, path.clock, p)[2], system.path_equal
            )
            excess = np.append(along.max(axis=0), excess)
        return (
            totals,
            excess[self._order] / self._sizes,
            path.x[self._rows, : self._sums.shape[1]] @ self._sums.T,
        )


def _simulated_afresh(problem: Problem, policy: Policy) -> Result:
    """As from `_PolicySimulator`. Triggers react to this sample, unless they keep to a schedule."""
    run = roughly_following(problem.using(policy.controls), policy.columns, policy.switches)
    totals = [run.objective or 0, run.cost, run.burden, *run.outcomes.values()]
    excess = np.array([status.violation for status in run.constraints]) / policy.sizes
    t = np.linspace(run.t[0], run.t[-1], TIMES)
    sums = (run[name].reshape(len(run.t), -1).sum(axis=1) for name in families(problem.states))
    return np.array(totals), excess, np.column_stack([np.interp(t, run.t, x) for x in sums])


@ignoring_float_errors
def _chunk(
    policies: list[Policy], names: list[str], problem: Problem, task: tuple[Array, bool]
) -> Arrays:
    rows, banded = task
    special = bool(problem.model.special)
    runners = [] if special else [_PolicySimulator(problem, policy) for policy in policies]
    nominal = System(problem)
    p, x0, off = Inputs(problem, names)(rows)
    x0 = np.pad(x0, ((0, 0), (0, nominal.nx - x0.shape[1])))
    shared = not special and (off == nominal.off).all() and not moves_time(problem, names, rows)
    shape = (len(rows), len(policies))
    totals = np.full((*shape, FIRST_OUTCOME + len(problem.model.outcomes)), np.nan)
    excess = np.zeros((*shape, len(problem.model.constraints)))
    states = np.full((*shape, TIMES, len(families(problem.states))), np.nan, np.float32)
    messages = [""] * len(rows)
    done = [runner.batched(p, x0) if shared else {} for runner in runners]
    for i, row in enumerate(rows):
        try:
            if not shared or not np.isfinite(np.append(p[i], x0[i])).all():
                changed = problem.with_values(dict(zip(names, row.tolist(), strict=True)))
            for j, policy in enumerate(policies):
                if special:
                    result = _simulated_afresh(changed, policy)
                else:
                    runner = runners[j] if shared else _PolicySimulator(changed, policy)
                    result = done[j].get(i) or runner(p[i], x0[i])
                totals[i, j], excess[i, j], states[i, j] = result
        except (InputError, SolveError) as error:
            totals[i], states[i], messages[i] = np.nan, np.nan, str(error).splitlines()[0]
    return {
        "totals": totals,
        "excess": excess,
        "states": states if banded else states[:0],
        "messages": np.array(messages),
    }


@dataclass(frozen=True)
class MonteCarlo:
    """By sample and policy. A sample that failed is NaN, and has a message."""

    totals: Array
    excess: Array  # of each constraint, relative to its size
    states: Array
    messages: list[str]

    @property
    def broken(self) -> Mask:
        return self.excess > BROKEN

    @property
    def good(self) -> Mask:
        return np.asarray(np.isfinite(self.totals[:, 0, OBJECTIVE]))


def simulate_samples(
    problem: Problem, policies: list[Policy], names: list[str], rows: Array
) -> MonteCarlo:
    wide = len(problem.states) <= 40 and not moves_time(problem, names, rows)
    size = _SPECIAL_CHUNK if problem.model.special else _WIDE_CHUNK if wide else _CHUNK
    tasks = [(rows[i : i + size], i < BANDED) for i in range(0, len(rows), size)]
    parts = list(resumable_map(partial(_chunk, policies, names), problem, tasks, "samples"))
    messages = [message for part in parts for message in part["messages"].tolist()]
    totals, excess, states = (
        np.concatenate([part[key] for part in parts]) for key in ("totals", "excess", "states")
    )
    return MonteCarlo(totals, excess, states, messages)
