"""`combine`: a file's finer bands of age, added or averaged into those of a group.

The file is read as if the group had the file's own bands, so that every layout is taken. Its values
are then merged.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ocp.files.age_bands import Band, band_in, bands_in, is_single_age
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.model.language.arrays import Group
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Scope
from ocp.model.reading import labels
from ocp.model.reading.shapes import named_axes

_AGE_WORDS = ("age", "alter", "edad", "idade")
_MOST_BANDS = 150
_SINGLE_YEARS = 60  # so many rows or more cannot be wider bands


class Numbers(NamedTuple):
    """A value for each member of the `axes`, row by row."""

    axes: tuple[Group, ...]
    values: list[float]

    def places(self) -> list[tuple[int, ...]]:
        return [*itertools.product(*(range(len(axis.members)) for axis in self.axes))]


def age_group(entry: Entry, scope: Scope) -> Group:
    """The group to combine into: the first of ages that `by` names, or else that the file has."""
    for group in named_axes(entry, scope) or scope.groups.values():
        is_numbered = all(map(is_single_age, group.members)) and "age" not in key(group.name)
        if all(map(band_in, group.members)) and not is_numbered:
            return group
    raise entry["combine"].error(
        "there is no group of ages to combine into",
        'name its members by their ages, as in age = ["0-19", "20-64", "65+"]',
    )


def _are_bands(names: Sequence[str], title: str) -> int:
    """How many are bands. Plain numbers count under a title of age, or if they are many."""
    bands = [name for name in names if band_in(name)]
    if len(names) > _MOST_BANDS or len(bands) < 2:
        return 0
    if all(map(is_single_age, bands)):
        counts = [band.low for band in map(band_in, bands) if band] == [*range(len(bands))]
        titled = any(word in key(title) for word in _AGE_WORDS)
        return len(bands) * (titled or (counts and len(bands) >= _SINGLE_YEARS))
    return len(bands)


def labels_in(sheet: Sheet, across: Sequence[str], besides: int | None = None) -> list[str]:
    """The file's bands: down one of its columns, or `across` its header. Empty if it has none."""
    options = [(_are_bands(across, ""), [title for title in across if band_in(title)])]
    for i, title in enumerate(sheet.header):
        if i != besides and any(band_in(labels.written(cell)) for cell in sheet.cells(i, 5)):
            names = [*dict.fromkeys(map(labels.written, sheet.cells(i)))]
            options.append((_are_bands(names, title), names))
    # Ranges are surer than plain numbers, which may be the values themselves.
    count, names = max(
        options, key=lambda one: (bool(one[0]) and not all(map(is_single_age, one[1])), one[0])
    )
    return names if count else []


def usual_labels(sheet: Sheet, count: int) -> list[str]:
    """For so many rows without labels. Published tables go by five years, or by one."""
    width = 5 if 14 <= count <= 21 else 1 if _SINGLE_YEARS <= count <= _MOST_BANDS else 0
    if not width:
        raise sheet.error(
            None,
            "no column or header names the bands of age",
            "label them, as in 0-4, 5-9 and 75+, so that they can be combined",
        )
    ages = range(0, width * count, width)
    names = [f"{age}-{age + width - 1}" if width > 1 else str(age) for age in ages[:-1]]
    names.append(f"{ages[-1]}+")
    sheet.warn(f"its ages have no labels, and are taken as {', '.join(names[:2])}, …, {names[-1]}.")
    return names


def _refuse_overlaps(sheet: Sheet, named: list[tuple[Band, str]]) -> None:
    for (band, name), (later, other) in itertools.pairwise(sorted(named)):
        if band.meets(later):
            raise sheet.error(
                None,
                f"the bands '{name}' and '{other}' overlap",
                "leave one out, by listing the others in `where`",
            )


def _first_gap(whole: Band, parts: list[Band]) -> float | None:
    """The first age that none of the `parts` holds. They may stop short of a band with no end."""
    reached = whole.low
    for part in sorted(parts):
        if part.low > reached:
            return reached
        reached = max(reached, part.high)
    return None if reached >= whole.high or (whole.high == math.inf and parts) else reached


