"""The solvers that go by stages, against dense linear algebra and against IPOPT on one mesh."""

import numpy as np
import pytest
from models import PAPERS, paper, search_of, sir
from pytest import approx

import ocp
from ocp.solver.direct.attempts import Attempt, Solver, Stop
from ocp.solver.direct.collocation import Stopped
from ocp.solver.direct.nlp.riccati import Riccati
from ocp.solver.direct.setup import Setup

pytestmark = pytest.mark.usefixtures("ignoring_float_errors")


def solved(problem, solver, guess=None, iterations=300):
    search = search_of(problem, 1e-8)
    attempt = Attempt(solver.name, solver, iterations, warm=guess is not None)
    return search.collocation.solve(search.first_setup, guess or search.paths[0], (attempt,))


@pytest.mark.parametrize("m", [1, 2, 40])  # a wide stage takes another loop
@pytest.mark.parametrize("seed", range(4))
def test_riccati_agrees_with_least_squares(seed, m):
    random, n, s = np.random.default_rng(seed), 6, 3
    roots, targets = random.normal(size=(n, m + 7, s + m)), random.normal(size=(n, m + 7))
    moves, shifts = 0.5 * random.normal(size=(n, s, s + m)), random.normal(size=(n, s))
    # Every stage's vector, as a matrix that acts on (all controls, the free initial value, 1).
    picks = np.eye(n * m + 2)
    state, vectors = np.outer([0, 1, 0], picks[-2]), []
    for k in range(n):
        vectors.append(np.vstack([state, picks[k * m : (k + 1) * m]]))
        state = moves[k] @ vectors[-1] + np.outer(shifts[k], picks[-1])
    matrix = np.vstack(roots @ vectors)
    truth = np.linalg.lstsq(matrix[:, :-1], targets.ravel() - matrix[:, -1])[0]

    factors = Riccati(roots.mT @ roots, moves, np.array([1]))
    z, _ = factors.solve(-np.vecmat(targets, roots), shifts)
    assert z == approx(np.array(vectors) @ np.append(truth, 1), abs=1e-9)


def test_riccati_refuses_a_saddle():
    with pytest.raises(np.linalg.LinAlgError):
        Riccati(np.diag([1.0, -1])[None], np.ones((1, 1, 2)), np.zeros(0, int))


SMOOTH = [
    {},
    {"objective": {"terminal": "30*I + 1e-6*S^2"}},
    {"u": {"from": 20, "until": 70, "max": 0.2}},
    {"v": {"min": 0.01, "max": 0.01}},
    {"definitions": {"infections": "(1 - u)*beta*(1 + 0.3*sin(t/9))*S*I/N"}},
]
CONSTRAINED = [
    {"constraints": {"path": ["doses <= 4000", "I <= 5000"]}},
    {"constraints": {"final": ["R == 0.7*N"], "integral": ["u <= 25"]}},
    {
        "u": {"step": 14, "rate": 0.01},
        "v": {"step": 30},
        "constraints": {"path": ["doses <= 4000"]},
    },
    {"u": {"rate": 0.005, "initial": 0.1}},
    {"states": {"R": {"min": 0, "max": 1e5}}, "constraints": {"final": ["R >= 6e5"]}},
    {"time": {"end": {"min": 20, "max": 200}}, "constraints": {"final": ["I <= 100"]}},
]


def assert_same(one, other):
    mesh, scales = other.setup.mesh, other.extremal.scales
    ours, theirs = (
        stage.extremal.at(mesh.k[mesh.inner], mesh.s[mesh.inner]) for stage in (one, other)
    )
    assert one.extremal.objective == approx(other.extremal.objective, rel=1e-7)
    assert np.abs((ours.x - theirs.x) / scales.states)[:, :2].max() < 1e-4
    assert np.abs((ours.u - theirs.u) / scales.controls).mean() < 1e-4
    assert np.abs(ours.costate - theirs.costate).max() < 1e-3 * np.abs(theirs.costate).max()


@pytest.mark.parametrize("changes", SMOOTH + CONSTRAINED)
def test_the_interior_point_method_and_ipopt_agree_on_one_mesh(changes):
    problem = sir(**changes)
    ours = solved(problem, Solver.INTERIOR_POINT)
    assert_same(ours, solved(problem, Solver.IPOPT, ours.extremal))


@pytest.mark.parametrize("changes", SMOOTH)
def test_the_active_set_method_agrees_too(changes):
    problem = sir(**changes)
    guess = solved(problem.with_values({"beta": 0.42}), Solver.INTERIOR_POINT).extremal
    assert_same(solved(problem, Solver.ACTIVE_SET, guess), solved(problem, Solver.INTERIOR_POINT))


def test_an_attempt_keeps_to_its_budget_and_says_so():
    with pytest.raises(Stopped) as caught:
        solved(sir(), Solver.INTERIOR_POINT, iterations=2)
    assert caught.value.stop is Stop.BUDGET


@pytest.mark.parametrize("name", [*PAPERS, "ghana_budget"])
def test_ipopt_takes_over_with_the_same_answer(name, monkeypatch):
    fast = ocp.optimize(paper(name))
    monkeypatch.setattr(Setup, "by_stages", False)
    assert ocp.optimize(paper(name)).objective == approx(fast.objective, rel=2e-6)


def test_a_guess_from_another_copy_of_the_model():
    guess, changed = ocp.optimize(sir()), sir(parameters={"beta": 0.5}, time={"end": 150})
    plain = ocp.optimize(changed, starts=1)
    again = ocp.optimize(changed, guess=guess, starts=1)
    assert again.objective == approx(plain.objective, rel=2e-6)
