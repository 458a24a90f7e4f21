"""Solves that start from their neighbours, against closed forms and cold solves."""

import numpy as np
import pytest
from models import REGULATOR, sir, variant
from pytest import approx

import ocp
from ocp.solver.options import Options
from ocp.solver.warm_start import groups, in_order, solve_group


@pytest.mark.parametrize("count", [1, 25, 26, 333])
def test_groups_hold_each_row_once(count):
    rows = np.random.default_rng(count).uniform(0.1, 0.5, (count, 2))
    found = groups(sir(), ["beta", "gamma"], rows)
    assert max(len(group.rows) for group in found) <= 25
    assert np.array_equal(in_order([g.rows for g in found], [g.places for g in found]), rows)


def test_a_shuffled_scan_of_the_regulator_has_its_closed_form():
    objective = {"running": "x^2 + r*u^2"}
    problem = variant(REGULATOR, parameters={"r": 1}, objective=objective)
    r = np.random.default_rng(0).permutation(np.geomspace(0.05, 20, 40))
    found = ocp.scan(problem, {"r": r}, of="objective").to_dict()
    assert np.ravel(found["values"]) == approx(np.sqrt(r) * np.tanh(1 / np.sqrt(r)), rel=1e-5)


def test_neighbours_reach_the_cold_answers_and_a_bad_row_fails_alone():
    problem, names = sir(parameters={"top": 0.7}, u={"max": "top"}), ["beta", "top"]
    rows = np.random.default_rng(1).uniform([0.25, 0.3], [0.6, 0.9], (8, 2))
    rows[3, 1] = -1
    (group,) = groups(problem, names, rows)
    answers = dict(solve_group(problem, names, group, Options()))
    assert isinstance(answers.pop(3), ocp.InputError) and len(answers) == 7
    for i, answer in answers.items():
        cold = ocp.optimize(problem.with_values(dict(zip(names, rows[i], strict=True))))
        assert answer.objective == approx(cold.objective, rel=1e-5)
