"""[groups]: the members of each group."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ocp.files.rows import Unsaved
from ocp.files.sheet import Sheet, read_names
from ocp.model.language.arrays import Group
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Scope
from ocp.model.reading import labels
from ocp.model.reading.attached import attachment, read_selection, record

MAX_MEMBERS = 1000
_NAMING = "give each its own name, without brackets or commas"


def _crosses(value: object, groups: list[str]) -> bool:
    """Whether anything in `value` is by a list of groups, or is summed over one by name."""
    if isinstance(value, Mapping):
        return isinstance(value.get("by"), list | tuple) or _crosses([*value.values()], groups)
    if isinstance(value, list | tuple):
        return any(_crosses(item, groups) for item in value if not isinstance(item, int | float))
    named = rf"sum\s*\(.*,\s*({'|'.join(map(re.escape, groups))})\s*\)"
    return isinstance(value, str) and bool(re.search(named, value, re.DOTALL))


def _is_name(member: str) -> bool:
    return bool(member) and member.isprintable() and not set(member) & set("[],")


def _listed(entry: Entry) -> list[str]:
    members: dict[str, None] = {}
    for item in entry.elements('a list of names, such as ["0-19", "20-64", "65+"]'):
        member = str(item.value) if type(item.value) is int else item.text().strip()
        if not _is_name(member) or member in members:
            raise item.error(f"{member!r} cannot name a member", _NAMING)
        members[member] = None
    return [*members]


def _sheet(entry: Entry) -> Sheet:
    entry.only("file", "column", "sheet", "where")
    path, content = attachment(entry)
    return read_names(path, entry["column"].text(), content, read_selection(entry))


def _from_file(entry: Entry) -> list[str]:
    """The distinct values of a column, in the order in which they first come."""
    sheet = _sheet(entry)
    title = entry["column"].text()
    first_rows: dict[str, int] = {}
    for row, cell in enumerate(sheet.cells(sheet.column(title))):
        if isinstance(cell, Unsaved):
            raise sheet.error(
                row,
                f"in column '{title}', a formula has no saved value",
                "open the workbook in a spreadsheet program, and save it again",
            )
        first_rows.setdefault(labels.written(cell), row)
    spellings: dict[str, str] = {}
    for member, row in first_rows.items():
        if not member:
            raise sheet.error(row, f"column '{title}' is empty", "write the member's name there")
        if not _is_name(member):
            raise sheet.error(row, f"{member!r} cannot name a member", _NAMING)
        earlier = spellings.setdefault(labels.plain_spelling(member), member)
        if earlier != member:
            raise sheet.error(
                row,
                f"'{member}' and '{earlier}' are two spellings of one name",
                "spell them alike, or give them names that differ more",
            )
    return [*first_rows]


def read_groups(root: Entry) -> dict[str, Group]:
    groups: dict[str, Group] = {}
    names = [name for name, _ in root["groups"].items()]
    crosses = len(names) > 1 and _crosses(root.value, names)
    for name, entry in root["groups"].items():
        members = _from_file(entry) if entry.is_table else _listed(entry)
        if not 1 <= len(members) <= MAX_MEMBERS:
            raise entry.error(
                f"the group has {len(members):,} members",
                f"give from 1 to the limit of {MAX_MEMBERS:,}",
            )
        groups[name] = Group(name, tuple(members), len(groups), crosses)
    return groups


def record_member_files(root: Entry, scope: Scope) -> None:
    """Keep what was read for the groups, and its warnings, once there is a `scope` to hold them."""
    for _, entry in root["groups"].items():
        if entry.is_table:
            record(scope, entry, _sheet(entry))
