"""Runs with chance among individuals, against closed forms. Means are held to 4 standard errors."""

import csv
import itertools
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from models import merged
from pytest import approx
from scipy import stats
from scipy.linalg import expm

import ocp
from ocp.numerics.chance import runs as loop
from ocp.numerics.chance.whole import rounded_by_chance

SIR = {
    "time": {"end": 60, "unit": "days"},
    "parameters": {"N": 1000, "beta": 0.5, "gamma": 0.25, "I0": 5},
    "states": {"S": "N - I0", "I": "I0", "R": 0},
    "flows": {"S -> I": "beta*S*I/N", "I -> R": "gamma*I"},
    "epidemic": {"infected": ["I"]},
}
DECAY = {"time": {"end": 10}, "states": {"x": 1000}, "flows": {"x ->": "0.1*x"}}
CAPPED = merged(
    SIR,
    parameters={"N": 5000, "I0": 20, "beds": 200},
    controls={"u": {"min": 0, "max": 0.9, "step": 10}},
    flows={"S -> I": "(1 - u)*beta*S*I/N"},
    objective={"running": "u^2"},
    constraints={"path": ["I <= beds"]},
)


def problem(base, **tables):
    return ocp.Problem.from_dict(merged(base, **tables))


def run(base, count, policy=None, **tables):
    return ocp.simulate(problem(base, **tables), policy, runs=count).runs


def finals(runs):
    return dict(zip(runs.problem.states, runs.simulated.by_state[0][:, 0].T, strict=True))


def is_share(found, truth, count):
    return found == approx(truth, abs=4 * math.sqrt(truth * (1 - truth) / count))


def has_moments(values, mean, variance):
    count = len(values)
    assert values.mean() == approx(mean, abs=4 * math.sqrt(variance / count))
    assert values.var() == approx(variance, rel=4 * math.sqrt(2 / count))


@pytest.fixture(params=["as it chooses", "in leaps alone"])
def either_way(request, monkeypatch):
    if request.param == "in leaps alone":
        monkeypatch.setattr(loop, "_FEW_EVENTS", -1)


def test_a_birth_death_process_dies_out_as_kendall_says(either_way):
    birth, death, end, count = 0.6, 0.4, 8, 10_000
    one = death * math.expm1((birth - death) * end)
    one /= birth * math.exp((birth - death) * end) - death
    flows = {"-> I": f"{birth}*I", "I ->": f"{death}*I"}
    model = {"time": {"end": end}, "states": {"I": 2}, "flows": flows, "epidemic": SIR["epidemic"]}
    found = run(model, count).to_dict()
    assert is_share(found["extinction"], one**2, count)
    error = math.sqrt(one**2 * (1 - one**2) / count)
    assert found["extinction_standard_error"] == approx(error, rel=0.03)


def test_minor_outbreaks_among_ten_million():
    runs = run(SIR, 3000, parameters={"N": 1e7, "I0": 2}, time={"end": 120})
    ends = finals(runs)
    assert is_share((ends["R"] < 1000).mean(), 0.5**2, 3000)
    assert (ends["S"] + ends["I"] + ends["R"] == 1e7).all()
    assert min(values.min() for values in ends.values()) >= 0


def test_the_final_sizes_of_a_small_sir():
    @cache
    def sizes(s, i):
        if not i:
            return np.eye(12)[s]
        infection = 0.5 * s / 12 / (0.5 * s / 12 + 0.25)
        return (1 - infection) * sizes(s, i - 1) + (infection * sizes(s - 1, i + 1) if s else 0)

    left = finals(run(SIR, 10_000, parameters={"N": 12, "I0": 1}, time={"end": 200}))["S"]
    seen = np.bincount(left.astype(int), minlength=12)
    assert stats.chisquare(seen, 10_000 * sizes(11, 1)).pvalue > 1e-3


@pytest.mark.parametrize("scale", [0.3, 3000])
def test_arrivals_at_a_varying_rate_are_poisson(scale):
    rate = f"{scale}*(1 + sin(3*t))*if(t < 7, 1, 2)"
    runs = run({**DECAY, "flows": {"-> x": rate}}, 4000, states={"x": 0})
    first = 7 + (1 - math.cos(21)) / 3
    mean = scale * (first + 2 * (3 + (math.cos(21) - math.cos(30)) / 3))
    has_moments(finals(runs)["x"], mean, mean)


