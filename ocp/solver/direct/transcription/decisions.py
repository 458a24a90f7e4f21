"""What a transcription chooses apart from the states' path: initial values, times and controls."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, Mask
from ocp.solver.direct.setup import Setup, Shape
from ocp.solver.direct.transcription.control_basis import basis_of
from ocp.solver.direct.transcription.guess import Seed, initial_state, sampled
from ocp.solver.direct.transcription.slots import Slots, Table
from ocp.solver.direct.transcription.stages import Stages
from ocp.solver.direct.transcription.triplets import Triplets
from ocp.solver.form.mesh import Edge
from ocp.solver.tuning import MESH, NLP


class Timings:
    """Every edge as a linear function of the timings that move: edges + slopes @ (v - values).

    They are those of `Phases`, and then the times of the mesh's own switches. The `gaps` between
    the edges that must stay apart are linear too, and so are the `delays`.
    """

    def __init__(self, setup: Setup) -> None:
        ocp = setup.ocp
        mesh = setup.mesh
        phases = ocp.phases
        switches = np.flatnonzero(mesh.kinds == Edge.SWITCH)
        anchors = np.flatnonzero(mesh.kinds >= Edge.SWITCH)
        own = len(setup.timings)
        slopes = np.zeros((len(mesh.edges), own + len(switches)))
        slopes[mesh.knots, :own] = phases.knots.slopes
        slopes[switches, own + np.arange(len(switches))] = 1
        if setup.floating:
            slopes[:, own - 1] = (mesh.edges - mesh.edges[0]) / mesh.horizon
        moves = np.asarray(slopes[anchors].any(axis=0))
        moves[:own] |= phases.delays.slopes.any(axis=0) | phases.outside.slopes.any(axis=0)
        self.which = np.flatnonzero(moves)
        self.values = np.append(setup.timings, mesh.edges[switches])[moves]
        self.slopes = slopes[:, moves]
        for column in self.slopes.T:
            column[:] = np.interp(mesh.edges, mesh.edges[anchors], column[anchors])
        self.delays = np.pad(phases.delays.slopes, ((0, 0), (0, len(switches))))[:, moves]
        self.decided = self.which[self.which < len(ocp.problem.undecided)]
        self.low = np.full(len(self.which), -np.inf)
        self.high = np.full(len(self.which), np.inf)
        self.sizes = np.full(len(self.which), mesh.horizon)
        self.limits = np.zeros((0, len(self.which)))
        self.ceilings = np.zeros(0)
        if len(self.which):
            self._bound(setup)
            self._keep_apart(setup, anchors, moves)

    def _bound(self, setup: Setup) -> None:
        ocp = setup.ocp
        states = ocp.equations.decided.start + self.decided
        self.low[: len(states)] = ocp.x_low[states]
        self.high[: len(states)] = ocp.x_high[states]
        self.sizes[: len(states)] = setup.scales.states[states]
        is_end = self.which == len(setup.timings) - 1
        self.low[is_end] = ocp.problem.end.low
        self.high[is_end] = ocp.problem.end.high
        self.low = np.maximum(self.low, self.values - setup.radius * self.sizes)
        self.high = np.minimum(self.high, self.values + setup.radius * self.sizes)

    def _keep_apart(self, setup: Setup, anchors: Index, moves: Mask) -> None:
        """Rows limits @ (v - values) <= ceilings. One with a single timing becomes its bound."""
        mesh = setup.mesh
        gaps = setup.ocp.phases.gaps(setup.timings)
        slopes = np.pad(gaps.slopes, ((0, 0), (0, len(moves) - len(setup.timings))))[:, moves]
        limits = [-slopes / mesh.horizon]
        ceilings = [gaps.t / mesh.horizon - MESH.shortest_phase]
        if setup.floating:  # fixed knots make way for the end
            keep = ~slopes[:, -1].astype(bool) | (np.count_nonzero(slopes, axis=1) > 1)
            limits[0] = limits[0][keep] * (self.which != len(setup.timings) - 1)
            ceilings[0] = ceilings[0][keep]
        is_switch = mesh.kinds[anchors] == Edge.SWITCH
        elastic = is_switch[1:] | is_switch[:-1]
        growth = np.diff(self.slopes[anchors], axis=0) / np.diff(mesh.edges[anchors])[:, None]
        shortest, longest = MESH.stretch
        limits += [-growth[elastic], growth[elastic]]
        ceilings += [np.full(elastic.sum(), 1 - shortest), np.full(elastic.sum(), longest - 1)]
        self.limits = np.vstack(limits)
        self.ceilings = np.concatenate(ceilings)
        used = np.count_nonzero(self.limits, axis=1)
        for row, ceiling in zip(self.limits[used == 1], self.ceilings[used == 1], strict=True):
            i = int(np.flatnonzero(row)[0])
            bound = self.values[i] + ceiling / row[i]
            if row[i] > 0:
                self.high[i] = max(min(self.high[i], bound), self.low[i])
            else:
                self.low[i] = min(max(self.low[i], bound), self.high[i])
        self.limits = self.limits[used > 1]
        self.ceilings = self.ceilings[used > 1]


class Decisions:
    """The `slots`, and three sparse matrices on them.

    `inputs` gives (u, t, h) at each node of each stage. `limits` gives rows that must stay at or
    below 0: the controls' rates, and the order of the knots. The squares of `roughness` are a cost.
    """

    def __init__(self, setup: Setup, stages: Stages, guess: Seed, u: Array) -> None:
        """`u` is the guess at each node."""
        self._setup = setup
        self._stages = stages
        ocp = setup.ocp
        self._table = Table(5)
        self._inputs: list[Triplets] = []
        self._limits: list[Triplets] = []
        self._roughness: list[Triplets] = []
        self.limit_count = 0
        self._first_input = np.arange(stages.t.size).reshape(stages.t.shape) * (ocp.nu + 2)
        self.timings = Timings(setup)
        self._add_start_and_times(initial_state(guess))
        self.bases = [basis_of(setup, j) for j in range(ocp.nu)]
        self.controls = [self._add_control(j, guess, u[..., j]) for j in range(ocp.nu)]
        self.slots = Slots(self._table.columns())
        self.inputs = Triplets.joined(self._inputs)
        self.limits = Triplets.joined(self._limits)
        self.roughness = Triplets.joined(self._roughness)

    def at_nodes(self, values: Array) -> Array:
        """(u, t, h) by stage and node, for these values of the slots."""
        shape = (*self._first_input.shape, self._setup.ocp.nu + 2)
        return self.inputs.times(values, int(np.prod(shape))).reshape(shape)

    def edges(self, values: Array) -> Array:
        timings = self.timings
        return np.asarray(
            self._setup.mesh.edges + timings.slopes @ (values[self.times] - timings.values)
        )

    def linear_in_times(self, rows: Index, value: Array | float, slopes: Array) -> Triplets:
        """The entries of value + slopes @ (v - values), with timings as the last axis."""
        constant = Triplets.of(rows, self.one, value - slopes @ self.timings.values)
        if not len(self.times):
            return constant
        return Triplets.joined([constant, Triplets.of(rows[..., None], self.times, slopes)])

    def time_slopes(self) -> Array:
        """Of each node's time."""
        stages = self._stages
        left = self.timings.slopes[stages.edge, None]
        right = self.timings.slopes[stages.next_edge, None]
        return np.asarray(left + stages.s[..., None] * (right - left))

    def _add_start_and_times(self, x0: Array) -> None:
        setup = self._setup
        stages = self._stages
        timings = self.timings
        decided = setup.ocp.equations.decided.start + timings.decided
        low = setup.ocp.x_low.copy()
        high = setup.ocp.x_high.copy()
        x0 = x0.copy()
        low[decided], high[decided], x0[decided] = (
            column[: len(decided)] for column in (timings.low, timings.high, timings.values)
        )
        self.initial = self._table.add(low, high, x0, setup.scales.states, 0)
        columns = (timings.low, timings.high, timings.values, timings.sizes, timings.values)
        own = self._table.add(*(column[len(decided) :] for column in columns))
        self.times = np.append(self.initial[decided], own)
        self.one = int(self._table.add(1, 1, 1, 1, 0))  # carries every constant
        t_rows = self._first_input + setup.ocp.nu
        h_slopes = (timings.slopes[stages.next_edge] - timings.slopes[stages.edge])[:, None]
        self._inputs.append(self.linear_in_times(t_rows, stages.t, self.time_slopes()))
        self._inputs.append(self.linear_in_times(t_rows + 1, stages.h[:, None], h_slopes))
        if len(timings.ceilings):
            rows = self._new_limits(len(timings.ceilings))
            self._limits.append(self.linear_in_times(rows, -timings.ceilings, timings.limits))

    def _new_limits(self, count: int) -> Index:
        self.limit_count += count
        return np.arange(self.limit_count - count, self.limit_count)

    def _add_control(self, j: int, guess: Seed, at_nodes: Array) -> Index:
        setup = self._setup
        stages = self._stages
        ocp = setup.ocp
        basis = self.bases[j]
        control = ocp.controls[j]
        phase = np.append(setup.mesh.phase, ocp.phases.count)[basis.interval]
        low = ocp.phase_low[phase, j]
        high = ocp.phase_high[phase, j]
        within = ocp.within[phase, j]
        if control.rate and control.initial is not None and not control.step:
            first = np.flatnonzero(within)[:1]
            low[first] = high[first] = control.initial
        if basis.shape is Shape.NODAL:
            values = at_nodes[stages.flows, 1:].ravel()
        elif control.is_held:
            values = low
        else:
            values = sampled(guess, setup.mesh, basis.time, basis.time)[1][:, j]
        slots = self._table.add(low, high, values, setup.scales.controls[j], 0)
        reading = np.arange(stages.count) if ocp.stepped[j] or control.is_held else stages.flows
        k = stages.edge[reading].repeat(stages.s.shape[1])
        which, weights = basis.at(k, np.tile(setup.mesh.rule.nodes, len(reading)))
        rows = self._first_input[reading].reshape(-1, 1) + j
        self._inputs.append(Triplets.of(rows, slots[which], weights))
        if basis.shape is Shape.NODAL and setup.linear[j]:
            self._penalise_roughness(j, slots, low < high)
        if control.rate:
            free = low < high
            pairs = np.flatnonzero(within[1:] & within[:-1] & (free[1:] | free[:-1]))
            self._limit_rate(j, slots, pairs)
        return slots

    def _penalise_roughness(self, j: int, slots: Index, free: Array) -> None:
        """A linear control has no curvature to keep it from ringing, so it gets a little.

        Its bends within an interval cost a share of the objective, which smooth arcs bend far too
        little to feel. Each swing from node to node must gain some of the tolerance.
        """
        setup = self._setup
        mesh = setup.mesh
        size = setup.scales.controls[j]
        to_series = np.linalg.inv(legendre.legvander(2 * mesh.rule.nodes[1:] - 1, mesh.degree - 1))
        shares = (mesh.lengths / mesh.horizon)[:, None, None]
        own = slots.reshape(mesh.count, mesh.degree)
        factors = np.sqrt(NLP.bend_cost * shares) * to_series[2:] / size
        self._roughness.append(Triplets.of(2 * own[:, 2:, None], own[:, None], factors))
        k = self.bases[j].interval
        joined = (np.diff(k) == 0) | ~mesh.may_jump[k[1:]]
        pairs = np.flatnonzero(joined & free[1:] & free[:-1])[:, None]
        factor = np.sqrt(NLP.swing_cost * setup.options.tol) / size
        swings = Triplets.of(2 * slots[pairs] + 1, slots[pairs + np.arange(2)], [-factor, factor])
        self._roughness.append(swings)

    def _limit_rate(self, j: int, slots: Index, pairs: Index) -> None:
        """|change| / (rate * length) <= 1, between each of the `pairs` of values and the next."""
        mesh = self._setup.mesh
        ocp = self._setup.ocp
        control = ocp.controls[j]
        assert control.rate
        k = self.bases[j].interval[pairs]
        slopes = np.zeros((len(pairs), len(self.times)))
        if ocp.stepped[j]:
            lengths = np.full(len(pairs), control.step or mesh.lengths[0])
        else:
            lengths = mesh.lengths[k]
            slopes = np.diff(self.timings.slopes, axis=0)[k] / mesh.lengths[k, None]
        for sign in (1, -1):
            rows = self._new_limits(len(pairs))
            factors = (sign / (control.rate * lengths))[:, None] * [-1, 1]
            self._limits.append(
                Triplets.of(rows[:, None], slots[pairs[:, None] + np.arange(2)], factors)
            )
            self._limits.append(self.linear_in_times(rows, -1 - NLP.slack, -slopes))
