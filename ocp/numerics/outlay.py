"""What is paid for each control, in whole: apart from the bills that it saves, and undiscounted.

The cost of the controls is c(u) - c(0). A control's part of it is u times the mean of c's slope in
it, along the straight line from 0 to u (Aumann and Shapley, 1974). The parts add up, and a control
that has a term of its own gets just that term.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import leggauss

from ocp.model.structure import Model
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.spending import Bills, saved_bills
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory

_POINTS = 5
_ADDS_UP = 1e-4  # of the greatest outlay


@dataclass(frozen=True)
class _Parts:
    """A key for `Model.derived`: (x, u, clock, p) -> each control's part, and what they miss."""

    saved: tuple[int, ...]

    def __call__(self, model: Model) -> ca.Function:
        e = model.derived(Equations).scalar
        bills = model.derived(Bills((0.0,) * len(model.controls)))[0]
        running = model.require_economics("spending needs").cost.running
        cost = e.lower(running) - sum(bills[i] for i in self.saved)
        slopes = ca.gradient(cost, e.u)
        # Gauss's rule in the root of the share, which also suits a cost such as sqrt(u).
        roots, weights = leggauss(_POINTS)
        mean = sum(
            weight * root * ca.substitute(slopes, e.u, root**2 * e.u)
            for root, weight in zip((roots + 1) / 2, weights, strict=True)
        )
        parts = ca.if_else(e.u == 0, 0, e.u * mean)
        whole = cost - ca.substitute(cost, e.u, 0 * e.u)
        return sx_function("outlay", e.inputs, [parts, whole - ca.sum1(parts)], share=True)


def outlay_function(system: System, path: Trajectory) -> ca.Function | None:
    """Its first result is the rate by control. None where pulses or decided values cost too."""
    model = system.problem.model
    paid_at_pulses = any("cost" in pulse.amounts for pulse in model.pulses)
    if not (model.economics and model.controls) or paid_at_pulses:
        return None
    if model.decided and model.reached([model.economics.cost.running]) & model.decided.keys():
        return None
    function = model.derived(_Parts(saved_bills(system, path, (0.0,) * system.nu)))
    parts, missed = at_points(function, path.x, path.u, path.clock, system.p)
    adds_up = np.abs(missed).max() <= _ADDS_UP * np.abs(parts).max()
    return function if adds_up and np.isfinite(parts).all() else None