def test_a_million_decays_are_binomial():
    p = math.exp(-1)
    has_moments(finals(run(DECAY, 4000, states={"x": 1e6}))["x"], 1e6 * p, 1e6 * p * (1 - p))


def test_runs_near_the_equations_as_the_population_grows():
    spreads = []
    for size in (1e5, 1e9):
        solution = ocp.simulate(problem(SIR, parameters={"N": size, "I0": size / 100}), runs=200)
        found = solution.to_dict()["runs"]
        spreads.append(found["final_state"]["R"]["sd"] / size)
    assert found["final_state"]["R"]["mean"] == approx(solution["R"][-1], rel=3e-5)
    assert found["peak"]["I"]["mean"] == approx(solution["I"].max(), rel=2e-4)
    assert spreads[0] / spreads[1] == approx(100, rel=0.3)


def test_groups_that_infect_each_other_keep_the_mean_of_a_branching_process(either_way):
    model = {
        "time": {"end": 5},
        "groups": {"age": ["young", "old"]},
        "parameters": {"C": [[0.1, 0.9], [0.5, 0.2]]},
        "states": {"I": [3, 0]},
        "flows": {"-> I": "C @ I", "I ->": "0.4*I"},
    }
    ends = finals(run(model, 4000))
    means = expm(5 * (np.array(model["parameters"]["C"]) - 0.4 * np.eye(2))) @ [3, 0]
    for values, mean in zip(ends.values(), means, strict=True):
        assert values.mean() == approx(mean, abs=4 * values.std() / math.sqrt(4000))


def test_the_peak_between_steps_is_not_missed(either_way):
    """The chance that a queue ever passes its limit, from the chain that stops there."""
    generator = np.diag([10.0] * 31, 1) + np.diag([*(0.5 * np.arange(1, 31)), 0], -1)
    generator -= np.diag(generator.sum(axis=1))
    truth = expm(40 * generator)[20, -1]
    tables = {"time": {"end": 40}, "states": {"x": 20}, "constraints": {"path": ["2*x <= 60"]}}
    runs = run(DECAY, 6000, flows={"-> x": 10, "x ->": "0.5*x"}, **tables)
    assert is_share(runs.to_dict()["constraints"][0]["chance_of_breaking"], truth, 6000)
    assert is_share((runs.simulated.by_state[1] > 30).mean(), truth, 6000)


def test_the_size_and_the_length_of_a_breach():
    """One individual leaves at an exponential time, and until then the limit is broken by 0.5."""
    limits = {"path": ["x <= 0.5"], "final": ["x <= 0"], "integral": ["x <= 20"]}
    limits["at"] = ["x(10) <= 0"]
    found = run(DECAY, 5000, time={"end": 60}, states={"x": 1}, constraints=limits).to_dict()
    risks = {risk["constraint"]: risk for risk in found["constraints"]}
    assert risks["x <= 0.5"]["excess"] == 0.5
    assert risks["x <= 0.5"]["duration"] == approx(10 * math.log(20), rel=0.08)
    for text, time in {"x <= 0": 60, "x <= 20": 20, "x(10) <= 0": 10}.items():
        assert is_share(risks[text]["chance_of_breaking"], math.exp(-time / 10), 5000)


def test_rounding_keeps_means_and_whole_sums():
    counts = np.tile([2.25, 0.75, 3.0, 0.4], (20_000, 1))
    whole = rounded_by_chance(counts, np.random.default_rng(0))
    assert whole.mean(axis=0) == approx(counts[0], abs=0.015)
    assert (whole[:, 0] + whole[:, 1] == 3).all() and (whole[:, 2] == 3).all()


def test_a_pulse_moves_whole_individuals_and_the_rest_stays_continuous():
    pulses = {"campaign": {"at": [5], "set": {"x": "0.7*x", "V": "V + 0.3*x"}}}
    tables = {"states": {"x": 10.5, "V": 0, "w": 1}, "dynamics": {"V": 0, "w": "-0.2*w"}}
    ends = finals(run(DECAY, 4000, pulses=pulses, **tables))
    assert (ends["V"] % 1 == 0).all() and (ends["x"] % 1 == 0).all()
    assert ends["V"].mean() == approx(0.3 * 10.5 * math.exp(-0.5), rel=0.03)
    assert ends["x"].mean() == approx(0.7 * 10.5 * math.exp(-1), rel=0.04)
    assert ends["w"] == approx(math.exp(-2), rel=1e-6)


