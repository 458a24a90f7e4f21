"""A policy's table as columns over time. It may be long, with a column for each group."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ocp.errors import suggest
from ocp.files.cells import is_blank
from ocp.files.mixed_rows import refuse_mixed, refuse_overlaps
from ocp.files.sheet import Sheet
from ocp.files.time_axis import TimeAxis
from ocp.files.time_table import rows_by_time
from ocp.model.language.arrays import Group
from ocp.model.language.expression import family_of
from ocp.model.member_texts import some
from ocp.model.reading import labels
from ocp.model.reading.member_series import key_columns
from ocp.model.structure import Model

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Columns = dict[str, Array]  # by name, with the times under t


class Key(NamedTuple):
    """A `column` that names a member of a group. `members` has each row's, or None for all."""

    column: int
    members: list[int | None]


def keys_of(sheet: Sheet, model: Model, besides: set[int]) -> dict[Group, Key]:
    groups = tuple(model.scope.groups.values())
    found = {}
    for group, column in zip(groups, key_columns(sheet, groups, besides), strict=True):
        if column is None or column in besides:
            continue
        cells = [*map(labels.written, sheet.cells(column))]
        members = labels.places(cells, group)
        strangers = [i for i, member in enumerate(members) if member is None and cells[i]]
        if not strangers:
            found[group] = Key(column, members)
        elif sheet.find(group.name) == column or not _is_numeric(cells):
            raise sheet.error(
                strangers[0],
                f"'{cells[strangers[0]]}' in column '{sheet.header[column]}' is no member of "
                f"{group.name}",
                suggest(cells[strangers[0]], group.members),
            )
    return found


def _is_numeric(cells: list[str]) -> bool:
    return all(cell.replace(".", "").lstrip("-").isdigit() or is_blank(cell) for cell in cells)


