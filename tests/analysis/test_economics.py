from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import ECONOMICS, REGULATOR, sir, variant
from pytest import approx

import ocp

GHANA = {
    "1": (1406.4, 1.5269e8),
    "2": (1251.3, 2.0184e7),
    "3": (5620.6, 3.9351e8),
    "4": (1527.9, 1.5279e8),
    "5": (6246.3, 3.9388e8),
    "6": (6871.9, 5.2611e8),
    "7": (7497.5, 5.2648e8),
}


def rows(table, **options):
    return {row["name"]: row for row in ocp.icer(table, **options).to_dict()["strategies"]}


def test_ghanas_own_table():
    pairwise = ocp.icer(GHANA, rule="pairwise").to_dict()
    assert (pairwise["eliminated"], pairwise["winner"]) == (list("243567"), "1")
    ranked = rows({"none": (0, 0), **GHANA})
    assert [name for name in ranked if ranked[name]["status"] == "frontier"] == [
        "none",
        "1",
        "6",
        "7",
    ]
    assert ranked["6"]["icer"] == approx(1.4636e-5, rel=1e-4)


@given(st.lists(st.tuples(st.integers(-6, 6), st.integers(-6, 6)), min_size=1, max_size=8))
def test_the_frontier_is_what_some_willingness_to_pay_would_choose(points):
    prices = {Fraction(a, b) for a in range(1, 14) for b in range(1, 14)} | {Fraction(1, 99), 99}
    chosen = set()
    for wtp in prices:
        best = max(wtp * e - c for c, e in points)
        chosen |= {(c, e) for c, e in points if wtp * e - c == best}
    table = {str(i): point for i, point in enumerate(points)}
    for name, row in rows(table).items():
        cost, effect = table[name]
        beaten = any(c <= cost and e >= effect and (c, e) != table[name] for c, e in points)
        assert row["status"] == (
            "frontier" if table[name] in chosen else "dominated" if beaten else "extended"
        )
    cost, effect = table[ocp.icer(table, wtp=1.5).to_dict()["best"]]
    assert 1.5 * effect - cost == max(1.5 * e - c for c, e in points)


def test_ties_savings_and_negative_effects():
    ranked = rows({"save": (-5, 1), "a": (10, 4), "twin": (10, 4), "harm": (1, -2)})
    assert (ranked["save"]["acer"], ranked["save"]["icer"]) == (-5, None)
    assert ranked["a"]["icer"] == ranked["twin"]["icer"] == 5
    assert (ranked["harm"]["status"], ranked["harm"]["acer"]) == ("dominated", None)
    assert ocp.icer({"harm": (1, -2)}, rule="pairwise").to_dict()["winner"] is None


def test_discounting():
    problem = variant(
        REGULATOR,
        time={"start": 5, "end": 7},
        economics={"cost": "1", "burden": "3*x", "discount": 0.1},
    )
    summary = ocp.simulate(problem).to_dict()
    assert (summary["cost"], summary["burden"]) == approx(
        np.array([1, 3]) * (1 - np.exp(-0.2)) / 0.1
    )


def test_a_control_with_no_effect_ties_with_the_strategy_without_it():
    controls = {"u": {}, "idle": {"min": 0, "max": 1}}
    problem = variant(
        REGULATOR,
        controls=controls,
        objective={"running": "x^2 + u^2 + idle^2"},
        economics={"cost": "u^2 + idle^2", "burden": "x^2"},
    )
    table = {row["name"]: row for row in ocp.compare_strategies(problem).to_dict()["strategies"]}
    assert table["u"]["icer"] == table["u+idle"]["icer"] > 0
    assert (table["idle"]["status"], table["idle"]["effect"], table["idle"]["acer"]) == (
        "frontier",
        0,
        None,
    )


def test_named_strategies_and_too_many_controls():
    table = ocp.compare_strategies(sir(economics=ECONOMICS, strategies={"jabs": ["v"]}))
    assert list(table.solutions) == ["none", "jabs"] and "jabs" in str(table)
    many = variant(
        REGULATOR, controls={f"u{i}": {} for i in range(7)}, economics={"cost": "1", "burden": "1"}
    )
    with pytest.raises(ocp.InputError, match="255 strategies"):
        ocp.compare_strategies(many)


def test_effects_do_not_depend_on_the_guess_of_a_free_final_time():
    for guess in (0.2, 5):
        problem = variant(
            REGULATOR,
            time={"end": {"min": 0.1, "max": 9, "guess": guess}},
            objective={"running": "4 + u^2"},
            constraints={"final": ["x == 0"]},
            economics={"cost": "u^2", "burden": "x"},
        )
        assert ocp.compare_strategies(problem).to_dict()["strategies"][1]["effect"] == approx(
            0.25, rel=1e-3
        )


@pytest.mark.parametrize(("excess", "status"), [(5e-5, "frontier"), (5e-4, "infeasible")])
def test_the_cost_table_and_simulate_agree_on_what_is_broken(excess, status):
    problem = variant(
        REGULATOR,
        constraints={"final": [f"x <= {1 - excess}"]},
        economics={"cost": "u^2", "burden": "x^2"},
    )
    assert ocp.compare_strategies(problem).to_dict()["strategies"][0]["status"] == status
    assert any("broken" in w for w in ocp.simulate(problem).warnings) == (status == "infeasible")


def test_sampled_burdens_rank_as_their_means_do(tmp_path):
    (samples := tmp_path / "samples.csv").write_text(
        "sample,strategy,cost,deaths\n1,old,90,10\n1,new,150,5\n2,old,110,12\n2,new,150,7\n"
    )
    (means := tmp_path / "means.csv").write_text("strategy,cost,deaths\nold,100,11\nnew,150,6\n")
    ranked = rows(samples, wtp=20)
    assert ranked == rows(means, wtp=20)
    assert (ranked["new"]["acer"], ranked["new"]["net_benefit"]) == (10, 50)


def test_other_budgets_move_a_cap_on_the_rate_of_spending():
    """Spending always pays, so it is at its cap b, and the burden is 2 / (1 + b)."""
    tables = {
        "time": {"end": 2},
        "states": {"x": 0},
        "controls": {"spend": {"min": 0, "max": 10}},
        "dynamics": {"x": "spend"},
        "objective": {"running": "1/(1 + spend)"},
        "constraints": {"path": ["spend <= 1"]},
        "economics": {"cost": "spend", "burden": "1/(1 + spend)"},
    }
    found = ocp.frontier(ocp.Problem.from_dict(tables), budget=["50%", "200%"]).to_dict()
    burdens = {choice["share"]: choice["burden"] for choice in found["choices"]}
    assert burdens == approx({0.5: 4 / 3, 2: 2 / 3}, rel=1e-5)
