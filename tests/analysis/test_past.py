"""A problem with a [past], in every command, against closed forms.

By the time 2, the record u = 1 has taken x from 5 to 3. To bring x to 0 by the time 4 then takes
u = 1.5, and the integral of u^2 comes to 2 + 4.5. The state y gives a fit something to do.
"""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import merged, variant
from pytest import approx

import ocp
from ocp.analysis.uncertainty import robust_policy
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.errors import Interrupted
from ocp.solver import evidence

MODEL = {
    "time": {"end": 4},
    "parameters": {"k": 0.5, "a": 1},
    "states": {"x": 5, "y": 1},
    "controls": {"u": {"min": 0, "max": 5}},
    "dynamics": {"x": "-a*u", "y": "-k*y"},
    "objective": {"running": "u^2"},
    "constraints": {"final": ["x <= 0"]},
    "fit": {"estimate": {"k": {"min": 0.1, "max": 1}}, "observe": {"seen": "y"}},
}
TODAY = MODEL | {"past": {"file": "done.csv", "until": 2}}
CAMPAIGN = {
    "parameters": {"day": {"min": 0, "max": 4}, "share": {"min": 0, "max": 1}},
    "pulses": {"once": {"at": "day", "set": {"x": "x - share"}, "objective": "2*share^2"}},
    "objective": {"running": "x"},
    "controls": {"u": {"min": 0, "max": 0}},
    "constraints": {"final": []},
}


def write(name, text):
    Path(name).write_text(text if isinstance(text, str) else tomlkit.dumps(text))
    return name


def seen(*times):
    rows = [f"{t},{np.exp(-t / 2) * (1 + 1e-6 * (-1) ** i)}\n" for i, t in enumerate(times)]
    return write("seen.csv", "t,seen\n" + "".join(rows))


def at(solution, name, times):
    return np.interp(times, solution.t, solution[name])


@pytest.fixture(autouse=True)
def with_a_record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("done.csv", "t,u\n0,1\n2,1\n")


def test_every_policy_lives_the_same_past():
    problem = variant(TODAY)
    assert ocp.simulate(problem)["x"][-1] == approx(3)
    assert ocp.simulate(problem.using(()))["x"][-1] == approx(3)
    assert ocp.simulate(problem.with_values({"u": 0.25}))["x"][-1] == approx(2.5)
    later = ocp.simulate(problem, write("later.csv", "t,u\n2,2\n4,2\n"))
    assert later["x"][-1] == approx(-1) and not later.warnings
    other = ocp.simulate(problem, write("other.csv", "t,u\n0,2\n4,2\n"))
    assert other["x"][-1] == approx(-1) and "The past wins" in other.warnings[0]
    with pytest.raises(ocp.InputError, match="covers 2 to 4"):
        ocp.simulate(problem, write("late.csv", "t,u\n3,2\n4,2\n"))


def test_the_optimum_has_its_costates_prices_and_evidence():
    found = ocp.optimize(variant(TODAY), "both")
    summary = found.to_dict()
    assert found.objective == approx(6.5, rel=1e-6) and not found.warnings
    assert at(found, "u", [1, 3]) == approx([1, 1.5], rel=1e-4)
    assert at(found, "costate_x", [1, 3]) == approx([3, 3], rel=1e-4)
    assert summary["constraints"][0]["shadow_price"] == approx(-3, rel=1e-4)
    assert summary["check"]["agree"] and [*summary["policy"]] == ["u"]
    assert not ocp.simulate(found.problem, found).warnings


def test_the_record_travels_with_the_problem():
    sent = pickle.dumps(variant(TODAY).with_values({"a": 2}))
    Path("done.csv").unlink()
    assert ocp.optimize(pickle.loads(sent)).objective == approx(2 + 2 * 0.25**2, rel=1e-6)


