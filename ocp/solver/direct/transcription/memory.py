"""The schemes of the dynamics that remember: delays, and a fractional order.

Both are linear in the NLP's slots, for a given mesh. Where its knots move, they are linearised in
them at the guess. `Collocation` then solves again until the knots settle, and that fixed point
meets the exact conditions for an optimum.
"""

from __future__ import annotations

from dataclasses import replace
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
from ocp.solver.form.mesh import Mesh

_DIFFERENCE = 1e-7  # of a timing's size, for the slopes of the delayed terms
_SPACING = 0.6  # of the kernel's exponentials
_FORGOTTEN = 1e-13  # what has decayed to this within an interval's first node is left out


class Places(NamedTuple):
    """Points at which the model is evaluated. Each counts with its `weight` towards its `row`."""

    t: Array
    middle: Array  # as in `Stages`
    row: Index
    weight: Array


def _projected(mesh: Mesh, places: Places, flows: Index, delay: float) -> Places:
    """Places that give, at each collocation point, the L2 projection of a delayed term.

    The term comes from other intervals. Reading it at the points alone would miss some of its
    values, and the optimum would exploit that. `flows` has the points' rows by interval.
    """
    rule = mesh.rule
    cuts = with_times(mesh.edges, mesh.edges + delay)
    lengths = np.diff(cuts)[:, None]
    t = (cuts[:-1, None] + lengths * rule.nodes[1:]).ravel()
    middle = (cuts[:-1] + lengths[:, 0] / 2).repeat(mesh.degree)
    k, s = locate(mesh.edges, t, middle)
    shares = (lengths * rule.weights[1:]).ravel() / mesh.lengths[k]
    weights = shares[:, None] * lagrange_weights(rule.nodes[1:], s) / rule.weights[1:]
    spread = (t.repeat(mesh.degree), middle.repeat(mesh.degree), flows[k].ravel(), weights.ravel())
    others = ~np.isin(places.row, flows)
    return Places._make(np.append(a, b[others]) for a, b in zip(spread, places, strict=True))


class Delays:
    """The delayed terms at the `places`, from the polynomials at t - tau.

    The places' rows are those of the first term, and `slopes` are their times' in the timings.
    `states` has the states' slots by stage and node, and `flows` the collocation points' rows.
    """

    def __init__(
        self, tr: Transcription, states: Index, places: Places, slopes: Array, flows: Index
    ) -> None:
        self._tr = tr
        self._states = states
        self._places = places
        self._slopes = slopes
        self._flows = flows

    def inputs(self, guess: Array) -> Triplets:
        """`guess` has a value for every slot."""
        decisions = self._tr.decisions
        count = len(decisions.times)
        terms = self._terms(np.zeros(count))
        height = int(self._places.row.max()) + len(self._tr.ocp.lag_sources)
        slopes = np.zeros((height, count))
        for i, step in enumerate(_DIFFERENCE * decisions.timings.sizes):
            moved = self._terms(step * np.eye(count)[i])
            slopes[:, i] = (moved.times(guess, height) - terms.times(guess, height)) / step
        return Triplets.joined([terms, decisions.linear_in_times(np.arange(height), 0, slopes)])

    def _terms(self, change: Array) -> Triplets:
        """With this `change` of the timings."""
        tr = self._tr
        ocp = tr.ocp
        timings = tr.decisions.timings
        mesh = replace(tr.mesh, edges=tr.mesh.edges + timings.slopes @ change)
        delays = ocp.phases.delays.moved(tr.setup.timings - ocp.phases.timings)
        delays = delays + timings.delays @ change
        shift = self._slopes @ change
        places = self._places._replace(t=self._places.t + shift, middle=self._places.middle + shift)
        parts = []
        for delay in set(delays.tolist()):
            own = places if ocp.discrete else _projected(mesh, places, self._flows, delay)
            given = DelayedTerms(ocp, own.t, sides_of(ocp, own.t, own.middle), 0 * ocp.x0, delays)
            given.read_modes(ocp.switch_times(mesh))
            for i in np.flatnonzero(delays == delay).tolist():
                parts += self._term(mesh, own, given, i)
        return Triplets.joined(parts)

    def _term(self, mesh: Mesh, places: Places, given: DelayedTerms, i: int) -> list[Triplets]:
        tr = self._tr
        ocp = tr.ocp
        source = ocp.lag_sources[i]
        rows = places.row + i
        parts = [Triplets.of(rows, tr.decisions.one, places.weight * given.values[:, i])]
        begun = given.side[:, i] >= mesh.edges[0]
        k, s = locate(mesh.edges, given.then[begun, i], given.side[begun, i])
        s = 0 * s if ocp.discrete else s
        if source < ocp.nx:
            slots = self._states[tr.stages.flows[k], :, source]
            weights = lagrange_weights(mesh.rule.nodes, s)
            if ocp.problem.states[source] not in ocp.problem.model.history:
                opening = bool(ocp.links) and ocp.links[0].event.kind is EventKind.OPENING
                initial = self._states[0, -1 if opening else 0, source]
                parts.append(Triplets.of(rows[~begun], initial, places.weight[~begun]))
        elif (j := source - ocp.nx) < ocp.nu:
            which, weights = tr.decisions.bases[j].between(k, s)
            slots = tr.decisions.controls[j][which]
        else:
            return parts
        return [*parts, Triplets.of(rows[begun, None], slots, weights * places.weight[begun, None])]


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
