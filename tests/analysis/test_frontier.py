import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import DRAIN, ECONOMICS, SIR, bundled, merged, paper, sir, variant
from pytest import approx

import ocp


def curve(summary):
    return np.transpose([(point["cost"], point["effect"]) for point in summary["points"]])


def drained(cost):
    """DRAIN's frontier. Above a cost of 1/3, u is at its maximum for a time."""
    return np.where(cost < 1 / 3, np.sqrt(np.abs(cost) / 3), 0.5 - 3 / 8 * (1 - cost) ** 2)


def rows_of(file):
    return list(csv.DictReader(Path(file).read_text().splitlines()))


def test_the_curve_and_its_lines_match_the_closed_form():
    summary = ocp.frontier(variant(DRAIN)).to_dict()
    costs, effects = curve(summary)
    assert effects == approx(drained(costs), abs=1e-4)
    everywhere = np.linspace(0, 1, 2001) ** 2
    assert np.interp(everywhere, costs, effects) == approx(drained(everywhere), abs=0.005 * 0.5)
    for point in summary["points"][1:]:
        if point["cost"] < 1 / 3:
            assert point["marginal"] == approx(6 * point["effect"], rel=1e-2)
    assert summary["unsupported"] == [] and summary["choice"] is None


@pytest.mark.parametrize("goal", [{"wtp": 1.2}, {"budget": 0.12}, {"target": 0.2}])
def test_a_price_a_budget_and_a_target_lead_to_one_policy(goal):
    found = ocp.frontier(variant(DRAIN), **goal)
    choice = found.to_dict()["choice"]
    assert (choice["cost"], choice["effect"]) == approx((0.12, 0.2), rel=1e-4)
    assert choice["spend"] == approx({"u": 0.12}, rel=1e-4)
    assert found.solution["u"] == approx(0.6 * (1 - found.solution.t), abs=2e-3)


def test_a_stretch_that_no_price_chooses_is_traced_and_named():
    """A cost c gives y = sqrt(c), and so an effect of y/10 + y^4."""
    economics = {"burden": "0", "final_burden": "2 - (1 - x)/10 - (1 - x)^4"}
    summary = ocp.frontier(variant(DRAIN, economics=economics), budget=0.5).to_dict()
    everywhere = np.linspace(0, 1, 501)
    lines = np.interp(everywhere**2, *curve(summary))
    assert lines == approx(everywhere / 10 + everywhere**4, abs=0.005 * 1.1)
    assert summary["choice"]["effect"] == approx(0.5**0.5 / 10 + 0.25, rel=1e-5)
    (gap,) = summary["unsupported"]
    assert gap["from"] < 0.02 and gap["to"] == approx(1, abs=0.01)


def test_levels_give_the_stairs_that_enumeration_does():
    weights = np.array([5, 3, 1]) / 18
    problem = variant(DRAIN, controls={"u": {"levels": [0, 0.5, 1], "step": "1/3"}})
    every = [
        (u @ u / 3, u @ weights) for u in map(np.array, itertools.product([0, 0.5, 1], repeat=3))
    ]
    found = ocp.frontier(problem, budget=[0.3, 0.7]).to_dict()
    for cost, effect in [
        *zip(*curve(found), strict=True),
        *((c["budget"], c["effect"]) for c in found["choices"]),
    ]:
        assert effect == approx(max(e for c, e in every if c <= cost + 1e-6), abs=1e-6)


def test_the_curve_keeps_the_constraints_and_the_chosen_controls():
    problem = variant(SIR, economics=ECONOMICS, constraints={"path": ["I <= beds"]})
    found = ocp.frontier(problem, wtp=0, controls=["u"])
    assert found.solution["I"].max() == approx(4e4, rel=1e-4) and not found.solution["v"].any()
    assert curve(found.to_dict())[0][0] == approx(found.to_dict()["choice"]["cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "goal", "key", "right"),
    [
        ("flu", {"budget": 1e5}, "effect", 6489.58),
        ("flu", {"wtp": 20}, "net_benefit", 57282),
        ("ghana_budget", {"wtp": 20}, "net_benefit", 171_949_348),
        ("ghana_budget", {"budget": 4e6}, "effect", 2_966_361),
    ],
)
def test_reference_values(name, goal, key, right):
    assert ocp.frontier(paper(name), **goal).to_dict()["choice"][key] == approx(right, rel=1e-5)


def test_the_impossible_is_answered_with_the_nearest(cli):
    Path("p.toml").write_text(tomlkit.dumps(merged(DRAIN, constraints={"final": ["x <= 0.5"]})))
    run = cli("frontier", "p.toml", "--budget", 0.1, "--json", "--no-plots")
    assert (run.code, run.data["status"]) == (1, "infeasible")
    assert run.data["choice"]["cost"] == approx(0.25, rel=1e-4)
    with pytest.raises(ocp.SolveError, match=r"The greatest is 0\.(5|4999)") as caught:
        ocp.frontier(ocp.load("p.toml"), target=0.7)
    assert caught.value.solution["x"][-1] == approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("tables", "words", "said"),
    [
        ({"economics": None}, [], "a frontier needs a cost and a burden"),
        ({}, ["--wtp", 1, "--budget", 1], "one goal"),
        ({}, ["--wtp", -1], "willingness to pay"),
        ({}, ["--controls", "w"], "unknown control 'w'"),
        ({"time": {"end": {"min": 1, "max": 2}}}, [], "free final time"),
        ({"labels": {"y": "why"}}, [], "'y'"),
        ({"economics": DRAIN["economics"] | {"discount": {"cots": 1}}}, [], "cost"),
    ],
)
def test_bad_input(cli, tables, words, said):
    Path("p.toml").write_text(tomlkit.dumps({k: v for k, v in (DRAIN | tables).items() if v}))
    run = cli("frontier", "p.toml", *words)
    assert run.code == 2 and said in run.err


