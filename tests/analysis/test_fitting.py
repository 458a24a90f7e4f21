from pathlib import Path

import numpy as np
import pytest
from models import ROOT, bundled, variant
from pytest import approx

import ocp

# x = x0 exp(r t), so the count of day d is x0 (exp(r d) - exp(r (d - 1))) / r.
GROWTH = {
    "time": {"end": 30},
    "parameters": {"r": 0.05},
    "states": {"x": 30},
    "dynamics": {"x": "r*x"},
    "fit": {"estimate": {"r": {}, "x": {"min": 0}}, "observe": {"y": "increase(x)"}},
}
DAYS = np.arange(1, 31)
COUNTS = 20 * np.diff(np.exp(0.1 * np.arange(31))) / 0.1


def table(folder, t, y, header="day,y"):
    (folder / "data.csv").write_text(
        "\n".join([header, *(f"{a},{b}" for a, b in zip(t, y, strict=True))])
    )
    return folder / "data.csv"


@pytest.mark.parametrize("loss", ["least_squares", "poisson", "negative_binomial"])
def test_intervals_cover_at_about_their_rate(tmp_path, loss):
    random, problem, covered = np.random.default_rng(0), variant(GROWTH, fit={"loss": loss}), []
    for _ in range(100):
        noisy = {
            "least_squares": COUNTS + random.normal(0, 8, 30),
            "poisson": random.poisson(COUNTS),
            "negative_binomial": random.negative_binomial(10, 10 / (10 + COUNTS)),
        }
        found = ocp.fit(problem, table(tmp_path, DAYS, noisy[loss]), starts=1).intervals
        covered += [
            found[name][0] < truth < found[name][1] for name, truth in (("r", 0.1), ("x", 20))
        ]
    assert 0.89 <= np.mean(covered) <= 0.99


def test_irregular_cumulative_counts_with_dates_blanks_and_rows_outside(tmp_path):
    days = np.array([-3, 0, 2, 3, 9, 10, 17, 27, 40])
    y = [*(200 * np.expm1(0.1 * days))]
    y[3] = ""
    problem = variant(GROWTH, time={"date": "2021-02-01"}, fit={"observe": {"y": "cumulative(x)"}})
    found = ocp.fit(problem, table(tmp_path, np.datetime64("2021-02-01") + days, y, "date,y"))
    assert found.estimates == approx({"r": 0.1, "x": 20}, rel=1e-5) and found.loss < 1e-6
    assert "2 of 9 rows" in found.to_dict()["warnings"][0]


def test_a_product_cannot_be_identified(tmp_path):
    fit = {"estimate": {"r": {}, "x": {}, "c": {"min": 0}}, "observe": {"y": "increase(c*x)"}}
    found = ocp.fit(
        variant(GROWTH, parameters={"c": 1}, fit=fit), table(tmp_path, DAYS, COUNTS.round())
    )
    assert "cannot identify x, c" in found.to_dict()["warnings"][0]
    assert found.intervals["c"] == [0, None] and found.intervals["r"] == approx(
        [0.1, 0.1], rel=0.01
    )


def test_the_fitted_file_keeps_its_comments_and_solves(cli):
    run = cli("fit", bundled("flu"), ROOT / "problems" / "flu_synthetic.csv", "--json")
    for name, truth in (("beta", 0.75), ("E", 12)):
        assert run.data["intervals"][name][0] < truth < run.data["intervals"][name][1]
    assert "# recovery rate" in Path(run.data["file"]).read_text()
    assert ocp.load(run.data["file"]).parameters["beta"] == run.data["estimates"]["beta"]
    assert cli("solve", run.data["file"], "--no-plots", "--no-strategies").code == 0


@pytest.mark.parametrize(
    ("t", "header", "part"),
    [(DAYS, "day,z", "no column 'y'"), (DAYS + 99, "day,y", "no data lies")],
)
def test_bad_data(tmp_path, t, header, part):
    with pytest.raises(ocp.InputError, match=part):
        ocp.fit(variant(GROWTH), table(tmp_path, t, COUNTS, header))
