"""Edges that are closest where a path bends most, for the first mesh of either method."""

from __future__ import annotations

import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Array, merged, peak, running_integral
from ocp.numerics.caputo import graded
from ocp.numerics.delays import echoes
from ocp.numerics.piecewise import with_times
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.ocp import Ocp


def _density(paths: list[Trajectory], sizes: Array) -> tuple[Array, Array]:
    """Some times, and the cube root of the states' curvature there (de Boor, 1973).

    The paths have the same times. Their jumps are no bends, and are left out.
    """
    t = paths[0].t
    rows = np.flatnonzero(np.diff(t, prepend=-np.inf) > 1e-9 * (t[-1] - t[0]))
    sizes = np.max([sizes, *(peak(path.x) for path in paths[1:])], axis=0)
    x = np.hstack([path.x / sizes for path in paths])
    if len(rows) < len(t):
        x[1:] -= np.cumsum(np.diff(x, axis=0) * (np.diff(t) == 0)[:, None], axis=0)
    share = (t[rows] - t[0]) / (t[-1] - t[0])
    curvature = np.gradient(np.gradient(x[rows], share, axis=0), share, axis=0)
    return t[rows], np.nan_to_num(np.abs(curvature).max(axis=1)) ** (1 / 3)


def graded_edges(ocp: Ocp, paths: list[Trajectory], sizes: Array, count: int) -> Array:
    """About `count` intervals, with every knot: shorter near both ends and where `paths` bend."""
    t, density = _density(paths, sizes)
    share = (t - t[0]) / (t[-1] - t[0])
    density = density / max(running_integral(share, density)[-1], 1e-9)
    density += 0.6 + 0.06 / (1.02 - share) + 0.03 / (0.02 + share)
    mass = running_integral(share, density)
    knots = ocp.phases.knots.t
    marks = np.interp(knots, t, mass)
    parts = np.maximum(1, np.round(np.diff(marks) / mass[-1] * count)).astype(int)
    if ocp.phases.knots.slopes[1:-1].any():  # a short phase may grow
        parts = np.maximum(parts, min(4, count // len(parts)))
    edges = [knots]
    for i in np.flatnonzero(parts > 1):
        edges.append(np.interp(np.linspace(marks[i], marks[i + 1], parts[i] + 1)[1:-1], mass, t))
    return with_times(merged(*edges), np.array(ocp.problem.landmarks), 1e-8)


def with_last_layer(edges: Array, shares: list[float]) -> Array:
    """Extra edges at these shares of the last interval, counted from its end.

    Costates vanish at a free final state, and the controls can fall off there in a thin layer.
    """
    return merged(edges, edges[-1] - (edges[-1] - edges[-2]) * np.array(shares))


def for_memory(ocp: Ocp, edges: Array, tol: float) -> Array:
    """With edges where kinks echo; and graded where a fractional order makes the path steep.

    That is after each knot for the states, and before each pulse and the end for the costates.
    """
    knots = ocp.phases.knots.t
    if delays := ocp.problem.delays:
        kinks = np.append(echoes(knots[:1], delays, 3), -echoes(-knots[-1:], delays, 2))
        edges = with_times(edges, kinks, 1e-3)
    if ocp.problem.order < 1:
        shortest = ocp.horizon * tol ** (1 / (1 + ocp.problem.order)) / 30
        pulses = [knots[k] for k, event, _ in ocp.links if event.kind is EventKind.PULSE and k]
        edges = graded(edges, knots[:1], shortest)
        edges = graded(edges, knots[1:-1], shortest * len(knots))
        edges = -graded(-edges[::-1], -np.append(pulses, knots[-1]), 10 * shortest)[::-1]
    return edges
