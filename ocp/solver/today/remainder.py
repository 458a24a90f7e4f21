"""What is left of a problem once part of its horizon has passed.

The problem keeps its whole horizon, and its past is pinned. Each control becomes the sum of a
series, which holds the record and is 0 from now on, and of a new control, which is off until now.
So delays, memory, past pulses and the triggers in force need no treatment of their own.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.model import evaluation
from ocp.model.controls import Control
from ocp.model.events import SAME_TIME, scheduled_events
from ocp.model.language.expression import TIME, Node, apply, number, symbol
from ocp.model.language.scope import Formula
from ocp.model.member_texts import some
from ocp.model.problem import Problem
from ocp.model.structure import Constraint, Model, Series
from ocp.model.timing import breakpoints
from ocp.numerics.arrays import Array, Mask, peak
from ocp.numerics.policy import Policy, recorded_policy
from ocp.solver.checks.constraints import BROKEN, is_bygone
from ocp.solver.today.past import Past

_TRACE = 1e-7  # of its size
_ON_AN_EDGE = 1e-6  # of a step
_COARSEST = 1e-6  # of a control's size: how far the series may be from the record

_Rows = tuple[tuple[float, ...], tuple[float, ...]]  # times and values


def remainder(problem: Problem, tol: float) -> Problem:
    """A problem without a [past], whose controls have names of their own: see `renamed`."""
    if not problem.past:
        return problem
    problem = problem.deciding({})
    past = Past.of(problem, Policy.idle(problem), problem.now)
    _refuse_beyond_limits(past)
    problem = _with_open_values(problem, past)
    kept = [i for i, c in enumerate(problem.model.constraints) if not is_bygone(problem, c)]
    pinning = _Pinning(
        problem.now,
        tuple(kept),
        tuple(_recorded_series(problem, min(tol, _COARSEST)).items()),
        problem.delays,
        frozenset(name for name, c in problem.limits.items() if c.opens < problem.now),
    )
    model = _pinned(problem.model, pinning)
    numbers = dict(_numbers(problem, past, kept))
    start = problem.start
    end = problem.end.guess
    # Constraints at past times are gone, and so are their readings.
    scheduled = scheduled_events(model, problem.constant, start, end)
    limits = {renamed(name): _carried_on(problem, name, past) for name in problem.controls}
    return replace(
        problem,
        model=model,
        past=None,
        settings={**problem.settings, **numbers},
        parameters={**problem.parameters, **numbers},
        scheduled=scheduled,
        limits=evaluation.stepped_at_pulses(model, limits, scheduled, end - start),
        known_breaks=_breaks(problem, model),
    )


def _breaks(problem: Problem, pinned: Model) -> tuple[float, ...]:
    """The problem's own, which can take long to find again; now; and those of the record."""
    added = [series for name, series in pinned.series.items() if name not in problem.model.series]
    times = {t for series in added for t in breakpoints(series)} | {problem.now}
    inside = {t for t in times if problem.start < t < problem.end.high}
    return tuple(sorted(inside.union(problem.known_breaks)))


def renamed(name: str) -> str:
    """The remainder's name for a control. No user's name has a space."""
    return f"new {name}"


def _refuse_beyond_limits(past: Past) -> None:
    if beyond := past.beyond_limits:
        text = next(iter(beyond))
        statuses = [
            {"constraint": name, "active": True, "violation": excess, "shadow_price": None}
            for name, excess in beyond.items()
        ]
        raise SolveError(
            f"the constraint {text} cannot be met: today, at {past.now:g}, the state already "
            f"breaks it by {beyond[text]:.6g}\n"
            "    loosen it, or use `ocp replan`, which finds the quickest way back",
            "infeasible",
            {"constraints": statuses},
        )


def keeping_its_past(problem: Problem) -> Problem:
    """For a search by simulation: whatever is decided within its bounds, the past is the same."""
    if not problem.past:
        return problem
    return _with_open_values(problem, Past.of(problem, Policy.idle(problem), problem.now))


def _with_open_values(problem: Problem, past: Past) -> Problem:
    """Each decided value that the record does not settle gets bounds that keep it from the past."""
    assert problem.past
    still_open = past.still_open()
    if acted := [name for name in problem.undecided if name not in still_open]:
        raise problem.past.entry.error(
            f"the decided value {some(acted)} would change what happened before {past.now:g}",
            "give the record a column with the value that was used. If none was used yet, keep "
            "each decided time after the past, with its `min`",
        )
    offs = {name: control.off for name, control in still_open.items()}
    return replace(problem, decided={**problem.decided, **still_open}).deciding(offs)