def test_the_command_writes_a_choice_that_simulates_back(cli):
    run = cli("frontier", bundled("flu"), "--budget", 1e5, "--json")
    folder = Path("results/flu")
    assert {"frontier.csv", "frontier.png", "spending.png"} <= {f.name for f in folder.iterdir()}
    again = cli("simulate", bundled("flu"), "--policy", folder / "solution.csv", "--json").data
    assert again["cost"] == approx(1e5, rel=1e-5)
    for point in run.data["strategies"]:
        assert point["effect"] <= np.interp(point["cost"], *curve(run.data)) + 0.005 * 36336


def test_solve_and_uncertainty_include_the_tuned_policy(cli):
    run = cli("solve", bundled("flu"), "--wtp", 20, "--json", "--no-plots").data
    assert run["best"] == "none" and run["tuned"]["net_benefit"] == approx(57282, rel=1e-5)
    names = [
        s["name"] for s in ocp.uncertainty(paper("flu"), wtp=20, samples=8).to_dict()["strategies"]
    ]
    assert names[-1] == "tuned"


def test_final_amounts_two_discounts_and_a_plan_that_adds_up(cli):
    economics = {
        "cost": "3*u",
        "burden": "2",
        "final_cost": "5",
        "final_burden": "x",
        "discount": {"cost": 0.01, "burden": 0.02},
        "outcomes": {"doses": "u*t"},
    }
    tables = merged(
        DRAIN,
        time={"end": 30, "unit": "days", "date": "2027-01-04"},
        economics=economics,
        objective={"running": "(u - 0.5)^2"},
    )
    Path("p.toml").write_text(tomlkit.dumps(tables))
    found = cli("solve", "p.toml", "--json", "--no-plots").data
    assert found["cost"] == approx(150 * (1 - np.exp(-0.3)) + 5 * np.exp(-0.3), rel=1e-6)
    assert found["burden"] == approx(100 * (1 - np.exp(-0.6)) - 14 * np.exp(-0.6), rel=1e-6)
    plan = rows_of("results/p/plan.csv")
    assert [row["date"] for row in plan[::4]] == ["2027-01-04", "2027-02-01"]
    edges = np.array([0, 7, 14, 21, 28, 30])
    assert [float(row["doses"]) for row in plan] == approx(np.diff(edges**2) / 4, rel=1e-6)
    assert sum(float(row["cost"]) for row in plan) == approx(found["cost"])


def test_scans_of_the_effect_under_each_optimum(cli):
    tables = merged(DRAIN, parameters={"p": 1}, objective={"running": "u^2 + p*x"})
    Path("p.toml").write_text(tomlkit.dumps(tables))
    for of, right in (("effect", [0.1, 0.2]), ("cost", [0.03, 0.12]), ("peak(u)", [0.3, 0.6])):
        run = cli("scan", "p.toml", "p=0.6,1.2", "--of", of, "--optimal", "--json", "--no-plots")
        assert run.data["values"] == approx(right, rel=1e-3)
    held = cli("scan", "p.toml", "u=0,0.4", "--of", "effect", "--json", "--no-plots")
    assert held.data["values"] == approx([0, 0.2])


@pytest.mark.parametrize("cost", ["{0} + 50*infections", "2*({0} + 50*infections)/2"])
def test_a_price_for_each_infection_is_no_part_of_a_controls_spending(cost):
    effort = ECONOMICS["cost"]
    found = ocp.frontier(
        sir(economics=ECONOMICS | {"cost": cost.format(effort)}), wtp=5, strategies=False
    )
    choice, solution = found.to_dict()["choice"], found.solution
    own = {n: np.trapezoid(c * solution[n] ** 2, solution.t) for n, c in (("u", 1e5), ("v", 5e7))}
    assert choice["spend"] == approx(own | {"other costs": -50 * choice["effect"]}, rel=1e-3)
