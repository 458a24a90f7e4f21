"""From a first guess to one local optimum that meets the tolerance."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, Mask, group_indices
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import BINDS, Trajectory
from ocp.runtime import deadline
from ocp.solver.direct.nlp import ipopt
from ocp.solver.direct.nlp.line_search import converge
from ocp.solver.direct.nlp.newton import Newton, applies
from ocp.solver.direct.refinement.error_estimate import Estimate, estimate
from ocp.solver.direct.refinement.switches import (
    find_switches,
    steep,
    with_switches,
    without_idle_switches,
)
from ocp.solver.direct.transcription.control_basis import HELD, NODAL, RAMP
from ocp.solver.direct.transcription.mesh import BREAK, PLAIN, SWITCH, Mesh
from ocp.solver.direct.transcription.radau import Transcription
from ocp.solver.direct.transcription.setup import LARGE, STRETCH, Setup
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult

log = logging.getLogger("ocp")

MAX_DEGREE = 8
_MARGIN = 6  # refinement aims this far below the tolerance, since each pass has a fixed cost
_MAX_PASSES = 16
_MAX_RESHAPES = 4
MAX_VARIABLES = 400_000
_MAX_NODES = 15_000


@dataclass(frozen=True)
class Stage:
    """One solved mesh. `setup` has the mesh and the scales as the answer left them."""

    setup: Setup
    trajectory: Trajectory
    stretch: Array  # by edge: the factor by which the solve changed the phase that ends there
    nonconvex: bool


class Transcribed(Protocol):
    def nlp(self, warm: bool) -> Nlp: ...

    def read(self, result: NlpResult) -> tuple[Trajectory, Mesh]: ...


class Collocation:
    """Solves meshes with one back end, and counts its iterations. It may have a fixed `degree`.

    With `newton`, a smooth problem goes to the back end only when no close guess is at hand.
    """

    def __init__(
        self,
        backend: ipopt.Backend = ipopt.solve,
        transcribe: Callable[[Setup, Path | Trajectory], Transcribed] = Transcription,
        degree: int | None = None,
        newton: bool = False,
    ) -> None:
        self.backend, self.transcribe, self.degree = backend, transcribe, degree
        self.newton, self.iterations, self._local = newton, 0, True

    def solve(
        self,
        setup: Setup,
        guess: Path | Trajectory,
        warm: bool = False,
        careful: bool = False,
        options: dict[str, object] | None = None,
    ) -> Stage:
        transcription = self.transcribe(setup, guess)
        nlp = transcription.nlp(warm)
        result = self.backend(
            nlp, ipopt.settings(nlp, careful, setup.smooth, setup.system.nx) | (options or {})
        )
        self.iterations += result.iterations
        size = len(setup.mesh.degrees)
        log.debug("%d intervals, %d iterations: %s", size, result.iterations, result.message)
        deadline.remaining()
        if not result.converged:
            raise SolveError(f"IPOPT stopped: {result.message}")
        trajectory, mesh = transcription.read(result)
        knots = np.flatnonzero(mesh.kinds != PLAIN)
        stretch = np.ones(len(mesh.edges))
        stretch[knots[1:]] = np.diff(mesh.edges[knots]) / np.diff(setup.mesh.edges[knots])
        stretch[
            knots[1:][(mesh.kinds[knots[1:]] != SWITCH) & (mesh.kinds[knots[:-1]] != SWITCH)]
        ] = 1
        after = replace(setup, mesh=mesh, scales=trajectory.scales)
        stage = Stage(after, trajectory, stretch, result.nonconvex)
        if trajectory.scales.objective < 1e-4 * setup.scales.objective:
            # The guess was so much worse that the NLP's scale could not resolve this answer.
            with contextlib.suppress(SolveError):
                return self.solve(after, trajectory, careful=careful, options=options)
        return stage

    def takes_newton(self, setup: Setup) -> bool:
        return self.newton and applies(setup)

    def polish(self, setup: Setup, guess: Trajectory, safeguarded: bool = True) -> Stage | None:
        """Solve by Newton's method alone, if it applies and converges."""
        if not self.takes_newton(setup):
            return None
        solver = Newton(setup)
        answer = converge(solver, guess, safeguarded)
        self.iterations += solver.steps
        outcome = "converged" if answer else "gave up"
        log.debug(
            "%d intervals, %d Newton steps: %s", len(setup.mesh.degrees), solver.steps, outcome
        )
        if not answer:
            return None
        trajectory, mesh = setup.interpolated(answer)
        after = replace(setup, scales=trajectory.scales)
        return Stage(after, trajectory, np.ones(len(mesh.edges)), nonconvex=False)

    def follow(self, setup: Setup, guess: Trajectory) -> Stage:
        """Solve near an earlier answer: by Newton, or warm, or else cold and with care."""
        if self._local and _switch_count(setup):
            try:
                return self.solve(setup, guess, warm=True, options=ipopt.LOCAL)
            except SolveError:
                self._local = False  # this problem's guesses are too far off for it
        try:
            return self.polish(setup, guess) or self.solve(setup, guess, warm=True)
        except SolveError:
            return self.solve(setup, guess, careful=True)

    def halve_long(self, stage: Stage) -> Stage:
        """For the costates, whose errors the estimate does not see.

        Along a constraint they jump at every node, so only such intervals count, if there are any.
        """
        mesh, binds = stage.setup.mesh, stage.trajectory.binding.sum(axis=1) > BINDS
        lengths = np.diff(mesh.edges) * (binds if binds.any() else 1)
        cuts = mesh.middles[lengths > (0.5 if binds.any() else 0.1) * lengths.max()]
        halved = replace(stage.setup, mesh=mesh.cut(cuts, mesh.degrees))
        return self.follow(_frozen(halved) if binds.any() else halved, stage.trajectory)

    def refine(self, stage: Stage, tol: float, switches: bool = True) -> Stage:
        """Refine until the estimate meets `tol`, the objective has settled, or a limit is hit."""
        changes, reshapes = [np.inf, np.inf], 0 if switches else _MAX_RESHAPES + 1
        for count in range(_MAX_PASSES + 1):
            setup, trajectory = stage.setup, stage.trajectory
            errors = estimate(trajectory, setup.mesh)
            error = float(errors.objective.sum())
            if max(changes[-2:]) < tol / 4:
                error = min(error, max(changes[-2:]))
            # Drift counts in full against a constraint on the states alone.
            pure = ~setup.system.path_uses[1].any(axis=1)
            drift = 5 * tol if (trajectory.binding[:, pure] > BINDS).any() else 100 * tol
            excess = np.maximum(errors.states / drift, errors.constraints / (2 * tol))
            if error > tol:
                share = tol / 2 / max(4, int((errors.objective > tol / len(excess) / 4).sum()))
                excess = np.maximum(excess, errors.objective / share)
            log.debug(
                "objective %.10g, errors %.1e %.1e %.1e, switches %s",
                *(trajectory.objective, error, errors.states.max(), errors.constraints.max()),
                setup.mesh.edges[setup.mesh.kinds == SWITCH],
            )
            if reshapes > _MAX_RESHAPES:
                setup = _frozen(setup)
            # Newton's method needs one degree throughout, so its intervals are only cut.
            highest = 0 if self.takes_newton(setup) else self.degree or MAX_DEGREE
            finer = _finer(setup.mesh, trajectory, errors, excess, highest)
            plain = replace(setup, mesh=finer)
            resolved = (
                errors.states.max() < 1e-2 and count < _MAX_PASSES - 4 and reshapes <= _MAX_RESHAPES
            )
            reshaped = _reshaped(stage, finer, excess > 1, errors.concave) if resolved else None
            added = _switch_count(reshaped) - _switch_count(setup) if reshaped else 0
            reshapes += added > 0
            if added > 2 and _switch_count(setup) and (trajectory.binding > BINDS).any():
                # Next to a constraint a control can switch without end, for next to no gain.
                reshaped, reshapes, plain = None, _MAX_RESHAPES + 1, _frozen(plain)
            limit = min(_MAX_NODES, MAX_VARIABLES // setup.system.nx)
            if (
                (not reshaped and finer is setup.mesh)
                or len(finer.k) > limit
                or count == _MAX_PASSES
            ):
                break
            try:
                stage = self.follow(reshaped or plain, trajectory)
            except SolveError:
                if not reshaped:
                    raise
                halved = finer.cut(finer.middles, finer.degrees)
                stage = self.follow(_frozen(replace(setup, mesh=halved)), trajectory)
                reshapes += 2
            change = abs(stage.trajectory.objective - trajectory.objective)
            changes.append(change / trajectory.scales.objective)
        return stage


def _switch_count(setup: Setup) -> int:
    return int((setup.mesh.kinds == SWITCH).sum())


def _frozen(setup: Setup) -> Setup:
    """`setup` with its switches pinned where they are."""
    kinds = np.where(setup.mesh.kinds == SWITCH, BREAK, setup.mesh.kinds)
    return replace(setup, mesh=replace(setup.mesh, kinds=kinds))


def _finer(
    mesh: Mesh, trajectory: Trajectory, errors: Estimate, excess: Array, highest: int
) -> Mesh:
    """Raise the degree where the states' series fall fast enough, and cut the rest."""
    h = np.diff(mesh.edges)
    needs = (excess > 1) & (h > 1e-8 * (mesh.edges[-1] - mesh.edges[0]))
    if not needs.any():
        return mesh
    k, excess = np.arange(len(h)), np.clip(excess, 1, 1e30)
    size = (np.abs(trajectory.x) / trajectory.scales.states).max(axis=2) + 1e-16
    fall = np.log(size[k, mesh.degrees - 2] / size[k, mesh.degrees]) / 2
    more = np.ceil(np.log(_MARGIN * excess) / np.maximum(fall, 1e-3)).astype(int)
    raised = needs & errors.smooth & (fall > 1) & (mesh.degrees + more <= highest)
    order = np.where(errors.smooth, mesh.degrees + 1, 3)
    most = 3 if trajectory.system.nx > LARGE else 6
    parts = np.where(
        needs & ~raised, np.clip(np.ceil((_MARGIN * excess) ** (1 / order)), 2, most), 1
    )
    parent, place = group_indices(parts.astype(int))
    times = mesh.edges[parent] + h[parent] * place / parts[parent]
    # A wanted edge takes the place of the nearest even cut.
    wanted = np.where(
        needs & (np.abs(errors.wanted - mesh.middles) < 0.4999 * h), errors.wanted, np.nan
    )
    taken = np.abs(times - wanted[parent]) <= h[parent] / parts[parent] / 2
    times = np.concatenate([times[(place > 0) & ~taken], wanted[np.isfinite(wanted)]])
    if needs[-1] and not raised[-1] and errors.wanted[-1] > mesh.edges[-1] - 0.3 * h[-1]:
        # Costates vanish at the end, and the controls can fall off there in a thin layer.
        times = np.append(
            times[times < mesh.edges[-2]], mesh.edges[-1] - h[-1] * 0.3 ** np.arange(1, 6)
        )
    return mesh.cut(times, mesh.degrees + more * raised)


def _reshaped(stage: Stage, finer: Mesh, rough: Mask, concave: Mask) -> Setup | None:
    """The next setup, if the switches or the controls' shapes must change or are still moving.

    The linear controls go by switches, and so do any that turn out `concave`.
    """
    setup, trajectory, mesh = stage.setup, stage.trajectory, stage.setup.mesh
    linear = setup.system.pointwise & ((setup.shapes != NODAL) | concave)
    if not linear.any():
        return None
    if (setup.shapes[linear] == NODAL).any():
        return replace(setup, mesh=finer, shapes=np.where(linear, HELD, setup.shapes))
    squeezed = stage.stretch < STRETCH[0] * 1.01
    moving = (squeezed | (stage.stretch > STRETCH[1] * 0.99)).any()
    found = find_switches(trajectory, mesh, linear)
    if (setup.shapes[linear] == RAMP).all():  # only a jump that spoils the answer is worth a switch
        found = [jump for jump in found if rough[jump[1] - 1 : jump[2] + 1].any()]
        found = [jump for jump in found if steep(trajectory, mesh, linear, *jump[1:])]
    changed = without_idle_switches(trajectory, mesh, linear, squeezed)
    if len(changed.edges) < len(mesh.edges):
        found = []
    elif found:
        changed = with_switches(mesh, found)
    same = np.array_equal(changed.kinds, mesh.kinds) and not found
    if same and not moving and (setup.shapes[linear] == RAMP).all():
        return None
    # The refinement carries over, but not next to a new switch: the switch was its cause.
    cuts = np.setdiff1d(finer.edges, mesh.edges)
    owner = np.searchsorted(changed.edges, cuts) - 1
    new = ~np.isin(changed.edges, mesh.edges) | np.isin(changed.edges, [j[0] for j in found])
    changed = changed.cut(cuts[~(new[owner] | new[owner + 1])], changed.degrees)
    return replace(setup, mesh=changed, shapes=np.where(linear, RAMP, setup.shapes))
