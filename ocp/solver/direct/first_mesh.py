"""The first mesh, and the first shape of each control."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask, merged
from ocp.numerics.scaling import Scales
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.setup import Setup, Shape
from ocp.solver.form.compartments import Compartments
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.grading import for_memory, graded_edges, with_last_layer
from ocp.solver.form.mesh import Edge, Mesh
from ocp.solver.form.ocp import Ocp
from ocp.solver.options import Options
from ocp.solver.tuning import MESH

PYOMO_DEGREE = 3
_MOST_CORNERS = 8


def first_shapes(ocp: Ocp, linear: Mask) -> Index:
    """A linear control goes by switches, but not in a constraint or with a fractional order."""
    in_constraints = ocp.path_uses[1].any(axis=0)
    nodal = ocp.pointwise & (~linear | in_constraints | ocp.is_fractional.any())
    ramp = ocp.rated & ~ocp.stepped
    return np.where(nodal, Shape.NODAL, np.where(ramp, Shape.RAMP, Shape.HELD))


def _size(ocp: Ocp, linear: Mask, tol: float) -> tuple[int, int]:
    if ocp.nx > MESH.large_states:
        return MESH.large
    if linear.any() or ocp.rated.any():
        return MESH.switching
    if len(ocp.path_equal):
        return MESH.constrained
    if ocp.has_memory:
        return MESH.with_memory
    return MESH.smooth if tol < 1e-4 else MESH.smooth_and_loose


def first_setup(
    ocp: Ocp,
    options: Options,
    paths: list[Trajectory],
    scales: Scales,
    linear: Mask,
    compartments: Compartments,
    finer: int = 1,
) -> Setup:
    """Its mesh is densest where the `paths` bend."""
    knots = ocp.phases.knots.t
    count, degree = _size(ocp, linear, options.tol)
    if options.backend == "pyomo":
        count = count * degree // PYOMO_DEGREE
    if ocp.discrete:
        mesh = Mesh.through(knots, 1, knots)
    else:
        edges = graded_edges(ocp, paths, scales.states, count * finer)
        switching = linear.any() or ocp.rated.any()
        if ocp.pointwise.any() and not (switching or len(ocp.path_equal)):
            edges = with_last_layer(edges, [0.1, 0.01])
        if options.backend == "pyomo" or len(edges) >= 200:
            degree = PYOMO_DEGREE
        mesh = Mesh.through(for_memory(ocp, edges, options.tol), degree, knots)
    shapes = first_shapes(ocp, linear)
    radius = MESH.trust_radius if ocp.has_memory else np.inf
    return Setup(
        ocp, options, mesh, ocp.phases.timings, shapes, linear, scales, compartments, radius=radius
    )


def with_corners_of(setup: Setup, rough: Extremal) -> Setup:
    """With an edge wherever a control of `rough` reaches or leaves a bound, if those are few.

    A plain edge close to one gives way.
    """
    mesh = setup.mesh
    corners = _corners(rough)
    for time in corners.tolist() if len(corners) <= _MOST_CORNERS else ():
        k = int(np.searchsorted(mesh.edges, time)) - 1
        share = (time - mesh.edges[k]) / mesh.lengths[k]
        if 0.02 < share < 0.98:
            nearer = np.arange(len(mesh.edges)) == k + (share > 0.5)
            mesh = mesh.without(nearer & (mesh.kinds == Edge.PLAIN) & (abs(share - 0.5) > 0.3))
            mesh = mesh.cut(np.array([time]))
    return replace(setup, mesh=mesh)


def _corners(rough: Extremal) -> Array:
    """When the Hamiltonian's unbounded minimum crosses a bound."""
    nodes = rough.nodes
    _, slope, curvature = rough.ocp.control_derivatives(
        nodes.x, nodes.u, nodes.clock, nodes.costate
    )
    target = nodes.u - slope / curvature
    low, high = (bound[nodes.k] for bound in rough.bounds)
    times = []
    for beyond in (low - target, target - high):
        clear = np.abs(beyond[1:] - beyond[:-1]) > 1e-3 * rough.scales.controls
        row, j = np.nonzero((beyond[1:] * beyond[:-1] < 0) & rough.nodal & clear)
        share = beyond[row, j] / (beyond[row, j] - beyond[row + 1, j])
        times.append(nodes.t[row] + share * (nodes.t[row + 1] - nodes.t[row]))
    found = merged(*times)
    return np.asarray(found[np.isfinite(found)])
