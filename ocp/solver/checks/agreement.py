"""How closely two answers to one problem agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import peak
from ocp.numerics.trajectory import Trajectory


@dataclass(frozen=True)
class Gaps:
    objective: float
    control: float
    costate: float

    @property
    def agree(self) -> bool:
        return self.objective < 1e-4 and self.control < 1e-2

    def to_dict(self) -> dict[str, float]:
        return {**{f"{name}_gap": gap for name, gap in vars(self).items()}, "agree": self.agree}


def gaps(one: Trajectory, other: Trajectory) -> Gaps:
    """Time-averaged differences, relative to a control's range or a costate's largest size."""
    system, start = one.system, one.edges[0]
    end = min(one.edges[-1], other.edges[-1])
    edges = np.unique(np.concatenate([one.edges, other.edges, np.linspace(start, end, 400)]))
    edges = edges[edges <= end]
    weights, t = np.diff(edges) / (end - start), (edges[1:] + edges[:-1]) / 2
    a, b = one.when(t), other.when(t)
    width = system.high - system.low
    control_size = np.where(np.isfinite(width), width, np.maximum(peak(a.u), peak(b.u)))
    # A costate that is zero in truth is rounding noise in both answers.
    noise = 1e-6 * one.scales.objective / one.scales.states
    costate_size = np.max([peak(a.costate), peak(b.costate), noise], axis=0)
    control = weights @ np.abs(a.u - b.u) / np.maximum(control_size, 1e-6 * one.scales.controls)
    costate = (weights @ np.abs(a.costate - b.costate) / costate_size)[: len(system.problem.states)]
    size = max(abs(one.objective), abs(other.objective), one.scales.objective)
    objective = abs(one.objective - other.objective) / size
    return Gaps(float(objective), float(control.max(initial=0)), float(costate.max()))
