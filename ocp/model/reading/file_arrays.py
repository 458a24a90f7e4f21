"""Vectors and matrices from files."""

from __future__ import annotations

import math
from collections import defaultdict

from ocp.files.age_bands import band_in
from ocp.files.matrix import Block, read_block
from ocp.files.mixed_rows import refuse_mixed, total, warn_of_sums
from ocp.files.sheet import Sheet
from ocp.model.language.arrays import ExpressionArray, Group
from ocp.model.language.entry import Entry
from ocp.model.language.expression import number
from ocp.model.language.scope import Scope
from ocp.model.reading import labels
from ocp.model.reading.attached import attachment, read_selection, record, sheet_of
from ocp.model.reading.combining import Merging, Numbers, age_group, labels_in, usual_labels
from ocp.model.reading.shapes import axes_for, named_axes


def _rows_by_member(sheet: Sheet, keys: list[tuple[int, Group]], own: set[int]) -> list[list[int]]:
    """In the order of the members, or of their pairs. Several are those that `where` adds up."""
    places = [labels.places([*map(labels.written, sheet.cells(i))], group) for i, group in keys]
    cells = defaultdict(list)
    for row in range(len(sheet.rows)):
        cells[tuple(own[row] for own in places)].append(row)
    groups = [cells[place] for place in sorted(cells)]
    repeated = refuse_mixed(sheet, groups, own | {i for i, _ in keys}, "the same members")
    if len(groups) < math.prod(len(group.members) for _, group in keys):
        raise sheet.error(
            None, "some pairs of members have no row", "add them, with a 0 if need be"
        )
    if repeated and not sheet.selection.summed:
        raise sheet.error(repeated[0][1], "this member has a row already", "choose with `where`")
    return groups


def _from_long(sheet: Sheet, column: int, keys: list[tuple[int, Group]]) -> Numbers:
    """A row for each member, or for each pair of them, of which the first is the matrix's row."""
    values = sheet.numbers(column)
    groups = _rows_by_member(sheet, keys, {column})
    if sheet.selection.summed:
        warn_of_sums(sheet, groups, {sheet.header[column]: values})
    return Numbers(tuple(group for _, group in keys), [total(values, rows) for rows in groups])


def _from_wide(sheet: Sheet, across: Group, columns: list[int], groups: list[Group]) -> Numbers:
    """The `columns` are for the members of one group. The others label or describe the rows."""
    keys = [(i, group) for i, group in labels.labelled_by(sheet, groups) if i not in columns][:1]
    rows = _rows_by_member(sheet, keys, {*columns})
    values = {sheet.header[i]: sheet.numbers(i) for i in columns}
    if sheet.selection.summed:
        warn_of_sums(sheet, rows, values)
    others = (title for i, title in enumerate(sheet.header) if i not in columns)
    if left := [title for title in others if band_in(title)]:
        sheet.warn(f"the column '{left[0]}' is no member of {across.name}, and is left out.")
    axes = (*(group for _, group in keys), across)
    return Numbers(axes, [total(column, own) for own in rows for column in values.values()])


def _labels_of_sides(block: Block, groups: list[Group]) -> list[list[str]]:
    """Of a vector's one side, or of a matrix's rows and its columns. Either may be empty."""

    def most_matches(candidate: list[str]) -> int:
        return max((labels.matches(candidate, group) for group in groups), default=0)

    down = max(block.down, key=most_matches, default=[])
    height = len(block.rows)
    width = len(block.rows[0])
    if width == 1:
        return [down]
    if height == width:  # one set of labels serves both sides
        return [down or block.across, block.across or down]
    return [down, block.across]


def _from_block(block: Block, entry: Entry, scope: Scope, preferred: tuple[Group, ...]) -> Numbers:
    if len(block.rows) == 1:  # a row is read as a column
        block = Block(block.sheet, [[value] for value in block.rows[0]], [block.across], [])
    groups = [*preferred, *scope.groups.values()]
    shape = len(block.rows), len(block.rows[0])
    sides = _labels_of_sides(block, groups)
    axes: list[Group] = []
    for k, side in enumerate(sides):
        labelled = [group for group in groups if side and labels.matches(side, group) == shape[k]]
        named = [preferred[k]] if len(preferred) == len(sides) == 2 else preferred
        # Where `by` names several groups, the labels tell which side is which.
        candidates = labelled if len(preferred) > 1 and labelled else [*named, *labelled]
        fitting = [group for group in candidates if len(group.members) == shape[k]]
        axes += axes_for(entry, scope, [shape[k]], tuple(fitting[:1]), shape)
    orders = [labels.order(side, axis, block.sheet) for side, axis in zip(sides, axes, strict=True)]
    columns = orders[1] if len(orders) == 2 else [0]
    return Numbers(tuple(axes), [block.rows[i][j] for i in orders[0] for j in columns])


def _from_column(sheet: Sheet, entry: Entry, scope: Scope, preferred: tuple[Group, ...]) -> Numbers:
    column = sheet.column(entry["column"].text())
    keys = labels.labelled_by(sheet, [*preferred, *scope.groups.values()], column)
    groups = [group for _, group in keys]
    if groups and len(sheet.rows) > len(groups[0].members):
        return _from_long(sheet, column, keys if any(g.crosses for g in groups) else keys[:2])
    rows = [[value] for value in sheet.numbers(column)]
    down = [[*map(str, sheet.cells(i))] for i in range(len(sheet.header)) if i != column]
    return _from_block(Block(sheet, rows, down, []), entry, scope, preferred)


