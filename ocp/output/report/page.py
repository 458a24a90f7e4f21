"""Works out all that the report shows, and fills in its template."""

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
from ocp.economics.strategies import NONE
from ocp.epidemic.reproduction import r0
from ocp.errors import InputError, SolveError
from ocp.files import decode
from ocp.model.problem import Problem
from ocp.model.writer import problem_text
from ocp.optimization import Options
from ocp.output import chances, costs, summary
from ocp.output.analyses import largest
from ocp.output.canvas import render
from ocp.output.clouds import bands
from ocp.output.diagram import diagram
from ocp.output.model import model_summary
from ocp.output.tables import Table, number
from ocp.output.trajectories import time_label
from ocp.reporting import plots
from ocp.sampling import check_count
from ocp.simulation import simulate
from ocp.study import Study, run_study
from ocp.uncertain.analysis import Uncertainty, analyse
from ocp.uncertain.draws import Draws

_SHOWN_BYTES = 20_000
_LIBRARIES = ("casadi", "numpy", "scipy", "matplotlib", "plotly")


def _image(draw: Callable[[], Figure]) -> str:
    return (
        "data:image/svg+xml;base64," + base64.b64encode(render({"": draw}, "svg")[".svg"]).decode()
    )


def _opening(study: Study, doubt: Uncertainty | None) -> list[str]:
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
                f"Under it, {summary.control_title(solution, name)} is {words}."
                for name, words in _used(study, chosen["name"])[:3]
            ]
    if doubt and doubt.summary.get("best"):
        found = doubt.summary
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
            f"Keep {summary.control_title(solution, name)} {words}."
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


def _reproduction(study: Study, warnings: list[str]) -> dict[str, Any] | None:
    problem = study.solution.problem
    if not problem.model.epidemic:
        return None
    try:
        found = r0(problem)
    except (InputError, SolveError) as error:
        warnings.append(f"there is no R0: {error}")
        return None
    warnings += found.warnings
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
    tables = [chances.strategy_table(data), chances.breach_table(data), chances.choice_table(data)]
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

    model, options, doubt = problem.model, Options(tol, starts, backend), None
    check_count(samples, 1, 1, seed)
    study = (
        run_study(problem, "both", options, True, wtp, time_limit=time_limit)
        if model.objective
        else Study(simulate(problem), None, [])
    )
    data = study.to_dict()
    if model.objective and Draws(problem).names:
        doubt = analyse(problem, options, study.comparison, samples, seed, wtp)
        data["warnings"] += [
            warning for warning in doubt.summary["warnings"] if warning not in data["warnings"]
        ]
    folder, solution = resources.files("ocp.reporting"), study.solution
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
        opening=_opening(study, doubt),
        policy={
            summary.control_title(solution, name): words for name, words in solution.policy.items()
        },
        policy_plots=plots.policy_plots(solution) if model.objective else [],
        state_plots=plots.state_plots(study),
        constraints=summary.constraint_table(solution),
        costs=study.comparison
        and {
            "table": costs.cost_table(data, ("objective", "burden")),
            "plane": {"rows": ranked, "wtp": wtp},
        },
        evidence=model.objective
        and {
            "table": summary.method_table(data),
            "lines": summary.check_lines(data),
            "residuals": data["check"]["pontryagin"],
        },
        model=model_summary(problem),
        diagram=_image(lambda: diagram(problem)),
        reproduction=_reproduction(study, data["warnings"]),
        uncertainty=doubt and _uncertainty(doubt),
        warnings=data["warnings"],
        inputs=_inputs(
            problem,
            {
                "tol": tol,
                "wtp": wtp,
                "starts": starts,
                "backend": backend,
                "samples": doubt and samples,
                "seed": doubt and seed,
            },
        ),
        style=Markup((folder / "report.css").read_text("utf-8")),
        scripts=list(map(Markup, scripts)),
        hashes=" ".join(f"'sha256-{digest}'" for digest in hashes),
    )
