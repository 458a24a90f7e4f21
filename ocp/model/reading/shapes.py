"""Which groups a value runs over."""

from __future__ import annotations

from collections.abc import Sequence

from ocp.errors import suggest
from ocp.model.language.arrays import Group
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Scope


def named_axes(entry: Entry, scope: Scope) -> tuple[Group, ...]:
    """The group that `by` names, if the entry has that key."""
    if not (entry.is_table and entry["by"].given):
        return ()
    if (name := entry["by"].text()) not in scope.groups:
        raise entry["by"].error(f"unknown group '{name}'", suggest(name, scope.groups))
    return (scope.groups[name],)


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
    axes, groups = [], [*preferred, *scope.groups.values()]
    for length in lengths:
        if not (fitting := [group for group in groups if len(group.members) == length]):
            sizes = ", ".join(f"{g.name} has {len(g.members)}" for g in scope.groups.values())
            found = " x ".join(str(side) for side in shape or lengths if side > 1) or "1"
            raise entry.error(
                f"this has {found} values, but {sizes or 'there is no [groups] table'}",
                "give one value for each member of a group",
            )
        axes.append(fitting[0])
    return tuple(axes)
