"""Estimates parameters and initial values, from several starts."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.analysis.fitting.bands import Bands, bands_of
from ocp.analysis.fitting.diagnostics import identifiability_warnings, quality
from ocp.analysis.fitting.intervals import WaldIntervals
from ocp.analysis.fitting.losses import Loss
from ocp.analysis.fitting.misfit import Descent, Misfit
from ocp.analysis.fitting.observations import Observations, read_observations
from ocp.analysis.fitting.profile import Profile
from ocp.errors import InputError, SolveError
from ocp.files.selection import Where, selection_of
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.policy import Policy
from ocp.numerics.sampling import check_count
from ocp.runtime.display import Shown
from ocp.runtime.workers import progress
from ocp.solver.options import check_starts
from ocp.solver.policy_table import GivenPolicy, read_policy


@dataclass(frozen=True, eq=False)
class Fit(Shown):
    """Public: `problem` (with the estimates), `estimates`, `intervals`, `loss`, `to_dict`."""

    problem: Problem
    estimates: dict[str, float]
    intervals: dict[str, list[float | None]]
    loss: float
    details: dict[str, Any]
    observations: Observations
    bands: Bands
    residuals: Array
    likelihood: Profile
    policy: Policy | None

    @property
    def precision(self) -> WaldIntervals:
        return self.likelihood.wald

    @property
    def outputs(self) -> list[str]:
        assert self.problem.model.fit
        return [*self.problem.model.fit.observe]

    @property
    def columns(self) -> dict[str, Array]:
        """The data, the fitted values and their bands."""
        columns = {"t": self.observations.t}
        for j, name in enumerate(self.outputs):
            columns[name] = self.observations.values[:, j]
            columns |= {f"{name}: {key}": v[:, j] for key, v in self.bands._asdict().items()}
        return columns

    def forecast(self, t: Array, since: Array, policy: Policy) -> Bands:
        found = self.likelihood
        outputs = found.misfit.outputs_at(t, since, policy)(found.wald.estimates)
        return bands_of(outputs, found.wald, found.loss, found.variance)

    def to_dict(self) -> dict[str, Any]:
        return {
            "estimates": self.estimates,
            "intervals": self.intervals,
            "loss": self.loss,
            **self.details,
        }


@ignoring_float_errors
def fit(
    problem: Problem,
    data: str | os.PathLike[str] | Any,
    *,
    starts: int = 8,
    seed: int = 0,
    sheet: str | None = None,
    where: Where = None,
    time: str | None = None,
    period: float | str | None = None,
    weeks: str | None = None,
    count: bool = False,
    policy: GivenPolicy | None = None,
    hold: bool = False,
    profile: bool = False,
) -> Fit:
    """Minimise the loss that the [fit] table names, under the `policy` that was applied.

    `data` is a file or a data frame. The arguments from `sheet` to `count` say how to read it, in
    place of those keys of [fit]. The policy is a solution or a table, as for `simulate`. What it
    lacks is off or held. A problem's [past] comes first.

    Intervals are 95% Wald intervals, or with `profile` from the profile likelihood. Both take the
    errors to be independent.
    """
    seen = read_observations(problem, data, selection_of(sheet, where, time, period, weeks, count))
    notes = ["--hold has no effect without a policy."] * (hold and policy is None)
    applied = None
    if policy is not None:
        applied = read_policy(problem, policy, hold, notes, seen.last, seen.for_policy)
    return calibrate(problem, seen, applied, notes, starts, seed, profile)


def _best_descent(misfit: Misfit, kind: str, starts: int, seed: int) -> tuple[Descent, int]:
    """The best descent, and how many of the starts led to it."""
    descents = (misfit.descend(theta, Loss(kind)) for theta in misfit.starts(starts, seed))
    ends = list(progress(descents, starts, "starts"))
    if not np.isfinite(lowest := min(end.value for end in ends)):
        raise SolveError(
            "the model has no value at any start\n"
            "    try `ocp simulate`, and narrow the bounds under [fit]"
        )
    noise = 1e-6 * abs(lowest) + 1e-15 * (misfit.data @ misfit.data) * (kind == "least_squares")
    agreeing = [end for end in ends if end.value <= lowest + noise]
    return agreeing[0], len(agreeing)


@ignoring_float_errors
def calibrate(
    problem: Problem,
    seen: Observations,
    policy: Policy | None,
    notes: list[str],
    starts: int = 8,
    seed: int = 0,
    profile: bool = False,
) -> Fit:
    spec = problem.model.require_fit()
    check_starts(starts)
    check_count(starts, len(spec.estimate), 1, seed)
    chosen = policy.values if policy else {}
    begun = {name: value for name, value in chosen.items() if name in problem.initial}
    lived = problem.with_values(begun) if begun else problem
    if policy and (held := problem.settings.keys() & policy.controls):
        lived = lived.releasing(held)  # the policy says what was applied
    misfit = Misfit(lived, spec, seen, policy)
    names = misfit.names
    freedom = len(misfit.data) - len(misfit.names)
    if freedom < 1:
        raise InputError(
            f"{seen.table['file']}: {len(misfit.data)} values cannot fix {len(names)} estimates\n"
            "    add data, or estimate less"
        )
    best, agreeing = _best_descent(misfit, spec.loss, starts, seed)
    value, theta, loss, converged = misfit.past_kinks(best, seen.spacing)
    mean, slopes = misfit.model(theta)
    variance = 1 if loss.counts else max(value / freedom, 1e-30 * float(mean @ mean), 1e-200)
    design = slopes / np.sqrt(variance * loss.variance(mean))[:, None]
    wald = WaldIntervals.of(
        theta, misfit.low, misfit.high, design, None if spec.loss == "poisson" else freedom
    )
    likelihood = Profile(misfit, loss, wald, variance)
    bands = bands_of(misfit.outputs(theta), wald, loss, variance)
    residuals = np.full(seen.values.shape, np.nan)
    residuals[misfit.used] = -loss.residuals(misfit.data, mean)[0]
    warnings = [*problem.warnings, *seen.notes, *notes]
    warnings += [] if policy or seen.last <= problem.now else _controls_off(problem, names)
    warnings += identifiability_warnings(names, wald, misfit.size)
    if not converged:
        warnings.append("the optimiser stopped before it converged, so a better fit may exist.")
    excess = ((misfit.data - mean) ** 2 / loss.variance(mean)).sum() / freedom
    if spec.loss == "poisson" and excess > 2:
        warnings.append(
            f"the counts vary {excess:.1f} times as much as Poisson counts, so the intervals are "
            'too narrow. Use loss = "negative_binomial".'
        )
    if not profile and (skewed := likelihood.misleading()):
        warnings.append(
            f"Wald's interval misleads for {', '.join(skewed)}: the likelihood is not "
            "bell-shaped there. Use `fit --profile`."
        )
    details = {
        "tables": problem.model.scope.tables | {"data": seen.table},
        "loss_kind": spec.loss,
        "dispersion": loss.dispersion if spec.loss == "negative_binomial" else None,
        "profile": profile,
        "starts": starts,
        "starts_agreeing": agreeing,
        "quality": quality(list(spec.observe), seen.values, bands.mean, residuals, warnings),
        "warnings": warnings,
    }
    estimates = dict(zip(names, theta.tolist(), strict=True))
    ends = (likelihood if profile else wald).intervals().tolist()
    intervals = {
        name: [end if np.isfinite(end) else None for end in pair]
        for name, pair in zip(names, ends, strict=True)
    }
    fitted = problem.with_values(estimates)
    return Fit(
        fitted, estimates, intervals, value, details, seen, bands, residuals, likelihood, policy
    )


def _controls_off(problem: Problem, estimated: list[str]) -> list[str]:
    return [
        f"{text} --policy gives those that were applied."
        for text in problem.controls_off(estimated)
    ]
