import numpy as np
import pytest
from models import variant
from pytest import approx

import ocp
from ocp.model.writer import problem_text

BOTH = ["age", "region"]
A, T, X = np.array([[1, 2], [3, 4.0]]), np.array([[5, 6], [7, 9.0]]), np.array([[1, 2], [4, 8.0]])
CROSSED = {
    "time": {"end": 1},
    "groups": {"age": ["young", "old"], "region": ["north", "south"]},
    "parameters": {
        "A": {"value": A.tolist(), "by": "age"},
        "T": {"value": T.tolist(), "by": "region"},
        "a": {"value": [2, 3], "by": "age"},
        "r": {"value": [10, 100], "by": "region"},
    },
    "states": {"X": {"value": X.tolist(), "by": BOTH}},
    "dynamics": {"X": 0},
}


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("a*r", np.outer([2, 3], [10, 100])),
        ("r*a", np.outer([2, 3], [10, 100])),
        ("X/r", X / [10, 100]),
        ("A @ X", A @ X),
        ("T @ X", X @ T.T),
        ("A @ (T @ X)", A @ X @ T.T),
        ("X @ A", A.T @ X),
        ("sum(X, age)", X.sum(axis=0)),
        ("sum(X, region)*a", X.sum(axis=1) * [2, 3]),
        ("r @ X", X @ [10, 100]),
        ("X[old, north] + sum(X, region, age)", 4 + 15),
    ],
)
def test_values_go_by_their_groups_names_and_not_their_sizes(text, right):
    found = ocp.simulate(variant(CROSSED, definitions={"y": text}))["y"][0]
    assert np.ravel(found) == approx(np.ravel(right))


def test_a_long_table_in_any_order_and_a_file_written_back(tmp_path):
    rows = ["n,region,age", "8,south,old", "1,north,young", "4,north,old", "2,south,young"]
    (tmp_path / "n.csv").write_text("\n".join(rows))
    states = {"X": {"file": str(tmp_path / "n.csv"), "column": "n"}}
    problem = variant(CROSSED, states=states, definitions={"y": "sum(X, age)"})
    assert ocp.simulate(problem)["X"][0] == approx(X.ravel())
    (tmp_path / "p.toml").write_text(
        problem_text(problem.with_values({"X[old,north]": 5}), tmp_path)
    )
    assert ocp.simulate(ocp.load(tmp_path / "p.toml"))["X"][0] == approx([1, 2, 5, 8])


def test_a_bare_list_that_fits_two_crossed_groups_is_refused():
    with pytest.raises(ocp.InputError, match="could be by age or by region"):
        variant(CROSSED, parameters={"b": [1, 2]})


def test_a_file_that_crosses_nothing_keeps_its_meaning():
    tables = CROSSED | {"states": {"X": "a*r"}}
    problem = variant(tables)
    assert ocp.simulate(problem)["X"][0] == approx([20, 300])
    assert "member by member" in problem.warnings[0]


def test_a_sum_over_several_lines_crosses_the_groups():
    problem = variant(CROSSED | {"states": {"X": "sum(a\n* r, age)"}})
    assert [problem.value(name) for name in problem.states] == [50, 500]


def test_a_tuple_crosses_the_groups_as_a_list_does():
    problem = variant(CROSSED | {"states": {"X": {"value": "a*r", "by": tuple(BOTH)}}})
    assert [problem.value(name) for name in problem.states] == [20, 200, 30, 300]
