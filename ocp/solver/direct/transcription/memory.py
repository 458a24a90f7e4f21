"""The schemes of the dynamics that remember: delays, and a fractional order.

Both are linear in the NLP's slots, for a given mesh. Where its knots move, they are linearised in
them at the guess. `Collocation` then solves again until the knots settle, and that fixed point
meets the exact conditions for an optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Array, Index
from ocp.numerics.caputo import Kernel, Weights, weights_for
from ocp.numerics.delays import DelayedTerms, sides_of
from ocp.numerics.piecewise import lagrange_weights, locate, with_times
from ocp.solver.direct.transcription.slots import Table
from ocp.solver.direct.transcription.transcription import Transcription
from ocp.solver.direct.transcription.triplets import Triplets

_SPACING = 0.6  # of the kernel's exponentials
_FORGOTTEN = 1e-13  # what has decayed to this within an interval's first node is left out


class Places(NamedTuple):
    """Points at which the model is evaluated. Each counts with its `weight` towards its `row`."""

    t: Array
    middle: Array  # as in `Stages`
    slopes: Array  # of t in the timings
    row: Index
    weight: Array


def _projected(tr: Transcription, places: Places, flows: Index, delay: float) -> Places:
    """Places that give, at each collocation point, the L2 projection of a delayed term.

    The term comes from other intervals. Reading it at the points alone would miss some of its
    values, and the optimum would exploit that. `flows` has the points' rows by interval.
    """
    mesh = tr.mesh
    rule = mesh.rule
    cuts = with_times(mesh.edges, mesh.edges + delay)
    lengths = np.diff(cuts)[:, None]
    t = (cuts[:-1, None] + lengths * rule.nodes[1:]).ravel()
    middle = (cuts[:-1] + lengths[:, 0] / 2).repeat(mesh.degree)
    k, s = locate(mesh.edges, t, middle)
    shares = (lengths * rule.weights[1:]).ravel() / mesh.lengths[k]
    weights = shares[:, None] * lagrange_weights(rule.nodes[1:], s) / rule.weights[1:]
    edges = tr.decisions.timings.slopes
    slopes = edges[k] * (1 - s[:, None]) + edges[k + 1] * s[:, None]
    spread = (
        *(a.repeat(mesh.degree, axis=0) for a in (t, middle, slopes)),
        flows[k].ravel(),
        weights.ravel(),
    )
    others = ~np.isin(places.row, flows)
    return Places._make(np.concatenate([a, b[others]]) for a, b in zip(spread, places, strict=True))


def delayed_inputs(tr: Transcription, states: Index, places: Places, flows: Index) -> Triplets:
    """The delayed terms at the `places`, whose rows are those of the first term.

    `states` has their slots by stage and node, and `flows` the collocation points' rows.
    """
    ocp = tr.ocp
    delays = ocp.phases.delays.moved(tr.setup.timings - ocp.phases.timings)
    shifts = set() if ocp.discrete else set(delays.tolist())
    projected = {delay: _projected(tr, places, flows, delay) for delay in shifts}
    parts = []
    for i, delay in enumerate(delays.tolist()):
        own = projected.get(delay, places)
        parts += _delayed_term(tr, states, own._replace(row=own.row + i), i, delays)
    return Triplets.joined(parts)


def _delayed_term(
    tr: Transcription, states: Index, places: Places, i: int, delays: Array
) -> list[Triplets]:
    """From the polynomials at t - tau.

    When knots move, t - tau slides along them, and the term changes by their slope times that.
    """
    ocp = tr.ocp
    mesh = tr.mesh
    decisions = tr.decisions
    timings = decisions.timings
    source = ocp.lag_sources[i]
    sides = sides_of(ocp, places.t, places.middle)
    given = DelayedTerms(ocp, places.t, sides, np.zeros(ocp.nx), delays)
    nudge = 1e-7 * ocp.horizon
    earlier = DelayedTerms(ocp, places.t - nudge, sides, np.zeros(ocp.nx), delays)
    slope = (given.values - earlier.values)[:, i] / nudge
    given.read_modes(ocp.switch_times(mesh))
    begun = given.side[:, i] >= mesh.edges[0]
    k, s = locate(mesh.edges, given.then[begun, i], given.side[begun, i])
    s = 0 * s if ocp.discrete else s
    parts = []
    if source < ocp.nx + ocp.nu:

        def read(s: Array) -> tuple[Index, Array, Array]:
            """The slots, their weights, and their guessed values."""
            if source < ocp.nx:
                at = (tr.stages.flows[k], slice(None), source)
                return states[at], lagrange_weights(mesh.rule.nodes, s), tr.states[at]
            which, weights = decisions.bases[source - ocp.nx].between(k, s)
            slots = decisions.controls[source - ocp.nx][which]
            return slots, weights, decisions.slots.guess[slots]

        slots, weights, values = read(s)
        parts.append(
            Triplets.of(places.row[begun, None], slots, weights * places.weight[begun, None])
        )
        slope[begun] = np.vecdot(read(s + 1e-6)[1] - weights, values) / (1e-6 * mesh.lengths[k])
    if source < ocp.nx and ocp.problem.states[source] not in ocp.problem.model.history:
        opening = bool(ocp.links) and ocp.links[0].event.kind is EventKind.OPENING
        parts.append(
            Triplets.of(
                places.row[~begun], states[0, -1 if opening else 0, source], places.weight[~begun]
            )
        )
    slide = places.slopes - timings.delays[i]
    slide[begun] -= timings.slopes[k] * (1 - s[:, None]) + timings.slopes[k + 1] * s[:, None]
    known = places.weight * given.values[:, i]
    return [
        *parts,
        decisions.linear_in_times(places.row, known, (places.weight * slope)[:, None] * slide),
    ]


class Caputo:
    """A fractional order: h f at the collocation points becomes a slot F of its own, with

        x = origin + recall z + local F / h   at each point,
        z' = decay z + gain F / h             from one interval to the next,

    in the terms of `Weights`. Each stage's origin is x(0), plus the jumps before it.
    """

    def __init__(self, tr: Transcription, states: Index, slots: Table) -> None:
        """`states` has the slots of the fractional states, by stage and node."""
        self._tr = tr
        self._states = states
        mesh = tr.mesh
        self._nodes = mesh.rule.nodes[1:]
        shortest = self._nodes[0] * mesh.lengths.min()
        self._kernel = Kernel.of(tr.ocp.problem.order, shortest, mesh.horizon, _SPACING)
        weights = self._weights(mesh.lengths)
        self._kept = (weights.recall[:, 0] > _FORGOTTEN) & (np.arange(mesh.count) > 0)[:, None]
        self._sizes = tr.setup.scales.states[tr.ocp.is_fractional]
        origins, changes, memory = self._guess(weights)
        self._origins = slots.add(-np.inf, np.inf, origins, self._sizes, 0)
        # F / h is about x / h^order, so this size keeps the rows of a short interval in scale.
        shares = (mesh.lengths * mesh.horizon**-self._kernel.order)[:, None, None]
        self.sizes = (
            self._sizes
            * shares
            * (mesh.horizon / mesh.lengths[:, None, None]) ** self._kernel.order
        )
        self.changes = slots.add(-np.inf, np.inf, changes, self.sizes, 0)
        self._memory = np.zeros(memory.shape, int)
        self._memory[self._kept] = slots.add(-np.inf, np.inf, memory[self._kept], self._sizes, 0)

    def _weights(self, h: Array) -> Weights:
        """For F, and not for f."""
        w = weights_for(self._kernel, h, self._nodes, self._nodes)
        return w._replace(local=w.local / h[:, None, None], gain=w.gain / h[:, None, None])

    def _guess(self, w: Weights) -> tuple[Array, Array, Array]:
        """The origins, F and z that give the guessed states."""
        stages = self._tr.stages
        x = self._tr.states[..., self._tr.ocp.is_fractional]
        jumps = (x[:, -1] - x[:, 0]) * ~stages.is_flow[:, None]
        origins = x[0, 0] + np.cumsum(jumps, axis=0) - jumps
        changes = (x[:, 1:] - origins[:, None])[stages.flows]
        memory = np.zeros((*self._kept.shape, x.shape[2]))
        inverses = np.linalg.inv(w.local)
        for k in range(len(changes)):
            changes[k] = inverses[k] @ (changes[k] - w.recall[k] @ memory[k])
            later = w.decay[k, :, None] * memory[k] + w.gain[k] @ changes[k]
            memory[k + 1 : k + 2] = later * self._kept[k + 1 : k + 2, :, None]
        return origins, changes, memory

    def relations(self, rows: Table, guess: Array) -> Triplets:
        """New `rows`, which are to be 0. `guess` has a value for every slot."""
        tr = self._tr
        stages = tr.stages
        states = self._states
        origins = self._origins
        self.origin_rows = of_origins = 1 + rows.add(0 * origins, 0)
        self._point_rows = 1 + rows.add(0 * self.changes, 0)
        self._memory_rows = np.zeros_like(self._memory)
        self._memory_rows[self._kept] = 1 + rows.add(0 * self._memory[self._kept], 0)
        jumped = ~stages.is_flow[:-1, None]
        parts = [
            Triplets.of(of_origins, origins, 1 / self._sizes),
            Triplets.of(of_origins, np.vstack([states[0, 0], origins[:-1]]), -1 / self._sizes),
            Triplets.of(of_origins[1:], states[:-1, -1], -1 / self._sizes * jumped),
            Triplets.of(of_origins[1:], states[:-1, 0], 1 / self._sizes * jumped),
            Triplets.of(self._point_rows, states[stages.flows, 1:], 1 / self._sizes),
            Triplets.of(self._point_rows, origins[stages.flows, None], -1 / self._sizes),
            Triplets.of(self._memory_rows, self._memory, self._kept[..., None] / self._sizes),
            history := self._history(tr.mesh.lengths),
        ]
        timings = tr.decisions.timings
        if len(timings.values):
            height = rows.length + 1
            slopes = np.zeros((height, len(timings.values)))
            for i, growth in enumerate(np.diff(timings.slopes, axis=0).T):
                if growth.any():
                    step = 1e-6 / np.abs(growth / tr.mesh.lengths).max()
                    moved = self._history(tr.mesh.lengths + step * growth)
                    slopes[:, i] = (
                        moved.times(guess, height) - history.times(guess, height)
                    ) / step
            parts.append(tr.decisions.linear_in_times(np.arange(height), 0, slopes))
        return Triplets.joined(parts)

    def _history(self, h: Array) -> Triplets:
        """The entries that depend on the intervals' lengths."""
        w = self._weights(h)
        kept = self._kept
        points = self._point_rows[:, :, None]
        later = self._memory_rows[1:]
        unit = -1 / self._sizes
        return Triplets.joined(
            [
                Triplets.of(points, self.changes[:, None], w.local[..., None] * unit),
                Triplets.of(
                    points, self._memory[:, None], (w.recall * kept[:, None])[..., None] * unit
                ),
                Triplets.of(
                    later,
                    self._memory[:-1],
                    (w.decay[:-1] * kept[1:] * kept[:-1])[..., None] * unit,
                ),
                Triplets.of(
                    later[:, :, None],
                    self.changes[:-1, None],
                    (w.gain[:-1] * kept[1:, :, None])[..., None] * unit,
                ),
            ]
        )

    def sensitivity(self, multipliers: Array) -> Array:
        """By stage, the objective's to a shift of the origin from there on."""
        return np.asarray(-multipliers[self.origin_rows] / self._sizes)
