"""Expressions along a simulation as functions of chosen inputs, for any kind of model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.numerics.along_policy import values_along
from ocp.numerics.arrays import Array
from ocp.numerics.observables import Observables
from ocp.numerics.policy import Policy
from ocp.solver.runs import ENDS


@dataclass(frozen=True)
class SimulatedObservables:
    """As `Observables`, but each call simulates afresh, and leaves the slopes at zero."""

    problem: Problem
    formulas: Sequence[Formula]
    names: Sequence[str]
    times: Array
    gradients: bool = False
    since: Array | None = None
    policy: Policy | None = None

    def with_breaks_of(self, problem: Problem) -> SimulatedObservables:
        return self

    def __call__(self, theta: Array) -> Array:
        found = np.zeros((len(self.times), 1 + len(theta) * self.gradients, len(self.formulas)))
        try:
            problem = self.problem.with_values(dict(zip(self.names, theta.tolist(), strict=True)))
            policy = self.policy or Policy.idle(problem)
            system = policy.applied_to(problem)
            t, u, x0 = policy.rows(system, ENDS)
            found[:, 0] = values_along(system, t, u, x0, self.formulas, self.times, self.since)
        except (InputError, SolveError):
            found[:] = np.nan
        return found


def observables_of(problem: Problem) -> type[Observables | SimulatedObservables]:
    return SimulatedObservables if problem.model.special else Observables
