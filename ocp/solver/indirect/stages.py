"""The sweep's smallest parts: one stage forward, and its exact adjoint backward.

A stage is a step of Runge-Kutta, a step of discrete time, an event, or the end. All have the same
form. They act on y, which is the state and then the objective so far. The adjoint of a Runge-Kutta
step is itself such a step of the costate equations (Hager, 2000), so the gradient is exact on any
grid.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import inlined, plus, sx_function, times
from ocp.solver.indirect.volterra import fractional_step, weight_count

NODES = np.array([0.0, 0.5, 1.0])  # of a step
SIMPSON = np.array([1, 4, 1]) / 6


class _Given(NamedTuple):
    """What a stage reads. Each list goes by the `NODES`."""

    y: Any
    u: list[Any]
    clock: list[Any]
    push: list[Any]  # added to the dynamics. It is 0, and the gradient in it is the costate
    memory: Any  # of a fractional order
    weights: Any  # of that memory, for this stage


class _Outcome(NamedTuple):
    y: Any
    states: list[Any]  # at the `NODES`
    constraints: Any
    memory: Any = None  # if it changes


class Stage:
    """The controls are straight from the stage's start to its end.

    forward   (y, controls, clocks, p) -> y after it, the state halfway, its constraints.
    backward  (costate after, y, controls, clocks, multipliers, seeds, p) -> the Lagrangian's
              gradients in y, the controls, the delayed terms, and the dynamics at each node.

    The `seeds` are what later stages gain from the states at the nodes, where there are delays.
    With a fractional order, y goes on with a memory of so many `modes`, and p with its weights.
    """

    def __init__(self, e: Equations, modes: int, scheme: Callable[[_Given], _Outcome]) -> None:
        self._e = e
        self._scheme = scheme
        self._y = e.kind.sym("y", e.x.numel() + 1)
        self._memory = e.kind.sym("memory", e.model.own_states if modes else 0, 1 + modes)
        self._weights = e.kind.sym("weights", weight_count(modes) if modes else 0)
        self._controls = [e.kind.sym("u", e.u.numel()) for _ in range(2)]
        self._clocks = [e.kind.sym("clock", e.clock.numel()) for _ in NODES]
        self._inputs = [
            ca.vertcat(self._y, ca.vec(self._memory)) if modes else self._y,
            ca.vertcat(*self._controls),
            ca.vertcat(*self._clocks),
        ]
        self._p = ca.vertcat(e.p, self._weights) if modes else e.p

    def _outcome(self, push: list[Any]) -> tuple[Any, list[Any], Any]:
        first, last = self._controls
        u = [first, (first + last) / 2, last]
        given = _Given(self._y, u, self._clocks, push, self._memory, self._weights)
        y, states, constraints, memory = self._scheme(given)
        if self._memory.numel():
            y = ca.vertcat(y, ca.vec(self._memory if memory is None else memory))
        return y, states, constraints

    @cached_property
    def forward(self) -> ca.Function:
        y, states, constraints = self._outcome([])
        return sx_function("forward", [*self._inputs, self._p], [y, states[1], constraints])

    @cached_property
    def backward(self) -> ca.Function:
        e = self._e
        push = [e.kind.sym("push", e.x.numel()) for _ in NODES]
        y, states, constraints = self._outcome(push)
        read = ca.vertcat(*states) if e.model.lags else e.kind(0, 1)
        weights = [e.kind.sym("weight", part.numel()) for part in (y, constraints, read)]
        lagrangian = ca.dot(ca.vertcat(*weights), ca.vertcat(y, constraints, read))
        clocks = self._inputs[2] if e.model.lags else e.kind(0, 1)
        parts = [*self._inputs[:2], clocks, ca.vertcat(*push)]
        gradient = ca.gradient(lagrangian, ca.vertcat(*parts))
        gradient = ca.substitute(gradient, parts[-1], e.kind.zeros(parts[-1].numel()))
        outputs = ca.vertsplit(gradient, np.cumsum([0, *(p.numel() for p in parts)]).tolist())
        return sx_function("backward", [weights[0], *self._inputs, *weights[1:], self._p], outputs)


class Stages:
    """Get it with `equations.derived(Stages)`."""

    def __init__(self, e: Equations) -> None:
        self._e = e
        self._rates = sx_function("rates", e.inputs, [e.f, e.running])
        self._made: dict[tuple[object, ...], Stage] = {}

    def _once(self, modes: int, scheme: Callable[..., _Outcome], *which: object) -> Stage:
        key = (modes, scheme, *which)
        if key not in self._made:
            self._made[key] = Stage(self._e, modes, partial(scheme, *which))
        return self._made[key]

    def flow(self, modes: int = 0) -> Stage:
        if self._e.model.step:
            return self._once(modes, self._update)
        return self._once(modes, self._fractional if modes else self._runge_kutta)

    def event(self, modes: int, kind: EventKind, which: int) -> Stage:
        return self._once(modes, self._jump, kind, which)

    def end(self, modes: int) -> Stage:
        return self._once(modes, self._end)

    def _rate(self, given: _Given, y: Any, node: int) -> Any:
        f, running = inlined(self._rates, y[:-1], given.u[node], given.clock[node], self._e.p)
        return ca.vertcat(plus(f, given.push[node]) if given.push else f, running)

    def _path(self, given: _Given, states: list[Any]) -> Any:
        """The path constraints at each node."""
        nodes = zip(states, given.u, given.clock, strict=True)
        return ca.vertcat(*(inlined(self._e.excesses, *node, self._e.p)[0] for node in nodes))

    def _runge_kutta(self, given: _Given) -> _Outcome:
        """The state halfway is from the method's continuous extension, of order 3."""
        y = given.y
        h = given.clock[2][0] - given.clock[0][0]
        k1 = self._rate(given, y, 0)
        k2 = self._rate(given, plus(y, times(h / 2, k1)), 1)
        k3 = self._rate(given, plus(y, times(h / 2, k2)), 1)
        k4 = self._rate(given, plus(y, times(h, k3)), 2)
        inner = plus(k2, k3)
        end = plus(y, times(h / 6, plus(plus(k1, k4), plus(inner, inner))))
        halfway = plus(y, times(h / 24, 5 * k1 + 4 * inner - k4))
        states = [y[:-1], halfway[:-1], end[:-1]]
        return _Outcome(end, states, self._path(given, states))

    def _fractional(self, given: _Given) -> _Outcome:
        h = given.clock[2][0] - given.clock[0][0]
        rate = partial(self._rate, given)
        halfway, end, memory = fractional_step(given.y, given.memory, h, given.weights, rate)
        states = [given.y[:-1], halfway[:-1], end[:-1]]
        return _Outcome(end, states, self._path(given, states), memory)

    def _update(self, given: _Given) -> _Outcome:
        """Over a step of discrete time, the state keeps the value that it began with."""
        e = self._e
        states = [given.y[:-1]] * len(NODES)
        end = given.y + e.lower(e.model.step) * self._rate(given, given.y, 0)
        return _Outcome(end, states, self._path(given, states))

    def _jump(self, kind: EventKind, which: int, given: _Given) -> _Outcome:
        e = self._e
        x = given.y[:-1]
        after, amounts = inlined(e.jump_function(kind, which), x, given.u[0], given.clock[0], e.p)
        states = [x] * len(NODES)
        end = ca.vertcat(after, given.y[-1] + amounts[0])
        return _Outcome(end, states, self._path(given, states))

    def _end(self, given: _Given) -> _Outcome:
        x = given.y[:-1]
        (values,) = inlined(self._e.end_values, x, given.clock[0], self._e.p)
        return _Outcome(ca.vertcat(x, given.y[-1] + values[0]), [x] * len(NODES), values[1:, 0])
