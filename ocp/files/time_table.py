"""Values over time from a table, long or wide, with the rows that `where` adds up added up."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from ocp.files.cells import is_blank, is_number
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.files.time_axis import Calendar, TimeAxis, find_time, is_uneven, usual_spacing


@dataclass(frozen=True)
class TimeTable:
    """In order of time. A blank is NaN. `rows` are those of the `sheet`, for its errors."""

    sheet: Sheet
    title: str
    t: list[float]
    dates: list[datetime] | None
    columns: dict[str, list[float]]
    rows: list[int]

    def label(self, row: int) -> str:
        return f"{self.dates[row]:%Y-%m-%d}" if self.dates else f"{self.t[row]:g}"

    def summary(self) -> dict[str, Any]:
        usual = usual_spacing(self.t)
        steps = [b - a for a, b in itertools.pairwise(self.t) if b > a]
        return self.sheet.summary() | {
            "time": self.title,
            "span": [self.label(0), self.label(-1)],
            "times": [self.t[0], self.t[-1]],
            "spacing": usual,
            "even": not (usual and any(is_uneven(step, usual) for step in steps)),
        }


def read_times(sheet: Sheet, names: Sequence[str], calendar: Calendar) -> TimeTable | None:
    """The columns `names` over time. None if the table has no times."""
    if sheet.is_wide and not all(sheet.find(name) is not None for name in names):
        sheet = sheet.melted()
        indices = dict.fromkeys(names, len(sheet.header) - 1)
        if len(names) > 1:
            sheet.warn(f"dates run across it, so it is one series, used for {' and '.join(names)}.")
    else:
        indices = {name: sheet.column(name) for name in names}
    if not (axis := find_time(sheet, calendar, set(indices.values()))):
        return None
    values = {name: sheet.numbers(index, blanks=True) for name, index in indices.items()}
    by_time = defaultdict(list)
    for row in sorted(range(len(axis.t)), key=axis.t.__getitem__):
        by_time[axis.t[row]].append(row)
    summed = [sheet.column(name) for name in sheet.selection.summed]
    refuse_mixed(sheet, list(by_time.values()), summed, {*axis.columns, *indices.values()})
    groups = list(by_time.values()) if summed else [[r] for rows in by_time.values() for r in rows]
    if summed:
        warn_of_sums(sheet, groups, summed, values)
    columns = {name: [total(column, rows) for rows in groups] for name, column in values.items()}
    return _table(sheet, axis, [rows[0] for rows in groups], columns)


def _table(
    sheet: Sheet, axis: TimeAxis, rows: list[int], columns: dict[str, list[float]]
) -> TimeTable:
    dates = axis.dates and [axis.dates[row] for row in rows]
    return TimeTable(sheet, axis.title, [axis.t[row] for row in rows], dates, columns, rows)


def require_times(sheet: Sheet, names: Sequence[str], calendar: Calendar) -> TimeTable:
    if table := read_times(sheet, names, calendar):
        return table
    raise sheet.error(
        None, "there is no time column", "name one t, day, time or date, or choose it with `time`"
    )


def total(column: list[float], rows: list[int]) -> float:
    if len(rows) == 1:
        return column[rows[0]] + 0.0
    given = [column[row] for row in rows if not math.isnan(column[row])]
    return math.fsum(given) if given else math.nan


class _Telling(NamedTuple):
    """A column of text, and how many rows it tells apart."""

    title: str
    rows: int
    examples: list[str]


def _telling_apart(sheet: Sheet, repeated: list[list[int]], besides: set[int]) -> list[_Telling]:
    """The columns whose text differs within some of the `repeated` sets of rows."""
    found = []
    for i in sorted(set(range(len(sheet.header))) - besides):
        cells = sheet.cells(i)
        seen = [{"" if is_blank(cells[r]) else cells[r] for r in rows} for rows in repeated[:200]]
        if texts := [s for s in seen if len(s) > 1 and not all(c == "" or is_number(c) for c in s)]:
            fullest = max(texts, key=len)
            examples = sorted(map(str, fullest), key=lambda text: (not text, text))
            found.append(_Telling(sheet.header[i], sum(map(len, texts)), examples))
    return found


def refuse_mixed(
    sheet: Sheet, groups: list[list[int]], summed: list[int], own: set[int], same: str = "time"
) -> None:
    """The rows of a group must not be told apart by text, but for that in the `summed` columns."""
    labels = [sheet.cells(i) for i in summed]
    alike = defaultdict(list)
    for number, rows in enumerate(groups):
        for row in rows if len(rows) > 1 else ():
            alike[number, *(key(column[row]) for column in labels)].append(row)
    if not (repeated := [rows for rows in alike.values() if len(rows) > 1]):
        return
    if telling := _telling_apart(sheet, repeated, own):
        # The column that tells the most apart; and names make a better example than their codes.
        best = max(telling, key=lambda column: (column.rows, len(column.examples[0])))
        title = best.title
        examples = best.examples
        titles = " and ".join([f"'{one.title}'" for one in telling if one.rows == best.rows][:4])
        raise sheet.error(
            repeated[0][1],
            f"rows with the same {same} differ in {titles}: {', '.join(examples[:5])}",
            f'choose with where = {{ "{title}" = "{examples[0]}" }}, or --where on the '
            'command line; "*" adds them up',
        )
    if summed or len(repeated) > len(groups) / 2:
        what = "added up too" if summed else "kept as replicates or jumps"
        sheet.warn(
            f"{len(repeated)} rows are repeated, and are {what}. `where` can choose among them."
        )


def warn_of_sums(
    sheet: Sheet, groups: list[list[int]], summed: list[int], values: dict[str, list[float]]
) -> None:
    """Of parts that are missing, and of a part that is itself the total of the others."""
    labels = [sheet.cells(i) for i in summed]
    for name, column in values.items():
        given = [[row for row in rows if not math.isnan(column[row])] for rows in groups]
        parts = max(map(len, given))
        if short := sum(0 < len(rows) < parts for rows in given):
            sheet.warn(
                f"{short} sums of '{name}' lack some of their {parts} parts, which count as 0."
            )
        halves = defaultdict[str, int](int)  # how often each part is half of the sum
        sums = 0
        for rows in given:
            if len(rows) > 2 and (whole := total(column, rows)) > 0:
                sums += 1
                largest = max(rows, key=column.__getitem__)
                label = " ".join(str(cells[largest]) for cells in labels)
                halves[label] += abs(2 * column[largest] - whole) <= 0.02 * whole
        for label, count in halves.items():
            if count > max(sums / 2, 2):
                sheet.warn(
                    f"'{label}' looks like the total of the other rows, which then count twice."
                )
