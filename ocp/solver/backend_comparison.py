"""Every installed back end and the sweep, on one problem."""

from __future__ import annotations

import time
from typing import Any

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.runtime import deadline
from ocp.runtime.extras import installed
from ocp.solver.checks.agreement import NOT_COMPARED, gaps
from ocp.solver.methods import Outcome, by_collocation, by_sweep, skipped
from ocp.solver.optimization import refuse_ill_posed
from ocp.solver.options import BACKENDS, DEFAULT_TOL, Options, size_of
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search
from ocp.solver.today.remainder import remainder
from ocp.solver.tuning import SIZE


@ignoring_float_errors
def compare_methods(
    problem: Problem,
    *,
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
) -> dict[str, Any]:
    """What ``ocp compare --json`` prints. Gaps are to the first answer; each gets `time_limit`.

    None of them sees another's answer.
    """
    refuse_ill_posed(problem)
    problem = remainder(problem, tol)
    first = None
    rows: dict[str, dict[str, Any]] = {}
    for name in (*BACKENDS, "indirect"):
        direct = name in BACKENDS
        search = Search(
            problem, Options(tol, starts, name if direct else BACKENDS[0]).suited_to(problem), ORDER
        )
        with deadline.time_limit(time_limit):
            began = time.perf_counter()
            try:
                if direct and size_of(problem) > SIZE.too_large:
                    outcome = skipped(problem)
                else:
                    outcome = by_collocation(search) if direct else by_sweep(search)
            except InputError as error:
                status = "not_installed" if direct and not installed(name) else "not_applicable"
                outcome = Outcome(error=SolveError(str(error), status))
            except deadline.OutOfTime as error:
                outcome = Outcome(error=SolveError(str(error)))
        rows[name] = outcome.to_dict(problem.model.sign) | {"seconds": time.perf_counter() - began}
        rows[name] |= NOT_COMPARED
        if outcome.answer and first:
            rows[name] |= gaps(first.extremal, outcome.answer.extremal).to_dict()
        first = first or outcome.answer
    if not first:
        told = rows["indirect" if rows["casadi"]["status"] == "skipped" else "casadi"]
        raise SolveError(told["message"], told["status"], {"methods": rows})
    warnings = [f"{name}: {row['message']}" for name, row in rows.items() if "message" in row]
    warnings += [
        f"{name} does not agree with the first answer."
        for name, row in rows.items()
        if row["agree"] is False
    ]
    return {"status": "optimal", "methods": rows, "warnings": warnings}
