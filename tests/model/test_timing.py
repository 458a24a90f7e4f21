"""What depends on time alone: however brief, it is never stepped over."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import REGULATOR, variant
from pytest import approx

import ocp
from ocp.model.language.expression import REAL, UNARY
from ocp.model.language.intervals import OPERATIONS


def integral(rate, end):
    tables = {"time": {"end": end}, "states": {"x": 0}, "dynamics": {"x": rate}}
    return ocp.simulate(ocp.Problem.from_dict(tables))["x"][-1]


@pytest.mark.parametrize(
    ("rate", "end", "area"),
    [
        ("if(abs(t - 1002) < 0.5, 0.7, 0)", 7300, 0.7),
        ("if((t - 1002.3)^2 < 1e-4, 1, 0)", 7300, 0.02),
        ("exp(-((t - 1002.3)/0.01)^2)", 7300, 0.01 * math.pi**0.5),
        ("tanh((t - 500)/0.1) - tanh((t - 501)/0.1)", 7300, 2),
        ("exp(-((mod(t, 100) - 33)/0.05)^2)", 1000, 0.5 * math.pi**0.5),
        ("if(mod(t, 7) < 5, 1, 0)", 100, 72),
        ("if(floor(mod(t, 7)) == 6, 1, 0)", 100, 14),
        ("floor(t) + ceil(t)", 10, 100),
    ],
)
def test_brief_and_stepwise_inputs_count_in_full(rate, end, area):
    assert integral(rate, end) == approx(area, rel=1e-6)


@pytest.mark.parametrize("name", ["asin", "acos", "atan", "sinh", "cosh", "log10", "atan2"])
@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
def test_functions_reach_every_back_end_and_explain(name, backend):
    more = [0.7] * (name == "atan2")
    call = f"{name}({', '.join(['u', *map(str, more)])})"
    running = f"({call} - {getattr(math, name)(0.4, *more)})^2 + floor(t + 0.5)"
    problem = variant(
        REGULATOR, controls={"u": {"min": 0.1, "max": 0.9}}, objective={"running": running}
    )
    solution = ocp.optimize(problem, backend=backend)
    assert solution["u"] == approx(0.4, abs=1e-3) and solution.objective == approx(0.5)
    assert name in str(ocp.explain(problem))


def test_a_users_own_name_wins():
    problem = variant(REGULATOR, parameters={"mod": 2, "atan": 3}, dynamics={"x": "mod*atan"})
    assert ocp.simulate(problem)["x"][-1] == approx(7)


def test_floor_of_a_state_is_refused():
    with pytest.raises(ocp.InputError, match="only t and parameters"):
        variant(REGULATOR, dynamics={"x": "floor(x)"})


def test_one_instant_is_never_silently_dropped():
    problem = variant(REGULATOR, constraints={"path": ["x >= if(t == 0.5, 2, 0)"]})
    assert "single instants" in problem.warnings[0]
    with pytest.raises(ocp.InputError, match="one instant"):
        ocp.optimize(problem)


def test_an_initial_value_that_holds_nothing_gets_a_warning():
    assert "no effect" in variant(REGULATOR, controls={"u": {"initial": 0.2}}).warnings[0]


ranges = st.lists(st.floats(-9, 9).map(lambda x: round(x, 1)), min_size=2, max_size=2).map(sorted)


@given(st.sampled_from(sorted(set(OPERATIONS) - {"if"})), ranges, ranges)
def test_intervals_hold_every_value(op, a, b):
    args = [a] if op in (*UNARY, "neg") else [a, [round(b[0])] * 2 if op == "^" else b]
    low, high = OPERATIONS[op](*map(tuple, args))
    for point in np.stack(np.meshgrid(*(np.linspace(*arg, 9) for arg in args)), -1).reshape(
        -1, len(args)
    ):
        try:
            value = REAL[op](*point.tolist())
        except (ArithmeticError, ValueError):
            continue
        assert low - 1e-9 * abs(low) - 1e-12 <= value <= high + 1e-9 * abs(high) + 1e-12
