"""Acceptability curves, EVPI and CVaR, from sampled costs and effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp.analysis.economics.information import Learning, evppi
from ocp.analysis.economics.ranking import Row
from ocp.numerics.arrays import Array

_PRICES = 41


def interval(values: Array) -> dict[str, float | None]:
    """The mean, and the 2.5th and 97.5th percentiles, of the values that there are."""
    values = values[np.isfinite(values)]
    if not len(values):
        return dict.fromkeys(("mean", "low", "high"))
    low, high = np.percentile(values, [2.5, 97.5]).tolist()
    return {"mean": float(values.mean()), "low": low, "high": high}


def tail_mean(values: Array, level: float) -> float:
    """CVaR: the mean of the largest values, those above the quantile `level`."""
    share = (1 - level) * len(values)
    return float(np.sort(values)[::-1] @ np.clip(share - np.arange(len(values)), 0, 1) / share)


def prices_for(wtp: float | Sequence[float] | None, rows: list[Row]) -> list[float]:
    """A list stands as it is. Otherwise from 0 to twice the value given, or twice the top ICER."""
    if isinstance(wtp, Sequence):
        return [float(price) for price in wtp]
    ratios = [row.icer for row in rows if row.icer] or [
        abs(row.cost / row.effect) for row in rows if row.cost and row.effect
    ]
    middle = wtp or float(f"{max(ratios, default=1):.2g}")
    return [middle * (i / (_PRICES // 2)) for i in range(_PRICES)]


def _distinct(costs: Array, effects: Array) -> list[int]:
    """The strategies that do not repeat an earlier one in every sample."""
    results = np.vstack([costs, effects]).T
    return [
        j
        for j, own in enumerate(results)
        if not any(np.array_equal(own, earlier) for earlier in results[:j])
    ]


def acceptability(
    names: list[str], costs: Array, effects: Array, prices: list[float], learning: Learning
) -> dict[str, Any]:
    """By willingness to pay w, with net benefit w effect - cost:

    `ceac` is each strategy's chance of being best. Strategies that tie in a sample share it, but
    those with the same results in every sample are one choice, and the first has its whole chance.
    `frontier` is the strategy with the best mean. `evpi` is the mean of the best, less the best
    mean.
    """
    distinct = _distinct(costs, effects)
    costs = costs[:, distinct]
    effects = effects[:, distinct]
    chances = np.zeros((len(names), len(prices)))
    best = []
    evpi = []
    for i, price in enumerate(prices):
        benefit = price * effects - costs
        top = benefit.max(axis=1, keepdims=True)
        wins = benefit == top
        chances[distinct, i] = (wins / wins.sum(axis=1, keepdims=True)).mean(axis=0)
        best.append(names[distinct[benefit.mean(axis=0).argmax()]])
        evpi.append(float((top - benefit).mean(axis=0).min()))
    return {
        "wtp": prices,
        "ceac": dict(zip(names, chances.tolist(), strict=True)),
        "frontier": best,
        "evpi": evpi,
        "evppi": evppi(learning, costs, effects, prices),
    }
