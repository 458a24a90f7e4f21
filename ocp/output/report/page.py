"""Fills in the report's template."""

from __future__ import annotations

import base64
import hashlib
import json
import logging
import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from ocp import __version__
from ocp.analysis.allocation import Allocation
from ocp.analysis.briefing import Briefing, OtherBudgets, Request, prepare_briefing
from ocp.analysis.economics.budgets import Budgets, as_list
from ocp.analysis.economics.plans import GivenPolicies, against, run_plans
from ocp.analysis.epidemic.reproduction_number import Reproduction
from ocp.analysis.study import Study
from ocp.analysis.uncertainty.probabilistic import Uncertainty
from ocp.files.text import decode
from ocp.model.baseline import baseline_label, baseline_words
from ocp.model.problem import Problem
from ocp.model.writer import problem_text
from ocp.output.figures.budgets import budget_bars
from ocp.output.figures.diagram import diagram
from ocp.output.figures.style import render
from ocp.output.figures.uncertainty import bands
from ocp.output.members import is_large
from ocp.output.report import plots
from ocp.output.report.opening import opening
from ocp.output.text import costs
from ocp.output.text import solution as solution_text
from ocp.output.text import uncertainty as uncertainty_text
from ocp.output.text.allocation import allocation_tables, amount_tables, stock_table
from ocp.output.text.analyses import largest
from ocp.output.text.budgets import budget_table, member_tables
from ocp.output.text.constraints import constraint_table
from ocp.output.text.outline import model_outline
from ocp.output.text.plan import schedule_table
from ocp.output.text.plans import counted_from, plans_table
from ocp.output.text.tables import Table, number
from ocp.output.text.units import Units, time_label
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.solution import Solution

log = logging.getLogger("ocp")

_SHOWN_BYTES = 20_000
_LIBRARIES = ("casadi", "numpy", "scipy", "matplotlib", "plotly")


def _image(name: str, draw: Callable[[], Figure], warnings: list[str]) -> str:
    """Its address. If it cannot be drawn there is none, and `warnings` says why."""

    def warn(warning: str) -> None:
        log.warning("warning: %s", warning)
        warnings.append(warning)

    picture = render({name: draw}, "svg", warn=warn).get(f"{name}.svg")
    return "data:image/svg+xml;base64," + base64.b64encode(picture).decode() if picture else ""


def _plan(policy: Solution) -> dict[str, Any]:
    allocation = Allocation(policy)
    tables = amount_tables(allocation)
    if not tables and is_large(policy.problem):
        tables = allocation_tables(policy)
    return {
        "table": schedule_table(policy),
        "plots": plots.policy_plots(policy),
        "allocation": tables,
        "stocks": stock_table(allocation),
    }


def _plans(study: Study) -> Table:
    policy = study.recommended
    best: dict[str, Any] | None = None
    if study.recommends:
        best = {"name": "this plan", "objective": None, "outcomes": policy.outcomes}
        if not policy.problem.model.economics:
            best["objective"] = policy.objective
        elif study.baseline:
            best |= {"burden": policy.burden, **against(policy, study.baseline)}
    return plans_table(policy.problem, study.to_dict()["plans"], best)


def _budgets(found: OtherBudgets, study: Study, warnings: list[str]) -> dict[str, Any]:
    problem = study.solution.problem
    scaled = found.choices
    own = [one for one in scaled if one.share == 1]
    draw = partial(budget_bars, problem, scaled, study.baseline)
    return {
        "table": budget_table(problem, scaled, study.baseline),
        "bars": _image("budgets", draw, warnings) if any(one.spend for one in scaled) else "",
        "tables": member_tables(problem, scaled, study.baseline, own),
    }


def _reproduction(study: Study, found: Reproduction) -> dict[str, Any]:
    problem = study.solution.problem
    lines = (
        (name, t, values)
        for name, (t, values) in study.reproduction_under(study.recommended).items()
    )
    return {
        "value": number(found.r0, 4),
        "elasticities": Table(
            ["input", "elasticity"], list(largest(found.elasticities, 8).items()), 3
        ),
        "plot": plots.curves(
            "Effective reproduction number", time_label(problem), lines, baseline_label(problem)
        ),
    }


def _uncertainty(found: Uncertainty, warnings: list[str]) -> dict[str, Any]:
    data = found.summary
    main = (
        uncertainty_text.forecast_table if "forecast" in data else uncertainty_text.strategy_table
    )
    tables = [main(data), uncertainty_text.breach_table(data)]
    figures = []
    if data["wtp"] and len(data["ceac"]) > 1:
        tables += [uncertainty_text.choice_table(data), uncertainty_text.information_table(data)]
        prices = np.array(data["wtp"])
        across = Units.of(data).title("wtp")
        chances = [(name, prices, np.array(c)) for name, c in data["ceac"].items() if max(c)]
        evpi = [("EVPI", prices, np.array(data["evpi"]))]
        figures = [
            plots.curves("Chance of being the best choice", across, chances),
            plots.curves("Expected value of perfect information", across, evpi),
        ]
    return {
        "data": data,
        "inputs": uncertainty_text.input_names(data),
        "bands": _image("bands", lambda: bands(found), warnings),
        "tables": [table for table in tables if table.rows],
        "plots": figures,
    }


