"""Epidemics with several local optima, against policies that are restricted or only simulated."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from models import bundled, paper, variant
from pytest import approx

import ocp
from ocp.numerics.scaling import measure_scales
from ocp.numerics.simulation.integrator import integrate
from ocp.numerics.system import System

# Suppressing the epidemic and letting it through are both local optima for these costs of illness.
SICK_DAYS = (40, 50, 70, 80)


def best_of_both_valleys(problem):
    """With the control kept to either part of its range until day 60, each has one optimum."""
    tables = tomllib.loads(bundled("starter").read_text())
    limits = ("distancing*if(t < 60, 1, 0) <= 0.45", "distancing >= if(t < 60, 0.45, 0)")
    values = {"sick_day": problem.parameters["sick_day"]}
    parts = (variant(tables, parameters=values, constraints={"path": [one]}) for one in limits)
    low, high = sorted(ocp.optimize(part).objective for part in parts)
    assert high > 1.05 * low
    return low


@pytest.mark.parametrize("own", [20, 100])
def test_a_solve_and_a_scan_find_the_better_of_two_valleys(own):
    problems = [paper("starter").with_values({"sick_day": value}) for value in SICK_DAYS]
    truth = [*map(best_of_both_valleys, problems)]
    assert [ocp.optimize(problem).objective for problem in problems] == approx(truth, rel=1e-5)
    start = paper("starter").with_values({"sick_day": own})
    found = ocp.scan(start, {"sick_day": SICK_DAYS}, of="objective").to_dict()
    assert np.ravel(found["values"]) == approx(truth, rel=1e-5)


def epidemic(end, seed, most, doses, running, **parameters):
    latent = "sigma" in parameters
    flows = {"S -> E": "new", "E -> I": "sigma*E"} if latent else {"S -> I": "new"}
    return ocp.Problem.from_dict(
        {
            "time": {"end": end},
            "parameters": parameters,
            "states": {"S": f"N - {seed}", "I": seed, "R": 0} | ({"E": 0} if latent else {}),
            "controls": {"u": {"min": 0, "max": most}, "v": {"min": 0, "max": doses}},
            "definitions": {"new": "(1 - u)*beta*S*I/N"},
            "flows": flows | {"I -> R": "gamma*I", "R -> S": "w*R", "S -> R": "v*S"},
            "objective": {"running": f"10*N*u^2 + {running}"},
        }
    )


def test_suppression_is_found_where_no_trial_policy_beats_mitigation():
    rates = {"N": 3.6e6, "beta": 0.383, "gamma": 0.1045, "w": 0}
    problem = epidemic(147, 365, 0.6, 0.00108, "1166*new + 2.4e13*v^2", **rates)
    assert ocp.optimize(problem).objective < ocp.simulate(problem, {"u": 0.6}).objective


def test_a_better_valley_is_reached_where_a_coarse_mesh_loses_it():
    rates = {"N": 4.19e6, "beta": 0.922, "gamma": 0.2638, "sigma": 0.328, "w": 0.0037}
    problem = epidemic(325, 770, 0.795, 0.00155, "1837*new + 8.85e12*v^2", **rates)
    easing = {"u": lambda t: np.interp(t, [0, 150, 190, 280, 325], [0.795, 0.795, 0.6, 0.57, 0.3])}
    assert ocp.optimize(problem).objective < ocp.simulate(problem, easing).objective


def test_a_sweep_that_blows_up_on_the_way_does_not_excuse_the_answer():
    rates = {"N": 3877846, "beta": 0.471073, "gamma": 0.160279, "sigma": 0.330399, "w": 0}
    problem = epidemic(272, 69.0908, 0.640632, 0.0128375, "380.387*new + 6.45603e10*v^2", **rates)
    easing = {"u": lambda t: 0.16 * (1 - t / 272), "v": lambda t: 0.0116 * max(1 - t / 170, 0)}
    assert ocp.optimize(problem).objective < ocp.simulate(problem, easing).objective


def test_sizes_forget_a_path_that_blew_up():
    system = System(paper("starter"))
    path = integrate(system, np.linspace(0, 120, 50), np.full((50, 1), 0.3))
    first = measure_scales(system, path)
    wild = measure_scales(system, replace(path, x=1e30 * path.x), first)
    again = measure_scales(system, path, wild)
    assert again.objective == first.objective and np.array_equal(again.states, first.states)
