"""Policies to start from: the user's guesses, and simple ones. No method's answer enters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ocp.errors import InputError
from ocp.model.controls import Control
from ocp.model.language.algebra import calculator
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.solver.runs import TRIAL_SHARES, Run, trial

if TYPE_CHECKING:
    from ocp.solver.search.restart import Restart

_REACHES = (4, 16, 1, 100, 0.1)  # in turn, for a control with no bound: its size is not known
_PATTERNS = ([0, 1, 0], [1, 0], [0, 1], [0, 0, 1, 0], [0, 1, 0, 0])  # of off and on


@dataclass(frozen=True)
class Guess:
    """A `policy`, with any `states` at its times; and the mesh that it was found on, if known."""

    policy: Policy
    states: Mapping[str, Array] = field(default_factory=dict)
    restart: Restart | None = None


def value_at(limits: Control, share: float, reach: float = 1) -> float:
    """At a `share` of the range. A missing bound is put `reach` away."""
    low = limits.low if np.isfinite(limits.low) else min(limits.high, reach) - 2 * reach
    high = limits.high if np.isfinite(limits.high) else max(low, -reach) + 2 * reach
    return low + share * (high - low)


def stepped(problem: Problem, shares: Array, end: float, reach: float = 1) -> Policy:
    """The controls at `shares` of their ranges, by piece and control. The pieces are equal.

    Each decided value is at its guess, or else in the middle of its range.
    """
    t = np.linspace(problem.start, end, len(shares) + 1).repeat(2)[1:-1]
    controls = {
        name: np.repeat([value_at(limits, share, reach) for share in column.tolist()], 2)
        for (name, limits), column in zip(problem.limits.items(), shares.T, strict=True)
    }
    values = {}
    for name in problem.undecided:
        limits = problem.decided[name]
        values[name] = value_at(limits, 0.5) if limits.guess is None else limits.guess
    return Policy(t, controls, values)


def constant(problem: Problem, share: float, end: float | None = None) -> Policy:
    shares = np.full((1, len(problem.controls)), share)
    return stepped(problem, shares, problem.end.guess if end is None else end)


def tried(problem: Problem, policies: Iterable[Policy]) -> Iterator[Run]:
    """Rough runs of those `policies` that the model allows."""
    for policy in policies:
        try:
            yield trial(problem, policy)
        except InputError:  # such as a guard that switches without end
            continue


def of_file(problem: Problem, end: float) -> Guess | None:
    """What the problem file guesses for its states and controls, if anything."""
    guesses = problem.model.guesses
    numbers = {name: c.guess for name, c in problem.limits.items() if c.guess is not None}
    if not (guesses or numbers):
        return None
    middle = constant(problem, 0.5, end)
    t = problem.start + TRIAL_SHARES * (end - problem.start)
    columns = {
        name: np.full(len(t), numbers.get(name, u[0])) for name, u in middle.controls.items()
    }
    calculators = [calculator(problem.at_time(time)) for time in t.tolist()] if guesses else []
    for name, formulas in guesses.items():
        if len(formulas) == 2:
            columns[name] = np.interp(t, t[[0, -1]], [problem.constant(f) for f in formulas])
            continue
        columns[name] = values = np.array([compute(formulas[0].node) for compute in calculators])
        if not np.isfinite(values).all():
            raise formulas[0].entry.error(
                f"this guess has no value at t = {t[np.isfinite(values).argmin()]:g}",
                "look for a division by zero, or a log or root of a negative number",
            )
    states = {name: columns.pop(name) for name in problem.states if name in columns}
    initial = {name: float(x[0]) for name, x in states.items() if problem.initial[name].free}
    return Guess(Policy(t, columns, {**middle.values, **initial}), states)


class Sketch(Run):
    """A guess whose states do not follow from its policy, so that its objective means nothing."""


def sketched(run: Run, guess: Guess | None = None) -> Sketch:
    """The `run` with the guessed states. Others stay at their initial values if it failed."""
    path = run.path
    x = path.x.copy() if run.is_bounded else np.tile(path.x[0], (len(path.t), 1))
    if guess:
        t = guess.policy.ending(float(path.t[-1])).t
        for name, values in guess.states.items():
            x[:, run.problem.states.index(name)] = between_rows(t, values[:, None], path.t, path.t)[
                :, 0
            ]
    clock = np.nan_to_num(path.clock)
    ends = np.nan_to_num(path.end_clock)
    return Sketch(
        run.system,
        replace(path, x=x, clock=clock, end_clock=ends, totals=np.zeros_like(path.totals)),
    )


def varied(problem: Problem, sizes: Array) -> Iterator[Policy]:
    """An endless, seeded series of policies with a few steps. `sizes` are the states'."""
    random = np.random.default_rng(0)
    count = len(problem.controls)
    patterns = [*_PATTERNS] if count else []
    for reach in itertools.cycle(_REACHES):
        if patterns:
            shares = 0.02 + 0.96 * np.array(patterns.pop(0))[:, None] * np.ones(count)
        else:
            shares = random.beta(0.6, 0.6, (random.integers(1, 7), count))
        length = (problem.end.guess - problem.start) * 3 ** random.uniform(-1, 1)
        end = float(np.clip(problem.start + length, problem.end.low, problem.end.high))
        moves = sizes * random.uniform(-0.5, 0.5, len(sizes))
        values = {
            name: initial.guess + move
            for (name, initial), move in zip(problem.initial.items(), moves.tolist(), strict=False)
            if initial.free
        }
        for name in problem.undecided:
            values[name] = value_at(problem.decided[name], random.uniform(0.02, 0.98), reach)
        yield stepped(problem, shares, end, reach).with_values(values)
