"""The data that a fit uses: the rows within the horizon, and the cells that can count."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.files.periods import begins_a_month
from ocp.files.selection import SINCE_PREVIOUS, Selection
from ocp.files.sheet import read_sheet, source_of
from ocp.files.time_axis import is_uneven, usual_spacing
from ocp.files.time_columns import NAMES
from ocp.files.time_table import TimeTable, require_times
from ocp.files.time_titles import title_of
from ocp.model.language.expression import walk
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array


@dataclass(frozen=True)
class Observations:
    """`values` has a column for each observed output, with NaN for a cell that is skipped.

    `since` has the time at which each count begins, and `table` says what was read.
    """

    t: Array
    values: Array
    since: Array
    notes: list[str]
    table: dict[str, Any]
    final_row: float  # the time of the table's last value, within the horizon or not
    for_policy: Selection  # a policy beside the data has the same calendar of weeks

    @property
    def last(self) -> float:
        return float(self.t[np.isfinite(self.values).any(axis=1)].max(initial=self.t[0]))

    @property
    def spacing(self) -> float:
        return usual_spacing(np.unique(self.t).tolist()) or 1.0


def _note_beginnings(table: TimeTable, notes: list[str]) -> None:
    """Where dates look like the first days of the periods counted, and are read as their last."""
    dates = table.axis.dates or []
    monthly = len(dates) > 2 and all(map(begins_a_month, dates))
    if (monthly or title_of(table.axis.title).is_start) and not table.sheet.selection.count:
        notes.append(
            f"each count is taken to end at its '{table.axis.title}'. If it begins then, name that "
            "column 'month' or 'week starting', or add a column of ends."
        )


def _beginnings(table: TimeTable, name: str, start: float, notes: list[str]) -> Array:
    """When each count of the column `name` begins."""
    t = np.array(table.axis.t)
    period = table.sheet.selection.period
    if isinstance(period, float):
        return np.asarray(t - period)
    if period is None and table.sheet.selection.count and len(t) == 1:
        return np.array([start])
    rows = np.arange(len(t))
    given = rows[np.isfinite(table.columns[name])]
    counted = given if period == SINCE_PREVIOUS and len(given) else rows
    if (repeats := np.flatnonzero(np.diff(t[counted]) == 0)).size:
        row = table.rows[counted[repeats[0] + 1]]
        raise table.sheet.error(
            row, "this time appears twice", "keep one row for each time, or give `period`"
        )
    if table.axis.spans and period is None:
        return np.asarray(t - np.diff(table.axis.spans)[:, 0])
    _note_beginnings(table, notes)
    usual = usual_spacing(t[counted].tolist()) or t[counted[0]] - start
    since = t.copy()
    since[counted] = np.append(t[counted[0]] - usual, t[counted[:-1]])
    if period is None:
        gaps = [i for i in given if i and t[i] > start and is_uneven(t[i] - since[i], usual)]
        if gaps:
            shown = ", ".join(
                f"{table.axis.label(i - 1)} to {table.axis.label(i)}" for i in gaps[:4]
            )
            notes.append(
                f"the rows of '{name}' are mostly {usual:g} apart, but there are {len(gaps)} other "
                f"gaps ({shown}). A count is taken to cover the gap before it; if each covers "
                f"{usual:g}, give period = {usual:g}."
            )
        apart = usual_spacing(t[given].tolist()) or usual
        if is_uneven(apart, usual):
            notes.append(
                f"'{name}' has gaps: its counts are {apart:g} apart, with empty rows between. Each "
                f"is taken to cover {usual:g}; if it covers the gap, give period = {apart:g}."
            )
    return since


def _span(table: TimeTable) -> str:
    axis = table.axis
    times = f"{axis.t[0]:.10g} to {axis.t[-1]:.10g}"
    return f"{axis.label(0)} to {axis.label(-1)}, which is {times}" if axis.dates else times


def read_observations(
    problem: Problem, data: Any, chosen: Selection, until: float = math.inf
) -> Observations:
    """The keys in `chosen` replace those of [fit]. Rows after `until` are left out."""
    spec = problem.model.require_fit()
    end = min(problem.end.guess, until)
    selection = spec.selection | chosen
    file, content = source_of(data)
    sheet = read_sheet(file, [*NAMES, *spec.observe], content, selection)
    table = require_times(sheet, list(spec.observe), problem.calendar)
    t = np.array(table.axis.t)
    values = np.column_stack(list(table.columns.values()))
    start = problem.start
    notes = [*table.sheet.warnings]
    inside = (t >= start) & (t <= end)
    if not np.isfinite(values[inside]).any() or not (t[inside] > start).any():
        raise sheet.error(
            None,
            f"no data lies in the window from {start:g} to {end:g}: the "
            f"rows run from {_span(table)}",
            "change start, end or date under [time], or check for empty columns",
        )
    final_row = float(t[np.isfinite(values).any(axis=1)][-1])
    if not inside.all():
        where = "outside the horizon" + f" or after {until:g}" * (until < problem.end.guess)
        notes.append(f"{(~inside).sum()} of {len(t)} rows lie {where}, and are left out.")
    since = np.full(values.shape, start)
    counts = False
    for j, ((name, formula), column) in enumerate(zip(spec.observe.items(), values.T, strict=True)):
        ops = {node.op for node in walk(formula.node)}
        if "increase" in ops:
            since[:, j] = _beginnings(table, name, start, notes)
            counts = True
            unknown = inside & (since[:, j] < start - 1e-9 * (t - start)) | (t == start)
            if early := np.isfinite(column[unknown]).sum():
                which = f"{early} counts of '{name}' are" if early > 1 else f"count of '{name}' is"
                notes.append(f"the first {which} left out: it covers time before the start.")
            column[unknown] = np.nan
        column[~inside] = np.nan
        given = column[np.isfinite(column)]
        if not len(given):
            notes.append(f"column '{name}' has no data within the horizon.")
        if "cumulative" in ops and (falls := (np.diff(given) < 0).sum()):
            notes.append(
                f"the cumulative count '{name}' falls in {falls} of its rows; they are kept."
            )
        if spec.loss != "least_squares" and (negative := column < 0).any():
            notes.append(
                f"'{name}' is negative in {negative.sum()} of its rows, which cannot be counts; "
                "they are left out."
            )
            column[negative] = np.nan
    if selection.count and not counts:
        notes.append(
            "the rows are counted as new cases, but nothing is observed through increase()."
        )
    elif selection.period and not counts:
        notes.append("`period` has no effect, since nothing is observed through increase().")
    since = since[inside].clip(start)
    for_policy = Selection(weeks=selection.weeks)
    return Observations(
        t[inside], values[inside], since, notes, table.summary(), final_row, for_policy
    )
