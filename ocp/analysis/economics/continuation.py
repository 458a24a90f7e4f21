"""Traces the frontier: from its two ends, each piece is cut until a straight line will do.

A price finds the point furthest above a chord, and is the cheapest solve. Where the curve sags
below the chord, no price would choose it, and a budget is used instead.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.analysis.economics.goals import Goal, Kind, Origin, Point, reach
from ocp.analysis.economics.simulated_curve import simulated_policies
from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.numerics.system import System
from ocp.numerics.trajectory import amounts_of
from ocp.runtime import deadline, progress
from ocp.runtime.workers import parallel_map
from ocp.solver.options import Options
from ocp.solver.search.simple import constants
from ocp.solver.search.starts.landscape import is_rugged
from ocp.solver.tuning import SEARCH

log = logging.getLogger("ocp")

ACCURACY = 0.005  # of the effect's range: how far the curve may be from the straight lines
_NARROW = 0.05  # of the greatest effect: a narrower range counts as this wide, or noise is traced
_LONGEST = 0.2  # of the effect's range: over more, the slopes at a piece's ends could hide a sag
_UPRIGHT = 10  # times a chord's slope: so steep an end can hide a bulge and a sag behind it
_NEW = 0.02  # of a piece: a point nearer to one of its ends adds nothing
# The ends' prices, against the mean cost of a unit of effect. Beyond them lies about this share of
# the cost, and the inverse of this share of the effect.
_PRICES = (1e-4, 1e3)
_TIE = 1e-6  # of a range
_MOST_SOLVES = 80
_MOST_WITH_LEVELS = 24
_CURVE_TOL = 1e-4  # of the burden; and at most a tenth of what the lines may be off


class Probe(NamedTuple):
    """A solve from each of `starts` in turn, until one's effect is at least `enough`."""

    goal: Goal
    starts: tuple[Point | None, ...]
    enough: float = -math.inf


@ignoring_float_errors
def run_probe(
    origin: Origin, options: Options, problem: Problem, probe: Probe
) -> Point | SolveError:
    """The best that the starts led to, or why the last one failed."""
    found: list[Point] = []
    failure = SolveError("there was no start")
    for near in probe.starts:
        try:
            found.append(reach(problem, origin, options, probe.goal, near))
        except SolveError as error:
            failure = SolveError(str(error), error.status)
            log.debug("%s %g: %s", probe.goal.kind.value, probe.goal.value, error)
            continue
        point = found[-1]
        log.debug(
            "%s %g: %g for %g", probe.goal.kind.value, probe.goal.value, point.effect, point.cost
        )
        if point.effect >= probe.enough:
            break
    return max(found, key=probe.goal.score) if found else failure


def has_levels(problem: Problem) -> bool:
    return any(len(control.levels) > 1 for control in problem.limits.values())


def efficient(points: Iterable[Point]) -> list[Point]:
    """In order of cost, without those that another matches for no more."""
    ordered = sorted(points, key=lambda point: (point.cost, -point.effect))
    cost_tie, effect_tie = _TIE * np.ptp([(point.cost, point.effect) for point in ordered], axis=0)
    kept = ordered[:1]
    for point in ordered[1:]:
        last = kept[-1]
        if point.cost <= last.cost + cost_tie and point.effect > last.effect + 1e3 * effect_tie:
            kept[-1] = point  # clearly more for the same cost
        elif point.effect > last.effect + effect_tie:
            kept.append(point)
    return kept


