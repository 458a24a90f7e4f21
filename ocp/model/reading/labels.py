"""Matches the labels in a file with the members of a group."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime

from ocp.files.sheet import Sheet
from ocp.model.language.arrays import Group

_AUTOMATIC = re.compile(r"(x|v|col|column|var|unnamed:?|\.\.\.)?\s*\d+(\.0)?", re.IGNORECASE)


def plain_spelling(label: str) -> str:
    """One spelling of a label: 0 to 4 is 0-4, and 75 and over is 75+."""
    text = unicodedata.normalize("NFKC", label).casefold().strip()
    text = re.sub(r"^'(?=[=+\-@])", "", text)  # as ocp writes text that looks like a formula
    text = re.sub(r"^(ages?|aged)\b|\b(years?|yrs?)( old)?\b", "", text)
    text = re.sub(
        r"^\s*(?:≥|>=)\s*(\d+)|(\d+)\s*(?:plus|(?:and|or) (?:over|older|above))", r"\1\2+", text
    )
    text = re.sub(r"(?<=\d)\s*(?:to|[_\u2010-\u2015\u2212])\s*(?=\d)", "-", text)
    return re.sub(r"\b0+(?=\d)|\.0$|[\s_]+", "", text)


def written(cell: object) -> str:
    """A cell as a label. A workbook may hold the code 7 as 7.0, and a date with its midnight."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime) else str(cell)


@functools.lru_cache(maxsize=16)
def _lookups(members: tuple[str, ...]) -> tuple[dict[str, int], dict[str, int]]:
    """The place of each member, by its name and by its plain spelling."""
    exact = {member: i for i, member in enumerate(members)}
    return exact, {plain_spelling(member): i for i, member in enumerate(members)}


def places(labels: Sequence[str], group: Group) -> list[int | None]:
    """For each label, the member that it names."""
    exact, plain = _lookups(group.members)
    found = {
        label: exact[label] if label in exact else plain.get(plain_spelling(label))
        for label in set(labels)
    }
    return [found[label] for label in labels]


def matches(labels: Sequence[str], group: Group) -> int:
    return len(set(places(labels, group)) - {None})


def labelled_by(
    sheet: Sheet, groups: Sequence[Group], besides: int | None = None
) -> list[tuple[int, Group]]:
    """The columns that hold every member of a group, and nothing else."""
    found = []
    for i in range(len(sheet.header)):
        first = [written(sheet.cells(i, 1)[0])]
        possible = [group for group in groups if i != besides and matches(first, group)]
        cells = list(dict.fromkeys(map(written, sheet.cells(i)))) if possible else []
        for group in possible:
            if len(cells) == len(group.members) == matches(cells, group):
                found.append((i, group))
                break
    return found


def order(labels: Sequence[str], group: Group, sheet: Sheet) -> list[int]:
    """For each member, its place among as many `labels`. Position decides only where it is safe."""
    found = places(labels, group)
    count = len(group.members)
    first: dict[int | None, int] = {}  # of the labels that name each member
    for i, place in enumerate(found):
        first.setdefault(place, i)
    strange = [label for i, label in enumerate(labels) if found[i] is None or first[found[i]] < i]
    missing = [member for i, member in enumerate(group.members) if i not in first]
    if labels and not strange:
        return [first[i] for i in range(count)]
    if all(map(_AUTOMATIC.fullmatch, labels)):
        return [*range(count)]
    if all(place in (None, i) for i, place in enumerate(found)):
        pairs = ", ".join(f"'{a}' as {b}" for a, b in list(zip(strange, missing, strict=True))[:4])
        more = ", and so on" * (len(strange) > 4)
        sheet.warn(f"labels that are not in the group {group.name} go by position: {pairs}{more}.")
        return [*range(count)]
    raise sheet.error(
        None,
        f"the label '{strange[0]}' is no other member of the group {group.name}, and the labels "
        "are in another order than the group's",
        f"rename it, or the member that has no label: {', '.join(missing[:5])}",
    )
