"""Small inputs that once got a wrong answer. faults/right.json says how each value is known."""

import json
from pathlib import Path

import pytest
from models import CASES, case, paper
from pytest import approx

import ocp

FAULTS = CASES / "faults"
RIGHT = json.loads((FAULTS / "right.json").read_text("utf-8"))
ENTRIES = [
    pytest.param(name, marks=[pytest.mark.slow] if entry.get("slow") else [])
    for name, entry in RIGHT.items()
]


@pytest.mark.parametrize("name", ENTRIES)
def test_the_right_value(cli, name):
    """With `or_lower` a lower optimum will do. With `or_says`, so will a message with that word."""
    entry = RIGHT[name]
    command, file, *options = entry["command"]
    run = cli(command, FAULTS / file, *options, "--json", "--no-plots")
    said = " ".join([run.data.get("message", ""), *run.data.get("warnings", [])])
    if "or_says" in entry and entry["or_says"] in said:
        return
    assert run.code == 0, run.err
    found = run.data
    for key in entry["key"].split("."):
        found = found[key]
    if not entry.get("or_lower") or found > entry["right"]:
        assert found == approx(entry["right"], rel=entry["rtol"])


@pytest.mark.parametrize("form", ["solution", "frame", "numbers", "functions"])
def test_a_guess_in_any_form_is_only_one_more_start(form):
    """Each guess suppresses the epidemic. The value is that of the solve with no guess."""
    starter = paper("starter")
    suppressing = ocp.optimize(starter)
    guesses = {
        "solution": suppressing,
        "frame": suppressing.to_frame(),
        "numbers": {"distancing": 0.65},
        "functions": {"distancing": lambda t: 0.7 - t / 1000},
    }
    problem = starter.with_values({"sick_day": 40})
    assert ocp.optimize(problem, guess=guesses[form]).objective == approx(2.5453e8, rel=1e-4)


def test_one_start_with_a_guess_stays_in_its_valley():
    """Suppression is a local optimum, which costs 45% more than the best."""
    starter = paper("starter")
    problem = starter.with_values({"sick_day": 40})
    found = ocp.optimize(problem, guess=ocp.optimize(starter), starts=1)
    assert found.objective == approx(3.702e8, rel=1e-3)


def test_a_plan_holds_the_pulse_at_the_end(cli):
    """The pulses cost nothing with p = 2 at the start and p = 0 at the end."""
    file = FAULTS / "plan_last_pulse.toml"
    assert cli("solve", file, "--out", "solved", "--no-plots").code == 0
    run = cli("simulate", file, "--policy", "solved/plan.csv", "--json", "--no-plots")
    assert run.code == 0, run.err
    assert run.data["objective"] == approx(0, abs=1e-5)


@pytest.mark.slow
def test_uncertainty_keeps_the_best_strategy(cli):
    """Both controls together give 1979, and the next best strategy is seven times worse."""
    text = (FAULTS / "checked_optimum_dropped.toml").read_text("utf-8")
    Path("p.toml").write_text(text + "[uncertainty]\nbeta = { uniform = [0.26, 0.275] }\n")
    run = cli("uncertainty", "p.toml", "--samples", 8, "--json", "--no-plots")
    assert run.code == 0, run.err
    kept = {row["name"] for row in run.data["strategies"] if row.get("objective")}
    assert "iso+engage" in kept
    assert "iso+engage" in run.data["ceac"]


@pytest.mark.parametrize("backend", ["casadi", "cyipopt"])
def test_each_back_end_names_the_constraint_that_cannot_be_kept(cli, backend):
    if backend == "cyipopt":
        pytest.importorskip("cyipopt")
    run = cli("solve", FAULTS / "infeasible_discrete.toml", "--backend", backend, "--json")
    assert run.code == 1
    assert run.data["status"] == "infeasible"
    assert "I <= 0.05" in run.data["message"]


@pytest.mark.slow
def test_a_smooth_answer_gets_no_warning_of_an_impulse():
    """The chain hangs as a catenary."""
    assert not ocp.optimize(ocp.load(case("hanging_chain"))).warnings


def test_a_misspelt_back_end_gets_a_suggestion_on_a_delay_model(cli):
    file = case("delay_textbook")
    with pytest.raises(ocp.InputError, match=r"(?i)did you mean"):
        ocp.optimize(ocp.load(file), backend="ipopt")
    run = cli("solve", file, "--backend", "ipopt")
    assert run.code == 2
    assert "cyipopt" in run.err
    assert "pip install" not in run.err


@pytest.mark.slow
def test_a_stiff_model_is_simulated_under_daily_doses(cli):
    """RK4, DOP853 and Radau agree on this value."""
    policy = CASES / "hard" / "policies" / "hiv_two_drugs.csv"
    file = case("hiv_two_drugs")
    run = cli("simulate", file, "--policy", policy, "--hold", "--json", "--no-plots")
    assert run.code == 0, run.err
    assert run.data["objective"] == approx(-4.16066e10, rel=1e-5)
