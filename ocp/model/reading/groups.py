"""Values by group: expressions, lists, matrices and files."""

from __future__ import annotations

import itertools
import math

from ocp.model.language.arrays import ExpressionArray, Group, ShapeError, describe
from ocp.model.language.entry import Entry
from ocp.model.language.expression import Node
from ocp.model.language.scope import Formula, Scope
from ocp.model.reading.attached import FILE_KEYS
from ocp.model.reading.file_arrays import read_array
from ocp.model.reading.shapes import axes_for, named_axes

# By table, the most members that it may have in all.
MAX_MEMBERS = {"states": 50_000, "controls": 10_000, "constraints": 50_000, "triggers": 10_000}


def read_value(
    entry: Entry, scope: Scope, allowed: frozenset[str], preferred: tuple[Group, ...] = ()
) -> ExpressionArray:
    """An expression, a list, a list of lists, a file, or { value, by }."""
    if entry.is_table:
        by = named_axes(entry.only("value", "by", *FILE_KEYS), scope)
        value = read_array(entry, scope, by) if entry["file"].given else None
        unused = [key for key in (["value"] if value else FILE_KEYS) if entry[key].given]
        scope.warnings += [f"{entry[key].place}: this has no effect here." for key in unused]
        if value is None and entry["value"].is_table:
            raise entry["value"].mismatch("a number, an expression or a list")
        value = value or read_value(entry["value"], scope, allowed, by)
        # With one group, a matrix stays a matrix within that group.
        if len(by) > 1 or (by and len(value.axes) <= 1):
            value = fitted(value, by, entry, "`by`")
            count(value, entry, scope)
        return value.ordered() if any(axis.crosses for axis in value.axes) else value
    if not entry.is_list:
        return scope.expression(entry, allowed)
    return _read_list(entry, scope, allowed, preferred)


def _read_list(
    entry: Entry, scope: Scope, allowed: frozenset[str], preferred: tuple[Group, ...]
) -> ExpressionArray:
    cells = entry.elements("a list")
    shape = [len(cells)]
    while cells and cells[0].is_list:
        table = [row.elements("a row of the matrix, in brackets") for row in cells]
        shape.append(len(table[0]))
        if ragged := next((i for i, row in enumerate(table) if len(row) != shape[-1]), None):
            raise cells[ragged].error(
                f"this row has {len(table[ragged])} values, and the first has {shape[-1]}",
                "make them equal",
            )
        cells = list(itertools.chain(*table))
    axes = axes_for(entry, scope, shape, preferred)
    return ExpressionArray(axes, tuple(scope.formula(cell, allowed).node for cell in cells))


def limit_members(axes: tuple[Group, ...], entry: Entry, table: str) -> None:
    """Refuses an entry that passes its table's limit by itself, before its members are named."""
    size = math.prod(len(axis.members) for axis in axes)
    if size > MAX_MEMBERS[table]:
        raise entry.error(
            f"this has {size:,} members, which passes the limit of {MAX_MEMBERS[table]:,}",
            "use fewer groups",
        )


def count(value: ExpressionArray, entry: Entry, scope: Scope) -> None:
    """Refuses a value that is too large, before its members are named."""
    if value.op == "name" and (table := f"{scope.kinds[value.name]}s") in MAX_MEMBERS:
        limit_members(value.axes, entry, table)
    try:
        scope.spend(value)
    except ShapeError as error:
        raise entry.error(str(error), error.fix) from None


def broadcast(
    value: ExpressionArray, axes: tuple[Group, ...], entry: Entry, what: str
) -> tuple[Node, ...]:
    """A node of `value` for each member of `what`, which has these axes."""
    return fitted(value, axes, entry, what).nodes


def fitted(
    value: ExpressionArray, axes: tuple[Group, ...], entry: Entry, what: str
) -> ExpressionArray:
    """`value` by the `axes` of `what`."""
    found = value.broadcast_to(axes)
    if found is None:
        fix = (
            "use the same group"
            if axes
            else "add up with sum(), or give the state a list of initial values"
        )
        span = (0, len(str(entry.value)))
        raise entry.error(f"{what} is {describe(axes)}, but this is {value}", fix, span)
    return found


def value_for(name: str, entry: Entry, scope: Scope, allowed: frozenset[str]) -> ExpressionArray:
    """The entry's value, by the groups of `name`."""
    axes = scope.axes(name)
    return fitted(read_value(entry, scope, allowed, axes), axes, entry, name)


def by_member(name: str, entry: Entry, scope: Scope, allowed: frozenset[str]) -> dict[str, Formula]:
    """The entry's value for each member of `name`."""
    nodes = value_for(name, entry, scope, allowed).nodes
    return {
        member: Formula(node, entry)
        for member, node in zip(scope.members(name), nodes, strict=True)
    }
