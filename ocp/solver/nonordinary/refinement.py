"""Solves on ever finer meshes, until the answer settles and a fresh integration confirms it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask, peak
from ocp.numerics.integration import Path
from ocp.numerics.nonordinary.delayed import propagated
from ocp.numerics.nonordinary.fractional import graded
from ocp.numerics.nonordinary.grid import cut, with_times
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.system import System
from ocp.runtime import progress
from ocp.solver.checks.constraints import constraint_statuses, infeasible
from ocp.solver.checks.verification import check_tolerance, require_conditions
from ocp.solver.direct.transcription.outcome import Stop
from ocp.solver.direct.transcription.setup import WEIGHT
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult
from ocp.solver.nonordinary.controls import Controls
from ocp.solver.nonordinary.schemes import locate, scheme_for
from ocp.solver.nonordinary.sweep import derivatives
from ocp.solver.nonordinary.transcription import Transcription
from ocp.solver.simulation import following
from ocp.solver.solution import Solution

log = logging.getLogger("ocp")

# From a transcription, its NLP, and whether the guess is an answer on another mesh.
Method = Callable[[Transcription, Nlp, bool], NlpResult]

_FIRST_INTERVALS, _MOST_INTERVALS, _MESHES = 24, 2500, 14
_MOST_SHIFTS = 6  # more would cost more than halving the mesh twice
_TRAVEL = 0.15  # of a state's size, in one interval


def _first_mesh(system: System, tol: float, path: Path) -> tuple[Array, Array]:
    """Its edges, and those at which a control may jump."""
    problem, (start, end) = system.problem, (system.problem.start, system.problem.end.guess)
    if problem.model.step:
        return np.array(problem.steps), np.zeros(0)
    breaks = [start, *problem.breaks(end), end]
    # Kinks of the states run forward, and those of the costates backward.
    kinks = [
        propagated(breaks, problem.delays, 4),
        -propagated(-np.array(breaks), problem.delays, 2),
    ]
    knots = with_times(np.array(breaks), np.concatenate(kinks))
    edges = cut(knots, np.ceil(np.diff(knots) * _FIRST_INTERVALS / (end - start) - 1e-9))
    # Where the first guess moves fast, its intervals are cut.
    travel = np.abs(np.diff(path.x, axis=0)) / (peak(path.x) + 1e-300)
    travelled = np.interp(edges, path.t, np.append(0, np.cumsum(travel.max(axis=1))))
    edges = cut(edges, np.clip(np.ceil(np.diff(travelled) / _TRAVEL), 1, 4))
    if problem.model.order:
        least = tol ** (1 / (1 + problem.order)) / 30
        edges = -graded(-graded(edges, breaks[:-1], least, 3)[::-1], [-end], 10 * least, 3)[::-1]
    return edges, knots


def _shifts(problem: Problem) -> Array:
    """The states' mesh holds the controls' after each of these times.

    A control's corners reach the rates after its delays, and again after each delay of a state.
    Between edges they would cost an order of accuracy.
    """
    of_controls, of_states = [0.0], [0.0]
    for lag, delay in zip(problem.model.lags.values(), problem.delays, strict=True):
        (of_controls if lag.name in problem.limits else of_states).append(delay)
    both = np.unique(np.add.outer(of_controls, of_states))
    return both if len(both) <= _MOST_SHIFTS else np.unique(of_controls)


def _conditions(
    found: Transcription, nlp: Nlp, result: NlpResult
) -> tuple[dict[str, float], Array]:
    """The relative residuals of the conditions for an optimum; and the costates at the start."""
    w, (gradient, jacobian) = result.variables, derivatives(nlp, result.variables)
    slopes, u = (
        (gradient + jacobian.T @ result.multipliers) / WEIGHT,
        slice(found.first_control, None),
    )
    room = np.where(slopes > 0, w - nlp.bounds[0], nlp.bounds[1] - w).clip(0, 0.1)
    by_state = np.abs(np.delete(slopes[: u.start], found.starts))
    residuals = {
        "adjoint": float(by_state.sum()),
        "minimum": float(np.abs(slopes[u]) @ room[u]),
        "transversality": float(np.abs(slopes[found.starts + len(found.scheme.times) - 1]).max()),
    }
    return residuals, slopes[found.starts] * found.scales.objective / found.sizes[found.starts]


@dataclass
class Refinement:
    """`feasible` collects every policy on the way that keeps the constraints."""

    system: System
    tol: float
    method: Method
    feasible: list[Solution]
    iterations: int = 0

    def _solved(
        self, found: Transcription, path: Path, warm: bool
    ) -> tuple[Nlp, NlpResult, Solution]:
        nlp = found.nlp(found.guessed(path))
        result = self.method(found, nlp, warm)
        self.iterations += result.iterations
        values = (result.variables * found.sizes)[found.first_control :]
        t, u = found.controls.rows(np.clip(values, found.controls.low, found.controls.high))
        problem = self.system.problem
        run = following(problem, {"t": t, **dict(zip(problem.controls, u.T, strict=True))})
        run = replace(run, constraints=constraint_statuses(self.system, run.path, found.scales))
        broken = [c for c in run.constraints if c.relative_violation > check_tolerance(self.tol)]
        self.feasible += [run] * (not broken)
        if result.stop is Stop.INFEASIBLE and broken and not warm:
            raise infeasible(broken)
        if result.stop is not Stop.CONVERGED:
            raise SolveError(f"the solver {result.stop.value}")
        return nlp, result, run

    def _coarse(self, found: Transcription, result: NlpResult, run: Solution) -> Mask:
        """Where a control bends most, or a path constraint is broken between the points."""
        controls, edges, path = found.controls, found.controls.edges, run.path
        u, h = result.variables[found.first_control :], np.diff(edges)
        slopes = (u[controls.right] - u[controls.left]) / h
        bends = np.abs(np.diff(slopes)) * (controls.left[:, 1:] == controls.right[:, :-1])
        bends = np.pad(bends.max(axis=0, initial=0) * np.minimum(h[1:], h[:-1]), 1)
        errors = np.maximum(bends[1:], bends[:-1]) ** 2 * h
        coarse = errors > errors.max() / 100
        excess = self.system.running_and_path(path.x, path.u, path.clock)[1] / found.scales.path
        over = np.flatnonzero((excess > self.tol).any(axis=1))
        coarse[locate(edges, path.t[over], path.clock[over, 1])[0]] = True
        return np.asarray(coarse)

    def _answer(self, found: Transcription, nlp: Nlp, result: NlpResult, run: Solution) -> Solution:
        conditions, first = _conditions(found, nlp, result)
        require_conditions(conditions, self.tol)
        t, costates = found.costates(result.multipliers)
        if self.system.problem.model.step:  # a step's multiplier is the costate after it
            costate = np.vstack([np.append(first, costates[0, len(first) :]), costates])
        else:
            costate = np.column_stack([np.interp(run.t, t, values) for values in costates.T])
        statuses = constraint_statuses(
            self.system, run.path, found.scales, found.prices(result.multipliers)
        )
        objective = (
            self.system.problem.model.sign
            * float(result.objective)
            * found.scales.objective
            / WEIGHT
        )
        method = {"status": "optimal", "objective": objective, "iterations": self.iterations}
        evidence = {
            "method": method | {"intervals": len(found.scheme.edges) - 1, "started_from": None},
            "check": {"simulated_objective": run.objective, "pontryagin": conditions, "pieces": 1},
        }
        return replace(run, constraints=statuses, costate=costate, evidence=evidence)

    def __call__(self, path: Path, scales: Scales) -> Solution:
        """From the policy of `path`. Raises `SolveError` unless the answer passes its check."""
        system, problem, tol, before = self.system, self.system.problem, self.tol, np.inf
        edges, knots = _first_mesh(system, tol, path)
        shifts = _shifts(problem)
        for mesh in range(_MESHES):
            scheme = scheme_for(problem, with_times(edges, (edges[:, None] + shifts).ravel()))
            controls = Controls(system, edges, np.isin(edges[:-1], knots))
            found = Transcription(system, scheme, controls, scales)
            nlp, result, run = self._solved(found, path, bool(mesh))
            value, path = result.objective * scales.objective / WEIGHT, run.path
            scales = measure_scales(system, path.x, path.u, path.clock, scales)
            gap = abs(problem.model.sign * (run.objective or 0) - value) / scales.objective
            change = 0 if problem.model.step else abs(value - before) / scales.objective
            broken = max((c.relative_violation for c in run.constraints), default=0)
            report = f"objective {run.objective:.9g}, error {gap:.0e}, change {change:.0e}"
            log.debug("%d intervals, %d iterations: %s", len(edges) - 1, result.iterations, report)
            progress.report(stage=f"{len(edges) - 1} intervals", best=report)
            rescaled = not 1e-2 < scales.objective / found.scales.objective < 1e2 and mesh < 3
            if max(gap, change / 3, broken / 5) <= tol and not rescaled:
                return self._answer(found, nlp, result, run)
            if not problem.model.step:
                coarse = self._coarse(found, result, run) | (gap > tol / 2 or not mesh)
                coarse |= not coarse.any()
                edges = with_times(edges, controls.middles[coarse])
            if len(edges) > _MOST_INTERVALS and not problem.model.step:
                break
            before = value
        raise SolveError(f"refinement stopped at an error of {max(gap, change, broken):.1e}")
