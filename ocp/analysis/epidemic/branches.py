"""Branches of equilibria against one input, by pseudo-arclength continuation."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ocp.analysis.epidemic.equilibria import ReducedSystem
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.evaluation import run, sx_function
from ocp.numerics.inputs import Inputs

# A step changes a state by at most this share of itself, and the input by a tenth as much of its
# range. States count as at least the share `_FLOOR` of the population.
_STEP = 0.15
_FLOOR = 1e-7
_MOST_STEPS = 3000


class Curves:
    """A point z holds the states, without the sinks, and last the input."""

    def __init__(self, problem: Problem, name: str, low: float, high: float) -> None:
        self.core = core = ReducedSystem(problem.with_values({name: low + 0.618 * (high - low)}))
        self.inputs = Inputs(problem, [name])
        self.low = low
        self.high = high
        infection = core.infection
        inputs = self.inputs
        kept = core.kept.tolist()
        y = ca.SX.sym("y", len(kept))
        x = ca.SX(inputs.x0)
        x[kept] = y
        f = infection.flows(x, inputs.u, core.clock, inputs.p)[kept]
        z = ca.vertcat(y, inputs.theta)
        misses = ca.vertcat(
            ca.DM(core.directions) @ f,
            ca.DM(core.totals.reshape(-1, len(kept))) @ (y - inputs.x0[kept]),
        )
        self._function = sx_function(
            "equilibrium", [z], [misses, ca.jacobian(misses, z).T, ca.jacobian(f, y).T]
        )

    def slopes(self, z: Array) -> Array:
        """The Jacobian of the rates."""
        return run(self._function, z)[2]

    def eigenvalues(self, z: Array) -> Array:
        """Within the conserved totals, from the largest real part down. Rounding is taken as 0."""
        slopes = np.nan_to_num(self.slopes(z))
        directions = self.core.directions
        values = np.linalg.eigvals(directions @ slopes @ directions.T).astype(complex)
        values.real[np.abs(values.real) < 1e-12 * np.abs(slopes).max()] = 0
        return np.asarray(values[np.argsort(-values.real, kind="stable")])

    def scales(self, z: Array) -> Array:
        floors = self.core.size * np.where(self.core.infected, _FLOOR, 1e-4)
        return np.append(np.maximum(np.abs(z[:-1]), floors), (self.high - self.low) / 10)

    def _free(self, z: Array) -> Mask:
        """An infected state that is absent stays so, which keeps a branch from another."""
        return np.append(~self.core.infected | (z[:-1] != 0), True)

    def _system(self, z: Array, scales: Array, free: Mask) -> tuple[Array, Array]:
        (misses,), jacobian, _ = run(self._function, z)
        matrix = (jacobian * scales)[:, free]
        sizes = np.abs(matrix).max(axis=1)
        sizes = np.maximum(sizes, 1e-9 * sizes.max())
        return np.nan_to_num(matrix / sizes[:, None]), misses / sizes

    def corrected(self, z: Array, across: Array) -> Array | None:
        """The equilibrium near `z`, on the plane through it `across` a scaled direction."""
        z, scales, free = z.copy(), self.scales(z), self._free(z)
        for _ in range(12):
            matrix, misses = self._system(z, scales, free)
            if not np.isfinite(misses).all():
                break
            bordered = np.vstack([matrix, across[free]])
            step = np.linalg.lstsq(bordered, np.append(-misses, 0), 1e-14)[0]
            z[free] += step * scales[free]
            if np.abs(step).max() < 1e-8:
                return z if np.abs(misses).max() < 1e-6 else None
        return None

    def tangent(self, z: Array, like: Array) -> Array:
        """In the user's units, of scaled length 1, and on the side of `like`."""
        scales = self.scales(z)
        free = self._free(z)
        tangent = np.zeros(len(z))
        tangent[free] = np.linalg.svd(self._system(z, scales, free)[0])[2][-1]
        return np.asarray(tangent * scales * (1 if tangent @ (like / scales) >= 0 else -1))

    def follow(self, z: Array, towards: Array) -> Iterator[Array]:
        """The points after `z`, until the range ends, a state turns negative, or it closes."""
        first = z
        tangent = self.tangent(z, towards)
        h = _STEP / 4
        for count in range(_MOST_STEPS):
            ahead = z + h * tangent
            across = tangent / self.scales(z)
            if leaves := not self.low <= ahead[-1] <= self.high:
                ahead = (
                    z + tangent * (np.clip(ahead[-1], self.low, self.high) - z[-1]) / tangent[-1]
                )
                across = 1.0 * (np.arange(len(z)) == len(z) - 1)
            found = self.corrected(ahead, across)
            if found is None or np.abs((found - ahead) / self.scales(z)).max() > 0.2 * h:
                if (h := h / 2) < 1e-7:
                    return
                continue
            if (found[:-1] < -1e-3 * _FLOOR * self.core.size).any():
                return
            yield found
            closed = count > 20 and np.abs((found - first) / self.scales(z)).max() < _STEP / 2
            if leaves or closed:
                return
            z = found
            tangent = self.tangent(found, tangent)
            h = min(1.5 * h, _STEP)
