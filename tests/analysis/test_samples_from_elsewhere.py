from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import ocp

STAN = """# model = made_up
lp__,accept_stat__,{titles}
# Adaptation terminated
# 0.5, 0.4
{rows}
#
#  Elapsed Time: 0.01 seconds (Warm-up)
"""
HALF_NORMAL = 1 / np.sqrt(2 * np.pi)  # the mean of max(z, 0), for a standard normal z


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, columns):
    table = np.column_stack([*columns.values()])
    np.savetxt(name, table, delimiter=",", header=",".join(columns), comments="")


def problem(**tables):
    base = {"time": {"end": 1}, "states": {"X": 0}, "dynamics": {"X": "a"}}
    return ocp.Problem.from_dict(base | {"parameters": {"a": 1, "b": 1}} | tables)


def drawn(groups, titles):
    """The first sample, in which the columns hold 1, 2, and so on; and the warnings."""
    row = ",".join(map(str, [-7, 0.9, *range(1, len(titles) + 1)]))
    quoted = ",".join(f'"{title}"' for title in titles)
    Path("draws.csv").write_text(STAN.format(titles=quoted, rows=f"{row}\n{row}"))
    theta = {"value": 0, "by": [*groups]} if groups else 0
    model = problem(groups=groups, parameters={"a": 1, "theta": theta})
    found = ocp.uncertainty(model, joint="draws.csv")
    summary = found.to_dict()
    assert summary["samples"] == 2
    return dict(zip(summary["inputs"], found.inputs[0], strict=True)), summary["warnings"]


@pytest.mark.parametrize(
    ("members", "titles", "values"),
    [
        (["1", "2"], ["theta.1", "theta.2"], [1, 2]),
        (["young", "old"], ["theta.2", "theta.1"], [2, 1]),
        (["young", "old"], ["theta[1]", "theta[2]"], [1, 2]),
        (["young", "old"], ["theta[0]", "theta[1]"], [1, 2]),
        (["young", "old"], ["theta.old", "theta.young"], [2, 1]),
        (["0", "1", "2"], ["theta[1]", "theta[2]", "theta[3]"], [1, 2, 3]),
        (["2", "1"], ["theta[2]", "theta[1]"], [1, 2]),
    ],
)
def test_a_member_goes_by_name_or_else_by_position(members, titles, values):
    found, warnings = drawn({"g": members}, titles)
    assert [found[f"theta[{member}]"] for member in members] == values and not warnings


def test_a_single_number_and_a_table():
    assert drawn({}, ["theta"]) == ({"theta": 1}, [])
    groups = {"age": ["y", "o"], "place": ["p", "q", "r"]}
    for form in ("theta.{}.{}", "theta[{},{}]"):
        found, _ = drawn(groups, [form.format(i, j) for j in (1, 2, 3) for i in (1, 2)])
        assert (found["theta[o,p]"], found["theta[y,r]"]) == (2, 5)


def test_names_that_could_be_positions_get_a_warning():
    found, (warning,) = drawn({"g": ["2", "1"]}, ["theta.1", "theta.2"])
    assert found == {"theta[1]": 1, "theta[2]": 2} and "names of the members" in warning


def test_positions_that_do_not_fit_the_group_are_refused():
    with pytest.raises(ocp.InputError, match=r"2 indices.* g has 3 members"):
        drawn({"g": ["x", "y", "z"]}, ["theta.1", "theta.2"])


def test_few_joint_samples_do_not_make_an_idle_input_significant():
    rng = np.random.default_rng(1)
    significant = 0
    for _ in range(20):
        columns = {name: rng.uniform(1, 2, 25).repeat(2) for name in "ab"}
        write("draws.csv", columns)
        model = problem(uncertainty={"file": "draws.csv"})
        found = ocp.sensitivity(model, "sin(9*a)")
        assert sorted(found.inputs[:, 0]) == sorted(set(columns["a"]))
        significant += found.p_value["b"] < 0.05
    assert significant <= 3


