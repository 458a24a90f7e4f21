"""Finds the robust policy: for every scenario, or within a risk."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ocp.analysis.economics.plans import extra_cost
from ocp.analysis.uncertainty.chance_constraints import training_count, within_risk
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.margins import Tightened, with_margins
from ocp.analysis.uncertainty.monte_carlo import Candidate, MonteCarlo, simulate_samples, thinned
from ocp.analysis.uncertainty.noisy_runs import simulate_with_noise
from ocp.analysis.uncertainty.robust import Scenario, refuse_unshared, robust_problem
from ocp.errors import InputError, suggest
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.sampling import check_count
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.search.guesses import Guess
from ocp.solver.search.starts.landscape import is_rugged
from ocp.solver.solution import Solution

_MEASURES = ("mean", "cvar")
_OTHER_SEED = 1_000_003


def check_level(level: float) -> None:
    if not 0 <= level < 1:
        raise InputError(
            f"the level of the CVaR is {level:g}\n    choose a share below 1, such as 0.9"
        )


@dataclass(frozen=True)
class Caution:
    """The `measure` of the objective over so many `scenarios`, with the `level` of the CVaR.

    Each constraint may break with the chance `risk`, or if that is None in no scenario.
    """

    measure: str
    scenarios: int
    level: float
    risk: float | None

    def check(self, problem: Problem, draws: InputSampler, noise: bool) -> None:
        model = problem.model
        risk = self.risk
        model.require_objective()
        if risk is not None and not 0 < risk < 1:
            fix = "choose a share between 0 and 1, such as 0.05"
            raise InputError(f"the risk is {risk:g}\n    {fix}")
        if risk is not None and not model.constraints:
            raise model.root["constraints"].error(
                "--risk needs a constraint", "add one, or drop --risk"
            )
        if self.measure not in _MEASURES:
            fix = suggest(str(self.measure), _MEASURES)
            raise InputError(f"unknown measure '{self.measure}'\n    {fix}")
        if noise and risk is not None:
            if self.measure == "cvar":
                raise InputError("--cvar does not support --risk with --noise\n    leave one out")
            return
        if not draws.names:
            raise model.root["uncertainty"].error(
                "--robust needs an uncertain input", "add one; or use --risk 0.05 with --noise"
            )
        refuse_unshared(problem, draws.names)
        check_count(self.scenarios, len(draws.names), 1, 0)

    def confirmation(self, tested: Mapping[str, Any], warnings: list[str]) -> dict[str, Any]:
        if (risk := self.risk) is None:
            return {}
        chances = tested["robust"]["chance_of_breaking"]
        above = {text: chance for text, chance in chances.items() if chance > risk}
        warnings += [
            f"the risk is not confirmed: {text} is broken in {chance:.1%} of the fresh samples. "
            "Use more samples, or a smaller risk."
            for text, chance in above.items()
        ]
        count = tested["tested_on"]
        if few := count * risk < 3:
            warnings.append(f"{count} samples are too few to confirm a risk of {risk:g}.")
        return {"risk": risk, "confirmed": not (above or few)}


@dataclass(frozen=True)
class Cautious:
    """The robust policy, and the scenarios that it was found for. Noisy runs are always fresh."""

    solution: Solution
    candidate: Candidate
    scenarios: Array
    summary: dict[str, Any]

    def unseen(self, rows: Array) -> Mask:
        return np.asarray(~(rows[:, None] == self.scenarios).all(axis=2).any(axis=1))


@dataclass(frozen=True)
class Robust:
    nominal: Solution
    draws: InputSampler
    options: Options
    caution: Caution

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
        is_tail = self.caution.measure == "cvar" and len(weighed) > 1
        level = self.caution.level if is_tail else None
        copied = robust_problem(self._problem, self.draws.names, weighed + held, level, typical)
        options = self.options
        if not (options.starts or is_rugged(copied)):
            options = replace(options, starts=1)
        return solve(copied, "direct", options, Guess(self.candidate_of(near).policy))

    def _excess(self, rows: Array, solution: Solution) -> Array:
        candidates = [self.candidate_of(solution)]
        simulated = simulate_samples(self._problem, candidates, self.draws.names, rows)
        return np.asarray(simulated.excess[:, 0] / simulated.sizes[0])

    def find(self, seed: int, noise: bool) -> Cautious:
        caution = self.caution
        more: dict[str, Any] = {}
        if noise and caution.risk is not None:
            found = self._with_margins(seed + _OTHER_SEED, caution.risk)
            solution = found.solution
            scenarios = np.zeros((0, len(self.draws.names)))
            more = {"margins": found.margins, "margin_cost": self._cost_of(solution)}
        else:
            solution, scenarios = self._for_scenarios(seed)
        summary = {
            "measure": caution.measure,
            "level": caution.level,
            "scenarios": len(scenarios),
            "trained_objective": solution.objective,
            "policy": solution.policy,
            "decisions": solution.decisions,
        }
        return Cautious(solution, self.candidate_of(solution), scenarios, summary | more)

    def _cost_of(self, solution: Solution) -> dict[str, float]:
        """Its change from the nominal policy, by the equations and at the file's values."""
        nominal = self.nominal
        changes = {"objective": (solution.objective or 0) - (nominal.objective or 0)}
        if self._problem.model.economics:
            changes["cost"] = extra_cost(solution.cost, nominal.cost)
            changes["burden"] = solution.burden - nominal.burden
        return changes

    def _with_margins(self, seed: int, risk: float) -> Tightened:
        rows = self.draws.sample(2 * training_count(risk), seed)

        def runs_under(solution: Solution) -> MonteCarlo:
            candidates = [self.candidate_of(solution)]
            return simulate_with_noise(self._problem, candidates, self.draws.names, rows, seed)

        return with_margins(self.nominal, self.options, risk, runs_under)

    def _for_scenarios(self, seed: int) -> tuple[Solution, Array]:
        """The policy, and the scenarios that it was found for."""
        count = self.caution.scenarios
        risk = self.caution.risk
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
