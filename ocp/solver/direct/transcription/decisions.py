"""What a transcription chooses apart from the states' path: controls, knots and initial values."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Index
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.transcription.control_basis import NODAL, RAMP
from ocp.solver.direct.transcription.mesh import PLAIN
from ocp.solver.direct.transcription.setup import SLACK, STRETCH, Setup

# Both are shares of the objective, for a change of the control by its whole range.
_BEND = 0.03  # if it bent so throughout the horizon. Smooth arcs bend far too little to feel it
_SWING = 0.3  # times the tolerance: a swing must gain that much, or it is left out


class Triplets:
    """The entries of a sparse matrix. No place is added twice."""

    def __init__(self) -> None:
        self._parts: list[list[Any]] = [[np.zeros(0, int), np.zeros(0, int), np.zeros(0)]]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self._parts.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def arrays(self) -> tuple[Index, Index, Array]:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        keep = values != 0
        return rows[keep], columns[keep], values[keep]


class Table:
    """Columns of numbers that grow together."""

    def __init__(self, width: int) -> None:
        self._parts, self.length = [np.zeros((width, 0))], 0

    def add(self, *columns: ArrayLike) -> Index:
        """The new rows' numbers, in the shape that the `columns` broadcast to."""
        arrays = np.broadcast_arrays(*columns)
        self._parts.append(np.array(arrays, float).reshape(len(arrays), -1))
        self.length += arrays[0].size
        return np.arange(self.length - arrays[0].size, self.length).reshape(arrays[0].shape)

    def columns(self) -> Array:
        return np.hstack(self._parts)


class Slots(NamedTuple):
    """Quantities in the user's units. The NLP's variables are the free ones, shifted and scaled."""

    low: Array
    high: Array
    guess: Array
    size: Array
    origin: Array

    @property
    def free(self) -> Index:
        return np.flatnonzero(self.low < self.high)

    def scaled(self, values: Array) -> Array:
        return ((values - self.origin) / self.size)[self.free]

    def values(self, variables: Array) -> Array:
        values, free = np.where(self.low < self.high, self.origin, self.low), self.free
        values[free] += variables * self.size[free]
        return values