def _members_across(sheet: Sheet, groups: list[Group]) -> tuple[Group, list[int]] | None:
    """The first group that has a column for each of its members, with those columns."""
    for group in groups:
        places = labels.places(sheet.header, group)
        if len(group.members) > 1 and sorted(p for p in places if p is not None) == [
            *range(len(group.members))
        ]:
            return group, [places.index(i) for i in range(len(group.members))]
    return None


def _source(entry: Entry) -> Sheet | Block:
    selection = read_selection(entry)
    if entry["column"].given:
        return sheet_of(entry, [entry["column"].text()], selection)
    return read_block(*attachment(entry), selection)


def _numbers(source: Sheet | Block, entry: Entry, scope: Scope, by: tuple[Group, ...]) -> Numbers:
    if isinstance(source, Sheet):
        return _from_column(source, entry, scope, by)
    groups = [*by, *scope.groups.values()]
    titled = source.titled
    if titled and (found := _members_across(titled, groups)):
        group, columns = found
        is_plain = len(source.rows[0]) == len(columns) and not titled.selection.summed
        fits = len(source.rows) in (1, *(len(one.members) for one in groups))
        if not (is_plain and fits):
            return _from_wide(titled, group, columns, groups)
    return _from_block(source, entry, scope, by)


def _sheet_in(source: Sheet | Block) -> Sheet:
    return source if isinstance(source, Sheet) else source.sheet


def _bands_of(source: Sheet | Block, entry: Entry) -> list[str]:
    if isinstance(source, Sheet):
        return labels_in(source, [], source.column(entry["column"].text()))
    titled = source.titled
    return labels_in(titled, titled.header) if titled else labels_in(source.sheet, source.across)


def _size(source: Sheet | Block) -> int:
    if isinstance(source, Sheet):
        return len(source.rows)
    return max(len(source.rows), len(source.rows[0]))


def _in_bands(
    source: Sheet | Block, entry: Entry, scope: Scope, merging: Merging, by: tuple[Group, ...]
) -> Numbers:
    """Its values by the file's own bands."""
    by = tuple(merging.fine if group == merging.coarse else group for group in by)
    numbers = _numbers(source, entry, merging.within(scope), by or (merging.fine,))
    if merging.fine not in numbers.axes:
        raise entry.error("these values are not by age", "remove `combine`, or give `by`")
    return numbers


def read_weights(entry: Entry, scope: Scope, fine: Group) -> Numbers:
    """Populations by the `fine` bands. Their own file's may be finer still."""
    if not entry.is_table:
        raise entry.mismatch('populations in the same bands or finer, as in { file = "ages.csv" }')
    source = _source(entry.only("file", "column", "sheet", "where", "by"))
    sheet = _sheet_in(source)
    names = _bands_of(source, entry)
    if not names:
        same = _size(source) == len(fine.members)
        names = [*fine.members] if same else usual_labels(sheet, _size(source))
    banded = [name for name in fine.members if band_in(name)]
    merging = Merging.of(sheet, names, fine._replace(members=tuple(banded)))
    by = tuple(merging.coarse if g.name == fine.name else g for g in named_axes(entry, scope))
    found = merging.merged(_in_bands(source, entry, scope, merging, by))
    record(scope, entry, sheet)
    at = dict(zip(found.places(), found.values, strict=True))
    side = found.axes.index(merging.coarse)
    padded = Numbers(tuple(fine if axis == merging.coarse else axis for axis in found.axes), [])
    for place in padded.places():
        name = fine.members[place[side]]
        own = (*place[:side], banded.index(name), *place[side + 1 :]) if name in banded else None
        padded.values.append(at[own] if own else 0.0)
    return padded


def way_to_combine(entry: Entry) -> str | None:
    way = entry["combine"].choice("sum", "mean") if entry["combine"].given else None
    if (way == "mean") != entry["weights"].given:
        raise entry.error(
            'combine = "mean" and `weights` go together',
            'write combine = "mean", weights = { file = "population.csv" }',
        )
    return way


def _combined(source: Sheet | Block, entry: Entry, scope: Scope, by: tuple[Group, ...]) -> Numbers:
    sheet = _sheet_in(source)
    names = _bands_of(source, entry)
    weights = entry["weights"]
    if not names and weights.is_table:
        names = _bands_of(_source(weights), weights)
        names = names if len(names) == _size(source) else []
    merging = Merging.of(
        sheet, names or usual_labels(sheet, _size(source)), age_group(entry, scope)
    )
    numbers = _in_bands(source, entry, scope, merging, by)
    if not weights.given:
        return merging.merged(numbers)
    return merging.averaged(numbers, read_weights(weights, scope, merging.fine), weights)


def read_array(entry: Entry, scope: Scope, by: tuple[Group, ...]) -> ExpressionArray:
    """A vector or a matrix, in the order of its groups."""
    source = _source(entry)
    axes, values = (_combined if way_to_combine(entry) else _numbers)(source, entry, scope, by)
    record(scope, entry, _sheet_in(source))
    # Each distinct value is made into a node once, since most of a travel matrix is 0.
    nodes = {value: number(value) for value in set(values)}
    return ExpressionArray(axes, tuple(nodes[value] for value in values))
