"""The one rule on rows: a column that tells them apart is used, or the refusal names it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ocp.files.cells import is_blank, is_number
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.files.time_axis import TimeAxis

_LOOKED_AT = 200  # sets of rows
_REPLICATES = {"rep", "replicate", "replication", "repeat"}
_RESOLUTIONS = {
    *("day", "daily", "week", "weekly", "month", "monthly"),
    *("quarter", "quarterly", "year", "yearly", "annual"),
}


class _Telling(NamedTuple):
    """A column, and how many rows it tells apart."""

    title: str
    rows: int
    examples: list[str]


def _labels_within(cells: list[object], sets: list[list[int]]) -> list[set[object]]:
    return [{"" if is_blank(cells[row]) else cells[row] for row in rows} for rows in sets]


def _telling(title: str, within: list[set[object]]) -> _Telling:
    fullest = max(within, key=len)
    examples = sorted(map(str, fullest), key=lambda text: (not text, text))
    return _Telling(title, sum(len(labels) for labels in within if len(labels) > 1), examples)


def _by_text(sheet: Sheet, sets: list[list[int]], columns: Iterable[int]) -> list[_Telling]:
    """The columns whose text differs within some of these `sets` of rows."""
    found = []
    for i in columns:
        within = _labels_within(sheet.cells(i), sets)
        texts = [s for s in within if len(s) > 1 and not all(c == "" or is_number(c) for c in s)]
        if texts:
            found.append(_telling(sheet.header[i], texts))
    return found


def _by_codes(sheet: Sheet, sets: list[list[int]], columns: Iterable[int]) -> list[_Telling]:
    """The columns of numbers that label the rows, as years or districts' codes do.

    Unlike a measurement, a code takes the same few values in every set. Together, such columns
    leave no two rows of a set alike.
    """
    codes = {}
    for i in columns:
        within = _labels_within(sheet.cells(i), sets)
        most = max(map(len, within))
        if most > 1 and len(set().union(*within)) <= 1.5 * most:
            codes[i] = within
    rows = [*zip(*map(sheet.cells, codes), strict=True)]
    if not codes or any(len({rows[row] for row in own}) < len(own) for own in sets):
        return []
    if any(key(sheet.header[i]) in _REPLICATES for i in codes):
        return []
    return [_telling(sheet.header[i], within) for i, within in codes.items()]


def _may_be_jumps(groups: list[list[int]]) -> bool:
    """Whether the rows are in order, and no time but an inner one has a second."""
    rows = [row for own in groups for row in own]
    return len(groups[0]) == 1 and max(map(len, groups)) == 2 and rows == sorted(rows)


def _refusal(sheet: Sheet, row: int, what: str, telling: list[_Telling], adds: bool) -> Exception:
    # The column that tells the most apart; and names make a better example than their codes.
    best = max(telling, key=lambda column: (column.rows, len(column.examples[0])))
    titles = " and ".join([f"'{one.title}'" for one in telling if one.rows == best.rows][:4])
    fix = f'choose with where = {{ "{best.title}" = "{best.examples[0]}" }}, or --where on the '
    fix += "command line" + '; "*" adds them up' * adds
    return sheet.error(row, f"{what} differ in {titles}: {', '.join(best.examples[:5])}", fix)


def refuse_mixed(
    sheet: Sheet,
    groups: list[list[int]],
    own: set[int],
    same: str = "the same time",
    adds: bool = True,
) -> list[list[int]]:
    """No column may tell the rows of a group apart, but those that `where` adds up and the `own`.

    Returns the sets of rows that nothing tells apart. With `adds`, a refusal offers to add them up.
    """
    labels = [sheet.cells(sheet.column(name)) for name in sheet.selection.summed]
    alike = defaultdict(list)
    for number, rows in enumerate(groups):
        for row in rows if len(rows) > 1 else ():
            alike[number, *(key(column[row]) for column in labels)].append(row)
    if not (repeated := [rows for rows in alike.values() if len(rows) > 1]):
        return []
    others = sorted(set(range(len(sheet.header))) - own)
    telling = _by_text(sheet, repeated[:_LOOKED_AT], others)
    if not telling and not _may_be_jumps(groups):
        telling = _by_codes(sheet, repeated[:_LOOKED_AT], others)
    if telling:
        raise _refusal(sheet, repeated[0][1], f"rows with {same}", telling, adds)
    return repeated


def refuse_overlaps(sheet: Sheet, axis: TimeAxis, rows: Sequence[int], own: set[int]) -> None:
    """The periods of these `rows` must be the same or apart, as a year and its weeks are not."""
    if not axis.spans:
        return
    pairs = []
    latest = None  # of the rows so far, that which ends last
    for span, row in sorted({axis.spans[row]: row for row in rows}.items()):
        if latest is not None and span.begin < axis.spans[latest].end:
            pairs.append([latest, row])
        if latest is None or span.end > axis.spans[latest].end:
            latest = row
    if not pairs:
        return
    others = sorted(set(range(len(sheet.header))) - own - {*axis.columns})
    earlier, row = pairs[0]
    pairs = pairs[:_LOOKED_AT]
    if telling := _by_text(sheet, pairs, others) or _by_codes(sheet, pairs, others):
        raise _refusal(sheet, row, "rows whose periods overlap", telling, False)
    raise sheet.error(
        row,
        f"this row's period overlaps that on line {sheet.rows[earlier][0]}",
        f"check '{axis.title}', and leave out any row that is a total of others",
    )


def refuse_mixed_resolutions(sheet: Sheet, own: set[int]) -> None:
    """A column that says Week in some rows and Year in others tells them apart at any dates."""
    for i in sorted(set(range(len(sheet.header))) - own):
        if key(sheet.cells(i, 1)[0]) in _RESOLUTIONS:
            words = Counter(map(str, sheet.cells(i)))
            if len(keys := set(map(key, words))) > 1 and keys <= _RESOLUTIONS:
                commonest = [word for word, _ in words.most_common()]
                row = sheet.cells(i).index(commonest[1])
                telling = _Telling(sheet.header[i], len(sheet.rows), commonest)
                raise _refusal(sheet, row, "the rows' periods", [telling], False)


def total(column: list[float], rows: list[int]) -> float:
    if len(rows) == 1:
        return column[rows[0]] + 0.0
    given = [column[row] for row in rows if not math.isnan(column[row])]
    return math.fsum(given) if given else math.nan


def warn_of_sums(
    sheet: Sheet, groups: list[list[int]], values: dict[str, list[float]], complete: bool = True
) -> None:
    """Of a part that is the total of the others; and of missing ones, if sums are `complete`."""
    labels = [sheet.cells(sheet.column(name)) for name in sheet.selection.summed]
    for name, column in values.items():
        given = [[row for row in rows if not math.isnan(column[row])] for rows in groups]
        parts = max(map(len, given))
        if complete and (short := sum(0 < len(rows) < parts for rows in given)):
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
