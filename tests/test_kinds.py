"""Every kind of model goes through every command, and its numbers match a simulation by SciPy."""

import csv
from dataclasses import dataclass
from functools import cache
from math import gamma as gamma_function
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import merged
from pytest import approx
from scipy.integrate import solve_ivp

import ocp

BASE = {
    "time": {"end": 30, "unit": "days"},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "states": {"S": 0.98, "I": 0.02},
    "controls": {"u": {"min": 0, "max": 0.5}},
    "definitions": {"cut": 0, "force": "(1 - u)*(1 - cut)*beta*sum(I)"},
    "flows": {"S -> I": "force*S", "I ->": "gamma*I"},
    "objective": {"running": "sum(I) + u^2 + cut/10"},
    "economics": {"cost": "u^2 + cut/10", "burden": "sum(I)"},
    "epidemic": {"infected": ["I"], "new_infections": {"I": "force*S"}},
    "fit": {"estimate": {"beta": {"min": 0.1, "max": 1}}, "observe": {"y": "sum(I)"}},
    "uncertainty": {"beta": {"uniform": [0.45, 0.55]}},
}
BOTH = ["age", "region"]
# Each kind's tables, and the name by which a command must own up to leaving it out.
KINDS = {
    "decided value": (
        {"parameters": {"share": {"min": 0, "max": 0.3}}, "definitions": {"cut": "share"}},
        "share",
    ),
    "pulse": ({"pulses": {"campaign": {"at": 5, "set": {"S": "0.8*S"}, "cost": 0.1}}}, "campaign"),
    "when": (
        {"pulses": {"campaign": {"when": "S <= 0.9", "set": {"S": "0.8*S"}, "cost": 0.1}}},
        "campaign",
    ),
    "constraint at a time": ({"constraints": {"at": ["S(10) >= 0.7"]}}, "S(10)"),
    "trigger": (
        {"triggers": {"alarm": {"start": "I >= 0.03"}}, "definitions": {"cut": "alarm/5"}},
        "alarm",
    ),
    "delay": ({"definitions": {"force": "(1 - u)*beta*I(t - 2)"}}, "I(t - 2)"),
    "fractional order": ({"time": {"order": 0.8}}, "fractional order"),
    "discrete time": (
        {"time": {"step": 1}, "updates": {"S": "S - force*S", "I": "I + force*S - gamma*I"}},
        "discrete time",
    ),
    "crossed groups": (
        {
            "groups": {"age": ["young", "old"], "region": ["north", "south"]},
            "states": {"S": {"value": 0.245, "by": BOTH}, "I": {"value": 0.005, "by": BOTH}},
        },
        "",
    ),
}
COMMANDS = {
    "check": ["check"],
    "simulate": ["simulate"],
    "solve": ["solve", "--tol", 1e-4],
    "frontier": ["frontier", "--no-strategies", "--wtp", 1, "--tol", 1e-4],
    "scan": ["scan", "beta=0.4,0.5", "--of", "peak(sum(I))"],
    "sensitivity": ["sensitivity", "--of", "cumulative(sum(I))", "--samples", 8],
    "fit": ["fit", "y.csv", "--starts", 1],
    "uncertainty": ["uncertainty", "--samples", 4, "--tol", 1e-4],
    "report": ["report", "--samples", 4, "--tol", 1e-4],
    "--backend cyipopt": ["solve", "--backend", "cyipopt", "--no-strategies", "--tol", 1e-4],
    "r0": ["r0"],
    "equilibria": ["equilibria"],
    "--method indirect": ["solve", "--method", "indirect", "--no-strategies"],
    "--backend pyomo": ["solve", "--backend", "pyomo", "--no-strategies", "--tol", 1e-2],
    "compare": ["compare", "--tol", 1e-2],
    "explain": ["explain"],
    "replan": ["replan", "y.csv", "--policy", "u.csv"],
    "--robust": ["uncertainty", "--robust", "--samples", 4, "--scenarios", 2],
}
EVENTS = ("pulse", "when", "trigger")
# A command takes every kind but these. It names a kind that it refuses, or leaves out.
REFUSED = {
    "r0": ("delay",),
    "equilibria": ("delay",),
    "explain": (*EVENTS, "decided value", "constraint at a time"),
    "--method indirect": ("trigger", "when"),
    "--backend pyomo": ("delay", "fractional order"),
    "--robust": ("trigger", "when"),
}
LEFT_OUT = {"r0": (*EVENTS, "decided value"), "equilibria": (*EVENTS, "decided value")}
END = BASE["time"]["end"]
GAMMA = BASE["parameters"]["gamma"]
START = (0.98, 0.02)
TRUE_BETA = 0.45  # of the data for fit and replan
CLOSE = 3e-4


