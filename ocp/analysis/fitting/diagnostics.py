"""How well a fit went, and what to warn of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ocp.analysis.fitting.intervals import WaldIntervals
from ocp.numerics.arrays import Array


def quality(
    names: list[str], data: Array, fitted: Array, residuals: Array, warnings: list[str]
) -> dict[str, Any]:
    found = {}
    for name, y, mean, r in zip(names, data.T, fitted.T, residuals.T, strict=True):
        y, mean, r = (values[np.isfinite(y)] for values in (y, mean, r))
        if not len(y):
            continue
        explained = 1 - ((y - mean) ** 2).sum() / ((y - y.mean()) ** 2).sum() if np.ptp(y) else None
        autocorrelation = float(r[1:] @ r[:-1] / (r @ r or 1))
        rmse = float(np.sqrt(np.mean((y - mean) ** 2)))
        found[name] = {
            "points": len(y),
            "rmse": rmse,
            "r_squared": explained and float(explained),
            "autocorrelation": autocorrelation,
        }
        if autocorrelation > max(0.4, 2.5 / np.sqrt(len(y))) and rmse > 1e-5 * np.abs(y).max():
            warnings.append(
                f"the residuals of '{name}' follow one another (autocorrelation "
                f"{autocorrelation:.2f}), so the intervals are too narrow. The model misses a "
                "trend, or the counts are cumulative."
            )
    return found


def identifiability_warnings(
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
