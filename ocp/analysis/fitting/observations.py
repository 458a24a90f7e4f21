"""The data that a fit uses: the rows within the horizon, and the cells that can count."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ocp.files.sheet import TIME_COLUMNS, read_sheet
from ocp.model.language.expression import walk
from ocp.model.problem import Problem
from ocp.model.structure import Calibration
from ocp.numerics.arrays import Array


@dataclass(frozen=True)
class Observations:
    """`values` has a column for each observed output, with NaN for a cell that is skipped."""

    t: Array
    values: Array
    notes: list[str]


def read_observations(problem: Problem, spec: Calibration, file: Path) -> Observations:
    sheet = read_sheet(file, [*TIME_COLUMNS, *spec.observe])
    values = np.column_stack(
        [sheet.numbers(sheet.column(name), blanks=True) for name in spec.observe]
    )
    t = np.array(sheet.times(problem.start, problem.model.date))
    order = np.argsort(t, kind="stable")
    t, values, notes = t[order], values[order], []
    inside = (t >= problem.start) & (t <= problem.end.guess)
    if not np.isfinite(values[inside]).any() or not (t[inside] > problem.start).any():
        raise sheet.error(
            None,
            f"no data lies in the window from {problem.start:g} to {problem.end.guess:g}: the "
            f"rows run from {t[0]:g} to {t[-1]:g}",
            "change start, end or date under [time], or check for empty columns",
        )
    if not inside.all():
        notes.append(
            f"{(~inside).sum()} of {len(t)} rows lie outside the horizon, and are left out."
        )
    before = np.append(min(problem.start, t[0]), t[:-1])
    for (name, formula), column in zip(spec.observe.items(), values.T, strict=True):
        ops = {node.op for node in walk(formula.node)}
        if "increase" in ops:
            if (repeats := np.flatnonzero(inside[1:] & (np.diff(t) == 0))).size:
                raise sheet.error(
                    int(order[repeats[0] + 1]),
                    "this time appears twice",
                    "keep one row for each time",
                )
            unknown = inside & ((before < problem.start) | (t == problem.start))
            if np.isfinite(column[unknown]).any():
                notes.append(
                    f"the first count of '{name}' is left out: it covers time before the start."
                )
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
    return Observations(t[inside], values[inside], notes)
