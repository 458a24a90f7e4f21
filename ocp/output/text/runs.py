"""Runs with chance among individuals, as text and tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp.analysis.uncertainty.runs import Runs, spreads_of
from ocp.analysis.uncertainty.summaries import forecast
from ocp.model.language.expression import families
from ocp.model.member_texts import FEW
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.output.members import is_large
from ocp.output.text.risks import risk_table, share_text
from ocp.output.text.tables import Table, number
from ocp.solver.solution import Solution


def _since(problem: Problem) -> str:
    if problem.now == problem.start:
        return ""
    return f" Chance counts from today, t = {number(problem.now)}."


def _by_state(runs: Runs) -> dict[str, Array]:
    """By run. Of a large model, each state's final sum over its members."""
    problem = runs.problem
    assert runs.simulated.by_state
    final, peaks = (one[:, 0] for one in runs.simulated.by_state)
    places = {name: i for i, name in enumerate(problem.states)}
    if is_large(problem):
        return {
            f"final {name}": final[:, [places[m] for m in members.values()]].sum(axis=1)
            for name, members in families(problem.states).items()
        }
    columns = {f"final {name}": final[:, i] for name, i in places.items()}
    return columns | {f"peak {name}": peaks[:, i] for name, i in places.items()}


def _totals(runs: Runs) -> dict[str, Array]:
    model = runs.problem.model
    objective, cost, burden, *outcomes = runs.simulated.totals[:, 0].T
    columns = {"objective": objective} if model.objective else {}
    columns |= {"cost": cost, "burden": burden} if model.economics else {}
    return columns | dict(zip(model.outcomes, outcomes, strict=True))


def runs_text(runs: Runs) -> str:
    summary: Mapping[str, Any] = runs.to_dict()
    good = runs.simulated.good
    totals = _totals(runs)
    shown = [n for own in families(totals).values() if len(own) <= FEW for n in own.values()]
    columns = {name: totals[name] for name in shown} | _by_state(runs)
    spreads = spreads_of([*columns], np.column_stack([*columns.values()])[good])
    rows = [[name, *(number(value, 4) for value in own.values())] for name, own in spreads.items()]
    lines = [
        f"In {summary['count']:,} runs with chance among individuals.{_since(runs.problem)}",
        Table(["", "mean", "sd", "2.5%", "median", "97.5%"], rows).text(),
    ]
    if summary["extinction"] is not None:
        share = share_text(summary["extinction"], summary["extinction_standard_error"])
        lines += ["", f"No one is infected at the end in {share} of the runs."]
    elif not runs.problem.model.epidemic:
        lines += ["", 'For the chance of dying out, add infected = ["I"] under [epidemic].']
    if summary["constraints"]:
        lines += ["", risk_table({"": summary["constraints"]}).text()]
    return "\n".join(lines)


def runs_files(solution: Solution, runs: Runs) -> dict[str, str]:
    simulated = runs.simulated
    columns = {"run": np.arange(1, len(simulated.totals) + 1), **_totals(runs), **_by_state(runs)}
    if simulated.extinct is not None:
        columns["extinct"] = simulated.extinct[:, 0].astype(int)
    seen = forecast(solution, simulated.states[:, 0])
    bands = {"t": seen["t"]}
    for state, band in seen["states"].items():
        bands |= {f"{state} {key}": values for key, values in band.items()}
    return {
        "outcomes.csv": Table.of_columns({k: v.tolist() for k, v in columns.items()}).csv(),
        "bands.csv": Table.of_columns(bands).csv(),
    }
