"""An uncertainty analysis as text and tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ocp.output.text.costs import advice
from ocp.output.text.tables import Cell, Table, number, plain
from ocp.output.text.units import Units

if TYPE_CHECKING:
    from ocp.analysis.uncertainty.probabilistic import Uncertainty

Summary = Mapping[str, Any]


def _spread(values: Mapping[str, float | None]) -> str:
    return (
        f"{number(values['mean'], 4)} ({number(values['low'], 3)} to {number(values['high'], 3)})"
    )


def at_means(summary: Summary) -> dict[str, Any]:
    """In the form of a cost table."""
    rows = [
        {**row, "cost": row["cost"]["mean"], "effect": row["effect"]["mean"]}
        for row in summary["strategies"]
    ]
    return {**summary, "strategies": rows, "best": summary["best"], "wtp": summary["chosen_wtp"]}


def strategy_table(summary: Summary) -> Table:
    if not summary["wtp"]:
        return Table(
            ["strategy", "objective"],
            [[row["name"], _spread(row["objective"])] for row in summary["strategies"]],
        )
    ordered = sorted(summary["strategies"], key=lambda row: row["cost"]["mean"])
    rows = [
        [
            row["name"],
            _spread(row["cost"]),
            _spread(row["effect"]),
            row["icer"],
            row["status"],
            *map(_spread, row["outcomes"].values()),
        ]
        for row in ordered
    ]
    titles = map(Units.of(summary).title, ("cost", "effect", "icer"))
    return Table(["strategy", *titles, "status", *ordered[0]["outcomes"]], rows, 4, least=2)


def choice_table(summary: Summary) -> Table:
    prices = summary["wtp"]
    shown = range(len(prices)) if len(prices) < 12 else range(0, len(prices), len(prices) // 8)
    rows = [
        [
            prices[i],
            summary["frontier"][i],
            f"{summary['ceac'][summary['frontier'][i]][i]:.0%}",
            summary["evpi"][i],
        ]
        for i in shown
    ]
    wtp, evpi = map(Units.of(summary).title, ("wtp", "evpi"))
    return Table([wtp, "best on average", "chance it is best", evpi], rows, 4)


def breach_table(summary: Summary) -> Table:
    rows: list[list[Cell]] = [
        [row["name"], text, f"{chance:.1%}"]
        for row in summary["strategies"]
        for text, chance in row["chance_of_breaking"].items()
    ]
    return Table(["strategy", "constraint", "chance of breaking it"], rows)


def _robust_lines(found: Summary) -> list[str]:
    texts = list(found["robust"]["chance_of_breaking"])[:4]
    rows = [
        [
            name,
            _spread(found[name]["objective"]),
            found[name]["cvar"],
            *(f"{found[name]['chance_of_breaking'][text]:.1%}" for text in texts),
        ]
        for name in ("nominal", "robust")
    ]
    return [
        f"Robust policy: the {found['measure']} over {found['scenarios']} scenarios, tested on "
        f"{found['tested_on']:,} other samples",
        Table(
            [
                "policy",
                "objective",
                f"CVaR {found['level']:.0%}",
                *(f"breaks {text}" for text in texts),
            ],
            rows,
        ).text(),
        f"  Its mean gain is {number(found['mean_gain'], 3)}, with a standard error of "
        f"{number(found['standard_error'], 2)}.",
    ]


def uncertainty_text(summary: Summary) -> str:
    title = (
        f"Means and 95% intervals from {summary['samples']:,} samples; {summary['failed']} failed"
    )
    lines = [title, strategy_table(summary).text()]
    if summary["wtp"]:
        lines += ["", *advice(at_means(summary)), choice_table(summary).text()]
    if (breaches := breach_table(summary)).rows:
        lines += ["", breaches.text()]
    if again := summary.get("reoptimized"):
        rows = [
            ["objective", _spread(again["objective"])],
            ["regret of the fixed policy", _spread(again["regret"])],
        ]
        rows += [
            [f"mean shift of {name}, as a share of its range", _spread(shift)]
            for name, shift in again["policy_shift"].items()
        ]
        lines += ["", Table(["With each sample's own best policy", ""], rows).text()]
    if "robust" in summary:
        lines += ["", *_robust_lines(summary["robust"])]
    if failures := summary["failures"]:
        lines += ["", "Failed samples (all are in uncertainty.json)"]
        lines += [plain(f"  {failure['sample']}: {failure['message']}") for failure in failures[:5]]
    return "\n".join(lines)


def uncertainty_files(found: Uncertainty) -> dict[str, str]:
    summary, totals = found.summary, found.simulated.totals
    columns = dict(zip(summary["inputs"], found.inputs.T, strict=True))
    for j, name in enumerate(found.solutions):
        columns[f"objective: {name}"] = totals[:, j, 0]
        if summary["wtp"]:
            columns |= {
                f"cost: {name}": totals[:, j, 1],
                f"effect: {name}": totals[:, 0, 2] - totals[:, j, 2],
            }
        for i, outcome in enumerate(found.solutions[name].problem.model.outcomes, 3):
            columns[f"{outcome}: {name}"] = totals[:, j, i]
    files = {"outcomes.csv": Table.of_columns(columns).csv()}
    if summary["wtp"]:
        curves = {key: summary[key] for key in ("wtp", "evpi", "frontier")}
        files["acceptability.csv"] = Table.of_columns(
            curves | {f"chance: {name}": c for name, c in summary["ceac"].items()}
        ).csv()
    if found.robust:
        files["robust.csv"] = Table.of_columns(
            {name: found.robust[name] for name in ("t", *found.robust.problem.controls)}
        ).csv()
    return files
