"""Running totals, steps by the calendar, rates from a history, and controls read at a time."""

from datetime import date, datetime

import numpy as np
import pytest
from pytest import approx

import ocp
from ocp.analysis.uncertainty.robust import Scenario, robust_problem
from ocp.errors import InputError
from ocp.solver.plan import dates_at

METHODS = pytest.mark.parametrize("method", ["direct", "indirect"])
KINDS = {
    "ordinary": {},
    "fractional": {"time": {"order": 0.7}},
    "discrete": {"time": {"step": 1}, "dynamics": None, "updates": {"x": "0.9*x + 0.1*u"}},
    "delayed": {"dynamics": {"x": "u - x(t - 1)"}},
    "pulsed": {"pulses": {"kick": {"at": [1], "set": {"x": "x + 1"}}}},
}


def tracking(*changes, **tables):
    """The control would like to be 3 throughout. The state plays no part in that."""
    found = {
        "time": {"end": 4},
        "states": {"x": 1},
        "controls": {"u": {"min": 0, "max": 5, "step": 1}},
        "dynamics": {"x": "u - x"},
        "objective": {"running": "(u - 3)^2"},
    }
    for change in (*changes, tables):
        for key, table in change.items():
            found[key] = table and found.get(key, {}) | table
    return ocp.Problem.from_dict({key: table for key, table in found.items() if table})


def control(**settings):
    return {"u": {"min": 0, "max": 5, **settings}}


def values_at(solution, times, name="u"):
    return solution[name][solution.t.searchsorted(times, "right") - 1].tolist()


@METHODS
@pytest.mark.parametrize("kind", KINDS)
def test_a_stock_is_spread_evenly_until_each_delivery(kind, method):
    stock = {"path": ["cumulative(u) <= if(t <= 2, 2, 6)"]}
    solution = ocp.optimize(tracking(KINDS[kind], constraints=stock), method=method)
    assert values_at(solution, [0.5, 1.5, 2.5, 3.5]) == approx([1, 1, 2, 2], abs=1e-3)
    assert solution.objective == approx(10, rel=1e-4)


@METHODS
@pytest.mark.parametrize("kind", ["ordinary", "fractional"])
def test_a_total_in_the_objective_is_an_ordinary_integral(kind, method):
    """The integral of (u - 3)^2 + (4 - t) u is least where u = 3 - (4 - t)/2."""
    problem = tracking(
        KINDS[kind],
        controls=control(),
        definitions={"used": "cumulative(u)"},
        objective={"running": "(u - 3)^2 + used"},
    )
    assert ocp.optimize(problem, method=method).objective == approx(24 - 16 / 3, rel=1e-4)


@pytest.mark.parametrize("kind", ["ordinary", "fractional"])
def test_totals_nest_and_can_be_delayed(kind):
    definitions = {"a": "cumulative(u)", "b": "cumulative(a)", "c": "cumulative(a(t - 1))"}
    solution = ocp.simulate(tracking(KINDS[kind], definitions=definitions).with_values({"u": 2}))
    ends = [solution[name][-1] for name in solution.problem.states[1:]]
    assert sorted(ends) == approx([8, 9, 16], rel=1e-6)


@METHODS
def test_totals_by_group_are_one_state_for_each_wording(method):
    problem = tracking(
        groups={"place": ["a", "b"]},
        parameters={"stock": [4, 20]},
        controls=control(step=1, by="place"),
        definitions={"left": "stock - cumulative( u )"},
        dynamics={"x": "sum(u) - x"},
        objective={"running": "sum((u - 3)^2)"},
        constraints={
            "path": ["left >= 0"],
            "final": ["cumulative(u) <= 8", "cumulative(u[a]) >= 1"],
        },
    )
    assert problem.states == ("x", "cumulative_u[a]", "cumulative_u[b]", "cumulative_u_a")
    assert ocp.optimize(problem, method=method).objective == approx(4 * 4 + 4 * 1, rel=1e-5)


