"""Finds the robust policy: for every scenario, or within a risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from ocp.analysis.uncertainty.chance_constraints import training_count, within_risk
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.monte_carlo import Policy, simulate_samples
from ocp.analysis.uncertainty.robust import Scenario, robust_problem
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.integration import integrate
from ocp.numerics.system import System
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.simulation import policy_rows
from ocp.solver.solution import Solution

_OTHER_SEED = 1_000_003


@dataclass(frozen=True)
class Robust:
    """`level` is that of the CVaR, or None for the mean."""

    nominal: Solution
    draws: InputSampler
    options: Options
    level: float | None

    @property
    def _problem(self) -> Problem:
        return self.nominal.problem

    def policy_of(self, solution: Solution) -> Policy:
        """As it applies to the problem itself, and not to its copies."""
        own = Policy.of(self.nominal, self._problem.interventions)
        columns = Policy.of(solution, own.controls).columns
        return replace(own, columns={name: columns[name] for name in own.columns})

    def _solve(self, weighed: list[Scenario], held: list[Scenario], near: Solution) -> Solution:
        typical = self.nominal.objective or 0
        level = self.level if len(weighed) > 1 else None
        copied = robust_problem(self._problem, self.draws.names, weighed + held, level, typical)
        system, columns = System(copied), {name: near[name] for name in ("t", *copied.controls)}
        start = integrate(system, *policy_rows(system, columns), 1e-6)
        return solve(copied, "direct", self.options, start if start.complete else None)

    def _excess(self, rows: Array, solution: Solution) -> Array:
        policies = [self.policy_of(solution)]
        return simulate_samples(self._problem, policies, self.draws.names, rows).excess[:, 0]

    def find(self, count: int, seed: int, risk: float | None) -> tuple[Solution, Array]:
        """The policy, and the scenarios that it was found for."""
        rows = self.draws.sample(count, seed + _OTHER_SEED)
        every = range(len(self._problem.model.constraints) if risk is None else 0)
        weighed = [Scenario(row, 1 / count, every) for row in rows]
        if risk is None:
            return self._solve(weighed, [], self.nominal), rows
        training = self.draws.sample(training_count(risk), seed + 2 * _OTHER_SEED)
        search = partial(within_risk, risk, training, partial(self._excess, training))
        # The samples to hold are found with one scenario in the objective, which costs far less.
        middle, held = [Scenario(training.mean(axis=0), 1, ())], list[Scenario]()
        first = search(partial(self._solve, middle), self.nominal, held)
        return search(partial(self._solve, weighed), self._solve(weighed, held, first), held), rows
