"""EVPPI: what it is worth to learn some inputs, by regression on samples (Strong et al. 2014)."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ocp.analysis.economics.splines import product_basis, spline_basis
from ocp.errors import InputError, suggest
from ocp.model.language.expression import family_of
from ocp.numerics.arrays import Array

# Sets of inputs: "a+b,c", or ["a+b", "c"], or [["a", "b"], "c"].
Wanted = str | Sequence[str | Sequence[str]] | None


@dataclass(frozen=True)
class Learning:
    """The `sets` of `inputs` that could be learned, by their titles.

    An input that repeats the rows of a table has only so many `independent` samples.
    """

    inputs: Mapping[str, Array]
    sets: Mapping[str, Sequence[str]]
    independent: Mapping[str, int] = field(default_factory=dict)
    noise: bool = False  # whether chance among individuals moves the results too


def _parts(text: str, sign: str, names: Sequence[str]) -> list[str]:
    """A name may hold the sign, as S[65+] and contacts[a,b] do."""
    if text.strip() in names:
        return [text.strip()]
    return [part.strip() for part in re.split(rf"\{sign}(?![^\[(]*[\])])", text)]


def sets_of(wanted: Wanted, names: Sequence[str]) -> dict[str, list[str]]:
    """By default each input by itself. A grouped name stands for all its members."""
    if wanted is None:
        return {name: [name] for name in names}
    found = {}
    for item in _parts(wanted, ",", names) if isinstance(wanted, str) else wanted:
        parts = _parts(item, "+", names) if isinstance(item, str) else item
        members = []
        for part in parts or [""]:
            own = [name for name in names if part in (name, family_of(name))]
            if not own:
                fix = suggest(part, names) if names else "give the samples of the inputs too"
                raise InputError(f"--evppi: '{part}' is not an uncertain input\n    {fix}")
            members += own
        found["+".join(parts)] = [*dict.fromkeys(members)]
    return found


def _expected(basis: Array, values: Array, independent: int) -> Array:
    """Each column's mean given the input, with as many terms as Schwarz's criterion chooses."""
    terms = np.arange(basis.shape[1])[:, None]
    weights = basis.T @ values
    whole = np.square(values).sum(axis=0)
    left = np.maximum(whole - np.cumsum(weights**2, axis=0), 1e-12 * whole + 1e-300)
    scores = independent * np.log(left) + np.log(independent) * terms
    return np.asarray(basis @ (weights * (terms <= scores.argmin(axis=0))))


def evppi(
    learning: Learning, costs: Array, effects: Array, prices: list[float]
) -> dict[str, list[float]]:
    """By set and price: the mean of the best expected net benefit, less the best mean."""

    def gains_at(price: float) -> Array:
        benefit = price * effects - costs
        return np.asarray(benefit - benefit[:, [benefit.mean(axis=0).argmax()]])

    found: dict[str, list[float]] = {}
    for title, names in learning.sets.items():
        columns = [learning.inputs[name] for name in names]
        independent = min(learning.independent.get(name, len(costs)) for name in names)
        if len(names) == 1:
            basis = spline_basis(columns[0], independent)
        else:
            increments = [costs - costs[:, :1], effects - effects[:, :1]]
            explained = np.hstack([*increments, *map(gains_at, prices[:: len(prices) // 5 + 1])])
            basis = product_basis(columns, explained, independent)
        found[title] = []
        for gains in map(gains_at, prices):
            if len(names) == 1:
                expected = _expected(basis, gains, independent)
            else:
                expected = basis @ (basis.T @ gains)
            worth = min(values.max(axis=1).mean() for values in (expected, gains))
            found[title].append(max(float(worth), 0.0) + 0.0)
    return found
