from pathlib import Path

import numpy as np
from models import REGULATOR, bundled, paper, variant
from pytest import approx
from scipy import stats

import ocp
from ocp.analysis.sensitivity.prcc import partial_rank_correlations

DECAY = {
    "time": {"end": 2},
    "parameters": {"a": 1, "b": 2, "idle": 1},
    "states": {"x": "b"},
    "dynamics": {"x": "-a*x"},
}


def test_prcc_equals_the_correlation_of_rank_residuals():
    random = np.random.default_rng(0)
    x = random.random((60, 3))
    y = x[:, 0] ** 2 - 0.1 * x[:, 1] + 0.1 * random.random(60)
    prcc, p_value = partial_rank_correlations(x, y[:, None])
    ranks = stats.rankdata(np.column_stack([x, y]), axis=0)
    for j in range(3):
        others = np.column_stack([np.ones(60), np.delete(ranks[:, :3], j, axis=1)])
        rest = ranks[:, [j, 3]] - others @ np.linalg.lstsq(others, ranks[:, [j, 3]])[0]
        r = np.corrcoef(rest.T)[0, 1]
        assert (prcc[j, 0], p_value[j, 0]) == approx(
            (r, 2 * stats.t.sf(abs(r) * np.sqrt(56 / (1 - r * r)), 56))
        )


def test_sensitivity_over_time():
    found = ocp.sensitivity(variant(DECAY), "x", samples=200, ranges={"a": (0.5, 2)})
    assert found.values == approx(found.inputs[:, 1] * np.exp(-2 * found.inputs[:, 0]), rel=1e-6)
    assert sorted((200 * (found.inputs[:, 0] - 0.5) / 1.5).astype(int)) == list(range(200))
    assert found.prcc["a"] < -0.9 and found.prcc["b"] > 0.5 and found.p_value["idle"] > 0.01
    assert found.to_dict()["over_time"]["prcc"]["b"][0] == approx(1)


def test_a_scan_of_r0_equals_single_values():
    found = ocp.scan(paper("benin"), {"beta": [0.1, 0.3], "eta": [0, 0.01, 0.5]})
    assert found.values[1, 2] == approx(
        ocp.r0(paper("benin").with_values({"beta": 0.3, "eta": 0.5})).r0
    )
    assert found.values[1] == approx(3 * found.values[0])


def test_scans_of_the_optimum_of_the_horizon_and_over_time():
    problem = variant(REGULATOR, parameters={"T": 1}, time={"end": "T"})
    assert ocp.scan(problem, {"x": [1, 2], "T": [1, 3]}, "objective").values == approx(
        np.outer([1, 4], np.tanh([1, 3])), rel=1e-5
    )
    assert ocp.scan(problem, {"T": [1, 3]}, "cumulative(x) + peak(-t)").values == approx([1, 3])


def test_points_with_no_value_are_null_and_counted():
    summary = ocp.scan(variant(DECAY), {"b": [-1, 1]}, "log(x)").to_dict()
    assert summary["values"] == [None, approx(-2)] and "1 of 2" in summary["warnings"][0]


def test_the_commands_draw(cli):
    file = bundled("benin")
    for words in (
        ["r0"],
        ["equilibria"],
        ["sensitivity", "--of", "I", "--samples", 30],
        ["scan", "beta=0.05:0.3:5", "q=0.01,0.1"],
    ):
        assert cli(words[0], file, *words[1:]).code == 0
    drawn = {path.stem for path in Path("results/benin").glob("*.png")}
    assert drawn == {"elasticities", "tornado", "prcc_over_time", "contour", "surface"}
    assert "did you mean 'beta'" in cli("scan", file, "bta=0:1:3").err


def test_repeated_joint_samples_make_no_idle_input_significant(tmp_path):
    """A thousand samples repeat each row of the table, and so say no more than its 50 rows."""
    random = np.random.default_rng(0)
    significant = 0
    for trial in range(10):
        file = tmp_path / f"{trial}.csv"
        rows = random.uniform(0.5, 1.5, (50, 3))
        np.savetxt(file, rows, delimiter=",", header="a,b,idle", comments="")
        problem = variant(DECAY, uncertainty={"file": str(file)})
        found = ocp.sensitivity(problem, "x", samples=1000, at=[2])
        assert found.p_value["a"] < 1e-6
        significant += found.p_value["idle"] < 0.05
    assert significant <= 2
