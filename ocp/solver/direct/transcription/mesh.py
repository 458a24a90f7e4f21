"""Intervals, and the Radau nodes in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, Mask

PLAIN, BREAK, SWITCH = range(3)


class Radau(NamedTuple):
    """The left end and the collocation points on [0, 1], the last of which is 1."""

    nodes: Array
    weights: Array  # 0 at the left end
    derivative: Array  # from values at the nodes to slopes at the collocation points
    to_left: Array  # from values at the collocation points to the value at the left end
    integral: Array  # from slopes at the collocation points to the gains since the left end


@cache
def radau(degree: int) -> Radau:
    roots = np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    roots[-1] = 1
    nodes = np.append(-1, roots)
    to_series = np.linalg.inv(legendre.legvander(nodes, degree))
    lower = legendre.legvander(nodes, degree - 1)
    from_points = np.linalg.inv(lower[1:])
    derivative = 2 * lower[1:] @ legendre.legder(to_series)
    weights, integral = np.append(0, from_points[0]), np.linalg.inv(derivative[:, 1:])
    return Radau((nodes + 1) / 2, weights, derivative, lower[0] @ from_points, integral)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Each edge is PLAIN, a BREAK at a known time, or a SWITCH whose time the solver chooses.

    The two ends count as breaks. Plain edges keep their share of the way between the others,
    the knots. Each interval has `degree + 1` nodes.
    """

    edges: Array
    degree: int
    kinds: Index

    @classmethod
    def through(cls, edges: Array, degree: int, breaks: list[float]) -> Mesh:
        kinds = np.where(np.isin(edges, [edges[0], *breaks, edges[-1]]), BREAK, PLAIN)
        return cls(edges, degree, kinds)

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def rule(self) -> Radau:
        return radau(self.degree)

    @cached_property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def nodes(self) -> Index:
        """Their numbers, by interval."""
        return np.arange(self.count * (self.degree + 1)).reshape(self.count, -1)

    @property
    def first(self) -> Index:
        """Each interval's first node."""
        return self.nodes[:, 0]

    @cached_property
    def k(self) -> Index:
        """Each node's interval."""
        return np.arange(self.count).repeat(self.degree + 1)

    @cached_property
    def s(self) -> Array:
        """Each node's place in its interval."""
        return self.rule.nodes[None].repeat(self.count, axis=0).ravel()

    @cached_property
    def weights(self) -> Array:
        return self.rule.weights[None].repeat(self.count, axis=0).ravel()

    @cached_property
    def inner(self) -> Mask:
        """The nodes that are collocation points."""
        return np.asarray(self.s > 0)

    @cached_property
    def t(self) -> Array:
        return np.asarray(self.edges[self.k] * (1 - self.s) + self.edges[self.k + 1] * self.s)

    @cached_property
    def cells(self) -> Array:
        """Where each node's share of the horizon ends, from 0 to 1. A left end has no share."""
        return np.cumsum(self.weights * np.diff(self.edges)[self.k]) / np.ptp(self.edges)

    def cut(self, times: Array) -> Mesh:
        """The mesh with plain edges added at `times`."""
        edges, order = np.unique(np.concatenate([self.edges, times]), return_index=True)
        kinds = np.concatenate([self.kinds, np.full(len(times), PLAIN)])[order]
        return Mesh(edges, self.degree, kinds)

    def without(self, edges: Mask) -> Mesh:
        return Mesh(self.edges[~edges], self.degree, self.kinds[~edges])
