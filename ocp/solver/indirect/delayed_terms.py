"""How each stage reads its delayed terms from the stages before it; and the adjoint of that.

A step sees the past, shifted by the delay, as the parabola that fits it best over the step. Were it
to sample the past at its nodes, the optimiser would learn to act only at the instants sampled. An
event reads its own instant.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.polynomial.legendre import leggauss

from ocp.numerics.arrays import Array, Index, Mask, finite, merged
from ocp.numerics.piecewise import lagrange_weights, locate
from ocp.solver.indirect.stages import NODES

_POINTS, _WEIGHTS = (leggauss(len(NODES)) + np.array([[1], [0]])) / 2  # Gauss's rule on [0, 1]
_BASIS = lagrange_weights(NODES, _POINTS)
_INVERSE_MASS = np.linalg.inv(_BASIS.T * _WEIGHTS @ _BASIS)


class Reading(NamedTuple):
    """For the `terms` that share one delay, and repeat these `sources` among x and u.

    Each of the `blocks` takes the values at an `earlier` stage's nodes to a `later` stage's.
    """

    terms: Index
    sources: Index
    later: Index
    earlier: Index
    blocks: Array

    def read(self, past: Array, terms: Array, rows: slice) -> None:
        """Fills in the `terms` of these stages. Those that read the history stay as they are."""
        own = _among(self.later, rows)
        places = (self.later[own, None], slice(None), self.terms)
        values = past[self.earlier[own, None], :, self.sources] @ self.blocks[own].mT
        terms[places] = 0
        np.add.at(terms, cast(Any, places), values)

    def anticipate(self, by_term: Array, by_source: Array, rows: slice) -> None:
        """Adds to these stages' gradient in x and u what it is through the later terms."""
        own = _among(self.earlier, rows)
        slopes = finite(by_term[self.later[own, None], :, self.terms], posinf=0, neginf=0)
        places = (self.earlier[own, None], slice(None), self.sources)
        np.add.at(by_source, cast(Any, places), slopes @ self.blocks[own])


def _among(stages: Index, rows: slice) -> Mask:
    return np.asarray((stages >= rows.start) & (stages < rows.stop))


def readings(edges: Array, steps: Index, t: Array, delays: Array, sources: Index) -> list[Reading]:
    """One for each delay. `steps` has each step's place among the stages, which begin at `t`."""
    close = 1e-10 * (edges[-1] - edges[0])
    instants = np.setdiff1d(np.arange(len(t)), steps)
    found = []
    for delay in sorted(set(delays.tolist())):
        later, earlier, blocks = _overlaps(edges, delay, close)
        own = instants[t[instants] - delay + close > edges[0]]
        k, s = locate(edges, t[own] - delay, t[own] - delay + close)
        at_once = lagrange_weights(NODES, s)[:, None].repeat(len(NODES), axis=1)
        terms = np.flatnonzero(delays == delay)
        stages = np.append(steps[later], own), steps[np.append(earlier, k)]
        found.append(Reading(terms, sources[terms], *stages, np.concatenate([blocks, at_once])))
    return found


def _overlaps(edges: Array, delay: float, close: float) -> tuple[Index, Index, Array]:
    """Each pair of a step and an earlier one that it reads, with its part of the best fit."""
    cuts = merged(edges, edges + delay)
    cuts = cuts[(cuts >= edges[0] + delay) & (cuts <= edges[-1])]
    lengths = np.diff(cuts)
    t = (cuts[:-1, None] + lengths[:, None] * _POINTS)[lengths > close]
    lengths = lengths[lengths > close]
    sides = t[:, [1] * len(_POINTS)].ravel()
    later, s = locate(edges, t.ravel(), sides)
    earlier, then = locate(edges, t.ravel() - delay, sides - delay)
    tests, values = (lagrange_weights(NODES, one).reshape(-1, *_BASIS.shape) for one in (s, then))
    later = later[:: len(_POINTS)]
    shares = lengths / np.bincount(later, lengths)[later] if len(later) else lengths
    blocks = _INVERSE_MASS @ (tests.mT * _WEIGHTS) @ values * shares[:, None, None]
    return later, earlier[:: len(_POINTS)], blocks
