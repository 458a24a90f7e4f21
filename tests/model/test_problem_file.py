import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import REGULATOR, variant
from pytest import approx

import ocp
from ocp.model.language.notation import as_text
from ocp.model.writer import problem_text

FLU = """\
[time]
end = 10
[parameters]
beta = 0.5
gamma = 0.25
[states]
S = 0.99
I = 0.01
[controls]
u = { min = 0, max = 1 }
[dynamics]
S = "-beta*S*I"
I = "beta*S*I - gamma*I"
"""


def value(text, **parameters):
    return variant(REGULATOR, parameters={"y": text, **parameters}).parameters["y"]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1-2-3", -4),
        ("max(1, 5, 3)", 5),
        ("pi", math.pi),
    ],
)
def test_ordinary_maths(text, truth):
    assert value(text) == truth


def test_every_other_name_is_the_users():
    names = {"pi": 3, "lambda": 1, "in": 2, "β": "pi*e", "e": 4, "exp": 0}
    assert value("lambda + in + β + exp(exp)", **names) == 16


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("- gamma*I", "- gama*I", ["flu.toml:13", "[dynamics] I", "^^^^ did you mean 'gamma'?"]),
        ("[controls]", "[control]", ["flu.toml:9", "did you mean 'controls'?"]),
        ("max = 1", "mx = 1", ["flu.toml:10", "did you mean 'max'?"]),
        ("min = 0", "min = 2", ["flu.toml:10", "above max"]),
        ('S = "-beta*S*I"', "", ["no equation for the state 'S'"]),
        ("0.5\ngamma = 0.25", '"gamma"\ngamma = "beta"', ["a cycle"]),
        ("beta = 0.5", 'beta = "S"', ["flu.toml:4", "'S' is a state"]),
        ("beta = 0.5", 'beta = "1/0"', ["flu.toml:4", "finite"]),
        ("beta = 0.5", "beta = 1/2", ["flu.toml:4", "in quotes"]),
        ("beta = 0.5", "beta = \"__import__('os')\"", ["flu.toml:4", "unexpected"]),
        ("beta = 0.5", f'beta = "{"(" * 5000}1"', ["nests"]),
        ("end = 10", "end = -1", ["flu.toml:2", "not after the start"]),
        ("gamma = 0.25", "S = 1", ["already a parameter"]),
    ],
)
def test_errors_name_the_place_and_a_fix(tmp_path, old, new, parts):
    (tmp_path / "flu.toml").write_text(FLU.replace(old, new))
    with pytest.raises(ocp.InputError) as caught:
        ocp.load(tmp_path / "flu.toml")
    assert [part for part in parts if part not in str(caught.value)] == []


def test_changed_values_reach_what_depends_on_them():
    problem = variant(REGULATOR, parameters={"a": 1, "b": "2*a"}, states={"x": "b"})
    assert ocp.simulate(problem.with_values({"a": 4}))["x"][0] == 8
    assert problem.parameters["b"] == 2


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "2", "0.5"]),
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("-({})^2".format, inner)
    ),
    max_leaves=8,
)


@given(EXPRESSIONS)
def test_printing_and_parsing_again_keeps_the_value(text):
    problem = variant(REGULATOR, parameters={"a": 1.37}, definitions={"d": text})
    try:
        truth = value(text, a=1.37)
    except ocp.InputError:
        return
    assert value(as_text(problem.model.definitions["d"].node), a=1.37) == approx(truth)


def test_a_held_value_that_a_strategy_decides_is_written_back_free(tmp_path):
    problem = variant(REGULATOR, parameters={"d": {"min": 0, "max": 1}}, strategies={"s": ["d"]})
    (tmp_path / "p.toml").write_text(problem_text(problem.with_values({"d": 0.5}), tmp_path))
    assert ocp.load(tmp_path / "p.toml").undecided == ["d"]
