"""Fills in the report's template."""

from __future__ import annotations

import base64
import hashlib
import json
import platform
from collections.abc import Callable
from importlib import metadata, resources
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from ocp import __version__
from ocp.analysis.briefing import prepare_briefing
from ocp.analysis.economics.strategies import NONE
from ocp.analysis.epidemic.reproduction_number import Reproduction
from ocp.analysis.study import Study
from ocp.analysis.uncertainty.probabilistic import Uncertainty
from ocp.files.text import decode
from ocp.model.problem import Problem
from ocp.model.writer import problem_text
from ocp.output.figures.diagram import diagram
from ocp.output.figures.style import render
from ocp.output.figures.trajectories import time_label
from ocp.output.figures.uncertainty import bands
from ocp.output.report import plots
from ocp.output.text import costs
from ocp.output.text import solution as solution_text
from ocp.output.text import uncertainty as uncertainty_text
from ocp.output.text.analyses import largest
from ocp.output.text.model import model_summary
from ocp.output.text.tables import Table, number
from ocp.solver.optimization import Options

_SHOWN_BYTES = 20_000
_LIBRARIES = ("casadi", "numpy", "scipy", "matplotlib", "plotly")


def _image(draw: Callable[[], Figure]) -> str:
    return (
        "data:image/svg+xml;base64," + base64.b64encode(render({"": draw}, "svg")[".svg"]).decode()
    )


def _recommendation(study: Study, uncertain: Uncertainty | None) -> list[str]:
    """The recommendation, in plain words."""
    solution, baseline, data = study.solution, study.baseline, study.to_dict()
    if solution.costate is None:
        return [
            "This model has no objective, so there is no policy to recommend. Its course is "
            "shown below."
        ]
    lines = []
    if study.comparison:
        lines.append(costs.advice(data))
        rows = [row for row in costs.by_cost(data) if row["status"] == "frontier"]
        chosen = next(
            (row for row in rows if row["name"] == data.get("best")), rows[-1] if rows else None
        )
        if chosen and chosen["name"] != NONE:
            whole = study.comparison.solutions[NONE].burden
            share = (
                f", or {chosen['effect'] / whole:.1%} of the burden with no control"
                if whole > 0
                else ""
            )
            lines.append(
                f"{chosen['name']} costs {number(chosen['cost'], 4)} and averts "
                f"{number(chosen['effect'], 4)}{share}."
            )
            lines += [
                f"Under it, {solution_text.control_title(solution, name)} is {words}."
                for name, words in _used(study, chosen["name"])[:3]
            ]
    if uncertain and uncertain.summary.get("best"):
        found = uncertain.summary
        chance = found["ceac"][found["best"]][found["wtp"].index(found["chosen_wtp"])]
        lines.append(
            f"Given the uncertain inputs, {found['best']} is best on average, and is the best "
            f"choice in {chance:.0%} of the samples."
        )
    against = f", against {number(baseline.objective, 5)} with no control" if baseline else ""
    lines.append(
        "With every control in use, the best policy found gives an objective of "
        f"{number(solution.objective, 5)}{against}."
    )
    if not study.comparison:
        lines += [
            f"Keep {solution_text.control_title(solution, name)} {words}."
            for name, words in list(solution.policy.items())[:3]
        ]
    return lines


def _used(study: Study, strategy: str) -> list[tuple[str, str]]:
    assert study.comparison
    solution = study.comparison.solutions[strategy]
    return [
        (name, words)
        for name, words in solution.policy.items()
        if not solution.problem.limits[name].is_held
    ]


def _reproduction(study: Study, found: Reproduction) -> dict[str, Any]:
    problem = study.solution.problem
    lines = ((name, t, values) for name, (t, values) in study.reproduction.items())
    return {
        "value": number(found.r0, 4),
        "elasticities": Table(
            ["input", "elasticity"], list(largest(found.elasticities, 8).items()), 3
        ),
        "plot": plots.curves("Effective reproduction number", time_label(problem), lines),
    }


def _uncertainty(found: Uncertainty) -> dict[str, Any]:
    data = found.summary
    shown = {"data": data, "bands": _image(lambda: bands(found))}
    tables = [
        uncertainty_text.strategy_table(data),
        uncertainty_text.breach_table(data),
        uncertainty_text.choice_table(data),
    ]
    prices = np.array(data["wtp"])
    lines = {
        "Chance of being the best choice": [
            (name, prices, np.array(c)) for name, c in data["ceac"].items() if max(c)
        ],
        "Expected value of perfect information": [("EVPI", prices, np.array(data["evpi"]))],
    }
    figures = [
        plots.curves(title, "willingness to pay", own)
        for title, own in lines.items()
        if len(prices)
    ]
    return {**shown, "tables": [table for table in tables if table.rows], "plots": figures}


def _inputs(problem: Problem, options: dict[str, object]) -> dict[str, Any]:
    source = problem.model.root.source
    files = [
        (
            name,
            hashlib.sha256(content).hexdigest(),
            decode(content, source.folder / name)
            if len(content) < _SHOWN_BYTES and content[:2] != b"PK"
            else "",
        )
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
    tol: float = 1e-6,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
) -> str:
    """One HTML page that needs no network: the recommendation, and all the evidence for it.

    `samples` and `seed` are used where the problem has an [uncertainty] table.
    """
    from plotly.offline import get_plotlyjs

    briefing = prepare_briefing(
        problem, Options(tol, starts, backend), wtp, samples, seed, time_limit
    )
    model, study, uncertain = problem.model, briefing.study, briefing.uncertainty
    data = study.to_dict()
    folder, solution = resources.files("ocp.output.report"), study.solution
    scripts = [get_plotlyjs(), (folder / "report.js").read_text("utf-8")]
    hashes = [
        base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts
    ]
    ranked = [
        {**row, "label": plots.label(row["name"])}
        for row in costs.by_cost(data)
        if row["cost"] is not None
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"table": lambda table: Markup(table.html()), "json": json.dumps}
    return environment.from_string((folder / "report.html").read_text("utf-8")).render(
        name=problem.name,
        source=model.source,
        opening=_recommendation(study, uncertain),
        policy={
            solution_text.control_title(solution, name): words
            for name, words in solution.policy.items()
        },
        policy_plots=plots.policy_plots(solution) if model.objective else [],
        state_plots=plots.state_plots(study),
        constraints=solution_text.constraint_table(solution),
        costs=study.comparison
        and {
            "table": costs.cost_table(data, ("objective", "burden")),
            "plane": {"rows": ranked, "wtp": wtp},
        },
        evidence=model.objective
        and {
            "table": solution_text.method_table(data),
            "lines": solution_text.check_lines(data),
            "residuals": data["check"]["pontryagin"],
        },
        model=model_summary(problem),
        diagram=_image(lambda: diagram(problem)),
        reproduction=briefing.reproduction and _reproduction(study, briefing.reproduction),
        uncertainty=uncertain and _uncertainty(uncertain),
        warnings=briefing.warnings,
        inputs=_inputs(
            problem,
            {
                "tol": tol,
                "wtp": wtp,
                "starts": starts,
                "backend": backend,
                "samples": uncertain and samples,
                "seed": uncertain and seed,
            },
        ),
        style=Markup((folder / "report.css").read_text("utf-8")),
        scripts=list(map(Markup, scripts)),
        hashes=" ".join(f"'sha256-{digest}'" for digest in hashes),
    )