@dataclass(frozen=True)
class _Pinning:
    """All that shapes the remainder's model. Problems that agree in it share their derivatives.

    `kept` has the places of the constraints that still count, and `series` each control's rows.
    The windows of the controls that have `begun` open now, whatever their `from`.
    """

    now: float
    kept: tuple[int, ...]
    series: tuple[tuple[str, _Rows], ...]
    delays: tuple[float, ...]
    begun: frozenset[str]


def _number_of(place: int) -> str:
    """The parameter with a path constraint's room in the past, or an integral's mean rate."""
    return f"past of constraint {place}"


def _from_now_on(formula: Formula, now: float, before: Node) -> Formula:
    earlier = apply("<", symbol(TIME), number(now))
    return replace(formula, node=apply("if", earlier, before, formula.node))


def _later(model: Model, place: int, now: float) -> Constraint:
    """The constraint, as it bears on what is still to be decided."""
    c = model.constraints[place]
    own = symbol(_number_of(place))
    if c.kind == "integral":
        at_pulses = _from_now_on(c.at_pulses, now, number(0)) if c.at_pulses else None
        return replace(c, left=_from_now_on(c.left, now, own), at_pulses=at_pulses)
    if c.kind != "path":
        return c
    # Until now it holds with room to spare. A constant side stays, since it sets the scale.
    if model.scope.depends(c.left.node) <= {"parameter"}:
        return replace(c, right=_from_now_on(c.right, now, apply("+", c.left.node, own)))
    return replace(c, left=_from_now_on(c.left, now, apply("-", c.right.node, own)))


def _mean_rate(problem: Problem, c: Constraint, size: float, spent: float) -> float:
    """What was `spent` is spread evenly over the past, so that no mesh can miscount it.

    A total that has just run out keeps a trace of room, since a solver needs an interior.
    """
    room = c.sign * (problem.constant(c.right) - spent)
    if c.relation != "==" and -BROKEN <= room / size < _TRACE:
        spent -= c.sign * (_TRACE * size - room)
    step = problem.model.step
    return spent * (problem.constant(step) if step else 1) / (problem.now - problem.start)


def _numbers(problem: Problem, past: Past, kept: list[int]) -> Iterator[tuple[str, float]]:
    totals = iter(past.state[len(problem.states) :].tolist())
    for place in kept:
        c = problem.model.constraints[place]
        size = past.solution.constraints[place].size
        if c.kind == "integral":
            yield _number_of(place), _mean_rate(problem, c, size, next(totals))
        else:
            yield _number_of(place), 0.0 if c.relation == "==" else c.sign * size


def _carried_on(problem: Problem, name: str, past: Past) -> Control:
    """Off until now. A step under way keeps its value, and a rate counts from the last value."""
    control = problem.limits[name]
    model = problem.model
    now = past.now
    first = max(problem.start, control.opens)
    if control.is_held or now <= first:
        return control
    if control.closes <= now:
        return control.held(control.off)
    spec = model.controls[name]
    has_own_steps = "step" in spec.settings or (bool(control.step) and not spec.pulsed)
    if (applied := past.last_value(name)) is None and not has_own_steps:
        return replace(control, opens=now, schedule=())
    value = min(max(control.off if applied is None else applied, control.low), control.high)
    step = control.step
    if model.step and control.rate and not step:
        step = problem.constant(model.step)
    if not step:
        return replace(control, opens=now, initial=value if control.rate else None)
    nearest = min(control.levels, key=lambda level: abs(level - value), default=value)
    reach = control.rate * step * (1 + 1e-9) if control.rate else math.inf
    edges = None
    assert problem.past
    new_steps = problem.past.new_steps
    if has_own_steps and not (new_steps and control.edges is None):
        # A decided value may move the window's end, and a free end the horizon's.
        longest = replace(control, closes=math.inf) if problem.undecided else control
        latest = min(problem.end.high, 30 * problem.end.guess - 29 * problem.start)
        changes = longest.changes(problem.start, latest)
        edges = tuple(t for t in changes if now + _ON_AN_EDGE * step < t < longest.closes)
        if not new_steps and is_within_a_step(problem, name):
            reach = 0.0
    next_step = (max(control.low, nearest - reach), min(control.high, nearest + reach))
    schedule = (next_step, (control.low, control.high))
    return replace(control, opens=now, step=step, edges=edges, initial=nearest, schedule=schedule)