class PolicyRows:
    """The rows of a `sheet`. `found` has the column of each name that the policy gives.

    Where no row covers a time, a control has its value in `off`.
    """

    def __init__(
        self,
        sheet: Sheet,
        model: Model,
        off: Mapping[str, float],
        axis: TimeAxis,
        found: dict[str, int],
        keys: dict[Group, Key],
    ) -> None:
        self._sheet = sheet
        self._model = model
        self._off = off
        self._axis = axis
        self._found = found
        self._keys = keys
        self._own = {*axis.columns, *found.values()}
        self._values = {
            column: np.array(sheet.numbers(column, blanks=bool(keys)))
            for column in set(found.values())
        }
        self._indexes: dict[tuple[Group, ...], dict[tuple[int | None, ...], list[int]]] = {}
        self._refuse_mixed_rows()

    def _refuse_mixed_rows(self) -> None:
        """No column but those of the groups may tell rows of one time apart."""
        sheet = self._sheet
        if sheet.selection.summed:
            raise sheet.error(
                None, "a policy's rows cannot be added up", "keep one value in `where`"
            )
        own = self._own | {key.column for key in self._keys.values()}
        groups = []
        for rows in self._index(tuple(self._keys)).values():
            refuse_overlaps(sheet, self._axis, rows, own)
            groups += rows_by_time(self._axis, rows)
        same = "the same time" + " and members" * bool(self._keys)
        known = {*self._model.scope.kinds, *self._model.outcomes}
        results = {
            i for i, title in enumerate(sheet.header) if title.removeprefix("costate_") in known
        }
        repeated = refuse_mixed(sheet, groups, own | results, same, adds=False)
        if len(repeated) == len(groups) > 1 and not self._keys and not results - own:
            raise sheet.error(
                repeated[0][1],
                "every time has several rows, and no column tells them apart",
                "add a column that names each row's member, or keep one row for each time",
            )

    def _index(self, groups: tuple[Group, ...]) -> dict[tuple[int | None, ...], list[int]]:
        """The rows, by the members of these `groups` that they name."""
        if groups not in self._indexes:
            index = defaultdict(list)
            columns = [self._keys[group].members for group in groups]
            for row in range(len(self._sheet.rows)):
                index[tuple(column[row] for column in columns)].append(row)
            self._indexes[groups] = index
        return self._indexes[groups]

    def _rows_of(self, name: str) -> list[int]:
        """Those that give `name` a value. One that names no member is for all of them."""
        column = self._found[name]
        axes = self._model.scope.axes(family_of(name))
        members = name.partition("[")[2].removesuffix("]").split(",")
        is_own = self._sheet.header[column] == name
        pairs = [] if is_own or not axes else zip(axes, members, strict=True)
        own = {
            axis: labels.places([member], axis)[0] for axis, member in pairs if axis in self._keys
        }
        index = self._index(tuple(own))
        wanted: list[tuple[int | None, ...]] = [()]
        for member in own.values():
            wanted = [(*so_far, one) for so_far in wanted for one in (member, None)]
        rows = sorted(row for members in wanted for row in index.get(members, ()))
        return [row for row in rows if not np.isnan(self._values[column][row])]

    def _one_for_each_time(self, name: str) -> list[int]:
        """A control that is not by some group has the same value in the rows of all its members."""
        sheet = self._sheet
        column = self._found[name]
        values = self._values[column]
        rows = self._rows_of(name)
        refuse_overlaps(sheet, self._axis, rows, self._own)
        groups = rows_by_time(self._axis, rows)
        if differing := [own for own in groups if len(own) > 1 and np.ptp(values[own])]:
            first = differing[0][0]
            other = next(row for row in differing[0] if values[row] != values[first])
            keys = self._keys.values()
            telling = [key.column for key in keys if key.members[first] != key.members[other]]
            why = f"'{sheet.header[telling[0]]}' tells them apart" if telling else "they differ"
            raise sheet.error(
                other,
                f"{name} has a value for this time on line {sheet.rows[first][0]} too, and {why}",
                "keep one of them, or give the control a `by` for that column's group",
            )
        return [own[0] for own in groups]

    def _rows_by_name(self) -> dict[str, Index]:
        if not self._keys:
            t = np.array(self._axis.t)
            if (back := np.flatnonzero(np.diff(t) < 0)).size:
                raise self._sheet.error(
                    int(back[0]) + 1, "the time goes back", "sort the rows by time"
                )
            return dict.fromkeys(self._found, np.arange(len(t)))
        rows = {name: self._one_for_each_time(name) for name in self._found}
        return {name: np.array(own) for name, own in rows.items() if own}

    def _held(self, begins: Array, ends: Array | None, rows: dict[str, Index]) -> Columns:
        """Each value lasts until its row's end, or else until the control's next row."""
        edges = np.unique(begins if ends is None else np.append(begins, ends))
        last = edges[-1]
        # A last row that has no length is the value at the final instant.
        starts = edges if begins.max() == last else edges[:-1]
        columns = {"t": np.column_stack([starts, np.append(starts[1:], last)]).ravel()}
        idle = []
        for name, own in rows.items():
            latest = begins[own].searchsorted(starts, "right") - 1
            row = own[latest.clip(0)]
            covered = latest >= 0
            if ends is not None:
                covered &= (starts < ends[row]) | (ends[row] == last)
            values = self._values[self._found[name]][row]
            if name in self._off and not covered.all():
                values = np.where(covered, values, self._off[name])
                idle.append(name)
            columns[name] = values.repeat(2)
        if idle:
            self._sheet.warn(f"no row covers some of the time for {some(idle)}, which is then off.")
        return columns

    def columns(self, hold: bool) -> Columns:
        """With `hold`, or with periods, values are held. Otherwise straight lines join them."""
        axis = self._axis
        rows = self._rows_by_name()
        if axis.spans:
            begins, ends = np.array(axis.spans).T
            return self._held(begins, ends, rows)
        t = np.array(axis.t)
        times = np.unique(t) if self._keys else t
        if short := [name for name, own in rows.items() if len(own) < len(times)]:
            how = "keeps its value" if hold else "is interpolated"
            self._sheet.warn(
                f"some times have no row for {some(short)}. A missing row is not 0: each {how} "
                "between its own rows."
            )
        if hold:
            return self._held(t, None, rows)
        values = {name: self._values[self._found[name]][own] for name, own in rows.items()}
        if self._keys:
            values = {name: np.interp(times, t[own], values[name]) for name, own in rows.items()}
        return {"t": times, **values}
