from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import ECONOMICS, SIR, merged, variant
from pytest import approx

import ocp

FIT = {
    "estimate": {"beta": {"min": 0.05, "max": 1}},
    "observe": {"cases": "increase(infections)"},
    "loss": "poisson",
}
WAVE = merged(
    SIR,
    time={"date": "2027-01-04"},
    states={"C": 0},
    dynamics={"C": "infections"},
    constraints={"integral": ["doses <= 3e5"]},
    economics=ECONOMICS | {"discount": 1e-3},
    fit=FIT,
)


def write(name, **columns):
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    Path(name).write_text("\n".join([",".join(columns), *rows]))
    return name


def counts(run, until):
    """Exact daily cases, by a simulation with a row on every day."""
    days = np.arange(until + 1.0)
    t = np.sort(np.append(run.t, np.setdiff1d(days, run.t)))
    policy = {c: np.interp(t, run.t, run[c]) for c in run.problem.controls}
    for control, values in policy.items():
        values[np.isin(t, run.t)] = run[control]
    daily = ocp.simulate(run.problem, write("dense.csv", t=t, **policy))
    return write("cases.csv", t=days[1:], cases=np.diff(np.interp(days, daily.t, daily["C"])))


def mistaken(tables, **more):
    return variant(tables, parameters={"beta": 0.3}, **more)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("form", "at"),
    [
        ({}, 30),
        ({"step": 14}, 30),
        ({"step": 14, "rate": 0.004, "initial": 0.1}, 28),
        ({"rate": 0.004, "initial": 0.1}, 30),
        ({"levels": [0, 0.3, 0.6], "step": 30, "rate": 0.01}, 45),
    ],
)
def test_data_from_the_model_give_back_the_rest_of_the_old_plan(form, at):
    tables = merged(WAVE, controls={"u": SIR["controls"]["u"] | form})
    old = ocp.optimize(variant(tables))
    found = ocp.replan(mistaken(tables), counts(old, at), old)
    summary, new = found.to_dict(), found.solution
    assert (summary["at"], summary["estimates"]["beta"]) == approx((at, 0.4), rel=1e-6)
    assert summary["state"]["I"] == approx(np.interp(at, old.t, old["I"]), rel=1e-3)
    assert summary["objective"] == approx(old.objective, rel=1e-5)
    assert summary["kept"]["objective"] == approx(old.objective, rel=1e-5)
    assert summary["constraints"][0]["value"] <= 3e5 * (1 + 1e-5) and summary["broken"] == []
    t = np.arange(0.5, 120)
    assert np.interp(t, new.t, new["u"]) == approx(np.interp(t, old.t, old["u"]), abs=5e-3)


def test_a_price_works_as_in_the_frontier():
    old = ocp.frontier(variant(WAVE), wtp=5).solution
    summary = ocp.replan(mistaken(WAVE), counts(old, 30), old, wtp=5).to_dict()
    assert summary["cost"] + 5 * summary["burden"] == approx(old.cost + 5 * old.burden, rel=1e-5)


def test_a_rate_counts_from_what_was_applied():
    tables = merged(WAVE, controls={"u": {"min": 0, "max": 0.7, "step": 10, "rate": 0.01}})
    policy = write("done.csv", t=[0, 120], u=[0.05, 0.05], v=[0, 0])
    found = ocp.replan(mistaken(tables), counts(ocp.simulate(variant(tables), policy), 20), policy)
    assert np.interp([15, 25, 35], found.solution.t, found.solution["u"]) == approx(
        [0.05, 0.15, 0.25], abs=1e-4
    )
    assert found.to_dict()["gain"] > 0


def test_a_chain_of_monthly_plans_follows_a_jump_in_transmission(cli):
    tables = merged(
        WAVE,
        parameters={"later": 0.4, "day": 40},
        definitions={"infections": "(1 - u)*if(t < day, beta, later)*S*I/N"},
    )
    truth = variant(tables, parameters={"later": 0.6, "day": 37.5})
    Path("p.toml").write_text(tomlkit.dumps(tables))
    cli("solve", "p.toml", "--no-plots", "--no-strategies", "--out", "0")
    for month in (1, 2, 3):
        policy = f"{month - 1}/solution.csv"
        data = counts(ocp.simulate(truth, policy), 30 * month)
        options = ["--out", month, "--starts", 1, "--json", "--no-plots"]
        run = cli("replan", "p.toml", data, "--policy", policy, *options)
        assert run.code == 0, run.err
        tables["fit"]["estimate"] |= {
            "later": {"min": 0.1, "max": 1},
            "day": {"min": 20, "max": 55},
        }
        Path("p.toml").write_text(tomlkit.dumps(tables))
    assert run.data["estimates"] == approx({"beta": 0.4, "later": 0.6, "day": 37.5}, rel=1e-4)
    lived = ocp.simulate(truth, "3/solution.csv")
    assert lived.objective == approx(run.data["objective"], rel=1e-4) and not lived.warnings
    unchanged = ocp.simulate(truth, "0/solution.csv")
    assert ocp.optimize(truth).objective < lived.objective < 0.9 * unchanged.objective


