from pathlib import Path

import numpy as np
import pytest
from models import variant
from pytest import approx
from scipy import optimize, stats

import ocp

DAYS = np.arange(1.0, 16)
DECAY = {
    "time": {"end": 15},
    "parameters": {"k": 0.3},
    "states": {"x": 30},
    "dynamics": {"x": "-k*x"},
    "fit": {"estimate": {"k": {"min": 0}, "x": {"min": 0}}, "observe": {"y": "x"}},
}


def table(folder, y, t=DAYS):
    (file := Path(folder) / "y.csv").write_text(
        "t,y\n" + "".join(f"{a},{b}\n" for a, b in zip(t, y, strict=True))
    )
    return file


def test_the_day_of_a_change(tmp_path):
    tables = {
        "time": {"end": 15},
        "parameters": {"k": 0.1, "later": 0.2, "day": 3},
        "dynamics": {"x": "-if(t < day, k, later)*x"},
        "fit": {"estimate": {"k": {}, "later": {}, "day": {"min": 1, "max": 14}}},
    }
    y = 30 * np.exp(0.2 * np.minimum(DAYS, 9.4) - 0.3 * np.maximum(DAYS - 9.4, 0))
    found = ocp.fit(variant(DECAY, **tables), table(tmp_path, y))
    assert found.estimates == approx({"k": -0.2, "later": 0.3, "day": 9.4}, rel=1e-5)


def test_a_profile_interval_matches_one_worked_out_directly(tmp_path):
    y = np.array([3, 1, 0, 0, 1] + [0] * 10)

    def surprise(k):
        shape = np.exp(-k * DAYS)
        return -stats.poisson.logpmf(y, shape * y.sum() / shape.sum()).sum()

    best = optimize.minimize_scalar(surprise, bounds=(0.01, 3))
    limit = best.fun + stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda k: surprise(k) - limit, best.x, end) for end in (0.01, 9)]
    problem = variant(DECAY, fit={"loss": "poisson"})
    assert ocp.fit(problem, table(tmp_path, y), profile=True).intervals["k"] == approx(
        ends, rel=5e-3
    )


def test_a_warning_says_where_wald_misleads(tmp_path):
    """With x(0) known, k can be any large number, and Wald's interval has an end."""
    problem = variant(DECAY, fit={"estimate": {"k": {"min": 0, "max": 50}}})
    file = table(tmp_path, [1.5, -1, 1, -1, 1] + [0.9, -0.9] * 5)
    assert "--profile" in " ".join(ocp.fit(problem, file).to_dict()["warnings"])
    assert ocp.fit(problem, file, profile=True).intervals["k"][1] == 50


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
def test_intervals_and_bands_cover_the_truth(tmp_path, loss):
    random, mean, hits = np.random.default_rng(1), 30 * np.exp(-0.3 * DAYS), []
    problem = variant(DECAY, fit={"loss": loss})
    for _ in range(200):
        y, fresh = (random.poisson if loss == "poisson" else random.normal)([mean, mean])
        found = ocp.fit(problem, table(tmp_path, y), starts=1)
        _, low, high, least, most = (band[:, 0] for band in found.bands)
        wald, profile = found.intervals["k"], found.likelihood.interval(0)
        hits.append(
            [
                wald[0] < 0.3 < wald[1],
                profile[0] < 0.3 < profile[1],
                np.mean((low < mean) & (mean < high)),
                np.mean((least <= fresh) & (fresh <= most)),
            ]
        )
    assert np.mean(hits, axis=0) == approx(0.95, abs=0.045)
