"""Starts from the user's guess, from constant policies, and from policies with a few steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.model.nonsmooth import nonsmooth_terms
from ocp.numerics.scaling import violations
from ocp.solver.direct.collocation import work_of
from ocp.solver.form.ocp import Ocp
from ocp.solver.runs import Run, trial
from ocp.solver.search import guesses
from ocp.solver.search.failure import raise_if_plainly_infeasible
from ocp.solver.search.guesses import Sketch, sketched, tried
from ocp.solver.search.search import Search, Start
from ocp.solver.search.simple import constants
from ocp.solver.tuning import MESH, SEARCH

_SEARCHED = 6  # controls; with more, trying each costs more than it saves
_RESTART_SHARE = 0.2  # of the usual work of refinement: with more, solving afresh is faster
_RESCUES = 5


def on_its_mesh(search: Search) -> Iterator[Start]:
    """The guess is an earlier answer, and this starts from its mesh and multipliers."""
    guess = search.guess
    if not (guess and guess.restart):
        return
    problem = guess.policy.applied_to(search.problem).problem
    runs = [*tried(search.problem, [guess.policy])] if problem.model.guards else []
    if problem.model.guards and not runs:
        return
    ocp = search.ocp_of(runs[0]) if runs else Ocp(problem)
    if ocp.has_choices and (fitted := guess.restart.on(ocp, search.options)):
        yield Start(*fitted, search.order.briefly_near, share=_RESTART_SHARE)


def given(search: Search) -> Iterator[Start]:
    if not (guess := search.guess):
        return
    raise_if_plainly_infeasible(search)
    for run in tried(search.problem, [guess.policy]):
        search.best.offer_run(run, search.scales)
        follows = run.is_bounded and (guess.policy.controls or not guess.states)
        yield search.start_at(run if follows else sketched(run, guess))


def best_constant(search: Search) -> Iterator[Start]:
    """Or the file's guess. If the constraints may be why it fails, no time is lost on it."""
    raise_if_plainly_infeasible(search)
    run = search.simple.runs[0]
    if search.first_setup.only_bounds and not guesses.of_file(search.problem, run.path.t[-1]):
        run = _improved(search, run)
    order = search.order
    start = search.start_at(run, order.quick if search.problem.model.constraints else order.cold)
    if run is not search.simple.runs[0]:  # its own path shows where the mesh must be fine
        search.paths[0] = start.setup.ocp.path_of(run)
        start = search.start_at(run, start.attempts)
    yield start


def _improved(search: Search, run: Run) -> Run:
    """With each control in turn moved near a bound, if that does better."""
    problem = search.problem
    if len(problem.controls) > _SEARCHED or isinstance(run, Sketch):
        return run
    for name, share in itertools.product(problem.controls, (0.01, 0.99)):
        if not problem.limits[name].is_held:
            value = guesses.value_at(problem.limits[name], share)
            controls = {**run.policy.controls, name: np.full(len(run.path.t), value)}
            other = trial(problem, replace(run.policy, controls=controls))
            run = other if other.is_bounded and other.objective < run.objective else run
    return run


def at_the_bounds(search: Search) -> Iterator[Start]:
    """With every control at a bound, if that beats the other constant policies."""
    for run in constants(search.problem, (0.0, 1.0)):
        search.best.offer_run(run, search.scales)
    kept = search.best.feasible(bar=min(run.objective for run in search.simple.runs))
    if kept and not search.best.has_answers:
        yield search.start_at(trial(search.problem, kept.run.policy), search.order.cautious)


