"""Each result's main table and main figure, for `to_frame()`, `plot()` and notebooks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp.output.text import analyses, costs
from ocp.output.text.tables import Table
from ocp.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _records(rows: list[Mapping[str, Any]]) -> Table:
    """A table within a row becomes columns of its own, and a list is left out."""
    flat = []
    for row in rows:
        cells = {key: v for key, v in row.items() if not isinstance(v, Mapping | list)}
        for key, inner in row.items():
            if isinstance(inner, Mapping):
                lead = "" if key in ("outcomes", "state") else f"{key}: "
                cells |= {f"{lead}{n}": v for n, v in inner.items() if not isinstance(v, Mapping)}
        flat.append(cells)
    header = [*{key: None for cells in flat for key in cells}]
    return Table(header, [[cells.get(key) for key in header] for cells in flat])


def _by_name(first: str, **columns: Mapping[str, Any]) -> Table:
    names = next(iter(columns.values()))
    return _records([{first: n, **{key: c[n] for key, c in columns.items()}} for n in names])


def _strategies(found: Any) -> Table:
    return _records(found.to_dict()["strategies"])


def _estimates(found: Any) -> Table:
    low, high = ({name: ends[i] for name, ends in found.intervals.items()} for i in (0, 1))
    return _by_name("input", estimate=found.estimates, low=low, high=high)


_TABLES: dict[str, Callable[[Any], Table]] = {
    **dict.fromkeys(("Comparison", "Ranking", "SampledRanking", "Uncertainty"), _strategies),
    "Bifurcation": lambda found: analyses.bifurcation_table(found.to_dict()),
    "Equilibria": lambda found: _records(found.to_dict()["equilibria"]),
    "Explanation": lambda found: _by_name("state", adjoint=found.to_dict()["adjoints"]),
    "Fit": _estimates,
    "Frontier": lambda found: _records(found.to_dict()["points"]),
    "Replan": lambda found: Table.of_columns(found.solution.columns),
    "Reproduction": lambda found: _by_name("input", elasticity=found.elasticities),
    "Scan": lambda found: analyses.scan_table(found.to_dict()),
    "Sensitivity": lambda found: _by_name("input", prcc=found.prcc, p_value=found.p_value),
    "Solution": lambda found: Table.of_columns(found.columns),
}
_TEXTS: dict[str, Callable[[Any], str]] = {
    "Bifurcation": analyses.bifurcation_text,
    "Equilibria": analyses.equilibria_text,
    "Fit": analyses.fit_text,
    "Reproduction": analyses.r0_text,
    "Scan": analyses.scan_text,
    "Sensitivity": analyses.sensitivity_text,
}


def frame_of(result: Any) -> Any:
    table = _TABLES[type(result).__name__](result)
    return require("pandas").DataFrame(table.rows, columns=table.header)


def html_of(result: Any) -> str:
    kind = type(result).__name__
    summary = result.to_dict()
    if kind in ("Comparison", "Ranking"):
        table = costs.cost_table(summary).html()
        lines = [*costs.advice(summary), *summary["warnings"]]
    else:
        table = ""
        lines = [_TEXTS[kind](summary) if kind in _TEXTS else str(result)]
        lines += [f"Warning: {text}" for text in summary.get("warnings", ())]
    text = escape("\n".join(lines))
    return f"{table}<pre>{text}</pre>"


def _drawn(result: Any) -> Figure:
    from ocp.output.figures import analyses as drawn
    from ocp.output.figures import (
        decision,
        diagram,
        fan,
        fit,
        frontier,
        plane,
        trajectories,
        uncertainty,
    )

    def scanned(found: Any) -> Figure:
        figures = drawn.scan_figures(found, found.problem)
        return next(iter(figures.values()))() if figures else drawn.scan_points(found)

    figures: dict[str, Callable[[Any], Figure]] = {
        "Bifurcation": drawn.bifurcation_figure,
        "Comparison": lambda found: plane.plane(found.to_dict()),
        "Equilibria": drawn.eigenvalues,
        "Explanation": lambda found: diagram.diagram(found.problem),
        "Fit": fit.fit_figure,
        "Frontier": frontier.curve,
        "Ranking": lambda found: plane.plane(found.to_dict()),
        "Replan": fit.replan_figure,
        "Reproduction": lambda found: drawn.tornado(str, found.elasticities, "elasticity of R0"),
        "SampledRanking": lambda found: decision.acceptability(found.to_dict()),
        "Scan": scanned,
        "Sensitivity": lambda found: drawn.sensitivity_figures(found, found.problem)["tornado"](),
        "Solution": lambda found: (fan.fan if found.runs else trajectories.overview)(found),
        "Uncertainty": uncertainty.bands,
    }
    return figures[type(result).__name__](result)


def figure_of(result: Any) -> Figure:
    from ocp.output.figures.style import STYLE
    from ocp.output.figures.typesetting import typeset_figure

    pyplot = import_module("matplotlib.pyplot")
    with pyplot.rc_context(STYLE):
        figure = typeset_figure(_drawn(result))
    blank = pyplot.figure(figsize=figure.get_size_inches())  # its window then shows ours
    blank.canvas.figure = figure
    figure.set_canvas(blank.canvas)
    return figure
