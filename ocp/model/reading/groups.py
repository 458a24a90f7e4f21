"""[groups], and values by group: lists, matrices, files and time series."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from ocp.errors import InputError, suggest
from ocp.files.sheet import TIME_COLUMNS, Sheet, read_matrix, read_sheet
from ocp.model.language.arrays import ExpressionArray, Group, ShapeError, describe
from ocp.model.language.entry import Entry
from ocp.model.language.expression import Node, number
from ocp.model.language.scope import Formula, Scope
from ocp.model.structure import Series

MAX_MEMBERS = 200


def read_groups(table: Entry) -> dict[str, Group]:
    groups = {}
    for name, entry in table.items():
        items = entry.elements('a list of names, such as ["0-19", "20-64", "65+"]')
        members = tuple(
            str(item.value) if type(item.value) is int else item.text().strip() for item in items
        )
        if not 1 <= len(members) <= MAX_MEMBERS:
            raise entry.error(
                f"the group has {len(members)} members",
                f"give from 1 to the limit of {MAX_MEMBERS}",
            )
        for i, member in enumerate(members):
            if (
                not member
                or set(member) & set("[],")
                or not member.isprintable()
                or member in members[:i]
            ):
                raise items[i].error(
                    f"{member!r} cannot name a member",
                    "give each its own name, without brackets or commas",
                )
        groups[name] = Group(name, members)
    return groups


def named_axes(entry: Entry, scope: Scope) -> tuple[Group, ...]:
    """The group that `by` names, if the entry has that key."""
    if not (entry.is_table and entry["by"].given):
        return ()
    if (name := entry["by"].text()) not in scope.groups:
        raise entry["by"].error(f"unknown group '{name}'", suggest(name, scope.groups))
    return (scope.groups[name],)


def _axes(
    entry: Entry, scope: Scope, shape: Sequence[int], preferred: tuple[Group, ...]
) -> tuple[Group, ...]:
    """For each length, the preferred group or else the first that has so many members."""
    axes = []
    for length in shape:
        groups = [*preferred, *scope.groups.values()]
        if not (fitting := [group for group in groups if len(group.members) == length]):
            sizes = ", ".join(
                f"{group.name} has {len(group.members)}" for group in scope.groups.values()
            )
            raise entry.error(
                f"this has {' x '.join(map(str, shape))} values, but "
                f"{sizes or 'there is no [groups] table'}",
                "give one value for each member of a group",
            )
        axes.append(fitting[0])
    return tuple(axes)


def _attached(entry: Entry) -> tuple[Path, bytes]:
    name = entry["file"].text()
    try:
        return entry.source.folder / name, entry.source.attachment(name)
    except InputError as error:
        message, _, fix = str(error).rpartition("\n    ")
        raise entry["file"].error(message, f"{fix}; paths start at the problem file") from None


def sheet_of(entry: Entry, columns: Sequence[str]) -> Sheet:
    path, content = _attached(entry)
    return read_sheet(path, columns, content)


def _order(labels: list[str], group: Group) -> list[int]:
    """Labels that name the group's members put the file's rows in the group's order."""
    members = group.members
    return (
        [labels.index(m) for m in members]
        if sorted(labels) == sorted(members)
        else [*range(len(members))]
    )


def _matrix(entry: Entry, scope: Scope, preferred: tuple[Group, ...]) -> ExpressionArray:
    if entry["column"].given:
        sheet = sheet_of(entry, [entry["column"].text()])
        rows = [[value] for value in sheet.numbers(sheet.column(entry["column"].text()))]
        down, across = [str(cell) for cell in sheet.cells(0)], list[str]()
    else:
        rows, down, across = read_matrix(*_attached(entry))
    if len(rows) == 1:
        rows, down, across = [[value] for value in rows[0]], across, down
    axes = _axes(entry, scope, [len(rows), len(rows[0])][: 1 + (len(rows[0]) > 1)], preferred)
    columns = _order(across, axes[1]) if len(axes) > 1 else [0]
    return ExpressionArray(
        axes, tuple(number(rows[i][j]) for i in _order(down, axes[0]) for j in columns)
    )


