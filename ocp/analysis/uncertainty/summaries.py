"""From the Monte Carlo runs to the figures that are reported."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.analysis.economics.acceptability import acceptability, interval, prices_for, tail_mean
from ocp.analysis.economics.information import Learning, evppi
from ocp.analysis.economics.plans import Plans, broken_limits
from ocp.analysis.economics.ranking import Row, rank
from ocp.analysis.economics.strategies import merge_ties
from ocp.analysis.uncertainty.monte_carlo import BURDEN, COST, FIRST_OUTCOME, OBJECTIVE, MonteCarlo
from ocp.analysis.uncertainty.runs import risks, standard_error
from ocp.errors import SolveError
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Index, Mask
from ocp.solver.solution import Solution


def _risks(
    problem: Problem, simulated: MonteCarlo, j: int, use: Mask | bool = True
) -> dict[str, Any]:
    """The `risks` of the policy in place `j`, with each constraint's chance by its text too."""
    found = risks(problem, simulated, j, use)
    chances = {risk["constraint"]: risk["chance_of_breaking"] for risk in found["constraints"]}
    return {"chance_of_breaking": chances, **found}


def unsolved(left_out: Mapping[str, SolveError]) -> list[str]:
    """The strategies that were not shown to be infeasible, so that any of them may be the best."""
    return [name for name, error in left_out.items() if error.status != "infeasible"]


@dataclass(frozen=True)
class Compared:
    """What met the samples, in their order: the `strategies`, and then the `plans`."""

    strategies: list[str]
    plans: Plans
    left_out: dict[str, SolveError]
    baseline_name: str

    @property
    def names(self) -> list[str]:
        return [*self.strategies, *self.plans.solutions]

    @property
    def baseline(self) -> int:
        """Its place. A plan wins over a strategy of the same name."""
        return len(self.names) - 1 - self.names[::-1].index(self.baseline_name)


def by_strategy(
    problem: Problem,
    compared: Compared,
    simulated: MonteCarlo,
    learning: Learning,
    wtp: float | Sequence[float] | None,
    tol: float,
) -> dict[str, Any]:
    totals = simulated.totals[simulated.good]
    costs, burdens = (merge_ties(totals[:, : len(compared.names), i], tol) for i in (COST, BURDEN))
    base = [compared.baseline]
    amounts = {
        "cost": costs,
        "total_cost": costs,
        "extra_cost": costs - costs[:, base],
        "burden": burdens,
        "effect": burdens[:, base] - burdens,
    }
    priced = bool(problem.model.economics)
    rows: list[dict[str, Any]] = [
        {
            "name": name,
            "objective": interval(
                totals[:, j, OBJECTIVE] if problem.model.objective else np.zeros(0)
            ),
            **{key: interval(own[:, j] if priced else np.zeros(0)) for key, own in amounts.items()},
            "outcomes": {
                outcome: interval(totals[:, j, i])
                for i, outcome in enumerate(problem.model.outcomes, FIRST_OUTCOME)
            },
            **_risks(problem, simulated, j),
        }
        for j, name in enumerate(compared.names)
    ]
    listed = rows[: len(compared.strategies)]
    plans = rows[len(listed) :]
    for row, run in zip(plans, compared.plans.solutions.values(), strict=True):
        pairs = zip(run.constraints, row["constraints"], strict=True)
        row["constraints"] = [status.to_dict() | risk for status, risk in pairs]
        row["breaks"] = broken_limits(run)
    ranked = _ranked(listed, amounts, compared, learning, wtp) if priced else {}
    unpriced: dict[str, Any] = {"wtp": [], "ceac": {}, "frontier": [], "evpi": [], "evppi": {}}
    return {"strategies": listed, "baseline": compared.baseline_name, "plans": plans} | (
        ranked or unpriced
    )


