"""The gradients of the constraints that the dynamics do not feed back into. They need no costate.

These are limits on the controls themselves, such as capacities and rates, and on states that only
add the controls up, such as the doses used. A plan by district has thousands, and they are sparse.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Index, Mask, finite, group_indices
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.solver.indirect.implicit_rows import Row
from ocp.solver.indirect.passes import at_nodes
from ocp.solver.indirect.shooting import Point, Shooting
from ocp.solver.indirect.stages import NODES, SIMPSON


class _Entries(NamedTuple):
    """A sparse Jacobian in x and u. The `function` of (x, u, clock, p) gives its values."""

    rows: Index
    columns: Index
    function: ca.Function

    @classmethod
    def of(cls, e: Equations, expression: Any, kept: Mask) -> _Entries:
        own = np.flatnonzero(kept)
        jacobian = ca.jacobian(expression[own.tolist(), 0], ca.vertcat(e.x, e.u))
        rows, columns = np.array(jacobian.sparsity().get_triplet(), int).reshape(2, -1)
        return cls(own[rows], columns, sx_function("entries", e.inputs, [ca.vec(jacobian.nz[:])]))

    def at(self, x: Array, u: Array, clock: Array, p: Array) -> Array:
        if not len(self.rows):
            return np.zeros((len(x), 0))
        return finite(at_points(self.function, x, u, clock, p)[0], posinf=0, neginf=0)


class _Structure:
    """Which constraints are explicit. Get it with `equations.derived(_Structure)`.

    The `sums` are the states whose rates use no state, and which nothing else changes.
    """

    def __init__(self, e: Equations) -> None:
        model = e.model
        nx = e.x.numel()
        self.sums = e.has_no_feedback.copy()
        self.sums[e.totals.stop :] = False
        if model.pulses or model.has_memory or model.follows_decided:
            self.sums[:] = False
        implicit = np.concatenate(
            [~self.sums, np.zeros(e.u.numel(), bool), [True] * len(model.lags)]
        )

        def explicit(expression: Any) -> Mask:
            pattern = e.jacobian(expression).sparsity()
            rows, columns = np.array(pattern.get_triplet(), int).reshape(2, -1)
            return np.bincount(rows, implicit[columns], pattern.size1()) == 0  # type: ignore[no-any-return]

        self.path = explicit(e.path)
        self.final = explicit(e.final)
        self.of_path = _Entries.of(e, e.path, self.path)
        self.of_final = _Entries.of(e, e.final, self.final)
        used = np.concatenate([self.of_path.columns, self.of_final.columns])
        self.sums &= np.isin(np.arange(nx), used)
        self.of_sums = _Entries.of(e, e.f, self.sums)


def explicit_rows(shooting: Shooting) -> Mask:
    found = np.ones(shooting.count, bool)
    if shooting.final.stop:
        structure = shooting.ocp.equations.derived(_Structure)
        found[shooting.path] = np.outer(~shooting.halfway, structure.path).ravel()
        found[shooting.final] = structure.final
    return found


class ExplicitRows:
    """At one `point`. Constraints that are not explicit have no entries.

    The Jacobian is direct + by_sums C gains, where `gains` has what each stage adds to each sum,
    and C adds up the stages. That product is dense in time, so only the rows asked for are made.
    """

    def __init__(self, shooting: Shooting, point: Point) -> None:
        self._shooting = shooting
        self._point = point
        self._structure = shooting.ocp.equations.derived(_Structure)
        self._place = np.cumsum(self._structure.sums) - 1  # of each state among the sums
        self._width = int(self._structure.sums.sum())

    def _matrix(self, parts: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
        """From values with their rows and columns, which are broadcast together."""
        from scipy.sparse import csr_array

        flat = [[a.ravel() for a in np.broadcast_arrays(*part)] for part in parts]
        values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
        return csr_array((values, (rows, columns)), shape)

    @cached_property
    def _partial(self) -> tuple[Any, Any]:
        """The constraints' slopes in the decisions, and in the sums as each stage begins."""
        shooting = self._shooting
        ocp = shooting.ocp
        decisions = shooting.decisions
        run = self._point.run
        nodes = np.flatnonzero(~shooting.halfway)
        last = np.array([shooting.grid.count - 1])
        direct = []
        by_sums = []
        for entries, k, end, first in (
            (
                self._structure.of_path,
                shooting.stage[nodes],
                shooting.node[nodes] // 2,
                nodes * len(ocp.path_equal),
            ),
            (self._structure.of_final, last, 0 * last, np.array([shooting.final.start])),
        ):
            at = (run.y[k + end, :-1], run.controls[k, end], run.clock[k, 2 * end], ocp.p)
            rows = first[:, None] + entries.rows
            values = entries.at(*at) / shooting.sizes[rows]
            own = entries.columns >= ocp.nx
            places = decisions.places[k, end][:, entries.columns[own] - ocp.nx]
            direct.append((values[:, own] * decisions.sizes[places], rows[:, own], places))
            sums = (k + end)[:, None] * self._width + self._place[entries.columns[~own]]
            by_sums.append((values[:, ~own], rows[:, ~own], sums))
        first = np.tile(decisions.rated[0], 2)
        signs = np.repeat([1.0, -1.0], len(first) // 2)
        rows = np.arange(shooting.rates.start, shooting.rates.stop)
        direct += [(signs, rows, first + 1), (-signs, rows, first)]
        every = np.arange(shooting.count)
        direct.append((shooting.in_timings(self._point)[:, 1:], every, decisions.timed[:, None]))
        return (
            self._matrix(direct, (shooting.count, decisions.count)),
            self._matrix(by_sums, (shooting.count, shooting.grid.count * self._width)),
        )

    @cached_property
    def _gains(self) -> Any:
        """Its first rows are for the initial values, and the next for each stage in turn."""
        shooting = self._shooting
        ocp = shooting.ocp
        decisions = shooting.decisions
        grid = self._point.grid
        run = self._point.run
        entries = self._structure.of_sums
        count = len(grid.steps) * len(NODES)
        u = at_nodes(run.controls[grid.steps]).reshape(count, -1)
        x = np.broadcast_to(run.y[0, :-1], (count, ocp.nx))
        slopes = entries.at(x, u, run.clock[grid.steps].reshape(count, -1), ocp.p)
        shares = SIMPSON * np.array([1 - NODES, NODES])  # of each node, for each end of a step
        values = shares @ slopes.reshape(len(grid.steps), len(NODES), -1)
        places = decisions.places[grid.steps][:, :, entries.columns - ocp.nx]
        values *= grid.mesh.lengths[:, None, None] * decisions.sizes[places]
        rows = (grid.steps[:, None, None] + 1) * self._width + self._place[entries.rows]
        free = self._structure.sums[decisions.free_states]
        own = decisions.of_states[free]
        initial = (decisions.sizes[own], self._place[decisions.free_states[free]], own)
        shape = (grid.count * self._width, decisions.count)
        return self._matrix([(values, rows, places), initial], shape)

    def change(self, step: Array) -> Array:
        """Of every constraint, to first order."""
        direct, by_sums = self._partial
        gains = (self._gains @ step).reshape(self._shooting.grid.count, self._width)
        return np.asarray(direct @ step + by_sums @ gains.cumsum(axis=0).ravel())

    def gradients(self, rows: Index) -> list[Row]:
        direct, by_sums = self._partial
        own = by_sums[rows].tocoo()
        stage, which = np.divmod(own.col, max(self._width, 1))
        entry, earlier = group_indices(stage + 1)
        part = (own.data[entry], own.row[entry], earlier * self._width + which[entry])
        matrix = direct[rows] + self._matrix([part], own.shape) @ self._gains
        matrix.eliminate_zeros()
        cuts = matrix.indptr[1:-1]
        return [*map(Row, np.split(matrix.indices, cuts), np.split(matrix.data, cuts))]