def read_value(
    entry: Entry, scope: Scope, allowed: frozenset[str], preferred: tuple[Group, ...] = ()
) -> ExpressionArray:
    """An expression, a list, a list of lists, a file, or { value, by }."""
    if entry.is_table:
        by = named_axes(entry.only("value", "by", "file", "column"), scope)
        value = _matrix(entry, scope, by) if entry["file"].given else None
        if value is None and entry["value"].is_table:
            raise entry["value"].mismatch("a number, an expression or a list")
        value = value or read_value(entry["value"], scope, allowed, by)
        return (
            ExpressionArray(by, broadcast(value, by, entry, "`by`"))
            if by and len(value.axes) < 2
            else value
        )
    if not entry.is_list:
        return scope.expression(entry, allowed)
    rows = entry.elements("a list")
    shape, cells = [len(rows)], rows
    if rows and rows[0].is_list:
        table = [row.elements("a row of the matrix, in brackets") for row in rows]
        shape, cells = [len(rows), len(table[0])], list(itertools.chain(*table))
        if ragged := next((i for i, row in enumerate(table) if len(row) != shape[1]), None):
            raise rows[ragged].error(
                f"this row has {len(table[ragged])} values, and the first has {shape[1]}",
                "make them equal",
            )
    axes = _axes(entry, scope, shape, preferred)
    try:
        scope.spend(len(cells))
    except ShapeError as error:
        raise entry.error(str(error), error.fix) from None
    return ExpressionArray(axes, tuple(scope.formula(cell, allowed).node for cell in cells))


def broadcast(
    value: ExpressionArray, axes: tuple[Group, ...], entry: Entry, what: str
) -> tuple[Node, ...]:
    """A node of `value` for each member of `what`, which has these axes."""
    nodes = value.broadcast_to(axes)
    if nodes is None:
        fix = (
            "use the same group"
            if axes
            else "add up with sum(), or give the state a list of initial values"
        )
        span = (0, len(str(entry.value)))
        raise entry.error(f"{what} is {describe(axes)}, but this is {value}", fix, span)
    return nodes


def by_member(name: str, entry: Entry, scope: Scope, allowed: frozenset[str]) -> dict[str, Formula]:
    """The entry's value for each member of `name`."""
    nodes = broadcast(read_value(entry, scope, allowed), scope.axes(name), entry, name)
    return {
        member: Formula(node, entry)
        for member, node in zip(scope.members(name), nodes, strict=True)
    }


def _columns(entry: Entry) -> list[str]:
    column = entry["column"]
    return (
        [item.text() for item in column.elements("a list")] if column.is_list else [column.text()]
    )


def is_series(entry: Entry) -> bool:
    """A column of a file is a series if the file has a time column, and otherwise a vector."""
    if not (entry.is_table and entry["column"].given):
        return False
    sheet = sheet_of(entry, [*TIME_COLUMNS, *_columns(entry)])
    return any(sheet.find(name) is not None for name in TIME_COLUMNS)


def read_series(name: str, entry: Entry, scope: Scope, date: datetime | None) -> dict[str, Series]:
    entry.only("file", "column", "by", "interpolation")
    columns, stepped = (
        _columns(entry),
        entry["interpolation"].choice("linear", "previous") != "linear",
    )
    sheet = sheet_of(entry, [*TIME_COLUMNS, *columns])
    times, dated = sheet.times(0, date), sheet.is_dated()
    axes = (
        _axes(entry["column"], scope, [len(columns)], named_axes(entry, scope))
        if entry["column"].is_list
        else ()
    )
    found = {}
    for member, column in zip(scope.place(name, axes), columns, strict=True):
        pairs = zip(times, sheet.numbers(sheet.column(column), blanks=True), strict=True)
        points = sorted(
            (pair for pair in pairs if not math.isnan(pair[1])), key=lambda pair: pair[0]
        )
        if not points:
            raise sheet.error(None, f"column '{column}' is empty", "add its values")
        given, values = zip(*points, strict=True)
        found[member] = Series(entry, given, values, stepped, dated)
    return found