def _straight(search: Search) -> Run | None:
    """States in a straight line to the nearest that meet the final constraints, if there are any.

    Those that the constraints leave alone stay on the first simple run, and so do the controls.
    """
    run = search.simple.runs[0]
    system = run.system
    path = run.path
    sizes = search.scales.states[: system.nx] * (np.arange(system.nx) < len(run.problem.states))
    end = path.x[-1].copy()
    moved = np.zeros(system.nx, bool)
    for _ in range(5):  # Gauss-Newton steps
        values = system.end_values(end, path.end_clock)[1:]
        slopes = system.end_jacobian(end, path.end_clock)[1:]
        broken = violations(values, system.final_equal) > 0
        slopes = (slopes[:, :-1] * sizes)[broken]
        if not (slopes.any() and np.isfinite(slopes).all() and np.isfinite(values).all()):
            break
        norms = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        end -= np.linalg.lstsq(slopes / norms, values[broken] / norms[:, 0])[0] * sizes
        moved |= slopes.any(axis=0)
    share = ((path.t - path.t[0]) / np.ptp(path.t))[:, None]
    x = np.where(moved, path.x[0] + share * (end - path.x[0]), path.x)
    return Sketch(system, replace(path, x=x)) if moved.any() else None


def untried_states(search: Search) -> Run | None:
    """The first simple run with the file's guesses for the states, unless it has them already."""
    run = search.simple.runs[0]
    guess = guesses.of_file(search.problem, float(run.path.t[-1]))
    return sketched(run, guess) if guess and guess.states and not isinstance(run, Sketch) else None


def _others(search: Search) -> Iterator[Run]:
    """An endless series. The rescues and the rivals take from it in turn."""
    problem = search.problem
    yield from filter(None, (untried_states(search), _straight(search)))

    def varied() -> Iterator[Run]:
        policies = guesses.varied(problem, search.scales.states[: search.simple.runs[0].system.nx])
        for run in tried(problem, itertools.islice(policies, 2000)):
            search.best.offer_run(run, search.scales)
            if len(run.path.reactions) <= SEARCH.most_switches:
                yield run if run.is_bounded else sketched(run)

    stepped = varied()
    # Constant policies soon break a supply or a budget, but they do reach either side of a cap.
    only_caps = not (search.ocp.path_uses[1].any() or len(search.ocp.final_equal))
    for run in sorted(search.simple.runs[1:], key=lambda run: run.objective):
        yield from [run, *itertools.islice(stepped, 1)][:: 1 if only_caps else -1]
    yield from stepped


def others(search: Search) -> Iterator[Run]:
    return search.series.setdefault(_others, _others(search))


def rescues(search: Search) -> Iterator[Start]:
    if search.simple.runs[0].system.has_choices:
        yield from map(search.start_at, itertools.islice(others(search), _RESCUES))


def rivals(search: Search) -> Iterator[Start]:
    """By default they get a third of the work so far, unless they lead somewhere new."""
    collocation = search.collocation
    kinked = search.errors and nonsmooth_terms(search.problem.model)  # kinks part many optima
    if asked := search.options.starts or (SEARCH.most_starts if kinked else 0):
        while search.starts < asked and (run := next(others(search), None)):
            yield search.start_at(run)
        return
    nx = search.ocp.nx
    began = collocation.work
    allowed = max(began / 3, SEARCH.least_rival_work / (1 + (nx / 10) ** 2)) * (
        nx <= MESH.large_states
    )
    iterations = int(np.clip(allowed / work_of(search.first_setup), *SEARCH.rival_iterations))
    attempts = tuple(replace(attempt, iterations=iterations) for attempt in search.order.rival)
    known = len(search.known)
    failures = len(search.errors)
    excused = False
    for count in itertools.count():
        new = len(search.known) - known
        # As a guess, the next rival will take as much as the others have.
        expected = (collocation.work - began) * (count + 1) / max(count, 1)
        most = min(SEARCH.starts + 2 * max(new - 1, 0), SEARCH.most_starts)
        if search.starts >= most or expected >= (math.inf if new else allowed):
            return
        if not (run := next(others(search), None)):
            return
        before = collocation.work
        yield search.start_at(run, attempts)
        if len(search.errors) == failures + 1 and not excused:  # one failure confirms nothing
            began += collocation.work - before
            excused = True
