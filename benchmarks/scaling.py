"""One mesh of a given size, in a process of its own: scaling.py PROBLEM INTERVALS SOLVER"""

import sys
from dataclasses import replace

import numpy as np

import ocp
from ocp.solver.direct.attempts import Attempt, Solver
from ocp.solver.form.grading import graded_edges
from ocp.solver.form.mesh import Mesh
from ocp.solver.options import Options
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search
from ocp.solver.search.starts.swept import rough_sweep


def prepared(file, intervals, solver):
    """The solve, as a function. The active-set method starts from a rough sweep."""
    search = Search(ocp.load(file), Options(), ORDER)
    guess = search.paths[0]
    warm = solver == "ACTIVE_SET"
    edges = graded_edges(search.ocp, [guess], search.scales.states, intervals)
    setup = replace(search.first_setup, mesh=Mesh.through(edges, 3, search.ocp.phases.knots.t))
    attempt = Attempt(solver, Solver[solver], 200, warm)
    if warm:
        guess = rough_sweep(search, guess, quick=True)
    return lambda: search.collocation.solve(setup, guess, (attempt,))


def many_groups(count):
    """The tables of age16.toml, with its sizes, risks and contacts spread over `count` groups."""
    ages = np.linspace(0, 1, count)
    contacts = 16 / count * 5 * (1.2 - ages[:, None]) * np.exp(-6 * np.abs(ages[:, None] - ages))
    parameters = {
        "N": (2e7 / count * (1.56 - 1.12 * ages)).tolist(),
        "severe": (0.0023 * 68**ages).tolist(),
    }
    states = {name: {"value": 300 / count * (name in "EI"), "by": "age"} for name in "VEIHRD"}
    return {
        "groups": {"age": [f"g{i + 1}" for i in range(count)]},
        "parameters": parameters | {"contacts": contacts.tolist()},
        "states": states,
    }


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        prepared(sys.argv[1], int(sys.argv[2]), sys.argv[3])()
