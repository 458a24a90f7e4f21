"""The steppers of ordinary equations, of delays and of discrete time; and which a model takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import recurrence
from ocp.numerics.piecewise import Piecewise, fit
from ocp.numerics.simulation.dormand_prince import PLACES, Stiff, accepted_steps
from ocp.numerics.simulation.fractional import fractional
from ocp.numerics.simulation.stepping import Arc, Rows, State, Stepper, Task
from ocp.runtime import deadline

_WINDOW = 12  # steps that are iterated together, where a delay is shorter than they are
_ITERATIONS = 30


def stepper_for(model: Model) -> Stepper:
    if model.step:
        return discrete
    if model.order:
        return fractional
    return delayed if model.lags else ordinary


def ordinary(task: Task, state: State, rows: Rows, steps: Array | None) -> Arc:
    method = task.rates.runge_kutta
    return Arc(*method(state.y, rows.edges, rows.segments, task.p, task.accuracy, steps))


def delayed(task: Task, state: State, rows: Rows, steps: Array | None) -> Arc:
    """The method of steps (Bellen and Zennaro, 2003), with the same Runge-Kutta method.

    The delayed terms come from the quartics of the steps before. Steps that reach back into
    themselves are taken again and again, until they settle.
    """
    system = task.system
    segments = rows.segments[:, : -len(system.lag_sources)]
    constants = np.append(task.p, task.accuracy.floor)
    of_states = np.array(system.problem.delays)[system.lag_sources < system.nx]
    shortest = of_states.min(initial=np.inf)
    latest: list[Array] = []  # the quartics of the steps last tried

    def attempt(y: Array, ahead: Array) -> tuple[Array, Array]:
        deadline.remaining()
        explicit = int(ahead.searchsorted(ahead[0] + shortest * (1 + 1e-9), "right")) - 1
        ahead = ahead[: max(explicit, _WINDOW * (explicit < _WINDOW / 4)) + 1]
        h = np.diff(ahead)
        t = (ahead[:-1, None] + h[:, None] * PLACES).ravel()
        terms = task.delayed(replace(state, y=y), t, (ahead[:-1] + h / 2).repeat(len(PLACES)))
        spans = np.column_stack([ahead[:-1], h])
        given = np.hstack([segments[rows.edges[1:-1].searchsorted(ahead[:-1], "right")], spans])
        ys = np.tile(y, (len(ahead), 1))
        for _ in range(_ITERATIONS):
            series = fit(PLACES, terms.values.reshape(len(h), len(PLACES), -1))
            data = np.hstack([given, series.reshape(len(h), -1)])
            before = ys
            ys, errors, values = recurrence(
                task.rates.runge_kutta.dense_step, y, spans, data, constants
            )
            latest[:] = [fit(PLACES, values.reshape(len(h), len(PLACES), -1))]
            change = (np.abs(ys - before) / (np.abs(ys) + task.accuracy.floor))[1:].max(axis=1)
            change[:explicit] = 0
            if not (change > task.accuracy.rtol / 10).any():
                break
            terms.read_states(Piecewise(ahead, latest[0]), ahead[0])
        return ys, np.maximum(errors[:, 0], change)

    first = task.accuracy.first_steps(task.grid(state, rows)) if steps is None else steps
    edges = [rows.edges[:1]]
    y = [state.y[None]]
    quartics = []
    try:
        for own, ys in accepted_steps(attempt, state.y, first, task.accuracy):
            quartics.append(latest[0][: len(own) - 1])
            state = replace(state, past=Piecewise(own, quartics[-1]).after(state.past))
            edges.append(own[1:])
            y.append(ys[1:])
    except Stiff:
        edges.append(rows.edges[rows.edges > edges[-1][-1]])
        y.append(np.full((len(edges[-1]), len(state.y)), np.nan))
        quartics.append(y[-1][:, None].repeat(len(PLACES), axis=1))
    curve = Piecewise(np.concatenate(edges), np.concatenate(quartics))
    return Arc(curve.edges, np.concatenate(y), lambda: curve)


def discrete(task: Task, state: State, rows: Rows, steps: Array | None) -> Arc:
    """Each row is a step. Over it, y keeps the value that it began with."""
    system = task.system
    own = rows.at(rows.edges[:-1], rows.edges[:-1])
    of_states = np.array(system.problem.delays)[system.lag_sources < system.nx]
    reach = of_states.min(initial=np.inf) / (rows.edges[1] - rows.edges[0])
    size = max(round(min(reach, len(own.t))), 1)  # so many steps need only what is known
    y = [state.y[None]]
    for first in range(0, len(own.t), size):
        some = own[first : first + size]
        edges = rows.edges[first : first + size + 1]
        if len(of_states):  # a delay of 0 reads the step's own start
            here = Piecewise(edges[:2], y[-1][-1][None, None])
            clock = task.clock(replace(state, past=here.after(state.past)), some.clock)
        else:
            clock = task.clock(state, some.clock)
        (ys,) = recurrence(task.rates.update, y[-1][-1], some.u, clock, task.p)
        y.append(ys[1:])
        if len(of_states):
            state = replace(state, past=Piecewise(edges, ys[:-1, None]).after(state.past))
    values = np.concatenate(y)
    return Arc(rows.edges, values, lambda: Piecewise(rows.edges, values[:-1, None]))
