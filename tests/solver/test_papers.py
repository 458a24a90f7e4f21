import json

import numpy as np
import pytest
from models import CASES, PAPERS, bundled
from pytest import approx
from scipy.integrate import trapezoid

import ocp

REFERENCE = json.loads((CASES / "reference.json").read_text())


@pytest.mark.parametrize("name", PAPERS)
def test_both_methods_and_every_strategy_match_the_reference(cli, name):
    run = cli("solve", bundled(name), "--json", "--no-plots")
    assert run.code == 0 and run.data["warnings"] == []
    assert run.data["check"]["agree"] and run.data["check"]["costate_gap"] < 1e-3
    assert run.data["methods"]["direct"]["started_from"] is None
    rows = {frozenset(row["controls"]): row for row in run.data["strategies"]}
    assert len(rows) == len(REFERENCE[name])
    for truth in REFERENCE[name]:
        row = rows[frozenset(truth["controls"])]
        assert row["objective"] == approx(truth["objective"], rel=1e-5)
        assert row["cost"] == approx(truth["cost"], rel=5e-3, abs=1e-3)
        assert row["burden"] == approx(truth["burden"], rel=5e-3)

    # Straight lines between the rows of solution.csv reproduce the objective.
    file = f"results/{name}/solution.csv"
    again = ocp.simulate(ocp.load(bundled(name)), file)
    assert again.objective == approx(run.data["objective"], rel=1e-5)
    if name == "benin":
        c = np.genfromtxt(file, delimiter=",", names=True)
        running = c["I"] + 25e3 * c["alpha"] ** 2 + 5e3 * c["eta"] ** 2
        assert trapezoid(running, c["t"]) == approx(run.data["objective"], rel=1e-4)
    status = {row["name"]: row["status"] for row in run.data["strategies"]}
    if name == "ghana":
        assert [n for n in status if status[n] == "frontier"] == ["none", "k_p"]
    if name == "kenya":
        assert status["none"] == "dominated"


def test_the_budget_shapes_ghanas_policy():
    solution = ocp.optimize(ocp.load(bundled("ghana_budget")), "both")
    assert solution.to_dict()["check"]["agree"]
    assert trapezoid(solution["vaccinated"], solution.t) == approx(300000, rel=1e-3)
    assert all(np.ptp(solution[name]) > 0.2 for name in ("k_p", "k_v", "k_i"))


def test_alert_levels_keep_to_the_beds():
    solution = ocp.optimize(ocp.load(bundled("alert_levels")))
    assert set(solution["alert"]) <= {0, 0.2, 0.4, 0.6} and solution["C"].max() <= 900
    assert 0 < solution.to_dict()["levels"]["gap"] < 0.15
