"""Samples run side by side, against the same samples run one by one."""

import casadi as ca
import numpy as np
import pytest
from models import ECONOMICS, sir
from pytest import approx

import ocp
from ocp.numerics import batched, runge_kutta
from ocp.numerics.evaluation import at_points
from ocp.numerics.integration import PolicyIntegrator
from ocp.numerics.system import System


@pytest.fixture(autouse=True)
def _always_side_by_side(monkeypatch):
    monkeypatch.setenv("CC", "")
    monkeypatch.setattr(runge_kutta, "_FEW", 1)


def test_every_operation_agrees_with_casadi():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    a, b = ca.vertsplit(x)
    terms = [a + p, a - b, a * b, a / b, -a, 1 / a, a + a, a**2, b**0.3, b**a, a, p, ca.SX(7)]
    terms += [f(a) for f in (ca.exp, ca.log, ca.sqrt, ca.sin, ca.cos, ca.tan, ca.tanh, ca.fabs)]
    terms += [ca.fmin(a, b), ca.fmax(a, b), (a < b) + (a <= b), ca.eq(a, b) - ca.ne(a, p)]
    terms += [ca.if_else(a > 0, ca.log(a), b)]
    function = ca.Function("f", [x, p], [ca.vertcat(*terms)])
    points = np.random.default_rng(0).integers(-4, 5, (100, 2)) / 2
    found = np.empty((len(terms), len(points)))
    with np.errstate(all="ignore"):
        batched.BatchedFunction(function)(found, points.T, np.array([0.5]))
    np.testing.assert_allclose(found.T, at_points(function, points, np.array([0.5]))[0], 1e-12)


def test_a_sample_that_needs_shorter_steps_is_left_out():
    system, t = System(sir()), np.linspace(0, 120, 7)
    course = PolicyIntegrator(system, t, np.outer(t / 120, [0.5, 0.01]), system.x0, 1e-6)
    course(system.p, system.x0, finer=10)
    p = [System(sir(parameters={"beta": beta})).p for beta in (0.38, 0.41, 4)]
    *near, far = course.batched(np.array(p), np.tile(system.x0, (3, 1)))
    assert far is None
    for path, values in zip(near, p, strict=False):
        alone = course(values, system.x0)
        assert path.x == approx(alone.x, rel=1e-11) and path.totals == approx(alone.totals)


@pytest.mark.parametrize("plain", ["few samples", "an unknown operation"])
def test_the_analysis_is_the_same_without_batches(plain, monkeypatch):
    def analysis():
        spread = {"beta": {"uniform": [0.2, 1.2]}, "I": {"uniform": [10, 900]}}
        problem = sir(economics=ECONOMICS, uncertainty=spread)
        return ocp.uncertainty(problem, samples=60).to_dict()["strategies"]

    fast = analysis()
    if plain == "few samples":
        monkeypatch.setattr(runge_kutta, "_FEW", 61)
    else:
        monkeypatch.delitem(batched._OPERATIONS, ca.OP_MUL)
    for one, other in zip(fast, analysis(), strict=True):
        for key in ("objective", "cost", "effect"):
            assert one[key] == approx(other[key], rel=1e-9)
