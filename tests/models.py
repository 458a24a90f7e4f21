"""Problems that several test files use."""

import copy
import json
from pathlib import Path

import ocp
from ocp.solver.options import Options
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "problems"
SHARED = ROOT.parent / "shared"
PAPERS = ("ghana", "benin", "senegal", "kenya", "morocco")

SIR = {
    "time": {"end": 120, "unit": "days"},
    "parameters": {"N": 1e6, "beta": 0.4, "gamma": 0.15, "beds": 4e4},
    "states": {"S": "N - 500", "I": 500, "R": 0},
    "controls": {"u": {"min": 0, "max": 0.7}, "v": {"min": 0, "max": 0.02}},
    "definitions": {"infections": "(1 - u)*beta*S*I/N", "doses": "v*S"},
    "dynamics": {"S": "-infections - doses", "I": "infections - gamma*I", "R": "gamma*I + doses"},
    "objective": {"running": "I + 1e5*u^2 + 5e7*v^2"},
}
ECONOMICS = {"cost": "1e5*u^2 + 5e7*v^2", "burden": "infections"}

# Minimise the integral of x^2 + u^2 with x' = u, x(0) = 1. The optimum is tanh(end).
REGULATOR = {
    "time": {"end": 1},
    "states": {"x": 1},
    "controls": {"u": {}},
    "dynamics": {"x": "u"},
    "objective": {"running": "x^2 + u^2"},
}

# At a price p up to 2 the best u is p (1 - t) / 2, which costs p^2 / 12 and averts p / 6.
DRAIN = {
    "time": {"end": 1},
    "states": {"x": 1},
    "controls": {"u": {"min": 0, "max": 1}},
    "dynamics": {"x": "-u"},
    "economics": {"cost": "u^2", "burden": "x"},
}


def merged(base, **tables):
    data = copy.deepcopy(base)
    for name, table in tables.items():
        data[name] = data.get(name, {}) | copy.deepcopy(table)
    return data


def variant(base, **tables):
    return ocp.Problem.from_dict(merged(base, **tables))


def sir(u=None, v=None, **tables):
    controls = {"u": SIR["controls"]["u"] | (u or {}), "v": SIR["controls"]["v"] | (v or {})}
    return variant(SIR, controls=controls, **tables)


def search_of(problem, tol=1e-6):
    return Search(problem, Options(tol), ORDER)


def bundled(name):
    return ROOT / "problems" / f"{name}.toml"


def paper(name):
    return ocp.load(bundled(name))


def case(name):
    return next(CASES.glob(f"*/{name}.toml"))


def expected(folder):
    return json.loads((CASES / folder / "expected.json").read_text())
