"""Delays, a fractional order and discrete time, against closed forms."""

import math

import numpy as np
import pytest
from models import REGULATOR, SIR, variant
from pytest import approx
from scipy.special import erfcx

import ocp
from ocp.numerics.caputo import Kernel, weights_for
from ocp.numerics.simulation.integrator import integrate
from ocp.numerics.system import System
from ocp.solver.form.mesh import radau

DECAY = {"time": {"end": 3}, "states": {"x": 1}, "dynamics": {"x": "-x"}}
STEPS = {
    "time": {"end": 4, "step": 2},
    "states": {"x": 1},
    "controls": {"u": {}},
    "updates": {"x": "x + u"},
    "objective": {"running": "x^2 + u^2", "terminal": "x^2"},
}


def lagged_decay(t, tau):
    """x' = -x(t - tau), with x = 1 before the start."""
    terms = range(min(int(t / tau) + 2, 60))
    return sum((-(t - (k - 1) * tau)) ** k / math.factorial(k) for k in terms)


def mittag_leffler(order, z):
    return sum(z**k / math.gamma(order * k + 1) for k in range(150))


@pytest.mark.parametrize("tau", [1, 0.37, 0.002])
def test_a_delay_gives_the_method_of_steps_polynomial(tau):
    found = ocp.simulate(variant(DECAY, dynamics={"x": f"-x(t - {tau})"}))
    assert found["x"][-1] == approx(lagged_decay(3, tau), rel=1e-8)


