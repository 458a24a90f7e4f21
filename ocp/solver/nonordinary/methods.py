"""The direct method and the sweep for these models, from simple policies; and their agreement."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp.errors import Interrupted, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, running_integral
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.runtime.extras import require
from ocp.solver.checks.agreement import NOT_COMPARED, Gaps, no_second_opinion
from ocp.solver.checks.diagnosis import negative_states
from ocp.solver.checks.verification import check_tolerance
from ocp.solver.direct.nlp import cyipopt_solver, ipopt
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult
from ocp.solver.feasible import best_unproven, unproven_error
from ocp.solver.nonordinary.refinement import Method, Refinement
from ocp.solver.nonordinary.sweep import sweep
from ocp.solver.nonordinary.transcription import Transcription
from ocp.solver.ordinary import Run
from ocp.solver.policy_table import Columns
from ocp.solver.simple_policies import constant_policies, merit, random_policies
from ocp.solver.simulation import roughly_following
from ocp.solver.solution import Solution


def _refuse(problem: Problem, backend: str) -> None:
    model, what = problem.model, next(iter(problem.model.nonordinary))
    if backend == "pyomo":
        model.refuse_special("Pyomo", "use another back end")
    for name, control in problem.limits.items():
        if len(control.levels) > 1:
            raise model.controls[name].entry.error(
                f"levels cannot go with {what}", "use min and max"
            )
    for name, initial in problem.initial.items():
        if initial.free:
            raise model.states[name].entry.error(
                f"a free initial value cannot go with {what}", "fix it"
            )


def _by_ipopt(backend: str) -> Method:
    require(backend)

    def solve(transcription: Transcription, nlp: Nlp, warm: bool) -> NlpResult:
        options = ipopt.usual_settings(200) | {
            "mumps_mem_percent": 100,
            "mumps_permuting_scaling": 0,
        }
        options |= {"mumps_pivot_order": 0, "mumps_scaling": 0, "mumps_pivtol": 1e-8}
        if transcription.system.problem.model.order:  # as for a large model: see `ipopt.settings`
            options |= {"mumps_pivot_order": 5, "mumps_pivtol": 0.0, "perturb_always_cd": "yes"}
            options |= {
                "jacobian_regularization_exponent": 0.0,
                "jacobian_regularization_value": 1e-10,
            }
        if warm:
            options |= {
                "mu_strategy": "monotone",
                "mu_init": 1e-5,
                "bound_push": 1e-5,
                "bound_frac": 1e-5,
            }
            options |= {"slack_bound_push": 1e-5, "bound_mult_init_method": "mu-based"}
        elif not transcription.system.problem.model.step:  # a finer mesh follows, without these
            nlp = replace(nlp, bounds=transcription.kept_positive(nlp.guess))
        return (ipopt.solve if backend == "casadi" else cyipopt_solver.solve)(nlp, options)

    return solve


def _first_runs(
    problem: Problem, guess: Columns | None, starts: int
) -> tuple[list[Solution], Scales]:
    """Simulated first guesses, the most promising first; and the sizes that they show."""
    runs, failure, system = [], None, System(problem)
    policies = [*constant_policies(problem), *random_policies(problem, starts - 3)]
    for policy in ([guess] if guess else []) + policies:
        try:
            runs.append(roughly_following(problem, policy))
        except SolveError as error:
            failure = error
        if guess and runs and starts == 1:
            break
    if not runs:
        assert failure
        raise failure
    kept, size = int(bool(guess or problem.model.guesses)), min(abs(r.objective or 0) for r in runs)
    runs[kept:] = sorted(runs[kept:], key=lambda run: merit(run, size or 1))
    path, widest = runs[0].path, np.max([np.abs(run.path.x).max(axis=0) for run in runs], axis=0)
    scales = measure_scales(system, path.x, path.u, path.clock, None)
    states = np.maximum(np.abs(path.x).max(axis=0), 1e-3 * widest)
    objective = float(np.median([abs(run.objective or 0) for run in runs])) or 1.0
    states = np.where(states > 0, states, scales.states)
    return runs, replace(
        scales,
        states=states,
        objective=min(max(scales.objective, 1e-3 * objective), 1e3 * objective),
    )


def _gaps(one: Solution, other: Solution) -> Gaps:
    def gap(mine: Array | None, theirs: Array | None, sizes: Array) -> float:
        assert mine is not None and theirs is not None
        moved = np.reshape([np.interp(one.t, other.t, v) for v in theirs.T], (-1, len(one.t))).T
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.abs(mine).max(axis=0) + 1e-300)
        means = running_integral(one.t, np.abs(mine - moved))[-1] / np.ptp(one.t)
        return float((means / sizes).max(initial=0))

    system, values = System(one.problem), np.array([one.objective, other.objective], float)
    objective = float(np.ptp(values) / (np.abs(values).max() or 1))
    control = gap(one.path.u, other.path.u, system.high - system.low)
    costate = gap(one.costate, other.costate, np.zeros(system.nx))
    return Gaps(objective, control, costate)


class _Study:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.system, self.tol = System(problem), tol
        self.feasible: list[Solution] = []
        self.optima: dict[str, list[Solution]] = {}
        self.errors: dict[str, SolveError] = {}
        self._iterations: dict[str, int] = {}  # of those that failed

    def value(self, run: Solution) -> float:
        return self.system.problem.model.sign * (run.objective or 0)

    def run(
        self, name: str, method: Method, firsts: list[Solution], scales: Scales, wanted: int
    ) -> None:
        """From each first guess, until the `wanted` number have led to an answer."""
        refine = Refinement(self.system, self.tol, method, self.feasible)
        found = self.optima.setdefault(name, [])
        for first in firsts:
            try:
                found.append(refine(first.path, scales))
            except SolveError as error:
                self.errors[name], self._iterations[name] = error, refine.iterations
            if len(found) >= wanted:
                break

    def summary(self, name: str) -> dict[str, Any]:
        if self.optima.get(name):
            return dict(min(self.optima[name], key=self.value).evidence["method"])
        return Run(error=self.errors[name], iterations=self._iterations.get(name, 0)).to_dict(1)

    def answer(self, names: list[str]) -> Solution:
        problem, margin = self.system.problem, check_tolerance(self.tol)
        bests = {name: min(runs, key=self.value) for name, runs in self.optima.items() if runs}
        if not bests:
            error, lead = self.errors[names[0]], "the sweep: " * (names == ["indirect"])
            status = "infeasible" if error.status == "infeasible" else "failed"
            raise unproven_error(self.feasible, f"{lead}{error}", self.tol, status)
        (best, *others), warnings = bests.values(), problem.warnings
        compared = NOT_COMPARED
        for other in others:
            gap = _gaps(best, other)
            compared = gap.to_dict()
            warnings += gap.warnings
            if self.value(other) < self.value(best) - margin * abs(self.value(best)):
                best = other
        warnings += [no_second_opinion(n, self.errors[n]) for n in names if n not in bests]
        optima = sorted(self.optima[names[0]] or [best], key=self.value)
        distinct = {f"{run.objective:.4g}": run.objective for run in reversed(optima)}
        evidence = {
            "methods": {name: self.summary(name) for name in names},
            "check": best.evidence["check"] | compared,
            "starts": len(optima),
            "optima": [*distinct.values()][::-1],
            "levels": None,
        }
        warnings += negative_states(self.system, best.path)
        return replace(
            best,
            evidence=evidence,
            warnings=warnings,
            by_method={n: r.path for n, r in bests.items()},
        )


def solve_nonordinary(
    problem: Problem,
    method: str,
    tol: float,
    starts: int | None,
    backend: str,
    guess: Columns | None,
) -> Solution:
    _refuse(problem, backend)
    study, names = _Study(problem, tol), ["direct", "indirect"] if method == "both" else [method]
    if problem.model.order and method == "indirect":
        problem.model.refuse_special("the sweep", "use --method direct")
    study.errors["indirect"] = SolveError(
        "it does not support a fractional order", "not_applicable"
    )
    try:
        firsts, scales = _first_runs(problem, guess, starts or 1)
        if "direct" in names:
            study.run("direct", _by_ipopt(backend), firsts, scales, starts or 1)
        if "indirect" in names and not problem.model.order:
            study.run(
                "indirect", lambda found, nlp, _: sweep(found, nlp, tol), firsts[:1], scales, 1
            )
    except KeyboardInterrupt:
        if kept := best_unproven(study.feasible, "interrupted", tol):
            raise Interrupted(kept) from None
        raise
    except deadline.OutOfTime:
        study.errors |= dict.fromkeys(names, SolveError("the time limit passed"))
    return study.answer(names)
