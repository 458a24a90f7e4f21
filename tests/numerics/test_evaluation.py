"""A function over many rows, against closed forms. The counts lie about the size of one call."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from ocp.numerics.evaluation import at_points, recurrence, sx_function

X, A, B = (ca.SX.sym(name) for name in "xab")
COUNTS = (0, 1, 2, 128, 129, 300)


@pytest.mark.parametrize("count", COUNTS)
def test_each_row_gets_its_own_arguments_and_the_shared_one(count):
    x = np.arange(count)[:, None] / 7
    (found,) = at_points(sx_function("line", [X, A, B], [A * X + B]), x, np.array([3.0]), -x)
    assert found == approx(2 * x)


@pytest.mark.parametrize("count", COUNTS)
def test_a_recurrence_sums_a_geometric_series(count):
    step = sx_function("step", [X, A, B], [B * X + A, -X])
    sums, before = recurrence(step, np.zeros(1), np.ones((count, 1)), np.array([0.99]))
    assert sums[:, 0] == approx(100 * (1 - 0.99 ** np.arange(count + 1)))
    assert before == approx(-sums[:-1])
