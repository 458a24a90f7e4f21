"""The best so far: the checked optima, and the policies that stand in where there is none."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp.errors import InputError
from ocp.model.problem import Problem
from ocp.numerics.policy import Policy, admissible
from ocp.numerics.scaling import Scales
from ocp.runtime import progress
from ocp.solver.checks.agreement import gaps
from ocp.solver.checks.constraints import relative_violations
from ocp.solver.checks.verification import Checked
from ocp.solver.direct.collocation import MeshSolution
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.tabulation import close_rows, policy_of
from ocp.solver.runs import ENDS, Run, follow_closely
from ocp.solver.search import irregular
from ocp.solver.search.guesses import Sketch
from ocp.solver.tuning import CHECK, check_tolerance

_SIMULATED = 4  # of the meshes' answers, and of the rough runs
_BLENDS = (0.003, 0.03, 0.1, 0.3)  # shares of a safe policy, mixed in to mend a broken constraint


@dataclass(frozen=True, eq=False)
class Optimum:
    checked: Checked
    last: MeshSolution
    first: MeshSolution
    from_sweep: bool

    @property
    def objective(self) -> float:
        return self.checked.objective


class Feasible(NamedTuple):
    """An accurate `run`. `error` estimates how far it is from its optimum; `broken` is relative."""

    run: Run
    error: float
    broken: float
    scales: Scales


class BestSoFar:
    """Policies are simulated closely only when asked for, so a search that ends well pays nothing.

    `optima` are distinct, and the best comes first.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem = problem
        self._tol = tol
        self.optima: list[Optimum] = []
        self._answers: list[tuple[Extremal, float]] = []  # of meshes, with their estimated errors
        self._stand_ins: list[tuple[Extremal, float]] = []
        self._runs: list[tuple[Run, Scales]] = []  # rough ones that keep the constraints
        self._judged: dict[object, Feasible | None] = {}
        self.history: list[Extremal] = []  # the answers from the present start
        self._irregular: tuple[str, list[Extremal]] | None = None

    def add(self, optimum: Optimum, tol: float, listed: bool = True) -> None:
        """Unless it is a known one, within `tol`. One that is not `listed` replaces the best."""
        for known in self.optima:
            gap = gaps(optimum.checked.extremal, known.checked.extremal)
            # Linear controls can differ much at no cost, so there the objective alone decides.
            alike = gap.control < 0.1 or not optimum.last.setup.smooth
            if gap.objective < 10 * tol and alike:
                return
        optima = sorted([*self.optima, optimum], key=lambda one: one.objective)
        if not listed and self.optima:
            optima.remove(self.optima[0] if optima[0] is optimum else optimum)
        self.optima = optima

    def offer(self, extremal: Extremal, error: float) -> None:
        """A mesh's answer, with its estimated `error`."""
        self._answers.append((extremal, error))
        self.history.append(extremal)
        best, error = min(self._answers, key=_at_worst)
        progress.report(
            best=f"best {self._problem.model.sign * best.objective:.7g}, error {error:.0e}"
        )

    def offer_stand_in(self, extremal: Extremal, error: float) -> None:
        """A policy of the sweep's that has not been checked."""
        self._stand_ins.append((extremal, error))

    def offer_run(self, run: Run, scales: Scales) -> None:
        if isinstance(run, Sketch) or run.objective == np.inf:
            return
        if relative_violations(run.system, run.path, scales).max(initial=0) <= CHECK.broken:
            self._runs.append((run, scales))

    @property
    def has_answers(self) -> bool:
        """Whether some mesh has been solved."""
        return bool(self._answers)

    def close_history(self) -> None:
        """Notes if the answers from one start tend to an optimum that no mesh can hold."""
        if not self._irregular and (found := irregular.remedy(self.history)):
            self._irregular = (found, self.history)
        self.history = []

    @property
    def remedy(self) -> str | None:
        """What to change in the problem, if its optimum is one that no mesh can hold."""
        return self._irregular[0] if self._irregular else None

    def feasible(self, bar: float = np.inf, slack: float = CHECK.broken) -> Feasible | None:
        """The best policy below the `bar` that keeps the constraints within the `slack`."""
        answers = sorted((a for a in self._answers if _at_worst(a) < bar), key=_at_worst)
        runs = sorted((r for r in self._runs if r[0].objective < bar), key=lambda r: r[0].objective)
        found = [self._of_answer(*answer) for answer in answers[:_SIMULATED]]
        stand_ins = sorted((a for a in self._stand_ins if a[0].objective < bar), key=_at_worst)
        found += [self._of_answer(*answer) for answer in stand_ins[:_SIMULATED]]
        for run, scales in runs[:_SIMULATED]:
            if run not in self._judged:
                self._judged[run] = self._judge(run.policy, scales, np.inf)
            found.append(self._judged[run])
        if self._irregular:
            extremal, error = min(self._answers, key=_at_worst)
            for first in {self._answers[0][0], self._irregular[1][0]}:
                if policy := irregular.alternating(first, self._irregular[1]):
                    found.append(self._judge(policy, extremal.scales, error))
        for optimum in self.optima[:1]:
            found.append(
                Feasible(optimum.checked.run, self._tol, 0, optimum.checked.extremal.scales)
            )
        good = [one for one in found if one and one.run.objective < bar and one.broken <= slack]
        return min(good, key=lambda one: one.run.objective, default=None)

    def better_than_optimum(self) -> Run | None:
        return self.better_than(self.optima[0].checked)

    def better_than(self, best: Checked) -> Run | None:
        """A policy that keeps the constraints as well as an optimum does, and beats it."""
        limit = check_tolerance(self._tol)
        found = self.feasible(
            best.objective - 10 * limit * best.extremal.scales.objective, limit / 10
        )
        return found.run if found else None

    def _of_answer(self, extremal: Extremal, error: float) -> Feasible | None:
        if extremal not in self._judged:
            policy = policy_of(extremal, close_rows(extremal, 1e-6)[0])
            found = self._judge(policy, extremal.scales, error)
            for share, (safe, _) in itertools.product(_BLENDS, self._runs[:_SIMULATED]):
                if found:
                    break
                found = self._judge(_blended(policy, safe.policy, share), extremal.scales, error)
            if found:
                off = abs(found.run.objective - extremal.objective) / extremal.scales.objective
                found = found._replace(error=error + off)
            self._judged[extremal] = found
        return self._judged[extremal]

    def _judge(self, policy: Policy, scales: Scales, error: float) -> Feasible | None:
        try:
            system = policy.applied_to(self._problem)
            t, u, _ = policy.rows(system, ENDS)
            controls = dict(zip(self._problem.controls, admissible(system, t, u).T, strict=True))
            run, lost = follow_closely(self._problem, Policy(t, controls, policy.values))
        except InputError:
            return None
        if lost or run.objective == np.inf:
            return None
        broken = float(relative_violations(run.system, run.path, scales).max(initial=0))
        return Feasible(run, error, broken, scales) if broken <= CHECK.broken else None


def _blended(policy: Policy, safe: Policy, share: float) -> Policy:
    safe = safe.ending(policy.t[-1])
    controls = {
        name: u + share * (np.interp(policy.t, safe.t, safe.controls[name]) - u)
        for name, u in policy.controls.items()
        if name in safe.controls
    }
    values = {name: v + share * (safe.values[name] - v) for name, v in policy.values.items()}
    return replace(policy, controls=controls, values=values)


def _at_worst(answer: tuple[Extremal, float]) -> float:
    extremal, error = answer
    return extremal.objective + error * extremal.scales.objective