@dataclass(frozen=True)
class _Piece:
    low: Point
    high: Point

    @property
    def width(self) -> float:
        return self.high.cost - self.low.cost

    @property
    def rise(self) -> float:
        return self.high.effect - self.low.effect

    @property
    def leans(self) -> tuple[float, float]:
        """How far each end's tangent is above the other end. Both are negative in a sag."""
        first, last = (
            self.width / end.marginal if end.marginal else math.inf for end in (self.low, self.high)
        )
        return first - self.rise, self.rise - last

    def error(self) -> float:
        """How far the curve can be off the chord: a bound, if it bends one way only."""
        first, last = self.leans
        small, large = sorted((abs(first), abs(last)))
        upright = large > _UPRIGHT * self.rise
        if first * last > 0:  # the height of the triangle under the tangents
            error = 1 / abs(1 / first + 1 / last)
        else:
            error = min(large / 5, 20 * small) if upright else large / 5
        if upright:
            error = max(error, self.rise / 4)
        return min(error, self.rise)

    def _at_budget(self, share: float, allowed: float) -> Probe:
        """It starts on the side that promises more. If it falls short, it is on a poor branch."""
        first, last = self.leans
        above = {self.low: share * first, self.high: (1 - share) * last}
        starts = sorted(above, key=lambda end: (not end.kind, -above[end]))
        if starts[1].kind is Kind.BUDGET and abs(above[self.low] - above[self.high]) < 10 * allowed:
            starts.sort(key=lambda end: end.kind is not Kind.BUDGET)
        least = self.low.effect + share * self.rise + min(*above.values(), 0) / 2 - allowed
        return Probe(Goal(Kind.BUDGET, self.low.cost + share * self.width), tuple(starts), least)

    def probes(self, allowed: float, levels: bool) -> list[Probe]:
        """To be tried in turn, until one gives a new point."""
        if levels:  # the second finds the last stair below `high`
            costs = (self.low.cost + share * self.width for share in (0.5, 0.999))
            return [Probe(Goal(Kind.BUDGET, cost), (self.high,)) for cost in costs]
        probes = [self._at_budget(0.5, allowed), self._at_budget(0.3, allowed)]
        if min(self.leans) > allowed / 2:
            starts = sorted((self.high, self.low), key=lambda end: end.kind is not Kind.PRICE)
            probes.insert(0, Probe(Goal(Kind.PRICE, self.width / self.rise), tuple(starts)))
        return probes

    def is_new(self, point: Point, levels: bool) -> bool:
        def distance(end: Point) -> float:
            return (
                abs(point.cost - end.cost) / self.width + abs(point.effect - end.effect) / self.rise
            )

        return min(distance(self.low), distance(self.high)) > (_TIE if levels else _NEW)


