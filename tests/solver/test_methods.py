from dataclasses import replace

import numpy as np
import pytest
from models import REGULATOR, SIR, paper, search_of, sir, variant
from pytest import approx

import ocp
from ocp.solver.checks.verification import CheckFailed, check
from ocp.solver.direct.attempts import Attempt, Solver
from ocp.solver.form.mesh import Mesh
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.iteration import Iteration
from ocp.solver.indirect.passes import Grid
from ocp.solver.indirect.shooting import Shooting
from ocp.solver.indirect.work import Work

EXACT = np.tanh(3)


def regulator():
    return search_of(variant(REGULATOR, time={"end": 3}))


def order(errors):
    return np.log2(abs(errors[0] / errors[1]))


@pytest.mark.parametrize("solver", [Solver.IPOPT, Solver.INTERIOR_POINT])
@pytest.mark.parametrize("degree", [2, 3])
def test_radau_has_order_twice_its_degree_less_one(degree, solver):
    search = regulator()
    errors = []
    for count in (8, 16):
        mesh = Mesh.through(np.linspace(0, 3, count + 1), degree, search.ocp.phases.knots.t)
        setup = replace(search.first_setup, mesh=mesh)
        found = search.collocation.solve(setup, search.paths[0], (Attempt("", solver, 50),))
        errors.append(found.objective - EXACT)
    assert order(errors) == approx(2 * degree - 1, abs=0.35)


