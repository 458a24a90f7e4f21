"""Parameters that change over time, from files."""

from __future__ import annotations

import math
from dataclasses import replace

from ocp.errors import InputError
from ocp.files.selection import Selection
from ocp.files.sheet import Sheet
from ocp.files.time_axis import Calendar
from ocp.files.time_columns import NAMES
from ocp.files.time_table import TimeTable, read_times
from ocp.model.language.arrays import Group, in_order
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Scope
from ocp.model.reading import labels
from ocp.model.reading.attached import FILE_KEYS, read_selection, record, sheet_of
from ocp.model.reading.combining import Merging, Numbers, age_group, labels_in
from ocp.model.reading.file_arrays import read_weights, way_to_combine
from ocp.model.reading.interpolation import (
    INTERPOLATIONS,
    OF_AMOUNTS,
    points_of,
    warn_if_in_doubt,
)
from ocp.model.reading.member_series import read_by_member
from ocp.model.reading.shapes import axes_for, named_axes
from ocp.model.structure import Series


def _selection(entry: Entry) -> Selection:
    amounts = entry["interpolation"].choice(*INTERPOLATIONS) in OF_AMOUNTS
    return replace(read_selection(entry), amounts=amounts)


def _must_be_a_series(entry: Entry) -> bool:
    """Only a series has an `interpolation`, so that key settles any doubt."""
    selection = read_selection(entry)
    return entry["interpolation"].given or bool(selection.time) or selection.count


def _columns(entry: Entry) -> list[str]:
    column = entry["column"]
    if column.is_list:
        return [item.text() for item in column.elements("a list")]
    return [column.text("value")]


def _merged(
    table: TimeTable, entry: Entry, scope: Scope, merging: Merging, axes: tuple[Group, ...]
) -> TimeTable:
    """With the columns of the file's bands merged, time by time. Amounts that are missing are 0."""
    weights = entry["weights"].given and read_weights(entry["weights"], scope, merging.fine)
    rows = []
    for values in zip(*table.columns.values(), strict=True):
        if table.sheet.selection.amounts:
            values = tuple(0.0 if math.isnan(value) else value for value in values)
        numbers = Numbers(axes, [*values])
        merged = merging.averaged(numbers, weights, entry) if weights else merging.merged(numbers)
        rows.append(merged.values)
    names = [
        ",".join(axis.members[i] for axis, i in zip(merged.axes, place, strict=True))
        for place in merged.places()
    ]
    return replace(table, columns=dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)))


def _by_member(entry: Entry, scope: Scope, calendar: Calendar) -> TimeTable | None:
    axes = in_order(named_axes(entry, scope))
    column = entry["column"].text() if entry["column"].given else None
    required = _must_be_a_series(entry)
    expected = [*NAMES, *(group.name for group in axes), *filter(None, [column])]
    try:
        sheet = sheet_of(entry, expected, _selection(entry))
    except InputError:
        if required or column:
            raise
        return None  # a matrix needs no header, and its own reader tells what else is wrong
    if not way_to_combine(entry):
        return read_by_member(sheet, axes, column, calendar, [*scope.groups.values()], required)
    names = labels_in(sheet, sheet.header, sheet.find(column) if column else None)
    if not names and not required:
        return None
    if not names:
        raise sheet.error(None, "no column or header names the bands of age", "label them")
    merging = Merging.of(sheet, names, age_group(entry, scope))
    view = merging.within(scope)
    axes = in_order(named_axes(entry, view))
    table = read_by_member(sheet, axes, column, calendar, [*view.groups.values()], required)
    return table and _merged(table, entry, scope, merging, axes)


def _is_a_vector(sheet: Sheet, entry: Entry, scope: Scope) -> bool:
    """Whether its rows are a group's members, whatever dates stand beside them."""
    if _must_be_a_series(entry) or sheet.is_wide:
        return False
    if any(sheet.find(name) is not None for name in NAMES) and not entry["combine"].given:
        return False
    groups = labels.labelled_by(sheet, list(scope.groups.values()))
    one_each = any(len(sheet.rows) == len(group.members) for _, group in groups)
    return len(sheet.rows) == 1 or one_each or entry["combine"].given


def timed_table(entry: Entry, scope: Scope, calendar: Calendar) -> TimeTable | None:
    """A column of a file is a series if the file has times, unless its rows are a group's."""
    if not (entry.is_table and (entry["file"].given or entry["column"].given)):
        return None
    if entry["file"].given and named_axes(entry, scope) and not entry["column"].is_list:
        return _by_member(entry, scope, calendar)
    if not (entry["column"].given or _must_be_a_series(entry)):
        return None
    columns = _columns(entry)
    sheet = sheet_of(entry, [*NAMES, *columns], _selection(entry))
    if _is_a_vector(sheet, entry, scope):
        return None
    if not (entry["column"].given or sheet.is_wide or sheet.selection.count):
        raise entry.error("this series names no column", 'add one, as in column = "doses"')
    if not (table := read_times(sheet, columns, calendar)) and _must_be_a_series(entry):
        raise sheet.error(
            None, "there is no time column", "name one t, day, time or date, or choose with `time`"
        )
    if table and way_to_combine(entry):
        raise entry["combine"].error(
            "this series is not by age", "add `by`, with the group of ages"
        )
    return table


def read_series(
    name: str, entry: Entry, scope: Scope, table: TimeTable, start: float
) -> dict[str, Series]:
    """`start` is the time from which the table's dates were counted."""
    entry.only(*FILE_KEYS, "by", "interpolation")
    interpolation = entry["interpolation"].choice(*INTERPOLATIONS)
    axes = named_axes(entry, scope)
    columns = [*table.columns]
    if entry["column"].is_list:
        columns = _columns(entry)
        axes = axes_for(entry["column"], scope, [len(columns)], axes)
        if labels.matches(columns, axes[0]) == len(columns):
            columns = [columns[i] for i in labels.order(columns, axes[0], table.sheet)]
    else:
        axes = in_order(axes)
    dated = table.axis.dates is not None
    found = {}
    for member, column in zip(scope.place(name, axes), columns, strict=True):
        times, values = zip(*points_of(table, column, interpolation), strict=True)
        times = tuple(t - start for t in times) if dated else times
        rows = [value for value in table.columns[column] if not math.isnan(value)]
        stepped = interpolation != "linear"
        found[member] = Series(entry, times, values, stepped, dated, tuple(rows))
    if not entry["interpolation"].given:
        warn_if_in_doubt(table, name)
    if entry["period"].given and interpolation != "spread" and not table.sheet.selection.count:
        scope.warnings.append(f"{entry['period'].place}: this has no effect here.")
    record(scope, entry, table)
    return found
