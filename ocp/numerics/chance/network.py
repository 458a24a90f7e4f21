"""The flows as events, and all the rest as a drift, in CasADi functions of one run.

A run is a row z. It holds the state x, the totals of `Trajectory`, and each guard's mode. Its last
entry is the outside, which gives and takes individuals and which nothing reads. Every function
takes (z, t, segment, p), where `segment` is a row of `Rows.segments`.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.events import EventKind
from ocp.model.structure import Model
from ocp.numerics.arrays import Index, Mask
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import column, inlined, sx_function
from ocp.numerics.simulation.stepping import usual_integrands


@dataclass(frozen=True)
class Channel:
    """One line of [flows], with all its members. An end is None where it is the outside.

    The `hazard` is the rate for each individual of the source, or with no source the whole rate.
    It is `steady` if the channel's own events do not change it.
    """

    sources: slice | None
    targets: slice | None
    hazard: ca.Function
    steady: bool


def _depends(expression: Any, symbols: Any, order: int = 1) -> Mask:
    """By row. With `order` 2, whether it is other than linear in them."""
    if not (expression.numel() and symbols.numel()):
        return np.zeros(expression.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, order, True), bool)


def _span(places: Index, outside: int) -> slice | None:
    """The members of a state are next to each other."""
    return None if places[0] == outside else slice(int(places[0]), int(places[-1]) + 1)


class Network:
    """Get it with `model.derived(Network)`.

    The `counted` states are those that some flow touches. They go member by member, so that those
    between which people move are neighbours. The `drifting` ones among them have [dynamics] too.
    """

    def __init__(self, model: Model) -> None:
        self.equations = e = model.derived(Equations).scalar
        self.nx = nx = int(e.x.numel())
        integrands = column(usual_integrands(e))
        self.totals = slice(nx, nx + integrands.numel())
        self.modes = slice(self.totals.stop, self.totals.stop + len(model.guards))
        self.outside = self.modes.stop
        self._lay_out_the_flows(model)
        self._name_the_inputs()
        self._rates = rates = e.lower_all(flow.rate for flow in model.flows)
        self.rates = self._function("rates", rates)
        lines = itertools.groupby(range(len(model.flows)), lambda j: model.flows[j].rate.entry.path)
        self._lines = [np.array([*own]) for _, own in lines]
        self.channels = [*map(self._channel, self._lines)]
        self.pace = self._function("pace", self._pace())
        self.drift = self._runge_kutta(ca.vertcat(self._without_flows(), integrands))
        self.is_passage = self._passages()
        self._watch()

    def _lay_out_the_flows(self, model: Model) -> None:
        names = [*model.states]
        places = {name: i for i, name in enumerate(names)} | {"": self.outside}
        self.sources = np.array([places[flow.source] for flow in model.flows])
        self.targets = np.array([places[flow.target] for flow in model.flows])
        touched = {*self.sources.tolist(), *self.targets.tolist()} - {self.outside}
        self.counted = np.array(sorted(touched, key=lambda i: (names[i].partition("[")[2], i)))
        self.is_counted = np.isin(np.arange(self.nx), self.counted)
        scope = model.scope
        written = [scope.require(k, entry, "state") for k, entry in model.root["dynamics"].items()]
        own = [places[member] for name in written for member in scope.members(name)]
        self.drifting = self.counted[np.isin(self.counted, own)]
        flows = [*range(len(model.flows))]
        shape = (self.outside + 1, len(flows))
        into, out_of = (
            ca.DM(ca.Sparsity.triplet(*shape, ends.tolist(), flows), 1)
            for ends in (self.targets, self.sources)
        )
        self._changes = (into - out_of)[: self.nx, :]  # of each state, at an event of each flow

    def _name_the_inputs(self) -> None:
        e = self.equations
        z = ca.SX.sym("z", self.outside + 1)
        t = ca.SX.sym("t")
        since = ca.SX.sym("since")
        slope = ca.SX.sym("slope", e.u.numel())
        fixed = ca.SX.sym("clock", e.clock.numel() - 1)
        clock = ca.vertcat(t, fixed)
        for place, mode in enumerate(e.modes, self.modes.start):
            clock[mode] = z[place]
        self._inputs = [z, t, ca.vertcat(since, e.u, slope, fixed), e.p]
        self._arguments = [z[: self.nx], e.u + slope * (t - since), clock, e.p]

    def _function(self, name: str, *outputs: Any) -> ca.Function:
        """Of `outputs` that are written in the symbols of the equations."""
        inner = ca.Function(name, self.equations.inputs, [*outputs])
        return sx_function(name, self._inputs, inlined(inner, *self._arguments))

    def _channel(self, flows: Index) -> Channel:
        x = self.equations.x
        rates = self._rates[flows.tolist()]
        sources = _span(self.sources[flows], self.outside)
        targets = _span(self.targets[flows], self.outside)
        steady = not (targets and ca.depends_on(rates, x[targets]))
        hazard = ca.fmax(rates, 0)
        if sources:
            people = x[sources]
            hazard = ca.if_else(people > 0, hazard / people, 0)
            in_proportion = (
                not _depends(rates, people, 2).any()
                and ca.jacobian_sparsity(rates, people).is_diag()
                and ca.substitute(rates, people, ca.SX.zeros(len(flows))).is_zero()
            )
            steady = steady and in_proportion
        return Channel(sources, targets, self._function("hazard", hazard), steady)

    def _pace(self) -> Any:
        """The most that one more individual at either end of a flow changes its rate."""
        slopes = []
        for flows in self._lines:
            for ends in (self.sources[flows], self.targets[flows]):
                more = ca.DM(np.isin(np.arange(self.nx), ends).astype(float))
                slopes.append(ca.jtimes(self._rates[flows.tolist()], self.equations.x, ca.SX(more)))
        return ca.mmax(ca.fabs(ca.densify(column(slopes))))

    def _passages(self) -> Mask:
        """The counts that people only pass through: nothing that leads to one depends on it."""
        e = self.equations
        pattern = ca.jacobian_sparsity(e.f, e.x) + ca.Sparsity.diag(self.nx)
        _, order, starts = pattern.scc()
        alone = [order[first] for first, stop in itertools.pairwise(starts) if stop == first + 1]
        flows, states = np.array(ca.jacobian_sparsity(self._rates, e.x).get_triplet(), int)
        breeding = states[self.targets[flows] == states]
        return np.isin(np.arange(self.nx), [*{*alone} & {*self.sources} - {*breeding}])

    def _without_flows(self) -> Any:
        drift = ca.SX(self.equations.f)
        of_flows = self._changes @ self._rates
        for i in self.counted.tolist():
            drift[i] = drift[i] - of_flows[i] if i in self.drifting else 0
        return drift

    def _runge_kutta(self, drift: Any) -> ca.Function:
        """(z, t, segment, p, h) -> z after a classical fourth-order step of the drift alone."""
        z, t, segment, p = self._inputs
        h = ca.SX.sym("h")
        function = self._function("drift", ca.vertcat(drift, ca.SX(z.numel() - drift.numel(), 1)))
        slope = total = ca.SX.zeros(z.numel())
        for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            (slope,) = inlined(function, z + share * h * slope, t + share * h, segment, p)
            total = total + weight * slope
        return sx_function("drift", [*self._inputs, h], [z + h / 6 * total], share=True)

    def _watch(self) -> None:
        """The heights are the model's states, and then the excess of each path constraint.

        At an event, only those that events move are seen. One that is linear in the counts `walks`
        by jumps of a known size, and has a known variance in each unit of time.
        """
        e = self.equations
        counts = e.x[self.counted.tolist()]
        equal = ca.DM([float(one.relation == "==") for one in e.path_constraints])
        excess = ca.if_else(equal, ca.fabs(e.path), e.path) if equal.numel() else e.path
        self.states = len(e.model.states)
        heights = ca.vertcat(e.x[: self.states], excess)
        is_noisy = _depends(heights, counts)
        moved = ca.if_else(ca.DM(is_noisy.astype(float)), heights, -np.inf)
        self.walks = np.flatnonzero(is_noisy & ~_depends(heights, counts, 2))
        jumps = ca.jacobian(heights[self.walks.tolist()], e.x) @ self._changes
        rates = ca.fmax(self._rates, 0)
        sizes = [ca.mmax(ca.vertcat(0, *ca.fabs(row).nonzeros())) for row in ca.vertsplit(jumps)]
        people = column([1 if i == self.outside else e.x[i] for i in self.sources.tolist()])
        possible = ca.if_else(people > 0, rates, 0)
        guards = column(e.watched)
        self.noisy_guards = _depends(guards, counts)
        backward = ca.sum1(ca.fabs(self._rates) - self._rates) / 2
        self.guards = self._function("guards", guards)
        self.at_event = self._function("at_event", possible, moved)
        self.at_step = self._function(
            "at_step", heights, jumps**2 @ rates, column(sizes), ca.sum1(rates), backward
        )

    def followers(self, pulse: int) -> list[tuple[int, int, float]]:
        """Each state with no flows that gets what a count loses or gains, as (it, count, sign)."""
        e = self.equations
        change = e.jump(EventKind.PULSE, pulse).after - e.x
        random = np.random.default_rng(0)
        point = [random.uniform(0.5, 1, one.numel()) for one in e.inputs]
        changes = ca.Function("change", e.inputs, [change])(*point).full().ravel()
        found = []
        for i in np.flatnonzero((changes != 0) & ~self.is_counted).tolist():
            same = self.counted[np.isclose(np.abs(changes[self.counted]), abs(changes[i]), 1e-9, 0)]
            found += [(i, int(j), float(np.sign(changes[i] * changes[j]))) for j in same[:1]]
        return found