def test_the_sweep_has_order_four():
    search = regulator()
    errors = []
    for count in (20, 40):
        grid = Grid(search.ocp, np.linspace(0, 3, count + 1))
        shooting = Shooting(grid, search.scales, 1e-9, Work())
        iteration = Iteration(shooting, Curvature(0), 1)
        now = iteration.round_at(shooting.at(np.zeros(count + 1)), np.zeros(0))
        while now.gap > 1e-13:
            now = iteration.advance(now, 1e-13)
        errors.append(now.point.objective - EXACT)
    assert order(errors) == approx(4, abs=0.4)


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize("sign", [1, -1])
def test_costates_match_the_closed_form_in_either_sense(method, sign):
    objective = {"running": f"{sign}*(x^2 + u^2)", "sense": "minimize" if sign > 0 else "maximize"}
    solution = ocp.optimize(variant(REGULATOR, objective=objective), method)
    assert solution.objective == approx(sign * np.tanh(1), rel=1e-6)
    assert solution["costate_x"] == approx(
        sign * 2 * np.sinh(1 - solution.t) / np.cosh(1), abs=1e-4
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_the_tolerance_is_met(tol):
    solution = ocp.optimize(variant(REGULATOR, time={"end": 30}), tol=tol)
    assert solution.objective == approx(1, rel=tol)


@pytest.mark.parametrize(
    "running", ["I + 1e5*(u + 20*v)^2 + 1e4*u^4 + 1e7*v^2", "I - 1e4*log(0.7 - u) + 5e7*v^2"]
)
def test_the_sweep_takes_coupled_and_other_than_quadratic_controls(running):
    assert ocp.optimize(sir(objective={"running": running}), "both").to_dict()["check"]["agree"]


def test_the_check_refuses_a_wrong_objective_and_a_wrong_policy():
    problem = variant(REGULATOR, time={"end": 3})
    found = ocp.optimize(problem).search.best.optima[0].checked.extremal
    check(problem, found, 1e-6)
    for wrong in (
        replace(found, objective=found.objective * 0.999),
        replace(found, u=found.u * 1.1),
    ):
        with pytest.raises(CheckFailed):
            check(problem, wrong, 1e-6)


def test_a_better_sweep_restarts_the_direct_method():
    wells = {"running": "(u^2 - 1)^2 + 0.02*u", "terminal": "0"}
    problem = variant(REGULATOR, controls={"u": {"min": -2, "max": 2}}, objective=wells)
    assert ocp.optimize(problem, "both").objective == approx(-0.020025, rel=1e-4)


def test_distinct_optima_are_reported():
    objective = {"running": "0.01*u^2", "terminal": "(x^2 - 1)^2 + 0.1*x"}
    problem = variant(
        REGULATOR, states={"x": 0}, controls={"u": {"min": -2, "max": 2}}, objective=objective
    )
    solution = ocp.optimize(problem, starts=6)
    x = np.linspace(-2, 2, 40001)
    value = (x**2 - 1) ** 2 + 0.1 * x + 0.01 * x**2
    assert solution.to_dict()["optima"] == approx([value.min(), value[x > 0].min()], abs=1e-5)
    assert "local optima" in solution.warnings[0]


def test_a_long_horizon_with_waning_immunity():
    dynamics = {"S": "-infections - doses + R/200", "R": "gamma*I + doses - R/200"}
    assert ocp.optimize(sir(time={"end": 3650}, dynamics=dynamics), "both").to_dict()["check"][
        "agree"
    ]


def test_a_corner_of_min_equals_the_same_limit_as_a_constraint():
    cornered = ocp.optimize(sir(definitions={"doses": "min(v*S, 4000)"}))
    limited = ocp.optimize(sir(constraints={"path": ["doses <= 4000"]}))
    assert cornered.objective == approx(limited.objective, rel=1e-5)


def test_an_absolute_cost_equals_a_linear_one():
    cornered = ocp.optimize(sir({"min": -0.2}, objective={"running": "I + 5e4*abs(u) + 5e7*v^2"}))
    linear = ocp.optimize(sir(objective={"running": "I + 5e4*u + 5e7*v^2"}))
    assert cornered.objective == approx(linear.objective, rel=1e-5)


def test_an_undefined_value_names_the_expression_and_the_time():
    with pytest.raises(ocp.SolveError, match=r"sqrt\(50 - t\) is not a number at t = 50"):
        ocp.optimize(sir(objective={"running": "u^2 + sqrt(50 - t)"}))


def test_the_time_limit():
    with pytest.raises(ocp.SolveError, match="time limit"):
        ocp.optimize(sir(), time_limit=1e-6)


def in_units(people, clock, money, start):
    """The capped SIR problem, with people, time and money in other units."""
    return variant(
        SIR,
        time={"start": start, "end": start + 120 / clock},
        parameters={
            "N": 1e6 * people,
            "beta": 0.4 * clock,
            "gamma": 0.15 * clock,
            "beds": 4e4 * people,
        },
        states={"S": "0.9995*N", "I": "0.0005*N"},
        definitions={"doses": f"{clock}*v*S"},
        objective={"running": f"{money * clock}*(1e4*I/N + 1e5*u^2 + 5e9*v^2)"},
        constraints={"path": ["I <= beds"]},
    )


@pytest.mark.parametrize("seed", range(4))
def test_units_and_the_clock_leave_the_policy_the_same(seed):
    random = np.random.default_rng(seed)
    people, clock, money = 10 ** random.uniform([-6, -2, -6], [3, 2.6, 6])
    start = random.choice([-7.0, 2020.0])
    one, other = (
        ocp.optimize(in_units(1, 1, 1, 0)),
        ocp.optimize(in_units(people, clock, money, start)),
    )
    assert other.objective == approx(one.objective * money, rel=1e-5)
    t = np.linspace(1, 119, 200)
    gap = np.interp(t, one.t, one["u"]) - np.interp(t, (other.t - start) * clock, other["u"])
    assert np.abs(gap).mean() < 1e-3


def test_solving_again_far_from_the_guess():
    problem = paper("flu")
    changed = problem.with_values({"beta": 0.78, "gamma": 0.276})
    again = ocp.optimize(changed, guess=ocp.optimize(problem), starts=1)
    assert again.objective == approx(ocp.optimize(changed, "both").objective, rel=1e-6)
