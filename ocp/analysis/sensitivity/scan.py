"""A quantity over a grid of inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.analysis.sensitivity.quantities import QuantityValues, evaluate_quantity
from ocp.errors import InputError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.sampling import check_count
from ocp.runtime.display import Shown


@dataclass(frozen=True, eq=False)
class Scan(Shown):
    """Public: `axes`, `values` (a dimension for each axis; NaN for a failure) and `to_dict`."""

    of: str
    axes: dict[str, list[float]]
    values: Array
    points: Array
    measured: QuantityValues
    problem: Problem

    def to_dict(self) -> dict[str, Any]:
        values = np.where(
            np.isfinite(self.values), self.values.astype(object), np.array(None)
        ).tolist()
        return {
            "of": self.of,
            "axes": self.axes,
            "values": values,
            "warnings": self.measured.warnings,
        }


def scan(
    problem: Problem, axes: Mapping[str, Sequence[float]], of: str = "r0", *, optimal: bool = False
) -> Scan:
    """``r0``, the optimal ``objective``, or an expression at the final time, at each grid point.

    `of` may also be ``cost``, ``effect``, ``burden`` or an outcome. Controls are off or held,
    unless each point is to have its `optimal` policy.
    An axis is a parameter, an initial value, or a control held constant.
    """
    grid = {name: [float(value) for value in values] for name, values in axes.items()}
    if not 1 <= len(grid) <= 6:
        raise InputError(f"a scan has {len(grid)} axes\n    give from 1 to 6")
    for name, values in grid.items():
        problem.with_values({name: problem.value(name)})  # refuses what cannot be set
        if not all(map(math.isfinite, values)):
            raise InputError(
                f"the axis '{name}' holds a value that is not finite\n    give numbers"
            )
    shape = [len(values) for values in grid.values()]
    check_count(math.prod(shape), len(shape), 1, 0)
    points = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(shape))
    measured = evaluate_quantity(problem, of, list(grid), points, optimal)
    return Scan(of, grid, measured.values[:, -1].reshape(shape), points, measured, problem)