class Decisions:
    """`inputs` maps the `slots` to (u, t, h) at each node, where h is the interval's length.

    `limits` maps them to rows that must stay below `ceilings`: the controls' rates, and how far
    the time between two switches may change.
    """

    def __init__(self, setup: Setup, guess: Path | Trajectory) -> None:
        self._setup, system, mesh = setup, setup.system, setup.mesh
        self._slots, self._ceilings = Table(5), Table(1)
        self._inputs, self._limits, self._roughness = Triplets(), Triplets(), Triplets()
        self._first_input = np.arange(len(mesh.k)) * (system.nu + 2)
        x0 = setup.guessed(guess, mesh.edges[:1], "x")[0]
        self.initial = self._slots.add(system.x_low, system.x_high, x0, setup.scales.states, 0)
        self._add_times()
        times = [layout.time for layout in setup.layouts]
        guessed = setup.guessed(guess, np.concatenate([mesh.edges[:1], *times]), "u")[1:]
        for j, u in enumerate(np.split(guessed, np.cumsum([*map(len, times)], dtype=int))[:-1]):
            self._add_control(j, u[:, j])
        self.slots, (self.ceilings,) = Slots(*self._slots.columns()), self._ceilings.columns()
        self.inputs, self.limits = self._inputs.arrays(), self._limits.arrays()
        self.roughness = self._roughness.arrays()

    def at_nodes(self, values: Array) -> Array:
        """(u, t, h) by node, for these values of the slots."""
        rows, slots, factors = self.inputs
        shape = (len(self._first_input), self._setup.system.nu + 2)
        sums = np.bincount(rows, factors * values[slots], shape[0] * shape[1])
        return np.asarray(sums, float).reshape(shape)

    def _add_times(self) -> None:
        """Times and interval lengths are linear in the knots."""
        mesh = self._setup.mesh
        knots, low, high, phase, elastic = self._setup.knots
        self.knots = slots = self._slots.add(low, high, knots, knots[-1] - knots[0], knots)
        lengths, before = np.diff(knots), phase[mesh.k]
        self._portion = np.diff(mesh.edges) / lengths[phase]
        share = (mesh.t - knots[before]) / lengths[before]
        t_rows = self._first_input + self._setup.system.nu
        self._inputs.add(t_rows, slots[before], 1 - share)
        self._inputs.add(t_rows, slots[before + 1], share)
        self._inputs.add(t_rows + 1, slots[before], -self._portion[mesh.k])
        self._inputs.add(t_rows + 1, slots[before + 1], self._portion[mesh.k])
        for sign, factor in zip((-1, 1), STRETCH, strict=True):
            rows = self._ceilings.add(np.full(len(elastic), sign * factor))
            self._limits.add(rows, slots[elastic + 1], sign / lengths[elastic])
            self._limits.add(rows, slots[elastic], -sign / lengths[elastic])

    def _add_control(self, j: int, guess: Array) -> None:
        setup = self._setup
        layout, control = setup.layouts[j], setup.system.controls[j]
        middles = setup.mesh.middles[layout.interval]
        low, high = (bound[layout.interval, j] for bound in setup.bounds)
        within = (middles > control.opens) & (middles < control.closes)
        if setup.shapes[j] == RAMP and control.rate and control.initial is not None:
            first = np.flatnonzero(within)[:1]
            low[first] = high[first] = control.initial
        slots = self._slots.add(low, high, guess, setup.scales.controls[j], 0)
        self._inputs.add(self._first_input + j, slots[layout.left], 1 - layout.share)
        self._inputs.add(self._first_input + j, slots[layout.right], layout.share)
        if setup.shapes[j] == NODAL and setup.linear[j]:
            self._penalise_roughness(j, slots)
        if control.rate:
            free = low < high
            pairs = np.flatnonzero(within[1:] & within[:-1] & (free[1:] | free[:-1]))
            self._limit_rate(j, slots[pairs], slots[pairs + 1], layout.interval[pairs])

    def _penalise_roughness(self, j: int, slots: Index) -> None:
        """A linear control has no curvature to keep it from ringing, so it gets a little.

        Its bends within an interval cost `_BEND`, and each change from node to node `_SWING`.
        """
        setup, mesh, size = self._setup, self._setup.mesh, self._setup.scales.controls[j]
        vandermonde = legendre.legvander(2 * mesh.rule.nodes[1:] - 1, mesh.degree - 1)
        shares = (np.diff(mesh.edges) / np.ptp(mesh.edges))[:, None, None]
        own = slots[setup.layouts[j].left[mesh.nodes[:, 1:]]]
        factors = np.sqrt(_BEND * shares) * np.linalg.inv(vandermonde)[2:] / size
        self._roughness.add(2 * own[:, 2:, None], own[:, None], factors)
        k = setup.layouts[j].interval
        low, high = (bound[k, j] for bound in setup.bounds)
        joined = (np.diff(k) == 0) | (mesh.kinds[k[1:]] == PLAIN)
        pairs = np.flatnonzero(joined & (low < high)[1:] & (low < high)[:-1])
        rows, factor = 2 * slots[pairs] + 1, np.sqrt(_SWING * setup.tol) / size
        self._roughness.add(rows, slots[pairs + 1], factor)
        self._roughness.add(rows, slots[pairs], -factor)

    def _limit_rate(self, j: int, before: Index, after: Index, intervals: Index) -> None:
        control = self._setup.system.controls[j]
        assert control.rate
        lengths = control.step or np.diff(self._setup.mesh.edges)[intervals]
        for sign in (1, -1):
            rows = self._ceilings.add(np.full(len(before), SLACK + bool(control.step)))
            self._limits.add(rows, after, sign / (control.rate * lengths))
            self._limits.add(rows, before, -sign / (control.rate * lengths))
            if not control.step:
                phase = self._setup.knots.phase[intervals]
                share = self._portion[intervals] / lengths
                self._limits.add(rows, self.knots[phase + 1], -share)
                self._limits.add(rows, self.knots[phase], share)