def _strategies(briefing: Briefing, wtp: float | None) -> dict[str, Any]:
    data = briefing.study.to_dict()
    found = briefing.frontier
    model = briefing.study.solution.problem.model
    units = Units.of(data)
    rows = [row for row in costs.by_cost(data) if row["cost"] is not None]
    plane = {
        "rows": [{**row, "label": plots.label(row["name"])} for row in rows],
        "wtp": wtp,
        "curve": [(p.total_cost, p.effect) for p in found.points] if found else [],
        "axes": [plots.label(units.title(key)) for key in ("effect", "cost")],
        "per": f"{units.currency} per {units.one}".strip(),
        "among": costs.among(data),
    }
    return {
        "table": costs.cost_table(data, ("objective", "burden"), model.labels),
        "notes": costs.why_dominated(data),
        "one": units.one,
        "plane": plane,
    }


def _shown_text(content: bytes, path: Path) -> str:
    """Nothing, of a long file or a workbook."""
    workbook = content.startswith(b"PK")
    return "" if workbook or len(content) >= _SHOWN_BYTES else decode(content, path)


def _inputs(problem: Problem, options: dict[str, object]) -> dict[str, Any]:
    source = problem.model.root.source
    files = [
        (name, hashlib.sha256(content).hexdigest(), _shown_text(content, source.folder / name))
        for name, content in source.attachments.items()
    ]
    words = [f"--set '{name}={value!r}'" for name, value in problem.settings.items()]
    words += [f"--{name} {value}" for name, value in options.items() if value is not None]
    versions = {"ocp": __version__, "Python": platform.python_version()} | {
        name: metadata.version(name) for name in _LIBRARIES
    }
    return {
        "command": " ".join(["ocp report problem.toml", *words]),
        "text": source.text or problem_text(problem, source.folder),
        "files": files,
        "versions": versions,
    }


def report(
    problem: Problem,
    *,
    wtp: float | None = None,
    samples: int = 500,
    seed: int = 0,
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
    budget: Budgets = None,
    policy: GivenPolicies = None,
    hold: bool = False,
) -> str:
    """One HTML page that needs no network: the recommendation, and all the evidence for it.

    `samples` and `seed` are used where the problem has an [uncertainty] table. `budget` lists the
    other budgets to solve for, such as ``["50%", "200%"]``. `policy` is one or a list, as for
    `simulate`; each is compared as one more of the file's plans.
    """
    from plotly.offline import get_plotlyjs

    options = Options(tol, starts, backend).suited_to(problem)
    plans = run_plans(problem, policy, hold)
    request = Request(options, wtp, samples, seed, time_limit, budget, plans)
    briefing = prepare_briefing(problem, request)
    given = [name for name in plans.solutions if name not in problem.model.plans]
    model = problem.model
    study = briefing.study
    uncertain = briefing.uncertainty
    data = study.to_dict()
    best = study.recommended
    warnings = [*briefing.warnings]
    folder = resources.files("ocp.output.report")
    planned = study.recommends and (problem.interventions or model.triggers)
    scripts = [get_plotlyjs(), (folder / "report.js").read_text("utf-8")]
    hashes = [
        base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"table": lambda table: Markup(table.html()), "json": json.dumps}
    return environment.from_string((folder / "report.html").read_text("utf-8")).render(
        name=problem.name,
        source=model.source,
        opening=opening(briefing),
        constraint_plots=plots.constraint_plots(best, study.baseline),
        constraints=constraint_table(best, prices=False, in_words=True),
        baseline=baseline_words(problem),
        counted_from=counted_from(problem) if model.economics else "",
        plans=study.plans.solutions and _plans(study),
        budgets=model.economics
        and briefing.budgets
        and _budgets(briefing.budgets, study, warnings),
        plan=planned and _plan(best),
        largest_states=plots.largest_state_plots(best),
        state_plots=plots.state_plots(best, study.baseline if planned else None),
        frontier=briefing.frontier and plots.frontier_plot(briefing.frontier, best),
        strategies=study.comparison and _strategies(briefing, wtp),
        prices=study.recommends and constraint_table(best),
        tuned=bool(study.tuned),
        evidence=model.objective
        and {
            "table": solution_text.method_table(data),
            "lines": solution_text.check_lines(data),
            "residuals": data["check"]["pontryagin"],
        },
        model=model_outline(problem),
        diagram=_image("diagram", lambda: diagram(problem), warnings),
        reproduction=briefing.reproduction and _reproduction(study, briefing.reproduction),
        uncertainty=uncertain and _uncertainty(uncertain, warnings),
        warnings=warnings,
        inputs=_inputs(
            problem,
            {
                "tol": tol,
                "wtp": wtp,
                "starts": starts,
                "backend": backend,
                "samples": uncertain and samples,
                "seed": uncertain and seed,
                "budget": ",".join(map(str, as_list(budget))) or None,
                "policy": " --policy ".join(given) + " --hold" * hold or None,
            },
        ),
        style=Markup((folder / "report.css").read_text("utf-8")),
        scripts=list(map(Markup, scripts)),
        hashes=" ".join(f"'sha256-{digest}'" for digest in hashes),
    )
