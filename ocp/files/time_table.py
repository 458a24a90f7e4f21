"""Values over time from a table, long or wide, with the rows that `where` adds up added up."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ocp.files.line_list import counts_of, with_times
from ocp.files.mixed_rows import (
    refuse_mixed,
    refuse_mixed_resolutions,
    refuse_overlaps,
    total,
    warn_of_sums,
)
from ocp.files.sheet import Sheet
from ocp.files.time_axis import Calendar, TimeAxis, find_time, is_uneven, usual_spacing
from ocp.files.time_columns import TimeColumns

COUNTED = "counts of its rows"


@dataclass(frozen=True)
class TimeTable:
    """In order of time. A blank is NaN. `rows` are those of the `sheet`, for its errors."""

    sheet: Sheet
    axis: TimeAxis
    columns: dict[str, list[float]]
    rows: list[int]

    def summary(self) -> dict[str, Any]:
        t = self.axis.t
        usual = usual_spacing(t)
        steps = [b - a for a, b in itertools.pairwise(t) if b > a]
        return self.sheet.summary() | {
            "time": self.axis.title,
            "periods": self.axis.kind,
            "span": [self.axis.label(0), self.axis.label(-1)],
            "times": [t[0], t[-1]],
            "spacing": usual,
            "even": not (usual and any(is_uneven(step, usual) for step in steps)),
        }


def rows_by_time(axis: TimeAxis, rows: Sequence[int]) -> list[list[int]]:
    """These `rows` in order of time, with those of one time together."""
    moments = axis.moments
    found = defaultdict(list)
    for row in rows:
        found[moments[row]].append(row)
    return [found[moment] for moment in sorted(found)]


def values_of(sheet: Sheet, column: int) -> list[float]:
    """A blank is NaN. Among amounts that loses something, so it is told."""
    values = sheet.numbers(column, blanks=True)
    if sheet.selection.amounts and any(map(math.isnan, values)):
        sheet.warn("some amounts are missing, and add nothing.")
    return values


def counted(
    sheet: Sheet, found: TimeColumns, members: Mapping[str, Sequence[int]], calendar: Calendar
) -> TimeTable:
    """From a line list, as `with_times` leaves it. `members` has the rows that each name counts."""
    counts = counts_of(sheet, found, members, calendar)
    first = len(counts.header) - len(members)
    axis = find_time(counts, calendar, {*range(first, len(counts.header))})
    assert axis
    axis = axis._replace(title=", ".join(sheet.header[i] for i in found.columns), kind=COUNTED)
    columns = {name: counts.numbers(i) for i, name in enumerate(members, first)}
    return TimeTable(sheet, axis, columns, [0] * len(axis.t))


def read_times(sheet: Sheet, names: Sequence[str], calendar: Calendar) -> TimeTable | None:
    """The columns `names` over time. None if the table has no times."""
    is_wide = sheet.is_wide and not all(sheet.find(name) is not None for name in names)
    if len(names) > 1 and (is_wide or sheet.selection.count):
        why = "its rows are counted" if sheet.selection.count else "dates run across it"
        sheet.warn(f"{why}, so it is one series, used for {' and '.join(names)}.")
    if sheet.selection.count:
        sheet, found = with_times(sheet, set())
        return counted(sheet, found, dict.fromkeys(names, range(len(sheet.rows))), calendar)
    if is_wide:
        sheet = sheet.melted()
        indices = dict.fromkeys(names, len(sheet.header) - 1)
    else:
        indices = {name: sheet.column(name) for name in names}
    if not (axis := find_time(sheet, calendar, set(indices.values()))):
        return None
    values = {name: values_of(sheet, index) for name, index in indices.items()}
    own = {*axis.columns, *indices.values()}
    every = range(len(sheet.rows))
    groups = rows_by_time(axis, every)
    refuse_overlaps(sheet, axis, every, own)
    refuse_mixed_resolutions(sheet, own)
    repeated = refuse_mixed(sheet, groups, own)
    adds = bool(sheet.selection.summed) or sheet.selection.amounts
    if repeated and (adds or len(repeated) > len(groups) / 2):
        what = "added up" if adds else "kept as replicates or jumps"
        sheet.warn(
            f"{len(repeated)} rows are repeated, and are {what}. `where` can choose among them."
        )
    if sheet.selection.summed:
        warn_of_sums(sheet, groups, values, complete=not sheet.selection.amounts)
    if not adds:
        groups = [[row] for rows in groups for row in rows]
    columns = {name: [total(column, rows) for rows in groups] for name, column in values.items()}
    firsts = [rows[0] for rows in groups]
    return TimeTable(sheet, axis.at(firsts), columns, firsts)


def require_times(sheet: Sheet, names: Sequence[str], calendar: Calendar) -> TimeTable:
    if table := read_times(sheet, names, calendar):
        return table
    raise sheet.error(
        None, "there is no time column", "name one t, day, time or date, or choose it with `time`"
    )
