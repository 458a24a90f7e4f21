"""Estimates parameters and initial values, from several starts."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ocp.analysis.fitting.intervals import WaldIntervals
from ocp.analysis.fitting.losses import Loss
from ocp.analysis.fitting.observations import Observations, read_observations
from ocp.errors import InputError, SolveError
from ocp.files.selection import Where, selection_of
from ocp.model.controls import bounds
from ocp.model.problem import Problem
from ocp.model.structure import Calibration
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.inputs import moves_time
from ocp.numerics.observables import Observables
from ocp.numerics.sampling import check_count, latin_hypercube
from ocp.runtime.workers import progress
from ocp.solver.optimization import Options


@dataclass(frozen=True, eq=False)
class Fit:
    """Public: `problem` (with the estimates), `estimates`, `intervals`, `loss`, `to_dict`."""

    problem: Problem
    estimates: dict[str, float]
    intervals: dict[str, list[float | None]]
    loss: float
    details: dict[str, Any]
    observations: Observations
    fitted: Array
    residuals: Array
    precision: WaldIntervals

    def to_dict(self) -> dict[str, Any]:
        return {
            "estimates": self.estimates,
            "intervals": self.intervals,
            "loss": self.loss,
            **self.details,
        }


class _Objective:
    def __init__(self, problem: Problem, spec: Calibration, observations: Observations) -> None:
        self.names, self.used = list(spec.estimate), np.isfinite(observations.values)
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
        for i, entry in enumerate(entries):
            if not width[i]:
                raise entry.error("min equals max", "widen the bounds, or do not estimate it")
            if moves_time(
                problem,
                self.names[i : i + 1],
                np.array([[problem.value(self.names[i]) + 1e-6 * self.size[i]]]),
            ):
                raise entry.error(
                    "this sets a time, which has no gradient", "try values of it with --set"
                )
        outputs = Observables(
            problem,
            list(spec.observe.values()),
            self.names,
            observations.t,
            True,
            observations.since,
        )
        self._outputs = functools.lru_cache(maxsize=1)(lambda theta: outputs(np.array(theta)))

    def model(self, theta: Array) -> tuple[Array, Array]:
        """The outputs at the data, and their Jacobian."""
        found = self._outputs(tuple(theta)).transpose(0, 2, 1)[self.used]
        return found[:, 0], found[:, 1:]

    def starts(self, count: int, seed: int) -> Iterator[Array]:
        """The file's values, then others within a factor of ten, or anywhere within the bounds."""
        yield self.guess
        for i, share in enumerate(latin_hypercube(count - 1, len(self.names), seed)):
            near = np.where(self.guess < 0, -self.size, self.size) * 10 ** (2 * share - 1)
            anywhere = self.low + share * (self.high - self.low)
            spread = np.isfinite(anywhere) & ((i % 3 == 2) | (near < self.low) | (near > self.high))
            yield np.clip(np.where(spread, anywhere, near), self.low, self.high)

    def descend(self, theta: Array, loss: Loss) -> tuple[float, Array, Loss, bool]:
        """The loss, the estimates, the loss with its dispersion, and whether it converged."""
        unit = 1.0 if loss.counts else float(np.sqrt(np.mean(self.data**2))) or 1.0

        def residuals(z: Array) -> Array:
            mean, slopes = self.model(z * self.size)
            return np.asarray(loss.residuals(self.data, mean)[0] / unit + 0 * slopes.sum(axis=1))

        def jacobian(z: Array) -> Array:
            mean, slopes = self.model(z * self.size)
            return np.asarray(
                loss.residuals(self.data, mean)[1][:, None] * slopes * self.size / unit
            )

        limits = (self.low / self.size, self.high / self.size)
        for _ in range(10):
            try:
                found = least_squares(
                    residuals,
                    theta / self.size,
                    jacobian,
                    limits,
                    x_scale="jac",
                    ftol=1e-11,
                    xtol=1e-11,
                    gtol=1e-13,
                    max_nfev=300,
                )
            except (ValueError, np.linalg.LinAlgError):  # the model has no value at this start
                return np.inf, theta, loss, False
            theta, before = np.clip(found.x * self.size, self.low, self.high), loss
            loss = loss.refitted(self.data, self.model(theta)[0])
            if abs(np.log(loss.dispersion / before.dispersion)) < 1e-3:
                break
        return loss.value(self.data, self.model(theta)[0]), theta, loss, found.status > 0


def _quality(
    names: list[str], data: Array, fitted: Array, residuals: Array, warnings: list[str]
) -> dict[str, Any]:
    quality = {}
    for name, y, mean, r in zip(names, data.T, fitted.T, residuals.T, strict=True):
        y, mean, r = (values[np.isfinite(y)] for values in (y, mean, r))
        if not len(y):
            continue
        explained = 1 - ((y - mean) ** 2).sum() / ((y - y.mean()) ** 2).sum() if np.ptp(y) else None
        memory, rmse = (
            float(r[1:] @ r[:-1] / (r @ r or 1)),
            float(np.sqrt(np.mean((y - mean) ** 2))),
        )
        quality[name] = {
            "points": len(y),
            "rmse": rmse,
            "r_squared": explained and float(explained),
            "autocorrelation": memory,
        }
        if memory > max(0.4, 2.5 / np.sqrt(len(y))) and rmse > 1e-5 * np.abs(y).max():
            warnings.append(
                f"the residuals of '{name}' follow one another (autocorrelation {memory:.2f}), so "
                "the intervals are too narrow. The model misses a trend, or the counts are "
                "cumulative."
            )
    return quality


