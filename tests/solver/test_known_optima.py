import tomllib

import numpy as np
import pytest
from models import CASES, case, expected
from pytest import approx
from scipy.signal import find_peaks

import ocp

KNOWN = {
    name: answer
    for file in sorted(CASES.glob("*/expected.json"))
    for name, answer in expected(file.parent.name).items()
}
IN_CI = [
    pytest.param(name, marks=[pytest.mark.slow] if answer.get("slow") else [])
    for name, answer in KNOWN.items()
    if not answer.get("benchmark_only")
]
SWEPT = (
    *("textbook_quadratic", "textbook_bounded", "tb_two_strain", "reserved_names"),
    *("sis_shifted_start", "textbook_isoperimetric", "textbook_bang_bang", "textbook_singular"),
    *("sir_lockdown", "vaccine_negative"),
)


def solved(name, method="direct"):
    return ocp.optimize(ocp.load(case(name)), method)


def is_better(name, value, other):
    sense = tomllib.loads(case(name).read_text("utf-8"))["objective"].get("sense")
    return value > other if sense == "maximize" else value < other


@pytest.mark.parametrize("name", IN_CI)
def test_known_answer(name):
    """To add one, put its file in a folder of tests/problems, and its answer in expected.json.

    Flag it `slow` if it takes over about 0.7 s. A value that is only the best found may be beaten.
    """
    known = KNOWN[name]
    if "objective" not in known:
        with pytest.raises(ocp.SolveError) as caught:
            solved(name)
        assert caught.value.status == known["status"]
        return
    try:
        found = solved(name).objective
    except ocp.SolveError as error:
        if error.status != "feasible" or not known.get("may_be_feasible"):
            raise
        found = error.solution.objective
    if known["from"] != "best found" or not is_better(name, found, known["objective"]):
        assert found == approx(known["objective"], rel=known["rtol"])


def test_few_known_answers_are_left_to_the_benchmark():
    assert len(KNOWN) - len(IN_CI) <= 8


@pytest.mark.parametrize("name", SWEPT)
def test_sweep(name):
    assert solved(name, "indirect").objective == approx(KNOWN[name]["objective"], rel=1e-5)


def test_an_infeasible_cap_is_named_with_its_nearest_value(cli):
    run = cli("solve", case("sir_cap_infeasible"), "--json")
    assert (run.code, run.data["status"]) == (1, "infeasible")
    assert "i <= cap" in run.data["message"] and "0.039751" in run.data["message"]


def test_unbounded(cli):
    run = cli("solve", case("consumption_unbounded"), "--json")
    assert (run.code, run.data["status"]) == (1, "unbounded")


def test_a_negative_compartment_gets_a_warning():
    (warning,) = solved("vaccine_negative").warnings
    assert "S >= 0" in warning and "-0.101" in warning


def test_the_end_values_have_no_kink():
    assert solved("endpoint_control")["u"][[0, -1]] == approx([-1.761594, -0.648054], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "control", "turns"), [("goddard_ringing", "u", 2), ("goddard", "F", 0)]
)
def test_singular_arcs_do_not_chatter(name, control, turns):
    u = solved(name)[control]
    extremes = [find_peaks(sign * u, prominence=0.01 * np.ptp(u))[0] for sign in (1, -1)]
    assert sum(map(len, extremes)) == turns


def test_switches_are_sharp_and_put_in_words():
    solution = solved("sir_lockdown")
    (name,) = solution.problem.controls
    assert len(set(solution[name].round(6))) == 2
    assert "at its maximum from" in solution.to_dict()["policy"][name]


def test_an_unstable_path_is_checked_piece_by_piece():
    from models import REGULATOR, variant

    solution = ocp.optimize(variant(REGULATOR, time={"end": 60}, dynamics={"x": "x + u"}))
    assert solution.objective == approx(1 + np.sqrt(2), rel=1e-5)
    assert solution.to_dict()["check"]["pieces"] > 1
