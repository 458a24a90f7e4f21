"""Radau collocation on one mesh: from a problem to an NLP, and from its answer back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ocp.direct.mesh import PLAIN, SWITCH, Mesh
from ocp.direct.nlp import Blocks, Nlp, NlpResult, Slots, Triplets, assemble
from ocp.direct.shapes import NODAL, RAMP, lay_out
from ocp.integration import Path
from ocp.model.controls import Range
from ocp.model.system import System
from ocp.numerics import Array, Index, Mask
from ocp.scales import Scales, measure
from ocp.trajectory import Trajectory, fit

WEIGHT = 1e3  # the objective's size in the NLP: large, so that the barrier resolves faint terms
STRETCH = (0.2, 4.0)  # how far one solve may change the time between two switches
_SLACK = 1e-9  # keeps an interior where constraints coincide


@dataclass(frozen=True)
class Setup:
    """The choices behind one NLP.

    `end` is the range of the final time. With `floating`, the breaks move in proportion to it.
    `floors` are lower bounds on the states, which only keep the iterations in a sensible region.
    """

    system: System
    mesh: Mesh
    shapes: Index
    scales: Scales
    end: Range
    floating: bool = False
    floors: Array | None = None

    @property
    def smooth(self) -> bool:
        system = self.system
        free = system.low < system.high
        return not len(system.path_equal) and bool((self.shapes[free] == NODAL).all())


class Transcription:
    def __init__(self, setup: Setup, guess: Path | Trajectory) -> None:
        self.setup, self.system, self.mesh = setup, setup.system, setup.mesh
        self._guess = guess
        self._slots: list[list[Array]] = []
        self._rows: list[list[Array]] = []
        self._n_slots = self._n_rows = 0
        self._gather, self._linear, self._scatter = Triplets(), Triplets(), Triplets()
        self._blocks = self.system.problem.model.derived(Blocks)
        self._layouts = [lay_out(self.system, j, s, self.mesh) for j, s in enumerate(setup.shapes)]
        self._enforced = self._where_enforced()
        self._points = np.flatnonzero(self.mesh.inner | self._enforced.any(axis=1))
        self._z = np.arange(len(self._points))[:, None] * self._blocks.point.n_in
        self._y = np.full((len(self.mesh.k), 1), -1)
        self._y[self._points, 0] = np.arange(len(self._points)) * self._blocks.point.n_out
        self._z_end = len(self._points) * self._blocks.point.n_in
        self._y_end = len(self._points) * self._blocks.point.n_out
        self._add_states()
        self._add_times()
        self._control_slots = [self._add_control(j) for j in range(self.system.nu)]
        self._add_dynamics()
        self._add_constraints()
        self.slots = Slots(*map(np.concatenate, zip(*self._slots, strict=True)))

    def _new_slots(self, *columns: ArrayLike) -> Index:
        """Slots with these low, high, guess, size and origin."""
        arrays = np.broadcast_arrays(*columns)
        self._slots.append([np.array(array, float).ravel() for array in arrays])
        self._n_slots += arrays[0].size
        return np.arange(self._n_slots - arrays[0].size, self._n_slots).reshape(arrays[0].shape)

    def _new_rows(self, low: ArrayLike, high: ArrayLike) -> Index:
        """Rows of the constraints, numbered from 1."""
        arrays = np.broadcast_arrays(low, high)
        self._rows.append([np.array(array, float).ravel() for array in arrays])
        self._n_rows += arrays[0].size
        return 1 + np.arange(self._n_rows - arrays[0].size, self._n_rows).reshape(arrays[0].shape)

    def _guessed(self, t: Array, what: str) -> Array:
        """The guess at these times, stretched to the mesh's horizon."""
        guess, edges = self._guess, self.mesh.edges
        end = guess.t[-1] if isinstance(guess, Path) else guess.edges[-1]
        t = edges[0] + (t - edges[0]) * ((end - edges[0]) / (edges[-1] - edges[0]))
        if isinstance(guess, Trajectory):
            return np.asarray(getattr(guess.when(t), what))
        return np.column_stack([np.interp(t, guess.t, values) for values in getattr(guess, what).T])

    def _where_enforced(self) -> Mask:
        """Which path constraint holds at which node.

        All hold at the collocation points. One also holds at an interval's left end if a value
        that it depends on is new there, unless a nodal control has no value at that node.
        """
        system, mesh = self.system, self.mesh
        by_state, by_control = system.path_uses
        self._has_nodal = by_control @ (self.setup.shapes == NODAL)
        fresh = np.array([layout.fresh for layout in self._layouts], bool)
        fresh = fresh.reshape(system.nu, len(mesh.middles)).T & (system.low < system.high)
        left = fresh @ by_control.T
        left[0] |= by_state @ (system.x_low < system.x_high)
        enforced = np.tile(mesh.inner[:, None], len(system.path_equal))
        enforced[mesh.first] = left & ~self._has_nodal
        return enforced & system.has_choices

    def _add_states(self) -> None:
        system, mesh, floors = self.system, self.mesh, self.setup.floors
        guess = self._guessed(np.append(mesh.edges[0], mesh.t[mesh.inner]), "x")
        low = np.full(guess.shape, -np.inf if floors is None else floors)
        high = np.full(guess.shape, np.inf)
        low[0], high[0] = system.x_low, system.x_high
        slots = self._new_slots(low, high, guess, self.setup.scales.states, 0)
        self._state_slots = slots[np.cumsum(mesh.inner)]
        self._gather.add(self._z + np.arange(system.nx), self._state_slots[self._points], 1)
        self._gather.add(self._z_end + np.arange(system.nx), slots[-1], 1)

    def _add_times(self) -> None:
        """Times and interval lengths are linear in the knots."""
        mesh, end, nx = self.mesh, self.setup.end, self.system.nx
        is_knot = (mesh.kinds != PLAIN) & (not self.setup.floating)
        is_knot[[0, -1]] = True
        knots, moves = mesh.edges[is_knot], mesh.kinds[is_knot] == SWITCH
        low, high = np.where(moves, -np.inf, knots), np.where(moves, np.inf, knots)
        low[-1], high[-1] = end.low, end.high
        self._knots = knots
        self._knot_slots = slots = self._new_slots(low, high, knots, knots[-1] - knots[0], knots)
        self._phase = phase = np.cumsum(is_knot)[:-1] - 1
        lengths = np.diff(knots)
        self._portion = np.diff(mesh.edges) / lengths[phase]
        k = mesh.k[self._points]
        share = (mesh.t[self._points] - knots[phase[k]]) / lengths[phase[k]]
        t_rows = self._z[:, 0] + nx + self.system.nu
        self._gather.add(t_rows, slots[phase[k]], 1 - share)
        self._gather.add(t_rows, slots[phase[k] + 1], share)
        self._gather.add(t_rows + 1, slots[phase[k]], -self._portion[k])
        self._gather.add(t_rows + 1, slots[phase[k] + 1], self._portion[k])
        self._gather.add(self._z_end + nx, slots[-1], 1)
        elastic = np.flatnonzero(moves[1:] | moves[:-1])
        rows = self._new_rows(np.full(len(elastic), STRETCH[0]), STRETCH[1])
        self._linear.add(rows, slots[elastic + 1], 1 / lengths[elastic])
        self._linear.add(rows, slots[elastic], -1 / lengths[elastic])

    def _add_control(self, j: int) -> Index:
        system, layout, control = self.system, self._layouts[j], self.system.controls[j]
        middles = self.mesh.middles[layout.interval]
        low, high = (bound[:, j] for bound in system.bounds(middles))
        within = (middles > control.opens) & (middles < control.closes)
        if self.setup.shapes[j] == RAMP and control.rate and control.initial is not None:
            first = np.flatnonzero(within)[:1]
            low[first] = high[first] = control.initial
        size = self.setup.scales.controls[j]
        slots = self._new_slots(low, high, self._guessed(layout.time, "u")[:, j], size, 0)
        rows, nodes = self._z[:, 0] + system.nx + j, self._points
        self._gather.add(rows, slots[layout.left[nodes]], 1 - layout.share[nodes])
        self._gather.add(rows, slots[layout.right[nodes]], layout.share[nodes])
        if control.rate:
            free = low < high
            pairs = np.flatnonzero(within[1:] & within[:-1] & (free[1:] | free[:-1]))
            self._limit_rate(j, slots[pairs], slots[pairs + 1], layout.interval[pairs])
        return slots

    def _limit_rate(self, j: int, before: Index, after: Index, intervals: Index) -> None:
        control = self.system.controls[j]
        assert control.rate
        lengths = control.step or np.diff(self.mesh.edges)[intervals]
        for sign in (1, -1):
            limit = np.full(len(before), _SLACK + bool(control.step))
            rows = self._new_rows(-np.inf, limit)
            self._linear.add(rows, after, sign / (control.rate * lengths))
            self._linear.add(rows, before, -sign / (control.rate * lengths))
            if not control.step:
                phase, share = self._phase[intervals], self._portion[intervals] / lengths
                self._linear.add(rows, self._knot_slots[phase + 1], -share)
                self._linear.add(rows, self._knot_slots[phase], share)

    def _add_dynamics(self) -> None:
        """The objective, and a defect h f - D x for each state at each collocation point."""
        mesh, scales, nx = self.mesh, self.setup.scales, self.system.nx
        self._weight = WEIGHT / scales.objective
        y = self._y[mesh.inner]
        self._scatter.add(0, y[:, 0] + nx, self._weight * mesh.weights[mesh.inner])
        self._scatter.add(0, self._y_end, self._weight)
        self._defects = np.zeros((len(mesh.k), nx), int)
        self._defects[mesh.inner] = self._new_rows(np.zeros((len(y), nx)), 0)
        self._scatter.add(self._defects[mesh.inner], y + np.arange(nx), 1 / scales.states)
        for rule, _, nodes in mesh.by_degree():
            rows, columns = self._defects[nodes[:, 1:], None], self._state_slots[nodes[:, None]]
            self._linear.add(rows, columns, -rule.derivative[..., None] / scales.states)

    def _add_constraints(self) -> None:
        system, scales = self.system, self.setup.scales
        nodes, which = np.nonzero(self._enforced)
        # An equality that no nodal control can meet has more rows than values: it gets a band.
        equal = system.path_equal[which]
        high = np.where(equal, 1e-7 * ~self._has_nodal[which], _SLACK)
        self._path_rows = self._new_rows(np.where(equal, -high, -np.inf), high)
        columns = self._y[nodes, 0] + system.nx + 1 + which
        self._scatter.add(self._path_rows, columns, 1 / scales.path[which])
        self._finals = which = np.arange(len(system.final_equal) * system.has_choices)
        equal = system.final_equal[which]
        self._final_rows = self._new_rows(np.where(equal, 0, -np.inf), np.where(equal, 0, _SLACK))
        self._scatter.add(self._final_rows, self._y_end + 1 + which, 1 / scales.final[which])

    def nlp(self, warm: bool) -> Nlp:
        mesh, slots = self.mesh, self.slots
        clock = self.system.clock(mesh.t, mesh.middles[mesh.k])[self._points]
        matrices = (self._gather, self._linear, self._scatter)
        low, high = map(np.concatenate, zip(*self._rows, strict=True))
        return Nlp(
            *assemble(self._blocks, slots, matrices, clock[:, 1:], self.system.p, self._n_rows),
            guess=slots.scaled(np.clip(slots.guess, slots.low, slots.high)),
            bounds=(slots.scaled(slots.low), slots.scaled(slots.high)),
            row_bounds=(low, high),
            multipliers=self._carried_multipliers() if warm else None,
        )

    def _carried_multipliers(self) -> Array:
        guess, mesh, scales = self._guess, self.mesh, self.setup.scales
        assert isinstance(guess, Trajectory)
        multipliers = np.zeros(self._n_rows + 1)
        costate = self._guessed(mesh.t, "costate")
        multipliers[self._defects] = costate * mesh.weights[:, None] * scales.states
        multipliers[self._final_rows] = (guess.multipliers * scales.final)[self._finals]
        if self._path_rows.size:
            before = guess.at(guess.node_k, guess.node_s).t
            so_far = [np.interp(mesh.t, before, np.cumsum(mass)) for mass in guess.masses.T]
            masses = np.diff(so_far, prepend=0).T * scales.path
            multipliers[self._path_rows] = masses[self._enforced]
        return multipliers[1:] * self._weight

    def read(self, result: NlpResult) -> tuple[Trajectory, Mesh]:
        """The answer as polynomials, and the mesh with its knots where the solver put them."""
        system, mesh, scales = self.system, self.mesh, self.setup.scales
        values = self.slots.values(result.variables)
        multipliers = np.append(0, result.multipliers) / self._weight
        edges = np.interp(mesh.edges, self._knots, values[self._knot_slots])
        moved = replace(mesh, edges=edges)
        clock = system.clock(moved.t, mesh.middles[mesh.k])
        x, u = values[self._state_slots], np.zeros((len(mesh.k), system.nu))
        for j, layout in enumerate(self._layouts):
            own = values[self._control_slots[j]]
            u[:, j] = own[layout.left] + layout.share * (own[layout.right] - own[layout.left])
        scales_now = measure(system, x, u, clock, scales)
        final, masses = np.zeros(len(scales.final)), np.zeros(self._enforced.shape)
        final[self._finals] = multipliers[self._final_rows]
        final /= scales.final
        masses[self._enforced] = multipliers[self._path_rows]
        masses /= scales.path

        # At a collocation point the costate is the multiplier over the quadrature weight. At an
        # edge it is the sensitivity of the later defects to the state, which is more accurate.
        pulls = multipliers[self._defects] / scales.states
        costate = pulls / np.where(mesh.inner, mesh.weights, 1)[:, None]
        nodal = self.setup.shapes == NODAL
        for rule, _, nodes in mesh.by_degree():
            costate[nodes[:, 0]] = -rule.derivative[:, 0] @ pulls[nodes[:, 1:]]
            u[nodes[:, 0]] = np.where(nodal, rule.to_left @ u[nodes[:, 1:]], u[nodes[:, 0]])
        costate[mesh.first[1:] - 1] = costate[mesh.first[1:]]
        costate[-1] = np.append(1, final) @ system.ends(x[-1], clock[-1])[1][:, :-1]

        def series(at_nodes: Array) -> Array:
            shape = (len(mesh.degrees), mesh.degrees.max() + 1, at_nodes.shape[1])
            coefficients = np.zeros(shape)
            for rule, intervals, nodes in mesh.by_degree():
                coefficients[intervals, : len(rule.nodes)] = fit(rule.nodes, at_nodes[nodes])
            return coefficients

        objective = result.objective / self._weight
        polynomials = (series(x), series(u), series(costate))
        return Trajectory(
            system, scales_now, edges, *polynomials, mesh.k, mesh.s, nodal, masses, final, objective
        ), moved
