"""Values from the files that a problem names: series, vectors and matrices."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ocp.errors import InputError
from ocp.files.matrix import Block, read_block
from ocp.files.selection import EVERY, SINCE_PREVIOUS, Selection
from ocp.files.sheet import Sheet, read_sheet
from ocp.files.time_axis import NAMES, Calendar
from ocp.files.time_table import TimeTable, read_times, refuse_mixed, total, warn_of_sums
from ocp.model.language.arrays import ExpressionArray, Group, in_order
from ocp.model.language.entry import Entry
from ocp.model.language.expression import number
from ocp.model.language.scope import Scope
from ocp.model.reading import labels
from ocp.model.reading.member_series import read_by_member
from ocp.model.reading.shapes import axes_for, named_axes
from ocp.model.structure import Series

CHOOSING = ("sheet", "where", "time", "period")
FILE_KEYS = ("file", "column", *CHOOSING)


def read_selection(table: Entry) -> Selection:
    where = []
    for name, entry in table["where"].items():
        items = entry.elements("a list") if entry.is_list else [entry]
        if not items or any(item.is_table or item.is_list for item in items):
            raise entry.mismatch(f'a value, a list of values, or "{EVERY}" for all')
        where.append((name, tuple(str(item.value) for item in items)))
    period: float | str | None = None
    if table["period"].given:
        wanted = f'a positive length of time, or "{SINCE_PREVIOUS}"'
        given = table["period"]
        period = SINCE_PREVIOUS if given.value == SINCE_PREVIOUS else given.number(wanted)
        if isinstance(period, float) and period <= 0:
            raise given.mismatch(wanted)
    sheet, time = (table[key].text() if table[key].given else None for key in ("sheet", "time"))
    return Selection(sheet, tuple(where), time, period)


def attachment(entry: Entry) -> tuple[Path, bytes]:
    name = entry["file"].text()
    try:
        return entry.source.folder / name, entry.source.attachment(name)
    except InputError as error:
        message, _, fix = str(error).rpartition("\n    ")
        raise entry["file"].error(message, f"{fix}; paths start at the problem file") from None


def sheet_of(entry: Entry, columns: Sequence[str], selection: Selection) -> Sheet:
    path, content = attachment(entry)
    return read_sheet(path, columns, content, selection)


def record(scope: Scope, entry: Entry, source: Sheet | TimeTable) -> None:
    """Keep what was read for `check`, and its warnings for every run."""
    sheet = source.sheet if isinstance(source, TimeTable) else source
    unused = ["period"] if isinstance(source, TimeTable) else ["period", "time"]
    for key in (key for key in unused if entry[key].given and entry.path[0] != "uncertainty"):
        scope.warnings.append(f"{entry[key].place}: this has no effect here.")
    scope.tables[entry.title] = source.summary() | {"file": entry["file"].text()}
    scope.warnings += [warning for warning in sheet.warnings if warning not in scope.warnings]


def _columns(entry: Entry) -> list[str]:
    column = entry["column"]
    return (
        [item.text() for item in column.elements("a list")] if column.is_list else [column.text()]
    )


def _timed_by_member(entry: Entry, scope: Scope, calendar: Calendar) -> TimeTable | None:
    """Only a series has an `interpolation`, so that key settles any doubt."""
    axes = in_order(named_axes(entry, scope))
    selection = read_selection(entry)
    column = entry["column"].text() if entry["column"].given else None
    required = entry["interpolation"].given or bool(selection.time)
    expected = [*NAMES, *(group.name for group in axes), *filter(None, [column])]
    try:
        sheet = sheet_of(entry, expected, selection)
    except InputError:
        if required or column:
            raise
        return None  # a matrix needs no header, and its own reader tells what else is wrong
    return read_by_member(sheet, axes, column, calendar, [*scope.groups.values()], required)


def timed_table(entry: Entry, scope: Scope, calendar: Calendar) -> TimeTable | None:
    """A column of a file is a series if the file has times, unless its rows are a group's."""
    if not entry.is_table:
        return None
    if entry["file"].given and named_axes(entry, scope) and not entry["column"].is_list:
        return _timed_by_member(entry, scope, calendar)
    if not entry["column"].given:
        return None
    columns = _columns(entry)
    selection = read_selection(entry)
    sheet = sheet_of(entry, [*NAMES, *columns], selection)
    if not (selection.time or sheet.is_wide or any(sheet.find(name) is not None for name in NAMES)):
        groups = labels.labelled_by(sheet, list(scope.groups.values()))
        if len(sheet.rows) == 1 or any(len(sheet.rows) == len(g.members) for _, g in groups):
            return None
    return read_times(sheet, columns, calendar)


