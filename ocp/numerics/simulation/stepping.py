"""What a stepper is given, and what it returns.

A stepper takes the state across some rows of a policy, between which there is no event. It works
on y, which is the state x followed by the totals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index
from ocp.numerics.delays import DelayedTerms, echoes, sides_of
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import column, inlined, sx_function
from ocp.numerics.piecewise import Piecewise, between_rows, legendre_basis, with_times
from ocp.numerics.simulation.dormand_prince import PLACES, Accuracy, DormandPrince
from ocp.numerics.system import System


def usual_integrands(e: Equations) -> list[Any]:
    """Those of `Trajectory.totals`."""
    if not (economics := e.model.economics):
        return [e.running, 0, 0]
    accounts = [e.discounted(a, e.lower(a.running)) for a in (economics.cost, economics.burden)]
    return [e.running, *accounts, e.lower_all(economics.outcomes.values())]


class Rates:
    """The rates of y. Its totals are the usual ones, and then the integrals of those `added`.

    Last come the integrals of the guards' conditions. Nothing reads them, but they make the steps
    short enough to follow a condition that changes faster than the states do.
    """

    def __init__(self, model: Model, added: Sequence[Any] = ()) -> None:
        self.equations = e = model.derived(Equations)
        integrands = column([*usual_integrands(e), *added, *e.watched], e.kind)
        self.count = int(integrands.numel()) - len(e.watched)  # of the totals that are reported
        self.y = ca.vertcat(e.x, e.kind.sym("totals", integrands.numel()))
        self.expression = ca.vertcat(e.f, integrands)
        self.integrands = sx_function("integrands", e.inputs, [integrands])

    @cached_property
    def function(self) -> ca.Function:
        """(x, u, clock, p) -> the rates."""
        return sx_function("rates", self.equations.inputs, [self.expression])

    @cached_property
    def with_jacobian(self) -> ca.Function:
        """The same, with the Jacobian of the model's own states."""
        e = self.equations
        own = e.model.own_states
        jacobian = ca.jacobian(e.f[:own], e.x[:own])
        return sx_function("with_jacobian", e.inputs, [self.expression, ca.vec(jacobian.T)])

    @cached_property
    def update(self) -> ca.Function:
        """(y, u, clock, p) -> y after a step of discrete time, where the rates are its changes."""
        inputs = [self.y, *self.equations.inputs[1:]]
        return sx_function("update", inputs, [self.y + self.expression])

    @cached_property
    def runge_kutta(self) -> DormandPrince:
        """Its data are those of `Rows.segments`, up to the delayed terms.

        With delays there follow the step's start and length, and the Legendre coefficients of the
        delayed terms over it.
        """
        e = self.equations
        t = e.kind.sym("t")
        since = e.kind.sym("since")
        slope = e.kind.sym("slope", e.u.numel())
        clock = e.kind.sym("clock", e.lags.start - 1)
        data = [since, e.u, slope, clock]
        delayed = e.kind(0, 1)
        if e.model.lags:
            step = e.kind.sym("step", 2)
            series = e.kind.sym("series", len(e.model.lags), len(PLACES))
            to_powers = np.polyfit(PLACES, legendre_basis(PLACES, len(PLACES)), len(PLACES) - 1)
            basis = ca.vertcat(*(ca.polyval(c, (t - step[0]) / step[1]) for c in to_powers.T))
            delayed = series @ basis
            data += [step, ca.vec(series)]
        u = e.u + slope * (t - since)
        (rate,) = inlined(self.function, e.x, u, ca.vertcat(t, clock, delayed), e.p)
        return DormandPrince(self.y, t, ca.vertcat(*data), e.p, rate)


