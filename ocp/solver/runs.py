"""A policy, simulated in the model as its author wrote it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, peak
from ocp.numerics.policy import Policy, admissible, even_shares
from ocp.numerics.simulation.integrator import MAX_SWITCHES, Integrator, integrate
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, objective_of
from ocp.solver.tuning import SEARCH

_SHOWN_VALUES = 200_000  # of the states, in the table of a large model
ENDS = np.array([0.0, 1.0])
# The rows of a trial, as shares of the horizon. They are denser where a transient may be.
TRIAL_SHARES = np.concatenate([[0], np.geomspace(1e-4, 0.02, 12)[:-1], np.linspace(0.02, 1, 80)])


@dataclass(frozen=True, eq=False)
class Run:
    """The `system` has the policy's decided values and end, and the events that came of it."""

    system: System
    path: Trajectory

    @classmethod
    def of(cls, system: System, path: Trajectory) -> Run:
        reacted = system.problem.reacting(path.reactions)
        return cls(system if reacted is system.problem else System(reacted), path)

    @property
    def problem(self) -> Problem:
        return self.system.problem

    @cached_property
    def policy(self) -> Policy:
        return Policy.of(self.problem, self.path)

    @cached_property
    def objective(self) -> float:
        """As minimised. It is infinite where the run failed."""
        value = objective_of(self.system, self.path) if self.path.complete else math.nan
        return value if math.isfinite(value) else math.inf

    @cached_property
    def is_bounded(self) -> bool:
        """Whether it is fit to scale the states by: it is complete, and is not blowing up."""
        x = self.path.x[:, : len(self.problem.states)]
        sizes = peak(x)
        earlier = peak(x[: 2 * len(x) // 3])
        exploding = (sizes > 1e5 * np.abs(x[0]).max()) & (sizes > 100 * earlier) & (earlier > 0)
        return self.path.complete and not exploding.any()


def follow(problem: Problem, policy: Policy, shares: Array, rtol: float) -> Run:
    """At the policy's rows, and at these `shares` of the horizon."""
    system = policy.applied_to(problem)
    return Run.of(system, integrate(system, *policy.rows(system, shares), rtol))


def trial(
    problem: Problem,
    policy: Policy,
    rtol: float = SEARCH.trial_rtol,
    most_switches: int = MAX_SWITCHES,
    shares: Array = TRIAL_SHARES,
) -> Run:
    """A rough run of the admissible policy that is nearest to `policy`."""
    values = {}
    for name, value in policy.values.items():
        if limits := problem.decided.get(name) or problem.initial.get(name):
            values[name] = min(max(value, limits.low), limits.high)
    policy = policy.with_values(values)
    system = policy.applied_to(problem)
    t, u, x0 = policy.rows(system, shares)
    integrator = Integrator(system, t, admissible(system, t, u), x0, rtol)
    return Run.of(system, integrator(system.p, x0, most_switches=most_switches).at_rows())


def follow_closely(problem: Problem, policy: Policy) -> tuple[Run, list[str]]:
    """An accurate run, with a row at every peak; and a warning for each state that it lost.

    Errors are measured absolutely where a state is small. If one grows back from such a trough,
    the run is repeated with its relative error held throughout.
    """
    system = policy.applied_to(problem)
    count = int(np.clip(_SHOWN_VALUES // system.nx, 100, 500)) + 1
    is_dense = len(policy.t) >= 100 and not problem.past
    t, u, x0 = policy.rows(system, ENDS if is_dense else even_shares(count))
    simulation = Integrator(system, t, u, x0, 1e-10)(system.p, x0)
    lost = []
    if (troughs := simulation.troughs()).any():
        floor = np.where(troughs, 1e-280, 1)
        again = Integrator(system, t, u, x0, 1e-9, floor, spare_steps=300_000)(system.p, x0)
        if again.at_rows().complete and not again.troughs().any():
            simulation = again
        else:
            lost = [name for name, fell in zip(problem.states, troughs, strict=False) if fell]
    warnings = [
        f"{name} falls too low to be followed, and then grows back, so what comes after is not "
        f"reliable. Write the model in log({name})."
        for name in lost
    ]
    return Run.of(system, simulation.through_peaks()), warnings