def is_within_a_step(problem: Problem, name: str) -> bool:
    """Whether a step of this control began before now, and goes on after it."""
    control = problem.limits[name]
    now = problem.now
    if not control.step or not control.opens < now < control.closes:
        return False
    close = _ON_AN_EDGE * control.step
    changes = control.changes(problem.start, now + control.step)
    return all(abs(t - now) > close for t in changes)


def _needed_rows(t: Array, u: Array, tol: float) -> Mask:
    """Straight lines between them miss no row by more than `tol` (Douglas and Peucker, 1973)."""
    u = u / np.where(peak(u) > 0, peak(u), 1)
    needed = np.zeros(len(t), bool)
    jumps = np.flatnonzero((np.diff(t) == 0) & (np.abs(np.diff(u, axis=0)) > tol).any(axis=1))
    spans = [*zip([0, *(jumps + 1)], [*jumps, len(t) - 1], strict=True)]
    while spans:
        first, last = spans.pop()
        needed[[first, last]] = True
        if t[last] > t[first]:
            shares = (t[first:last, None] - t[first]) / (t[last] - t[first])
            lines = u[first] + shares * (u[last] - u[first])
            misses = np.abs(u[first:last] - lines).max(axis=1, initial=0)
            if misses.max() > tol:
                worst = first + int(misses.argmax())
                spans += [(first, worst), (worst, last)]
    return needed


def _rows_until_now(problem: Problem, tol: float) -> tuple[Array, Array]:
    """The record's times and controls. In discrete time, there is a row for each step."""
    record = recorded_policy(problem)
    start = problem.start
    now = problem.now
    close = SAME_TIME * (now - start)
    if problem.steps:
        t = np.array([step for step in problem.steps if step < now - close])
        sides = t + close
    else:
        edges = np.unique(np.append(record.t, [start, now]).clip(start, now))
        t = edges.repeat(2)[1:-1]
        sides = ((edges[1:] + edges[:-1]) / 2).repeat(2)
    u = np.reshape([*record.at(t, sides).values()], (len(problem.controls), len(t))).T
    if problem.steps:
        return t, u
    needed = _needed_rows(t, u, tol)  # each row that is kept costs the solver an interval
    return t[needed], u[needed]


def _recorded_series(problem: Problem, tol: float) -> dict[str, _Rows]:
    """By how much each control was above its `off`. It is 0 before the start, and from now on."""
    t, u = _rows_until_now(problem, tol)
    times = np.concatenate([[problem.start], t, [problem.now]])
    if problem.steps:  # a little early, so that rounding cannot make a value miss its step
        times -= SAME_TIME * (problem.now - problem.start)
    shared = tuple(times.tolist())
    return {
        name: (shared, (0.0, *(values - control.off).tolist(), 0.0))
        for (name, control), values in zip(problem.limits.items(), u.T, strict=True)
    }


@functools.lru_cache(maxsize=4)  # a frontier has three kinds of goal
def _pinned(model: Model, pinning: _Pinning) -> Model:
    records = {
        name: Series(model.controls[name].entry, *rows, stepped=bool(model.step), dated=False)
        for name, rows in pinning.series
    }
    lags = {}
    for (title, lag), delay in zip(model.lags.items(), pinning.delays, strict=True):
        if lag.name in model.controls:
            lags[renamed(title)] = replace(lag, name=renamed(lag.name))
            record = records[lag.name]
            records[title] = replace(record, times=tuple(t + delay for t in record.times))
        else:
            lags[title] = lag
    series = {f"recorded {name}": record for name, record in records.items()}
    sums: dict[str, Formula] = {}
    for name, (own, record) in zip(records, series.items(), strict=True):
        sums[name] = Formula(apply("+", symbol(renamed(name)), symbol(own)), record.entry)
    specs = {}
    for name, spec in model.controls.items():
        if name in pinning.begun:
            spec = replace(spec, settings={k: f for k, f in spec.settings.items() if k != "from"})
        specs[renamed(name)] = spec
    numbers = {_number_of(place): Formula(number(0), model.root) for place in pinning.kept}
    kinds = dict.fromkeys(specs, "control") | dict.fromkeys(series, "time")
    return replace(
        model,
        scope=model.scope.extended(kinds | dict.fromkeys(numbers, "parameter"), lags),
        parameters={**model.parameters, **numbers},
        controls=specs,
        series={**model.series, **series},
        definitions={**sums, **model.definitions},
        constraints=tuple(_later(model, place, pinning.now) for place in pinning.kept),
        history={renamed(n) if n in model.controls else n: f for n, f in model.history.items()},
        guesses={},
        past=None,
        _derived={},
    )
