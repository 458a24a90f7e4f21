"""What changes with time alone: the values of series, and the times at which the model breaks."""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

from ocp.model.controls import MAX_STEPS
from ocp.model.language import intervals
from ocp.model.language.algebra import calculator
from ocp.model.language.arrays import Item, operation_of, outline, scalars_of
from ocp.model.language.entry import Entry
from ocp.model.language.expression import (
    COMPARISONS,
    TIME,
    Evaluator,
    Node,
    apply,
    names_in,
    number,
)
from ocp.model.language.intervals import Interval
from ocp.model.language.scope import CONSTANT, TIMED, Formula
from ocp.model.structure import Model, Series

_FINE = 5e-4  # of the horizon: a shorter cell is a fine one
_FINE_CELLS = 20_000  # how many of those are searched for a change that their ends do not show
_BRIEF = 1 / 64  # of the horizon: a feature this short can fall between the rows of a first mesh
_CELLS = 300  # for the features of one expression
_STEPWISE = (*COMPARISONS, "floor", "abs", "min", "max")
_PEAKING = ("exp", "tanh", "atan", "cosh", "/", "^")


def line_at(series: Series, start: float, t: float) -> tuple[float, float]:
    """The value and the slope. Beyond its rows a series keeps its end value."""
    times = series.times
    values = series.values
    if series.dated:
        t -= start
    i = bisect.bisect_right(times, t)
    if series.stepped or i in (0, len(times)):
        return values[max(i - 1, 0)], 0.0
    slope = (values[i] - values[i - 1]) / (times[i] - times[i - 1])
    return values[i - 1] + slope * (t - times[i - 1]), slope


def breakpoints(series: Series) -> list[float]:
    """The rows at which the series jumps or bends."""
    t = series.times
    y = series.values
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


def _side(switch: Node) -> Node:
    """An expression that is constant between the times at which `switch` breaks."""
    if switch.op == "floor":
        return switch
    if switch.op == "abs":
        return apply(">", switch.args[0], number(0))
    return apply(">", *switch.args)


