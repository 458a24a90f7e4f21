"""R0, equilibria, bifurcations, sensitivity, scans and fits as text. Each takes its JSON."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

from ocp.output.text.escaping import plain
from ocp.output.text.model import table_lines
from ocp.output.text.tables import Summary, Table, number

_SHOWN = 30


def largest(values: Mapping[str, float], count: int = _SHOWN) -> dict[str, float]:
    ordered = sorted(values.items(), key=lambda item: -round(abs(item[1]), 9))
    return dict([item for item in ordered if abs(item[1]) > 1e-10][:count])


def _rest(values: Mapping[str, float]) -> list[str]:
    left = len(values) - len(largest(values))
    return [f"  {left} more are smaller or zero"] * (left > 0)


def r0_text(summary: Summary) -> str:
    state = [
        [name, value, summary["contributions"].get(name)]
        for name, value in summary["disease_free"].items()
    ]
    lines = [f"R0 = {number(summary['r0'], 7)}"]
    if (name := summary["critical_name"]) is not None:
        found = summary["critical"]
        lines.append(
            plain(
                f"No value of {name} within its range gives R0 = 1."
                if found is None
                else f"R0 is 1 at {name} = {number(found, 6)}."
            )
        )
    lines += ["", Table(["state", "disease-free", "contribution to R0"], state, 6).text()]
    elasticities = summary["elasticities"]
    lines += [
        "",
        Table(["input", "elasticity"], list(largest(elasticities).items()), 6).text(),
        *_rest(elasticities),
    ]
    return "\n".join(lines)


def equilibria_text(summary: Summary) -> str:
    lines = []
    for found in summary["equilibria"]:
        verdict = "neutrally stable" if found["neutral"] else "stable"
        if not found["stable"]:
            verdict = "unstable"
        values = [
            number(a, 4) + (f" ± {number(b, 4)}i" if b else "")
            for a, b in found["eigenvalues"]
            if b >= 0
        ]
        state = [
            [name, "only accumulates" if value is None else number(value, 7)]
            for name, value in found["state"].items()
        ]
        lines += [
            f"{found['kind'].replace('_', '-').capitalize()} equilibrium: {verdict}",
            Table(["state", "value"], state).text(),
        ]
        lines += [f"  eigenvalues: {', '.join(values[:12])}{', …' * (len(values) > 12)}", ""]
    if all(found["kind"] != "endemic" for found in summary["equilibria"]):
        lines.append("No endemic equilibrium was found.")
    return "\n".join(lines).rstrip()


def sensitivity_text(summary: Summary) -> str:
    related = {n: value for n, value in summary["prcc"].items() if n not in summary["unrelated"]}
    times = summary.get("times", [])
    shown = range(0, len(times), len(times) // 9 + 1)
    rows = [
        [name, f"{value:+.3f}", summary["p_value"][name]]
        + [f"{summary['prcc_over_time'][name][i]:+.3f}" for i in shown]
        for name, value in largest(related).items()
    ]
    when = " at the final time" * ("over_time" in summary)
    title = f"PRCC of {summary['of']}{when}, from {summary['samples']:,} samples"
    table = Table(["input", "PRCC", "p-value", *(f"at {times[i]:g}" for i in shown)], rows, 2)
    lines = [plain(title), table.text(), *_rest(related)]
    if unrelated := summary["unrelated"]:
        lines.append(f"  It cannot depend on {', '.join(unrelated[:_SHOWN])}.")
    return "\n".join(lines)


def bifurcation_text(summary: Summary) -> str:
    name = summary["parameter"]
    (low, high) = summary["range"]
    lines = [plain(f"Equilibria for {name} from {low:g} to {high:g}")]
    if summary["points"]:
        rows = [[point["kind"], point["value"], point["r0"]] for point in summary["points"]]
        lines.append(Table(["bifurcation", name, "R0"], rows, 7).text())
    else:
        lines.append("  There is no bifurcation in this range.")
    if summary["direction"]:
        lines.append(
            f"\nAt R0 = 1 it is {summary['direction']}: a = {number(summary['a'], 4)}, "
            f"and b = {number(summary['b'], 4)} (Castillo-Chavez and Song)."
        )
    if (least := summary["least_r0"]) is not None and least < 1 - 1e-6:
        lines.append(f"The disease can persist down to R0 = {number(least, 4)} in this range.")
    return "\n".join(lines)


def bifurcation_table(summary: Summary) -> Table:
    first = summary["branches"][0]["states"] if summary["branches"] else {}
    rows = [
        [i, branch["kind"], *values]
        for i, branch in enumerate(summary["branches"], 1)
        for values in zip(
            branch["values"],
            branch["r0"],
            branch["stable"],
            *branch["states"].values(),
            strict=True,
        )
    ]
    return Table(["branch", "kind", summary["parameter"], "r0", "stable", *first], rows)


def scan_table(summary: Summary) -> Table:
    values = summary["values"]
    for _ in range(len(summary["axes"]) - 1):
        values = list(itertools.chain.from_iterable(values))
    points = itertools.product(*summary["axes"].values())
    return Table(
        [*summary["axes"], summary["of"]],
        [[*point, value] for point, value in zip(points, values, strict=True)],
        6,
    )


def scan_text(summary: Summary) -> str:
    table = scan_table(summary)
    if len(table.rows) <= 2 * _SHOWN:
        return table.text()
    known = [row for row in table.rows if row[-1] is not None]
    ends = [pick(known, key=lambda row: float(row[-1] or 0)) for pick in (min, max)]
    title = f"The lowest and the highest of {len(table.rows):,} points"
    return f"{title}\n{Table(table.header, ends, 6).text()}"


def fit_text(summary: Summary) -> str:
    rows = [
        [name, value, *summary["intervals"][name]] for name, value in summary["estimates"].items()
    ]
    quality = [[name, *values.values()] for name, values in summary["quality"].items()]
    what = (
        "Sum of squares" if summary["loss_kind"] == "least_squares" else "Negative log-likelihood"
    )
    starts = f"{summary['starts_agreeing']} of {summary['starts']} starts"
    total = f"{what} {number(summary['loss'], 7)}, reached by {starts}."
    total += f" Dispersion {number(summary['dispersion'], 3)}." if summary["dispersion"] else ""
    total += " The intervals are from the profile likelihood." * summary["profile"]
    tables = [
        Table(["input", "estimate", "95% from", "to"], rows),
        Table(["column", "points", "RMSE", "R squared", "autocorrelation"], quality, 4),
    ]
    read = "\n".join(table_lines(summary["tables"]))
    return "\n\n".join([read, *(table.text() for table in tables), total])