def test_a_count_with_dynamics_of_its_own_stays_whole():
    left = finals(run(DECAY, 2000, states={"x": 50}, dynamics={"x": "-0.1*x"}))["x"]
    assert (left % 1 == 0).all()
    assert left.mean() == approx(50 * math.exp(-2), rel=0.04)


def test_triggers_and_pulses_react_within_each_run():
    arrivals = {"time": {"end": 40}, "states": {"x": 0}, "flows": {"-> x": "2*(1 - shut)"}}
    stopped = run(arrivals, 1000, triggers={"shut": {"start": "x >= 10"}})
    assert (finals(stopped)["x"] == 10).all()
    pulses = {"clear": {"when": "x >= 5", "set": {"x": 0, "n": "n + 1"}}}
    tables = {"flows": {"-> x": 2}, "states": {"n": 0}, "dynamics": {"n": 0}, "pulses": pulses}
    cleared = run(arrivals, 2000, **tables)
    ends = finals(cleared)
    has_moments(5 * ends["n"] + ends["x"], 80, 80)
    assert (cleared.simulated.by_state[1][:, 0, 0] == 5).all()


def test_a_trigger_is_not_overshot_in_leaps():
    tables = {"flows": {"-> x": "0.5*x*(1 - shut)"}, "triggers": {"shut": {"start": "x >= 2e4"}}}
    left = finals(run({**DECAY, "flows": {}}, 300, **tables))["x"]
    assert left.min() >= 2e4 and left.max() < 2.01e4


def test_a_plan_s_rule_reacts_within_each_run():
    tables = {
        "states": {"x": 0},
        "controls": {"u": {"min": 0, "max": 1}},
        "plans": {"fill": {"u": "3 - x"}},
    }
    assert (finals(run({**DECAY, "flows": {"-> x": "5*u"}}, 500, "fill", **tables))["x"] == 3).all()


def test_chance_counts_from_today(tmp_path):
    (tmp_path / "done.csv").write_text("t,u\n0,0.2\n4,0.2\n")
    tables = {"controls": {"u": {"min": 0, "max": 1}}, "flows": {"x ->": "u*x"}}
    tables["past"] = {"file": str(tmp_path / "done.csv"), "hold": True}
    tables["objective"] = {"running": "u*x"}
    runs = run(DECAY, 3000, {"u": 0.05}, **tables)
    today, p = 1000 * math.exp(-0.8), math.exp(-0.3)
    has_moments(finals(runs)["x"], today * p, today * p * (1 - p))
    found = runs.to_dict()
    assert found["objective"]["mean"] == approx(1000 - today * p, rel=1e-3)
    assert found["peak"]["x"]["median"] == 1000


def test_a_seed_repeats_and_another_does_not():
    first, again, other = (
        ocp.simulate(problem(SIR), runs=50, seed=seed).to_dict()["runs"] for seed in (1, 1, 2)
    )
    assert first == again and first["final_state"] != other["final_state"]


def test_uncertain_inputs_and_noise_add_up_and_only_inputs_can_be_learned():
    tables = {"parameters": {"k": 0.1}, "flows": {"x ->": "k*x"}, "states": {"x": 20}}
    tables |= {"uncertainty": {"k": {"uniform": [0, 0.2]}}, "epidemic": {"infected": ["x"]}}
    found = ocp.uncertainty(problem(DECAY, **tables), samples=4000, noise=True).to_dict()
    truth = np.mean((1 - np.exp(-np.linspace(0, 2, 10_001))) ** 20)
    assert is_share(found["strategies"][0]["extinction"], truth, 4000)
    economics = {"cost": "100*u^2", "burden": "gamma*I"}
    priced = problem(CAPPED, economics=economics, constraints={"path": ["I <= 700"]})
    assert not any(ocp.uncertainty(priced, samples=100, noise=True).to_dict()["evpi"])


def test_policies_share_their_random_numbers():
    tables = {"parameters": {"N": 60, "I0": 1}, "economics": {"cost": "u", "burden": "gamma*I"}}
    shared = problem(CAPPED, plans={"slight": {"u": 0.02}}, **tables)
    found = ocp.uncertainty(shared, samples=1000, noise=True)
    burdens = found.simulated.totals[..., 2]
    assert np.corrcoef(burdens[:, 0], burdens[:, -1])[0, 1] > 0.8


