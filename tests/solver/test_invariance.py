"""A change that does nothing, or a guess, leaves the optimum in the better of two valleys.

The starter's epidemic is best let through when a sick day is cheap, and suppressed when it is
dear. The truth is the better of two solves, each with the control kept to one valley.
"""

import tomllib
from functools import cache

import numpy as np
import pytest
from models import bundled, merged, variant
from pytest import approx

import ocp

STARTER = tomllib.loads(bundled("starter").read_text("utf-8"))
SEED = 0
# For each valley, the costs of a sick day at which it is the better, and a limit that keeps to it.
SICK_DAYS = {"mitigate": (40, 50), "suppress": (70, 80)}
LIMITS = {
    "mitigate": "distancing*if(t < 60, 1, 0) <= 0.45",
    "suppress": "distancing >= if(t < 60, 0.45, 0)",
}
OTHER = {"mitigate": "suppress", "suppress": "mitigate"}
# A constant policy in each valley.
CONSTANT = {"mitigate": 0.0, "suppress": 0.7}
# A cost of a sick day at which each valley is by far the better.
CLEAR = {"mitigate": 20, "suppress": 100}


def starter(better, seed):
    sick_day = np.random.default_rng(seed).uniform(*SICK_DAYS[better])
    return merged(STARTER, parameters={"sick_day": sick_day})


@cache
def valleys(better, seed):
    """The optimum of each valley, by name."""
    tables = starter(better, seed)
    optima = {
        name: ocp.optimize(variant(tables, constraints={"path": [limit]}))
        for name, limit in LIMITS.items()
    }
    assert optima[OTHER[better]].objective > 1.05 * optima[better].objective
    return optima


def idle_changes(seed):
    random = np.random.default_rng(seed)
    day = int(random.integers(5, 115))
    cases = int(random.integers(600, 2000))
    lag = random.uniform(0.002, 0.01)
    return {
        "pulse": {"pulses": {"idle": {"at": day, "set": {"S": "S"}}}},
        "trigger": {
            "triggers": {"idle": {"start": "I >= 2*N"}},
            "objective": {"running": "sick_day*I + effort + closing*idle"},
        },
        "when": {"pulses": {"idle": {"when": f"R >= {cases}", "set": {"S": "S"}}}},
        "decided value": {
            "parameters": {"idle": {"min": 0, "max": 1}},
            "objective": {"terminal": "(idle - 0.5)^2"},
        },
        "at": {"constraints": {"at": [f"S({day}) >= 0"]}},
        "delay": {"definitions": {"infections": f"(1 - distancing)*beta*S*I(t - {lag:.4f})/N"}},
        "order": {"time": {"order": 1 - random.uniform(5e-5, 2e-4)}},
    }


@pytest.mark.parametrize("better", SICK_DAYS)
@pytest.mark.parametrize("change", ["pulse", "trigger", "when", "decided value", "at"])
def test_an_idle_part(change, better, seed=SEED):
    problem = variant(starter(better, seed), **idle_changes(seed)[change])
    truth = valleys(better, seed)[better].objective
    assert ocp.optimize(problem).objective == approx(truth, rel=1e-5)


@pytest.mark.parametrize("better", SICK_DAYS)
@pytest.mark.parametrize("change", ["delay", "order"])
def test_nearly_ordinary_dynamics(change, better, seed=SEED):
    """These move the optimum by well under 1%, and the valleys are over 5% apart."""
    problem = variant(starter(better, seed), **idle_changes(seed)[change])
    truth = valleys(better, seed)[better].objective
    assert ocp.optimize(problem, tol=1e-4).objective == approx(truth, rel=1e-2)


@pytest.mark.parametrize("better", SICK_DAYS)
@pytest.mark.parametrize("form", ["optimum", "constant"])
def test_a_guess_in_the_other_valley(form, better, seed=SEED):
    optima = valleys(better, seed)
    worse = OTHER[better]
    problem = variant(starter(better, seed))
    guess = {"distancing": CONSTANT[worse]}
    if form == "optimum":
        guess = ocp.optimize(problem.with_values({"sick_day": CLEAR[worse]}))
    found = ocp.optimize(problem, guess=guess)
    assert found.objective == approx(optima[better].objective, rel=1e-5)


@pytest.mark.parametrize("better", SICK_DAYS)
@pytest.mark.parametrize("table", ["controls", "guess"])
def test_a_guess_in_the_file(table, better, seed=SEED):
    tables = starter(better, seed)
    value = CONSTANT[OTHER[better]]
    if table == "controls":
        tables["controls"]["distancing"]["guess"] = value
    else:
        tables["guess"] = {"distancing": [value, value]}
    truth = valleys(better, seed)[better].objective
    assert ocp.optimize(variant(tables)).objective == approx(truth, rel=1e-5)
