"""Matches the labels in a file with the members of a group."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from ocp.files.sheet import Sheet
from ocp.model.language.arrays import Group

_AUTOMATIC = re.compile(r"(x|v|col|column|var|unnamed:?|\.\.\.)?\s*\d+(\.0)?", re.IGNORECASE)


def _plain(label: str) -> str:
    """One spelling of a label: 0 to 4 is 0-4, and 75 and over is 75+."""
    text = unicodedata.normalize("NFKC", label).casefold().strip()
    text = re.sub(r"^(ages?|aged)\b|\b(years?|yrs?)( old)?\b", "", text)
    text = re.sub(
        r"^\s*(?:≥|>=)\s*(\d+)|(\d+)\s*(?:plus|(?:and|or) (?:over|older|above))", r"\1\2+", text
    )
    text = re.sub(r"(?<=\d)\s*(?:to|[_\u2010-\u2015\u2212])\s*(?=\d)", "-", text)
    return re.sub(r"\b0+(?=\d)|\.0$|[\s_]+", "", text)


def places(labels: Sequence[str], group: Group) -> list[int | None]:
    """For each label, the member that it names."""
    exact = {member: i for i, member in enumerate(group.members)}
    plain = {_plain(member): i for i, member in enumerate(group.members)}
    return [exact.get(label, plain.get(_plain(label))) for label in labels]


def matches(labels: Sequence[str], group: Group) -> int:
    return len(set(places(labels, group)) - {None})


def order(labels: Sequence[str], group: Group, sheet: Sheet) -> list[int]:
    """For each member, its place among as many `labels`. Position decides only where it is safe."""
    found = places(labels, group)
    count = len(group.members)
    strange = [label for i, label in enumerate(labels) if found[i] in (None, *found[:i])]
    missing = [member for i, member in enumerate(group.members) if i not in found]
    if labels and not strange:
        return [found.index(i) for i in range(count)]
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