def _identifiability_warnings(
    names: list[str], precision: WaldIntervals, size: Array
) -> Iterator[str]:
    width = np.ptp(precision.intervals(), axis=1)
    room = np.minimum(precision.estimates - precision.low, precision.high - precision.estimates)
    span = np.minimum(3 * np.abs(precision.estimates), 0.9 * (precision.high - precision.low))
    at_bound = ~precision.unidentifiable & (room < 1e-6 * size)
    for which, text in (
        (
            precision.unidentifiable,
            "the data cannot identify {}: other values fit just as well. Fix one, or observe more.",
        ),
        (
            ~precision.unidentifiable & ~at_bound & (width > span),
            "the data can barely identify {}: see the width of the interval.",
        ),
        (at_bound, "the estimate of {} lies on a bound, where its interval is only a rough guide."),
    ):
        if which.any():
            yield text.format(
                ", ".join(name for name, flag in zip(names, which, strict=True) if flag)
            )


@ignoring_float_errors
def fit(
    problem: Problem,
    data: str | os.PathLike[str],
    *,
    starts: int = 8,
    seed: int = 0,
    sheet: str | None = None,
    where: Where = None,
    time: str | None = None,
    period: float | str | None = None,
) -> Fit:
    """Minimise the loss that the [fit] table names, with controls off or held.

    Intervals are 95% Wald intervals, which take the errors to be independent.
    `sheet`, `where`, `time` and `period` choose from the data, in place of those keys of [fit].
    """
    spec = problem.model.fit
    if not spec:
        raise problem.model.root["fit"].error(
            "this does not say what to fit",
            'add [fit] with estimate = { beta = { min = 0 } } and observe = { cases = "I" }',
        )
    Options(starts=starts)
    check_count(starts, len(spec.estimate), 1, seed)
    seen = read_observations(
        problem, spec, Path(data), spec.selection | selection_of(sheet, where, time, period)
    )
    objective = _Objective(problem, spec, seen)
    names, freedom = objective.names, len(objective.data) - len(objective.names)
    if freedom < 1:
        raise InputError(
            f"{data}: {len(objective.data)} values cannot fix {len(names)} estimates\n"
            "    add data, or estimate less"
        )
    ends = list(
        progress(
            (objective.descend(theta, Loss(spec.loss)) for theta in objective.starts(starts, seed)),
            starts,
            "starts",
        )
    )
    lowest = min(end[0] for end in ends)
    if not np.isfinite(lowest):
        raise SolveError(
            "the model has no value at any start\n"
            "    try `ocp simulate`, and narrow the bounds under [fit]"
        )
    agreeing = [
        end
        for end in ends
        if end[0]
        <= lowest
        + 1e-6 * abs(lowest)
        + 1e-15 * (objective.data @ objective.data) * (spec.loss == "least_squares")
    ]
    value, theta, loss, converged = agreeing[0]
    mean, slopes = objective.model(theta)
    variance = loss.variance(mean) * (
        1 if loss.counts else max(value / freedom, 1e-30 * float(mean @ mean), 1e-200)
    )
    precision = WaldIntervals.of(
        theta,
        objective.low,
        objective.high,
        slopes / np.sqrt(variance)[:, None],
        None if spec.loss == "poisson" else freedom,
    )
    fitted, residuals = np.full((2, *seen.values.shape), np.nan)
    fitted[objective.used], residuals[objective.used] = (
        mean,
        -loss.residuals(objective.data, mean)[0],
    )
    warnings = [
        *problem.warnings,
        *problem.controls_off(),
        *seen.notes,
        *_identifiability_warnings(names, precision, objective.size),
    ]
    if not converged:
        warnings.append("the optimiser stopped before it converged, so a better fit may exist.")
    if (
        spec.loss == "poisson"
        and (excess := ((objective.data - mean) ** 2 / variance).sum() / freedom) > 2
    ):
        warnings.append(
            f"the counts vary {excess:.1f} times as much as Poisson counts, so the intervals are "
            'too narrow. Use loss = "negative_binomial".'
        )
    details = {
        "tables": problem.model.scope.tables | {"data": seen.table},
        "loss_kind": spec.loss,
        "dispersion": loss.dispersion if spec.loss == "negative_binomial" else None,
        "starts": starts,
        "starts_agreeing": len(agreeing),
        "quality": _quality(list(spec.observe), seen.values, fitted, residuals, warnings),
        "warnings": warnings,
    }
    estimates = dict(zip(names, theta.tolist(), strict=True))
    ends_of = [
        [end if np.isfinite(end) else None for end in pair]
        for pair in precision.intervals().tolist()
    ]
    intervals = dict(zip(names, ends_of, strict=True))
    return Fit(
        problem.with_values(estimates),
        estimates,
        intervals,
        value,
        details,
        seen,
        fitted,
        residuals,
        precision,
    )
