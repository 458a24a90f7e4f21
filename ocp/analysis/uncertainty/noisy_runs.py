"""Monte Carlo simulation with chance among individuals, from today on."""

from __future__ import annotations

from functools import partial

import numpy as np

from ocp.analysis.uncertainty.monte_carlo import (
    TIMES,
    Candidate,
    MonteCarlo,
    Simulator,
    keeps_layout,
)
from ocp.errors import InputError
from ocp.model.individuals import counted_states
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.chance.runs import Ensemble, Gauges, Outset, run_by_chance
from ocp.numerics.evaluation import at_points
from ocp.numerics.inputs import Inputs
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import even_shares
from ocp.numerics.simulation.stepping import Rows
from ocp.numerics.trajectory import row_clock
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.checks.constraints import end_excesses

_BATCH = 5000  # runs in one task, at most
_VALUES = 500_000  # of the states, flows and sampled parameters in one task


class _NoisySimulator(Simulator):
    def _until_now(self, p: Array, x0: Array) -> tuple[Array, ...]:
        """By the equations: y and the modes today; and the past's peaks, and its sums over time."""
        system = self.system
        path = self.integrator(p, x0).at_rows()
        row = int(path.t.searchsorted(system.problem.now))
        x = path.x[: row + 1, : len(self.sums)]
        earlier = self.times[self.times < system.problem.now]
        sums = between_rows(path.t[: row + 1], x @ self.sums, earlier, earlier)
        modes = path.clock[row, system.equations.modes]
        return np.append(path.x[row], path.totals[row]), modes, x.max(axis=0), sums

    def _outset(self, p: Array, x0: Array) -> tuple[Array, ...]:
        """As `_until_now`, by run."""
        count = len(x0)
        problem = self.system.problem
        if problem.now == problem.start:
            totals = np.zeros((count, 3 + len(problem.model.outcomes)))
            modes = np.zeros((count, len(problem.model.guards)))
            peaks = np.full((count, len(self.sums)), -np.inf)
            return np.hstack([x0, totals]), modes, peaks, np.zeros((count, 0, self.sums.shape[1]))
        if p.ndim == 1:
            return tuple(one[None].repeat(count, 0) for one in self._until_now(p, x0[0]))
        return tuple(map(np.array, zip(*map(self._until_now, p, x0), strict=True)))

    def _at_the_end(self, runs: Ensemble, p: Array) -> tuple[Array, Array]:
        """The totals with what is counted at the end, and the excess of each final constraint."""
        system = self.system
        clock = system.clock(self.times[-1:]).repeat(len(runs.x), 0)
        clock[:, system.equations.modes] = runs.modes
        (ends,) = at_points(system.equations.end_values, runs.x, clock, p)
        totals = runs.totals.copy()
        totals[:, 0] = system.problem.model.sign * (totals[:, 0] + ends[:, 0])
        if function := system.equations.final_amounts:
            totals[:, 1:3] += at_points(function, runs.x, clock, p)[0]
        return totals, end_excesses(system, ends[:, 1:])

    def runs(self, p: Array, x0: Array, random: np.random.Generator) -> Arrays:
        """`p` is one row if the runs share it."""
        system = self.system
        now = system.problem.now
        y, modes, peaks, sums = self._outset(p, self.with_own_values(x0))
        t, u, _ = self.policy.rows(system, even_shares(TIMES))
        rows = Rows(t, u, row_clock(system, t)).split(now)[1]
        sizes = np.resize(self.scales.states, system.nx)
        gauges = Gauges(sizes, self.slack, self.times[self.times >= now], self.sums)
        runs = run_by_chance(system, rows, Outset(y, modes, p), gauges, random)
        totals, at_end = self._at_the_end(runs, p)
        states = len(self.sums)
        order = system.equations.file_order
        return {
            "totals": totals,
            "excess": np.hstack([runs.excess, at_end])[:, order],
            "duration": np.hstack([runs.duration, np.zeros_like(at_end)])[:, order],
            "states": np.hstack([sums.astype(np.float32), runs.sums]),
            "final": runs.x[:, :states],
            "peaks": np.maximum(peaks, runs.peaks[:, :states]),
        }


def _infected(problem: Problem) -> list[int]:
    """The places of the infected states that are counts, and so can be empty."""
    epidemic = problem.model.epidemic
    names = {*epidemic.infected} & {*counted_states(problem)} if epidemic else set()
    return [i for i, name in enumerate(problem.states) if name in names]


@ignoring_float_errors
def _batch(
    candidates: list[Candidate],
    names: list[str],
    by_state: bool,
    problem: Problem,
    task: tuple[Array, int, int],
) -> Arrays:
    """Every candidate starts from the same random numbers."""
    rows, seed, first = task
    inputs = Inputs(problem, [*names, *problem.decided])
    infected = _infected(problem)
    results = []
    for candidate in candidates:
        simulator = _NoisySimulator(problem, candidate)
        p, x0 = simulator.inputs_for(inputs, rows if names else rows[:1])
        if not names:
            p = p[0]
            x0 = x0.repeat(len(rows), 0)
        found = simulator.runs(p, x0, np.random.default_rng([seed, first]))
        found["extinct"] = (found["final"][:, infected] == 0).all(axis=1)
        found["states"] = found["states"][: 0 if first else None]
        results.append({k: v for k, v in found.items() if by_state or k not in ("final", "peaks")})
    return {key: np.stack([one[key] for one in results], axis=1) for key in results[0]}


def simulate_with_noise(
    problem: Problem,
    candidates: list[Candidate],
    names: list[str],
    rows: Array,
    seed: int,
    by_state: bool = False,
) -> MonteCarlo:
    """One run for each of the `rows`. `by_state` keeps each state's final value and peak too."""
    if names and not keeps_layout(problem, names, rows):
        moving = [n for i, n in enumerate(names) if not keeps_layout(problem, [n], rows[:, [i]])]
        raise InputError(
            f"--noise does not support an uncertain time, history or setting of a control, as "
            f"{(moving or names)[0]} is\n    fix it, with --set {(moving or names)[0]}=…"
        )
    width = len(problem.states) + len(problem.model.flows) + len(problem.parameters) * bool(names)
    size = int(np.clip(_VALUES // width, 50, _BATCH))
    tasks = [(rows[first : first + size], seed, first) for first in range(0, len(rows), size)]
    parts = [*resumable_map(partial(_batch, candidates, names, by_state), problem, tasks, "runs")]
    found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    totals = found["totals"]
    failed = ~np.isfinite(totals).all(axis=(1, 2))
    totals[failed] = np.nan
    message = "the objective or an amount has no value; look for a division by an empty state"
    return MonteCarlo(
        totals,
        found["excess"],
        np.array([candidate.sizes(problem) for candidate in candidates]),
        found["duration"],
        found["states"],
        [message * bad for bad in failed.tolist()],
        found["extinct"] if _infected(problem) else None,
        (found["final"], found["peaks"]) if by_state else None,
    )