class Timing:
    """Get it with `model.derived(Timing)`.

    `switches` are the conditions, and the floor, abs, min and max, that depend on time and
    parameters alone. Each comes with an expression that changes its value where the switch breaks.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.definitions = {
            name: f
            for name, f in model.definitions.items()
            if model.scope.kinds_behind(name) <= TIMED
        }
        self.switches: dict[Node, Formula] = {}
        seen: set[Item] = set()
        for formula in model.formulas():
            for item in outline([formula.node], seen):
                seen.add(item)
                if operation_of(item) in _STEPWISE and self._is_timed(item):
                    for node in scalars_of(item):
                        self.switches[node] = Formula(_side(node), formula.entry)

    def _is_timed(self, item: Item) -> bool:
        """Whether it changes with time, and with nothing else."""
        return {"time"} <= self.model.scope.depends(item) <= TIMED

    @cached_property
    def _peaking(self) -> list[Node]:
        """The functions of time alone that can make a narrow peak or a steep step."""
        items = outline(formula.node for formula in self.model.formulas())
        return [
            node
            for item in items
            if operation_of(item) in _PEAKING and self._is_timed(item)
            for node in scalars_of(item)
            if node.op != "/" or self._is_timed(node.args[1])
        ]

    def series(self, parameters: Mapping[str, float]) -> dict[str, Series]:
        """The model's own; and then each that is delayed, with its rows moved by the delay."""
        model = self.model
        found = dict(model.series)
        if not model.delayed_series:
            return found
        constants = dict(parameters)
        compute = calculator(constants)
        for name, formula in self.definitions.items():
            if model.scope.kinds_behind(name) <= CONSTANT:
                constants[name] = compute(formula.node)
        for title, lag in model.delayed_series.items():
            delay = compute(lag.delay)
            if not math.isfinite(delay):
                raise lag.entry.error(f"the delay of {lag.name} is {delay}", "make it a number")
            own = model.series[lag.name]
            found[title] = replace(own, times=tuple(round(t + delay, 12) for t in own.times))
        return found

    def values(
        self,
        parameters: Mapping[str, float],
        start: float,
        t: float,
        series: Mapping[str, Series] | None = None,
    ) -> dict[str, float]:
        """Every name that depends on nothing but parameters and time."""
        values = {**parameters, TIME: t}
        series = series or self.series(parameters)
        values |= {name: line_at(one, start, t)[0] for name, one in series.items()}
        compute = calculator(values)
        for name, formula in self.definitions.items():
            values[name] = compute(formula.node)
        return values

    def breaks(
        self, parameters: Mapping[str, float], start: float, end: float
    ) -> tuple[float, ...]:
        times: set[float] = set()
        for series in self.series(parameters).values():
            times |= {
                time
                for t in breakpoints(series)
                if start < (time := t + start * series.dated) < end
            }
            _check_count(times, series.entry)
        knots = [start, *sorted(times), end]
        for side in self.switches.values():
            for t in self._changes(side.node, parameters, knots):
                if start < t < end:
                    times.add(t)
                _check_count(times, side.entry)
        return tuple(sorted(times))

    def _enclosure(
        self, node: Node, parameters: Mapping[str, float], start: float
    ) -> Callable[[float, float], Interval]:
        """Bounds on `node` between two times, between which no series has a row."""
        series = self.series(parameters)
        needed = set(names_in(node))
        for name, formula in reversed(list(self.definitions.items())):
            if name in needed:
                needed.update(names_in(formula.node))
        fixed = {name: (parameters[name],) * 2 for name in needed & set(parameters)}
        definitions = [(name, f.node) for name, f in self.definitions.items() if name in needed]

        def bounds(low: float, high: float) -> Interval:
            values = {**fixed, TIME: (low, high)}
            for name in needed & set(series):
                value, slope = line_at(series[name], start, (low + high) / 2)
                reach = abs(slope) * (high - low) / 2
                values[name] = (value - reach, value + reach)
            compute = Evaluator(intervals.OPERATIONS, values.__getitem__, lambda x: (x, x))
            for name, definition in definitions:
                values[name] = compute(definition)
            return compute(node)

        return bounds

    def _changes(
        self, side: Node, parameters: Mapping[str, float], knots: list[float]
    ) -> Iterator[float]:
        """The times at which `side` changes, however briefly. Exact for t against a constant."""
        start = knots[0]
        span = knots[-1] - knots[0]
        for one, other in (side.args, side.args[::-1]) if side.op == ">" else ():
            if one.name == TIME and "time" not in self.model.scope.depends(other):
                yield calculator(self.values(parameters, start, start))(other)
                return
        bounds = self._enclosure(side, parameters, start)
        spare = _FINE_CELLS
        cells = list(itertools.pairwise(knots))
        while cells:
            low, high = cells.pop()
            least, most = bounds(low, high)
            if least == most:
                continue
            if high - low < _FINE * span:
                spare -= 1
                if spare < 0 and bounds(low, low) == bounds(high, high):
                    continue
            if high - low > 2e-15 * max(span, abs(high)):
                cells += [((low + high) / 2, high), (low, (low + high) / 2)]
            elif bounds(low, low) != bounds(high, high):
                yield float(f"{high:.13g}") if abs(high) < 1e3 * span else high

    def landmarks(self, parameters: Mapping[str, float], knots: list[float]) -> list[float]:
        """Times through each brief feature, so close that nothing large happens between two."""
        found: set[float] = set()
        for node in self._peaking:
            found.update(_through_features(self._enclosure(node, parameters, knots[0]), knots))
        return sorted(found)

    def instants(self, parameters: Mapping[str, float], knots: list[float]) -> list[Node]:
        """The conditions with == or != that are decided one way at single instants only."""
        found = []
        for node in self.switches:
            if node.op in ("==", "!="):
                bounds = self._enclosure(apply("-", *node.args), parameters, knots[0])
                for a, b in itertools.pairwise(knots):
                    inside = 0.25 * (b - a)
                    near = 1e-9 * (knots[-1] - knots[0])
                    ends = bounds(a - near, a + near), bounds(b - near, b + near)
                    least, most = bounds(a + inside, b - inside)
                    if least < most and any(low <= 0 <= high for low, high in ends):
                        found.append(node)
                        break
        return found


def _through_features(
    bounds: Callable[[float, float], Interval], knots: list[float]
) -> Iterator[float]:
    """Halves the cell with the widest bounds, until they span a third of the values seen at most.

    Yields the ends and the middle of each brief cell that it halves.
    """
    span = knots[-1] - knots[0]
    seen: list[float] = []
    cells: list[tuple[float, float, float]] = []  # a heap, with the widest bounds first
    halves = [(a + 1e-9 * (b - a), b - 1e-9 * (b - a)) for a, b in itertools.pairwise(knots)]
    for _ in range(_CELLS):
        for low, high in halves:
            least, most = bounds(low, high)
            seen += [bounds(low, low)[0], bounds(high, high)[0]]
            heapq.heappush(cells, (least - most, low, high))
        lowest = min(seen)
        highest = max(seen)
        seen = [lowest, highest]
        minus_width, low, high = heapq.heappop(cells)
        if not -minus_width > (highest - lowest) / 3 or high - low < 1e-7 * span:
            return
        middle = (low + high) / 2
        halves = [(low, middle), (middle, high)]
        if high - low < _BRIEF * span:
            yield from (low, middle, high)


def _check_count(times: set[float], entry: Entry) -> None:
    if len(times) > MAX_STEPS:
        raise entry.error(
            f"this breaks the horizon at more than the limit of {MAX_STEPS} times",
            "use fewer rows, such as one a week",
        )
