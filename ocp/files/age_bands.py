"""Bands of age, as censuses and surveys label them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ocp.files.periods import unaccented

_FILLER = re.compile(
    r"\b(ages?|aged|years?|yrs?|old|ans|anos|jahre|anni)\b|(?<![a-z])[ayx](?=[\d_.])"
)
_RANGE = re.compile(r"(\d+)(?:[-\u2010-\u2015\u2212_]|to|a|bis)(\d+)|\[(\d+)[,-](\d+)[)\]]")
_OPEN = re.compile(
    r"\[?(\d+)(?:\+|plus|(?:and|or|&)(?:over|older|above|more)|etplus|ymas|,inf\)|-)"
    r"|(?:>=|≥|_?ge)(\d+)"
)
_ABOVE = re.compile(r"(?:>|over|_?gt)(\d+)")
_BELOW = re.compile(r"(?:<|under|lessthan|_?lt)(\d+)")
_SINGLE = re.compile(r"(\d+)(?:\.0+)?")
_OLDEST = 130


class Band(NamedTuple):
    """From the birthday `low` until the birthday `high`, so that 0-4 is (0, 5)."""

    low: float
    high: float

    def holds(self, other: Band) -> bool:
        return self.low <= other.low and other.high <= self.high

    def meets(self, other: Band) -> bool:
        return self.low < other.high and other.low < self.high


def _compact(label: str) -> str:
    text = re.sub(r"^x(\d+)\.(\d*)$", r"\1-\2", unaccented(label).casefold())  # R's X0.4 and X75.
    text = _FILLER.sub("", re.sub(r"^age_?(?=\d)", "", text))
    return re.sub(r"\s+", "", text).strip("_")


def is_single_age(label: str) -> bool:
    return bool(_SINGLE.fullmatch(_compact(label)))


def band_in(label: str) -> Band | None:
    """From such as 0-4, 7, <1, 85+, Y_GE85 or [0,5)."""
    text = _compact(label)
    band = None
    if found := _SINGLE.fullmatch(text):
        band = Band(int(found[1]), int(found[1]) + 1)
    elif found := _RANGE.fullmatch(text):
        low, high = map(int, filter(None, found.groups()))
        band = Band(low, high + (not text.endswith(")")))
    elif found := _OPEN.fullmatch(text):
        band = Band(int(found[1] or found[2]), math.inf)
    elif found := _ABOVE.fullmatch(text):
        band = Band(int(found[1]) + 1, math.inf)
    elif found := _BELOW.fullmatch(text):
        band = Band(0, int(found[1]))
    return band if band and band.low < min(band.high, _OLDEST) else None


def bands_in(labels: Sequence[str]) -> list[Band | None]:
    """Read together, since in 0-5, 5-10 the second number is excluded.

    So too, 0, 5, 10 are the first ages of three bands. Of ages alone, the last has no end.
    """
    bands = [*map(band_in, labels)]
    known = sorted({band for band in bands if band})
    if all(is_single_age(label) for label, band in zip(labels, bands, strict=True) if band):
        ends = dict(itertools.pairwise([*(band.low for band in known), math.inf]))
        return [band and Band(band.low, ends[band.low]) for band in bands]
    lows = {band.low for band in known}
    # A band ends where the next begins, even if its label holds that age too.
    return [
        Band(band.low, band.high - 1)
        if band and band.high - 1 in lows - {band.low} and band.high not in lows
        else band
        for band in bands
    ]