def _ranked(
    listed: list[dict[str, Any]],
    amounts: Mapping[str, Array],
    compared: Compared,
    learning: Learning,
    wtp: float | Sequence[float] | None,
) -> dict[str, Any]:
    """Gives the `listed` strategies their ratios. Returns the choice among them, and its doubt."""
    names = compared.strategies
    left_out = compared.left_out
    means = [
        Row(
            s["name"],
            s["cost"]["mean"],
            s["effect"]["mean"],
            "infeasible" if s["name"] in left_out else "frontier",
        )
        for s in listed
    ]
    base_cost = float(amounts["cost"][:, compared.baseline].mean())
    ranking = rank(means, None if isinstance(wtp, Sequence) else wtp, "standard", base_cost)
    for entry, row in zip(listed, ranking.rows, strict=True):
        entry |= {"acer": row.acer, "icer": row.icer, "status": row.status}
    prices = prices_for(wtp, ranking.rows)
    if missing := unsolved(left_out):
        return {
            "unsolved": missing,
            "chosen_wtp": ranking.wtp,
            "best": None,
            "wtp": prices,
            "ceac": {},
            "frontier": [None] * len(prices),
            "evpi": [None] * len(prices),
            "evppi": {},
        }
    open_to = [j for j, name in enumerate(names) if name not in left_out]
    if not open_to:
        raise SolveError(
            "no strategy is feasible at the file's values\n    see why with `ocp solve`",
            "infeasible",
        )
    costs = amounts["extra_cost"][:, open_to]
    effects = amounts["effect"][:, open_to]
    curves = acceptability([names[j] for j in open_to], costs, effects, prices, learning)
    if learning.noise:
        # No one can learn how chance will fall. So all that can be learned is the inputs.
        known = replace(learning, sets={"all": [*learning.inputs]} if learning.inputs else {})
        curves["evpi"] = evppi(known, costs, effects, prices).get("all", [0.0] * len(prices))
        curves["ceac_standard_error"] = {
            name: [standard_error(share, len(costs)) for share in shares]
            for name, shares in curves["ceac"].items()
        }
    for title, learned in learning.sets.items():
        if len(learned) == len(learning.inputs):  # to know these is to know all
            curves["evppi"][title] = curves["evpi"]
    return {"chosen_wtp": ranking.wtp, "best": ranking.best, **curves}


def forecast(solution: Solution, states: Array) -> dict[str, Any]:
    """The times; and for each state, summed over its groups, the median and the 95% band."""
    t = np.linspace(solution.t[0], solution.t[-1], states.shape[1])
    bands = np.nanpercentile(states.astype(float), [50, 2.5, 97.5], axis=0).transpose(2, 0, 1)
    found = {
        name: dict(zip(("median", "low", "high"), band.tolist(), strict=True))
        for name, band in zip(families(solution.problem.states), bands, strict=True)
    }
    return {"t": t.tolist(), "states": found}


def held_out(
    problem: Problem, simulated: MonteCarlo, unseen: Mask, draws: Index, level: float
) -> dict[str, Any]:
    """The last two policies, nominal and robust, on samples that the robust one never saw.

    Samples that share one of the `draws` are not independent, and count as one.
    """
    use = simulated.good & unseen
    sign = problem.model.sign
    count = len(np.unique(draws[use]))
    if count < 2:
        raise SolveError(
            "no samples are left to test the robust policy on\n"
            "    use fewer scenarios, or more samples"
        )
    values = simulated.totals[use, -2:, OBJECTIVE]
    found = {}
    for j, name in enumerate(("nominal", "robust")):
        found[name] = {
            "objective": interval(values[:, j]),
            "cvar": sign * tail_mean(sign * values[:, j], level),
            **_risks(problem, simulated, j - 2, use),
        }
    gain = sign * (values[:, 0] - values[:, 1])
    by_draw = np.bincount(draws[use], gain - gain.mean())
    variance = np.square(by_draw).sum() * count / (count - 1) / len(gain) ** 2
    return {
        **found,
        "tested_on": count,
        "mean_gain": float(gain.mean()),
        "standard_error": float(np.sqrt(variance)),
    }
