"""Solves a hybrid problem: a search for where to start, and from there its `Translation`.

The translation passes the usual check, across its jumps too. Its policy is then simulated in the
model as the user wrote it, and must give the same objective and keep the constraints.
"""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ocp.errors import InputError, Interrupted, SolveError
from ocp.model.language.expression import COMPARISONS, walk
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.numerics.integration import Path
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.solver.checks.verification import check_tolerance
from ocp.solver.feasible import best_unproven, unproven_error
from ocp.solver.hybrid.landscape import Landscape
from ocp.solver.hybrid.phases import Phases, sizes_of
from ocp.solver.hybrid.translation import Translation
from ocp.solver.policy_table import Columns
from ocp.solver.simple_policies import constant_policies
from ocp.solver.simulation import following
from ocp.solver.solution import Solution

log = logging.getLogger("ocp")

Solver = Callable[[Problem, Path, int | None], Solution]

_ORDERS = 12  # of events, tried from one start
_STARTS = 3
_PAST = 0.05  # of the move so far: how far to go on, so that two events pass one another
_APART = 1e-4  # of a decided value's size: a nudge that parts events which only happen to meet


def _refuse(problem: Problem) -> None:
    model, free = problem.model, set(problem.undecided)
    fixed = [model.start, model.end if isinstance(model.end, Formula) else None]
    fixed += [f for spec in model.decided.values() for f in spec.settings.values()]
    for spec in model.controls.values():
        fixed += [f for key, f in spec.settings.items() if key not in ("from", "until", "guess")]
        fixed += spec.levels
    for formula in filter(None, fixed):
        if used := model.reached([formula]) & free:
            raise formula.entry.error(
                f"this cannot depend on the decided value {min(used)}",
                "state the limit under [constraints]; a free final time is end = { min = … }",
            )


def _refuse_uneven_time(problem: Problem) -> None:
    """Where time stands still or stretches, neither of these keeps its meaning."""
    what = next(iter(problem.model.hybrid))
    if problem.end.free:
        raise problem.model.end.entry.error(
            f"a free final time cannot go with {what}", "fix the end"
        )
    for name, control in problem.limits.items():
        if control.rate and not control.step:
            raise problem.model.controls[name].entry.error(
                f"a rate without a step cannot go with {what}", "give the control a short `step`"
            )


@dataclass
class _Search:
    problem: Problem
    solver: Solver
    tol: float
    optima: list[Solution] = field(default_factory=list)
    feasible: list[Solution] = field(default_factory=list)  # every run that keeps the constraints
    errors: list[SolveError] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    iterations: int = 0

    def value(self, run: Solution) -> float:
        return self.problem.model.sign * (run.objective or 0)

    def run(self, columns: Columns) -> Solution:
        run = following(self.problem, columns)
        if all(c.relative_violation <= check_tolerance(self.tol) for c in run.constraints):
            self.feasible.append(run)
        return run

    def anchor(self, columns: Columns) -> Solution:
        """Nudged towards the middle of each range."""
        problem, moved = self.problem.deciding({}), {}
        for i, (name, size) in enumerate(sizes_of(problem).items()):
            value, step = float(columns[name][0]), _APART * size / math.sqrt(2 + i)
            moved[name] = np.array(
                [value + (step if value + step < problem.decided[name].high else -step)]
            )
        return following(problem, columns | moved)

    def _checked(self, inner: Solution, columns: Columns) -> Solution | None:
        """The answer in the user's model, if it holds there."""
        run, objective = self.run(columns), inner.objective or 0
        size = max(
            abs(objective), inner.found.best.trajectory.scales.objective if inner.found else 0
        )
        if not self.feasible or run is not self.feasible[-1]:
            return None
        if not abs((run.objective or 0) - objective) <= check_tolerance(self.tol) * size:
            return None
        problem, t, sign = run.problem, columns["t"], self.problem.model.sign
        # Each row reads the segment on its own side of a jump.
        i = np.clip(np.searchsorted(t, run.path.clock[:, 1]) - 1, 0, len(t) - 2)
        share = np.nan_to_num((run.t - t[i]) / (t[i + 1] - t[i])).clip(0, 1)[:, None]
        values = sign * np.column_stack([columns[f"costate_{name}"] for name in problem.states])
        costate = values[i] * (1 - share) + values[i + 1] * share
        costate[[0, -1]] = values[[0, -1]]
        costate = np.pad(costate, ((0, 0), (0, run.path.x.shape[1] - costate.shape[1])))
        pairs = zip(run.constraints, inner.constraints, strict=False)
        statuses = [replace(own, shadow_price=other.shadow_price) for own, other in pairs]
        check = inner.evidence["check"] | {"simulated_objective": run.objective}
        warnings = [
            *problem.warnings,
            *(w for w in inner.warnings if w not in inner.problem.warnings),
        ]
        return replace(
            run,
            constraints=statuses,
            warnings=warnings,
            costate=costate,
            evidence={**inner.evidence, "check": check},
        )

    def _descend(self, columns: Columns, starts: int | None) -> Solution:
        best = None
        for _ in range(_ORDERS):
            translation = Translation(self.anchor(columns))
            try:
                inner = self.solver(translation.problem, translation.start(), starts)
            except SolveError as error:
                if error.solution:
                    self.run(translation.columns(error.solution))
                if best:
                    return best
                raise
            self.iterations += inner.evidence["methods"]["direct"]["iterations"]
            found, blocked = (
                self._checked(inner, translation.columns(inner)),
                translation.is_blocked(inner),
            )
            log.debug(
                "objective %.9g, %s", inner.objective, found.decisions if found else "not confirmed"
            )
            if (
                found
                and best
                and self.value(found) > self.value(best) - self.tol * abs(self.value(best))
            ):
                return min(found, best, key=self.value)
            if found and not blocked:
                return found
            best, columns = found or best, translation.columns(inner, _PAST * blocked)
        raise SolveError("the order of the events did not settle")

    def descend(self, columns: Columns, starts: int | None) -> None:
        try:
            self.optima.append(self._descend(columns, starts))
        except SolveError as error:
            if error.status == "unbounded":
                raise
            log.debug("%s", error)
            self.errors.append(error)

    def failure(self, reason: str, status: str = "failed") -> SolveError:
        return unproven_error(self.feasible, reason, self.tol, status)