def read_series(name: str, entry: Entry, scope: Scope, table: TimeTable) -> dict[str, Series]:
    entry.only(*FILE_KEYS, "by", "interpolation")
    stepped = entry["interpolation"].choice("linear", "previous") == "previous"
    axes = named_axes(entry, scope)
    columns = [*table.columns]
    if entry["column"].is_list:
        columns = _columns(entry)
        axes = axes_for(entry["column"], scope, [len(columns)], axes)
        if labels.matches(columns, axes[0]) == len(columns):
            columns = [columns[i] for i in labels.order(columns, axes[0], table.sheet)]
    else:
        axes = in_order(axes)
    found = {}
    for member, column in zip(scope.place(name, axes), columns, strict=True):
        points = [
            p for p in zip(table.t, table.columns[column], strict=True) if not math.isnan(p[1])
        ]
        if not points:
            raise table.sheet.error(None, f"column '{column}' is empty", "add its values")
        times, values = zip(*points, strict=True)
        found[member] = Series(entry, times, values, stepped, table.dates is not None)
    record(scope, entry, table)
    return found


def _of_numbers(axes: tuple[Group, ...], values: list[float]) -> ExpressionArray:
    """Each distinct value is made into a node once, since most of a travel matrix is 0."""
    nodes = {value: number(value) for value in set(values)}
    return ExpressionArray(axes, tuple(nodes[value] for value in values))


def _from_long(sheet: Sheet, column: int, keys: list[tuple[int, Group]]) -> ExpressionArray:
    """A row for each member, or for each pair of them, of which the first is the matrix's row."""
    places = [labels.places([*map(str, sheet.cells(i))], group) for i, group in keys]
    cells = defaultdict(list)
    for row, place in enumerate(zip(*places, strict=True)):
        cells[place].append(row)
    groups = [cells[place] for place in sorted(cells)]
    values = sheet.numbers(column)
    summed = [sheet.column(name) for name in sheet.selection.summed]
    refuse_mixed(sheet, groups, summed, {column, *(i for i, _ in keys)}, "members")
    axes = tuple(group for _, group in keys)
    if len(groups) < math.prod(len(group.members) for group in axes):
        raise sheet.error(
            None, "some pairs of members have no row", "add them, with a 0 if need be"
        )
    if summed:
        warn_of_sums(sheet, groups, summed, {sheet.header[column]: values})
    elif twice := next((rows for rows in groups if len(rows) > 1), None):
        raise sheet.error(twice[1], "this member has a row already", "choose rows with `where`")
    return _of_numbers(axes, [total(values, rows) for rows in groups])


def _labels_of_sides(block: Block, groups: list[Group]) -> list[list[str]]:
    """Of a vector's one side, or of a matrix's rows and its columns. Either may be empty."""

    def most_matches(candidate: list[str]) -> int:
        return max((labels.matches(candidate, group) for group in groups), default=0)

    down = max(block.down, key=most_matches, default=[])
    height = len(block.rows)
    width = len(block.rows[0])
    if width == 1:
        return [down]
    if height == width:  # one set of labels serves both sides
        return [down or block.across, block.across or down]
    return [down, block.across]


def _from_block(
    block: Block, entry: Entry, scope: Scope, preferred: tuple[Group, ...]
) -> ExpressionArray:
    if len(block.rows) == 1:  # a row is read as a column
        block = Block(block.sheet, [[value] for value in block.rows[0]], [block.across], [])
    groups = [*preferred, *scope.groups.values()]
    shape = len(block.rows), len(block.rows[0])
    sides = _labels_of_sides(block, groups)
    axes: list[Group] = []
    for k, side in enumerate(sides):
        labelled = [group for group in groups if side and labels.matches(side, group) == shape[k]]
        named = [preferred[k]] if len(preferred) == len(sides) == 2 else preferred
        # Where `by` names several groups, the labels tell which side is which.
        candidates = labelled if len(preferred) > 1 and labelled else [*named, *labelled]
        fitting = [group for group in candidates if len(group.members) == shape[k]]
        axes += axes_for(entry, scope, [shape[k]], tuple(fitting[:1]), shape)
    orders = [labels.order(side, axis, block.sheet) for side, axis in zip(sides, axes, strict=True)]
    columns = orders[1] if len(orders) == 2 else [0]
    return _of_numbers(tuple(axes), [block.rows[i][j] for i in orders[0] for j in columns])


def _from_column(
    sheet: Sheet, entry: Entry, scope: Scope, preferred: tuple[Group, ...]
) -> ExpressionArray:
    column = sheet.column(entry["column"].text())
    keys = labels.labelled_by(sheet, [*preferred, *scope.groups.values()], column)
    groups = [group for _, group in keys]
    if groups and len(sheet.rows) > len(groups[0].members):
        return _from_long(sheet, column, keys if any(g.crosses for g in groups) else keys[:2])
    rows = [[value] for value in sheet.numbers(column)]
    down = [[*map(str, sheet.cells(i))] for i in range(len(sheet.header)) if i != column]
    return _from_block(Block(sheet, rows, down, []), entry, scope, preferred)


def read_array(entry: Entry, scope: Scope, preferred: tuple[Group, ...]) -> ExpressionArray:
    """A vector or a matrix, in the order of its groups."""
    selection = read_selection(entry)
    if entry["column"].given:
        sheet = sheet_of(entry, [entry["column"].text()], selection)
        value = _from_column(sheet, entry, scope, preferred)
    else:
        block = read_block(*attachment(entry), selection)
        sheet = block.sheet
        value = _from_block(block, entry, scope, preferred)
    record(scope, entry, sheet)
    return value
