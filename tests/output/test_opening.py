"""Each sentence of the report's first screen: in a case where it is true, and in one where not."""

import math
import re

import pytest
from models import merged

import ocp
from ocp.analysis.briefing import Request, prepare_briefing
from ocp.analysis.economics.plans import run_plans
from ocp.output.report.opening import opening
from ocp.solver.options import Options

BASE = {
    "time": {"end": 5, "unit": "years"},
    "groups": {"programme": [*"ABCDE"]},
    "parameters": {"power": [5, 4, 3, 2, 1], "budget": 5e6},
    "states": {"I": 1e5},
    "controls": {"spend": {"min": 0, "max": 1e7, "step": 2.5, "by": "programme"}},
    "dynamics": {"I": "-I*sum(0.01*power*log(1 + spend/1e6))"},
    "objective": {"running": "I"},
    "constraints": {"path": ["sum(spend) <= budget"]},
    "economics": {"cost": "sum(spend)", "burden": "I", "currency": "USD", "unit": "DALYs"},
}


def screen(base=BASE, **tables):
    problem = ocp.Problem.from_dict(merged(base, **tables))
    request = Request(Options(1e-5), None, 10, 0, None, None, run_plans(problem))
    found = opening(prepare_briefing(problem, request))
    items = [f"{lead}: {rest}" for part in found["parts"].values() for lead, rest in part]
    text = "\n".join([*found["headline"], *found["parts"], *items])
    assert not re.search(r"\de-?\d|mean", text)
    return text


@pytest.fixture(scope="module")
def plain():
    return screen()


def test_doubling_averts_the_same_only_where_something_else_binds(plain):
    assert re.search(r"Double, 10 million USD a year: averts [\d,]+ more DALYs", plain)
    capped = screen(constraints={"path": ["sum(spend) <= budget", "spend/2 <= 400000"]})
    assert (
        "averts the same. The best plan does not use it all, and is held back by spend/2" in capped
    )


def test_what_is_off_is_no_control_only_if_it_is_free(plain):
    assert "Against no control, this plan costs 25 million USD" in plain
    current = screen(controls={"spend": BASE["controls"]["spend"] | {"off": 1e6}})
    assert "Against current spending, this plan costs the same and averts" in current
    assert "no control" not in current and "Half, 2.5 million USD a year" in current


def test_the_money_to_be_found_is_apart_from_savings_and_discounts(plain):
    assert "Nothing is discounted" in plain and "other costs" not in plain
    text = screen(economics={"cost": "sum(spend) + 1000*I", "discount": {"cost": 0.2}})
    assert "money to be found: 25 million USD\n" in text and "this plan saves" in text
    assert "million less\n" in text and "are discounted at 20% a year." in text


def test_a_plan_is_nearly_as_good_only_if_it_is_and_keeps_the_limits():
    plans = {
        "even": {"spend": "budget/5"},
        "by_power": {"spend": "budget*power/15"},
        "greedy": {"spend": "budget"},
    }
    text = screen(plans=plans, labels={"spend": "spending", "budget": "the yearly budget"})
    assert "gains little over the plan 'by_power'" in text
    assert "over the plan 'even'" not in text and "over the plan 'greedy'" not in text
    assert re.search("greedy: .*It breaks “total spending at most the yearly budget”", text)
    assert text.count("It breaks") == 1


PREVENTION = {
    "time": {"end": 10},
    "states": {"x": 1},
    "controls": {"u": {"min": 0, "max": 2, "step": 1}},
    "dynamics": {"x": "1 - u - x/5"},
    "objective": {"running": "x + 3*u^2"},
}


def test_a_plan_winds_down_because_of_the_horizon_only_if_a_later_end_changes_that():
    assert "only because the horizon ends" in screen(PREVENTION)
    fading = {"running": f"x*exp(-{math.log(2)}*max(t - 5, 0)^2) + 3*u^2"}
    assert "horizon" not in screen(PREVENTION, objective=fading)
    assert "horizon" not in screen(PREVENTION, objective={"terminal": "5*x"})


def test_chance_among_individuals_is_told_only_where_there_are_individuals():
    ward = {
        "time": {"end": 20, "unit": "days"},
        "parameters": {"beds": 30},
        "states": {"H": 25, "I": 1},
        "controls": {"u": {"min": 0, "max": 1, "step": 10}},
        "flows": {"-> H": "20*(1 - u)", "H ->": "0.5*H", "I ->": "2*I"},
        "objective": {"running": "u^2"},
        "constraints": {"path": ["H <= beds"]},
        "epidemic": {"infected": ["I"], "new_infections": {"I": "0.1*I"}},
    }
    told = screen(ward)
    size = r"\(one time in 20, by \d+ or more, and for [\d.]+ days\)"
    assert re.search(
        rf"among individuals, the plan has .* chance of breaking H <= beds {size}", told
    )
    assert "infection is gone at the end is over 99%" in told
    roomy = screen(ward, parameters={"beds": 300}, flows={"I ->": "1e-6*I"})
    assert "chance of breaking" not in roomy and "at the end is under 1%" in roomy
    assert "infection is gone" not in screen(ward, states={"H": 0.5, "I": 0.5})
