"""What each series from a file comes to over the horizon."""

from __future__ import annotations

import itertools
import math
from typing import TypedDict

from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.model.structure import Series
from ocp.model.timing import line_at


class SeriesTotal(TypedDict):
    """`total` is the integral, or for a running total its last value. `rows` is their plain sum."""

    interpolation: str
    total: float
    rows: float


def _integral(series: Series, start: float, end: float) -> float:
    """Between two rows the series is straight, so the value halfway is its mean."""
    times = (t + start * series.dated for t in series.times)
    edges = [start, *(t for t in times if start < t < end), end]
    pieces = itertools.pairwise(edges)
    return math.fsum((b - a) * line_at(series, start, (a + b) / 2)[0] for a, b in pieces)


def series_totals(problem: Problem) -> dict[str, SeriesTotal]:
    """By name, with the members of a group added up."""
    model = problem.model
    start = problem.start
    end = problem.end.guess
    found = {}
    for family, members in families(n for n in model.series if n not in model.guards).items():
        each = [model.series[name] for name in members.values()]
        interpolation = each[0].entry["interpolation"].text("linear")
        if interpolation == "cumulative":
            total = math.fsum(line_at(series, start, end)[0] for series in each)
        else:
            total = math.fsum(_integral(series, start, end) for series in each)
        rows = math.fsum(value for series in each for value in series.written)
        found[family] = SeriesTotal(interpolation=interpolation, total=total, rows=rows)
    return found