def test_a_name_of_the_users_wins():
    problem = tracking(
        states={"cumulative": 2},
        dynamics={"cumulative": 0, "x": "earlier"},
        definitions={"earlier": "cumulative(t - 1)"},
        parameters={"month": 2},
        controls=control(step="month"),
    )
    assert ocp.simulate(problem)["x"][-1] == approx(9)
    assert problem.breaks(4) == [2]


def test_a_total_leaves_r0_and_the_equilibria_as_they_are():
    problem = ocp.Problem.from_dict(
        {
            "time": {"end": 10},
            "states": {"S": 0.9, "I": 0.1},
            "definitions": {"cases": "cumulative(2*S*I)"},
            "flows": {"S -> I": "2*S*I", "I -> S": "0.5*I"},
            "epidemic": {"infected": ["I"]},
        }
    )
    assert ocp.r0(problem).r0 == approx(4)
    assert ocp.equilibria(problem).equilibria[-1].state["I"] == approx(0.75)


DAYS = {"end": 100, "unit": "days", "date": date(2027, 1, 15)}


@pytest.mark.parametrize(
    ("time", "step", "edges"),
    [
        (DAYS, "month", [17, 45, 76]),
        (DAYS, "quarter", [76]),
        (DAYS | {"end": 800}, "year", [351, 717]),
        (DAYS | {"end": 3, "unit": "weeks"}, "week", [1, 2]),
        (DAYS | {"end": 98, "step": 7}, "month", [21, 49, 77]),
        ({"start": 2026.5, "end": 2027.3, "unit": "years"}, "quarter", [2026.75, 2027, 2027.25]),
        ({"end": 7, "unit": "months", "date": date(2027, 2, 1)}, "quarter", [2, 5]),
    ],
)
def test_steps_begin_where_the_calendar_says(time, step, edges):
    kind = KINDS["discrete"] if "step" in time else {}
    problem = tracking(kind, time=time, controls=control(step=step))
    assert problem.breaks(problem.end.guess) == approx(edges)


@METHODS
def test_months_hold_within_a_window_from_an_initial_value(method):
    settings = {"step": "month", "from": 20, "until": 90, "initial": 1}
    problem = tracking(
        time=DAYS, controls=control(**settings), objective={"running": "(u - t/20)^2"}
    )
    found = values_at(ocp.optimize(problem, method=method), [19, 21, 44, 46, 75, 77, 89, 91])
    assert found == approx([0, 1, 1, 60.5 / 20, 60.5 / 20, 83 / 20, 83 / 20, 0], abs=1e-3)


@METHODS
def test_months_hold_with_a_free_end(method):
    """The last step runs from 45 to the end T, and costs (T - 45)^3/12/400."""
    problem = tracking(
        time=DAYS | {"end": {"min": 10, "max": 74, "guess": 50}},
        controls=control(step="month"),
        objective={"running": "(u - t/20)^2", "terminal": "-0.25*t"},
    )
    end = ocp.optimize(problem, method=method).t[-1]
    assert end == approx(65, abs=0.1)


