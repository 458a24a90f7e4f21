"""The [past] table, and the record that it names."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from datetime import date, datetime

from ocp.files.time_axis import Calendar
from ocp.files.time_table import TimeTable
from ocp.model.language.entry import Entry
from ocp.model.member_texts import some
from ocp.model.reading import attached
from ocp.model.reading.policy_sheet import PolicyReader, joins_distant_rows
from ocp.model.record import Record
from ocp.model.structure import Model


def _time(entry: Entry, calendar: Calendar) -> float:
    moment = None
    if isinstance(entry.value, date | str):
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(str(entry.value)).replace(tzinfo=None)
    if not moment:
        return entry.number("a time, or a date such as 2027-05-24")
    if not calendar.first_date:
        raise entry.error(
            "this date cannot be placed", "add the date of the start under [time], or give a time"
        )
    return calendar.clock(calendar.first_date, True)(moment)


def read_past(model: Model, calendar: Calendar, off: Mapping[str, float]) -> Record:
    """`off` has each control's value for the times that no row covers."""
    entry = model.root["past"].only("file", "hold", "until", "sheet", "where", "time", "weeks")
    hold = entry["hold"]
    if hold.given and not isinstance(hold.value, bool):
        raise hold.mismatch("true or false")
    reader = PolicyReader(model, calendar, off)
    sheet = reader.sheet(*attached.attachment(entry), attached.read_selection(entry))
    free = model.free_states
    columns, axis = reader.columns(sheet, free, bool(hold.value), strict=True)
    t = columns["t"]
    start = calendar.start
    now = _time(entry["until"], calendar) if entry["until"].given else float(t[-1])
    slack = 1e-6 * abs(now - start)
    if t[0] > start + slack or t[-1] < now - slack:
        raise entry["file"].error(
            f"the record runs from {t[0]:g} to {t[-1]:g}",
            f"add rows so that it covers {start:g} to {now:g}",
        )
    if unknown := [name for name in free if name not in columns]:
        raise entry["file"].error(
            f"the initial value of {some(unknown)} lies in the past, so it cannot be chosen",
            "add a column with its value, or fix it under [states]",
        )
    if not hold.given and joins_distant_rows(columns):
        sheet.warn("straight lines join its rows; hold = true keeps each value until the next.")
    if idle := [name for name in model.controls if name not in columns]:
        sheet.warn(f"there is no column for {some(idle)}, which was then off in the past.")
    attached.record(model.scope, entry, TimeTable(sheet, axis, {}, []))
    controls = {name: columns[name] for name in model.controls if name in columns}
    values = {name: float(columns[name][0]) for name in (*model.decided, *free) if name in columns}
    return Record(entry, start, now, t, controls, values)
