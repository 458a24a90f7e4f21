"""The output of a model with many members, whose numbers are known in closed form."""

import csv
import html
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import ocp
from ocp.analysis.constraint_curves import LIMIT, MEDIAN, WITH, constraint_curves
from ocp.model.member_texts import folded_warnings
from ocp.output.figures.by_group import group_figures
from ocp.output.heat_map import heat_map
from ocp.output.members import breakdown
from ocp.output.text.allocation import allocation_tables
from ocp.output.text.constraints import constraint_table
from ocp.output.text.plan import schedule_table
from ocp.output.text.risks import likeliest
from ocp.output.text.solution_csv import solution_csv

SIZES = np.arange(1, 26)
TOWNS = [f"t{size}" for size in SIZES[:-1]] + ["<b>$x_1$"]
COUNTRY = f"""
[time]
end = 10
unit = "days"
[groups]
age = ["young", "old"]
town = {json.dumps(TOWNS)}
[parameters]
size = {SIZES.tolist()}
weight = [1, 3]
[states]
V = {{ value = 0, by = ["age", "town"] }}
[controls]
doses = {{ min = 0, max = "2*size*weight", step = 5, by = ["age", "town"] }}
masks = {{ min = 0, max = 1, step = 5, by = "town" }}
[dynamics]
V = "doses"
[objective]
running = "sum((doses - size*weight)^2) + sum((masks - size/50)^2) + 0*sum(doses) + 0*sum(masks)"
[constraints]
path = ["sum(V, age) <= 400"]
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("country") / "country.toml"
    path.write_text(COUNTRY)
    return path


@pytest.fixture(scope="module")
def run(file):
    """For five days, a town of size n gets n doses a day for the young, and 3n for the old."""
    rows = {"t": [0, 5, 10]}
    for town, size in zip(TOWNS, SIZES.tolist(), strict=True):
        rows[f"doses[young,{town}]"] = [size, 0, 0]
        rows[f"doses[old,{town}]"] = [3 * size, 0, 0]
        rows[f"masks[{town}]"] = [0, size / 50, size / 50]
    with (policy := file.with_name("policy.csv")).open("w", newline="") as out:
        csv.writer(out).writerows([[*rows], *zip(*rows.values(), strict=True)])
    return ocp.simulate(ocp.load(file), policy, hold=True)


def test_amounts_are_summed_and_shares_are_not(run):
    table = schedule_table(run)
    assert table.header == ("days", "doses, sum", "masks, highest")
    assert [row[1:] for row in table.rows] == [approx((4 * 325, 0)), approx((0, 25 / 50))]


def test_the_largest_members_and_the_rest_make_up_the_whole(run):
    tables = allocation_tables(run)
    by_age = tables["doses, summed over town: by age"].rows
    assert by_age[0] == ["old", approx(3 * 325 / 2), approx(75), "from day 0 to 5"]
    by_town = tables["doses, summed over age: by town"].rows
    assert [row[0] for row in by_town[:2]] == [TOWNS[24], "t24"]
    assert by_town[-1][:2] == ["20 others, together", approx(2 * 210)]
    assert sum(row[2] for row in by_town) == approx(100)
    masks = tables["masks: by town"].rows
    assert masks[0][1:] == [approx(0.25), "from day 5 to 10"]
    assert masks[-1][:2] == ["20 others, mean", approx(10.5 / 100)]


def test_a_constraint_by_member_is_counted_and_its_worst_are_named(run):
    rows = constraint_table(run).rows
    assert rows[0] == [
        "sum(V, age) <= 400",
        "path",
        "broken for 5 and binds for 1 of 25; the worst:",
    ]
    assert [row[2] for row in rows[1:]] == [f"broken: reaches {n}" for n in (500, 480, 460)]
    assert run.warnings == [
        "sum(V, age) <= 400 [t21] is broken by 20. Likewise, with other numbers, for 4 other "
        "members: t22, t23, t24 and 1 more."
    ]


def test_prices_choose_the_members_that_are_named(run):
    statuses = [
        replace(status, shadow_price=-abs(i - 22.2) * status.active)
        for i, status in enumerate(run.constraints)
    ]
    rows = constraint_table(replace(run, constraints=statuses, costate=run.path.x)).rows
    assert [row[0].removeprefix("  for ") for row in rows[1:]] == ["t20", "t21", TOWNS[24]]
    assert rows[1][3] == approx(-3.2)


@pytest.mark.parametrize(
    ("constraint", "scale", "worst", "median", "limit"),
    [
        ("sum(V, age) <= 400", "highest of 25, as share of its limit", 1.25, 0.65, 1),
        ("400 >= sum(V, age)", "highest of 25, as share of its limit", 1.25, 0.65, 1),
        ("sum(V, age) >= 40", "lowest of 25, as share of its limit", 0.5, 6.5, 1),
        ("sum(V, age) >= 0", "lowest of 25, less its limit", 20, 260, 0),
    ],
)
def test_one_chart_stands_for_every_member(run, tmp_path, constraint, scale, worst, median, limit):
    (tmp_path / "p.toml").write_text(COUNTRY.replace("sum(V, age) <= 400", constraint))
    problem = ocp.load(tmp_path / "p.toml")
    (chart,) = constraint_curves(ocp.simulate(problem, run), ocp.simulate(problem)).values()
    assert chart.scale == scale
    ends = [chart.curves[name][1][-1] for name in (WITH, MEDIAN, LIMIT, "no control")]
    assert ends == approx([worst, median, limit, 0])


def test_heat_maps_measure_each_member_by_itself(run):
    town = run.problem.model.scope.groups["town"]
    doses = heat_map(run, breakdown(run, "doses", town), 3)
    assert doses.cells == approx(np.tile([0.5, 0.25, 0], (25, 1)))
    states = heat_map(run, breakdown(run, "V", town), 2)
    assert states.cells == approx(np.tile([0.5, 1], (25, 1)))
    masks = heat_map(run, breakdown(run, "masks", town), 2)
    assert masks.cells[:, 1] == approx(SIZES / 50)


def test_a_figure_names_the_rows_and_the_lines_that_it_draws(run):
    figures = group_figures(run)
    assert [*figures] == ["controls_by_age", "controls_by_town", "states_by_age", "states_by_town"]
    lines, _, _, _, masks, _ = figures["controls_by_town"]().axes
    ends = {line.get_label(): line.get_ydata()[-1] for line in lines.lines}
    assert ends == approx({TOWNS[size - 1]: 20 * size for size in range(21, 26)})
    assert "total so far" in lines.get_title("left")
    assert [label.get_text() for label in masks.get_yticklabels()] == TOWNS
    assert [*masks.images[0].get_array()[:, -1]] == approx(SIZES / 50)


def test_the_file_has_every_column_and_exact_controls(run):
    costate = run.path.x / 7
    costate[0, 0] = np.nan
    solution = replace(run, path=replace(run.path, u=run.path.u / 3), costate=costate)
    header, *rows = csv.reader(io.StringIO(solution_csv(solution)))
    assert header == [*solution.columns]
    assert rows[0][header.index("costate_V[young,t1]")] == ""
    table = np.array(rows[1:], float)
    assert table == approx(np.column_stack([*solution.columns.values()])[1:], rel=1e-11)
    assert (table[:, 51:126] == solution.path.u[1:]).all()


def test_warnings_about_a_policy_are_folded(file, tmp_path):
    (tmp_path / "few.csv").write_text("t,masks\n0,2\n10,2\n")
    missing, outside = ocp.simulate(ocp.load(file), tmp_path / "few.csv").warnings
    assert missing.startswith("the policy has no column for doses[young,t1], so it is off. Like")
    assert outside.endswith("Likewise for 24 other members: t2, t3, t4 and 21 more.")


def test_other_warnings_keep_their_words_and_their_order():
    warnings = [f"{name}[{m}] is {what}." for m in "abcd" for name, what in ("u1", "v2")]
    warnings += [f"p.toml: [parameters] k{i}: this has no effect here." for i in range(6)]
    assert folded_warnings(warnings) == warnings


def test_a_chance_is_told_for_the_member_that_it_belongs_to():
    chances = {f"H <= beds [r{i}]": 0.01 * (i % 20) for i in range(30)} | {"x <= 1": 0.5}
    risks = [{"constraint": text, "chance_of_breaking": p} for text, p in chances.items()]
    found = {title: risk["chance_of_breaking"] for title, risk in likeliest(risks).items()}
    assert found == {"H <= beds [r19], the likeliest of 30": 0.19, "x <= 1": 0.5}


def test_check_prints_a_line_for_each_name_and_its_json_has_every_member(cli, file):
    out = cli("check", file, "--no-plots").out
    assert "  size = from 1 to 25, by town\n" in out
    assert "  dV/dt = doses\n" in out
    assert len(out.splitlines()) < 50
    assert len(cli("check", file, "--no-plots", "--json").data["dynamics"]) == 50


def test_simulate_removes_the_figures_of_a_policy_that_is_gone(cli, file, run, tmp_path):
    policy = file.with_name("policy.csv")
    out = cli("simulate", file, "--policy", policy, "--hold", "--out", "o", "--format", "svg").out
    assert re.search(r"V, summed over age and town +0 +6500 +6500 .* old,<b>\$x_1\$: 375", out)
    assert (tmp_path / "o/simulation_controls_by_town.svg").exists()
    assert cli("simulate", file, "--out", "o", "--no-plots").code == 0
    assert not [*tmp_path.glob("o/*_by_*")]


@pytest.fixture
def solvable(tmp_path):
    """The best number of doses a day is the town's size."""
    (tmp_path / "towns.toml").write_text(f"""
        time = {{ end = 10, unit = "days" }}
        groups = {{ town = {json.dumps(TOWNS)} }}
        parameters = {{ size = {SIZES.tolist()} }}
        states = {{ V = {{ value = 0, by = "town" }}, used = 0 }}
        controls = {{ doses = {{ min = 0, max = 30, by = "town" }} }}
        dynamics = {{ V = "doses", used = "sum(doses)" }}
        objective = {{ running = "1 + sum((doses - size)^2)" }}
    """)
    return tmp_path / "towns.toml"


def test_a_solve_fits_a_screen(cli, solvable):
    out = cli("solve", solvable, "--starts", "1", "--no-plots").out
    assert len(out.splitlines()) < 40
    assert re.search(r"\n  t24 +24 +7\.4 +from day 0 to 10\n", out)
    assert re.search(r"\n  15 others, together +120 +36\.9\n", out)


def test_the_report_has_heat_maps_and_keeps_names_as_text(solvable):
    page = ocp.report(ocp.load(solvable), starts=1)
    plots = [json.loads(html.unescape(text)) for text in re.findall('data-plot="([^"]*)"', page)]
    maps = {p["title"]: p["traces"][0] for p in plots if p["traces"][0].get("type") == "heatmap"}
    doses = maps["doses: by town, in its own units"]
    assert [row[0] for row in doses["z"]] == approx(SIZES, abs=0.01)
    assert doses["y"][-1] == "&lt;b&gt;$x_1$"
    assert "<b>$x_1$" not in page
