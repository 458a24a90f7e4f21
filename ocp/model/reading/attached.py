"""The files that a problem names: which part of each is meant, and a record of what was read."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ocp.errors import InputError
from ocp.files.periods import WEEK_CALENDARS
from ocp.files.selection import EVERY, SINCE_PREVIOUS, Selection
from ocp.files.sheet import Sheet, read_sheet
from ocp.files.time_table import TimeTable
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Scope

_OF_TIME = ("time", "period", "weeks", "count")
CHOOSING = ("sheet", "where", *_OF_TIME)
FILE_KEYS = ("file", "column", *CHOOSING, "combine", "weights")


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
    weeks = table["weeks"].choice(*WEEK_CALENDARS) if table["weeks"].given else None
    if table["count"].given and not isinstance(table["count"].value, bool):
        raise table["count"].mismatch("true or false")
    return Selection(sheet, tuple(where), time, period, weeks, bool(table["count"].value))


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
    if isinstance(source, Sheet):
        if sheet.selection.count:
            raise entry["count"].error(
                "rows can be counted only over time, for a series or a fit", "remove `count`"
            )
        unused = [key for key in _OF_TIME if getattr(sheet.selection, key)]
        scope.warnings += [f"{entry[key].place}: this has no effect here." for key in unused]
    scope.tables[entry.title] = source.summary() | {"file": entry["file"].text()}
    scope.warnings += [warning for warning in sheet.warnings if warning not in scope.warnings]
