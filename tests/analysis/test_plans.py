"""Named plans, the baseline, allocations and other budgets, against closed forms."""

import csv
import io
import math
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tomlkit
from models import merged
from pytest import approx

import ocp
from ocp.output.allocation_files import allocation_files

# Under a constant u the burden is (1 - exp(-2u)) / u, and the cost 2u.
DECAY = {
    "time": {"end": 2},
    "parameters": {"k": 0.5, "budget": 1},
    "states": {"x": 1},
    "controls": {"u": {"min": 0, "max": 1}},
    "dynamics": {"x": "-u*x"},
    "objective": {"running": "x"},
    "constraints": {"path": ["u <= budget"]},
    "economics": {"cost": "u", "burden": "x"},
}


def burden(u):
    return (1 - math.exp(-2 * u)) / u


def problem(base=DECAY, **tables):
    return ocp.Problem.from_dict(merged(base, **tables))


def write(base=DECAY, **tables):
    Path("m.toml").write_text(tomlkit.dumps(merged(base, **tables)))
    return "m.toml"


def stepwise(rule, times):
    x = 1.0
    for length in np.diff(times):
        x *= math.exp(-rule(x) * length)
    return x


@pytest.mark.parametrize(("rule", "control", "final"), [
    ("k", {}, math.exp(-1)),
    ("5", {}, math.exp(-2)),
    ("if(t < 0.7, 1, 0)", {}, math.exp(-0.7)),
    ("t/2", {}, math.exp(-1)),
    ("t/2", {"step": 1}, math.exp(-0.5)),
    ("x", {}, 1 / 3),
    ("x", {"from": 0.5, "until": 1.5}, 1 / 2),
    ("x", {"step": 0.5}, stepwise(lambda x: x, [0, 0.5, 1, 1.5, 2])),
    ("x", {"step": 0.5, "from": 0.25, "until": 1}, stepwise(lambda x: x, [0.25, 0.75, 1])),
    ("x", {"step": 1, "levels": [0, 0.4, 0.9]}, math.exp(-1.3)),
])  # fmt: skip
def test_a_rule_keeps_its_controls_bounds_window_steps_and_levels(rule, control, final):
    ruled = problem(controls={"u": {"min": 0, "max": 1, **control}}, plans={"p": {"u": rule}})
    assert ocp.simulate(ruled, "p")["x"][-1] == approx(final, rel=1e-7)


def test_rules_in_other_kinds_of_model():
    stepped = {"u": {"min": 0, "max": 1, "step": 1}}
    discrete = merged(DECAY, time={"step": 1}, updates={"x": "x - u*x/2"}, plans={"p": {"u": "x"}})
    del discrete["dynamics"]
    assert ocp.simulate(problem(discrete), "p")["x"][-1] == approx(0.5 - 0.125)
    pulsed = problem(
        dynamics={"x": 0},
        constraints={"path": []},
        economics={"cost": 0},
        pulses={"cull": {"at": [0, 1], "set": {"x": "(1 - u)*x"}}},
        plans={"p": {"u": "x/2"}},
    )
    assert ocp.simulate(pulsed, "p")["x"][-1] == approx(0.5 * 0.75)
    # Of order 1/2, a constant rate c adds 2 c sqrt(t / pi).
    order = {"time": {"order": 0.5}, "dynamics": {"x": "-u"}, "controls": stepped}
    first = 1 - 1 / math.sqrt(math.pi)
    last = 1 - (math.sqrt(2) + first - 1) / math.sqrt(math.pi)
    assert ocp.simulate(problem(**order, plans={"p": {"u": "x/2"}}), "p")["x"][-1] == approx(last)
    delayed = {"dynamics": {"x": "-u(t - 0.5)*x"}}
    assert ocp.simulate(problem(**delayed, plans={"p": {"u": "k"}}), "p")["x"][-1] == approx(
        math.exp(-0.75)
    )
    with pytest.raises(ocp.InputError, match="acts with a delay"):
        ocp.simulate(problem(**delayed, plans={"p": {"u": "x"}}), "p")
    decided = problem(
        parameters={"k": {"min": 0, "max": 1}}, dynamics={"x": "-k*x"}, plans={"p": {"k": 0.3}}
    )
    assert ocp.simulate(decided, "p")["x"][-1] == approx(math.exp(-0.6))