def tables_of(kind):
    tables = merged(BASE, **KINDS[kind][0])
    if "updates" in tables:
        del tables["flows"]
    return tables


@cache
def optimum(kind):
    return ocp.optimize(ocp.Problem.from_dict(tables_of(kind)), tol=1e-5).objective


# The same models without ocp. Crossed groups add up to the model without groups.


@dataclass
class Epidemic:
    t: np.ndarray
    susceptible: np.ndarray
    infectious: np.ndarray
    objective: float


def slopes(state, u, cut, beta, infecting=None):
    """The rates of change of S, I and the objective."""
    infecting = state[1] if infecting is None else infecting
    new = (1 - u) * (1 - cut) * beta * infecting * state[0]
    return np.array([-new, new - GAMMA * state[1], state[1] + u**2 + cut / 10])


def in_discrete_time(u, beta):
    states = [np.array([*START, 0])]
    for t in range(END):
        states.append(states[-1] + slopes(states[-1], u(t), 0, beta))
    susceptible, infectious, objective = np.transpose(states)
    return Epidemic(np.arange(END + 1), susceptible, infectious, objective[-1])


def of_fractional_order(u, beta, order=0.8, count=1200):
    """The predictor and corrector of Diethelm, Ford and Freed."""
    t = np.linspace(0, END, count + 1)
    controls = u(t)
    scale = t[1] ** order / gamma_function(order + 2)
    k = np.arange(count + 2.0)
    rectangles = (order + 1) * np.diff(k**order)
    trapezoids = np.diff(k ** (order + 1), 2)
    states = np.tile(START, (count + 1, 1))
    rates = np.zeros_like(states)
    for n in range(count):
        rates[n] = slopes(states[n], controls[n], 0, beta)[:2]
        predicted = START + scale * (rectangles[: n + 1] @ rates[n::-1])
        first = n ** (order + 1) - (n - order) * (n + 1) ** order
        past = first * rates[0] + trapezoids[:n] @ rates[n:0:-1]
        states[n + 1] = START + scale * (past + slopes(predicted, controls[n + 1], 0, beta)[:2])
    return Epidemic(t, *states.T, np.trapezoid(states[:, 1] + controls**2, t))


def in_pieces(kind, u, share, beta):
    """From one event to the next, or for a delay by the method of steps."""
    stops = {"pulse": [5, END], "delay": range(2, END + 1, 2)}.get(kind, [END])
    threshold = {"trigger": 0.03, "when": -0.9}.get(kind, np.inf)
    state = np.array([*START, 0])
    now = 0
    alarm = 0
    pieces = []

    def rates(t, x):
        infecting = None
        if kind == "delay":
            infecting = pieces[-1](t - 2)[1] if pieces else START[1]
        return slopes(x, u(t), share(t) + alarm / 5, beta, infecting)

    def reached(t, x):
        return min((-x[0] if kind == "when" else x[1]) - threshold, 1)

    reached.terminal = True
    while now < END:
        span = (now, next(stop for stop in stops if stop > now))
        run = solve_ivp(
            rates, span, state, events=reached, dense_output=True, rtol=1e-8, atol=1e-10
        )
        pieces.append(run.sol)
        now = run.t[-1]
        state = run.y[:, -1].copy()
        if now < END and kind in EVENTS:
            threshold = np.inf
            if kind == "trigger":
                alarm = 1
            else:
                state[0] *= 0.8
    times = [np.linspace(piece.t_min, piece.t_max, 600) for piece in pieces]
    states = np.hstack([piece(t) for piece, t in zip(pieces, times, strict=True)])
    return Epidemic(np.hstack(times), states[0], states[1], state[2])


def simulated(kind, policy=None, beta=BASE["parameters"]["beta"]):
    """A policy is a dict of columns, with straight lines between its rows."""
    policy = policy or constant(0)

    def column(name):
        values = policy.get(name, np.zeros(len(policy["t"])))
        return lambda t: np.interp(t, policy["t"], values)

    if kind == "discrete time":
        return in_discrete_time(column("u"), beta)
    if kind == "fractional order":
        return of_fractional_order(column("u"), beta)
    return in_pieces(kind, column("u"), column("share"), beta)


def constant(u):
    return {"t": [0, END], "u": [u, u]}


def written(name):
    """The columns of a table that the command wrote."""
    head, *rows = Path("out", name).read_text("utf-8").splitlines()
    names = next(csv.reader([head]))
    columns = np.genfromtxt(rows, delimiter=",", ndmin=2).T
    return dict(zip(names, columns, strict=True))


