"""Each constraint along an integrated path: whether it holds, when it binds, and its price."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.model.language.expression import calculator, number, substituted, walk
from ocp.model.language.scope import Formula
from ocp.model.structure import Constraint
from ocp.numerics.arrays import Array, Mask, equal_runs
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales, violations
from ocp.numerics.system import System

BROKEN = 1e-4  # of a constraint's size: beyond this, a given policy breaks it
_TIGHT = 1e-4  # of a constraint's size


@dataclass(frozen=True)
class ConstraintStatus:
    """In the user's units. `value` is the left side where the constraint is tightest."""

    constraint: str
    kind: str
    active: bool
    violation: float
    size: float
    value: float
    shadow_price: float | None
    binds: list[tuple[float, float]]

    @property
    def relative_violation(self) -> float:
        return self.violation / self.size

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "size"}


def _spans(tight: Mask, times: list[float]) -> list[tuple[float, float]]:
    """When a constraint is tight. A very brief gap is no gap."""
    spans: list[tuple[float, float]] = []
    for first, last in equal_runs(tight):
        if tight[first]:
            joins = spans and times[first] - spans[-1][1] < 5e-3 * (times[-1] - times[0])
            spans.append((spans.pop()[0] if joins else times[first], times[last - 1]))
    return spans


def constraint_statuses(
    system: System, path: Path, scales: Scales, multipliers: Array | None = None
) -> list[ConstraintStatus]:
    """In the file's order. `multipliers` has the path constraints' totals, then the final ones."""
    equations, model = system.equations, system.problem.model
    if not model.constraints:
        return []
    along = system.running_and_path(path.x, path.u, path.clock)[1]
    if model.step:  # no control acts at the last time
        along[-1] = np.where(system.path_uses[1].any(axis=1), along[-2], along[-1])
    at_end = system.endpoint(path.x[-1], path.clock[-1])[0][1:]
    constraints = equations.path_constraints + equations.end_constraints
    series = [*along.T, *at_end[:, None]]
    found = {}
    for i, size in enumerate(np.append(scales.path, scales.final).tolist()):
        constraint, excess = constraints[i], series[i]
        equal = np.array(constraint.relation == "==")
        row = int(np.argmax(np.abs(excess) if equal else excess)) - len(excess)
        right = system.values([constraint.right], path.x[[row]], path.u[[row]], path.clock[[row]])
        violation = float(violations(excess, equal).max())
        tight, times = excess > -_TIGHT * size, path.t[-len(excess) :].tolist()
        price = None
        if multipliers is not None:
            price = float(-model.sign * constraint.sign * multipliers[i] * tight.any()) + 0.0
        found[id(constraint)] = ConstraintStatus(
            constraint=constraint.text,
            kind=constraint.kind,
            active=bool(tight.any()),
            violation=violation,
            size=size,
            value=float(right[0, 0] + constraint.sign * excess[row]),
            shadow_price=price,
            binds=_spans(tight, times),
        )
    return [found.get(id(c)) or _at_a_time(system, path, c) for c in model.constraints]


def _at_a_time(system: System, path: Path, constraint: Constraint) -> ConstraintStatus:
    """At the time of a pulse, it is the state after it that counts."""
    problem, sides, times = system.problem, [], []
    for side in (constraint.left, constraint.right):
        values = {}
        for node in (node for node in walk(side.node) if node.op == "at"):
            times.append(problem.constant(Formula(node.args[1], side.entry)))
            row = [max(int(np.searchsorted(path.t, times[-1] + 1e-9 * np.ptp(path.t))) - 1, 0)]
            at = path.x[row], path.u[row], path.clock[row]
            values[node] = number(system.values([Formula(node.args[0], side.entry)], *at)[0, 0])
        sides.append(calculator(problem.at_time(problem.start))(substituted(side.node, values)))
    excess, size = constraint.sign * (sides[0] - sides[1]), max(map(abs, sides))
    if not all(sides):
        size = max(size, 1e-3 * float(np.abs(path.x).max())) or 1.0
    violation = abs(excess) if constraint.relation == "==" else max(excess, 0.0)
    binds = [(t, t) for t in sorted(set(times))] * (excess > -_TIGHT * size)
    return ConstraintStatus(
        constraint.text, "at", bool(binds), violation, size, sides[0], None, binds
    )


def infeasible(broken: list[ConstraintStatus], conflict: list[str] | None = None) -> SolveError:
    """With `conflict`, each of `broken` is as near as it gets while the others hold."""
    lines = [
        f"{o.constraint} cannot be met{' while the others hold' if conflict else ''}: the nearest "
        f"policy found reaches {o.value:.{5 if abs(o.value) < 1e4 else 7}g}, "
        f"and misses by {float(f'{o.violation:.3g}'):.7g}"
        for o in broken
    ]
    head = "the constraint " if len(lines) == 1 else "these constraints cannot all be met\n    "
    if conflict:
        head = f"these constraints conflict: {'; '.join(conflict)}\n    "
    fix = "loosen it by that much, or allow stronger controls"
    message = head + "\n    ".join([*lines, fix])
    return SolveError(message, "infeasible", {"constraints": [o.to_dict() for o in broken]})