def _first_run(search: _Search, policies: list[Columns]) -> tuple[Columns, Solution]:
    """The first of the `policies` that can be simulated."""
    for policy in policies[:-1]:
        with contextlib.suppress(InputError, SolveError):
            return policy, search.run(policy)
    return policies[-1], search.run(policies[-1])


def _explore(search: _Search, starts: int | None, guess: Columns | None) -> int:
    """Returns the number of starts."""
    problem, policies = search.problem, constant_policies(search.problem)
    given = (
        [{n: v for n, v in policies[0].items() if n in problem.decided} | guess] if guess else []
    )
    policy, run = _first_run(search, given + policies)
    phases = Phases.of(search.anchor(policy).problem)
    if not phases.is_plain or problem.model.triggers:
        _refuse_uneven_time(problem)
    if not is_rugged(problem) or starts == 1:
        search.descend(policy, starts if not problem.model.triggers else 1)
        for other in (
            policies[1:] if problem.model.triggers and problem.controls and starts != 1 else ()
        ):
            search.descend(other, 1)  # another policy can lead to another number of switches
        return 0
    if System(problem.using(problem.controls)).has_choices:
        search.descend(policy, 1)
        policy = search.optima[0].columns if search.optima else policy
    landscape = Landscape(problem, policy, abs(run.objective or 0) or 1)
    valleys, tried = landscape.valleys()
    search.warnings += landscape.warnings
    log.debug("%d simulations found %d valleys", tried, len(valleys))
    for valley in valleys[: starts or _STARTS]:
        with contextlib.suppress(SolveError):
            search.run(valley)
        search.descend(valley, 1)
    return len(search.optima) + len(search.errors)


def is_rugged(problem: Problem) -> bool:
    """Whether a decided value sets a time, enters a condition, or can move a trigger."""
    model = problem.model
    timed = [f for pulse in model.pulses for f in (*pulse.times, *pulse.schedule.values())]
    timed += [
        s.settings[k] for s in model.controls.values() for k in ("from", "until") if k in s.settings
    ]
    for formula in model.formulas():
        for node in walk(formula.node):
            if node.op in (*COMPARISONS, "floor", "at"):
                timed.append(Formula(node.args[1] if node.op == "at" else node, formula.entry))
    return bool(
        model.reached(timed) & {*problem.undecided} or (model.triggers and problem.undecided)
    )


def solve_hybrid(
    problem: Problem, solver: Solver, tol: float, starts: int | None, guess: Columns | None
) -> Solution:
    _refuse(problem)
    search, notes = _Search(problem, solver, tol), []
    try:
        count = _explore(search, starts, guess)
    except KeyboardInterrupt:
        if kept := best_unproven(search.feasible, "interrupted", tol):
            raise Interrupted(kept) from None
        raise
    except deadline.OutOfTime:
        if not search.optima:
            raise search.failure("the time limit passed") from None
        count, notes = 0, ["the time limit cut short the search for a better optimum."]
    if not search.optima:
        error = (
            search.errors[-1] if search.errors else SolveError("no decided value can be simulated")
        )
        raise search.failure(str(error), error.status if error.status != "feasible" else "failed")
    optima = sorted(search.optima, key=search.value)
    best, margin = optima[0], 100 * check_tolerance(tol) * abs(search.value(optima[0]))
    if search.value(min(search.feasible, key=search.value)) < search.value(best) - margin - 1e-12:
        raise search.failure("a better policy than the checked optimum did not converge")
    evidence = dict(best.evidence)
    evidence["methods"]["direct"]["iterations"] = search.iterations
    if count:
        distinct = [
            b for a, b in pairwise(optima) if search.value(b) > search.value(a) + margin / 10
        ]
        evidence |= {"starts": count, "optima": [run.objective for run in (best, *distinct)]}
    return replace(best, evidence=evidence, warnings=best.warnings + search.warnings + notes)
