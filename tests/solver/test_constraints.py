import itertools
from dataclasses import replace

import numpy as np
import pytest
from models import ECONOMICS, REGULATOR, sir, variant
from pytest import approx
from scipy.integrate import solve_ivp

import ocp
from ocp.solver.search.levels import screen
from ocp.solver.tuning import SEARCH

CHEAP = {"running": "0.01*I + 1e5*u^2 + 5e9*v^2"}
NO_VACCINE = {"max": 0}


@pytest.mark.parametrize(
    ("kind", "text", "value", "objective"),
    [
        ("path", "I <= limit", 4e4, CHEAP),
        ("path", "doses <= limit", 4000, {}),
        ("path", "u >= limit", 0.1, {}),
        ("final", "I <= limit", 10, {}),
        ("final", "R == limit", 5e5, {}),
        (
            "integral",
            "doses <= limit",
            2e5,
            {"running": "-I - 1e5*u^2 - 5e7*v^2", "sense": "maximize"},
        ),
    ],
)
def test_shadow_prices_match_finite_differences(kind, text, value, objective):
    problem = sir(parameters={"limit": value}, constraints={kind: [text]}, objective=objective)
    (outcome,) = ocp.optimize(problem, starts=1).to_dict()["constraints"]
    low, high = (
        ocp.optimize(problem.with_values({"limit": value * k}), starts=1).objective
        for k in (0.99, 1.01)
    )
    assert outcome["active"] and outcome["violation"] <= 1e-5 * value
    assert outcome["shadow_price"] == approx((high - low) / (0.02 * value), rel=2e-3)


def test_a_slack_constraint_has_no_price():
    (outcome,) = ocp.optimize(sir(constraints={"path": ["I <= N"]})).to_dict()["constraints"]
    assert (outcome["active"], outcome["shadow_price"], outcome["binds"]) == (False, 0, [])


@pytest.mark.parametrize("step", [{}, {"step": 0.15}])
def test_a_free_final_time(step):
    problem = variant(
        REGULATOR,
        time={"end": {"min": 0.1, "max": 9}},
        controls={"u": step},
        objective={"running": "u^2", "terminal": "4*t"},
        constraints={"final": ["x == 0"]},
    )
    solution = ocp.optimize(problem)
    assert (solution.objective, solution.t[-1]) == approx((4, 0.5), rel=1e-4)


def test_a_free_initial_value():
    problem = variant(
        REGULATOR, states={"x": {"min": -5, "max": 5}}, constraints={"final": ["x == 1"]}
    )
    solution = ocp.optimize(problem)
    assert (solution.objective, solution["x"][0]) == approx((np.tanh(1), 1 / np.cosh(1)), rel=1e-4)


def tracking(**control):
    """Follow the line t for 4 time units."""
    return ocp.optimize(
        variant(
            REGULATOR, time={"end": 4}, controls={"u": control}, objective={"running": "(u - t)^2"}
        )
    )


def test_steps_take_the_mean():
    solution = tracking(step=1)
    assert solution.objective == approx(4 / 12, rel=1e-6)
    assert sorted(set(solution["u"].round(5))) == [0.5, 1.5, 2.5, 3.5]


def test_a_window():
    solution = tracking(**{"from": 1, "until": 3})
    assert solution.objective == approx(1 / 3 + (64 - 27) / 3, rel=1e-6)
    assert solution.to_dict()["policy"]["u"].startswith("off from t = 0 to 1, then rising")


def test_a_rate_from_an_initial_value():
    solution = tracking(initial=0, rate=0.5)
    assert solution["u"] == approx(solution.t / 2, abs=1e-5)


def by_scipy(schedule, step):
    """The objective and the peak of the SIR model under a schedule of u."""
    y, peak = [1e6 - 500, 500, 0], 0
    for u in schedule:

        def rates(_, y, u=u):
            new = (1 - u) * 0.4 * y[0] * y[1] / 1e6
            return [-new, new - 0.15 * y[1], 0.01 * y[1] + 1e5 * u**2]

        path = solve_ivp(rates, (0, step), y, t_eval=np.linspace(0, step, 60), rtol=1e-8).y
        y, peak = path[:, -1], max(peak, path[1].max())
    return y[2], peak


def tiers(step, **more):
    control = {"levels": [0, 0.3, 0.6], "step": step, **more}
    return sir(control, NO_VACCINE, objective=CHEAP, constraints={"path": ["I <= 1e5"]})


@pytest.mark.parametrize("rate", [None, 0.0125])
def test_levels_match_an_independent_enumeration(rate):
    schedules = itertools.product([0, 0.3, 0.6], repeat=5)
    results = [by_scipy(s, 24) for s in schedules if not rate or np.abs(np.diff(s)).max() < 0.31]
    solution = ocp.optimize(tiers(24, **({"rate": rate} if rate else {})))
    assert solution.objective == approx(
        min(value for value, peak in results if peak <= 1e5), rel=1e-6
    )
    summary = solution.to_dict()["levels"]
    assert summary["gap"] == approx(1 - summary["relaxed_objective"] / solution.objective)


def test_local_search_finds_what_enumeration_finds(monkeypatch):
    exact = ocp.optimize(tiers(15))
    monkeypatch.setattr(screen, "SEARCH", replace(SEARCH, enumerated=10))
    searched = ocp.optimize(tiers(15))
    assert searched.to_dict()["levels"]["method"] == "rounding and local search"
    assert searched.objective == approx(exact.objective, rel=1e-6)


def test_levels_beside_a_continuous_control():
    controls = {"u": {"levels": [0, 1, 3], "step": 1}, "w": {}}
    objective = {"running": "(u - t - 0.1)^2 + (w - u)^2"}
    solution = ocp.optimize(
        variant(REGULATOR, time={"end": 4}, controls=controls, objective=objective)
    )
    assert solution.to_dict()["levels"]["method"] == "branch and bound"
    assert solution.objective == approx(4 / 12 + 0.4**2 + 0.6**2 + 0.4**2 + 0.6**2, rel=1e-5)


def test_conflicting_constraints_are_both_named():
    constraints = {"final": ["x <= 0"], "integral": ["u^2 <= 0.25"]}
    with pytest.raises(ocp.SolveError) as caught:
        ocp.optimize(variant(REGULATOR, constraints=constraints))
    nearest = {c["constraint"]: c["value"] for c in caught.value.details["constraints"]}
    assert caught.value.status == "infeasible"
    assert nearest == approx({"x <= 0": 0.5, "u^2 <= 0.25": 1}, rel=1e-3)


def test_a_cap_broken_at_the_start():
    with pytest.raises(ocp.SolveError, match="initial state already breaks it by 400"):
        ocp.optimize(sir(constraints={"path": ["I <= 100"]}))


def test_infeasible_strategies_are_marked_and_the_rest_are_ranked():
    table = ocp.compare_strategies(sir(economics=ECONOMICS, constraints={"path": ["I <= 5000"]}))
    rows = {row["name"]: row for row in table.to_dict()["strategies"]}
    assert [rows[name]["status"] for name in ("none", "v", "u+v")] == [
        "infeasible",
        "infeasible",
        "frontier",
    ]
    assert rows["u+v"]["effect"] == approx(rows["none"]["burden"] - rows["u+v"]["burden"])


def test_the_sweep_says_where_it_does_not_apply():
    summary = ocp.optimize(sir({"levels": [0, 0.5], "step": 50}), "both").to_dict()
    assert summary["methods"]["indirect"]["status"] == "not_applicable"
    assert (
        "levels" in summary["methods"]["indirect"]["message"] and summary["check"]["agree"] is None
    )
