"""The optimality system in symbols, against the solver's own derivatives."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from models import PAPERS, REGULATOR, bundled, paper, sir, variant
from pytest import approx

import ocp
from ocp.model.language.expression import REAL, Evaluator
from ocp.model.language.parser import parse
from ocp.numerics.system import System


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
        value, slope, curvature = system.control_derivatives(x, u, clock, costate)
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
