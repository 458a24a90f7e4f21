"""The sweep's unknowns: the controls' values, the free initial values, and a free final time.

A control with steps has one value for each. Any other is straight between the edges of the grid,
and may jump only at a knot. Each unknown is in units of its size.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, Index
from ocp.numerics.scaling import Scales
from ocp.solver.indirect.passes import Grid


class Decisions:
    """`places` has the unknown that is each control's value, by stage and by its start or its end.

    The controls' come first, then those of the `free_states`, and then any free end.
    """

    def __init__(self, grid: Grid, scales: Scales) -> None:
        self._grid = grid
        self._ocp = ocp = grid.ocp
        mesh = grid.first_mesh
        self.straight = ocp.pointwise | (ocp.rated & ~ocp.stepped)
        phase = np.append(mesh.phase, ocp.phases.count)  # the last is for a pulse at the very end
        # A control begins anew with each of its steps, and if nothing limits its rate, at a knot.
        anew = np.diff(ocp.phase_steps[phase], axis=0, prepend=-(10**9)) != 0
        anew[:-1] |= ocp.pointwise & (np.diff(phase, prepend=-1) != 0)[:-1, None]
        added = anew + self.straight * 1
        added[-1] = anew[-1]
        counts = added.sum(axis=0)
        last = added.cumsum(axis=0) + (counts.cumsum() - counts) - 1
        first = last - (added - anew)
        self.control = np.arange(ocp.nu).repeat(counts)  # to which each unknown belongs
        self.places = np.stack([first[grid.edge], first[grid.edge]], axis=1)
        self.places[grid.steps, 1] = last[:-1]
        self.free_states = np.flatnonzero(ocp.x_low < ocp.x_high)
        own = len(self.control)
        self.of_states = own + np.arange(len(self.free_states))
        self.count = own + len(self.free_states) + ocp.free_end
        # Each unknown's control. The others follow, each as if it were a control of its own.
        self.owners = np.append(self.control, ocp.nu + np.arange(self.count - own))
        ends = [ocp.horizon] * ocp.free_end
        self.sizes = np.concatenate(
            [scales.controls[self.control], scales.states[self.free_states], ends]
        )
        self.low = self._bounds(ocp.phase_low[phase], ocp.x_low, ocp.problem.end.low, first, last)
        self.high = self._bounds(
            ocp.phase_high[phase], ocp.x_high, ocp.problem.end.high, first, last
        )

    def _bounds(
        self, controls: Array, states: Array, end: float, first: Index, last: Index
    ) -> Array:
        """The lower or the upper ones. A control with a limited rate begins at its `initial`."""
        ocp = self._ocp
        bounds = np.empty(len(self.control))
        bounds[first[::-1]] = controls[::-1]
        bounds[last[:-1]] = controls[:-1]
        for j in np.flatnonzero(ocp.rated & ~ocp.stepped):
            within = ocp.within[self._grid.first_mesh.phase, j]
            if (initial := ocp.controls[j].initial) is not None and within.any():
                bounds[first[within.argmax(), j]] = initial
        return self.packed(bounds, states, end)

    def packed(self, controls: Array, x0: Array, end: float) -> Array:
        """The unknowns, from the value of each of the controls' in its own units."""
        values = [controls, x0[self.free_states], np.full(int(self._ocp.free_end), end)]
        return np.asarray(np.concatenate(values) / self.sizes)

    def controls(self, z: Array) -> Array:
        """Laid out like the `places`."""
        return np.asarray((z * self.sizes)[self.places])

    def initial(self, z: Array) -> Array:
        x0 = np.array(self._ocp.x0)
        x0[self.free_states] = (z * self.sizes)[self.of_states]
        return x0

    def end(self, z: Array) -> float:
        return float(z[-1] * self.sizes[-1] if self._ocp.free_end else self._ocp.problem.end.guess)

    def gathered(self, by_stage: Array) -> Array:
        """For each unknown, the sum of the values at its `places`."""
        return np.bincount(self.places.ravel(), by_stage.ravel(), self.count).astype(float)

    def over_time(self, by_step: Array) -> Array:
        """The same for values at the ends of each step, each weighted by half of the step."""
        grid = self._grid
        by_stage = np.zeros(self.places.shape)
        by_stage[grid.steps] = by_step * (grid.first_mesh.lengths / 2)[:, None, None]
        return self.gathered(by_stage)

    @cached_property
    def durations(self) -> Array:
        """For how long each unknown acts. One that acts at an instant counts as the horizon."""
        durations = self.over_time(np.ones(1))
        return np.where(durations > 0, durations, self._ocp.horizon)

    def averaged(self, by_stage: Array) -> Array:
        """For each of the controls' unknowns, the mean over time of the values at its `places`."""
        grid = self._grid
        weights = np.full((grid.count, 1, 1), 1e-30)
        weights[grid.steps, 0, 0] = grid.first_mesh.lengths
        own = len(self.control)
        sums = self.gathered(by_stage * weights)[:own]
        return np.asarray(sums / self.gathered(np.broadcast_to(weights, by_stage.shape))[:own])

    def carried(self, other: Decisions, values: Array) -> Array:
        """Any `values` of the unknowns on a coarser grid, all of whose edges are on this one."""
        grid = self._grid
        mesh = grid.first_mesh
        old = other._grid.first_mesh
        k = old.edges.searchsorted(mesh.middles) - 1
        times = np.column_stack([mesh.edges[:-1], mesh.edges[1:]])
        shares = (times - old.edges[k, None]) / old.lengths[k, None]
        ends = values[other.places[other._grid.steps[k]]]
        found = np.empty(self.count)
        found[self.places[-1]] = values[other.places[-1]]
        rises = ends[:, 1:] - ends[:, :1]
        found[self.places[grid.steps]] = ends[:, :1] + shares[..., None] * rises
        found[len(self.control) :] = values[len(other.control) :]
        return found

    @cached_property
    def timed(self) -> Index:
        """The unknowns that move a time, a delay or a history. No costate sees all that they do."""
        ocp = self._ocp
        states = ocp.lag_sources.tolist()
        for i, name in enumerate(ocp.problem.undecided, ocp.equations.decided.start):
            if ocp.has_memory or name in ocp.problem.model.timing_names:
                states.append(i)
        timed = self.of_states[np.isin(self.free_states, states)]
        return np.append(timed, np.full(int(ocp.free_end), self.count - 1))

    def timings(self, z: Array) -> Array:
        """Those of `Phases`."""
        return np.append(self.initial(z)[self._ocp.equations.decided], self.end(z))

    @cached_property
    def rated(self) -> tuple[Index, Index, Array]:
        """Where a control's rate limits the change from one unknown to the next.

        These are the first unknown of each such pair, the step, and the most that it may change:
        for each unit of time, or for a control with steps at once.
        """
        ocp = self._ocp
        grid = self._grid
        places = self.places[np.append(grid.steps, -1)]
        within = ocp.within[np.append(grid.first_mesh.phase, -1)] & ocp.rated
        follows = (places[1:, 0] > places[:-1, 0]) & within[1:] & within[:-1]
        k, j = np.nonzero(np.where(self.straight, within[:-1], follows))
        rates = np.array([(c.rate or 0) * (c.step or 1) for c in ocp.controls])
        first = places[k, 0, j]
        return first, k, rates[j] / self.sizes[first]
