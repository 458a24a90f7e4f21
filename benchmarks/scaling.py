"""One mesh of a given size, in a process of its own: scaling.py PROBLEM INTERVALS SOLVER"""

import sys
from dataclasses import replace

import numpy as np

import ocp
from ocp.numerics.system import System
from ocp.solver.direct.attempts import Attempt, Solver
from ocp.solver.direct.collocation import Collocation
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.search import Search
from ocp.solver.direct.sweep_start import rough_sweep
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.initial_guesses import graded_edges


def prepared(file, intervals, solver):
    """The solve, as a function. The active-set method starts from a rough sweep."""
    system = System(ocp.load(file))
    search = Search(system, 1e-6, Collocation(staged=True), Incumbent(system))
    guess, warm = search.paths[0], solver == "ACTIVE_SET"
    edges = graded_edges(system, [guess], search.scales.states, intervals)
    mesh = Mesh.through(edges, 3, system.problem.breaks(edges[-1]))
    setup, attempt = (
        replace(search.setup(guess), mesh=mesh),
        Attempt(solver, Solver[solver], 200, warm),
    )
    if warm:
        guess = rough_sweep(system, (search.paths, search.scales), quick=True)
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
