import numpy as np
import pytest
from models import variant
from pytest import approx

import ocp

# Logistic infection whose treatment saturates: I' = I (beta (1 - I) - 1 - c / (1 + I / h)).
SATURATED = {
    "time": {"end": 50},
    "parameters": {"beta": 4, "c": 2, "h": 0.1},
    "states": {"S": 0.99, "I": 0.01},
    "flows": {"S -> I": "beta*S*I", "I -> S": "I + c*I/(1 + I/h)"},
    "epidemic": {"infected": ["I"]},
}
SEASONAL = {
    "time": {"end": 10},
    "parameters": {"b": 3, "k": 0.5},
    "states": {"S": 1, "I": 0.001},
    "flows": {"S -> I": "b*(1 + k*cos(2*pi*t))*S*I", "I -> S": "2*I"},
    "epidemic": {"infected": ["I"], "period": 1, "disease_free": {"S": 1}},
}


def kinds(found):
    return [(point["kind"], point["value"]) for point in found.points]


def test_a_backward_bifurcation_in_a_closed_population():
    found, infected = (
        ocp.bifurcation(variant(SATURATED), "beta", 1, 5),
        np.linspace(0, 0.6, 600_001),
    )
    fold = ((1 + 2 / (1 + infected / 0.1)) / (1 - infected)).min()
    assert kinds(found) == [
        ("fold", approx(fold, rel=1e-7)),
        ("transcritical", approx(3, rel=1e-9)),
    ]
    summary = found.to_dict()
    assert (summary["direction"], summary["a"], summary["b"]) == ("backward", approx(34), approx(1))
    assert found.points[0]["r0"] == approx(fold / 3)
    endemic = found.branches[1]
    turn = found.points[0]["state"]["I"]
    for stable, value in zip(endemic["stable"], endemic["states"]["I"], strict=True):
        assert value in (0, turn) or stable == (value > turn)
    assert "not enough" in " ".join(ocp.r0(variant(SATURATED), "beta").warnings)


def test_a_forward_one_gets_no_warning():
    problem = variant(SATURATED, parameters={"h": 10})
    found = ocp.bifurcation(problem, "beta", 1, 5)
    assert (found.direction, len(found.points), len(found.branches)) == ("forward", 1, 2)
    assert "not enough" not in " ".join(ocp.r0(problem, "beta").warnings)


def test_a_hopf_point():
    """Rosenzweig and MacArthur's model: I can live from K = 1, and cycles from K = 3."""
    tables = {
        "time": {"end": 50},
        "parameters": {"K": 2},
        "states": {"S": 1, "I": 0.1},
        "flows": {"-> S": "S*(1 - S/K)", "S -> I": "2*S*I/(1 + S)", "I ->": "I"},
        "epidemic": {"infected": ["I"]},
    }
    found = ocp.bifurcation(variant(tables), "K", 0.5, 5)
    assert kinds(found) == [("transcritical", approx(1)), ("hopf", approx(3, rel=1e-7))]


def test_the_command_draws_it_and_refuses_bad_ranges(cli):
    cli("new", "p.toml", "--from", "senegal")
    assert (
        cli("bifurcation", "p.toml", "b=1:0").code
        == cli("bifurcation", "p.toml", "zz=0:1").code
        == 2
    )
    assert cli("bifurcation", "p.toml", "b=0.01:1").code == 0


def test_the_seasonal_r0_of_one_state_is_the_ratio_of_the_means():
    found = ocp.r0(variant(SEASONAL), "b")
    assert (found.r0, found.critical) == approx((1.5, 2), rel=1e-6) and not found.warnings
    assert found.elasticities == approx({"b": 1, "k": 0}, abs=1e-5)


def test_at_a_seasonal_r0_of_one_a_latent_infection_neither_grows_nor_decays():
    flows = {"S -> E": "b*(1 + k*cos(2*pi*t))*S*I", "E -> I": "3*E", "I -> S": "2*I"}
    births = {"-> S": "1 + sin(2*pi*t)", "S ->": "S"}
    tables = SEASONAL | {"flows": flows | births, "epidemic": {"infected": ["E", "I"], "period": 1}}
    problem = variant(tables, states={"E": 0, "I": 1e-12}, time={"end": 50})
    run = ocp.simulate(problem.with_values({"b": 3 / ocp.r0(problem).r0}))
    assert np.divide(*np.interp([40, 50], run.t, run["I"])) == approx(1, abs=1e-4)


def test_prcc_at_chosen_times_and_what_cannot_matter():
    problem = variant(SATURATED, parameters={"weight": 5})
    found = ocp.sensitivity(problem, "I", at=[0.5, 20], samples=60).to_dict()
    assert found["times"] == [0.5, 20] and found["unrelated"] == ["weight"]
    alone = ocp.sensitivity(
        variant(SATURATED, parameters={"weight": 5}, time={"end": 0.5}), "I", samples=60
    )
    assert found["prcc_over_time"]["beta"][0] == approx(alone.prcc["beta"])
    with pytest.raises(ocp.InputError, match="no course over time"):
        ocp.sensitivity(problem, at="all")
