"""What changes with time alone: the values of series, and the times at which the model breaks."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Mapping

from ocp.model.controls import MAX_STEPS
from ocp.model.language.entry import Entry
from ocp.model.language.expression import COMPARISONS, TIME, Node, apply, calculator, names_in, walk
from ocp.model.language.scope import TIMED, Formula
from ocp.model.structure import Model, Series

_SCAN = 2000


def line_at(series: Series, start: float, t: float) -> tuple[float, float]:
    """The value and the slope. Beyond its rows a series keeps its end value."""
    times, values, t = series.times, series.values, t - start * series.dated
    i = bisect.bisect_right(times, t)
    if series.stepped or i in (0, len(times)):
        return values[max(i - 1, 0)], 0.0
    slope = (values[i] - values[i - 1]) / (times[i] - times[i - 1])
    return values[i - 1] + slope * (t - times[i - 1]), slope


def _breakpoints(series: Series) -> list[float]:
    """The rows at which the series jumps or bends."""
    t, y = series.times, series.values
    if series.stepped:
        return [t[i] for i in range(1, len(t)) if y[i] != y[i - 1]]
    slopes = [
        (y[i + 1] - y[i]) / (t[i + 1] - t[i]) if t[i + 1] > t[i] else math.nan
        for i in range(len(t) - 1)
    ]
    pairs = itertools.pairwise([0.0, *slopes, 0.0])
    return [
        time for time, (a, b) in zip(t, pairs, strict=True) if not math.isclose(a, b, rel_tol=1e-12)
    ]


class Timing:
    """Get it with `model.derived(Timing)`.

    `switches` are the conditions, and the abs, min and max, that depend on time and parameters.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.definitions = {
            name: f
            for name, f in model.definitions.items()
            if model.scope.kinds_behind(name) <= TIMED
        }
        self.switches: dict[Node, Formula] = {}
        seen: dict[Node, None] = {}
        for formula in model.formulas():
            for node in walk(formula.node, seen):
                seen[node] = None
                if (
                    node.op in (*COMPARISONS, "abs", "min", "max")
                    and {"time"} <= model.scope.depends(node) <= TIMED
                ):
                    gap = node.args[0] if node.op == "abs" else apply("-", *node.args)
                    self.switches[node] = Formula(gap, formula.entry)

    def values(self, parameters: Mapping[str, float], start: float, t: float) -> dict[str, float]:
        """Every name that depends on nothing but parameters and time."""
        values = {**parameters, TIME: t}
        values |= {name: line_at(series, start, t)[0] for name, series in self.model.series.items()}
        compute = calculator(values)
        for name, formula in self.definitions.items():
            values[name] = compute(formula.node)
        return values

    def breaks(
        self, parameters: Mapping[str, float], start: float, end: float
    ) -> tuple[float, ...]:
        times: set[float] = set()
        for series in self.model.series.values():
            times |= {
                time
                for t in _breakpoints(series)
                if start < (time := t + start * series.dated) < end
            }
            _check_count(times, series.entry)
        knots = sorted(times)
        for gap in self.switches.values():
            times |= {
                t
                for t in self._crossings(gap.node, parameters, [start, *knots, end])
                if start < t < end
            }
            _check_count(times, gap.entry)
        return tuple(sorted(times))

    def _crossings(
        self, gap: Node, parameters: Mapping[str, float], knots: list[float]
    ) -> list[float]:
        """Exact for t against a constant. Otherwise, sign changes on a fine grid, bisected."""
        start, end = knots[0], knots[-1]
        for one, other in (gap.args, gap.args[::-1]) if gap.op == "-" else ():
            if one.name == TIME and "time" not in self.model.scope.depends(other):
                return [calculator(self.values(parameters, start, start))(other)]
        needed = set(names_in(gap))
        plain = not needed & {*self.definitions, *self.model.series}
        few = {name: parameters[name] for name in needed & set(parameters)}

        def above(t: float) -> bool:
            return (
                calculator(few | {TIME: t} if plain else self.values(parameters, start, t))(gap) > 0
            )

        grid = sorted({*knots, *(start + (end - start) * i / _SCAN for i in range(_SCAN))})
        signs, found = list(map(above, grid)), []
        for (low, high), (before, after) in zip(
            itertools.pairwise(grid), itertools.pairwise(signs), strict=True
        ):
            if before != after:
                for _ in range(50):
                    middle = (low + high) / 2
                    low, high = (middle, high) if above(middle) == before else (low, middle)
                found.append(float(f"{high:.14g}"))
        return found


def _check_count(times: set[float], entry: Entry) -> None:
    if len(times) > MAX_STEPS:
        raise entry.error(
            f"this breaks the horizon at more than the limit of {MAX_STEPS} times",
            "use fewer rows, such as one a week",
        )