def write_data(kind, u):
    epidemic = simulated(kind, constant(u), TRUE_BETA)
    rows = [f"{t},{np.interp(t, epidemic.t, epidemic.infectious)}\n" for t in (2, 4, 6, 8)]
    Path("y.csv").write_text("t,y\n" + "".join(rows))
    Path("u.csv").write_text(f"t,u\n0,{u}\n{END},{u}\n")


# What each command's numbers must be


def shortfall(kind, epidemic):
    """How far the constraint is broken, if the kind has one."""
    if kind != "constraint at a time":
        return 0
    return 0.7 - np.interp(10, epidemic.t, epidemic.susceptible)


def check_simulate(kind, result):
    assert result["objective"] == approx(simulated(kind).objective, rel=CLOSE)


def check_solve(kind, result):
    epidemic = simulated(kind, written("solution.csv"))
    assert result["objective"] == approx(epidemic.objective, rel=CLOSE)
    assert shortfall(kind, epidemic) < CLOSE
    for u in (0, 0.1, 0.2, 0.35, 0.5):
        rival = simulated(kind, constant(u))
        assert result["objective"] < rival.objective or shortfall(kind, rival) > 0
    check_method(kind, result)


def check_method(kind, result):
    assert result["objective"] == approx(optimum(kind), rel=CLOSE)


def check_rough_method(kind, result):
    assert result["objective"] == approx(optimum(kind), rel=1e-2)


def check_compare(kind, result):
    methods = result["methods"]
    assert not any(row["status"] == "failed" for row in methods.values())
    assert methods["casadi"]["status"] == "optimal"
    assert methods["pyomo"]["status"] == "optimal" or kind in REFUSED["--backend pyomo"]
    for row in methods.values():
        if row["status"] == "optimal":
            check_rough_method(kind, row)


def check_frontier(kind, result):
    """At a price of 1, cost and burden add up to the objective and a campaign's fixed cost."""
    gain = simulated(kind).objective - optimum(kind)
    assert result["choice"]["net_benefit"] == approx(gain, abs=CLOSE * optimum(kind))


def check_scan(kind, result):
    peaks = [simulated(kind, beta=beta).infectious.max() for beta in (0.4, 0.5)]
    assert result["values"] == approx(peaks, rel=1e-3)


def check_fit(kind, result):
    assert result["estimates"]["beta"] == approx(TRUE_BETA, rel=CLOSE)


def check_replan(kind, result):
    check_fit(kind, result)
    kept = simulated(kind, constant(0.1), TRUE_BETA).objective
    new = simulated(kind, written("solution.csv"), TRUE_BETA).objective
    assert result["kept"]["objective"] == approx(kept, rel=1e-3)
    assert result["objective"] == approx(new, rel=1e-3)
    assert new < kept


def check_uncertainty(kind, result):
    """Doing nothing breaks the constraint at a time, so that strategy may be left out."""
    outcomes = written("outcomes.csv")
    if kind != "constraint at a time" or "objective: none" in outcomes:
        truth = [simulated(kind, beta=beta).objective for beta in outcomes["beta"]]
        assert outcomes["objective: none"] == approx(truth, rel=CLOSE)


def check_robust(kind, result):
    policy = written("robust.csv")
    runs = [simulated(kind, policy, beta).objective for beta in written("outcomes.csv")["beta"]]
    assert result["robust"]["robust"]["objective"]["mean"] == approx(np.mean(runs), rel=1e-3)


def check_r0(kind, result):
    assert result["r0"] == approx(BASE["parameters"]["beta"] * START[0] / GAMMA)


CHECKS = {
    "simulate": check_simulate,
    "solve": check_solve,
    "frontier": check_frontier,
    "scan": check_scan,
    "fit": check_fit,
    "uncertainty": check_uncertainty,
    "--backend cyipopt": check_method,
    "r0": check_r0,
    "--method indirect": check_method,
    "--backend pyomo": check_rough_method,
    "compare": check_compare,
    "replan": check_replan,
    "--robust": check_robust,
}


@pytest.mark.usefixtures("coarse_frontier")
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_in_a_command(cli, kind, command):
    if "cyipopt" in command:
        pytest.importorskip("cyipopt")
    Path("p.toml").write_text(tomlkit.dumps(tables_of(kind)))
    if command in ("fit", "replan"):
        write_data(kind, 0.1 if command == "replan" else 0)
    first, *rest = COMMANDS[command]
    if first not in ("check", "solve"):
        rest.append("--no-plots")
    if command in CHECKS:
        rest += ["--json", "--out", "out"]
    run = cli(first, "p.toml", *rest)
    refused = kind in REFUSED.get(command, ())
    assert run.code == (2 if refused else 0), run.err
    if refused or kind in LEFT_OUT.get(command, ()):
        assert KINDS[kind][1] in run.err
    if command in CHECKS and not refused:
        CHECKS[command](kind, run.data)
