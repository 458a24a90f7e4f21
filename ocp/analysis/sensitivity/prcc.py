"""Global sensitivity by partial rank correlation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr

from ocp.analysis.sensitivity.quantities import bearing_on, evaluate_quantity, is_timed
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.sampling import check_count
from ocp.runtime.display import Shown


@dataclass(frozen=True, eq=False)
class Sensitivity(Shown):
    """Public: `prcc`, `p_value`, `warnings` and `to_dict`. An expression counts at the end."""

    of: str
    prcc: dict[str, float]
    p_value: dict[str, float]
    inputs: Array
    values: Array
    times: Array | None
    over_time: Array
    warnings: list[str]
    at: Array | None  # the times that were asked for, with which `times` begins
    unrelated: list[str]  # the inputs on which the output cannot depend
    problem: Problem

    @property
    def related(self) -> dict[str, float]:
        return {name: value for name, value in self.prcc.items() if name not in self.unrelated}

    def to_dict(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"of": self.of, "prcc": self.prcc, "p_value": self.p_value}
        summary |= {"samples": len(self.values), "failed": int((~np.isfinite(self.values)).sum())}
        if self.times is not None:
            series = dict(zip(self.prcc, self.over_time.tolist(), strict=True))
            summary["over_time"] = {"t": self.times.tolist(), "prcc": series}
        if self.at is not None:
            values = self.over_time[:, : len(self.at)].tolist()
            summary |= {
                "times": self.at.tolist(),
                "prcc_over_time": dict(zip(self.prcc, values, strict=True)),
            }
        return {**summary, "unrelated": self.unrelated, "warnings": self.warnings}


def _ranks(values: Array) -> Array:
    """Centred ranks by column. Ties share their mean rank."""
    ordered = np.sort(values, axis=0)
    ranks = [
        np.searchsorted(s, v, "left") + np.searchsorted(s, v, "right")
        for s, v in zip(ordered.T, values.T, strict=True)
    ]
    return np.asarray((np.transpose(ranks) - len(values)) / 2)


def partial_rank_correlations(inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """The coefficients and two-sided p-values, by input and output, from one regression."""
    x = _ranks(inputs)
    y = _ranks(outputs)
    freedom = len(x) - x.shape[1] - 1
    inverse = np.linalg.pinv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    # Where one input decides the ranks, the floor keeps rounding noise from counting for others.
    unexplained = ((y - x @ slopes) ** 2).sum(axis=0) + 1e-14 * (y**2).sum(axis=0) + 1e-300
    t = slopes / np.sqrt(np.outer(inverse.diagonal() + 1e-300, unexplained) / freedom + 1e-300)
    return t / np.sqrt(t**2 + freedom), 2 * stdtr(freedom, -np.abs(t))


def _default_ranges(problem: Problem, spread: float) -> dict[str, tuple[float, float]]:
    """Parameters that are given as numbers, and controls held by the user; none that is zero."""
    model = problem.model
    ranges = {}
    for name in (*model.scope.names("parameter"), *problem.controls):
        own = name in model.parameters and not model.scope.depends(model.parameters[name].node)
        own &= name not in model.decided
        if (own or name in problem.settings) and (value := problem.value(name)):
            low, high = problem.bounds_of(name) if name in problem.limits else (-np.inf, np.inf)
            ranges[name] = (
                max(value - spread * abs(value), low),
                min(value + spread * abs(value), high),
            )
    return {name: (low, high) for name, (low, high) in ranges.items() if low < high}


def _sampler(
    problem: Problem, given: Mapping[str, tuple[float, float]], spread: float
) -> InputSampler:
    """The `given` ranges, then [uncertainty], and the default range for every other input."""
    known = set(InputSampler(problem).names).union(*map(problem.members, given))
    defaults = _default_ranges(problem, spread)
    ranges = {name: ends for name, ends in defaults.items() if name not in known}
    ranges |= {name: (low, high) for name, (low, high) in given.items() if low < high}
    return InputSampler(problem, ranges=ranges)


def _times_asked(
    problem: Problem, of: str, optimal: bool, at: Sequence[float] | str | None
) -> Array | None:
    if at is not None and not is_timed(problem, of, optimal):
        raise InputError(
            f"--at: {of} has no course over time\n    give --of an expression, such as I"
        )
    if at is None or (isinstance(at, str) and at == "all"):
        return None
    if (
        isinstance(at, str)
        or not len(at)
        or not problem.start <= min(at) <= max(at) <= problem.end.guess
    ):
        raise InputError(
            f"--at: these are no times within the horizon: {at}\n"
            f"    give some from {problem.start:g} to {problem.end.guess:g}, or all"
        )
    return np.unique(np.array(at, float))


@ignoring_float_errors
def sensitivity(
    problem: Problem,
    of: str = "r0",
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    spread: float = 0.25,
    samples: int | None = None,
    seed: int = 0,
    optimal: bool = False,
    at: Sequence[float] | str | None = None,
) -> Sensitivity:
    """PRCC of ``r0``, the optimal ``objective``, or an expression, over a Latin hypercube.

    Each parameter is uniform within `spread` of its value, unless `ranges` or [uncertainty] gives
    its own; a range of one value fixes it. `of` and `optimal` are as in `scan`. `samples` is 1000,
    or 100 where each is solved, but no more than there are joint samples. `at`, some times or
    ``all``, adds an expression's PRCC at each.
    """
    if not 0 <= spread <= 1:
        raise InputError(f"the spread is {spread:g}\n    choose a share from 0 to 1, such as 0.25")
    given = dict(ranges or {})
    for name, (low, high) in given.items():
        problem.value(name)  # refuses an unknown name
        if not -np.inf < low <= high < np.inf:
            raise InputError(
                f"the range of '{name}' is {low:g} to {high:g}\n    put the lower end first"
            )
    times = _times_asked(problem, of, optimal, at)
    problem = problem.with_values({name: low for name, (low, high) in given.items() if low == high})
    draws = _sampler(problem, given, spread)
    order = {name: i for i, name in enumerate(problem.model.scope.kinds)}
    names = sorted(draws.names, key=lambda name: order.get(name, 0))
    if not names:
        raise problem.model.root["parameters"].error(
            "nothing varies", "give a range, such as --range beta=0.1:0.3"
        )
    usual = max(100 if optimal or of == "objective" else 1000, 3 * len(names))
    count = usual if samples is None else samples
    check_count(count, len(names), len(names) + 3, seed)
    warnings = []
    draws.drop_repeats()
    if draws.joint and count > draws.rows:  # a row that is repeated would count as new evidence
        count = draws.rows
        if count < len(names) + 3:
            raise problem.model.root["uncertainty"]["file"].error(
                f"{count} distinct joint samples are too few for {len(names)} inputs",
                f"give at least {len(names) + 3}, or vary fewer inputs, as with --spread 0",
            )
        warnings.append(f"only {count} samples are used: one for each distinct joint sample.")
    inputs = draws.sample(count, seed)[:, [draws.names.index(name) for name in names]]
    with_end = None if times is None else np.union1d(times, problem.end.guess)
    measured = evaluate_quantity(problem, of, names, inputs, optimal, with_end)
    good = np.isfinite(measured.values[:, -1])
    if good.sum() < len(names) + 3:
        raise SolveError(f"too few samples are left: {measured.warnings[0]}\n    narrow the ranges")
    values = np.nan_to_num(measured.values[good])
    values *= np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
    warnings += measured.warnings
    if not values[:, -1].any():
        warnings.append(f"{of} is the same in every sample.")
    prcc, p_value = partial_rank_correlations(inputs[good], values)
    bearing = bearing_on(problem, of, optimal)
    unrelated = [name for name in names if not bearing.intersection(problem.members(name))]
    return Sensitivity(
        of=of,
        prcc=dict(zip(names, prcc[:, -1].tolist(), strict=True)),
        p_value=dict(zip(names, p_value[:, -1].tolist(), strict=True)),
        inputs=inputs,
        values=measured.values[:, -1],
        times=measured.times,
        over_time=prcc,
        warnings=warnings,
        at=measured.times if isinstance(at, str) else times,
        unrelated=unrelated,
        problem=problem,
    )
