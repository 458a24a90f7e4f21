"""An uncertainty analysis as text and tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ocp.analysis.economics.ranking import Ranking
from ocp.analysis.uncertainty.summaries import forecast
from ocp.model.language.expression import families
from ocp.model.member_texts import FEW, some
from ocp.model.structure import NONE
from ocp.output.members import MANY
from ocp.output.text.costs import advice, cost_text
from ocp.output.text.escaping import plain
from ocp.output.text.risks import risk_table, share_text
from ocp.output.text.tables import Summary, Table, number
from ocp.output.text.units import Units

if TYPE_CHECKING:
    from ocp.analysis.economics.cost_table import SampledRanking
    from ocp.analysis.uncertainty.probabilistic import Uncertainty

_INPUTS = 15
_ROBUST_LIMITS = 4


def _spread(values: Mapping[str, float | None], middle: str = "mean") -> str:
    low = number(values["low"], 3)
    high = number(values["high"], 3)
    return f"{number(values[middle], 4)} ({low} to {high})"


def _at_means(summary: Summary) -> dict[str, Any]:
    """In the form of a cost table."""
    rows = [
        {**row, "cost": row["cost"]["mean"], "effect": row["effect"]["mean"]}
        for row in summary["strategies"]
    ]
    return {**summary, "strategies": rows, "wtp": summary["chosen_wtp"]}


def input_names(summary: Summary) -> str:
    names: list[str] = []
    for family, members in families(summary["inputs"]).items():
        many = len(members) > MANY
        names += [f"{family} ({len(members):,} members)"] if many else members.values()
    return ", ".join(names)


def _compared(summary: Summary) -> list[dict[str, Any]]:
    """The strategies, and then the plans in the same form."""
    plans = [
        row | {"name": f"plan {row['name']}", "icer": None, "status": _plan_status(summary, row)}
        for row in summary["plans"]
    ]
    return [*summary["strategies"], *plans]


def _plan_status(summary: Summary, row: Summary) -> str:
    words = ["baseline"] * (row["name"] == summary["baseline"])
    return ", ".join(words + ["breaks a limit"] * bool(row["breaks"]))


def strategy_table(summary: Summary) -> Table:
    if not summary["wtp"]:
        return Table(
            ["strategy", "objective"],
            [[row["name"], _spread(row["objective"])] for row in _compared(summary)],
        )
    ordered = sorted(_compared(summary), key=lambda row: row["cost"]["mean"])
    outcomes = [
        name
        for members in families(ordered[0]["outcomes"]).values()
        if len(members) <= FEW
        for name in members.values()
    ]
    rows = [
        [
            row["name"],
            _spread(row["cost"]),
            _spread(row["effect"]),
            row["icer"],
            row["status"],
            *(_spread(row["outcomes"][name]) for name in outcomes),
        ]
        for row in ordered
    ]
    titles = map(Units.of(summary).title, ("cost", "effect", "icer"))
    return Table(["strategy", *titles, "status", *outcomes], rows, 4, least=2)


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


def information(summary: Summary) -> tuple[float, float, dict[str, float]]:
    """At the price chosen, or else where it is greatest: that price, EVPI, and the top EVPPIs."""
    prices = summary["wtp"]
    evpi = summary["evpi"]
    chosen = summary["chosen_wtp"]
    i = evpi.index(max(evpi)) if chosen is None else prices.index(chosen)
    ranked = sorted(summary["evppi"].items(), key=lambda item: -item[1][i])
    return prices[i], evpi[i], {name: curve[i] for name, curve in ranked[:_INPUTS]}


def information_table(summary: Summary) -> Table:
    price, whole, parts = information(summary)
    units = Units.of(summary)
    header = [f"worth finding out, at {units.price(price)}", units.title("evppi")]
    rows = [("all inputs (EVPI)", whole), *parts.items()]
    return Table(header, rows if parts else [], 3, least=0)


def _decision_text(summary: Summary) -> str:
    tables = (choice_table(summary), information_table(summary))
    return "\n\n".join(table.text() for table in tables if table.rows)


def acceptability_csv(summary: Summary) -> str:
    columns = {key: summary[key] for key in ("wtp", "evpi", "frontier")}
    columns |= {f"chance: {name}": curve for name, curve in summary["ceac"].items()}
    columns |= {f"evppi: {name}": curve for name, curve in summary["evppi"].items()}
    return Table.of_columns(columns).csv()


def forecast_table(summary: Summary) -> Table:
    t = summary["forecast"]["t"]
    rows = []
    for name, band in summary["forecast"]["states"].items():
        top = band["median"].index(max(band["median"]))
        then, last = ({key: values[i] for key, values in band.items()} for i in (top, -1))
        rows.append([name, t[top], _spread(then, "median"), _spread(last, "median")])
    return Table(["state", "median is highest near", "then", "at the end"], rows, 3)


def breach_table(summary: Summary) -> Table:
    return risk_table({row["name"]: row["constraints"] for row in _compared(summary)})


def _extinction_table(summary: Summary) -> Table:
    rows = [
        [row["name"], share_text(row["extinction"], row["extinction_standard_error"])]
        for row in _compared(summary)
        if "extinction" in row
    ]
    return Table(["strategy", "chance that no one is infected at the end"], rows)


def _margin_lines(found: Summary, units: Units) -> list[str]:
    margins = [(text, margin) for text, margin in found["margins"].items() if margin]
    if not margins:
        return ["  The nominal policy needs no margin."]
    told = some([f"{text} by {number(margin, 3)}" for text, margin in margins])
    changes = found["margin_cost"]
    words = {"objective": "the objective by {}", "cost": f"the cost by {units.money('{}')}"}
    words["burden"] = f"the burden by {units.health('{}')}"
    price = ", ".join(
        words[key].replace("{}", "+" * (change > 0) + number(change, 3), 1)
        for key, change in changes.items()
    )
    return [plain(f"  It tightens {told}."), plain(f"  Without chance, that changes {price}.")]


def _largest_shifts(shifts: Mapping[str, Any]) -> dict[str, Any]:
    """Of a control with many members, only the member that shifts most."""
    found: dict[str, Any] = {}
    for members in families(shifts).values():
        if len(members) <= MANY:
            found |= {name: shifts[name] for name in members.values()}
            continue
        most = max(members.values(), key=lambda name: shifts[name]["mean"] or 0)
        found[f"{most}, the largest of {len(members):,}"] = shifts[most]
    return found


def _robust_lines(found: Summary, units: Units) -> list[str]:
    risks = {
        name: {risk["constraint"]: risk for risk in found[name]["constraints"]}
        for name in ("robust", "nominal")
    }
    texts = [*risks["robust"]]
    if len(texts) > _ROBUST_LIMITS:
        texts.sort(key=lambda text: [-own[text]["chance_of_breaking"] for own in risks.values()])
    texts = texts[:_ROBUST_LIMITS]

    def chance(risk: Summary) -> str:
        return share_text(risk["chance_of_breaking"], risk["standard_error"])

    rows = [
        [
            name,
            _spread(found[name]["objective"]),
            found[name]["cvar"],
            *(chance(risks[name][text]) for text in texts),
        ]
        for name in ("nominal", "robust")
    ]
    header = ["policy", "objective", f"CVaR {found['level']:.0%}", *(f"breaks {t}" for t in texts)]
    how = f"the {found['measure']} over {found['scenarios']} scenarios"
    if "margins" in found:
        how = "the best within tighter limits"
    lines = [
        f"Robust policy: {how}, tested on {found['tested_on']:,} other samples",
        Table(header, rows).text(),
        *(_margin_lines(found, units) if "margins" in found else ()),
        f"  On average its objective is {'worse' if found['mean_gain'] < 0 else 'better'} by "
        f"{number(abs(found['mean_gain']), 3)}, with a standard error of "
        f"{number(found['standard_error'], 2)}.",
    ]
    if risk := found.get("risk"):
        lines.append(
            f"  These samples {'' if found['confirmed'] else 'do not '}confirm that it breaks each "
            f"constraint in at most {100 * risk:g}% of cases."
        )
    return lines


def uncertainty_text(summary: Summary) -> str:
    samples = "runs with chance among individuals" if summary.get("noise") else "samples"
    title = f"Means and 95% intervals from {summary['samples']:,} {samples}"
    title += f"; {summary['failed']} failed"
    lines = [title, strategy_table(summary).text()]
    if "forecast" in summary:
        lines = [title.replace("Means", "Medians"), forecast_table(summary).text()]
        lines += ["", strategy_table(summary).text()] * bool(summary["wtp"])
    if summary["baseline"] != NONE:
        lines.append(plain(f"Effects count from the baseline, {summary['baseline']}."))
    if len(summary["ceac"]) > 1:
        lines += ["", *advice(_at_means(summary)), _decision_text(summary)]
    if (breaches := breach_table(summary)).rows:
        lines += ["", breaches.text()]
    if (extinction := _extinction_table(summary)).rows:
        lines += ["", extinction.text()]
    if again := summary.get("reoptimized"):
        rows = [
            ["objective", _spread(again["objective"])],
            ["regret of the fixed policy", _spread(again["regret"])],
        ]
        rows += [
            [f"mean shift of {name}, as a share of its range", _spread(shift)]
            for name, shift in _largest_shifts(again["policy_shift"]).items()
        ]
        lines += ["", Table(["With each sample's own best policy", ""], rows).text()]
        if (again["regret"]["low"] or 0) < -1e-4 * abs(again["objective"]["mean"] or 0):
            lines.append("  Regret can be negative where the fixed policy breaks a constraint.")
    if "robust" in summary:
        lines += ["", *_robust_lines(summary["robust"], Units.of(summary))]
    if failures := summary["failures"]:
        lines += ["", "Failed samples (all are in uncertainty.json)"]
        lines += [plain(f"  {failure['sample']}: {failure['message']}") for failure in failures[:5]]
    return "\n".join(lines)


def sampled_text(found: SampledRanking) -> str:
    summary = found.to_dict()
    means = cost_text(Ranking.to_dict(found))
    return "\n".join(
        [f"Means of {summary['samples']:,} samples", means, "", _decision_text(summary)]
    )


def uncertainty_files(found: Uncertainty) -> dict[str, str]:
    summary = found.summary
    objectives, costs, burdens, *outcomes = found.simulated.totals.T  # each by policy and sample
    columns = dict(zip(summary["inputs"], found.inputs.T, strict=True))
    for j, (name, solution) in enumerate(found.solutions.items()):
        if "forecast" not in summary:
            columns[f"objective: {name}"] = objectives[j]
        if summary["wtp"]:
            columns[f"cost: {name}"] = costs[j]
            columns[f"effect: {name}"] = burdens[found.baseline] - burdens[j]
        for outcome, amounts in zip(solution.problem.model.outcomes, outcomes, strict=False):
            columns[f"{outcome}: {name}"] = amounts[j]
    files = {"outcomes.csv": Table.of_columns(columns).csv()}
    if summary["wtp"]:
        files["acceptability.csv"] = acceptability_csv(summary)
    bands = {}
    for j, (name, solution) in enumerate(found.solutions.items()):
        seen = forecast(solution, found.simulated.states[:, j])
        bands[f"t: {name}"] = seen["t"]
        for state, band in seen["states"].items():
            bands |= {f"{state} {key}: {name}": values for key, values in band.items()}
    files["bands.csv"] = Table.of_columns(bands).csv()
    if found.robust:
        chosen = ("t", *found.robust.problem.controls, *found.robust.decisions)
        files["robust.csv"] = Table.of_columns({name: found.robust[name] for name in chosen}).csv()
    return files
