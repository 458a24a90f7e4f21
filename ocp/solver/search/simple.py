"""The runs of a few constant policies, ranked, and the sizes that they show."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import peak
from ocp.numerics.scaling import Scales, measure_scales
from ocp.solver.checks.constraints import relative_violations
from ocp.solver.form.ocp import Ocp
from ocp.solver.options import is_large
from ocp.solver.runs import Run, trial
from ocp.solver.search import guesses
from ocp.solver.search.affordable import affordable
from ocp.solver.tuning import SEARCH

_LAST_RESORTS = (1, 0, 1e-2, 1e-4)  # shares of the controls' ranges
_DORMANT = 0.8  # of a cap's size: a path that stays this far below it


@dataclass(frozen=True)
class Simple:
    """The most promising of the `runs` comes first, unless the file has a guess."""

    runs: list[Run]
    scales: Scales


def constants(problem: Problem, shares: tuple[float, ...], end: float | None = None) -> list[Run]:
    """With every control at each of these `shares` of its range, as far as a large plan affords."""
    differ = any(control.low < control.high for control in problem.limits.values())
    policies = [guesses.constant(problem, share, end) for share in shares[: None if differ else 1]]
    if is_large(problem):
        policies = [affordable(problem, policy) for policy in policies]
    return [*guesses.tried(problem, policies)]


def _first_constants(problem: Problem, end: float) -> list[Run]:
    """A large plan has one, and stronger ones only while the caps on its states are broken.

    Those may overspend: one budget is mended far sooner than the caps of a hundred districts.
    """
    if not is_large(problem):
        return constants(problem, SEARCH.constant_shares, end)
    runs = constants(problem, SEARCH.constant_shares[:1], end)
    for share in SEARCH.stronger_shares:
        if runs and runs[-1].is_bounded and not _breaks_a_cap(runs[-1]):
            break
        policy = affordable(problem, guesses.constant(problem, share, end), totals=False)
        if not runs or any(
            policy.controls[n][0] != u[0] for n, u in runs[-1].policy.controls.items()
        ):
            runs += guesses.tried(problem, [policy])
    return runs if any(run.is_bounded for run in runs) else constants(problem, (0.1, 0.0), end)


def _breaks_a_cap(run: Run) -> bool:
    excesses = run.system.excesses(run.path.x, run.path.u, run.path.clock)
    return bool((excesses[:, ~run.system.path_uses[1].any(axis=1)] > 0).any())


def _guessed(problem: Problem, end: float) -> list[Run]:
    """States follow from guessed controls where they can: a path of the model is a safer start."""
    guess = guesses.of_file(problem, end)
    if not guess:
        return []
    run = trial(problem, guess.policy)
    on_controls = len(problem.model.guesses) > len(guess.states)
    on_controls |= any(control.guess is not None for control in problem.limits.values())
    sketch = guess.states and not (on_controls and run.is_bounded)
    return [guesses.sketched(run, guess) if sketch else run]


def _bounded_runs(problem: Problem) -> tuple[list[Run], bool]:
    """And whether the first is the file's guess.

    If no path can be integrated, a free final time is brought forward; and failing that, the states
    are held constant.
    """
    end = problem.end.guess
    for _ in range(4):
        guessed = _guessed(problem, end)
        every = guessed + _first_constants(problem, end)
        if runs := [run for run in every if run.is_bounded]:
            return runs, runs[0] in guessed
        earlier = (end + problem.end.low) / 2
        if end - earlier < 1e-2 * (end - problem.start):
            break
        end = earlier
    spare = itertools.chain(
        (guesses.constant(problem, share, end) for share in _LAST_RESORTS),
        itertools.islice(guesses.varied(problem, np.zeros(0)), 10 * bool(problem.undecided)),
    )
    for run in guesses.tried(problem, spare):
        if run.is_bounded:
            return [run], False
    every = every or [trial(problem, guesses.constant(problem, 0.5, end))]  # this raises
    return [guesses.sketched(run) for run in every], bool(guessed)


def simple_runs(problem: Problem, ocp_of: Callable[[Run], Ocp]) -> Simple:
    runs, guessed = _bounded_runs(problem)
    ocp = ocp_of(runs[0])
    paths = {run: ocp.path_of(run) for run in runs}
    sizes = [measure_scales(ocp, path) for path in paths.values()]
    states = np.max([peak(path.x) for path in paths.values()], axis=0)
    widest = replace(
        sizes[0],
        states=np.where(states > 0, states, 1),
        controls=np.max([size.controls for size in sizes], axis=0),
        objective=sorted(size.objective for size in sizes)[len(sizes) // 2],
    )
    runs[guessed:] = _ranked(runs[guessed:], widest)
    best = measure_scales(ocp, paths[runs[0]], widest)
    states = np.maximum(best.states, 1e-3 * np.minimum(widest.states, best.states.max()))
    states[ocp.equations.decided] = best.states[ocp.equations.decided]
    return Simple(runs, replace(best, states=states, controls=widest.controls))


def _ranked(runs: list[Run], scales: Scales) -> list[Run]:
    """By how far they break the constraints, and then by their objective.

    But where a cap on the states matters, a path that is never near it comes last. It has put the
    epidemic out, and its derivatives say nothing of one that fills the hospitals. The sweep, which
    takes a large plan, does best from inside the caps all the same.
    """
    if not runs:
        return runs
    system = runs[0].system
    sizes = scales.path[: len(system.path_equal)]
    highest = {
        run: system.excesses(run.path.x, run.path.u, run.path.clock).max(axis=0) / sizes
        for run in runs
    }
    matters = ~system.path_uses[1].any(axis=1) & (np.max([*highest.values()], axis=0) > 0)
    matters &= not is_large(system.problem)

    def merit(run: Run) -> tuple[bool, float, float]:
        dormant = bool((highest[run][matters] < -_DORMANT).any())
        broken = relative_violations(run.system, run.path, scales).sum()
        return dormant, round(float(broken), 3), run.objective

    return sorted(runs, key=merit)
