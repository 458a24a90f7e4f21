"""From the answer on a first mesh to one that meets the tolerance and passes the check."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.runtime import progress
from ocp.solver.checks.verification import Checked, CheckFailed, Fault, check
from ocp.solver.direct.attempts import Attempts
from ocp.solver.direct.collocation import Collocation, MeshSolution, Stopped
from ocp.solver.direct.refinement.error_estimate import Estimate, estimate
from ocp.solver.direct.refinement.next_mesh import (
    finer_mesh,
    pinned,
    reshaped,
    rides_a_constraint,
    without_switches,
)
from ocp.solver.direct.setup import Setup
from ocp.solver.form.extremal import Extremal
from ocp.solver.tuning import MESH, REFINEMENT, SEARCH

log = logging.getLogger("ocp")


class Unresolved(SolveError):
    """Refinement reached a limit of its work or size before it reached the tolerance."""


@dataclass(frozen=True)
class Refinement:
    """It starts no new pass once the work of `collocation` has reached `limit`.

    Each mesh's answer goes to `offer`, with its estimated error.
    """

    problem: Problem
    collocation: Collocation
    offer: Callable[[Extremal, float], None]
    limit: float
    near: Attempts  # at each next mesh
    switching: Attempts  # the same, where switches move

    def finish(
        self, found: MeshSolution, tol: float, reshapes: int
    ) -> tuple[Checked, MeshSolution]:
        """Refine and check. A failed check asks for a finer mesh. Raises `SolveError`."""
        failure: CheckFailed | None = None
        tightening = 1
        for _ in range(REFINEMENT.checks):
            if failure and self.collocation.work > self.limit:
                break
            if failure and failure.fault is Fault.ADJOINT and not found.setup.ocp.discrete:
                found = self._halved(found, failure)
            elif failure and (tightening := 10 * tightening) > REFINEMENT.tightest:
                break
            found, error = self.refine(found, tol / tightening, 0 if failure else reshapes)
            if error > REFINEMENT.shortfall * tol:
                raise Unresolved(f"refinement stopped at an error of {error:.1e}")
            progress.report(stage="checking")
            for rows in (tightening, 5 * tightening):  # more rows cost far less than a finer mesh
                try:
                    return check(self.problem, found.extremal, tol, rows), found
                except CheckFailed as caught:
                    failure = caught
                    log.debug("the check failed: %s", failure)
                    if failure.fault is not Fault.SIMULATION:
                        break
        raise SolveError(f"the answer failed its check: {failure}")

    def _halved(self, found: MeshSolution, failure: CheckFailed) -> MeshSolution:
        """For the costates, whose errors the estimate does not see.

        Along a constraint they jump at every node, so only such intervals count, if there are any;
        and those where the check found the worst.
        """
        mesh = found.setup.mesh
        binds = found.extremal.binds
        lengths = mesh.lengths * (binds if binds.any() else 1)
        coarse = lengths > (0.5 if binds.any() else 0.1) * lengths.max()
        if failure.misses is not None:
            coarse |= failure.misses > failure.misses.max() / 2
        setup = replace(found.setup, mesh=mesh.cut(mesh.middles[coarse]))
        setup = pinned(setup) if binds.any() else setup
        return self.collocation.solve(setup, found.extremal, self.near)

    def refine(self, found: MeshSolution, tol: float, reshapes: int) -> tuple[MeshSolution, float]:
        """The last answer and its estimated error, which is below `tol` if it can be.

        `reshapes` passes may add jumps of linear controls. At 0, those jumps stay where they are.
        """
        changes = [np.inf, np.inf]  # of the objective, from mesh to mesh
        for count in range(REFINEMENT.passes + 1):
            extremal = found.extremal
            errors = estimate(extremal, found.setup.compartments)
            error = float(errors.objective.sum())
            if max(changes[-2:]) < tol / 4:  # the estimate is too cautious: nothing changes
                error = min(error, max(changes[-2:]))
            self.offer(extremal, error)
            _log(found, errors, error)
            found = replace(found, setup=replace(found.setup, distance=error))
            late = count >= REFINEMENT.passes - 4
            setup = _next_setup(found, errors, _excess(found, errors, tol, error), reshapes, late)
            if found.rough and not setup and tol < SEARCH.listed_tol:
                setup = found.setup
            if not setup or count == REFINEMENT.passes or self.collocation.work > self.limit:
                break
            reshapes -= setup.switches > found.setup.switches
            progress.report(stage=f"refining, {setup.mesh.count} intervals")
            attempts = self.switching if setup.switches else self.near
            try:
                found = self.collocation.solve(setup, extremal, attempts, self.limit)
            except Stopped:
                if not setup.switches:
                    raise
                found = self.collocation.solve(pinned(setup), extremal, self.near)
                reshapes -= 2
            changes.append(abs(found.objective - extremal.objective) / extremal.scales.objective)
        return found, error


def _excess(found: MeshSolution, errors: Estimate, tol: float, error: float) -> Array:
    """By interval: the factor by which its errors pass their share of the tolerance."""
    drift = tol * (100 if found.setup.smooth else 1000)
    slack = 4 * (min(tol, MESH.guard_tol) if found.setup.ocp.problem.model.guards else tol)
    excess = np.maximum(errors.states / drift, errors.constraints / slack)
    excess = np.maximum(excess, 2 * errors.blurred * (tol < REFINEMENT.sharpened_below))
    if error <= tol:
        return excess
    sharing = max(4, int((errors.objective > tol / len(excess) / 4).sum()))
    return np.maximum(excess, errors.objective / (tol / 2 / sharing))


def _next_setup(
    found: MeshSolution, errors: Estimate, excess: Array, reshapes: int, late: bool
) -> Setup | None:
    """None if nothing needs to change, or if the next mesh would be too large."""
    setup = found.setup
    finer = finer_mesh(setup, errors, excess)
    if len(finer.k) > min(MESH.most_nodes, MESH.most_values // setup.ocp.nx):
        return None
    if rides_a_constraint(found) and errors.states.max() < 0.1:
        return without_switches(replace(setup, mesh=finer))
    if reshapes > 0 and errors.states.max() < REFINEMENT.resolved_states and not late:
        shaped = reshaped(found, finer, excess > 1, errors.concave)
        if shaped:
            return shaped
    if finer is setup.mesh:
        return None
    setup = replace(setup, mesh=finer)
    return setup if reshapes > 0 else pinned(setup)


def _log(found: MeshSolution, errors: Estimate, error: float) -> None:
    log.debug(
        "objective %.10g, error %.1e (states %.1e, constraints %.1e); %d jumps of linear controls",
        *(found.objective, error, errors.states.max(), errors.constraints.max()),
        found.setup.switches,
    )
