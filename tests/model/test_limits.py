import pytest

import ocp
from ocp.model.compartments import arrows_of
from ocp.output.text.model import model_summary

EVERY = ["a", "b", "c"]
CROSSED = {
    "time": {"end": 1},
    "groups": {"a": [*range(125)], "b": [*range(124)], "c": [*range(123)]},
    "parameters": {f"k{group}": {"value": 1, "by": group} for group in EVERY},
    "states": {"x": 1},
    "dynamics": {"x": "-x"},
}


@pytest.mark.parametrize(
    ("tables", "limit"),
    [
        ({"states": {"x": {"value": 1, "by": EVERY}}}, "50,000"),
        ({"states": {"x": "ka*kb*kc"}}, "50,000"),
        ({"controls": {"u": {"by": EVERY}}}, "10,000"),
        ({"parameters": {"k": {"min": 0, "by": EVERY}}}, "10,000"),
        ({"triggers": {"on": {"start": "x > 2", "by": EVERY}}}, "10,000"),
        ({"constraints": {"path": ["ka*kb*kc*x <= 2"]}}, "50,000"),
    ],
)
def test_too_many_members_are_refused_before_they_are_named(tables, limit):
    with pytest.raises(ocp.InputError, match=f"1,906,500 members, .* the limit of {limit}"):
        ocp.Problem.from_dict(CROSSED | tables)


@pytest.mark.parametrize("total", ["sum(ka*kb*kc)", "max(sum(ka*kb*kc, b))"])
def test_a_long_sum_is_not_written_out(total):
    problem = ocp.Problem.from_dict(CROSSED | {"dynamics": {"x": f"-{total}*x"}})
    assert model_summary(problem)["dynamics"] == {"x": f"-{total}*x"}
    assert [arrow[:2] for arrow in arrows_of(problem.model)] == [("x", "")]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"time": {"end": 1e9, "step": 1}, "updates": {"x": "x/2"}},
            "1,000,000,000 steps, which passes the limit of 100,000",
        ),
        (
            {"dynamics": {"x": "1 - 2*a"}, "triggers": {"a": {"start": "x>=2", "stop": "x<=1"}}},
            "the limit of 2,000 switches.*\n.*widen the gap",
        ),
        (
            {"dynamics": {"x": "1"}, "pulses": {"a": {"when": "x >= 2", "set": {"x": 1}}}},
            "the limit of 1,000 pulses",
        ),
    ],
)
def test_the_limit_that_is_met_is_named(tables, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.simulate(ocp.Problem.from_dict({"time": {"end": 5000}, "states": {"x": 1}} | tables))
