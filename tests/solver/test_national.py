"""Plans that are left to the sweep, whose optimum follows from that of one district."""

import numpy as np
import pytest
import tomlkit
from models import bundled, merged
from pytest import approx

import ocp
from ocp.runtime import deadline
from ocp.solver.indirect.iteration import Iteration
from ocp.solver.tuning import CHECK

DISTRICTS = 60
BEDS = 0.07
BUDGET = 2.2  # for each district


def country(count=DISTRICTS, **tables):
    """Identical districts that share only a budget."""
    plan = {
        "time": {"end": 60, "unit": "days"},
        "groups": {"district": [f"d{i}" for i in range(count)]},
        "parameters": {"beds": BEDS, "budget": BUDGET * count},
        "states": {"S": [0.99] * count, "I": [0.01] * count},
        "controls": {"u": {"min": 0, "max": 0.6, "step": 10, "by": "district"}},
        "flows": {"S -> I": "0.4*(1 - u)*S*I", "I ->": "0.2*I"},
        "objective": {"running": "sum(I)"},
        "constraints": {"path": ["I <= beds"], "integral": ["sum(u^2) <= budget"]},
    }
    return merged(plan, **tables)


def written(tables, folder):
    file = folder / "country.toml"
    file.write_text(tomlkit.dumps(tables))
    return file


def prices(summary, kind):
    return [one["shadow_price"] for one in summary["constraints"] if one["kind"] == kind]


@pytest.fixture(scope="module")
def district():
    solution = ocp.optimize(ocp.Problem.from_dict(country(1)), "direct")
    assert [one["active"] for one in solution.to_dict()["constraints"]] == [True, True]
    return solution


def test_identical_districts_each_do_as_one_would(district):
    solution = ocp.optimize(ocp.Problem.from_dict(country()), tol=1e-6)
    summary = solution.to_dict()
    assert summary["methods"]["direct"]["status"] == "skipped"
    assert summary["check"]["optimality_gap"] <= 1e-6
    assert solution.objective == approx(DISTRICTS * district.objective, rel=3e-6)
    for day in range(5, 60, 10):
        own = district["u"][district.t.searchsorted(day), 0]
        assert solution["u"][solution.t.searchsorted(day)] == approx(own, abs=5e-3)
    one = district.to_dict()
    assert prices(summary, "integral") == approx(prices(one, "integral"), rel=1e-2)
    assert prices(summary, "path") == approx(prices(one, "path") * DISTRICTS, rel=2e-2)


def test_a_stock_is_shared_out_to_one_level_of_unmet_need():
    """A district gets its need less the level, or nothing. The price is twice that level."""
    need = np.linspace(0, 1, 120)
    level = 0.3
    given = (need - level).clip(0)
    tables = {
        "time": {"end": 1},
        "groups": {"district": [f"d{i}" for i in range(len(need))]},
        "parameters": {"need": need.tolist(), "stock": given.sum()},
        "states": {"V": {"value": 0, "by": "district"}},
        "controls": {"doses": {"min": 0, "max": 2, "step": 0.25, "by": "district"}},
        "dynamics": {"V": "doses"},
        "objective": {"running": "sum((need - doses)^2)"},
        "constraints": {"path": ["sum(V) <= stock"]},
    }
    solution = ocp.optimize(ocp.Problem.from_dict(tables), tol=1e-6)
    assert solution.objective == approx(((need - given) ** 2).sum(), rel=1e-6)
    assert solution["V"][-1] == approx(given, abs=1e-3)
    assert prices(solution.to_dict(), "path") == approx([-2 * level], rel=1e-3)


def test_the_output_says_what_was_skipped_and_to_which_tolerance(cli, tmp_path, district):
    words = ("solve", written(country(), tmp_path), "--no-strategies", "--no-plots")
    summary = cli(*words, "--json").data
    assert summary["status"] == summary["methods"]["indirect"]["status"] == "optimal"
    assert summary["methods"]["direct"]["status"] == "skipped"
    assert summary["methods"]["direct"]["objective"] is summary["check"]["agree"] is None
    gap = summary["check"]["optimality_gap"]
    assert 0 <= gap <= 1e-4
    assert summary["objective"] == approx(DISTRICTS * district.objective, rel=1e-4)
    assert any("a tolerance of 0.0001" in warning for warning in summary["warnings"])
    run = cli(*words)
    assert run.code == 0
    assert ["direct", "skipped"] in [line.split()[:2] for line in run.out.splitlines()]
    assert f"gains more than {gap:.0e} of the objective" in run.out
    assert "a tolerance of 0.0001" in run.err


