import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from models import PAPERS, REGULATOR, bundled, case, expected, paper, sir, variant
from pytest import approx

import ocp
from ocp.extras import installed
from ocp.model.expression import REAL, Evaluator
from ocp.model.parser import parse
from ocp.model.system import System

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


def evaluated(problem, text, values):
    """`text`, parsed again as part of the problem file."""
    scope = problem.model.scope
    scope = scope.extended({name: "parameter" for name in values if name not in scope.kinds})
    entry = problem.model.root
    node = scope.formula(
        entry, frozenset({"parameter", "state", "control", "time"}), parse(text)
    ).node
    values = dict(values)
    compute = Evaluator(REAL, values.__getitem__, float)
    for name, formula in problem.model.definitions.items():
        values[name] = compute(formula.node)
    return compute(node)


ODD = {
    "infections": "(1 - u)*beta*max(S, 0.3)*I^1.5/sqrt(abs(N - R) + exp(-t))",
    "doses": "min(v*S, tanh(I))/3",
}


@pytest.mark.parametrize("name", [*PAPERS, "odd"])
def test_printed_conditions_equal_the_solvers_at_random_points(name):
    problem = sir(definitions=ODD) if name == "odd" else paper(name)
    printed, system, random = (
        ocp.explain(problem).to_dict(),
        System(problem),
        np.random.default_rng(1),
    )
    for _ in range(3):
        x, u, costate = (
            random.uniform(0.1, 0.9, (1, n)) for n in (system.nx, system.nu, system.nx)
        )
        names = [*problem.states, *problem.controls, *(f"costate_{s}" for s in problem.states)]
        values = {
            **problem.parameters,
            "t": 0.7,
            **dict(zip(names, np.hstack([x, u, costate])[0], strict=True)),
        }
        clock = system.clock(np.array([0.7]))
        adjoints = [evaluated(problem, text, values) for text in printed["adjoints"].values()]
        assert adjoints == approx(system.adjoint(x, u, clock, costate)[0], rel=1e-9)
        value, slope, curvature = system.law(x, u, clock, costate)
        assert evaluated(problem, printed["hamiltonian"], values) == approx(value[0])
        if name != "odd":
            laws = [evaluated(problem, text, values) for text in printed["controls"].values()]
            assert laws == approx(
                np.clip(u - slope / curvature, system.low, system.high)[0], abs=1e-12
            )


def test_switching_functions_multipliers_and_a_free_end():
    problem = variant(
        REGULATOR,
        time={"end": {"min": 1, "max": 2}},
        objective={"running": "x*u", "terminal": "3*t + x^2"},
        constraints={"final": ["x >= 1"], "path": ["2*x <= 9"]},
    )
    printed = ocp.explain(problem).to_dict()
    assert (printed["control_kinds"], printed["controls"]) == (
        {"u": "switching"},
        {"u": "costate_x + x"},
    )
    assert printed["adjoints"] == {"x": "-2*multiplier_2 - u"}
    assert (printed["transversality"], printed["final_time"]) == ({"x": "multiplier_1 + 2*x"}, "-3")


def test_r0_in_closed_form():
    assert ocp.explain(paper("flu")).to_dict()["r0"] == "beta*(1 - distancing)/gamma"


@pytest.mark.skipif(
    not shutil.which("pdflatex") and not os.environ.get("OCP_SKIP_NOTHING"), reason="no pdflatex"
)
@pytest.mark.parametrize("name", [*PAPERS, "alert_levels"])
def test_the_latex_compiles(cli, tmp_path, name):
    assert cli("explain", bundled(name), "--latex", "--out", ".").code == 0
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "explain.tex"], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0 and b"Overfull" not in run.stdout


def test_calendar_years_in_an_exponential():
    problem = variant(REGULATOR, dynamics={"x": "u + x/(1 + exp(-0.5*(t - 2030)))"})
    adjoint = ocp.explain(problem).to_dict()["adjoints"]["x"]
    assert evaluated(problem, adjoint, {"t": 2030, "x": 0, "costate_x": 1}) == approx(-0.5)
