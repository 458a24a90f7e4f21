"""How closely two answers to one problem agree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import peak
from ocp.numerics.trajectory import Trajectory

NOT_COMPARED: dict[str, Any] = dict.fromkeys(
    ["objective_gap", "control_gap", "costate_gap", "agree"]
)
_SAME_OBJECTIVE, _SAME_CONTROLS = 1e-4, 1e-2
_NAMES = {"direct": "the direct method", "indirect": "the sweep"}


@dataclass(frozen=True)
class Gaps:
    objective: float
    control: float
    costate: float

    @property
    def agree(self) -> bool:
        return self.objective < _SAME_OBJECTIVE and self.control < _SAME_CONTROLS

    @property
    def warnings(self) -> list[str]:
        if self.agree:
            return []
        if self.objective < _SAME_OBJECTIVE:
            return ["the two methods do not agree: several policies may be about as good."]
        return ["the two methods do not agree: the better answer is shown."]

    def to_dict(self) -> dict[str, Any]:
        return {**{f"{name}_gap": gap for name, gap in vars(self).items()}, "agree": self.agree}


def why_not(method: str, error: SolveError) -> str:
    what = "does not apply" if error.status == "not_applicable" else "failed"
    return f"{_NAMES[method]} {what}: {error}"


def no_second_opinion(method: str, error: SolveError) -> str:
    """The warning that `method` gave no answer."""
    whose = "direct answer" if method == "indirect" else "sweep's answer"
    return f"{why_not(method, error)}. The {whose} has no second opinion."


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
