"""Every installed back end and the sweep, on one problem."""

from __future__ import annotations

import time
from typing import Any

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.runtime.extras import installed
from ocp.solver.checks.agreement import NOT_COMPARED, gaps
from ocp.solver.direct.backends import BACKENDS
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.options import Options
from ocp.solver.ordinary import Run, run_direct, run_indirect


@ignoring_float_errors
def compare_methods(
    problem: Problem,
    *,
    tol: float = 1e-6,
    starts: int | None = None,
    time_limit: float | None = None,
) -> dict[str, Any]:
    """What ``ocp compare --json`` prints. Gaps are to the first answer; each gets `time_limit`.

    None of them sees another's answer.
    """
    problem.model.require_objective()
    problem.model.refuse_special(
        "compare", "use `ocp solve`, with --backend cyipopt for a second opinion"
    )
    options = {name: Options(tol, starts, name) for name in BACKENDS}
    system, first = System(problem), None
    rows: dict[str, dict[str, Any]] = {}
    for name in (*BACKENDS, "indirect"):
        available = name not in options or installed(name)
        with deadline.time_limit(time_limit):
            began = time.perf_counter()
            try:
                run = (
                    run_direct(system, options[name], Incumbent(system))
                    if name in options
                    else run_indirect(system, tol)
                )
            except InputError as error:
                run = Run(
                    error=SolveError(str(error), "not_applicable" if available else "not_installed")
                )
            except deadline.OutOfTime as error:
                run = Run(error=SolveError(str(error)))
        rows[name] = run.to_dict(problem.model.sign) | {"seconds": time.perf_counter() - began}
        rows[name] |= NOT_COMPARED
        if run.answer and first:
            rows[name] |= gaps(first.trajectory, run.answer.trajectory).to_dict()
        first = first or run.answer
    if not first:
        raise SolveError(rows["casadi"]["message"], rows["casadi"]["status"], {"methods": rows})
    warnings = [f"{name}: {row['message']}" for name, row in rows.items() if "message" in row]
    warnings += [
        f"{name} does not agree with the first answer."
        for name, row in rows.items()
        if row["agree"] is False
    ]
    return {"status": "optimal", "methods": rows, "warnings": warnings}
