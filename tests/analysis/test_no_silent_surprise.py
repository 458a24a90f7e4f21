"""Numbers that an analysis could get wrong without a sign."""

import numpy as np
import pytest
from models import REGULATOR, merged, sir, variant
from pytest import approx
from scipy import stats

import ocp
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.files.writing import write_files

OUTBREAK = {
    "time": {"end": 1825},
    "parameters": {"beta": 1.5, "gamma": 0.2, "omega": 0.05},
    "states": {"S": 999, "I": 1, "R": 0},
    "flows": {"S -> I": "beta*S*I/1000", "I -> R": "gamma*I"},
    "epidemic": {"infected": ["I"]},
}


def test_a_brief_peak_is_located():
    betas = np.array([1, 2, 7])
    truth = 1000 - 200 / betas * (1 + np.log(999 * betas / 200))
    problem = variant(OUTBREAK)
    assert ocp.scan(problem, {"beta": betas}, "peak(I)").values == approx(truth, rel=1e-6)
    assert ocp.simulate(problem.with_values({"beta": 7}))["I"].max() == approx(truth[2], rel=1e-6)


def test_a_cap_that_is_broken_only_between_rows_is_reported():
    problem = variant(OUTBREAK, parameters={"beta": 7}, constraints={"path": ["2*I <= 1730"]})
    assert "is broken" in ocp.simulate(problem).warnings[0]


@pytest.mark.parametrize("flows", [{"R -> S": "omega*R"}, {"I -> R": "0", "I -> S": "gamma*I"}])
def test_the_infected_stay_in_a_closed_population(flows):
    problem = variant(OUTBREAK, states={"S": 900, "I": 100}, flows=flows)
    assert ocp.r0(problem).r0 == approx(7.5)
    assert ocp.scan(problem, {"beta": [0.2, 0.4]}).values == approx([1, 2])


def test_warnings_travel_and_come_once():
    problem = variant(OUTBREAK, flows={"S -> I": "beta*(1 + sin(t))*S*I/1000"})
    said = ocp.r0(problem).warnings
    assert said and ocp.scan(problem, {"beta": [1, 2]}).to_dict()["warnings"] == said
    assert ocp.sensitivity(problem, samples=50).warnings == said
    assert "off here: v." in ocp.scan(sir(), {"u": [0, 0.1]}, "peak(I)").to_dict()["warnings"][0]


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        ({"triangular": [1, 1, 5]}, stats.triang(0, 1, 4)),
        ({"triangular": [1, 5, 5]}, stats.triang(1, 1, 4)),
        ({"triangular": [-2, 0, 6]}, stats.triang(0.25, -2, 8)),
        ({"uniform": [-3, 1e-9]}, stats.uniform(-3, 3)),
        ({"normal": [1e9, 2]}, stats.norm(1e9, 2)),
        ({"lognormal": [1e-6, 0.8]}, stats.lognorm(0.8, scale=1e-6)),
        ({"gamma": [2, 6]}, stats.gamma(1 / 9, scale=18)),
        ({"gamma": [2, 0.002]}, stats.gamma(1e6, scale=2e-6)),
        ({"beta": [0.5, 0.49]}, stats.beta(0.020616, 0.020616)),
        ({"beta": [0.999, 0.003]}, stats.beta(109.89, 0.11)),
    ],
)
def test_samples_have_their_distributions_moments(given, truth):
    samples = InputSampler(variant(OUTBREAK, uncertainty={"beta": given})).sample(40_000, 1)
    assert samples.mean() == approx(truth.mean(), abs=2e-3 * truth.std())
    assert samples.std() == approx(truth.std(), rel=1e-2)


def test_a_very_stiff_model_is_integrated():
    tables = {"states": {"x": 0, "y": 1}, "dynamics": {"x": "1e16*(y - x)", "y": "-y"}}
    assert ocp.simulate(variant(REGULATOR, **tables))["x"][-1] == approx(np.exp(-1))


@pytest.mark.parametrize(
    ("text", "words"), [("u(t + 3)", "future"), ("x(t)", "x alone"), ("x(1 - u)", "to multiply")]
)
def test_a_time_in_brackets_is_not_taken_for_a_product(text, words):
    with pytest.raises(ocp.InputError, match=words):
        ocp.Problem.from_dict(merged(REGULATOR, dynamics={"x": text}))


def test_a_fitted_file_keeps_its_groups(cli, tmp_path):
    (tmp_path / "m.toml").write_text(
        '[time]\nend = 5\n[groups]\ng = ["a", "b"]\nh = ["c", "d"]\n[parameters]\n'
        'k = { value = 1, by = "h" }\n[states]\nx = { value = 1, by = "h" }\n[dynamics]\n'
        'x = "-k*x"\n[fit]\nestimate = { "k[c]" = {} }\nobserve = { y = "x[c]" }\n'
    )
    (tmp_path / "d.csv").write_text("t,y\n1,0.5\n2,0.25\n")
    assert cli("fit", "m.toml", "d.csv", "--no-plots", "--out", "o").code == 0
    assert ocp.load(tmp_path / "o" / "fitted.toml").parameters["k[c]"] == approx(np.log(2))


def test_a_locked_file_leaves_the_old_results_whole(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "c": "old"})
    rename = type(tmp_path).replace

    def locked(self, target):
        if target.name == "c":
            raise PermissionError(13, "Permission denied")
        return rename(self, target)

    monkeypatch.setattr(type(tmp_path), "replace", locked)
    with pytest.raises(ocp.InputError, match="c may be open"):
        write_files(tmp_path, dict.fromkeys("abc", "new"))
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a": "old", "c": "old"}
