"""Finds the members of a series' groups in a table: across its header, or down its columns."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ocp.errors import InputError, suggest
from ocp.files.line_list import with_times
from ocp.files.member_table import from_long_table, numeric_columns, value_column
from ocp.files.periods import Unit, number_in
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.files.time_axis import Calendar, TimeAxis, find_time
from ocp.files.time_columns import NAMES
from ocp.files.time_table import TimeTable, counted, read_times
from ocp.model.language.arrays import Group
from ocp.model.reading import labels

_SEARCHED = 30  # of a table's first columns, for the one that names the members


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)


def _fit(sheet: Sheet, column: int, group: Group) -> float:
    """From 0 to 1: of all the column's labels and the group's members, the share in both."""
    distinct = [*map(labels.written, dict.fromkeys(sheet.cells(column)))]
    shared = labels.matches(distinct, group)
    return shared / (len(distinct) + len(group.members) - shared)


def key_columns(sheet: Sheet, axes: tuple[Group, ...], besides: set[int]) -> list[int | None]:
    """For each group, the column with its name, or else the one that is most like its members."""
    titled = [sheet.find(group.name) if axes.count(group) == 1 else None for group in axes]
    times = {*map(key, NAMES), key(sheet.selection.time)}
    free = [i for i, title in enumerate(sheet.header[:_SEARCHED]) if key(title) not in times]
    found: list[int | None] = []
    for group, column in zip(axes, titled, strict=True):
        if column is None:
            fits = {i: _fit(sheet, i, group) for i in free if i not in {*besides, *titled, *found}}
            best = [i for i, fit in fits.items() if fit == max(fits.values()) > 0]
            column = best[0] if best else None
        found.append(column)
    return found


def _refuse_rival_columns(sheet: Sheet, axes: tuple[Group, ...], keys: list[int]) -> None:
    """Two groups with the same members can be told apart only by their columns' names."""
    for (one, i), (other, j) in itertools.combinations(zip(axes, keys, strict=True), 2):
        unnamed = sheet.find(one.name) is None and sheet.find(other.name) is None
        if one != other and unnamed and _fit(sheet, i, other) == _fit(sheet, j, other):
            raise sheet.error(
                None,
                f"column '{sheet.header[i]}' could hold {one.name} or {other.name}",
                "give each column the name of its group",
            )


def _rows_by_member(sheet: Sheet, axes: tuple[Group, ...], keys: list[int]) -> dict[str, list[int]]:
    """In the order of the members, each of which must have a row, unless rows are counted."""
    places = []
    for group, column in zip(axes, keys, strict=True):
        cells = [*map(labels.written, sheet.cells(column))]
        places.append(labels.places(cells, group))
        if None in places[-1]:
            row = places[-1].index(None)
            raise sheet.error(
                row,
                f"'{cells[row]}' in column '{sheet.header[column]}' is no member of {group.name}",
                f"correct it, or choose rows with `where`; {suggest(cells[row], group.members)}",
            )
    rows = defaultdict(list)
    for row, place in enumerate(zip(*places, strict=True)):
        rows[place].append(row)
    indices = itertools.product(*(range(len(group.members)) for group in axes))
    names = map(",".join, itertools.product(*(group.members for group in axes)))
    found = {name: rows[index] for name, index in zip(names, indices, strict=True)}
    missing = [f"'{name}'" for name, own in found.items() if not own]
    if missing and not sheet.selection.count:
        raise sheet.error(None, f"no row is for {_some(missing)}", "add rows for every member")
    return found


def _across(sheet: Sheet, group: Group, axis: TimeAxis, calendar: Calendar) -> TimeTable | None:
    """A column for each member, and no other column of numbers."""
    columns: dict[int, int] = {}  # by member
    for column, member in enumerate(labels.places(sheet.header, group)):
        if member is None or column in axis.columns:
            continue
        if member in columns:
            raise sheet.error(
                None, f"two columns are for {group.members[member]}", "remove one of them"
            )
        columns[member] = column
    unknown = [sheet.header[i] for i in numeric_columns(sheet, {*axis.columns, *columns.values()})]
    if missing := [name for i, name in enumerate(group.members) if i not in columns]:
        fix = f"rename a column that is no member: {_some(unknown)}" if unknown else "add one"
        raise sheet.error(None, f"there is no column for {_some(missing)}, of {group.name}", fix)
    if unknown:
        raise sheet.error(
            None,
            f"the column '{unknown[0]}' is no member of {group.name}",
            "remove it, or list the members' columns in `column`",
        )
    return read_times(sheet, [sheet.header[columns[i]] for i in sorted(columns)], calendar)


