"""What is left of a problem once part of its horizon has passed.

The problem keeps its whole horizon, and its past is pinned. Each control becomes the sum of a
series, which holds the record and is 0 from now on, and of a new control, which is off until now.
So delays, memory, past pulses and the triggers in force need no treatment of their own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.analysis.replanning.past import Past
from ocp.model import evaluation
from ocp.model.controls import Control, Range
from ocp.model.events import SAME_TIME, scheduled_events
from ocp.model.language.expression import TIME, Node, apply, number, symbol, walk
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.structure import Constraint, Series
from ocp.numerics.arrays import Array, Mask, peak
from ocp.numerics.policy import Policy
from ocp.solver.checks.constraints import BROKEN

_TRACE = 1e-7  # of its size


def remainder(problem: Problem, past: Past, tol: float) -> Problem:
    """Its controls have names of their own: see `for_remainder` and `from_remainder`."""
    problem = _with_later_end(_with_settled_values(problem, past), past.now)
    problem = problem.with_model(constraints=tuple(_constraints(problem, past)), guesses={})
    # Constraints at past times are gone, and so are their readings.
    scheduled = scheduled_events(problem.model, problem.constant, problem.start, problem.end.guess)
    return _with_pinned_controls(replace(problem, scheduled=scheduled), past, tol)


def _new(name: str) -> str:
    """No user's name has a space."""
    return f"new {name}"


def for_remainder(policy: Policy) -> Policy:
    return replace(policy, controls={_new(name): u for name, u in policy.controls.items()})


def from_remainder(policy: Policy, problem: Problem) -> Policy:
    return replace(policy, controls={n: policy.controls[_new(n)] for n in problem.controls})


def _with_settled_values(problem: Problem, past: Past) -> Problem:
    """The free initial values, and the decided values that have acted, are held as recorded."""
    still_open = past.still_open()
    recorded = past.solution.choices.values
    problem = problem.with_values({n: v for n, v in recorded.items() if n not in still_open})
    # A value that is off must not act in the past either.
    offs = {name: min(max(c.off, c.low), c.high) for name, c in still_open.items()}
    narrowed = {name: replace(c, off=offs[name]) for name, c in still_open.items()}
    return replace(problem, decided={**problem.decided, **narrowed}).deciding(offs)


def _with_later_end(problem: Problem, now: float) -> Problem:
    end = problem.end
    if not end.free:
        return problem
    step = problem.model.step
    soonest = now + (problem.constant(step) if step else 1e-3 * (end.guess - problem.start))
    low = min(max(end.low, soonest), end.high)
    return replace(problem, end=Range(low, end.high, end.guess)).deciding({}, end.guess)


def lies_ahead(problem: Problem, constraint: Constraint, now: float) -> bool:
    """Whether a constraint at a time reads a state that the plan can still change."""
    sides = (constraint.left, constraint.right)
    times = [
        Formula(node.args[1], side.entry)
        for side in sides
        for node in walk(side.node)
        if node.op == "at"
    ]
    latest = max(map(problem.constant, times))
    return latest > now or (latest == now and any(t == now for t, _ in problem.firings))


def _from_now_on(formula: Formula, now: float, before: Node) -> Formula:
    earlier = apply("<", symbol(TIME), number(now))
    return replace(formula, node=apply("if", earlier, before, formula.node))


def _later_path(problem: Problem, c: Constraint, now: float, size: float) -> Constraint:
    """Until now it holds with room to spare. A constant side stays, since it sets the scale."""
    room = number(0 if c.relation == "==" else c.sign * size)
    if problem.model.scope.depends(c.left.node) <= {"parameter"}:
        return replace(c, right=_from_now_on(c.right, now, apply("+", c.left.node, room)))
    return replace(c, left=_from_now_on(c.left, now, apply("-", c.right.node, room)))


def _later_total(
    problem: Problem, c: Constraint, now: float, size: float, spent: float
) -> Constraint:
    """What was `spent` is spread evenly over the past, so that no mesh can miscount it.

    A total that has just run out keeps a trace of room, since a solver needs an interior.
    """
    room = c.sign * (problem.constant(c.right) - spent)
    if c.relation != "==" and -BROKEN <= room / size < _TRACE:
        spent -= c.sign * (_TRACE * size - room)
    step = problem.model.step
    length = (now - problem.start) / (problem.constant(step) if step else 1)
    at_pulses = _from_now_on(c.at_pulses, now, number(0)) if c.at_pulses else None
    return replace(c, left=_from_now_on(c.left, now, number(spent / length)), at_pulses=at_pulses)


