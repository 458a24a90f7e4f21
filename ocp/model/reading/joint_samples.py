"""The columns of a table of joint samples, by the parameters and states that they stand for."""

from __future__ import annotations

import itertools
import re
from collections import Counter

from ocp.errors import suggest
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.model.language.arrays import Group
from ocp.model.language.scope import Scope

_INDEXED = re.compile(r"(?P<family>\w+)(?:\[(?P<listed>.+)\]|\.(?P<dotted>.+?)\.?)")
_WARM_UP = 10  # draws with a step size of their own. After warm-up, a chain keeps one size.

Labels = tuple[str, ...]


def joint_columns(sheet: Sheet, scope: Scope) -> dict[str, list[float]]:
    """The columns that name a parameter or a state. Others, such as `chain`, are passed over."""
    names = scope.names("parameter", "state")
    exact = set(sheet.header).intersection(names)
    columns = {
        name: i
        for name in names
        if (i := sheet.find(name)) is not None and (name in exact or sheet.header[i] not in exact)
    }
    for family, indexed in _indexed_columns(sheet, scope).items():
        members = _members(sheet, family, scope.axes(family), indexed)
        claimed = set(indexed.values())
        columns = {name: i for name, i in columns.items() if i not in claimed} | members
    if not columns:
        raise sheet.error(
            None, "no column names a parameter or a state", suggest(sheet.header[0], names)
        )
    if (sizes := sheet.find("stepsize__")) is not None:
        adapting = [*Counter(sheet.cells(sizes)).values()].count(1)
        if adapting > _WARM_UP:
            sheet.warn("stepsize__ keeps changing, so these draws include warm-up. Leave that out.")
    return {name: sheet.numbers(columns[name]) for name in names if name in columns}


def _indexed_columns(sheet: Sheet, scope: Scope) -> dict[str, dict[Labels, int]]:
    """Columns such as theta.1.2 and theta[1,2], by their name and then by their indices."""
    declared = scope.declared("parameter", "state")
    matches = {i: m for i, title in enumerate(sheet.header) if (m := _INDEXED.fullmatch(title))}
    written = {match["family"] for match in matches.values()}
    spellings = {key(name): name for name in declared if name not in written}
    found: dict[str, dict[Labels, int]] = {}
    for i, match in matches.items():
        family = match["family"]
        if family not in declared:
            family = spellings.get(key(family), "")
        if not family:
            continue
        axes = scope.axes(family)
        parts = match["listed"].split(",") if match["listed"] else match["dotted"].split(".")
        if len(axes) == 1 and (match["listed"] or match["dotted"]) in axes[0].members:
            parts = [match["listed"] or match["dotted"]]
        labels = tuple(part.strip() for part in parts)
        if len(labels) != len(axes):
            shape = " and ".join(axis.name for axis in axes)
            has = f"is by {shape}" if axes else "has no members"
            sheet.warn(
                f"columns such as {family}{'.1' * len(labels)} are not used: {family} {has}."
            )
        elif found.setdefault(family, {}).setdefault(labels, i) != i:
            other = sheet.header[found[family][labels]]
            raise sheet.error(None, f"'{other}' and '{match[0]}' are one member", "remove one")
    return found


def _members(
    sheet: Sheet, family: str, axes: tuple[Group, ...], indexed: dict[Labels, int]
) -> dict[str, int]:
    meanings = [
        _meaning(sheet, family, axis, [*dict.fromkeys(labels[k] for labels in indexed)])
        for k, axis in enumerate(axes)
    ]
    found = {}
    for labels, column in indexed.items():
        members = [meaning.get(label) for meaning, label in zip(meanings, labels, strict=True)]
        if all(members):
            found[f"{family}[{','.join(map(str, members))}]"] = column
        else:
            sheet.warn(f"'{sheet.header[column]}' is no member of {family}, and is not used.")
    by_position = any(label != member for one in meanings for label, member in one.items())
    pairs = itertools.combinations(axes, 2)
    if by_position and any(a != b and len(a.members) == len(b.members) for a, b in pairs):
        order = ", then ".join(axis.name for axis in axes)
        sheet.warn(f"the indices of {family} are taken in the order of [groups]: {order}.")
    return found


def _meaning(sheet: Sheet, family: str, group: Group, labels: list[str]) -> dict[str, str]:
    """The member for each label: by name, or else by position if they number the whole group."""
    members = group.members
    spellings = {key(member): member for member in members} | {member: member for member in members}
    named = {
        label: member
        for label in labels
        if (member := spellings.get(label) or spellings.get(key(label)))
    }
    counts = ([str(first + k) for k in range(len(members))] for first in (1, 0))
    numbers = next((count for count in counts if set(count) == set(labels)), None)
    if len(named) == len(labels):
        if labels == numbers and tuple(labels) != members:
            sheet.warn(
                f"the indices of {family} are read as the names of the members of {group.name}, "
                f"which are in another order: {', '.join(members[:6])}. If they are positions, "
                "rename the columns."
            )
        return named
    if numbers:
        return dict(zip(numbers, members, strict=True))
    if all(label.isdecimal() for label in labels):
        raise sheet.error(
            None,
            f"the columns of {family} have {len(labels)} indices, from {labels[0]} to "
            f"{labels[-1]}, but {group.name} has {len(members)} members",
            f"number them from 1 to {len(members)}, or name each member",
        )
    return named
