"""Decided values, pulses, triggers and constraints at a time, against closed forms."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import REGULATOR, SIR, merged, variant
from pytest import approx
from scipy import optimize

import ocp

DECAY = {"time": {"end": 3}, "states": {"x": 1}, "dynamics": {"x": "-x"}}
# x rises at the rate 1, and falls at the rate 2 while the trigger is in force.
SAW = {
    "time": {"end": 4},
    "parameters": {"high": 1.5, "low": 0.5},
    "states": {"x": 0},
    "dynamics": {"x": "1 - 3*on"},
    "triggers": {"on": {"start": "x >= high", "stop": "x <= low"}},
}


def test_pulses_run_in_order_from_the_values_before():
    pulses = {
        "swap": {"at": [0, 3], "set": {"x": "y", "y": "x"}, "objective": "x"},
        "double": {"every": 1.5, "set": {"x": "2*x"}},
    }
    problem = variant(
        DECAY, states={"y": 5}, dynamics={"y": 0}, pulses=pulses, objective={"terminal": "y"}
    )
    found = ocp.simulate(problem).to_dict()
    assert found["final_state"] == approx({"x": 1, "y": 20 * np.exp(-3)})
    assert found["objective"] == approx(1 + 40 * np.exp(-3))
    assert [(one["name"], one["t"]) for one in found["pulses"]] == [
        ("swap", 0),
        ("double", 0),
        ("double", 1.5),
        ("swap", 3),
    ]


def test_the_costate_jumps_with_the_state():
    """The least p^2 + x(3), with x cut by the share p at t = 1."""
    pulse = {"at": 1, "set": {"x": "(1 - p)*x"}, "objective": "p^2"}
    tables = {"controls": {"p": {"min": 0, "max": 1}}, "objective": {"terminal": "20*x"}}
    found = ocp.optimize(variant(DECAY, pulses={"cut": pulse}, **tables))
    p = 10 * np.exp(-3)
    assert found.to_dict()["pulses"][0]["p"] == approx(p, rel=1e-4)
    before, after = found["costate_x"][found.t == 1]
    assert (before, after) == approx(np.array([1 - p, 1]) * 20 * np.exp(-2), rel=1e-4)


def test_a_supply_at_pulses_goes_where_it_does_most():
    pulse = {"at": [0, 1, 3], "set": {"x": "x - q"}}
    problem = variant(
        DECAY,
        controls={"q": {"min": 0, "max": 0.1}},
        pulses={"dose": pulse},
        objective={"terminal": "x"},
        constraints={"integral": ["2*pulse(q) <= 0.3"]},
    )
    found = ocp.optimize(problem).to_dict()
    assert [one["q"] for one in found["pulses"]] == approx([0, 0.05, 0.1], abs=1e-5)
    assert found["constraints"][0]["shadow_price"] == approx(-np.exp(-2) / 2, rel=1e-3)


def test_levels_at_pulses_match_enumeration():
    pulse = {"every": 1, "set": {"x": "(1 - p)*x"}, "objective": "p"}
    tables = {"controls": {"p": {"levels": [0, 0.4, 0.9]}}, "objective": {"running": "x"}}
    problem = variant(DECAY, dynamics={"x": "x/2"}, pulses={"cut": pulse}, **tables)

    def objective(ps):
        x = np.cumprod(1 - np.array(ps)) * np.exp(np.arange(3) / 2)
        return sum(ps) + 2 * (np.exp(0.5) - 1) * x.sum()

    best = min(map(objective, itertools.product([0, 0.4, 0.9], repeat=3)))
    assert ocp.optimize(problem).objective == approx(best, rel=1e-6)


def test_a_decided_time_of_a_pulse_passes_the_steps_of_a_control():
    """The pulse adds sin(t), and u would like to be 1."""
    problem = variant(
        DECAY,
        dynamics={"x": 0},
        parameters={"day": {"min": 0, "max": 3, "guess": 0.3}},
        controls={"u": {"min": 0, "max": 2, "step": 0.5}},
        pulses={"kick": {"at": ["day"], "set": {"x": "x + sin(t)"}}},
        objective={"running": "(u - 1)^2", "terminal": "-x"},
    )
    for starts in (None, 1):
        found = ocp.optimize(problem, starts=starts)
        assert (found.objective, found.decisions["day"]) == approx((-2, np.pi / 2), rel=1e-4)


def test_a_decided_value_in_a_rate_and_an_initial_value():
    problem = variant(
        DECAY,
        parameters={"k": {"min": 0, "max": 5}, "twice": "2*k"},
        states={"x": "3 - k"},
        dynamics={"x": "-twice*x"},
        objective={"running": "x", "terminal": "k^2"},
    )
    truth = optimize.minimize_scalar(
        lambda k: (3 - k) * (1 - np.exp(-6 * k)) / (2 * k) + k**2, bounds=(0.01, 5)
    )
    found = ocp.optimize(problem)
    assert (found.objective, found.decisions["k"]) == approx((truth.fun, truth.x), rel=1e-4)


def test_a_constraint_between_two_times_and_its_price():
    """x must rise by 1 between t = 1 and t = 3, at a least cost of 1/2."""
    tables = {"objective": {"running": "u^2"}, "constraints": {"at": ["x(3) - x(1) >= 1"]}}
    found = ocp.optimize(variant(REGULATOR, time={"end": 4}, **tables)).to_dict()
    assert (found["objective"], found["constraints"][0]["shadow_price"]) == approx(
        (0.5, 1), rel=1e-5
    )


def test_switches_are_located_exactly():
    assert ocp.simulate(variant(SAW)).to_dict()["switches"]["on"] == approx(
        [1.5, 2, 3, 3.5], abs=1e-9
    )
    begun = ocp.simulate(variant(SAW, states={"x": 2.5}, time={"end": 1.5}))
    assert begun.to_dict()["switches"]["on"] == approx([0, 1])
    pushed = variant(SAW, time={"end": 1.5}, pulses={"p": {"at": 0.5, "set": {"x": "x + 1.2"}}})
    assert ocp.simulate(pushed).to_dict()["switches"]["on"] == approx([0.5, 1.1])


def test_a_rule_that_switches_without_end_is_refused():
    with pytest.raises(ocp.InputError, match=r"without end, at t = 1\.5"):
        ocp.simulate(variant(SAW, parameters={"low": 1.5}))


def test_no_control_keeps_a_rule_unless_its_threshold_is_out_of_reach():
    def priced(**off):
        parameters = {"high": {"min": 1, "max": 2, **off}}
        economics = {"cost": "on", "burden": "x"}
        return variant(SAW, parameters=parameters, objective={"running": "x"}, economics=economics)

    assert "the trigger on can still act" in " ".join(priced().warnings)
    assert priced(off=1e9).warnings == []
    idle = ocp.simulate(priced(off=1e9))
    assert (idle.cost, idle.burden) == approx((0, 8))


def test_a_control_is_optimised_with_the_trigger_that_it_moves():
    """The trigger starts at t = 1 / (1 - u), and then costs 1 a unit of time until t = 3."""
    problem = variant(
        DECAY,
        states={"x": 0},
        controls={"u": {"min": 0, "max": 0.9}},
        dynamics={"x": "1 - u"},
        triggers={"on": {"start": "x >= 1"}},
        objective={"running": "on + 10*u^2"},
    )
    truth = optimize.minimize_scalar(lambda u: 3 + (10 * u**2 - 1) / (1 - u), bounds=(0, 0.6))
    found = ocp.optimize(problem)
    assert found.objective == approx(truth.fun, rel=1e-5)
    assert found.to_dict()["switches"]["on"] == approx([1 / (1 - truth.x)], rel=1e-3)


def test_a_rule_reacts_in_each_sample_and_a_schedule_does_not():
    problem = variant(
        SAW,
        parameters={"rate": 1},
        dynamics={"x": "rate - 3*on"},
        objective={"running": "on"},
        constraints={"path": ["x <= 1.501"]},
        uncertainty={"rate": {"uniform": [0.8, 1.2]}},
    )
    rule, fixed = ocp.uncertainty(problem, samples=20).to_dict()["strategies"]
    assert [row["chance_of_breaking"]["x <= 1.501"] for row in (rule, fixed)] == [0, 0.5]


def test_a_fit_sees_the_pulses(tmp_path):
    t = np.arange(0.25, 3, 0.5)
    y = np.exp(-0.7 * t) * 0.4 ** np.floor(t)
    (tmp_path / "y.csv").write_text(
        "t,y\n" + "".join(f"{a},{b}\n" for a, b in zip(t, y, strict=True))
    )
    problem = variant(
        DECAY,
        parameters={"k": 1, "left": 0.8},
        dynamics={"x": "-k*x"},
        pulses={"cut": {"every": 1, "from": 1, "set": {"x": "left*x"}}},
        fit={"estimate": {"k": {"min": 0}, "left": {"min": 0, "max": 1}}, "observe": {"y": "x"}},
    )
    found = ocp.fit(problem, tmp_path / "y.csv", starts=1)
    assert found.estimates == approx({"k": 0.7, "left": 0.4}, rel=1e-5)


def test_solution_csv_reproduces_every_kind_together(cli):
    tables = merged(
        SIR,
        parameters={"day": {"min": 5, "max": 60}},
        controls={"u": {"min": 0, "max": 0.3}, "v": {"min": 0, "max": 0.3}},
        definitions={"doses": 0, "infections": "(1 - u)*(1 - 0.4*alarm)*beta*S*I/N"},
        triggers={"alarm": {"start": "I >= 3e4", "stop": "I <= 1e4"}},
        pulses={"campaign": {"at": ["day"], "set": {"S": "(1 - v)*S"}, "objective": "2e7*v^2"}},
        objective={"running": "I + 3e5*u^2 + 5e3*alarm"},
        constraints={"at": ["I(100) <= 2e4"]},
    )
    Path("p.toml").write_text(tomlkit.dumps(tables))
    solved = cli("solve", "p.toml", "--json", "--no-plots", "--starts", 1).data
    again = cli("simulate", "p.toml", "--policy", "results/p/solution.csv", "--json").data
    assert solved["status"] == "optimal" and again["objective"] == approx(solved["objective"])
    assert again["switches"]["alarm"] == approx(solved["switches"]["alarm"])
    assert again["pulses"] == solved["pulses"] and again["decisions"] == solved["decisions"]


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"pulses": {"p": {"set": {"x": 0}}}}, "one of `at` and `every`"),
        ({"pulses": {"p": {"every": 0, "set": {"x": 0}}}}, "make it positive"),
        ({"pulses": {"p": {"at": 0.5, "set": {"y": 0}}}}, "'y' is not a state"),
        ({"pulses": {"p": {"at": 0.5, "set": {"x": "u"}}}}, "give it a `step`"),
        ({"constraints": {"at": ["x >= 1"]}}, "'x' has no time"),
        ({"constraints": {"at": ["x(2) >= 1"]}}, "outside the horizon"),
        ({"constraints": {"integral": ["pulse(x)^2 <= 1"]}}, "added or scaled"),
        ({"triggers": {"on": {"start": "u >= 1"}}}, "'u' is a control"),
        ({"parameters": {"k": {"min": 0, "max": 1}}, "controls": {"u": {"max": "k"}}}, "decided"),
    ],
)
def test_bad_input(tables, said):
    with pytest.raises(ocp.InputError, match=said):
        ocp.optimize(variant(REGULATOR, **tables))


def test_the_best_interval_is_where_one_more_pulse_just_drops_out():
    """x is the time since the last pulse, so n even pulses cost 2 n + 15 / n."""
    problem = variant(
        DECAY,
        parameters={"gap": {"min": 0.6, "max": 2.9}},
        states={"x": 0},
        dynamics={"x": 1},
        pulses={"reset": {"every": "gap", "set": {"x": 0}, "objective": 2}},
        objective={"running": "4*x", "terminal": "-x"},
    )
    found = ocp.optimize(problem)
    assert (found.objective, found.decisions["gap"]) == approx((11, 1), rel=1e-5)


def test_several_decided_times_each_reach_their_own_optimum():
    """Each dose decays until the end, and costs the square of its distance from a wanted day."""
    wanted = {"first": 1.0, "second": 2.5, "third": 4.0}
    distances = " + ".join(f"({name} - {day})^2" for name, day in wanted.items())
    tables = {
        "time": {"end": 6},
        "parameters": {name: {"min": day - 0.7, "max": day + 0.6} for name, day in wanted.items()},
        "states": {"x": 0},
        "dynamics": {"x": "-0.3*x"},
        "pulses": {"dose": {"at": [*wanted], "set": {"x": "x + 1"}}},
        "objective": {"terminal": f"x + {distances}"},
    }
    solution = ocp.optimize(ocp.Problem.from_dict(tables), starts=1)
    assert solution.to_dict()["starts"] == 1
    for name, day in wanted.items():
        t = solution.decisions[name]
        assert 2 * (t - day) + 0.3 * np.exp(-0.3 * (6 - t)) == approx(0, abs=1e-4)


def test_a_threshold_that_the_horizon_sets_gets_a_warning():
    """x reaches 1 at the end, and each alarm costs more than any threshold below 2 does."""
    tables = {
        "time": {"end": 1},
        "parameters": {"level": {"min": 0.5, "max": 2}},
        "states": {"x": 0},
        "dynamics": {"x": "1"},
        "pulses": {"alarm": {"when": "x >= level", "set": {"x": "0"}, "objective": "5"}},
        "objective": {"terminal": "level"},
    }
    solution = ocp.optimize(ocp.Problem.from_dict(tables))
    assert solution.objective == approx(1, abs=1e-4)
    assert any("depends on the horizon" in warning for warning in solution.warnings)