def _constraints(problem: Problem, past: Past) -> Iterator[Constraint]:
    """As they bear on what is still to be decided."""
    totals = iter(past.state[len(problem.states) :].tolist())
    for c, status in zip(problem.model.constraints, past.solution.constraints, strict=True):
        if c.kind == "path":
            yield _later_path(problem, c, past.now, status.size)
        elif c.kind == "integral":
            yield _later_total(problem, c, past.now, status.size, next(totals))
        elif c.kind == "final" or lies_ahead(problem, c, past.now):
            yield c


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
    if (applied := past.last_value(name)) is None and "step" not in model.controls[name].settings:
        return replace(control, opens=now)
    value = min(max(control.off if applied is None else applied, control.low), control.high)
    step = control.step
    if model.step and control.rate and not step:
        step = problem.constant(model.step)
    if not step:
        return replace(control, opens=now, initial=value if control.rate else None)
    nearest = min(control.levels, key=lambda level: abs(level - value), default=value)
    reach = control.rate * step * (1 + 1e-9) if control.rate else math.inf
    edges = None
    if "step" in model.controls[name].settings:
        begun = max([first, *control.changes(problem.start, now + 1e-6 * step)])
        if now - begun > 1e-6 * step:
            reach = 0.0
        # A decided value may move the window's end, and a free end the horizon's.
        longest = replace(control, closes=math.inf) if problem.undecided else control
        latest = min(problem.end.high, 30 * problem.end.guess - 29 * problem.start)
        changes = longest.changes(problem.start, latest)
        edges = tuple(t for t in changes if now + 1e-6 * step < t < longest.closes)
    next_step = (max(control.low, nearest - reach), min(control.high, nearest + reach))
    schedule = (next_step, (control.low, control.high))
    return replace(control, opens=now, step=step, edges=edges, initial=nearest, schedule=schedule)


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


def _records(problem: Problem, past: Past, tol: float) -> dict[str, Series]:
    """By how much each control was above its `off`. It is 0 before the start, and from now on."""
    path = past.solution.path
    discrete = bool(problem.model.step)
    t = path.t[: past.row + 1 - discrete]
    u = path.u[: len(t)]
    if not discrete:  # each row that is kept costs the solver an interval
        needed = _needed_rows(t, u, tol)
        t = t[needed]
        u = u[needed]
    times = np.concatenate([[problem.start], t, [past.now]])
    if discrete:  # a little early, so that rounding cannot make a value miss its step
        times -= SAME_TIME * (past.now - problem.start)
    found = {}
    for (name, control), values in zip(problem.limits.items(), u.T, strict=True):
        above = (0.0, *(values - control.off).tolist(), 0.0)
        entry = problem.model.controls[name].entry
        found[name] = Series(entry, tuple(times.tolist()), above, discrete, dated=False)
    return found


def _with_pinned_controls(problem: Problem, past: Past, tol: float) -> Problem:
    model = problem.model
    records = _records(problem, past, tol)
    lags = {}
    for (title, lag), delay in zip(model.lags.items(), problem.delays, strict=True):
        if lag.name in model.controls:
            lags[_new(title)] = replace(lag, name=_new(lag.name))
            record = records[lag.name]
            records[title] = replace(record, times=tuple(t + delay for t in record.times))
        else:
            lags[title] = lag
    series = {f"recorded {name}": record for name, record in records.items()}
    sums: dict[str, Formula] = {}
    for name, (own, record) in zip(records, series.items(), strict=True):
        sums[name] = Formula(apply("+", symbol(_new(name)), symbol(own)), record.entry)
    limits = {}
    specs = {}
    for name, spec in model.controls.items():
        limits[_new(name)] = _carried_on(problem, name, past)
        if problem.limits[name].opens < past.now:
            spec = replace(spec, settings={k: f for k, f in spec.settings.items() if k != "from"})
        specs[_new(name)] = spec
    kinds = dict.fromkeys(limits, "control") | dict.fromkeys(series, "time")
    pinned = replace(problem, limits=limits).with_model(
        scope=model.scope.extended(kinds, lags),
        controls=specs,
        series={**model.series, **series},
        definitions={**sums, **model.definitions},
        history={_new(n) if n in model.controls else n: f for n, f in model.history.items()},
    )
    length = problem.end.guess - problem.start
    stepped = evaluation.stepped_at_pulses(pinned.model, limits, pinned.events, length)
    return replace(pinned, limits=stepped)
