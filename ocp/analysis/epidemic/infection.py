"""The [epidemic] table as CasADi functions of (x, u, clock, p)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Mask
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import column, sx_function


class InfectionModel:
    """Get it with `model.derived(InfectionModel)`. It has no states of integral constraints."""

    def __init__(self, model: Model) -> None:
        epidemic = model.epidemic
        table = model.root["epidemic"]
        if not epidemic:
            raise table.error(
                "this needs to know which states are infected",
                'add [epidemic] with infected = ["E", "I"] and new_infections = { E = '
                '"beta*S*I/N" }',
            )
        self._epidemic = epidemic
        self._table = table
        self._e = e = model.derived(Equations).scalar
        self.names = list(model.states)
        self.x = e.x[: len(self.names)]
        self.f = e.f[: len(self.names)]
        self.inputs = [self.x, e.u, e.clock, e.p]
        self.infected = np.array([self.names.index(name) for name in epidemic.infected])
        self.healthy = np.setdiff1d(np.arange(len(self.names)), self.infected)
        self._slopes = ca.jacobian(self.f, self.x)
        self.rates = sx_function("rates", self.inputs, [self.f, self._slopes.T])
        self.flows = sx_function("flows", self.inputs, [self.f])
        self.timed = bool(ca.depends_on(self.f, e.clock))
        # A sink only accumulates: no rate depends on it, but for those of other sinks.
        uses = np.array(ca.DM(self._slopes.sparsity(), 1).full(), bool)
        self.sinks: Mask = np.zeros(len(self.names), bool)
        for _ in self.names:
            self.sinks = np.asarray(~uses[~self.sinks].any(axis=0))
            self.sinks[self.infected] = False

    def _without_infection(self, expression: Any) -> Any:
        return ca.substitute(
            expression, self.x[self.infected.tolist()], ca.SX.zeros(len(self.infected))
        )

    @cached_property
    def _healthy(self) -> tuple[Any, Any]:
        f = self._without_infection(column([self.f[i] for i in self.healthy.tolist()]))
        return f, ca.jacobian(f, column([self.x[i] for i in self.healthy.tolist()]))

    @cached_property
    def healthy_rates(self) -> ca.Function:
        """The infection-free system and its Jacobian, row by row."""
        f, slopes = self._healthy
        return sx_function("healthy", self.inputs, [f, ca.vec(slopes.T)])

    @cached_property
    def linear(self) -> bool:
        return not ca.depends_on(self._healthy[1], self.x)

    @cached_property
    def healthy_slopes(self) -> ca.Function:
        """The infection-free system's Jacobian in (p, u)."""
        slopes = ca.jacobian(self._healthy[0], ca.vertcat(self._e.p, self._e.u))
        return sx_function("healthy_slopes", self.inputs, [ca.vec(slopes.T)])

    @cached_property
    def given(self) -> ca.Function | None:
        """(u, p) -> the file's disease-free state."""
        state = self._epidemic.disease_free
        e = self._e
        if state is None:
            return None
        return sx_function(
            "given", [e.u, e.p], [column([e.lower(state.get(name)) for name in self.names])]
        )

    @cached_property
    def given_slopes(self) -> ca.Function:
        e = self._e
        assert self.given is not None
        slopes = ca.jacobian(self.given(e.u, e.p), ca.vertcat(e.p, e.u))
        return sx_function("given_slopes", [e.u, e.p], [ca.vec(slopes.T)])

    @cached_property
    def _split(self) -> tuple[Any, Any, Any]:
        epidemic = self._epidemic
        infected = self.infected.tolist()
        if not epidemic.new_infections:
            raise self._table["new_infections"].mismatch(
                'the part of each derivative that is new infection, such as { E = "beta*S*I/N" }'
            )
        new = column(
            [self._e.lower(epidemic.new_infections.get(name)) for name in epidemic.infected]
        )
        x = self.x[infected]
        return new, ca.jacobian(new, x), ca.jacobian(new - self.f[infected], x)

    @cached_property
    def matrices(self) -> ca.Function:
        """New infections; then F and V, row by row."""
        new, gains, losses = self._split
        return sx_function("matrices", self.inputs, [new, ca.vec(gains.T), ca.vec(losses.T)])

    @cached_property
    def causes(self) -> ca.Function:
        """The gradient of all new infections together, in every state."""
        return sx_function("causes", self.inputs, [ca.gradient(ca.sum1(self._split[0]), self.x)])

    @cached_property
    def gradient(self) -> ca.Function:
        """(x, u, clock, p, w, z, r) -> the gradient of w'(F - r V) z in (x, p, u)."""
        _, gains, losses = self._split
        w = ca.SX.sym("w", len(self.infected))
        z = ca.SX.sym("z", len(self.infected))
        r = ca.SX.sym("r")
        slope = ca.gradient(
            ca.dot(w, (gains - r * losses) @ z), ca.vertcat(self.x, self._e.p, self._e.u)
        )
        return sx_function("gradient", [*self.inputs, w, z, r], [slope])