def _not_times(sheet: Sheet, groups: Sequence[Group]) -> set[int]:
    """The columns that label a vector or a matrix, even under a title such as day or year."""
    labelling = {column for column, _ in labels.labelled_by(sheet, groups)}
    chosen = {sheet.column(name) for name, _ in sheet.selection.where}
    first = [str(sheet.cells(i, 1)[0]) for i in range(len(sheet.header))]
    words = {i for i, cell in enumerate(first) if cell and not any(map(str.isdigit, cell))}
    words -= {i for i in words if number_in(first[i], Unit.MONTH)}
    return labelling | chosen | words


def _is_one_row_each(
    sheet: Sheet, axes: tuple[Group, ...], keys: list[int], groups: Sequence[Group]
) -> bool:
    """With one row for each member, any dates only say when each value was measured."""
    sizes = {math.prod(len(g.members) for g in axes), *(len(g.members) for g in groups)}
    if len(sheet.rows) not in sizes:
        return False
    return not keys or len({*zip(*map(sheet.cells, keys), strict=True)}) == len(sheet.rows)


def _no_members(sheet: Sheet, group: Group) -> InputError:
    return sheet.error(
        None,
        f"no column holds the members of {group.name}",
        f"add a column '{group.name}' that names each row's member; or, for a single group, "
        "give each member a column under its name",
    )


def _keys(sheet: Sheet, axes: tuple[Group, ...], found: list[int | None]) -> list[int]:
    if None in found:
        raise _no_members(sheet, axes[found.index(None)])
    keys = [i for i in found if i is not None]
    _refuse_rival_columns(sheet, axes, keys)
    return keys


def read_by_member(
    sheet: Sheet,
    axes: tuple[Group, ...],
    column: str | None,
    calendar: Calendar,
    groups: Sequence[Group],
    required: bool,
) -> TimeTable | None:
    """With its columns in the order of the members of `axes`. `groups` are all of the problem's.

    None where the table is a vector or a matrix, unless a series is `required`.
    """
    if sheet.selection.count:
        keys = _keys(sheet, axes, key_columns(sheet, axes, set()))
        sheet, times = with_times(sheet, {*keys})
        return counted(sheet, times, _rows_by_member(sheet, axes, keys), calendar)
    if len(sheet.rows) == 1 and not (required or sheet.is_wide):
        return None
    if sheet.is_wide and not (column and sheet.find(column) is not None):
        if not required and any(labels.matches(sheet.header, g) == len(g.members) for g in groups):
            return None
        sheet = sheet.melted()
        values = {len(sheet.header) - 1}
    else:
        values = {sheet.column(column)} if column else set()
    found = key_columns(sheet, axes, values)
    keys = [i for i in found if i is not None]
    across = {i for i, at in enumerate(labels.places(sheet.header, axes[0])) if at is not None}
    down = labels.matches([*map(labels.written, {*sheet.cells(keys[0])})], axes[0]) if keys else 0
    is_across = len(axes) == 1 and not values and len(across) >= max(down, 1)
    if not (required or is_across) and _is_one_row_each(sheet, axes, keys, groups):
        return None
    besides = across if is_across else {*keys, *values}
    axis = find_time(sheet, calendar, besides if required else besides | _not_times(sheet, groups))
    if not axis and required:
        raise sheet.error(
            None, "there is no time column", "name one t, day, time or date, or choose with `time`"
        )
    if not axis or (len(set(axis.t)) == 1 and not required):
        return None
    if is_across:
        time = sheet.header[axis.columns[-1]]
        sheet = replace(sheet, selection=replace(sheet.selection, time=time))
        return _across(sheet, axes[0], axis, calendar)
    rows = _rows_by_member(sheet, axes, _keys(sheet, axes, found))
    value = values.pop() if values else value_column(sheet, {*keys, *axis.columns})
    return from_long_table(sheet, axis, value, {*keys}, rows)
