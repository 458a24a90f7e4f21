"""How closely two answers to one problem agree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import merged, peak
from ocp.solver.form.extremal import Extremal
from ocp.solver.tuning import CHECK

NOT_COMPARED: dict[str, Any] = dict.fromkeys(
    ["objective_gap", "control_gap", "costate_gap", "agree"]
)
_NAMES = {"direct": "the direct method", "indirect": "the sweep"}


@dataclass(frozen=True)
class Gaps:
    objective: float
    control: float
    costate: float

    @property
    def agree(self) -> bool:
        return self.objective < CHECK.same_objective and self.control < CHECK.same_controls

    @property
    def warnings(self) -> list[str]:
        if self.agree:
            return []
        if self.objective < CHECK.same_objective:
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


def gaps(one: Extremal, other: Extremal) -> Gaps:
    """Time-averaged differences, relative to a control's range or a costate's largest size."""
    ocp = one.ocp
    scales = one.scales
    start = one.mesh.edges[0]
    end = min(one.mesh.edges[-1], other.mesh.edges[-1])
    edges = merged(one.mesh.edges, other.mesh.edges, np.linspace(start, end, 400))
    edges = edges[edges <= end]
    weights = np.diff(edges) / (end - start)
    t = (edges[1:] + edges[:-1]) / 2
    a = one.when(t)
    b = other.when(t)
    shared = slice(min(ocp.nu, other.ocp.nu))  # one of them may have lifted terms
    width = (ocp.high - ocp.low)[shared]
    sizes = np.where(np.isfinite(width), width, peak(np.vstack([a.u[:, shared], b.u[:, shared]])))
    sizes = np.maximum(sizes, 1e-6 * scales.controls[shared])
    control = weights @ np.abs(a.u[:, shared] - b.u[:, shared]) / sizes
    decided = np.zeros(0)
    if ocp.nx == other.ocp.nx:  # one of them may have its decided values fixed
        decided = (np.abs(one.initial - other.initial) / scales.states)[ocp.equations.decided]
    own = slice(len(ocp.problem.states))
    # A costate that is zero in truth is rounding noise in both answers.
    noise = 1e-6 * scales.objective / scales.states[own]
    costate_size = np.max([peak(a.costate[:, own]), peak(b.costate[:, own]), noise], axis=0)
    costate = weights @ np.abs(a.costate[:, own] - b.costate[:, own]) / costate_size
    size = max(abs(one.objective), abs(other.objective), scales.objective)
    objective = abs(one.objective - other.objective) / size
    apart = np.append(control, decided).max(initial=0)
    return Gaps(float(objective), float(apart), float(costate.max()))
