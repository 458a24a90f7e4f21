"""The sweep against finite differences, closed forms, collocation and SciPy."""

import itertools

import numpy as np
import pytest
from models import REGULATOR, case, expected, merged, search_of, variant
from pytest import approx
from scipy.optimize import minimize
from scipy.sparse import csr_array

import ocp
from ocp.solver.indirect.explicit_rows import ExplicitRows, explicit_rows
from ocp.solver.indirect.grids import first_grid
from ocp.solver.indirect.implicit_rows import ImplicitRows
from ocp.solver.indirect.quadratic import Hessian, Jacobian, QuadraticProgramme
from ocp.solver.indirect.work import Work

pytestmark = pytest.mark.usefixtures("ignoring_float_errors")

BASE = {
    "time": {"end": 2},
    "parameters": {"k": 0.7},
    "states": {"x": 1, "y": 0.5, "used": 0},
    "controls": {"u": {"min": 0, "max": 1}, "v": {"min": -1, "max": 1}},
    "definitions": {"earlier": "x", "applied": "u"},
    "dynamics": {"x": "-k*x*y - applied*x + 0.3*v", "y": "earlier*y - y + 0.2*v*u", "used": "u"},
    "objective": {"running": "x^2 + y*u + u^2 + v^2*(1 + t)", "terminal": "x*y"},
    "constraints": {
        "path": ["x*y <= 0.6", "used <= 1 + t", "u + v <= 1.5", "u*x <= 0.8"],
        "final": ["x + y^2 >= 0.2"],
        "integral": ["u*y <= 1", "u^2 + v <= 2"],
    },
}
KINDS = {
    "steps": {"controls": {"u": {"min": 0, "max": 1, "step": 0.5}}},
    "rates": {"controls": {"v": {"min": -1, "max": 1, "rate": 0.8}}},
    "pulses": {
        "controls": {"w": {"min": 0, "max": 0.5}},
        "pulses": {"cull": {"at": [0.75, 1.5], "set": {"x": "(1 - w)*x"}, "objective": "w^2*y"}},
    },
    "at": {"constraints": {"at": ["x(1.25) <= 2*y(0.5)^2"]}},
    "decided value": {"parameters": {"k": {"min": 0.2, "max": 1}}},
    "decided time": {
        "parameters": {"day": {"min": 0.8, "max": 1.1}},
        "pulses": {"visit": {"at": ["day"], "set": {"y": "y + 0.2*x"}}},
    },
    "free start": {"states": {"y": {"min": 0.3, "max": 0.8}}},
    "free end": {"time": {"end": {"min": 1.8, "max": 2.4, "guess": 2.1}}},
    "delayed state": {"definitions": {"earlier": "x(t - 0.5)"}},
    "delayed control": {"definitions": {"applied": "u(t - 0.25)"}},
    "discrete": {"time": {"step": 0.25}},
    "fractional": {"time": {"order": 0.7}},
}
COMBINED = [names for count in range(3) for names in itertools.combinations(KINDS, count)]
COMBINED.remove(("discrete", "fractional"))


def combined(names):
    tables = merged(BASE)
    for name in names:
        tables = merged(tables, **KINDS[name])
    if "discrete" in names:
        rates = tables.pop("dynamics")
        tables["updates"] = {name: f"{name} + 0.25*({rate})" for name, rate in rates.items()}
    return ocp.Problem.from_dict(tables)


def somewhere(problem, random):
    """The problem on a coarse grid, and a point at which every control is irregular."""
    search = search_of(problem.deciding({}))
    run = search.nudged(search.simple.runs[0])
    form = search.ocp_of(run)
    shooting, point = first_grid(form, form.path_of(run), search.scales, 8, 1e-3, Work())
    decisions = shooting.decisions
    z = decisions.low + random.uniform(0.2, 0.8, decisions.count) * (decisions.high - decisions.low)
    z[decisions.timed] = point.z[decisions.timed]
    return shooting, shooting.at(z)


def differences(shooting, point, direction):
    """The slopes of the objective and of the constraints."""
    step = 1e-5
    above, below = (shooting.at(point.z + sign * step * direction) for sign in (1, -1))
    objective = (above.objective - below.objective) / (2 * step)
    return objective, (above.constraints - below.constraints) / (2 * step)