def test_whole_months_do_not_drift():
    problem = tracking(time={"start": 2026, "end": 2060, "unit": "years"})
    found = dates_at(problem, 2026 + np.arange(400) / 12)
    assert found == [datetime(2026 + k // 12, k % 12 + 1, 1) for k in range(400)]


@METHODS
@pytest.mark.parametrize("kind", KINDS)
def test_a_rate_counts_from_the_history(kind, method):
    problem = tracking(KINDS[kind], controls=control(step=1, rate=0.8), history={"u": "0.5 + t"})
    solution = ocp.optimize(problem, method=method)
    assert values_at(solution, [0.5, 1.5, 2.5, 3.5]) == approx([1.3, 2.1, 2.9, 3], abs=1e-3)
    assert not problem.warnings


@METHODS
@pytest.mark.parametrize(("kind", "objective"), [("ordinary", 8 / 3), ("discrete", 1)])
def test_a_ramp_starts_from_the_history(kind, objective, method):
    problem = tracking(KINDS[kind], controls=control(rate=1), history={"u": 5})
    assert ocp.optimize(problem, method=method).objective == approx(objective, rel=1e-3)


def test_levels_by_month_climb_from_the_history():
    levels = {"u": {"levels": [0, 1, 2, 3], "step": "month", "rate": 1 / 30}}
    solution = ocp.optimize(tracking(time=DAYS, controls=levels, history={"u": 0.2}))
    assert values_at(solution, [16, 18, 44, 46, 99]) == [1, 2, 2, 3, 3]


@pytest.mark.parametrize(("value", "warns"), [(2, False), (2.1, True)])
def test_simulate_warns_of_a_leap_from_the_history(value, warns, tmp_path):
    (tmp_path / "policy.csv").write_text(f"t,u\n0,{value}\n4,{value}\n")
    problem = tracking(controls=control(step=1, rate=1), history={"u": 1})
    warnings = ocp.simulate(problem, tmp_path / "policy.csv").warnings
    assert any("[history]" in text for text in warnings) == warns


@pytest.mark.parametrize("settings", [{"from": 1}, {"initial": 4}])
def test_a_history_that_the_rate_passes_over_is_told(settings):
    problem = tracking(controls=control(step=1, rate=1, **settings), history={"u": 1})
    assert "does not count from its [history]" in problem.warnings[0]


@METHODS
@pytest.mark.parametrize("kind", KINDS)
def test_a_reading_takes_the_step_that_begins_then_or_else_the_last(kind, method):
    problem = tracking(
        KINDS[kind],
        definitions={"double": "2*u"},
        constraints={"at": ["double(1) <= 2", "u(4) <= 2", "u(0) >= 3.5"]},
    )
    solution = ocp.optimize(problem, method=method)
    assert values_at(solution, [0.5, 1.5, 2.5, 3.5]) == approx([3.5, 1, 3, 2], abs=1e-3)
    assert [one.value for one in solution.constraints] == approx([2, 2, 3.5], abs=1e-3)


@METHODS
def test_a_reading_takes_a_held_control(method):
    problem = tracking(
        controls={"v": {"min": 0, "max": 5, "step": 1}},
        definitions={"both": "u + v"},
        constraints={"at": ["both(1.5) <= 3"]},
    )
    assert ocp.optimize(problem.with_values({"v": 2}), method=method).objective == approx(4, 1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"controls": control(), "constraints": {"at": ["u(1) <= 1"]}}, "give u a `step`"),
        ({"constraints": {"at": ["cumulative(u) <= 1"]}}, r"used\(21\)"),
        ({"definitions": {"a": "if(cumulative(u) > 1, 1, 0)"}}, "cannot stand here"),
        ({"dynamics": {"x": "cumulative(u)"}}, "name it under"),
        ({"controls": control(step="month")}, "unit of time is not known"),
        ({"time": {"unit": "days"}, "controls": control(step="month")}, "date of the start"),
        ({"controls": control(step="Monthly")}, "did you mean 'month'"),
        ({"controls": control(step=1, rate=1), "history": {"u": 7}}, "within its bounds"),
        (
            {"time": {"order": 0.5}, "definitions": {"a": "cumulative(u)"}, "dynamics": {"x": "a"}},
            "a fractional order does not support",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(tables, message):
    with pytest.raises(InputError, match=message):
        tracking(tables)


def test_explain_gives_a_total_an_ordinary_adjoint_under_a_fractional_order():
    problem = tracking(
        KINDS["fractional"], definitions={"a": "cumulative(u)"}, objective={"running": "u^2 + 7*a"}
    )
    text = str(ocp.explain(problem))
    assert "dcostate_cumulative_u/dt = -7" in text
    assert "D costate_x = " in text


@pytest.mark.parametrize("kind", ["ordinary", "fractional", "discrete"])
def test_every_scenario_keeps_its_stock_as_an_ordinary_total(kind):
    """The scenario that wastes most lets u be 1 throughout."""
    problem = tracking(
        KINDS[kind],
        parameters={"waste": 1},
        constraints={"path": ["cumulative(waste*u) <= 8"]},
    )
    scenarios = [Scenario(np.array([waste]), 0.5, [0]) for waste in (1.0, 2.0)]
    copied = robust_problem(problem, ["waste"], scenarios, None, 1.0)
    assert ocp.optimize(copied).objective == approx(16, rel=1e-4)
