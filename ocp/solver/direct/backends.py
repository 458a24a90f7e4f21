"""The back ends by name: a transcription, and an IPOPT to solve it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ocp.errors import InputError, suggest
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.numerics.system import System
from ocp.runtime.extras import installed, require
from ocp.solver.direct.collocation import Collocation
from ocp.solver.direct.nlp import cyipopt_solver, ipopt
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.search import Search
from ocp.solver.direct.transcription import pyomo_dae
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.initial_guesses import graded_edges

BACKENDS = ("casadi", "cyipopt", "pyomo")


def collocation_for(backend: str, system: System) -> Collocation:
    if backend not in BACKENDS:
        raise InputError(f"unknown back end '{backend}'\n    {suggest(backend, BACKENDS)}")
    require(backend)
    if backend == "casadi":
        return Collocation(staged=True)
    if backend == "cyipopt":
        return Collocation(cyipopt_solver.solve)
    pyomo_dae.refuse_unsupported(system.problem)
    solver = cyipopt_solver.solve if installed("cyipopt") else ipopt.solve
    return Collocation(solver, pyomo_dae.transcribe, pyomo_dae.DEGREE)


@ignoring_float_errors
def pyomo_model(problem: Problem, intervals: int = 100) -> Any:
    """The problem as a discretised, scaled Pyomo model, to extend and to solve as you wish.

    For each point s of ``model.s``, ``model.value[name, s]`` is ``t``, a state, a control or
    (but for the first point) a definition, in the file's units. ``model.total`` is the file's
    objective, and ``model.objective`` its scaled form, to be minimised.
    """
    problem.model.require_objective()
    problem.model.refuse_special("Pyomo", "use `ocp.optimize`")
    if not 1 <= intervals <= 5000:
        raise InputError(f"{intervals} intervals cannot be used\n    choose from 1 to 5000")
    system = System(problem)
    search = Search(system, 1e-6, collocation_for("pyomo", system), Incumbent(system))
    path = search.paths[0]
    edges = graded_edges(system, [path], search.scales.states, intervals)
    mesh = Mesh.through(edges, pyomo_dae.DEGREE, problem.breaks(edges[-1]))
    setup = replace(search.setup(path), mesh=mesh)
    if setup.floating:
        raise problem.model.end.entry.error(
            "one Pyomo model cannot express a free final time with steps or breaks",
            "fix the final time",
        )
    return pyomo_dae.transcribe(setup, path).model
