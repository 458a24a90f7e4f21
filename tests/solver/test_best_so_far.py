"""A run that cannot finish hands over its best policy."""

import io
import logging
import time

import numpy as np
import pytest
from models import REGULATOR, bundled, case, sir, variant
from pytest import approx

import ocp
from ocp.runtime import deadline, progress
from ocp.solver.direct.refinement import refine


@pytest.fixture
def stop_at_check(monkeypatch):
    def arm(error):
        def stop(*args):
            raise error

        monkeypatch.setattr(refine, "check", stop)

    return arm


def test_a_time_limit_leaves_a_policy_that_simulate_confirms(stop_at_check):
    problem = sir(constraints={"path": ["doses <= 4000"]})
    best = ocp.optimize(problem).objective
    stop_at_check(deadline.OutOfTime())
    with pytest.raises(ocp.SolveError, match="time limit") as caught:
        ocp.optimize(problem, time_limit=100)
    kept = caught.value.solution
    assert caught.value.status == kept.to_dict()["status"] == "feasible"
    again = ocp.simulate(problem, kept)
    assert again.objective == approx(kept.objective, rel=1e-7) and not again.warnings
    assert abs(kept.objective / best - 1) <= 10 * kept.to_dict()["error"] < 1e-2


@pytest.mark.parametrize(("error", "code"), [(deadline.OutOfTime(), 1), (KeyboardInterrupt(), 130)])
def test_the_command_writes_it_and_does_not_exit_0(cli, tmp_path, stop_at_check, error, code):
    stop_at_check(error)
    run = cli("solve", bundled("ghana_budget"), "--json", "--out", "o")
    assert (run.code, run.data["status"]) == (code, "feasible")
    assert run.data["error"] < 1e-2 and run.data["message"] in run.err
    again = cli("simulate", bundled("ghana_budget"), "--policy", "o/solution.csv", "--json")
    assert again.data["objective"] == approx(run.data["objective"], rel=1e-7)


def test_chattering_is_named_with_its_remedy():
    """x can stay near 0 only if u alternates between -1 and 1 ever faster; the infimum is -1."""
    tables = {"states": {"x": 0}, "controls": {"u": {"min": -1, "max": 1}}}
    problem = variant(REGULATOR, objective={"running": "100*x^2 - u^2"}, **tables)
    with pytest.raises(ocp.SolveError, match=r"(?s)u chatters.*`step`") as caught:
        ocp.optimize(problem)
    assert caught.value.solution.objective == approx(-1, abs=0.005)


def test_an_impulse_is_named_with_its_remedy():
    """The best u takes x to 0 at once, which costs 1."""
    tables = {"controls": {"u": {"min": 0}}, "dynamics": {"x": "-u"}}
    solution = ocp.optimize(
        variant(REGULATOR, objective={"running": "u + 1e3*x^2"}, **tables), tol=1e-3
    )
    assert solution.objective == approx(1, abs=5e-3)
    assert any("impulse" in warning and "`max`" in warning for warning in solution.warnings)


def test_a_distant_minimum_of_the_hamiltonian_gets_a_warning():
    assert "alternating" in " ".join(ocp.optimize(ocp.load(case("luus_singular"))).warnings)


def test_verbose_logs_a_line_for_each_attempt(cli):
    run = cli("solve", case("sir_flatten_curve"), "-v", "--no-plots")
    assert "from the best constant policy" in run.err and "iterations: converged" in run.err


def test_a_terminal_is_told_the_stage_and_the_best_so_far(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr(progress, "_EVERY", 0.001)
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    with progress.shown(logging.StreamHandler(terminal)):
        ocp.optimize(variant(REGULATOR))
        while "checking; best 0.76159" not in terminal.getvalue():
            progress.report(stage="checking")
            time.sleep(0.001)
    assert terminal.getvalue().endswith(" \r")


def two_wells(**tables):
    objective = {"running": "0.01*u^2", "terminal": "(x^2 - 1)^2 + 0.1*x"}
    return variant(REGULATOR, states={"x": 0}, objective=objective, **tables)


@pytest.mark.parametrize(
    "tables",
    [
        {"controls": {"u": {"min": -3, "max": 3, "guess": "2*t"}}},
        {"controls": {"u": {"min": -3, "max": 3}}, "guess": {"u": "1", "x": "t"}},
        {"controls": {"u": {"min": -3, "max": 3}}, "guess": {"u": [2, 0], "x": [0, 1]}},
    ],
)
def test_a_guess_over_time_chooses_the_well(tables):
    assert ocp.optimize(two_wells(**tables), starts=1)["x"][-1] == approx(1, abs=0.02)


def test_a_guess_from_a_file_chooses_the_well(tmp_path):
    problem = two_wells(controls={"u": {"min": -3, "max": 3}})
    for side in (1, -1):
        (file := tmp_path / "guess.csv").write_text(f"t,u\n0,{side}\n5,{side}\n")
        assert np.sign(ocp.optimize(problem, starts=1, guess=file)["x"][-1]) == side


@pytest.mark.parametrize(
    ("guess", "words"),
    [
        ({"y": 1}, "not a state"),
        ({"x": [1, 2, 3]}, "first, last"),
        ({"x": "log(t - 2)"}, "no value"),
    ],
)
def test_a_bad_guess_is_named(guess, words):
    with pytest.raises(ocp.InputError, match=words):
        ocp.optimize(variant(REGULATOR, guess=guess))
