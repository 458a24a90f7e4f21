"""Intervals, and the Radau nodes in them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.piecewise import with_times


class Edge(IntEnum):
    """Edges that are no KNOT or SWITCH keep their share of the way between those that are."""

    PLAIN = 0
    PINNED = 1  # a switch that no longer moves by itself
    SWITCH = 2  # a jump of a linear control, whose time the solver chooses
    KNOT = 3  # between two phases; also the start and the end


class Radau(NamedTuple):
    """The left end and the collocation points on [0, 1], the last of which is 1.

    This is the method Radau IIA, of order 2 degree - 1 (Hairer and Wanner, 1996, section IV.5).
    """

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
    weights = np.append(0, from_points[0])
    integral = np.linalg.inv(derivative[:, 1:])
    return Radau((nodes + 1) / 2, weights, derivative, lower[0] @ from_points, integral)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Each interval has `degree + 1` nodes. `kinds` has an `Edge` for each of the `edges`."""

    edges: Array
    degree: int
    kinds: Index

    @classmethod
    def through(cls, edges: Array, degree: int, knots: Array) -> Mesh:
        """With the `knots`, and those of the `edges` that are not close to one."""
        edges = with_times(knots, edges, 1e-9)
        kinds = np.zeros(len(edges), int)
        kinds[edges.searchsorted(knots)] = Edge.KNOT
        return cls(edges, degree, kinds)

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def horizon(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def rule(self) -> Radau:
        return radau(self.degree)

    @cached_property
    def lengths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def knots(self) -> Index:
        """The edges that are knots."""
        return np.flatnonzero(self.kinds == Edge.KNOT)

    @cached_property
    def phase(self) -> Index:
        """Each interval's."""
        return np.asarray(np.cumsum(self.kinds[:-1] == Edge.KNOT) - 1)

    @property
    def may_jump(self) -> Mask:
        """The edges at which any control may."""
        return np.asarray(self.kinds >= Edge.PINNED)

    @cached_property
    def k(self) -> Index:
        """Each node's interval."""
        return np.arange(self.count).repeat(self.degree + 1)

    @cached_property
    def s(self) -> Array:
        """Each node's place in its interval."""
        return self.rule.nodes[None].repeat(self.count, axis=0).ravel()

    @cached_property
    def inner(self) -> Mask:
        """The nodes that are collocation points."""
        return np.asarray(self.s > 0)

    @cached_property
    def t(self) -> Array:
        return self.times(self.k, self.s)

    def times(self, k: Index, s: Array) -> Array:
        return np.asarray(self.edges[k] * (1 - s) + self.edges[k + 1] * s)

    @cached_property
    def cells(self) -> Array:
        """Where each node's share of the horizon ends, from 0 to 1. A left end has no share."""
        return np.cumsum(np.outer(self.lengths, self.rule.weights)) / self.horizon

    def cut(self, times: Array, kind: Edge = Edge.PLAIN) -> Mesh:
        """The mesh with edges added at `times`."""
        edges, order = np.unique(np.concatenate([self.edges, times]), return_index=True)
        kinds = np.concatenate([self.kinds, np.full(len(times), kind)])[order]
        return Mesh(edges, self.degree, kinds)

    def without(self, edges: Mask) -> Mesh:
        return Mesh(self.edges[~edges], self.degree, self.kinds[~edges])
