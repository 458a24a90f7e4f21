import pickle
from pathlib import Path

import numpy as np
import pytest
from models import REGULATOR, SIR, merged, paper, variant
from pytest import approx

import ocp
from ocp.model.compartments import arrows_of

GROUPED = {
    "time": {"end": 40},
    "groups": {"age": ["young", "65+"]},
    "parameters": {"c": [[0.5, 0.1], [0.2, 0.3]], "gamma": [0.2, 0.1], "weight": [1, 5]},
    "states": {"S": [0.6, 0.38], "I": [0.01, 0.01]},
    "controls": {"v": {"min": 0, "max": [0.05, 0.1], "by": "age"}},
    "flows": {"S -> I": "S*(c @ I)", "S ->": "v*S", "I ->": "gamma*I"},
    "objective": {"running": "sum(weight*I + 20*v^2)"},
    "economics": {"cost": "sum(v^2)", "burden": "I[65+]"},
    "epidemic": {"infected": ["I"]},
}
TWIN = {
    "time": {"end": 40},
    "states": {"S1": 0.6, "S2": 0.38, "I1": 0.01, "I2": 0.01},
    "controls": {"v1": {"min": 0, "max": 0.05}, "v2": {"min": 0, "max": 0.1}},
    "definitions": {"a": "S1*(0.5*I1 + 0.1*I2)", "b": "S2*(0.2*I1 + 0.3*I2)"},
    "dynamics": {"S1": "-a - v1*S1", "S2": "-b - v2*S2", "I1": "a - 0.2*I1", "I2": "b - 0.1*I2"},
    "objective": {"running": "I1 + 5*I2 + 20*(v1^2 + v2^2)"},
}


def test_a_grouped_model_equals_its_twin():
    one = ocp.optimize(variant(GROUPED, constraints={"path": ["v*S <= 0.015"]}), starts=1)
    two = ocp.optimize(
        variant(TWIN, constraints={"path": ["v1*S1 <= 0.015", "v2*S2 <= 0.015"]}), starts=1
    )
    assert one.objective == approx(two.objective, rel=1e-6)
    assert one["I"][-1] == approx([two["I1"][-1], two["I2"][-1]], rel=1e-4)
    assert [c["constraint"] for c in one.to_dict()["constraints"]] == [
        "v*S <= 0.015 [young]",
        "v*S <= 0.015 [65+]",
    ]


def test_new_infections_default_to_flows_and_a_grouped_control_is_one_intervention():
    matrix = np.diag([0.6, 0.38]) @ GROUPED["parameters"]["c"] @ np.diag([5, 10])
    assert ocp.r0(variant(GROUPED)).r0 == approx(max(np.linalg.eigvals(matrix)))
    assert list(ocp.compare_strategies(variant(GROUPED)).solutions) == ["none", "v"]


def test_every_command_takes_a_grouped_model(cli):
    import tomlkit

    fit = {"estimate": {"gamma": {"min": 0}}, "observe": {"a": "I[young]", "b": "I[65+]"}}
    Path("g.toml").write_text(tomlkit.dumps(merged(GROUPED, fit=fit)))
    truth = ocp.simulate(variant(GROUPED).with_values({"gamma[65+]": 0.15}))
    np.savetxt(
        "d.csv",
        np.column_stack([truth.t, truth["I"]])[::25],
        delimiter=",",
        header="t,a,b",
        comments="",
    )
    for words in (
        *(
            ["check"],
            ["simulate", "--set", "v=0.01"],
            ["solve", "--controls", "v[65+]"],
            ["equilibria"],
        ),
        *(
            ["r0", "--critical", "gamma"],
            ["sensitivity"],
            ["scan", "c[young,65+]=0:1:3", "--of", "sum(I)"],
        ),
        *(["explain", "--latex"], ["compare"], ["fit", "d.csv"]),
    ):
        assert cli(words[0], "g.toml", *words[1:]).code == 0, words
    assert ocp.load("results/g/fitted.toml").parameters["gamma[65+]"] == approx(0.15, rel=1e-5)


