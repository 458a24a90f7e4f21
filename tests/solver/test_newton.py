"""The fast path for smooth problems, against closed forms and against IPOPT on the same mesh."""

from dataclasses import replace

import numpy as np
import pytest
from models import PAPERS, REGULATOR, paper, sir, variant
from ocp.solver.direct.refinement.collocation import Collocation
from pytest import approx
from scipy.optimize import lsq_linear

import ocp
from ocp.numerics.system import System
from ocp.solver.direct.nlp.riccati import Stages
from ocp.solver.direct.refinement import collocation as refinement
from ocp.solver.direct.search import Search
from ocp.solver.direct.transcription.mesh import Mesh


def plain_search(problem):
    return Search(System(problem), 1e-10, Collocation())


def by_ipopt(problem):
    search = plain_search(problem)
    return search.coarse(search.paths[0], thorough=True)


@pytest.mark.parametrize("seed", range(10))
def test_stages_agree_with_bounded_least_squares(seed):
    random, (n, nx, nu) = np.random.default_rng(seed), (6, 3, 2)
    roots = random.normal(size=(n, 8, nx + 1 + nu))
    last = random.normal(size=(nx + 1, nx + 1))
    moves = 0.3 * random.normal(size=(n, nx + 1, nx + 1 + nu))
    moves[:, nx] = np.eye(nx + 1 + nu)[nx]
    # Every stage's residuals, as a matrix that acts on (all controls, 1).
    picks = np.eye(n * nu + 1)
    state, rows = np.outer(np.eye(nx + 1)[-1], picks[-1]), []
    for k in range(n):
        z = np.vstack([state, picks[k * nu : (k + 1) * nu]])
        state, rows = moves[k] @ z, [*rows, roots[k] @ z]
    matrix = np.vstack([*rows, last @ state])
    truth = lsq_linear(matrix[:, :-1], -matrix[:, -1], (-0.2, 0.3), method="bvls")

    low, high = np.full((n, nu), -0.2), np.full((n, nu), 0.3)
    plan = Stages(roots.mT @ roots, moves, last.T @ last, low, high).minimum(np.zeros((n, nu), int))
    assert plan.settled and plan.convex and plan.sides.any()
    assert plan.z[:, nx + 1 :].ravel() == approx(truth.x, abs=1e-10)
    assert plan.cost == approx(truth.cost)


def test_stages_report_a_saddle():
    costs, moves = np.diag([1.0, 0, -1])[None], np.array([[[1.0, 0, 0.5], [0, 1, 0]]])
    wide = np.full((1, 1), np.inf)
    assert not Stages(costs, moves, np.eye(2), -wide, wide).minimum(np.zeros((1, 1), int)).convex


@pytest.mark.parametrize("degree", [2, 3])
def test_newton_keeps_the_order_of_radau(degree):
    coarse, errors = by_ipopt(variant(REGULATOR, time={"end": 3})), []
    for count in (8, 16):
        mesh = Mesh.through(np.linspace(0, 3, count + 1), degree, [])
        stage = Collocation(newton=True).polish(replace(coarse.setup, mesh=mesh), coarse.trajectory)
        errors.append(stage.trajectory.objective - np.tanh(3))
    assert np.log2(abs(errors[0] / errors[1])) == approx(2 * degree - 1, abs=0.35)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"objective": {"terminal": "30*I + 1e-6*S^2"}},
        {"u": {"from": 20, "until": 70, "max": 0.2}},
        {"v": {"min": 0.01, "max": 0.01}},
        {"definitions": {"infections": "(1 - u)*beta*(1 + 0.3*sin(t/9))*S*I/N"}},
    ],
)
def test_newton_and_ipopt_agree_on_one_mesh(changes):
    plain = by_ipopt(problem := sir(**changes))
    guess = by_ipopt(problem.with_values({"beta": 0.44})).trajectory
    fast = Collocation(newton=True).polish(plain.setup, guess)
    mesh, scales = plain.setup.mesh, plain.trajectory.scales
    ours, theirs = (stage.trajectory.at(mesh.k, mesh.s) for stage in (fast, plain))
    assert fast.trajectory.objective == approx(plain.trajectory.objective, rel=1e-9)
    assert np.abs((ours.x - theirs.x) / scales.states).max() < 1e-6
    assert np.abs((ours.u - theirs.u) / scales.controls).max() < 1e-3
    assert np.abs(ours.costate - theirs.costate).max() < 1e-5 * np.abs(theirs.costate).max()


def test_the_safeguards_reach_the_optimum_from_afar():
    plain = by_ipopt(sir())
    guess = by_ipopt(sir(parameters={"beta": 0.3})).trajectory
    collocation = Collocation(newton=True)
    assert collocation.polish(plain.setup, guess, safeguarded=False) is None
    found = collocation.polish(plain.setup, guess).trajectory
    assert found.objective == approx(plain.trajectory.objective, rel=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": {"path": ["I <= beds"]}},
        {"constraints": {"final": ["S >= 0.5*N"]}},
        {"objective": {"running": "I + 1e5*u + 5e7*v^2"}},
        {"u": {"step": 30}},
    ],
)
def test_newton_leaves_other_problems_to_ipopt(changes):
    search = plain_search(sir(**changes))
    assert not Collocation(newton=True).takes_newton(search.setup(search.paths[0]))


@pytest.mark.parametrize("name", PAPERS)
def test_ipopt_takes_over_with_the_same_answer(name, monkeypatch):
    fast = ocp.optimize(paper(name))
    tries = []
    monkeypatch.setattr(refinement, "converge", lambda *args: tries.append(args))
    assert ocp.optimize(paper(name)).objective == approx(fast.objective, rel=2e-6)
    assert tries


def test_a_guess_from_another_copy_of_the_model():
    guess, changed = ocp.optimize(sir()), sir(parameters={"beta": 0.5}, time={"end": 150})
    plain = ocp.optimize(changed, starts=1)
    assert ocp.optimize(changed, guess=guess).objective == approx(plain.objective, rel=2e-6)
