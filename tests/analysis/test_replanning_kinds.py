"""Planning again where the past still matters, against closed forms.

Each model has a state y = exp(-k t) of its own, which gives the fit something to do.
"""

import numpy as np
import pytest
from models import variant
from pytest import approx

import ocp

BASE = {
    "time": {"end": 4},
    "parameters": {"k": 0.5},
    "states": {"x": 1, "y": 1},
    "dynamics": {"x": "0", "y": "-k*y"},
    "fit": {"estimate": {"k": {"min": 0.1, "max": 1}}, "observe": {"seen": "y"}},
}
STEERED = {"controls": {"u": {"min": -5, "max": 5}}, "dynamics": {"x": "-u"}}


@pytest.fixture
def replan(tmp_path):
    """At the time 2."""
    data = tmp_path / "seen.csv"
    data.write_text(f"t,seen\n1,{np.exp(-0.5)}\n2,{np.exp(-1)}\n")
    return lambda policy, base=BASE, **tables: ocp.replan(variant(base, **tables), data, policy)


def at(solution, name, times):
    return np.interp(times, solution.t, solution[name])


def test_a_delayed_control_goes_on_acting(replan):
    """The record removes 2 by the time 3, and the plan has one unit of time for the rest."""
    found = replan(
        {"u": lambda t: t},
        controls=STEERED["controls"],
        dynamics={"x": "-u(t - 1)"},
        objective={"running": "u^2"},
        constraints={"final": ["x <= -2"]},
    )
    assert at(found.solution, "u", [1.5, 2.5, 3.5]) == approx([1.5, 1, 0], abs=1e-3)
    assert found.solution.objective == approx(8 / 3 + 1, rel=1e-5)


def test_a_fractional_order_remembers_the_record(replan):
    """x(4) = 1 - the integral of u / sqrt(pi (4 - t)), and u keeps one value from now on."""
    found = replan(
        {"u": 1},
        time={"order": 0.5},
        controls={"u": {"min": -5, "max": 5, "step": 2}},
        dynamics={"x": "-u"},
        objective={"running": "u^2"},
        constraints={"final": ["x == 0"]},
    )
    needed = (np.sqrt(np.pi) / 2 - (2 - np.sqrt(2))) / np.sqrt(2)
    assert at(found.solution, "u", 3) == approx(needed, rel=1e-4)


@pytest.mark.parametrize(("form", "later"), [({}, [2, 1]), ({"rate": 0.25}, [0.75, 1])])
def test_discrete_time_with_a_budget_or_a_rate(replan, form, later):
    found = replan(
        {"u": 0.5},
        {key: table for key, table in BASE.items() if key != "dynamics"},
        time={"step": 1},
        controls={"u": {"min": 0, "max": 2} | form},
        updates={"x": "x - u", "y": "y*exp(-k)"},
        objective={"running": "x", "terminal": "x"},
        constraints={"integral": ["u <= 4"]},
    )
    assert found.solution["u"][:4] == approx([0.5, 0.5, *later], abs=1e-4)


def test_past_pulses_count_against_a_budget_and_todays_is_still_open(replan):
    found = replan(
        {"v": 0.25},
        controls={"v": {"min": 0, "max": 1}},
        pulses={"round": {"at": [0, 1, 2, 3], "set": {"x": "x - v"}}},
        objective={"running": "x"},
        constraints={"integral": ["pulse(v) <= 1.75"]},
    )
    assert [pulse["v"] for pulse in found.solution.pulses] == approx(
        [0.25, 0.25, 1, 0.25], abs=1e-4
    )
    assert found.to_dict()["state"]["x"] == approx(0.5)


@pytest.mark.parametrize(("planned", "day", "share"), [(1, 1, 0.1), (3, 2, 0.5)])
def test_a_campaign_is_settled_once_it_has_happened(replan, planned, day, share):
    """The sooner the better, but it cannot move into the past. On day 2 it gains 2 share."""
    found = replan(
        {"day": planned, "share": 0.1},
        parameters={"day": {"min": 0, "max": 4}, "share": {"min": 0, "max": 1}},
        pulses={"once": {"at": "day", "set": {"x": "x - share"}, "objective": "2*share^2"}},
        objective={"running": "x"},
    )
    assert found.to_dict()["decisions"] == approx({"day": day, "share": share}, abs=1e-4)


@pytest.mark.parametrize(("planned", "level"), [(2, 2), (4, 3)])
def test_a_threshold_stays_above_what_was_reached(replan, planned, level):
    """x = 1 + t until the trigger stops it, and the lower the better."""
    found = replan(
        {"level": planned},
        parameters={"level": {"min": 1.5, "max": 4.5}},
        triggers={"halt": {"start": "x >= level"}},
        dynamics={"x": "1 - halt"},
        objective={"running": "x"},
    )
    assert found.solution["x"][-1] == approx(level, abs=1e-3)


def test_a_pulse_that_a_state_set_off_keeps_its_size(replan):
    """It fires at 1.5 and takes 1 away, so it fires again at 2.5."""
    found = replan(
        {"v": 1},
        controls={"v": {"min": 1, "max": 2}},
        pulses={"cull": {"when": "x >= 2.5", "set": {"x": "x - v"}}},
        dynamics={"x": "1"},
        objective={"running": "x"},
    )
    pulses = [(pulse["t"], pulse["v"]) for pulse in found.solution.pulses]
    assert np.array(pulses) == approx(np.array([(1.5, 1), (2.5, 2)]), abs=1e-4)


def test_constraints_at_a_time_hold_only_from_now_on(replan):
    constraints = {"at": ["x(1) <= 0", "x(3) <= x(1) - 1"]}
    found = replan({"u": 0}, objective={"running": "u^2"}, constraints=constraints, **STEERED)
    assert found.solution.objective == approx(1, rel=1e-5)
    assert "x(1) <= 0 was broken before now, by up to 1." in found.warnings


def test_a_free_end(replan):
    """0.5 is left, which takes 0.25 at the best speed of 2."""
    found = replan(
        {"u": 0.25},
        time={"end": {"min": 0.1, "max": 9, "guess": 4}},
        objective={"running": "u^2", "terminal": "4*t"},
        constraints={"final": ["x == 0"]},
        **STEERED,
    )
    assert found.solution.t[-1] == approx(2.25, rel=1e-4)
    assert found.solution.objective == approx(0.125 + 1 + 9, rel=1e-5)


def test_a_path_equality_and_a_closed_window(replan):
    found = replan(
        {"u": 0, "w": lambda t: 1.0 * (t < 1)},
        controls={"u": {}, "w": {"min": 0, "max": 1, "until": 1}},
        dynamics={"x": "-w"},
        objective={"running": "u^2 + x"},
        constraints={"path": ["u == 1"]},
    )
    assert found.solution.objective == approx(2.5, rel=1e-5)
