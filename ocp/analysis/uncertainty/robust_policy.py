"""Finds the robust policy: for every scenario, or within a risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

from ocp.analysis.uncertainty.chance_constraints import training_count, within_risk
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.monte_carlo import Candidate, simulate_samples, thinned
from ocp.analysis.uncertainty.robust import Scenario, robust_problem
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.search.guesses import Guess
from ocp.solver.search.starts.landscape import is_rugged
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

    @cached_property
    def _nominal(self) -> Candidate:
        return Candidate.of(self.nominal, self._problem.interventions)

    def candidate_of(self, solution: Solution) -> Candidate:
        """As it applies to the problem itself, and not to its copies."""
        own = self._nominal.policy
        return replace(self._nominal, policy=thinned(solution, {*own.controls, *own.values}))

    def _solve(self, weighed: list[Scenario], held: list[Scenario], near: Solution) -> Solution:
        """From the policy of `near`, and from others too where the objective has many valleys."""
        typical = self.nominal.objective or 0
        level = self.level if len(weighed) > 1 else None
        copied = robust_problem(self._problem, self.draws.names, weighed + held, level, typical)
        options = self.options
        if not (options.starts or is_rugged(copied)):
            options = replace(options, starts=1)
        return solve(copied, "direct", options, Guess(self.candidate_of(near).policy))

    def _excess(self, rows: Array, solution: Solution) -> Array:
        candidates = [self.candidate_of(solution)]
        return simulate_samples(self._problem, candidates, self.draws.names, rows).excess[:, 0]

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
        middle = [Scenario(training.mean(axis=0), 1, ())]
        held = list[Scenario]()
        first = search(partial(self._solve, middle), self.nominal, held)
        return search(partial(self._solve, weighed), self._solve(weighed, held, first), held), rows