def test_an_interrupted_answer_is_of_the_users_problem(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(evidence, "optimal", interrupt)
    with pytest.raises(Interrupted) as caught:
        ocp.optimize(variant(TODAY))
    kept = caught.value.solution
    assert kept.to_dict()["status"] == "feasible"
    assert at(kept, "u", [1, 3]) == approx([1, 1.5], rel=1e-3)


def test_dates_held_values_and_chosen_rows(cli):
    rows = ["2027-03-01,A,0", "2027-03-02,A,2", "2027-03-04,A,0", "2027-03-01,B,9"]
    write("log.csv", "\n".join(["date,site,u", *rows]))
    past = {"file": "log.csv", "hold": True, "until": "2027-03-03", "where": {"site": "A"}}
    write("p.toml", merged(MODEL, time={"date": "2027-03-01", "unit": "days"}, past=past))
    checked = cli("check", "p.toml", "--json", "--no-plots").data
    assert checked["past"]["until"] == 2 and checked["tables"]["[past]"]["rows"] == 3
    assert ocp.optimize(ocp.load("p.toml")).objective == approx(4 + 4.5, rel=1e-6)


def test_a_path_constraint_counts_from_now():
    tables = merged(TODAY, constraints={"path": ["x <= 4"], "at": ["x(1) <= 0"]})
    problem = variant(tables, uncertainty={"a": {"uniform": [0.25, 1.25]}})
    for found in (ocp.optimize(problem), ocp.simulate(problem, write("p.csv", "t,u\n2,2\n4,2"))):
        assert [c.violation for c in found.constraints] == approx([0, 0, 0], abs=1e-6)
        assert set(found.warnings) == {
            "x <= 4 was broken before now, by up to 1.",
            "x(1) <= 0 was broken before now, by up to 4.",
        }
    with pytest.raises(ocp.SolveError, match=r"today, at 2, the state already breaks it by 0\.5"):
        ocp.optimize(problem.with_values({"a": 0.25}))
    # x is 5 - 2 a today, which is above 4 in a quarter of the samples.
    best = ocp.uncertainty(problem, samples=200).to_dict()["strategies"][-1]
    chances = {"x <= 4": 0.25, "x <= 0": 0.75, "x(1) <= 0": 0}
    assert best["chance_of_breaking"] == approx(chances, abs=0.01)


@pytest.mark.parametrize(
    ("tables", "objective"),
    [
        ({"dynamics": {"x": "-a*u(t - 1)"}}, 2 + 9),
        ({"controls": {"u": {"min": 0, "max": 5, "step": 3}}}, 3 + 4),
        ({"controls": {"u": {"levels": [0, 1, 2, 3], "step": 1}}}, 2 + 1 + 4),
        ({"controls": {"u": {"min": 0, "max": 5, "step": 1, "rate": 0.375}}}, 2 + 4.53125),
        ({"constraints": {"final": ["x <= 0"], "integral": ["u <= 5.5"]}}, 6.5),
        ({"time": {"step": 1}, "updates": {"x": "x - a*u", "y": "y"}}, 6.5),
        ({"dynamics": {"x": "0"}, "pulses": {"p": {"every": 1, "set": {"x": "x - a*u"}}}}, 6.5),
    ],
)
def test_each_kind_of_model(tables, objective):
    tables = merged(TODAY, **tables)
    if "updates" in tables:
        del tables["dynamics"]
    if "pulses" in tables:
        tables["objective"] = {"running": "0"}
        tables["pulses"]["p"]["objective"] = "u^2"
    problem = variant(tables)
    found = ocp.optimize(problem)
    assert found.objective == approx(objective, rel=1e-5)
    assert ocp.simulate(problem, found).objective == approx(objective, rel=1e-5)
    assert ocp.simulate(problem)["x"][-1] == approx(3)


@pytest.mark.parametrize(("edges", "objective"), [((0.5, 3.5), 3.5 + 4.5), ((0.5, 2, 2.3), 6.5)])
def test_uneven_steps_carry_on(edges, objective):
    problem = variant(TODAY, controls={"u": {"min": 0, "max": 5, "step": 1}})
    uneven = replace(problem, limits={"u": replace(problem.limits["u"], edges=edges)})
    assert ocp.optimize(uneven).objective == approx(objective, rel=1e-5)


def test_a_frontier_from_today():
    """At a price of 2, the best u is 4 - t. It costs 8/3 and averts 8/3."""
    tables = merged(TODAY, economics={"cost": "u^2", "burden": "x"}, constraints={"final": []})
    for goal in ({"wtp": 2}, {"budget": 8 / 3}):
        found = ocp.frontier(variant(tables), **goal).solution
        assert (found.cost, found.burden) == approx((2 + 8 / 3, 14 - 8 / 3), rel=1e-4)


def test_robust_and_reoptimized_policies():
    """Each sample needs u = 2.5 / a - 1, and the robust policy serves the least a."""
    problem = variant(TODAY, uncertainty={"a": {"uniform": [0.8, 1.25]}})
    found = ocp.uncertainty(problem, samples=20, robust="mean", scenarios=3, reoptimize=True)
    summary = found.to_dict()
    sampler = InputSampler(problem, None)
    least = sampler.sample(3, robust_policy._OTHER_SEED).min()
    assert summary["robust"]["trained_objective"] == approx(2 + 2 * (2.5 / least - 1) ** 2, 1e-5)
    best = 2 + 2 * (2.5 / sampler.sample(20, 0) - 1) ** 2
    assert summary["reoptimized"]["objective"]["mean"] == approx(best.mean(), rel=1e-5)


def test_a_scan_of_a_control_and_a_fit():
    problem = variant(TODAY, fit={"estimate": {"a": {"min": 0}}, "observe": {"seen": "x"}})
    scan = ocp.scan(problem, {"u": (0, 0.5, 1)}, of="x").to_dict()
    assert scan["values"] == approx([3, 2, 1])
    found = ocp.fit(problem, write("seen.csv", "t,seen\n1,3\n2,1\n"))
    assert found.estimates["a"] == approx(2) and "off" not in str(found.details["warnings"])
    later = write("later.csv", "t,u\n2,0.5\n3,0.5\n")
    found = ocp.fit(problem, write("seen.csv", "t,seen\n2.5,0.5\n3,0\n"), policy=later)
    assert found.estimates["a"] == approx(2)


def test_what_cannot_use_a_past_says_so():
    epidemic = {"infected": ["y"], "new_infections": {"y": "y/4"}, "disease_free": {"x": 5}}
    problem = variant(TODAY, dynamics={"y": "y/4 - k*y"}, epidemic=epidemic)
    assert "R0 does not support [past], and leaves it out." in ocp.r0(problem).warnings
    assert "leave out [past]" in str(ocp.explain(problem))


def test_values_with_a_column_are_settled():
    write("done.csv", "t,u,day,share,x\n0,0,1,0.1,7\n2,0,1,0.1,7\n")
    tables = merged(TODAY, states={"x": {"min": 0, "max": 9}}, **CAMPAIGN)
    found = ocp.optimize(variant(tables, past={"time": "t"}))
    assert found.objective == approx(28 - 0.3 + 0.02, rel=1e-6)
    assert ocp.simulate(found.problem.using(()))["x"][-1] == approx(6.9)


def test_an_open_value_may_not_act_in_the_past():
    with pytest.raises(ocp.InputError, match="share would change what happened before 2"):
        ocp.optimize(variant(TODAY, **CAMPAIGN))
    for day in (1, 3):
        run = ocp.simulate(variant(TODAY, **CAMPAIGN), {"day": day, "share": 0.5})
        assert ("would act before 2" in str(run.warnings)) == (day == 1)


def test_a_simulated_frontier_keeps_a_time_out_of_the_past():
    """The pulse costs and averts 4 - day, and the day cannot come before 2."""
    problem = variant(
        TODAY,
        parameters={"day": {"min": 0, "max": 4, "off": 4}},
        pulses={"once": {"at": "day", "set": {"x": "x - 1"}, "cost": "4 - day"}},
        economics={"cost": "0", "burden": "x"},
        **{key: CAMPAIGN[key] for key in ("objective", "controls", "constraints")},
    )
    points = ocp.frontier(problem).to_dict()["points"]
    assert max(point["effect"] for point in points) == approx(2, rel=1e-4)


@pytest.mark.parametrize("grouped", [False, True])
def test_today_keeps_a_campaign_open_and_a_delay_puts_it_off(cli, grouped):
    """On the day d, the best share is (4 - d) / 4, which gains (4 - d)^2 / 8."""
    tables = merged(MODEL, **CAMPAIGN)
    policy = "t,u,day,share\n0,0,3,0.1\n4,0,3,0.1\n"
    if grouped:  # the second member's share had its day at the time 1
        tables["groups"] = {"g": ["p", "q"]}
        tables["parameters"]["share"]["by"] = "g"
        tables["pulses"] = {
            "once": {"at": "day", "set": {"x": "x - share[p]"}, "objective": "2*share[p]^2"},
            "early": {"at": 1, "set": {"x": "x - share[q]"}},
        }
    options = ["--policy", write("plan.csv", policy), "--delay", 1, "--json", "--no-plots"]
    run = cli("replan", write("p.toml", tables), seen(1, 2), *options)
    idle = 20 - 0.3 * grouped
    assert run.data["objective"] == approx(idle - 1 / 2, rel=1e-6)
    assert run.data["delays"][0]["objective"] == approx(idle - 1 / 8, rel=1e-6)
    today = ocp.load(run.data["today"])
    assert ocp.optimize(today).objective == approx(idle - 1 / 2, rel=1e-6)
    assert ocp.simulate(today).objective == approx(idle, rel=1e-6)


def test_steps_count_from_the_end_of_a_delay():
    """After 2.5, steps of 1 are worth 1 and 0.5 in x, and a rate of 1 allows 2 and then 3."""
    control = {"min": 0, "max": 5, "step": 1, "rate": 1}
    problem = variant(
        MODEL,
        controls={"u": control},
        objective={"running": "0", "terminal": "x"},
        constraints={"final": []},
        economics={"cost": "u", "burden": "1"},
    )
    found = ocp.replan(problem, seen(1, 2), "done.csv", delay=[0.5, 1])
    assert found.solution.objective == approx(3 - 2 - 3, abs=1e-5)
    delays = found.to_dict()["delays"]
    assert [one["objective"] for one in delays] == approx([2.5 - 2 - 1.5, 2 - 2], abs=1e-5)
    assert [one["cost"] for one in delays] == approx([6, 5], rel=1e-5)


def test_a_delay_tells_of_the_limit_that_it_breaks():
    """x rises by 1 in each unit of time, from 7 today, until the plan begins."""
    problem = variant(
        MODEL, dynamics={"x": "2 - u"}, constraints={"path": ["x <= 7.5"], "final": []}
    )
    found = ocp.replan(problem, seen(1, 2), "done.csv", delay=[0.25, 1])
    brief, long = found.to_dict()["delays"]
    assert brief["broken"] == [] and long["broken"][0]["excess"] == approx(0.5, rel=1e-4)
    assert "With a delay of 1, the plan passes x <= 7.5 by up to 0.5" in str(found)


def test_next_months_replan_of_today(cli):
    options = ["--out", "plans", "--json", "--no-plots"]
    write("p.toml", merged(MODEL, parameters={"k": 0.3}))
    first = cli("replan", "p.toml", seen(1, 2), "--policy", "done.csv", "--samples", 50, *options)
    Path("done.csv").unlink()
    today = first.data["today"]
    assert cli("solve", today, "--json", "--no-plots").data["objective"] == approx(6.5, rel=1e-6)
    assert ocp.load(today).model.uncertainty.joint["k"] == approx([0.5] * 50, rel=1e-3)
    assert "past" not in Path("plans/fitted.toml").read_text()
    assert "nothing says what was done from 2 to 3" in cli("replan", today, seen(1, 2, 3)).err
    since = write("since.csv", "t,u\n2,0.5\n3,0.5\n")
    second = cli("replan", today, "seen.csv", "--policy", since, *options)
    assert second.data["objective"] == approx(2 + 0.25 + 2.5**2, rel=1e-6)
    assert "keeps the earlier samples of k" in second.err
    assert ocp.load(today).now == 2
    later = ocp.load(second.data["today"])
    assert ocp.optimize(later).objective == approx(8.5, rel=1e-6)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"past": {"until": 3}}, "add rows so that it covers 0 to 3"),
        ({"time": {"end": 2}}, "not within the horizon"),
        ({"past": {"until": "2027-01-01"}}, "this date cannot be placed"),
        ({"past": {"until": "soon"}}, "write a time, or a date"),
        ({"past": {"hold": "yes"}}, "true or false"),
        ({"past": {"file": "lost.csv"}}, "lost.csv"),
        ({"past": {"untill": 2}}, "did you mean 'until'"),
        ({"states": {"x": {"min": 0, "max": 9}}}, "the initial value of x lies in the past"),
    ],
)
def test_bad_input(cli, tables, said):
    run = cli("check", write("p.toml", merged(TODAY, **tables)))
    assert run.code == 2 and said in run.err and "p.toml:" in run.err and "[past]" in run.err