def test_joint_samples_are_repeated_only_beside_other_inputs():
    write("draws.csv", {"a": np.arange(50.0)})
    alone = problem(uncertainty={"file": "draws.csv"})
    assert len(set(ocp.uncertainty(alone, samples=49).inputs[:, 0])) == 49
    assert sorted(ocp.uncertainty(alone, samples=200).inputs[:, 0]) == [*range(50)]
    mixed = problem(
        uncertainty={"file": "draws.csv", "b": {"uniform": [1, 2]}},
        controls={"u": {}},
        objective={"running": "(u - a^2)^2"},
    )
    found = ocp.uncertainty(mixed, samples=200, robust="mean", scenarios=5).to_dict()
    assert any("repeat 50 joint samples" in warning for warning in found["warnings"])
    assert found["robust"]["tested_on"] == 50


@pytest.fixture
def normals():
    return dict(zip("abcd", np.random.default_rng(0).normal(size=(4, 4000)), strict=True))


@pytest.mark.parametrize(
    ("gain", "values"),
    [
        (lambda a, b, c, d: a + b + c + d, [np.sqrt(2) * HALF_NORMAL, HALF_NORMAL]),
        (lambda a, b, c, d: a * b + d / 2, [1 / np.pi, 0]),
        (lambda a, b, c, d: d, [0, 0]),
    ],
)
def test_sets_of_inputs_in_three_files_have_their_closed_forms(cli, normals, gain, values):
    zeros = np.zeros(4000)
    write("costs.csv", {"cost_old": zeros, "cost_new": zeros + 10})
    write("effects.csv", {"QALY_new": gain(**normals) + 10, "QALY_old": zeros})
    write("inputs.csv", normals)
    files = ["costs.csv", "--effects", "effects.csv", "--inputs", "inputs.csv"]
    found = cli("icer", *files, "--evppi", "a+b,c", "--wtp", "1,2", "--json", "--no-plots").data
    assert [*found["evppi"]] == ["a+b", "c"] and [*found["ceac"]] == ["old", "new"]
    assert [curve[0] for curve in found["evppi"].values()] == approx(values, abs=0.025)


def test_a_model_values_sets_and_groups():
    normal = {"normal": {"mean": 0, "sd": 1}}
    model = problem(
        groups={"age": ["0-64", "65+"]},
        parameters={"a": 0, "b": [0, 0]},
        controls={"u": {"min": 0, "max": 1}},
        objective={"running": "(u - 1)^2"},
        economics={"cost": "u*(1 + a + sum(b))", "burden": "1 - u"},
        uncertainty={"a": normal, "b": normal},
    )
    found = ocp.uncertainty(model, samples=6000, wtp=[1], evppi="b,a+b[65+],a+b").to_dict()
    truth = [np.sqrt(count) * HALF_NORMAL for count in (2, 2, 3)]
    assert [found["evppi"][key][0] for key in ("b", "a+b[65+]", "a+b")] == approx(truth, rel=0.06)
    with pytest.raises(ocp.InputError, match="'e' is not an uncertain input"):
        ocp.uncertainty(model, evppi="a+e")


def test_numbered_headers():
    columns = {"costs1": [0, 0], "costs2": [4, 8], "effects1": [1, 1], "effects2": [3, 5]}
    write("samples.csv", columns)
    assert [(row.name, row.icer) for row in ocp.icer("samples.csv").rows][1] == ("2", 2)


@pytest.mark.parametrize(
    ("effects", "part"),
    [
        ("A,B\n1,2\n", "1 rows, but the costs have 2"),
        ("A,C\n1,2\n3,4\n", "the strategies are A, C"),
        ("1.5,2.5\n1,2\n3,4\n", "the first row holds numbers"),
        ("sample,A,B\n2,1,2\n1,3,4\n", "this is sample 2, where the costs have 1"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(effects, part):
    Path("costs.csv").write_text("sample,A,B\n1,0,5\n2,0,7\n")
    Path("effects.csv").write_text(effects)
    with pytest.raises(ocp.InputError, match=part):
        ocp.icer("costs.csv", effects="effects.csv")


def test_burdens_in_a_file_of_their_own():
    Path("costs.csv").write_text(",A,B\n1,0,5\n2,0,7\n")
    Path("dalys.csv").write_text(",DALYs_A,DALYs_B\n1,9,7\n2,9,5\n")
    assert ocp.icer("costs.csv", effects="dalys.csv").rows[1].icer == 2
