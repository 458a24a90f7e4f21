"""How a table's rows become a function of time: as levels, or as amounts."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable

from ocp.files.dating import OWN_PERIODS
from ocp.files.periods import begins_a_month, months_after, months_between
from ocp.files.time_axis import Span, TimeAxis, is_uneven, usual_spacing
from ocp.files.time_table import TimeTable

INTERPOLATIONS = ("linear", "previous", "cumulative", "spread")
OF_AMOUNTS = ("cumulative", "spread")

Points = list[tuple[float, float]]  # times and values

_CHOICES = (
    'Give interpolation = "linear" to confirm that, "previous" for steps, "cumulative" for the '
    'running total of amounts, or "spread" for amounts as a rate.'
)


def _counts_padded(table: TimeTable, points: Points) -> Points:
    """A line list has no cases before its first period, or after its last."""
    if not table.sheet.selection.count:
        return points
    step = usual_spacing([t for t, _ in points]) or 1
    return [(points[0][0] - step, 0.0), *points, (points[-1][0] + step, 0.0)]


def _linear(table: TimeTable, axis: TimeAxis, values: list[float]) -> Points:
    return _counts_padded(table, [*zip(axis.t, values, strict=True)])


def _previous(table: TimeTable, axis: TimeAxis, values: list[float]) -> Points:
    if not axis.spans:
        return _linear(table, axis, values)
    gaps = [i for i, (a, b) in enumerate(itertools.pairwise(axis.spans)) if a.end < b.begin]
    if gaps:
        table.sheet.warn(
            f"no row covers the time after {axis.label(gaps[0])}, so the value before it holds "
            "until the next row."
        )
    begins = [span.begin for span in axis.spans]
    return _counts_padded(table, [*zip(begins, values, strict=True)])


def _cumulative(table: TimeTable, axis: TimeAxis, values: list[float]) -> Points:
    if axis.spans and not table.sheet.selection.count:
        table.sheet.warn("each amount is taken to arrive on the last day of its period.")
    return [(-math.inf, 0.0), *zip(axis.t, itertools.accumulate(values), strict=True)]


def _last_length(table: TimeTable, axis: TimeAxis) -> float:
    """That of the last row's period: the usual one, which may be so many months."""
    usual = usual_spacing(axis.t) or usual_spacing(table.axis.t)
    if not usual:
        raise table.sheet.error(
            None, "a single row has no next row to be spread until", "give `period`, its length"
        )
    if axis.dates and len(axis.dates) > 1 and all(map(begins_a_month, axis.dates)):
        before, last = axis.dates[-2:]
        after = months_after(last, months_between(before, last))
        return (axis.t[-1] - axis.t[-2]) * ((after - last) / (last - before))
    return usual


def _spans(table: TimeTable, axis: TimeAxis) -> list[Span]:
    period = table.sheet.selection.period
    if isinstance(period, float) and not table.sheet.selection.count:
        begins = [span.begin for span in axis.spans] if axis.spans else axis.t
        return [Span(begin, begin + period) for begin in begins]
    if axis.spans:
        return axis.spans
    if table.sheet.selection.count:  # as in a fit, a day's cases lead up to its date
        return [Span(t - _last_length(table, axis), t) for t in axis.t[:1]] + [
            Span(*pair) for pair in itertools.pairwise(axis.t)
        ]
    if isinstance(period, str):  # since the previous row
        edges = [axis.t[0] - _last_length(table, axis), *axis.t]
    else:
        edges = [*axis.t, axis.t[-1] + _last_length(table, axis)]
    return [Span(*pair) for pair in itertools.pairwise(edges)]


def _spread(table: TimeTable, axis: TimeAxis, values: list[float]) -> Points:
    """Where periods overlap, their rates add up."""
    opening: dict[float, dict[int, float]] = defaultdict(dict)
    closing = defaultdict(list)
    for row, ((begin, end), amount) in enumerate(zip(_spans(table, axis), values, strict=True)):
        if end <= begin:
            raise table.sheet.error(
                None, f"the period to {axis.label(row)} has no length", "correct its start or end"
            )
        opening[begin][row] = amount / (end - begin)
        closing[end].append(row)
    points = [(-math.inf, 0.0)]
    rates: dict[int, float] = {}
    for t in sorted({*opening, *closing}):
        rates |= opening[t]
        for row in closing[t]:
            del rates[row]
        if math.isclose(t, points[-1][0], rel_tol=1e-12, abs_tol=1e-12):
            t = points.pop()[0]
        points.append((t, math.fsum(rates.values())))
    return points


_WAYS: dict[str, Callable[[TimeTable, TimeAxis, list[float]], Points]] = {
    "linear": _linear,
    "previous": _previous,
    "cumulative": _cumulative,
    "spread": _spread,
}


def points_of(table: TimeTable, column: str, interpolation: str) -> Points:
    """Straight lines join them if `interpolation` is linear. Otherwise each value holds."""
    values = table.columns[column]
    given = [row for row, value in enumerate(values) if not math.isnan(value)]
    if not given:
        raise table.sheet.error(None, f"column '{column}' is empty", "add its values")
    return _WAYS[interpolation](table, table.axis.at(given), [values[row] for row in given])


def warn_if_in_doubt(table: TimeTable, name: str) -> None:
    """For a series with no `interpolation`. Deliveries come unevenly, and measurements seldom."""
    lead = f"straight lines join the rows of {name}"
    if table.axis.kind == OWN_PERIODS:
        table.sheet.warn(f"{lead} at the ends of their periods. {_CHOICES}")
        return
    for column in table.columns.values():
        t = [time for time, y in zip(table.axis.t, column, strict=True) if not math.isnan(y)]
        steps = [later - earlier for earlier, later in itertools.pairwise(t)]
        usual = usual_spacing(t)
        if not usual or not min(steps):  # whoever writes a jump knows about the lines
            continue
        uneven = sum(is_uneven(step, usual) for step in steps)
        if max(steps) > 3.5 * min(steps) and uneven > max(1, len(steps) / 10):
            table.sheet.warn(
                f"{lead}, which are {min(steps):.3g} to {max(steps):.3g} apart. {_CHOICES}"
            )
            return