@pytest.mark.parametrize("names", COMBINED, ids=lambda names: ", ".join(names) or "plain")
def test_gradients_are_finite_differences(names):
    random = np.random.default_rng(0)
    shooting, point = somewhere(combined(names), random)
    free = shooting.decisions.low < shooting.decisions.high
    multipliers = random.uniform(0, 1, shooting.count)
    # Alone, the gradient of a row that is halfway, or that a control rides, is only approximate.
    exact = np.ones(shooting.count, bool)
    exact[shooting.path] = (~shooting.halfway[:, None] & ~shooting.rides).ravel()
    exact[shooting.path] &= ~shooting._waived.ravel()
    multipliers[shooting.path] *= ~shooting._waived.ravel()
    gradient = shooting.slope(point, multipliers).gradient
    explicit = explicit_rows(shooting)
    rows = np.flatnonzero(exact & ~explicit)
    assert len(rows)
    whole = np.ones(shooting.decisions.owners.max() + 1, bool)
    implicit = ImplicitRows(shooting, dict.fromkeys(shooting.constraint_of(rows), whole))
    jacobian = np.array([row.values for row in implicit.gradients(point, rows, rows >= 0)])
    own = np.flatnonzero(exact & explicit)
    for _ in range(3):
        direction = random.normal(size=len(free)) * free
        objective, constraints = differences(shooting, point, direction)
        assert gradient @ direction == approx(objective + multipliers @ constraints, rel=1e-6)
        assert jacobian @ direction == approx(constraints[rows], rel=1e-5, abs=1e-7)
        if len(own):
            found = ExplicitRows(shooting, point).change(direction)[own]
            assert found == approx(constraints[own], rel=1e-5, abs=1e-7)


# Without a limit the best u is 1 - t, and the objective is the integral of (u - (1 - t))^2.
TRACKING = {
    "time": {"end": 1},
    "states": {"x": 0},
    "controls": {"u": {"min": -2, "max": 2}},
    "dynamics": {"x": "u"},
    "objective": {"running": "(u - (1 - t))^2"},
}


def swept(base, **tables):
    return ocp.optimize(variant(base, **tables), "indirect")


def price(solution):
    (constraint,) = solution.to_dict()["constraints"]
    return constraint["shadow_price"]


def test_a_cap_on_a_state():
    """Bryson and Denham's problem: below a cap c of 1/6, the optimum is 4 / (9 c)."""
    cap = 0.1
    solution = swept(
        REGULATOR,
        states={"x": 0, "v": 1},
        dynamics={"x": "v", "v": "u"},
        objective={"running": "u^2/2"},
        constraints={"path": [f"x <= {cap}"], "final": ["x == 0", "v == -1"]},
    )
    assert solution.objective == approx(4 / (9 * cap), rel=1e-5)
    prices = {one["kind"]: one["shadow_price"] for one in solution.to_dict()["constraints"]}
    assert prices["path"] == approx(-4 / (9 * cap**2), rel=1e-3)


@pytest.mark.parametrize("constraints", [{"integral": ["u <= 0.2"]}, {"final": ["x <= 0.2"]}])
def test_a_budget(constraints):
    """Every u is lowered alike, by 1/2 less the budget."""
    solution = swept(TRACKING, constraints=constraints)
    assert solution.objective == approx(0.3**2, rel=1e-6)
    assert price(solution) == approx(-2 * 0.3, rel=1e-4)


def test_a_supply():
    """u is cut off at the supply s, which costs (1 - s)^3 / 3."""
    solution = swept(TRACKING, constraints={"path": ["u <= 0.4"]})
    assert solution.objective == approx(0.6**3 / 3, rel=1e-5)
    assert price(solution) == approx(-(0.6**2), rel=1e-3)


def test_a_stock_that_is_delivered_twice():
    """Until the second delivery, u is lowered by 3/4 less twice the first. Then it is free."""
    solution = swept(TRACKING, constraints={"path": ["x <= if(t < 0.5, 0.2, 1)"]})
    assert solution.objective == approx(0.35**2 / 2, rel=1e-5)
    assert price(solution) == approx(-2 * 0.35, rel=1e-3)


