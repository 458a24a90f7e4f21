import os
import sys

import pytest
from models import PAPERS, case, expected, paper, sir
from pytest import approx

import ocp
from ocp.runtime.extras import installed

CONSTRAINED = ("brachistochrone", "rayleigh_mixed", "textbook_isoperimetric", "sir_lockdown")
needs_cyipopt = pytest.mark.skipif(
    not installed("cyipopt") and not os.environ.get("OCP_SKIP_NOTHING"),
    reason="cyipopt is not installed",
)


@pytest.mark.parametrize("backend", ["pyomo", pytest.param("cyipopt", marks=needs_cyipopt)])
@pytest.mark.parametrize("name", [*PAPERS, *CONSTRAINED])
def test_back_ends_agree(name, backend):
    problem = paper(name) if name in PAPERS else ocp.load(case(name))
    ours, theirs = ocp.optimize(problem), ocp.optimize(problem, backend=backend, starts=1)
    assert theirs.objective == approx(ours.objective, rel=1e-5)
    prices = [[c["shadow_price"] for c in s.to_dict()["constraints"]] for s in (ours, theirs)]
    assert prices[1] == approx(prices[0], rel=1e-2)


def test_pyomo_needs_no_system_ipopt_and_a_missing_extra_says_what_to_install(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    run = cli("compare", case("textbook_bounded"), "--json")
    assert [row["status"] for row in run.data["methods"].values()] == [
        "optimal",
        "not_installed",
        "optimal",
        "optimal",
    ]
    truth = expected("known_optima")["textbook_bounded"]["objective"]
    assert run.data["methods"]["pyomo"]["objective"] == approx(truth, rel=1e-5)
    run = cli("solve", case("textbook_bounded"), "--backend", "cyipopt")
    assert run.code == 2 and 'pip install ".[cyipopt]"' in run.err


def test_pyomo_refuses_by_name():
    with pytest.raises(ocp.InputError, match="cannot express `rate`"):
        ocp.optimize(sir({"rate": 0.1}), backend="pyomo")


def test_the_pyomo_model_is_in_the_files_units():
    import pyomo.environ as pyo

    model = ocp.pyomo_model(sir(), 20)
    assert [pyo.value(model.value[name, model.s.first()]) for name in "tI"] == [0, 500]
    assert pyo.value(model.value["t", model.s.last()]) == approx(120)
    model.cap = pyo.Constraint(list(model.s)[1:], rule=lambda m, s: m.value["I", s] <= 4e4)
    assert len(model.cap) == 60
