"""A rough sweep as the direct method's first guess, multipliers and mesh.

It saves most of IPOPT's iterations, and its paths are always true ones. But the two methods
then no longer check each other, so the answer says where it started.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, merged
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.attempts import BRIEFLY_NEAR, NEAR, Attempts
from ocp.solver.direct.search import Found, Search
from ocp.solver.direct.transcription.mesh import PLAIN, Mesh
from ocp.solver.direct.transcription.setup import LARGE
from ocp.solver.indirect.sweep import Sweep, why_not_applicable
from ocp.solver.initial_guesses import guess_from

_MAX_CORNERS = 8
_QUICK, _PATIENT = (1e-4, 60, 14), (1e-6, 100, np.inf)  # a sweep's tolerance, steps and rounds


def _breakpoints(rough: Trajectory) -> Array:
    """When each control reaches or leaves a bound."""
    system, nodes = rough.system, rough.at(rough.node_k, rough.node_s)
    _, slope, curvature = system.control_derivatives(nodes.x, nodes.u, nodes.clock, nodes.costate)
    target, (low, high) = nodes.u - slope / curvature, (bound[nodes.k] for bound in rough.bounds)
    times = []
    for beyond in (low - target, target - high):
        clear = np.abs(beyond[1:] - beyond[:-1]) > 1e-3 * rough.scales.controls
        row, j = np.nonzero((beyond[1:] * beyond[:-1] < 0) & rough.nodal & clear)
        share = beyond[row, j] / (beyond[row, j] - beyond[row + 1, j])
        times.append(nodes.t[row] + share * (nodes.t[row + 1] - nodes.t[row]))
    found = merged(*times)
    return np.asarray(found[np.isfinite(found)])


def _through(mesh: Mesh, times: Array) -> Mesh:
    """With edges at `times`. A plain edge close to one gives way."""
    for time in times.tolist():
        k = int(np.searchsorted(mesh.edges, time)) - 1
        share = (time - mesh.edges[k]) / (mesh.edges[k + 1] - mesh.edges[k])
        near = k + (share > 0.5)
        if 0.02 < share < 0.98:
            spare = (
                (mesh.edges == mesh.edges[near]) & (abs(share - 0.5) > 0.3) & (mesh.kinds == PLAIN)
            )
            mesh = mesh.without(spare)
            mesh = mesh.cut(np.array([time]))
    return mesh


def _collocated(search: Search, rough: Trajectory, finer: int, attempts: Attempts) -> Found:
    path = rough.path()
    inner = search.of(search.system, ([path], rough.scales))
    setup = inner.setup(path, finer)
    if len(corners := _breakpoints(rough)) <= _MAX_CORNERS:
        setup = replace(setup, mesh=_through(setup.mesh, corners))
    found = inner.finish(search.collocation.solve(setup, rough, attempts))
    return replace(found, started_from="indirect")


def rough_sweep(
    system: System, first: tuple[list[Path], Scales], quick: bool, damping: float = 0
) -> Trajectory:
    """If `quick`, the sweep gets few steps and rounds; otherwise all that it needs."""
    tol, steps, rounds = _QUICK if quick else _PATIENT
    return Sweep(system, tol, first, steps).rough(rounds, damping)


def from_rough(search: Search, rough: Trajectory, damping: float = 0) -> Found:
    """From a quick sweep's answer. If that is too far from an optimum, the sweep goes on."""
    try:
        return _collocated(search, rough, 1, BRIEFLY_NEAR)
    except SolveError:
        if not (first := guess_from(search.system, rough.path())):
            raise
    return _patiently(search, first, damping)


def _patiently(search: Search, first: tuple[list[Path], Scales], damping: float = 0) -> Found:
    rough = rough_sweep(search.system, first, False, damping)
    return _collocated(search, rough, 1 if search.system.nx > LARGE else 4, NEAR)


def from_sweep(search: Search, quick: bool, start: Path | None = None) -> Found | None:
    """The sweep begins with the policy of `start`, or else with the best constant one."""
    system = search.system
    if why_not_applicable(system):
        return None
    first = (start and guess_from(system, start)) or (search.paths, search.scales)
    if quick:
        return from_rough(search, rough_sweep(system, first, quick))
    return _patiently(search, first)