def test_without_constraints_the_default_tolerance_is_the_usual_one():
    tables = country(objective={"running": "sum(I + u^2)"})
    del tables["constraints"]
    summary = ocp.optimize(ocp.Problem.from_dict(tables)).to_dict()
    assert summary["check"]["optimality_gap"] <= 1e-6
    assert any("a tolerance of 1e-06" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"constraints": {"final": ["S[d7] >= 0.985"]}}, "S[d7] >= 0.985"),
        ({"parameters": {"budget": 0.1 * DISTRICTS}}, "sum(u^2) <= budget|I <= beds"),
    ],
)
def test_an_impossible_plan_names_its_constraint(cli, tmp_path, tables, named):
    run = cli("solve", written(country(**tables), tmp_path), "--no-strategies", "--json")
    assert (run.code, run.data["status"]) == (1, "infeasible")
    assert any(text in run.data["message"] for text in named.split("|"))


@pytest.mark.parametrize("rounds", [3, 6, 12])
def test_when_time_runs_out_the_policy_keeps_the_constraints(monkeypatch, district, rounds):
    advance = Iteration.advance
    made = []

    def counted(self, now, tol):
        made.append(now)
        if len(made) == rounds + 1:
            deadline._END.set(-np.inf)
        return advance(self, now, tol)

    monkeypatch.setattr(Iteration, "advance", counted)
    problem = ocp.Problem.from_dict(country())
    with pytest.raises(ocp.SolveError, match="time limit") as caught:
        ocp.optimize(problem, tol=1e-6, time_limit=1e6)
    assert caught.value.status == "feasible"
    kept = caught.value.solution
    run = ocp.simulate(problem, kept)
    assert run.objective == approx(kept.objective, rel=1e-6)
    assert run.objective >= DISTRICTS * district.objective * (1 - 1e-6)
    assert run["I"].max() <= BEDS * (1 + CHECK.broken)
    spent = np.diff(run.t) @ (run["u"][:-1] ** 2).sum(axis=1)
    assert spent <= BUDGET * DISTRICTS * (1 + CHECK.broken)


def test_a_copy_of_the_cholera_plan_has_its_tables(cli):
    assert cli("new", "a/plan.toml", "--from", "cholera").code == 0
    assert ocp.load("a/plan.toml").parameters == ocp.load(bundled("cholera")).parameters


@pytest.mark.slow
def test_the_cholera_plan():
    """`benchmarks/cholera_script.py` finds this value by IPOPT, with none of ocp's code."""
    assert ocp.optimize(ocp.load(bundled("cholera"))).objective == approx(20551.46, rel=1e-4)


@pytest.mark.usefixtures("coarse_frontier")
def test_a_frontier_removes_the_figures_of_the_policy_that_it_replaces(cli, tmp_path):
    tables = country(2, economics={"cost": "sum(u^2)", "burden": "sum(I)"})
    del tables["constraints"]
    file = written(tables, tmp_path)
    words = ("frontier", file, "--no-strategies", "--no-plots", "--out", "o")
    figure = tmp_path / "o" / "controls.png"
    assert cli("solve", file, "--no-strategies", "--out", "o").code == 0
    assert cli(*words).code == 0
    assert figure.exists()
    assert cli(*words, "--wtp", 1).code == 0
    assert not figure.exists()


def test_loosening_a_conflict_by_its_misses_is_enough():
    def plan(budget, beds):
        limits = {"beds": beds, "budget": budget}
        return ocp.Problem.from_dict(country(parameters=limits))

    with pytest.raises(ocp.SolveError) as caught:
        ocp.optimize(plan(20, BEDS))
    misses = {one["kind"]: 0.0 for one in caught.value.details["constraints"]}
    for one in caught.value.details["constraints"]:
        misses[one["kind"]] = max(misses[one["kind"]], one["violation"])
    loosened = plan(20 + 1.001 * misses.get("integral", 0), BEDS + 1.001 * misses.get("path", 0))
    assert caught.value.status == "infeasible"
    assert ocp.optimize(loosened).to_dict()["status"] == "optimal"


def test_many_infected_states_leave_the_reproduction_number_out(cli, tmp_path):
    tables = country(301, epidemic={"infected": ["I"]}, constraints={"path": []})
    found = cli("solve", written(tables, tmp_path), "--json", "--no-plots").data
    assert any("301 infected states" in warning for warning in found["warnings"])
