"""The cost table, in words and in files."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from ocp.model.structure import NONE
from ocp.output.text.escaping import plain
from ocp.output.text.outcomes import outcome_totals
from ocp.output.text.tables import Cell, Summary, Table, number
from ocp.output.text.units import Units

_KEYS = (
    *("name", "objective", "cost", "burden", "effect", "acer", "icer", "net_benefit", "status"),
    *("averted_share", "iar"),
)
_FILES = ("strategies.csv", "strategies.md", "strategies.tex")


def by_cost(summary: Summary) -> list[dict[str, Any]]:
    def order(row: dict[str, Any]) -> tuple[float, float]:
        return (math.inf, 0) if row["cost"] is None else (row["cost"], -row["effect"])

    return sorted(summary["strategies"], key=order)


def _keys(summary: Summary) -> list[str]:
    first = next(iter(summary["strategies"]), _KEYS)
    return [key for key in _KEYS if key in first and (key != "net_benefit" or "wtp" in summary)]


def _outcomes(summary: Summary) -> list[str]:
    return [*next((row["outcomes"] for row in summary["strategies"] if row.get("outcomes")), ())]


def _with_totals(summary: Summary) -> Summary:
    """For people, an outcome that has many members is their total."""
    rows = [
        {**row, "outcomes": outcome_totals(row["outcomes"])} if row.get("outcomes") else row
        for row in summary["strategies"]
    ]
    return {**summary, "strategies": rows}


def _cells(summary: Summary, keys: list[str]) -> list[list[Cell]]:
    outcomes = _outcomes(summary)
    return [
        [*(row[key] for key in keys), *((row["outcomes"] or {}).get(name) for name in outcomes)]
        for row in by_cost(summary)
    ]


def cost_table(
    summary: Summary, without: tuple[str, ...] = (), labels: Mapping[str, str] | None = None
) -> Table:
    keys = [key for key in _keys(summary) if key not in without]
    summary = _with_totals(summary)
    outcomes = _outcomes(summary)
    rows = _cells(summary, keys)
    titles = ["strategy", *map(Units.of(summary).title, keys[1:])]
    return Table([*titles, *((labels or {}).get(n, n) for n in outcomes)], rows, 4, least=2)


def cost_files(summary: Summary, labels: Mapping[str, str] | None = None) -> dict[str, str]:
    table = cost_table(summary, labels=labels)
    raw = Table(
        ["strategy", *_keys(summary)[1:], *_outcomes(summary)], _cells(summary, _keys(summary))
    )
    return dict(zip(_FILES, (raw.csv(), table.markdown(), table.latex()), strict=True))


def among(summary: Summary) -> str:
    """What the best is the best of. Only a user's own table holds every choice there is."""
    rows = summary["strategies"]
    if any(row["status"] == "failed" for row in rows):
        return " of the strategies that were solved"
    if any("objective" in row for row in rows):
        return " of these strategies"
    return " of those listed" * all(row["effect"] for row in rows)


def advice(summary: Summary) -> list[str]:
    """What to choose, in a few lines."""
    units = Units.of(summary)
    rivals = among(summary)
    frontier: dict[tuple[float, float], list[dict[str, Any]]] = {}
    for row in by_cost(summary):
        if row["status"] == "frontier":
            frontier.setdefault((row["cost"], row["effect"]), []).append(row)
    if not frontier:
        return ["No strategy is feasible."]
    steps = [[row["name"] for row in tied] for tied in frontier.values()]
    if summary.get("best") is not None:
        best = " or ".join(next(names for names in steps if summary["best"] in names))
        return [plain(f"At {units.price(summary['wtp'])}, the best choice{rivals} is {best}.")]
    if len(steps) == 1:
        best = " or ".join(steps[0])
        return [plain(f"The best choice{rivals} is {best}, whatever a {units.one} is worth.")]
    edges = [number(tied[0]["icer"], 4) for tied in frontier.values()][1:]
    spans = [f"under {edges[0]}", *map(" to ".join, pairwise(edges)), f"over {edges[-1]}"]
    lines = [
        plain(f"  {units.money(span)}: {' or '.join(names)}")
        for span, names in zip(spans, steps, strict=True)
    ]
    return [f"The best choice{rivals} depends on what you would pay for each {units.one}:", *lines]


def why_dominated(summary: Summary) -> list[str]:
    """A sentence, if the optimum with the most controls comes out badly in the table."""
    rows = [row for row in summary["strategies"] if row.get("controls") and row["cost"] is not None]
    full = max(rows, key=lambda row: len(row["controls"]), default=None)
    seen = []
    if full and full["status"] in ("dominated", "extended"):
        seen.append(f"why {full['name']} is dominated")
    # Against another baseline, a negative effect is no surprise.
    if any(row["effect"] < 0 for row in rows) and summary.get("baseline", NONE) == NONE:
        seen.append("how an effect can be negative, with more burden than under no control")
    if not seen:
        return []
    return [
        plain(
            "Each strategy is optimised for the file's objective, which weighs other things than "
            f"this burden and cost. That is {', and '.join(seen)}. `ocp frontier` finds the "
            "policies that avert the most for their cost."
        )
    ]


def cost_text(summary: Summary, labels: Mapping[str, str] | None = None) -> str:
    table = cost_table(summary, ("burden",), labels)
    lines = [table.text(), "", *why_dominated(summary), *advice(summary)]
    if "steps" in summary:
        lines += ["", "Pairwise elimination"]
        if summary["set_aside"]:
            lines.append(
                plain(f"  set aside, with no positive effect: {', '.join(summary['set_aside'])}")
            )
        if summary["steps"]:
            rows = [list(step.values()) for step in summary["steps"]]
            lines.append(Table(["first", "ICER", "second", "ICER", "dropped"], rows).text())
        lines.append(plain(f"  left: {summary['winner'] or 'no strategy'}"))
    return "\n".join(lines)
