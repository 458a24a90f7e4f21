"""The cost table, in words and in files."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ocp.output.text.tables import Table, number, plain

Summary = Mapping[str, Any]

_TITLES = {"name": "strategy", "acer": "ACER", "icer": "ICER", "net_benefit": "net benefit"}
_KEYS = ("name", "objective", "cost", "burden", "effect", "acer", "icer", "net_benefit", "status")
FILES = ("strategies.csv", "strategies.md", "strategies.tex")


def by_cost(summary: Summary) -> list[dict[str, Any]]:
    def order(row: dict[str, Any]) -> tuple[float, float]:
        return (math.inf, 0) if row["cost"] is None else (row["cost"], -row["effect"])

    return sorted(summary["strategies"], key=order)


def _keys(summary: Summary) -> list[str]:
    first = next(iter(summary["strategies"]), _KEYS)
    return [key for key in _KEYS if key in first and (key != "net_benefit" or "wtp" in summary)]


def cost_table(summary: Summary, without: tuple[str, ...] = ()) -> Table:
    keys = [key for key in _keys(summary) if key not in without]
    rows = [[row[key] for key in keys] for row in by_cost(summary)]
    return Table([_TITLES.get(key, key) for key in keys], rows)


def cost_files(summary: Summary) -> dict[str, str]:
    table = cost_table(summary)
    raw = Table(["strategy", *_keys(summary)[1:]], table.rows)
    return dict(zip(FILES, (raw.csv(), table.markdown(), table.latex()), strict=True))


def advice(summary: Summary) -> str:
    """What to choose, in a sentence."""
    if summary.get("best") is not None:
        rows = [row for row in by_cost(summary) if row["status"] == "frontier"]
        (best,) = [(row["cost"], row["effect"]) for row in rows if row["name"] == summary["best"]]
        names = " or ".join(row["name"] for row in rows if (row["cost"], row["effect"]) == best)
        listed = " of those listed" * all(row["effect"] for row in summary["strategies"])
        return plain(
            f"At {number(summary['wtp'])} per unit of effect, the best choice{listed} is {names}."
        )
    frontier: dict[tuple[float, float], list[dict[str, Any]]] = {}
    for row in by_cost(summary):
        if row["status"] == "frontier":
            frontier.setdefault((row["cost"], row["effect"]), []).append(row)
    steps = [
        (" or ".join(row["name"] for row in tied), tied[0]["icer"]) for tied in frontier.values()
    ]
    if not steps:
        return "No strategy is feasible."
    if len(steps) == 1:
        return plain(f"{steps[0][0]} is the best choice, whatever a unit of effect is worth.")
    later = "; ".join(f"{name} from {number(icer, 4)}" for name, icer in steps[1:])
    return plain(f"Best choice by what a unit of effect is worth: {steps[0][0]} at first; {later}.")


def cost_text(summary: Summary) -> str:
    lines = [cost_table(summary, without=("burden",)).text(), "", advice(summary)]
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