@dataclass(frozen=True)
class Rows:
    """Some rows of a policy. Between two, the controls are straight and the clock stays put."""

    t: Array
    u: Array
    clock: Array

    def __getitem__(self, rows: slice) -> Rows:
        t = self.t[rows]
        return self if len(t) == len(self.t) else Rows(t, self.u[rows], self.clock[rows])

    @cached_property
    def _begins(self) -> Index:
        """The rows at which a segment of some length begins."""
        return np.asarray((self.t[1:] > self.t[:-1]).nonzero()[0])

    @cached_property
    def edges(self) -> Array:
        return np.append(self.t[self._begins], self.t[-1])

    @cached_property
    def segments(self) -> Array:
        """By segment: its start, the controls there, their slopes, and the clock but for t."""
        i = self._begins
        slopes = (self.u[i + 1] - self.u[i]) / (self.t[i + 1] - self.t[i])[:, None]
        return np.concatenate([self.t[i, None], self.u[i], slopes, self.clock[i, 1:]], axis=1)

    def at(self, t: Array, side: Array) -> Rows:
        """The rows at other times, each on the segment that holds its `side`."""
        clock = self.clock[self._begins[self.edges[1:-1].searchsorted(side, "right")]]
        clock[:, 0] = t
        return Rows(t, between_rows(self.t, self.u, t, side), clock)

    def split(self, time: float) -> tuple[Rows, Rows]:
        """Those up to `time`, and those from then on. Each part has one row at that time."""
        first = int(self.t.searchsorted(time, "left"))
        last = int(self.t.searchsorted(time, "right")) - 1
        if first <= last:
            return self[: first + 1], self[last:]
        new = self[last : first + 1].at(np.array([time]), np.array([time]))
        return joined([self[:first], new]), joined([new, self[first:]])


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(
        np.concatenate([part.t for part in parts]),
        np.concatenate([part.u for part in parts]),
        np.concatenate([part.clock for part in parts]),
    )


@dataclass(frozen=True)
class State:
    """All that the future depends on."""

    y: Array
    switches: tuple[tuple[float, ...], ...]  # by guard: when it has started and stopped so far
    jumps: tuple[float, ...]  # the times at which y has jumped, or may have
    past: Piecewise | None = None  # y so far, where there are delays
    memory: Any = None  # whatever else a stepper needs of the past

    @property
    def modes(self) -> list[float]:
        return [len(own) % 2 for own in self.switches]


@dataclass(frozen=True)
class Arc:
    """y at the `edges` of the steps, which hold the rows' times. NaN is what was not reached."""

    edges: Array
    y: Array
    draw: Callable[[], Piecewise]
    memory: Any = None

    @cached_property
    def curve(self) -> Piecewise:
        """y between the edges."""
        return self.draw()


@dataclass(frozen=True)
class Task:
    """One run: the model with the parameters `p`, from the state `x0`, under all the `rows`."""

    system: System
    rates: Rates
    rows: Rows
    p: Array
    x0: Array
    accuracy: Accuracy

    def delayed(self, state: State, t: Array, middle: Array) -> DelayedTerms:
        """The delayed terms at these times, as far as the `state` knows the past."""
        terms = DelayedTerms(self.system, t, sides_of(self.system, t, middle), self.x0)
        terms.read_controls(lambda then, side: between_rows(self.rows.t, self.rows.u, then, side))
        terms.read_modes(state.switches)
        terms.read_states(state.past or (lambda then, _: np.tile(state.y, (len(then), 1))))
        return terms

    def clock(self, state: State, clock: Array) -> Array:
        """With the guards' modes and the delayed terms of this `state`."""
        e = self.system.equations
        if not (e.modes or e.model.lags):
            return clock
        clock = clock.copy()
        clock[:, e.modes] = state.modes
        if self.system.problem.delays:
            clock[:, e.lags] = self.delayed(state, clock[:, 0], clock[:, 1]).values
        return clock

    def discontinuities(self, state: State) -> Array:
        """Where the rates may jump: at events so far, at the policy's jumps, and at echoes."""
        t = self.rows.t
        return echoes([*state.jumps, *t[1:][t[1:] == t[:-1]]], self.system.problem.delays, 1)

    def grid(self, state: State, rows: Rows) -> Array:
        """The edges of the `rows`, and the times at which a delayed term jumps or bends."""
        system = self.system
        delays = np.array(system.problem.delays)
        if not len(delays):
            return rows.edges
        kinks = echoes(self.discontinuities(state), delays, 2)
        corners = self.rows.edges[:, None] + delays[system.lag_sources >= system.nx]
        return with_times(rows.edges, np.append(kinks, corners))

    def after(self, state: State, arc: Arc) -> State:
        past = arc.curve.after(state.past) if self.system.problem.delays else None
        return replace(state, y=arc.y[-1], past=past, memory=arc.memory)


class Stepper(Protocol):
    def __call__(self, task: Task, state: State, rows: Rows, steps: Array | None) -> Arc:
        """From the `state` at the first of the `rows` to the last. It tries the `steps` first."""
