"""One mesh of a given size, in a process of its own: scaling.py PROBLEM INTERVALS SOLVER"""

import sys
from dataclasses import replace

import numpy as np
from ocp.solver.direct.refinement.collocation import Collocation

import ocp
from ocp.numerics.system import System
from ocp.solver.direct.search import Search
from ocp.solver.direct.sweep_start import rough_sweep
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.initial_guesses import graded_edges


def prepared(file, intervals, solver):
    """The solve as a function with no arguments. IPOPT starts cold, Newton from a rough sweep."""
    search = Search(System(ocp.load(file)), 1e-6, Collocation(newton=True))
    path = search.paths[0]
    mesh = Mesh.through(graded_edges(search.system, path, search.scales.states, intervals), 3, [])
    setup = replace(search.setup(path), mesh=mesh)
    if solver == "IPOPT":
        return lambda: search.collocation.solve(setup, path)
    rough = rough_sweep(search.system, (search.paths, search.scales), quick=True)
    return lambda: search.collocation.polish(setup, rough) or sys.exit("Newton's method gave up")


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