def test_a_broken_cap_is_left_by_the_quickest_way():
    tables = merged(WAVE, constraints={"path": ["I <= beds"], "integral": []})
    policy = write("done.csv", t=[0, 120], u=[0, 0], v=[0, 0])
    data = counts(ocp.simulate(variant(tables), policy), 21)
    found = ocp.replan(mistaken(tables), data, policy)
    hardest = write("most.csv", t=[0, 21, 120], u=[0, 0.7, 0.7], v=[0, 0.02, 0.02])
    best = ocp.simulate(variant(tables), hardest, hold=True)
    soonest = best.t[best["I"] > 4e4].max()
    (breach,), new = found.to_dict()["broken"], found.solution
    assert soonest > 25 and breach["until"] == approx(soonest, abs=0.7)
    assert new["I"][new.t > breach["until"]].max() <= 4e4 * (1 + 1e-4)
    assert any("quickest way back" in text for text in found.warnings)


def test_an_overspent_budget_is_said_and_not_made_worse():
    policy = write("done.csv", t=[0, 40], u=[0.4, 0.4], v=[0.02, 0.02])
    whole = write("whole.csv", t=[0, 120], u=[0.4, 0.4], v=[0.02, 0.02])
    found = ocp.replan(mistaken(WAVE), counts(ocp.simulate(variant(WAVE), whole), 30), policy)
    summary = found.to_dict()
    spent = found.past.constraints[0].value
    assert summary["kept"] is None and summary["broken"][0]["excess"] == approx(
        spent - 3e5, rel=1e-2
    )
    assert summary["constraints"][0]["value"] == approx(spent, rel=1e-2)


def test_a_table_written_by_hand_with_dates_and_held_values(cli):
    Path("p.toml").write_text(tomlkit.dumps(merged(WAVE, parameters={"beta": 0.3})))
    steps = write("steps.csv", t=[0, 14, 14, 120], u=[0, 0, 0.5, 0.5])
    data = counts(ocp.simulate(variant(WAVE), steps), 28)
    dates = ["2027-01-04", "2027-01-18", "2027-02-01"]
    policy = write("done.csv", date=dates, u=[0, 0.5, 0.5], note=["open", "closed", "closed"])
    held = cli("fit", "p.toml", data, "--policy", policy, "--hold", "--json", "--no-plots").data
    assert held["estimates"]["beta"] == approx(0.4, rel=1e-6)
    assert "--hold" in cli("fit", "p.toml", data, "--policy", policy, "--no-plots").err
    run = cli("replan", "p.toml", data, "--policy", policy, "--hold", "--at", "2027-01-25")
    assert run.code == 0 and "The plan from 21 on" in run.out
    last = Path("results/p/solution.csv")
    before = last.read_text()
    assert cli("replan", "p.toml", data, "--policy", last, "--no-plots").code == 0
    assert last.read_text() == before and Path("results/p/replan_28/solution.csv").exists()


@pytest.mark.parametrize(
    ("policy", "last", "said"),
    [
        ({"t": [0, 20], "u": [0, 0]}, 30, "ends before the data, at 30"),
        ({"t": [0, 30], "u": [0, 0], "masks": [0, 1]}, 30, "'masks' is an unknown control"),
        ({"t": [0, 200], "u": [0, 0]}, 130, "the data run to 130, and the horizon ends at 120"),
    ],
)
def test_bad_input(cli, policy, last, said):
    Path("p.toml").write_text(tomlkit.dumps(WAVE))
    data = write("cases.csv", t=range(1, last + 1), cases=[100] * last)
    run = cli("replan", "p.toml", data, "--policy", write("done.csv", **policy))
    assert run.code == 2 and said in run.err
