"""From a coarse answer to one that meets the tolerance and passes the check."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array
from ocp.numerics.trajectory import BINDS
from ocp.runtime import progress
from ocp.solver.checks.verification import Checked, CheckFailed, Fault, check
from ocp.solver.direct.attempts import NEAR, SWITCHING
from ocp.solver.direct.collocation import Collocation, Stage, Stopped
from ocp.solver.direct.refinement.error_estimate import Estimate, estimate
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.refinement.next_mesh import (
    finer_mesh,
    frozen,
    reshaped,
    rides,
    switch_count,
    without_switches,
)
from ocp.solver.direct.transcription.control_basis import NODAL
from ocp.solver.direct.transcription.mesh import SWITCH

log = logging.getLogger("ocp")

MAX_VARIABLES = 400_000
_MAX_NODES = 15_000
_PASSES = 16
_RESHAPES = 4  # passes that may add switches; after them, the switches stay where they are
_SHARPENED = 1e-5  # below this tolerance, jumps are made sharp even if the objective is content
_RESOLVED = 1e-2  # the states' error below which the controls' jumps can be believed
_TIGHTENINGS = (1, 10, 100)  # of the tolerance, after each failed check
_SHORTFALL = 3  # an estimate may pass the tolerance by this factor if refinement can go no further


class Unresolved(SolveError):
    """Refinement reached a limit of its work or size before it reached the tolerance."""


@dataclass(frozen=True)
class Refinement:
    """It starts no new pass once the work of `collocation` has reached `limit`."""

    collocation: Collocation
    incumbent: Incumbent
    limit: float

    def finish(self, stage: Stage, tol: float, switches: bool = True) -> tuple[Checked, Stage]:
        """Refine and check. A failed check asks for a finer mesh. Raises `SolveError`."""
        failure: CheckFailed | None = None
        for tightening in _TIGHTENINGS:
            if failure and self.collocation.work > self.limit:
                break
            if failure and failure.fault is Fault.ADJOINT:
                stage = self._halved(stage, failure)
            aim = tol / tightening if not failure or failure.fault is not Fault.ADJOINT else tol
            stage, error = self.refine(stage, aim, switches and not failure)
            if error > _SHORTFALL * tol:
                raise Unresolved(f"refinement stopped at an error of {error:.1e}")
            progress.report(stage="checking")
            for rows in (tightening, 5 * tightening):  # more rows cost far less than a finer mesh
                try:
                    return check(stage.trajectory, tol, rows), stage
                except CheckFailed as caught:
                    log.debug("the check failed: %s", failure := caught)
                    if caught.fault is not Fault.INTEGRATION:
                        break
        raise SolveError(f"the answer failed its check: {failure}")

    def _halved(self, stage: Stage, failure: CheckFailed) -> Stage:
        """For the costates, whose errors the estimate does not see.

        Along a constraint they jump at every node, so only such intervals count, if there are any;
        and those where the check found the worst.
        """
        mesh, binds = stage.setup.mesh, stage.trajectory.binding.sum(axis=1) > BINDS
        lengths = np.diff(mesh.edges) * (binds if binds.any() else 1)
        coarse = lengths > (0.5 if binds.any() else 0.1) * lengths.max()
        if failure.misses is not None:
            coarse |= failure.misses > failure.misses.max() / 2
        cuts = mesh.middles[coarse]
        halved = replace(stage.setup, mesh=mesh.cut(cuts))
        return self.collocation.solve(frozen(halved) if binds.any() else halved, stage.trajectory)

    def refine(self, stage: Stage, tol: float, switches: bool = True) -> tuple[Stage, float]:
        """The last answer and its estimated error, which is below `tol` if it can be."""
        changes, reshapes = [np.inf, np.inf], 0 if switches else _RESHAPES + 1
        for count in range(_PASSES + 1):
            setup, trajectory = stage.setup, stage.trajectory
            errors = estimate(trajectory, setup.mesh, setup.compartments)
            error = float(errors.objective.sum())
            if max(changes[-2:]) < tol / 4:  # the estimate is too cautious: nothing changes
                error = min(error, max(changes[-2:]))
            self.incumbent.offer(trajectory, error)
            log.debug(
                "objective %.10g, error %.1e (states %.1e, constraints %.1e); switches %s",
                *(trajectory.objective, error, errors.states.max(), errors.constraints.max()),
                ", ".join(f"{t:.5g}" for t in setup.mesh.edges[setup.mesh.kinds == SWITCH])
                or "none",
            )
            excess = _excess(stage, errors, tol, error > tol)
            finer = finer_mesh(setup.mesh, trajectory, errors, excess)
            setup = replace(setup, distance=error)
            plain, shaped = replace(setup, mesh=finer), None
            if (
                (setup.shapes != NODAL)[setup.linear].any()
                and rides(stage)
                and errors.states.max() < 0.1
            ):
                plain = without_switches(setup)
            elif reshapes > _RESHAPES:
                plain = frozen(plain)
            elif errors.states.max() < _RESOLVED and count < _PASSES - 4:
                shaped = reshaped(replace(stage, setup=setup), finer, excess > 1, errors.concave)
                reshapes += bool(shaped and switch_count(shaped) > switch_count(setup))
            done = not shaped and finer is setup.mesh and (plain.shapes == setup.shapes).all()
            too_large = len(finer.k) > min(_MAX_NODES, MAX_VARIABLES // setup.system.nx)
            if done or too_large or count == _PASSES or self.collocation.work > self.limit:
                break
            progress.report(stage=f"refining, {finer.count} intervals")
            setup = shaped or plain
            try:
                attempts = SWITCHING if switch_count(setup) else NEAR
                stage = self.collocation.solve(setup, trajectory, attempts)
            except Stopped:
                if not switch_count(setup):
                    raise
                stage, reshapes = self.collocation.solve(frozen(setup), trajectory), reshapes + 2
            change = abs(stage.trajectory.objective - trajectory.objective)
            changes.append(change / trajectory.scales.objective)
        return stage, error


def _excess(stage: Stage, errors: Estimate, tol: float, objective_too: bool) -> Array:
    """By interval: the factor by which its errors pass their share of the tolerance."""
    drift = tol * (100 if stage.setup.smooth else 1000)
    excess = np.maximum(errors.states / drift, errors.constraints / (4 * tol))
    excess = np.maximum(excess, 2 * errors.blurred * (tol < _SHARPENED))
    if not objective_too:
        return excess
    sharing = max(4, int((errors.objective > tol / len(excess) / 4).sum()))
    return np.maximum(excess, errors.objective / (tol / 2 / sharing))
