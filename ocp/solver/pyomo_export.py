"""A problem as a Pyomo model, for those who want to extend it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ocp.errors import InputError
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.solver.direct.first_mesh import PYOMO_DEGREE
from ocp.solver.direct.nlp.pyomo_dae import PyomoNlp
from ocp.solver.direct.transcription.transcription import Transcription
from ocp.solver.form.grading import graded_edges
from ocp.solver.form.mesh import Mesh
from ocp.solver.methods import refuse_unsolvable
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search
from ocp.solver.today.remainder import remainder


@ignoring_float_errors
def pyomo_model(problem: Problem, intervals: int = 100) -> Any:
    """The problem as a discretised, scaled Pyomo model, to extend and to solve as you wish.

    For each point s of ``model.s``, ``model.value[name, s]`` is ``t``, a state, a control or
    (but for the first point) a definition, in the file's units. ``model.total`` is the file's
    objective, and ``model.objective`` its scaled form, to be minimised. With a [past], the
    unknown for a control ``u`` is ``new u``, which is off until now, and ``u`` is a definition.
    """
    problem.model.require_objective()
    if not 1 <= intervals <= 5000:
        raise InputError(f"{intervals} intervals cannot be used\n    choose from 1 to 5000")
    refuse_unsolvable(problem, "pyomo")
    problem = remainder(problem, DEFAULT_TOL)
    search = Search(problem, Options(backend="pyomo"), ORDER)
    start = search.start_at(search.simple.runs[0])
    setup = start.setup
    ocp = setup.ocp
    if setup.floating:
        raise problem.model.end.entry.error(
            "one Pyomo model cannot express a free final time with steps or breaks",
            "fix the final time",
        )
    if problem.model.guards or ocp.phases.knots.slopes[:-1].any():
        fix = "use `ocp.optimize`: one model holds only one order of the events"
        problem.model.refuse("One Pyomo model", problem.model.hybrid, fix)
    if not ocp.discrete:
        edges = graded_edges(ocp, search.paths[:1], search.scales.states, intervals)
        setup = replace(setup, mesh=Mesh.through(edges, PYOMO_DEGREE, ocp.phases.knots.t))
    return PyomoNlp(Transcription(setup, start.guess), False).named()