@pytest.mark.parametrize(
    ("tables", "parts"),
    [
        ({"definitions": {"x": "1 + c * I"}}, ["a 2 x 2 matrix", "a vector of 2", "1 + c * I"]),
        ({"objective": {"running": "I"}}, ["single number", "a vector of 2", "sum()"]),
        ({"parameters": {"gamma": [1, 2, 3]}}, ["3 values", "age has 2"]),
        ({"parameters": {"c": [[1, 2], [3]]}}, ["item 2", "1 values"]),
        ({"definitions": {"x": "I[old]"}}, ["no such member"]),
        (
            {"states": {"D": 0}, "flows": {"I -> D": "I"}},
            ["I is a vector of 2", "D is a single number"],
        ),
        ({"flows": {"S -> X": "1"}}, ["'X' is not a state"]),
        ({"definitions": {"x": "if(I > 1, 1, 0)"}}, ["only t and parameters"]),
        ({"groups": {"big": list(range(1001))}}, ["limit of 1,000"]),
        (
            {
                "groups": {"big": list(range(200))},
                "states": {f"X{i}": {"value": 0, "by": "big"} for i in range(251)},
            },
            ["limit of 50,000"],
        ),
        (
            {
                "groups": {"big": list(range(200))},
                "parameters": {"m": {"value": 1, "by": ["big", "big", "big"]}},
            },
            ["limit of 2,000,000"],
        ),
    ],
)
def test_mistakes_are_named(tables, parts):
    with pytest.raises(ocp.InputError) as caught:
        variant(GROUPED, **tables)
    assert [part for part in parts if part not in str(caught.value)] == []


@pytest.mark.parametrize(
    "text",
    ["0.5,0.1\n0.2,0.3", ";65+;young\n65+;0,3;0,2\nyoung;0,1;0,5", "young,65+\n.5,.1\n.2,.3"],
)
def test_a_matrix_from_a_file_travels_with_its_problem(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    problem = variant(GROUPED, parameters={"c": {"file": str(tmp_path / "c.csv")}})
    (tmp_path / "c.csv").unlink()
    assert pickle.loads(pickle.dumps(problem)).parameters == variant(GROUPED).parameters


@pytest.mark.parametrize(
    ("method", "backend"), [("direct", "casadi"), ("direct", "pyomo"), ("indirect", "casadi")]
)
def test_accuracy_holds_across_breaks(tmp_path, method, backend):
    (tmp_path / "s.csv").write_text("t,y\n0,0\n0.3,3\n0.35,\n0.6,0\n0.6,1\n1,1")
    problem = variant(
        REGULATOR,
        parameters={"y": {"file": str(tmp_path / "s.csv"), "column": "y"}, "turn": 0.123},
        dynamics={"x": "y + if(t < turn, 10, 0) + if(sin(5*t) <= 0, 1, 0)"},
        objective={"running": "u^2 - 2*u*y", "terminal": "x"},
    )
    truth = 1 + 1.3 + 1.23 + (1 - np.pi / 5) - 2.2
    assert ocp.optimize(problem, method, backend=backend).objective == approx(truth, rel=1e-9)


def test_a_scan_moves_a_break():
    problem = variant(REGULATOR, parameters={"turn": 0.5}, dynamics={"x": "if(t < turn, 1, 0)"})
    assert ocp.scan(problem, {"turn": [0.1, 0.777]}, "x").values == approx([1.1, 1.777])


def test_arrows_are_read_off_the_equations():
    assert {arrow[:2] for arrow in arrows_of(variant(SIR).model)} == {
        ("S", "I"),
        ("S", "R"),
        ("I", "R"),
    }


def test_the_oldest_are_vaccinated_first_and_people_are_conserved():
    solution = ocp.optimize(paper("vaccine_priority"), starts=1)
    assert solution["v"][solution.t < 25, :2].max() < 1e-4 < solution["v[65+]"][0]
    assert sum(solution[name].sum(axis=1) for name in "SUEIRD") == approx(5.6e6)
