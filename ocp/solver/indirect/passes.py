"""The sweep's two passes along a grid: the states forward, and the costates backward.

Arrays have a row for each stage. Delays go by the method of steps (Bellen and Zennaro, 2003), in
both directions.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index, equal_runs, peak
from ocp.numerics.delays import DelayedTerms, sides_of
from ocp.numerics.evaluation import recurrence
from ocp.solver.form.mesh import Edge, Mesh
from ocp.solver.form.ocp import Ocp
from ocp.solver.indirect.delayed_terms import readings
from ocp.solver.indirect.stages import NODES, Stage, Stages
from ocp.solver.indirect.volterra import kernel_of, step_weights

_WINDOW = 8  # steps: where a delay is shorter, so many are repeated until they settle
_REPEATS = 20


class Forward(NamedTuple):
    y: Array  # before each stage, and after the last
    halfway: Array  # the state
    controls: Array  # by stage, its start or its end, and control
    clock: Array  # by stage and node, with the delayed terms
    path: Array  # the path constraints, by stage and node
    final: Array
    carried: Array  # y, and then the memory of a fractional order

    @property
    def objective(self) -> float:
        return float(self.y[-1, -1])


class Backward(NamedTuple):
    """Gradients of the Lagrangian."""

    costate: Array  # in y, before each stage and after the last
    controls: Array
    dynamics: Array  # by stage and node: the costate there, times the node's share of the time


class Batch(NamedTuple):
    """Stages of one kind in a row. They are taken up to `repeats` times, until they settle."""

    stage: Stage
    rows: slice
    repeats: int = 1


class Grid:
    """The steps between the `edges`, which hold every knot; the events among them; and the end.

    `steps` has each step's place among those stages, and `links` each event's.
    """

    def __init__(self, ocp: Ocp, edges: Array) -> None:
        self.ocp = ocp
        kinds = np.where(np.isin(edges, ocp.phases.knots.t), Edge.KNOT, Edge.PLAIN)
        self.mesh = self.first_mesh = mesh = Mesh(edges, 2, kinds)
        edge_of_link = mesh.knots[[link.knot for link in ocp.links]]
        before = edge_of_link.searchsorted(np.arange(mesh.count), "right")
        self.steps = np.arange(mesh.count) + before
        self.links = edge_of_link + np.arange(len(edge_of_link))
        self.count = mesh.count + len(self.links) + 1
        # The edge at which each stage begins.
        self.edge = np.full(self.count, mesh.count)
        self.edge[self.steps] = np.arange(mesh.count)
        self.edge[self.links] = edge_of_link
        self._kernel = kernel_of(ocp.problem.order, ocp.horizon)
        self._modes = len(self._kernel.rates) if ocp.is_fractional.any() else 0
        self._set_times(ocp.phases.delays.t)

    def moved(self, change: Array) -> Grid:
        """With this `change` of the timings. Each step keeps its share of its phase."""
        phases = self.ocp.phases
        first = self.first_mesh
        other = copy.copy(self)
        edges = np.interp(first.edges, phases.knots.t, phases.knots.moved(change))
        other.mesh = Mesh(edges, first.degree, first.kinds)
        other._set_times(phases.delays.moved(change))
        return other

    def _set_times(self, delays: Array) -> None:
        ocp = self.ocp
        mesh = self.mesh
        k = np.arange(mesh.count).repeat(len(NODES))
        within = ocp.clock_on(mesh, k, mesh.times(k, np.tile(NODES, mesh.count)))
        self.clock = np.empty((self.count, len(NODES), within.shape[1]))
        self.clock[self.steps] = within.reshape(mesh.count, len(NODES), -1)
        for place, link in zip(self.links, ocp.links, strict=True):
            self.clock[place] = link.clock
        self.clock[self.links, :, 0] = mesh.edges[self.edge[self.links], None]
        self.clock[-1] = ocp.end_clock(mesh.edges[-1])
        if self._modes:
            lengths = np.zeros(self.count)
            lengths[self.steps] = mesh.lengths.clip(0)
            self._weights = step_weights(self._kernel, lengths)
        self._delays = delays
        self._readings = []
        if len(delays):
            t = mesh.edges[self.edge]
            self._readings = readings(mesh.edges, self.steps, t, delays, ocp.lag_sources)
        self.batches = self._lay_out_batches()
        self.calls = sum(batch.repeats for batch in self.batches)  # of CasADi, at most

    def _constants(self, rows: slice) -> Array:
        """The p of these stages."""
        if not self._modes:
            return self.ocp.p
        weights = self._weights[rows]
        return np.hstack([np.tile(self.ocp.p, (len(weights), 1)), weights])

    def _sides(self) -> Array:
        middles = self.clock[:, 0, 0].copy()
        middles[self.steps] = self.mesh.middles
        return sides_of(self.ocp, self.clock[:, :, 0], middles[:, None])

    def _lay_out_batches(self) -> list[Batch]:
        ocp = self.ocp
        stages = ocp.equations.derived(Stages)
        kinds = np.full(self.count, -1)
        kinds[self.links] = np.arange(len(self.links))
        batches = []
        for first, last in equal_runs(kinds[:-1]):
            if kinds[first] < 0:
                flow = stages.flow(self._modes)
                batches += [Batch(flow, *one) for one in self._windows(first, last)]
            else:
                event = ocp.links[kinds[first]].event
                jump = stages.event(self._modes, event.kind, event.which)
                batches.append(Batch(jump, slice(first, last)))
        return [*batches, Batch(stages.end(self._modes), slice(self.count - 1, self.count))]

    def _windows(self, first: int, stop: int) -> list[tuple[slice, int]]:
        """Runs of steps that read only earlier states; or short ones, which must be repeated."""
        if not self._readings:
            return [(slice(first, stop), 1)]
        latest = np.full(self.count, -1)
        for reading in self._readings:
            if (reading.sources < self.ocp.nx).any():
                np.maximum.at(latest, reading.later, reading.earlier)
        windows = []
        while first < stop:
            last = first + int(np.append(latest[first:stop] >= first, True).argmax())
            exact = last - first >= _WINDOW or last == stop
            last = last if exact else min(first + _WINDOW, stop)
            windows.append((slice(first, last), 1 if exact else _REPEATS))
            first = last
        return windows

    def forward(self, x0: Array, controls: Array) -> Forward:
        ocp = self.ocp
        carried = np.zeros((self.count + 1, self.batches[0].stage.forward.nnz_in(0)))
        y = carried[:, : ocp.nx + 1]
        y[0, :-1] = x0
        halfway = np.empty((self.count, ocp.nx))
        path = np.zeros((self.count, len(NODES), len(ocp.path_equal)))
        clock = self.clock
        past = np.zeros((self.count, 0, 0))
        if self._readings:
            clock = clock.copy()
            past = self._with_history(clock, x0, controls)
        for stage, rows, repeats in self.batches:
            if self._readings:
                past[rows, :, : ocp.nx] = y[rows.start, :-1]
            for _ in range(repeats):
                for reading in self._readings:
                    reading.read(past, clock[:, :, ocp.equations.lags], rows)
                given = (_flat(controls[rows]), _flat(clock[rows]), self._constants(rows))
                found = recurrence(stage.forward, carried[rows.start], *given)
                carried[rows.start : rows.stop + 1], halfway[rows], constraints = found
                if not self._readings or _replaced(
                    past[rows, :, : ocp.nx], self.nodes(y, halfway, rows)
                ):
                    break
            if rows.stop < self.count:
                path[rows] = constraints.reshape(path[rows].shape)
        return Forward(y, halfway, controls, clock, path, constraints.ravel(), carried)

    def nodes(self, y: Array, halfway: Array, rows: slice | Index) -> Array:
        """The states at the nodes of some steps."""
        last = halfway[rows] if self.ocp.discrete else y[1:][rows, :-1]
        return np.stack([y[:-1][rows, :-1], halfway[rows], last], axis=1)

    def _with_history(self, clock: Array, x0: Array, controls: Array) -> Array:
        """Puts the history in the `clock`. Returns the table of x and u that later terms read."""
        ocp = self.ocp
        terms = DelayedTerms(ocp, clock[:, :, 0].ravel(), self._sides().ravel(), x0, self._delays)
        clock[:, :, ocp.equations.lags] = terms.values.reshape(self.count, len(NODES), -1)
        states = np.zeros((self.count, len(NODES), ocp.nx))
        return np.concatenate([states, at_nodes(controls)], axis=2)

    def backward(
        self, run: Forward, weight: float, path: Array, final: Array, stop: int | None = None
    ) -> Backward:
        """For the objective with this `weight`, and the constraints with these multipliers.

        If the stages from `stop` on add nothing, they are left out.
        """
        ocp = self.ocp
        stop = self.count if stop is None else stop
        costate = np.zeros_like(run.carried)
        costate[stop, ocp.nx] = weight
        controls = np.zeros_like(run.controls)
        dynamics = np.zeros((self.count, len(NODES), ocp.nx))
        by_clock = np.zeros(run.clock.shape if self._readings else 0)
        seeds = np.zeros((self.count, len(NODES), (ocp.nx + ocp.nu) * bool(self._readings)))
        for stage, whole, repeats in reversed(self.batches):
            rows = slice(whole.start, min(whole.stop, stop))
            multipliers = path[rows] if whole.stop < self.count else final[None]
            for _ in range(repeats * (rows.start < rows.stop)):
                self._anticipate(by_clock, seeds, rows)
                columns = (run.carried[rows], run.controls[rows], run.clock[rows], multipliers)
                given = [_flat(part)[::-1] for part in (*columns, seeds[rows, :, : ocp.nx])]
                p = self._constants(rows)[::-1] if self._modes else ocp.p
                costates, *found = recurrence(stage.backward, costate[rows.stop], *given, p)
                costate[rows.start : rows.stop + 1] = costates[::-1]
                controls[rows] = found[0][::-1].reshape(controls[rows].shape)
                dynamics[rows] = found[2][::-1].reshape(dynamics[rows].shape)
                if self._readings and _replaced(by_clock[rows], found[1][::-1]):
                    break
        if self._readings:
            self._anticipate(by_clock, seeds, slice(0, self.count))
            later = seeds[:, :, ocp.nx :]
            controls += later[:, ::2] + later[:, 1:2] / 2
        return Backward(costate[:, : ocp.nx + 1], controls, dynamics)

    def _anticipate(self, by_clock: Array, seeds: Array, rows: slice) -> None:
        """The gradient in x and u at these stages' nodes, through the terms that read them."""
        seeds[rows] = 0
        for reading in self._readings:
            reading.anticipate(by_clock[:, :, self.ocp.equations.lags], seeds, rows)


def at_nodes(controls: Array) -> Array:
    """The `controls` of a `Forward`, by stage and node."""
    return np.stack([controls[:, 0], controls.mean(axis=1), controls[:, 1]], axis=1)


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values[0].size)


def _replaced(old: Array, new: Array) -> bool:
    """Writes `new` over `old`, and tells whether they were the same."""
    new = new.reshape(old.shape)
    rows = (-1, old.shape[-1])
    same = not (np.abs(new - old).reshape(rows) > 1e-11 * peak(new.reshape(rows))).any()
    old[...] = new
    return same