@pytest.mark.parametrize(("tables", "message"), [
    ({"plans": {"p": {"v": 1}}}, "'v' is not a control"),
    ({"plans": {"p": {"u": "flow"}}, "definitions": {"flow": "u*x"}}, "depends on its own control"),
    ({"plans": {"p": {"u": "log(x - 2)"}}, "controls": {"u": {}}}, "no value at t = 0"),
    ({"plans": {"q": {}}}, "no plan or file 'p'"),
    ({"plans": {"p": {}}, "economics": {"baseline": "pp"}}, "did you mean 'p'"),
])  # fmt: skip
def test_bad_plans_are_refused(tables, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.simulate(problem(**tables), "p")


COMPARED = {
    "parameters": {"budget": 0.8},
    "plans": {"usual": {"u": "k"}, "lavish": {"u": 1}},
    "economics": {"baseline": "usual"},
}


def test_every_command_counts_from_the_baseline(cli):
    file = write(**COMPARED, uncertainty={"k": {"uniform": [0.4999, 0.5001]}})
    effect = burden(0.5) - burden(0.8)
    solved = cli("solve", file, "--json", "--no-plots").data
    assert (solved["baseline"], solved["effect"]) == ("usual", approx(effect, rel=1e-5))
    none, best = solved["strategies"]
    assert (none["effect"], none["extra_cost"]) == approx((burden(0.5) - 2, -1))
    assert (best["cost"], best["extra_cost"], best["acer"]) == approx(
        (1.6, 0.6, 0.6 / effect), 1e-4
    )
    curve = cli("frontier", file, "--json", "--no-plots", "--target", effect / 2).data
    assert curve["points"][-1]["effect"] == approx(effect, rel=1e-3)
    assert curve["choice"]["effect"] == approx(effect / 2, rel=1e-4)
    assert curve["choice"]["extra_cost"] == approx(curve["choice"]["total_cost"] - 1)
    sampled = cli("uncertainty", file, "--json", "--no-plots", "--samples", 20).data
    assert sampled["strategies"][1]["effect"]["mean"] == approx(effect, rel=1e-3)
    for data, value in ((solved, float), (curve, float), (sampled, lambda row: row["mean"])):
        usual, lavish = data["plans"]
        assert (value(usual["effect"]), usual["breaks"]) == (0, [])
        assert value(lavish["effect"]) == approx(burden(0.5) - burden(1), rel=1e-3)
        assert (value(lavish["extra_cost"]), lavish["breaks"]) == (approx(1, 1e-3), ["u <= budget"])
    scanned = ocp.scan(problem(**COMPARED), {"budget": [0.8]}, of="effect", optimal=True)
    assert scanned.to_dict()["values"][0] == approx(effect, rel=1e-5)


def test_a_plan_is_whole_where_a_strategy_leaves_controls_out(cli):
    controls = {"v": {"min": 0, "max": 0.1}}
    file = write(**COMPARED, controls=controls, dynamics={"x": "-(u + v)*x"})
    solved = cli("solve", file, "--json", "--no-plots", "--controls", "v").data
    assert solved["effect"] == approx(burden(0.5) - burden(0.1), rel=1e-5)


def test_a_strategy_can_be_the_baseline(cli):
    controls = {"v": {"min": 0, "max": 0.1}}
    file = write(controls=controls, dynamics={"x": "-(u + v)*x"}, economics={"baseline": "v"})
    for options in ((), ("--no-strategies",)):
        solved = cli("solve", file, "--json", "--no-plots", *options).data
        assert solved["effect"] == approx(burden(0.1) - burden(1.1), rel=1e-5)


def test_a_rule_reacts_to_each_sample_and_a_table_does_not():
    Path("log.csv").write_text("t,u\n0,0.5\n2,0.5\n")
    tables = {"plans": {"rule": {"u": "x/4"}}, "uncertainty": {"x": {"uniform": [1, 3]}}}
    found = ocp.uncertainty(problem(**tables), samples=10, policy="log.csv")
    x0 = found.inputs[:, 0]
    rule, log = found.to_dict()["plans"]
    assert rule["burden"]["mean"] == approx(np.mean(4 * np.log(1 + x0 / 2)), rel=1e-4)
    assert (log["name"], log["burden"]["mean"]) == (
        "log.csv",
        approx(x0.mean() * burden(0.5), 1e-4),
    )


def test_a_policy_given_twice_is_refused_where_it_cannot_compare(cli):
    run = cli("simulate", write(**COMPARED), "--policy", "usual", "--policy", "lavish")
    assert run.code == 2 and "twice" in run.err


# Each programme's spending s lowers the burden's rate by power * log(1 + s), so the best spending
# makes 1 + s proportional to the power.
PROGRAMMES = ["=SUM(A1)", "B", "C", "D", "E"]
POWER = np.array([5, 4, 3, 2, 0.1])
BUDGETED = {
    "time": {"end": 2, "unit": "years", "date": date(2027, 1, 1)},
    "groups": {"programme": PROGRAMMES},
    "parameters": {"power": POWER.tolist(), "budget": 10},
    "states": {"x": 0},
    "controls": {"spend": {"min": 0, "max": 100, "step": 1, "by": "programme"}},
    "dynamics": {"x": 0},
    "definitions": {"gain": "power*log(1 + spend)"},
    "objective": {"running": "50 - sum(gain)"},
    "constraints": {"path": ["sum(spend) <= budget"]},
    "economics": {
        "cost": "sum(spend)",
        "burden": "50 - sum(gain)",
        "outcomes": {"gained": "sum(gain)"},
        "currency": "USD",
    },
}


def best_spending(budget):
    return np.append(POWER[:4] * (budget + 4) / 14 - 1, 0)


def rows_of(content):
    return [*csv.DictReader(io.StringIO(content))]


def test_an_allocation_is_in_amounts_and_reads_back(tmp_path):
    discounted = problem(BUDGETED, economics={"discount": 0.5})
    best = ocp.optimize(discounted)
    files = allocation_files(best)
    rows = rows_of(files["allocation.csv"])
    assert [(row["from"], row["until"]) for row in rows[::5]] == [
        ("2027-01-01", "2028-01-01"),
        ("2028-01-01", "2029-01-01"),
    ]
    assert [row["spend"] for row in rows[4::5]] == ["0", "0"]
    for key in ("spend", "spend: total", "spent on controls"):
        assert [float(row[key]) for row in rows] == approx([*best_spending(10)] * 2, rel=1e-5)
    gains = POWER * np.log(1 + best_spending(10))
    assert [float(row["gained"]) for row in rows] == approx([*gains] * 2, rel=1e-5)
    book = openpyxl.load_workbook(io.BytesIO(files["allocation.xlsx"]))
    assert (book["Allocation"]["C2"].value, book["Allocation"]["C2"].data_type) == ("=SUM(A1)", "s")
    header, *periods = book["By period"].values
    assert [row[header.index("cost")] for row in periods] == approx([10, 10, 20], rel=1e-5)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        again = ocp.simulate(discounted, tmp_path / name)
        assert (again.objective, again.warnings) == (approx(best.objective, rel=1e-6), [])


def test_the_stock_left_and_the_money_apart_from_savings():
    tables = {
        "states": {"used": 0},
        "controls": {"u": {"min": 0, "max": 1, "step": 1}},
        "dynamics": {"used": "u"},
        "constraints": {"path": ["used <= 3"], "integral": ["2*u <= 5"]},
        "economics": {"cost": "3*u^2 + 7*sqrt(u) + 100*(1 - u)*x"},
    }
    files = allocation_files(ocp.simulate(problem(**tables), {"u": 0.25}))
    header, *rows, _ = openpyxl.load_workbook(io.BytesIO(files["allocation.xlsx"]))[
        "By period"
    ].values
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert columns["spent on controls"] == approx([3 / 16 + 3.5] * 2)
    assert columns["left of used <= 3"] == approx([2.75, 2.5])
    assert columns["left of 2*u <= 5"] == approx([4.5, 4])


@pytest.mark.parametrize("tables", [
    {},
    {"constraints": {"path": ["sum(spend) <= 10"]}},
    {"constraints": {"path": ["sum(spend) <= 10", "spend <= 50"]}},
    {"constraints": {"path": [], "integral": ["sum(spend) <= 2*budget"]}},
    {"constraints": {"path": ["budget >= 2*sum(spend/2)"]}, "economics": {"budget": "budget"}},
])  # fmt: skip
def test_other_budgets_are_solved_again(tables):
    found = ocp.frontier(problem(BUDGETED, **tables), budget=["50%", "200%"]).to_dict()
    for choice, budget in zip(found["choices"], (5, 20), strict=True):
        best = best_spending(budget)
        gains = 2 * POWER * np.log(1 + best)
        assert [*choice["spend"].values()] == approx(2 * best, rel=1e-3)
        assert [*choice["contributions"].values()] == approx(gains, rel=1e-3)
        assert choice["effect"] == approx(gains.sum(), rel=1e-5)


def test_a_budget_that_is_not_plain_or_not_possible(cli):
    with pytest.raises(ocp.InputError, match="which limit is the budget"):
        ocp.frontier(problem(BUDGETED, constraints={"path": []}), budget="50%")
    with pytest.raises(ocp.InputError, match="all as shares"):
        ocp.frontier(problem(BUDGETED), budget=["50%", 7])
    file = write(BUDGETED, controls={"spend": {"min": 1.5, "max": 9, "by": "programme", "step": 1}})
    run = cli("frontier", file, "--budget", "50%,100%", "--json", "--no-plots", "--no-strategies")
    assert (run.code, [c["status"] for c in run.data["choices"]]) == (1, ["infeasible", "optimal"])


def test_a_rule_begins_where_the_past_ends(tmp_path):
    (tmp_path / "done.csv").write_text("t,u\n0,0.5\n2,0.5\n")
    problem = ocp.Problem.from_dict(
        {
            "time": {"end": 3},
            "states": {"x": 5},
            "controls": {"u": {"min": 0, "max": 10}},
            "dynamics": {"x": "-u"},
            "plans": {"in_step": {"u": "x"}},
            "past": {"file": str(tmp_path / "done.csv"), "hold": True},
        }
    )
    assert ocp.simulate(problem, "in_step")["x"][-1] == approx(4 * math.exp(-1), rel=1e-6)
