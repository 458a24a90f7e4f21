"""The same NLP, solved by the system's IPOPT through cyipopt."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp.numerics.arrays import Array, Index
from ocp.numerics.evaluation import nonzeros
from ocp.runtime import deadline, interrupts
from ocp.runtime.extras import require
from ocp.solver.direct.attempts import Stop
from ocp.solver.direct.nlp.ipopt import starting_point
from ocp.solver.direct.nlp.sparse_nlp import Nlp, NlpResult

# Solved, acceptable, step too small, and the feasible point of a square problem all count.
_STOPS = {**dict.fromkeys((0, 1, 3, 6), Stop.CONVERGED), -1: Stop.BUDGET}
_STOPS |= {2: Stop.INFEASIBLE, -13: Stop.UNDEFINED}


class _Callbacks:
    """The methods that `cyipopt.Problem` calls. It wants the Hessian's lower triangle."""

    def __init__(self, nlp: Nlp) -> None:
        self.nlp = nlp
        self.shifts: list[float] = []
        self.interrupts: list[int] = []

    def objective(self, w: Array) -> float:
        return float(nonzeros(self.nlp.values, w, None)[0][0])

    def constraints(self, w: Array) -> Array:
        return nonzeros(self.nlp.values, w, None)[1]

    def gradient(self, w: Array) -> Array:
        return np.nan_to_num(nonzeros(self.nlp.gradient, w, None)[1], posinf=1e100, neginf=-1e100)

    def jacobian(self, w: Array) -> Array:
        return self._finite(nonzeros(self.nlp.jacobian, w, None)[1])

    def jacobianstructure(self) -> tuple[Index, ...]:
        return tuple(np.array(self.nlp.jacobian.sparsity_out(1).get_triplet(), int))

    def hessian(self, w: Array, multipliers: Array, factor: float) -> Array:
        return self._finite(nonzeros(self.nlp.hessian, w, None, factor, multipliers)[0])

    def hessianstructure(self) -> tuple[Index, ...]:
        return tuple(np.array(self.nlp.hessian.sparsity_out(0).get_triplet(), int)[::-1])

    def intermediate(self, *progress: float) -> bool:
        deadline.remaining()
        self.shifts.append(progress[7])
        return not self.interrupts

    @staticmethod
    def _finite(values: Array) -> Array:
        """Older versions of IPOPT hand NaN on to MUMPS, which can crash on it."""
        if not np.isfinite(values).all():
            raise require("cyipopt").CyIpoptEvaluationError
        return values


def solve(nlp: Nlp, options: dict[str, Any]) -> NlpResult:
    callbacks = _Callbacks(nlp)
    sizes = (len(nlp.guess), len(nlp.row_bounds[0]))
    problem = require("cyipopt").Problem(*sizes, callbacks, *nlp.bounds, *nlp.row_bounds)
    for name, value in options.items():
        if name != "max_wall_time":  # not in IPOPT before 3.14; `intermediate` keeps the time
            problem.add_option(name, value)
    guess, of_bounds = starting_point(nlp)
    start = {}
    if of_bounds is not None and nlp.multipliers is not None:
        start = {
            "lagrange": list(nlp.multipliers),
            "zl": list((-of_bounds).clip(0)),
            "zu": list(of_bounds.clip(0)),
        }
    with interrupts.deferred() as callbacks.interrupts:
        w, info = problem.solve(guess, **start)
    return NlpResult(
        stop=_STOPS.get(info["status"], Stop.STALLED),
        variables=w,
        rows=info["g"],
        multipliers=info["mult_g"],
        objective=float(info["obj_val"]),
        iterations=max(len(callbacks.shifts) - 1, 0),
        nonconvex=len(callbacks.shifts) < 2 or any(shift > 0 for shift in callbacks.shifts[-3:]),
    )