def _is_a_total(band: Band, bands: list[Band]) -> bool:
    parts = [other for other in bands if other != band and band.holds(other)]
    return len(parts) > 1 and _first_gap(band, parts) is None and max(parts).high == band.high


@dataclass(frozen=True)
class Merging:
    """For each member of the `fine` group, its `target` in the `coarse` one, if it has one."""

    fine: Group
    coarse: Group
    target: list[int | None]

    @classmethod
    def of(cls, sheet: Sheet, names: Sequence[str], coarse: Group) -> Merging:
        bands = bands_in(names)
        wholes = [band for band in bands_in(coarse.members) if band]
        named = [(band, name) for band, name in zip(bands, names, strict=True) if band]
        every = [band for band, _ in named]
        named = [(band, name) for band, name in named if not _is_a_total(band, every)]
        _refuse_overlaps(sheet, named)
        targets: dict[str, int] = {}
        for (band, name), (i, whole) in itertools.product(named, enumerate(wholes)):
            if whole.holds(band):
                targets[name] = i
            elif whole.meets(band):
                raise sheet.error(
                    None,
                    f"the band '{name}' lies partly in '{coarse.members[i]}' of {coarse.name}",
                    "give the group's bands edges that the file's have too",
                )
        for i, whole in enumerate(wholes):
            parts = [band for band, name in named if targets.get(name) == i]
            if (age := _first_gap(whole, parts)) is not None:
                raise sheet.error(
                    None, f"no band holds the age {age:g}, of '{coarse.members[i]}'", "add its row"
                )
        if left := [f"'{name}'" for name in names if name not in targets]:
            more = f" and {len(left) - 4} more" * (len(left) > 4)
            listed = ", ".join(left[:4]) + more
            sheet.warn(f"left out, as a total or as outside the bands of {coarse.name}: {listed}.")
        fine = coarse._replace(members=tuple(names))
        return cls(fine, coarse, [targets.get(name) for name in names])

    def within(self, scope: Scope) -> Scope:
        """A view of the `scope` in which the group has the file's bands."""
        view = copy.copy(scope)
        view.groups = {**scope.groups, self.fine.name: self.fine}
        return view

    def _weights(self, numbers: Numbers, weights: Numbers, entry: Entry) -> list[float]:
        """Each value's share of its band's people. A matrix takes those of its row."""
        if not set(weights.axes) <= set(numbers.axes):
            names = " and ".join(axis.name for axis in weights.axes)
            raise entry.error(f"the weights are by {names}, and the values are not", "use `where`")
        people = dict(zip(weights.places(), weights.values, strict=True))
        totals = self.merged(weights)
        total_at = dict(zip(totals.places(), totals.values, strict=True))
        if min(people.values()) < 0 or not min(totals.values) > 0:
            raise entry.error("the weights of a band are negative or all 0", "give populations")
        sides = [numbers.axes.index(axis) for axis in weights.axes]
        shares = []
        for place in numbers.places():
            own = tuple(place[side] for side in sides)
            whole = self._place(weights.axes, own)
            shares.append(people[own] / total_at[whole] if whole else 0.0)
        return shares

    def _place(self, axes: tuple[Group, ...], place: tuple[int, ...]) -> tuple[int, ...] | None:
        found = [self.target[i] if a == self.fine else i for a, i in zip(axes, place, strict=True)]
        kept = tuple(i for i in found if i is not None)
        return kept if len(kept) == len(found) else None

    def merged(self, numbers: Numbers) -> Numbers:
        """By adding, along every axis of age."""
        axes = tuple(self.coarse if axis == self.fine else axis for axis in numbers.axes)
        parts: dict[tuple[int, ...], list[float]] = {p: [] for p in Numbers(axes, []).places()}
        for place, value in zip(numbers.places(), numbers.values, strict=True):
            if (whole := self._place(numbers.axes, place)) is not None:
                parts[whole].append(value)
        return Numbers(axes, [*map(math.fsum, parts.values())])

    def averaged(self, numbers: Numbers, weights: Numbers, entry: Entry) -> Numbers:
        """A contact matrix has its rows averaged, and its columns added."""
        shares = self._weights(numbers, weights, entry)
        weighted = [share * value for share, value in zip(shares, numbers.values, strict=True)]
        return self.merged(Numbers(numbers.axes, weighted))
