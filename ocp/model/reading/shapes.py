"""Which groups a value runs over."""

from __future__ import annotations

from collections.abc import Sequence

from ocp.errors import suggest
from ocp.model.language.arrays import Group
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Scope


def named_axes(entry: Entry, scope: Scope) -> tuple[Group, ...]:
    """The groups that `by` names, if the entry has that key."""
    if not (entry.is_table and entry["by"].given):
        return ()
    axes: list[Group] = []
    for item in entry["by"].elements("a list") if entry["by"].is_list else [entry["by"]]:
        if (name := item.text()) not in scope.groups:
            raise item.error(f"unknown group '{name}'", suggest(name, scope.groups))
        axes.append(scope.groups[name])
    return tuple(axes)


def axes_for(
    entry: Entry,
    scope: Scope,
    lengths: Sequence[int],
    preferred: tuple[Group, ...],
    shape: Sequence[int] = (),
) -> tuple[Group, ...]:
    """For each length, the preferred group or else the first that has so many members.

    `shape` is that of the whole value, for the error.
    """
    if [len(group.members) for group in preferred] == [*lengths]:
        return preferred
    axes = []
    groups = [*preferred, *scope.groups.values()]
    for length in lengths:
        if not (fitting := [group for group in groups if len(group.members) == length]):
            sizes = ", ".join(f"{g.name} has {len(g.members)}" for g in scope.groups.values())
            found = " x ".join(str(side) for side in shape or lengths if side > 1) or "1"
            raise entry.error(
                f"this has {found} values, but {sizes or 'there is no [groups] table'}",
                "give one value for each member of a group",
            )
        named = [group for group in preferred if group in fitting]
        if fitting[0].crosses and len(set(named or fitting)) > 1:
            names = " or by ".join(group.name for group in dict.fromkeys(fitting))
            raise entry.error(
                f"these {length} values could be by {names}",
                f'say which, as in {{ value = […], by = "{fitting[0].name}" }}',
            )
        axes.append(fitting[0])
    return tuple(axes)
