"""Each constraint along an integrated path: whether it holds, when it binds, and its price."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.integration import Path
from ocp.model.system import System
from ocp.numerics import Array, runs
from ocp.scales import Scales, violations

_TIGHT = 1e-4  # of a constraint's size


@dataclass(frozen=True)
class Outcome:
    """In the user's units. `margin` is left minus right where the constraint is tightest."""

    constraint: str
    kind: str
    active: bool
    violation: float
    relative_violation: float
    margin: float
    shadow_price: float | None
    binds: list[tuple[float, float]]


def outcomes(system: System, path: Path, scales: Scales, multipliers: Array | None = None) -> list[Outcome]:
    """In the file's order. `multipliers` has the path constraints' totals, then the final ones."""
    equations, model = system.equations, system.problem.model
    if not model.constraints:
        return []
    along = system.rates(path.x, path.u, path.clock)[2]
    at_end = system.ends(path.x[-1], path.clock[-1])[0][1:]
    constraints = equations.path_constraints + equations.end_constraints
    series = [*along.T, *at_end[:, None]]
    found = {}
    for i, size in enumerate(np.append(scales.path, scales.final).tolist()):
        constraint, excess = constraints[i], series[i]
        equal = np.array(constraint.relation == "==")
        tightest = float(excess[np.argmax(np.abs(excess) if equal else excess)])
        violation = float(violations(excess, equal).max())
        tight, times = excess > -_TIGHT * size, path.t[-len(excess) :].tolist()
        price = None
        if multipliers is not None:
            price = float(-model.sign * constraint.sign * multipliers[i] * tight.any()) + 0.0
        found[id(constraint)] = Outcome(
            constraint=constraint.text,
            kind=constraint.kind,
            active=bool(tight.any()),
            violation=violation,
            relative_violation=violation / size,
            margin=constraint.sign * tightest,
            shadow_price=price,
            binds=[(times[a], times[b - 1]) for a, b in runs(tight) if tight[a]],
        )
    return [found[id(constraint)] for constraint in model.constraints]