def test_a_margin_keeps_the_limit_in_fresh_runs():
    found = ocp.uncertainty(problem(CAPPED), samples=1000, noise=True, risk=0.1)
    robust = found.to_dict()["robust"]
    assert robust["nominal"]["chance_of_breaking"]["I <= beds"] > 0.4
    assert robust["confirmed"] and robust["margins"]["I <= beds"] > 20
    again = ocp.simulate(problem(CAPPED), found.robust, runs=2000, seed=7)
    assert 0.02 < again.to_dict()["runs"]["constraints"][0]["chance_of_breaking"] < 0.1
    cost = again.objective - found.nominal.objective
    assert robust["margin_cost"]["objective"] == approx(cost, rel=1e-4) and cost > 0


def test_without_noise_a_breach_has_its_size_and_length_too():
    tables = {"uncertainty": {"x": {"uniform": [0, 1000]}}, "constraints": {"path": ["x <= 500"]}}
    found = ocp.uncertainty(problem(DECAY, **tables), samples=400).to_dict()
    (risk,) = found["strategies"][0]["constraints"]
    assert risk["chance_of_breaking"] == approx(0.5, abs=0.01)
    assert risk["excess"] == approx(450, rel=0.01)
    assert risk["duration"] == approx(10 * math.log(950 / 500), rel=0.01)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"time": {"order": 0.9}}, "--runs does not support a fractional order"),
        ({"flows": {"I -> R": "gamma*I(t - 2)"}}, "--runs does not support the delay"),
        ({"parameters": {"N": 1, "I0": 0.01}}, "these states are shares"),
        ({"states": {"S": 1, "I": 1e-4}}, "these states are shares"),
        ({"flows": {"R -> S": "0.1*(R - 300)"}}, "this rate is negative"),
    ],
)
def test_what_chance_cannot_run_is_refused_by_name(tables, words):
    with pytest.raises(ocp.InputError, match=words):
        run(SIR, 20, **tables)


def test_a_model_without_flows_is_told_how_to_write_them():
    with pytest.raises(ocp.InputError, match=r'no \[flows\](.|\n)*"S -> I"'):
        run({"time": {"end": 1}, "states": {"x": 5}, "dynamics": {"x": "-x"}}, 20)


@pytest.mark.parametrize(
    ("tables", "warns"),
    [
        ({}, True),
        ({"flows": {"S -> I": "if(t < 30, 0, 1)*S*I/N + if(t < 30, 0, 2)"}}, False),  # imported
        ({"flows": {"S -> I": "if(t < 50, 0, 0.1)*S*I/N"}}, False),  # it stays away
        ({"parameters": {"N": 100}}, False),  # per cent
        ({"parameters": {"N": 1, "I0": 0.005}}, False),
    ],
)
def test_a_return_from_less_than_one_person_is_warned_of(tables, warns):
    base = merged(SIR, flows={"S -> I": "if(t < 30, 0, 1)*S*I/N"})
    said = " ".join(ocp.simulate(problem(base, **tables)).warnings)
    assert ("--runs" in said) == warns
    assert (f"fall to {5 * math.exp(-7.5):.2g} of a person at t = 30" in said) == warns


def test_the_command_writes_each_run_and_the_bands(cli):
    text = '[time]\nend = 10\n[states]\nx = 5\n[flows]\n"x ->" = "0.2*x"\n'
    Path("m.toml").write_text(text + '[epidemic]\ninfected = ["x"]\n')
    found = cli("simulate", "m.toml", "--runs", 400, "--json", "--out", "o").data["runs"]
    rows = [*csv.DictReader(Path("o/outcomes.csv").read_text().splitlines())]
    assert np.mean([int(row["extinct"]) for row in rows]) == found["extinction"]
    assert is_share(found["extinction"], (1 - math.exp(-2)) ** 5, 400)
    bands = [*csv.DictReader(Path("o/bands.csv").read_text().splitlines())]
    medians = [float(row["x median"]) for row in bands]
    assert medians[0] == 5 and all(a >= b for a, b in itertools.pairwise(medians))
    assert Path("o/fan.png").exists()
    assert cli("simulate", "m.toml", "--runs", 0).code == 2


def test_a_plan_that_the_command_names_reacts_within_each_run(cli):
    text = '[time]\nend = 10\n[states]\nx = 0\n[flows]\n"-> x" = "5*u"\n'
    text += '[controls]\nu = { min = 0, max = 1 }\n[plans]\nfill = { u = "3 - x" }\n'
    Path("m.toml").write_text(text)
    found = cli("simulate", "m.toml", "--policy", "fill", "--runs", 200, "--json", "--no-plots")
    final = found.data["runs"]["final_state"]["x"]
    assert (final["mean"], final["sd"]) == (3, 0)