def test_a_rate_limit():
    """u is the line through the middle with the steepest slope that is allowed."""
    solution = swept(TRACKING, controls={"u": {"min": -2, "max": 2, "rate": 0.4}})
    assert solution.objective == approx(0.6**2 / 12, rel=1e-5)
    assert solution["u"] == approx(0.7 - 0.4 * solution.t, abs=1e-3)


def test_steps_within_a_budget():
    """Each step is the mean of what is wanted, lowered alike. Its length h costs h^2 / 12."""
    solution = swept(
        TRACKING,
        controls={"u": {"min": -2, "max": 2, "step": 0.25}},
        constraints={"integral": ["u <= 0.2"]},
    )
    assert solution.objective == approx(0.3**2 + 0.25**2 / 12, rel=1e-6)
    found = np.interp([0.1, 0.4, 0.6, 0.9], solution.t, solution["u"])
    assert found == approx([0.575, 0.325, 0.075, -0.175], abs=1e-4)
    assert price(solution) == approx(-2 * 0.3, rel=1e-4)


def test_steps_with_a_rate_limit():
    solution = swept(TRACKING, controls={"u": {"min": -2, "max": 2, "step": 0.25, "rate": 0.4}})
    assert solution.objective == approx((0.25**2 + 0.6**2 * (1 - 0.25**2)) / 12, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", expected("planning"))
def test_both_methods_agree_on_a_plan(name):
    problem = ocp.load(case(name))
    direct, indirect = (ocp.optimize(problem, method) for method in ("direct", "indirect"))
    known = expected("planning")[name]
    assert indirect.objective == approx(known["objective"], rel=known["rtol"])
    assert indirect.objective == approx(direct.objective, rel=1e-5)


@pytest.mark.parametrize("sparse_rows", [0, 3, 6])
@pytest.mark.parametrize("seed", range(12))
def test_the_quadratic_programme_is_scipys(seed, sparse_rows):
    """For SciPy, each violation is an unknown. At the lower price, it pays to break some rows."""
    random = np.random.default_rng(seed)
    count = 10
    rows = 6
    cost = [0.5, 100][seed % 2]
    vectors = random.normal(size=(3, count)) * [[1], [1], [0.1]]
    hessian = Hessian(random.uniform(0.5, 2, count), vectors, np.array([1.0, 1, -1]))
    matrix = np.diag(hessian.diagonal) + vectors.T @ (hessian.signs[:, None] * vectors)
    gradient = 3 * random.normal(size=count)
    a = random.normal(size=(rows, count)) * (random.random((rows, count)) < 0.6)
    if seed % 3 == 0:
        a[-1] = a[0]
    values = random.normal(size=rows) / 2
    equal = np.arange(rows) == seed % 8
    low = -random.uniform(0.1, 1, count) * (random.random(count) < 0.7)
    high = random.uniform(0.1, 1, count)
    jacobian = Jacobian(csr_array(a[:sparse_rows]) if sparse_rows else None, a[sparse_rows:])
    bounds = (np.append(low, -cost * equal), np.append(high, np.full(rows, cost)))
    programme = QuadraticProgramme(hessian, gradient, jacobian, values, *bounds, Work())
    d, y = np.split(programme.solve(np.zeros(rows), 1e-10), [count])

    linear = np.append(gradient, np.full(rows, cost))
    quadratic = np.pad(matrix, (0, rows))
    sides = np.vstack([np.hstack([-a, np.eye(rows)]), np.hstack([a, np.eye(rows)])[equal]])
    offsets = np.append(-values, values[equal])
    truth = minimize(
        lambda v: (linear @ v + v @ quadratic @ v / 2) / cost,
        np.append(np.zeros(count), np.abs(values)),
        jac=lambda v: (linear + quadratic @ v) / cost,
        method="SLSQP",
        bounds=[*zip(low, high, strict=True), *[(0, None)] * rows],
        constraints={"type": "ineq", "fun": lambda v: sides @ v + offsets, "jac": lambda v: sides},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert truth.success
    assert d == approx(truth.x[:count], abs=1e-4)
    # The multipliers need not be unique, but with them no decision can gain within its bounds.
    assert (d - (matrix @ d + gradient + a.T @ y)).clip(low, high) == approx(d, abs=1e-6)
    assert (y + values + a @ d).clip(-cost * equal, cost) == approx(y, abs=1e-6)
