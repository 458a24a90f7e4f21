"""The model against the data, as a function of the estimates; and its descent."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ocp.analysis.fitting.losses import Loss
from ocp.analysis.fitting.observations import Observations
from ocp.analysis.outputs import observables_of
from ocp.errors import InputError
from ocp.model.controls import bounds
from ocp.model.problem import Problem
from ocp.model.structure import Calibration
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.inputs import moves_time
from ocp.numerics.policy import Policy
from ocp.numerics.sampling import latin_hypercube

_NUDGE = 1e-5  # of an estimate's size, for a finite difference


class Descent(NamedTuple):
    value: float
    theta: Array
    loss: Loss  # with its dispersion
    converged: bool


class Misfit:
    def __init__(
        self, problem: Problem, spec: Calibration, observations: Observations, policy: Policy | None
    ) -> None:
        self._problem = problem
        self._spec = spec
        self.names = list(spec.estimate)
        self.used = np.isfinite(observations.values)
        self.data = observations.values[self.used]
        settings = [
            {key: problem.constant(f) for key, f in free.settings.items()}
            for free in spec.estimate.values()
        ]
        entries = [free.entry for free in spec.estimate.values()]
        self.low, self.high = np.array(list(map(bounds, entries, settings))).T
        guesses = [
            given.get("guess", problem.value(name))
            for name, given in zip(self.names, settings, strict=True)
        ]
        self.guess = np.clip(guesses, self.low, self.high)
        width = self.high - self.low
        self.size = np.where(
            self.guess != 0, np.abs(self.guess), np.where(np.isfinite(width), width / 10, 1)
        )
        self.timed: list[int] = []  # the estimates that set a time, which has no exact gradient
        for i, entry in enumerate(entries):
            if not width[i]:
                raise entry.error("min equals max", "widen the bounds, or do not estimate it")
            nudged = problem.value(self.names[i]) + 1e-6 * self.size[i]
            if moves_time(problem, self.names[i : i + 1], np.array([[nudged]])):
                self.timed.append(i)
                other = problem.with_values({self.names[i]: nudged})
                if (other.start, other.end) != (problem.start, problem.end):
                    raise entry.error("this moves the horizon", "estimate an initial value instead")
        outputs = self.outputs_at(observations.t, observations.since, policy)
        # A profile compares two starts, and then descends from one of them.
        self._outputs = functools.lru_cache(maxsize=2)(lambda theta: outputs(np.array(theta)))

    def outputs_at(self, t: Array, since: Array, policy: Policy | None) -> Callable[[Array], Array]:
        """From the estimates to what `Observables` gives."""
        formulas = list(self._spec.observe.values())
        kind = observables_of(self._problem)
        outputs = kind(self._problem, formulas, self.names, t, True, since, policy)
        differenced = range(len(self.names)) if self._problem.model.special else self.timed

        def with_moved_breaks(theta: Array) -> Array:
            try:
                moved = self._problem.with_values(
                    dict(zip(self.names, theta.tolist(), strict=True))
                )
            except InputError:
                return np.full((len(t), 1 + len(theta), len(formulas)), np.nan)
            return outputs.with_breaks_of(moved)(theta)

        def with_differences(theta: Array) -> Array:
            found = with_moved_breaks(theta)
            for i in differenced:
                step = _NUDGE * self.size[i] * (np.arange(len(theta)) == i)
                found[:, 1 + i] = (with_moved_breaks(theta + step)[:, 0] - found[:, 0]) / step[i]
            return found

        return with_differences if differenced else outputs

    def outputs(self, theta: Array) -> Array:
        return np.asarray(self._outputs(tuple(theta)))

    def model(self, theta: Array) -> tuple[Array, Array]:
        """The outputs at the data, and their Jacobian."""
        found = self.outputs(theta).transpose(0, 2, 1)[self.used]
        return found[:, 0], found[:, 1:]

    def starts(self, count: int, seed: int) -> Iterator[Array]:
        """The file's values, then others within a factor of ten, or anywhere within the bounds."""
        yield self.guess
        for i, share in enumerate(latin_hypercube(count - 1, len(self.names), seed)):
            near = np.where(self.guess < 0, -self.size, self.size) * 10 ** (2 * share - 1)
            anywhere = self.low + share * (self.high - self.low)
            spread = np.isfinite(anywhere) & ((i % 3 == 2) | (near < self.low) | (near > self.high))
            spread[self.timed] = np.isfinite(anywhere[self.timed])
            yield np.clip(np.where(spread, anywhere, near), self.low, self.high)

    def deviance(self, theta: Array, loss: Loss) -> float:
        return float(np.square(loss.residuals(self.data, self.model(theta)[0])[0]).sum())

    def minimised(self, theta: Array, loss: Loss, free: Mask, tol: float) -> tuple[Array, bool]:
        """With the `free` estimates at their best, and whether that converged."""
        unit = 1.0 if loss.counts else float(np.sqrt(np.mean(self.data**2))) or 1.0
        size = self.size[free]

        def whole(z: Array) -> Array:
            moved = theta.copy()
            moved[free] = z * size
            return moved

        def residuals(z: Array) -> Array:
            mean, slopes = self.model(whole(z))
            missing = 0 * slopes.sum(axis=1)  # NaN where a slope is, which rejects the step
            return np.asarray(loss.residuals(self.data, mean)[0] / unit + missing)

        def jacobian(z: Array) -> Array:
            mean, slopes = self.model(whole(z))
            by_mean = loss.residuals(self.data, mean)[1][:, None]
            return np.asarray(by_mean * slopes[:, free] * size / unit)

        if not free.any():
            return theta, True
        limits = (self.low[free] / size, self.high[free] / size)
        rules: dict[str, Any] = {
            "x_scale": "jac",
            "ftol": tol,
            "xtol": tol,
            "gtol": 1e-13,
            "max_nfev": 300,
        }
        try:
            found = least_squares(residuals, theta[free] / size, jacobian, limits, **rules)
        except (ValueError, np.linalg.LinAlgError):  # the model has no value at this start
            return theta, False
        return np.clip(whole(found.x), self.low, self.high), found.status > 0

    def descend(self, theta: Array, loss: Loss) -> Descent:
        for _ in range(10):
            theta, converged = self.minimised(theta, loss, np.ones(len(theta), bool), 1e-11)
            if not np.isfinite(self.outputs(theta).transpose(0, 2, 1)[self.used]).all():
                return Descent(np.inf, theta, loss, False)
            before = loss
            loss = loss.refitted(self.data, self.model(theta)[0])
            if abs(np.log(loss.dispersion / before.dispersion)) < 1e-3:
                break
        return Descent(loss.value(self.data, self.model(theta)[0]), theta, loss, converged)

    def past_kinks(self, best: Descent, spacing: float) -> Descent:
        """The loss has a kink where an estimated time crosses a row, and can dip between two."""
        for i, sign in itertools.product(self.timed, (1, -1)):
            while True:
                theta = best.theta + sign * spacing * (np.arange(len(self.names)) == i)
                found = self.descend(np.clip(theta, self.low, self.high), best.loss)
                if not found.value < best.value - 1e-6 * abs(best.value) - 1e-12:
                    break
                best = found
        return best