class Tracer:
    """`idle` is the point of no control, if that keeps the constraints."""

    def __init__(
        self, problem: Problem, origin: Origin, options: Options, idle: Point | None
    ) -> None:
        self._problem = problem
        self._origin = origin
        self._idle = idle
        self._options = replace(options, starts=options.starts or 1)
        self._finest = options.tol
        self._levels = has_levels(problem)
        self._solves = 0
        self.points: list[Point] = []
        self.warnings: list[str] = []

    def _run(self, probes: Sequence[Probe]) -> list[Point | SolveError]:
        progress.report(task=f"frontier, {len(self.points)} points")
        self._solves += len(probes)
        run = partial(run_probe, self._origin, self._options)
        return list(parallel_map(run, self._problem, probes, ""))

    def _allow_for(self, span: float) -> None:
        """The curve's solves need only be accurate next to this range of the effect."""
        tol = ACCURACY / 10 * span / abs(self._origin.burden or span) if span else 0
        self._options = replace(self._options, tol=max(self._finest, min(tol, _CURVE_TOL)))

    def _sample(self) -> None:
        """Where only times and thresholds are decided, the curve jumps, and is simulated whole."""
        runs, warnings = simulated_policies(self._problem)
        if not runs:
            raise SolveError("none of the decided values tried keeps the constraints", "infeasible")
        points = [Point.of(run, self._origin) for run in runs]
        self.points = efficient([*points, *filter(None, [self._idle])])
        self.warnings += [
            f"the curve is the best of {len(runs)} simulated policies, so a better one may lie "
            "between its points. A choice is optimised.",
            *warnings,
        ]

    def _mean_price(self) -> float:
        """A first idea of the cost of a unit of effect, from constant policies."""
        runs = constants(self._problem, SEARCH.constant_shares)
        amounts = [amounts_of(run.system, run.path)[:2] for run in runs if run.is_bounded]
        origin = self._origin[:2]
        cost, effect = np.nanmax(np.abs(np.array([*amounts, origin]) - origin), axis=0)
        self._allow_for(effect)
        return float((cost or 1) / (effect or 1))

    def _first_ends(self) -> list[Point]:
        """At a very low and a very high price; or at a milder one, where that solve fails."""
        mean = self._mean_price()
        ends = self._run([Probe(Goal(Kind.PRICE, mean * share), (None,)) for share in _PRICES])
        found = [end for end in ends if isinstance(end, Point)]
        for share, end in zip(_PRICES, ends, strict=True):
            if isinstance(end, Point):
                continue
            if end.status not in ("failed", "feasible") and not found:
                raise end
            (nearer,) = self._run([Probe(Goal(Kind.PRICE, mean * share**0.5), (*found[:1], None))])
            if isinstance(nearer, SolveError):
                raise SolveError(f"an end of the frontier was not found: {end}")
            found.append(nearer)
        return found

    def _find_ends(self) -> None:
        """The cheapest policy and the most effective. Their prices move out if they fall short."""
        found = self._first_ends()
        for _ in range(3):
            self.points = efficient([*found, *filter(None, [self._idle])])
            if self.points[2:] and self._is_idle(self.points[1]):
                del self.points[1]
            whole = _Piece(self.points[0], self.points[-1])
            if not whole.rise:
                return
            self._allow_for(whole.rise)
            found.sort(key=lambda point: point.marginal or 0)
            low, high = (share * whole.width / whole.rise for share in _PRICES)
            probes = []
            if (found[0].marginal or 0) > 10 * low and not self._idle:
                probes.append(Probe(Goal(Kind.PRICE, low), (found[0],)))
            if (found[-1].marginal or 0) < high / 3:
                probes.append(Probe(Goal(Kind.PRICE, high), (found[-1],)))
            further = [point for point in self._run(probes) if isinstance(point, Point)]
            if not further:
                if probes:
                    self.warnings.append("the curve may go on beyond its ends: a solve failed.")
                return
            found += further

    def _is_idle(self, point: Point) -> bool:
        first = self.points[0]
        span = self.points[-1].effect - first.effect
        return first is self._idle and point.effect - first.effect < ACCURACY / 5 * span

    def _beaten_by(self, rival: Point, allowed: float) -> bool:
        costs, effects = np.transpose([(point.cost, point.effect) for point in self.points])
        return bool(rival.effect > np.interp(rival.cost, costs, effects) + allowed)

    def _refine(self, rivals: Sequence[Point]) -> None:
        tried: dict[_Piece, int] = {}
        waiting = list(rivals)
        while True:
            least = self.points[0].effect
            most = self.points[-1].effect
            span = max(most - least, _NARROW * abs(most))
            allowed = ACCURACY * span
            coarse = [
                piece
                for piece in itertools.starmap(_Piece, itertools.pairwise(self.points))
                if piece.rise > (allowed if self._levels else _LONGEST * span)
                or (not self._levels and piece.error() > allowed)
            ]
            room = (_MOST_WITH_LEVELS if self._levels else _MOST_SOLVES) - self._solves
            todo: list[tuple[_Piece, Probe]] = []
            for piece in sorted(coarse, key=lambda piece: -piece.rise):
                untried = piece.probes(allowed, self._levels)[tried.get(piece, 0) :]
                if untried and len(todo) < room:
                    todo.append((piece, untried[0]))
            if todo:
                results = self._run([probe for _, probe in todo])
                for (piece, _), point in zip(todo, results, strict=True):
                    tried[piece] = tried.get(piece, 0) + 1
                    if isinstance(point, Point) and piece.is_new(point, self._levels):
                        self.points.append(point)
            elif better := [rival for rival in waiting if self._beaten_by(rival, allowed)]:
                waiting = [rival for rival in waiting if rival not in better]
                results = self._run([Probe(Goal(Kind.BUDGET, r.cost), (r,)) for r in better])
                self.points += [*(p for p in results if isinstance(p, Point)), *better]
            else:
                self._warn_of([p for p in coarse if not self._levels or tried.get(p, 0) < 2])
                return
            self.points = efficient(self.points)

    def _warn_of(self, coarse: list[_Piece]) -> None:
        if coarse:
            worst = max(coarse, key=lambda piece: piece.rise)
            why = "there are too many schedules to list" if self._levels else "no point was found"
            self.warnings.append(
                f"{why} between some points, most of all from a cost of {worst.low.cost:,.4g} to "
                f"{worst.high.cost:,.4g}. There the curve may be more than {ACCURACY:.1%} off."
            )

    def trace(self, rivals: Sequence[Point]) -> None:
        """Each of the `rivals` that lies above the curve is taken up as a start."""
        try:
            problem = self._problem
            if is_rugged(problem) and not System(problem.using(problem.controls)).has_choices:
                return self._sample()
            self._find_ends()
            self._refine(rivals)
        except deadline.OutOfTime:
            if not self.points:
                raise
            self.points = efficient(self.points)
            self.warnings.append("the time limit cut the curve short: it has too few points.")
        finally:
            progress.report(task="", stage="", best="")
