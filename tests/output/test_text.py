"""Words, tables and formulas."""

import pytest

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
