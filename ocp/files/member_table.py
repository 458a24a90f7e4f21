"""A series for each member of a group, from a table with a column for each or a row for each."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ocp.files.cells import is_number
from ocp.files.dating import OWN_PERIODS
from ocp.files.mixed_rows import refuse_mixed, refuse_overlaps, total, warn_of_sums
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.files.time_axis import TimeAxis
from ocp.files.time_table import TimeTable, rows_by_time, values_of


def numeric_columns(sheet: Sheet, besides: set[int]) -> list[int]:
    """Those that hold a number, but for the ones that `where` names and a count of the rows."""
    chosen = {sheet.column(name) for name, _ in sheet.selection.where}
    skipped = besides | chosen | ({0} if not sheet.header[0] else set())
    others = (i for i in range(len(sheet.header)) if i not in skipped)
    return [i for i in others if any(map(is_number, sheet.cells(i)))]


def value_column(sheet: Sheet, besides: set[int]) -> int:
    """The one column of numbers in a long table, `besides` its times and its members."""
    found = numeric_columns(sheet, besides)
    if not found:
        raise sheet.error(None, "no column holds the values", "add a column of numbers")
    if len(found) > 1:
        titles = ", ".join(f"'{sheet.header[i]}'" for i in found[:6])
        raise sheet.error(
            None,
            f"several columns could hold the values: {titles}",
            f'choose one, as in column = "{sheet.header[found[0]]}"',
        )
    return found[0]


def _refuse_repeats(sheet: Sheet, rows: list[int], summed: list[int], member: str) -> None:
    """Rows of one member and one time must differ in a column that `where` adds up."""
    first: dict[tuple[str, ...], int] = {}
    for row in rows:
        line, cells = sheet.rows[row]
        part = tuple(key(cells[i]) if i < len(cells) else "" for i in summed)
        if part in first:
            raise sheet.error(
                row,
                f"{member} has a row for this time already, on line {first[part]}",
                "remove one of them, or choose rows with `where`",
            )
        first[part] = line


def from_long_table(
    sheet: Sheet, axis: TimeAxis, column: int, keys: set[int], members: Mapping[str, Sequence[int]]
) -> TimeTable:
    """`members` has the rows of each member, as the columns `keys` name them."""
    values = values_of(sheet, column)
    amounts = sheet.selection.amounts
    summed = [i for i in map(sheet.column, sheet.selection.summed) if i not in keys]
    own = {column, *keys, *axis.columns}
    every = rows_by_time(axis, range(len(sheet.rows)))
    place = {row: i for i, rows in enumerate(every) for row in rows}
    cells: dict[tuple[str, int], list[int]] = {}
    for member, rows in members.items():
        refuse_overlaps(sheet, axis, rows, own)
        for row in rows:
            cells.setdefault((member, place[row]), []).append(row)
    groups = [*cells.values()]
    refuse_mixed(sheet, groups, own, "the same time and member")
    for (member, _), shared in cells.items():
        if len(shared) > 1 and not amounts:
            _refuse_repeats(sheet, shared, summed, member)
    if summed:
        warn_of_sums(sheet, groups, {sheet.header[column]: values}, complete=not amounts)

    columns = {member: [math.nan] * len(every) for member in members}
    for (member, i), shared in cells.items():
        columns[member][i] = total(values, shared)
    for member, series in columns.items():
        if all(map(math.isnan, series)):
            raise sheet.error(members[member][0], f"{member} has no value", "add its values")
    short = [member for member, series in columns.items() if any(map(math.isnan, series))]
    if short and not amounts and axis.kind != OWN_PERIODS:
        others = f" and {len(short) - 1} more" * (len(short) > 1)
        sheet.warn(
            f"some times have no value for {short[0]}{others}. A missing value is not 0: each "
            "series is interpolated between its own rows."
        )
    firsts = [rows[0] for rows in every]
    return TimeTable(sheet, axis.at(firsts), columns, firsts)
