"""Words, tables and formulas."""

import pytest

import ocp
from ocp.model.language.parser import parse
from ocp.output.text.latex import Typesetter
from ocp.output.text.tables import Table
from ocp.output.text.uncertainty import information
from ocp.output.text.units import Units


def test_two_numbers_in_a_product_have_a_dot_between_them():
    assert Typesetter(["x"])(parse("2*3^x")) == r"2 \cdot {3}^{x}"


def test_a_latex_table_keeps_the_space_after_a_plus():
    assert "S + I" in Table(["constraint"], [["S + I <= 5"]]).latex()


@pytest.mark.parametrize(
    ("unit", "one"),
    [("lives", "life"), ("false positives", "false positive"), ("injuries", "injury")],
)
def test_a_unit_in_the_singular(unit, one):
    assert Units(unit=unit).one == f"{one} averted"


def test_information_is_valued_at_a_chosen_price_of_zero():
    curves = {"wtp": [0, 5], "evpi": [1, 7], "evppi": {"beta": [0.5, 3]}}
    assert information(curves | {"chosen_wtp": 0}) == (0, 1, {"beta": 0.5})
    assert information(curves | {"chosen_wtp": None}) == (5, 7, {"beta": 3})


def test_a_step_in_discrete_time_is_told_with_its_own_value():
    tables = {
        "time": {"end": 4, "step": 1},
        "states": {"x": 0},
        "controls": {"u": {"min": 0, "max": 9, "step": 2}},
        "updates": {"x": "x + u"},
        "objective": {"running": "(u - if(t < 2, 1, 3))^2"},
    }
    told = ocp.optimize(ocp.Problem.from_dict(tables)).to_dict()["policy"]["u"]
    assert told == "at 1 from t = 0 to 2, then at 3 from t = 2 to 4"


@pytest.mark.parametrize(("second", "warned"), [(0.2, False), (0.3, True)])
def test_a_policy_that_outruns_its_rate_gets_a_warning(tmp_path, second, warned):
    tables = {
        "time": {"end": 4},
        "states": {"x": 0},
        "controls": {"u": {"min": 0, "max": 1, "step": 2, "rate": 0.1}},
        "dynamics": {"x": "u"},
    }
    (tmp_path / "u.csv").write_text(f"t,u\n0,0\n2,{second}\n4,{second}")
    found = ocp.simulate(ocp.Problem.from_dict(tables), tmp_path / "u.csv", hold=True)
    assert any("`rate`" in warning for warning in found.warnings) is warned
