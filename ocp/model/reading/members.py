"""[groups]: the members of each group."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ocp.model.language.arrays import Group
from ocp.model.language.entry import Entry

MAX_MEMBERS = 200


def _crosses(value: object, groups: list[str]) -> bool:
    """Whether anything in `value` is by a list of groups, or is summed over one by name."""
    if isinstance(value, Mapping):
        return isinstance(value.get("by"), list | tuple) or _crosses([*value.values()], groups)
    if isinstance(value, list | tuple):
        return any(_crosses(item, groups) for item in value if not isinstance(item, int | float))
    named = rf"sum\s*\(.*,\s*({'|'.join(map(re.escape, groups))})\s*\)"
    return isinstance(value, str) and bool(re.search(named, value, re.DOTALL))


def read_groups(root: Entry) -> dict[str, Group]:
    groups: dict[str, Group] = {}
    names = [name for name, _ in root["groups"].items()]
    crosses = len(names) > 1 and _crosses(root.value, names)
    for name, entry in root["groups"].items():
        items = entry.elements('a list of names, such as ["0-19", "20-64", "65+"]')
        members = tuple(
            str(item.value) if type(item.value) is int else item.text().strip() for item in items
        )
        if not 1 <= len(members) <= MAX_MEMBERS:
            raise entry.error(
                f"the group has {len(members)} members",
                f"give from 1 to the limit of {MAX_MEMBERS}",
            )
        for i, member in enumerate(members):
            if (
                not member
                or set(member) & set("[],")
                or not member.isprintable()
                or member in members[:i]
            ):
                raise items[i].error(
                    f"{member!r} cannot name a member",
                    "give each its own name, without brackets or commas",
                )
        groups[name] = Group(name, members, len(groups), crosses)
    return groups
