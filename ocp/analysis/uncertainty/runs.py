"""What many runs of one policy come to, with chance among individuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.monte_carlo import (
    BURDEN,
    COST,
    FIRST_OUTCOME,
    OBJECTIVE,
    Candidate,
    MonteCarlo,
)
from ocp.analysis.uncertainty.noisy_runs import simulate_with_noise
from ocp.errors import InputError, SolveError
from ocp.model.individuals import counted_states, is_in_shares
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.sampling import MAX_SAMPLES, MAX_VALUES, check_count
from ocp.numerics.system import System
from ocp.solver.solution import Solution

_FLOWS_IN_A_STEP = 50  # what a step costs beyond its flows
_REPORTED_WORK = 250_000  # beyond this, the runs would take far longer than the rest of a report


def standard_error(share: float, count: int) -> float:
    return float((share * (1 - share) / count) ** 0.5)


def _share_of(happens: Mask) -> tuple[float, float]:
    """With its standard error."""
    share = float(happens.mean())
    return share, standard_error(share, len(happens))


def risks(
    problem: Problem, simulated: MonteCarlo, j: int, use: Mask | bool = True
) -> dict[str, Any]:
    """Of the policy in place `j`: its `constraints`; and with noise, its `extinction`."""
    good = simulated.good & use
    broken = simulated.broken[good, j]
    excess, duration = (
        np.percentile(np.where(broken, one[good, j], 0), 95, axis=0, method="inverted_cdf")
        for one in (simulated.excess, simulated.duration)
    )
    rows = []
    for i, constraint in enumerate(problem.model.constraints):
        chance, error = _share_of(broken[:, i])
        rows.append(
            {
                "constraint": constraint.text,
                "chance_of_breaking": chance,
                "standard_error": error,
                "excess": float(excess[i]),
                "duration": float(duration[i]) if constraint.kind == "path" else None,
            }
        )
    found: dict[str, Any] = {"constraints": rows}
    if simulated.extinct is not None:
        share, error = _share_of(simulated.extinct[good, j])
        found |= {"extinction": share, "extinction_standard_error": error}
    return found


def spreads_of(names: Sequence[str], values: Array) -> dict[str, dict[str, float | None]]:
    """The mean, the standard deviation, the median and the 95% interval of each column."""
    low, median, high = np.percentile(values, [2.5, 50, 97.5], axis=0).tolist()
    sd = values.std(axis=0, ddof=1).tolist() if len(values) > 1 else [None] * len(names)
    columns = zip(values.mean(axis=0).tolist(), sd, low, median, high, strict=True)
    keys = ("mean", "sd", "low", "median", "high")
    spreads = (dict(zip(keys, own, strict=True)) for own in columns)
    return dict(zip(names, spreads, strict=True))


@dataclass(frozen=True)
class Runs:
    problem: Problem
    simulated: MonteCarlo
    seed: int

    def __post_init__(self) -> None:
        if not self.simulated.good.any():
            raise SolveError(f"every run failed: {self.simulated.messages[0]}")

    @property
    def warnings(self) -> list[str]:
        failed = [*filter(None, self.simulated.messages)]
        if not failed:
            return []
        return [f"{len(failed):,} runs failed, and the figures leave them out: {failed[0]}."]

    def to_dict(self) -> dict[str, Any]:
        model = self.problem.model
        simulated = self.simulated
        good = simulated.good
        totals = simulated.totals[good, 0]
        found: dict[str, Any] = {"count": int(good.sum()), "seed": self.seed}
        found |= dict.fromkeys(("extinction", "objective", "cost", "burden"))
        if simulated.by_state:
            for key, values in zip(("final_state", "peak"), simulated.by_state, strict=True):
                found[key] = spreads_of(self.problem.states, values[good, 0])
        if model.objective:
            found |= spreads_of(["objective"], totals[:, [OBJECTIVE]])
        if model.economics:
            found |= spreads_of(["cost", "burden"], totals[:, [COST, BURDEN]])
        found["outcomes"] = spreads_of(model.outcomes, totals[:, FIRST_OUTCOME:])
        return found | risks(self.problem, simulated, 0)


def runs_of(problem: Problem, solution: Solution, plan: str | None, count: int, seed: int) -> Runs:
    """Under the policy of `solution`. If that came from the file's `plan`, its rules react."""
    most = min(MAX_SAMPLES, MAX_VALUES // (2 * len(problem.states)))
    if not (isinstance(count, int | np.integer) and 1 <= count <= most):
        raise InputError(f"{count} runs cannot be made\n    choose from 1 to the limit of {most:,}")
    check_count(count, 1, 1, seed)
    candidate = Candidate.of_plan(problem, plan, solution, [])
    rows = np.zeros((count, 0))
    return Runs(problem, simulate_with_noise(problem, [candidate], [], rows, seed, True), seed)


def _work(policy: Solution) -> float:
    """Roughly the steps of a run, from its quickest flow, times the cost of each in flows."""
    problem = policy.problem
    path = policy.path
    flows = [flow for flow in problem.model.flows if flow.source]
    rates = System(problem).values([flow.rate for flow in flows], path.x, path.u, path.clock)
    sizes = np.array([policy[flow.source].max() for flow in flows]).clip(1)
    turnovers = (rates.max(axis=0) / sizes).max(initial=0) * (path.t[-1] - problem.now)
    return float(max(5 * turnovers, 200) * (len(problem.model.flows) + _FLOWS_IN_A_STEP))


def runs_for_report(problem: Problem, policy: Solution, count: int, seed: int) -> Runs | None:
    """With the uncertain inputs too. None where chance cannot be run, or would tell nothing."""
    model = problem.model
    if not model.flows or model.nonordinary or is_in_shares(problem):
        return None
    limited = model.reached(side for c in model.constraints for side in (c.left, c.right))
    if not model.epidemic and limited.isdisjoint(counted_states(problem)):
        return None
    if _work(policy) > _REPORTED_WORK:
        raise SolveError(
            "it would be slow for this model. To run it, use `ocp uncertainty --noise`."
        )
    draws = InputSampler(problem)
    candidates = [Candidate.of(policy, problem.interventions)]
    rows = draws.sample(count, seed)
    return Runs(problem, simulate_with_noise(problem, candidates, draws.names, rows, seed), seed)