def test_two_delays_through_a_definition_with_a_history():
    """exp(t/2) solves it, from that history."""
    tables = {
        "parameters": {"a": "sqrt(2)", "b": 0.3},
        "definitions": {"late": "x(t - b)*exp(-t/2)"},
        "dynamics": {"x": "late(t - a)*exp((t + b)/2)/4 + x(t - a)*exp(a/2)/4"},
        "history": {"x": "exp(t/2)"},
    }
    assert ocp.simulate(variant(DECAY, **tables))["x"][-1] == approx(np.exp(1.5), rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_the_method_of_steps_meets_its_tolerance(rtol):
    """x is exp(-t) until 1, and then exp(exp(1 - t) - 2)."""
    problem = variant(DECAY, time={"end": 2}, dynamics={"x": "-x(t - 1)*x"})
    path = integrate(System(problem), np.array([0, 2.0]), np.zeros((2, 0)), rtol=rtol)
    assert path.x[-1, 0] == approx(np.exp(np.exp(-1) - 2), rel=10 * rtol)


def test_a_delay_can_be_fitted(tmp_path):
    rows = "".join(f"{t},{lagged_decay(t, 0.8)}\n" for t in np.arange(0.5, 3.1, 0.5))
    (tmp_path / "y.csv").write_text(f"t,y\n{rows}")
    fit = {"estimate": {"tau": {"min": 0.1, "max": 2}}, "observe": {"y": "x"}}
    problem = variant(DECAY, parameters={"tau": 0.5}, dynamics={"x": "-x(t - tau)"}, fit=fit)
    assert ocp.fit(problem, tmp_path / "y.csv", starts=1).estimates["tau"] == approx(0.8, rel=1e-5)


def test_a_delayed_control_acts_early_and_both_methods_find_it():
    """u gains 3 - t - 1 for each unit, until it would act after the end."""
    tables = {"dynamics": {"x": "-u(t - 1)"}, "objective": {"running": "x + u^2"}}
    found = ocp.optimize(variant(DECAY, controls={"u": {}}, **tables), "both")
    assert found["u"] == approx(np.maximum(2 - found.t, 0) / 2, abs=1e-5)
    assert found["costate_x"] == approx(3 - found.t, abs=0.02) and found.to_dict()["check"]["agree"]
    law = ocp.explain(found.problem).to_dict()["controls"]["u"]
    assert law == "if(t <= end - 1, 1, 0)*costate_x(t + 1)/2"


@pytest.mark.parametrize("order", [0.2, 0.5, 0.9, 0.999, 1])
def test_fractional_decay_is_the_mittag_leffler_function(order):
    found = ocp.simulate(variant(DECAY, time={"end": 1, "order": "a"}, parameters={"a": order}))
    rows = slice(None, None, 50)
    assert found["x"][rows] == approx(
        [mittag_leffler(order, -(t**order)) for t in found.t[rows]], rel=1e-7
    )


def test_the_memory_lasts_over_a_long_horizon():
    found = ocp.simulate(variant(DECAY, time={"end": 1e4, "order": 0.5}))
    assert found["x"] == approx(erfcx(np.sqrt(found.t)), rel=1e-6)


def test_the_fractional_scheme_converges_at_its_order_and_grows_linearly():
    """The Caputo derivative of t^4.5 of order 1/2 is a multiple of t^4."""
    nodes = radau(3).nodes[1:]
    errors = []
    sizes = []
    for count in (4, 8, 64):
        kernel = Kernel.of(0.5, nodes[0] / count, 1, 0.6)
        weights = weights_for(kernel, np.full(count, 1 / count), nodes, nodes)
        t = (np.arange(count)[:, None] + nodes) / count
        rates = math.gamma(5.5) / 24 * t**4
        memory = np.zeros(len(kernel.rates))
        x = np.zeros_like(t)
        for k in range(count):
            x[k] = weights.recall[k] @ memory + weights.local[k] @ rates[k]
            memory = weights.decay[k] * memory + weights.gain[k] @ rates[k]
        errors.append(np.abs(x - t**4.5).max())
        sizes.append(sum(part.size for part in weights))
    assert np.log2(errors[0] / errors[1]) == approx(3.5, abs=0.3) and sizes[2] < 12 * sizes[1]


def test_the_order_one_gives_the_ordinary_optimum():
    problem = variant(REGULATOR, time={"order": "a"}, parameters={"a": 1})
    assert ocp.optimize(problem).objective == approx(np.tanh(1), rel=1e-6)


def test_discrete_time_gives_riccatis_answer_and_costates():
    found = ocp.optimize(variant(STEPS), "both")
    assert found.objective == approx(1.6) and found.to_dict()["check"]["agree"]
    assert [*found.t] == [0, 2, 4] and found["u"][:2] == approx([-0.6, -0.2], rel=1e-5)
    assert found["costate_x"] == approx([3.2, 1.2, 0.4], rel=1e-5)
    assert ocp.explain(found.problem).to_dict()["adjoints"] == {"x": "costate_x + 2*x"}


@pytest.mark.parametrize(("growth", "stable"), [(1.5, True), (2.5, False)])
def test_discrete_r0_and_the_unit_circle(growth, stable):
    """The endemic state has the multiplier 1 - growth."""
    tables = {
        "time": {"end": 10, "step": 1},
        "states": {"I": 0.1},
        "updates": {"I": f"I/2 + {growth + 0.5}*I*(1 - I)"},
        "epidemic": {"infected": ["I"], "new_infections": {"I": f"{growth + 0.5}*I*(1 - I)"}},
    }
    assert ocp.r0(variant(tables)).r0 == approx(2 * growth + 1)
    endemic = ocp.equilibria(variant(tables)).equilibria[-1]
    assert endemic.stable == stable and endemic.eigenvalues[0] == approx([1 - growth, 0])


def test_a_fractional_order_steadies_a_spiral():
    tables = {
        "states": {"x": 1, "y": 1},
        "dynamics": {"x": "(x - 1)/10 - (y - 1)", "y": "x - 1 + (y - 1)/10"},
        "epidemic": {"infected": ["x"]},
    }
    for order, stable in ((1, False), (0.8, True)):
        found = ocp.equilibria(variant(DECAY, time={"order": order}, **tables))
        assert found.equilibria[-1].stable == stable


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"dynamics": {"I": "I(t + 1)"}}, "future"),
        ({"dynamics": {"I": "I(t - S)"}}, "must be constant"),
        ({"dynamics": {"I": "I(t - t/2)"}}, "must be constant"),
        ({"time": {"order": 1.2}}, "at most 1"),
        ({"time": {"order": 0}}, "above 0"),
        ({"time": {"step": 1}}, r"\[updates\]"),
        ({"updates": {"I": "I"}}, "discrete time"),
    ],
)
def test_bad_input(tables, said):
    with pytest.raises(ocp.InputError, match=said):
        variant(SIR, **tables)


def test_a_fractional_order_cannot_go_with_discrete_time():
    with pytest.raises(ocp.InputError, match="cannot go with"):
        variant(STEPS, time={"order": 0.5})
