"""Cost-effectiveness on plain numbers: dominance, ratios, net benefit and pairwise elimination."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ocp.errors import InputError, suggest
from ocp.runtime.display import Shown, show

RULES = ("standard", "pairwise")


@dataclass(frozen=True)
class Row:
    """A strategy. One that is ``infeasible`` or ``failed`` takes no part in the ranking."""

    name: str
    cost: float | None
    effect: float | None
    status: str = "frontier"
    acer: float | None = None
    icer: float | None = None
    net_benefit: float | None = None


@dataclass(frozen=True)
class PairwiseStep:
    """One step of the pairwise rule. The second ratio is None when the effects are equal."""

    first: str
    first_icer: float
    second: str
    second_icer: float | None
    eliminated: str


@dataclass(frozen=True)
class Ranking(Shown):
    """Public: `to_dict`. Printing it shows the table."""

    rows: list[Row]
    rule: str
    wtp: float | None
    best: str | None  # at the willingness to pay
    set_aside: list[str]
    steps: list[PairwiseStep]
    winner: str | None
    warnings: Sequence[str] = ()
    base_cost: float = field(default=0.0, kw_only=True)  # that which ratios count from

    def to_dict(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"strategies": [asdict(row) for row in self.rows]}
        if self.wtp is not None:
            summary |= {"wtp": self.wtp, "best": self.best}
        if self.rule == "pairwise":
            summary |= {
                "set_aside": self.set_aside,
                "steps": [asdict(step) for step in self.steps],
                "eliminated": [step.eliminated for step in self.steps],
                "winner": self.winner,
            }
        return summary | {"warnings": [*self.warnings]}

    def __str__(self) -> str:
        return str(show("cost_text", self.to_dict()))


Point = tuple[float, float]  # cost and effect


def _ratio(before: Point, after: Point) -> float:
    return (after[0] - before[0]) / (after[1] - before[1])


def _undominated(points: Iterable[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in sorted(set(points), key=lambda point: (point[0], -point[1])):
        if not kept or point[1] > kept[-1][1]:
            kept.append(point)
    return kept


def convex_hull(points: Iterable[Point]) -> list[Point]:
    """The points that some price would choose, from the cheapest to the most effective."""
    hull: list[Point] = []
    for point in _undominated(points):
        while len(hull) > 1 and _ratio(*hull[-2:]) > _ratio(hull[-1], point) * (1 + 1e-12):
            hull.pop()
        hull.append(point)
    return hull


def _classify(points: Collection[Point]) -> dict[Point, tuple[str, float | None]]:
    """Each point's status and ICER."""
    verdicts: dict[Point, tuple[str, float | None]] = dict.fromkeys(points, ("dominated", None))
    verdicts |= dict.fromkeys(_undominated(points), ("extended", None))
    hull = convex_hull(points)
    for i, point in enumerate(hull):
        verdicts[point] = ("frontier", _ratio(hull[i - 1], point) if i else None)
    return verdicts


def _pairwise(points: dict[str, Point]) -> tuple[list[PairwiseStep], str | None]:
    """By rising effect: the first against nothing, the second against it; the higher ratio goes."""
    names = sorted(points, key=lambda name: points[name][::-1])
    if not names:
        return [], None
    holder, *rivals = names
    steps = []
    for rival in rivals:
        mine = points[holder]
        theirs = points[rival]
        alone = _ratio((0, 0), mine)
        extra = _ratio(mine, theirs) if theirs[1] > mine[1] else None
        loses = extra is not None and extra < alone
        steps.append(PairwiseStep(holder, alone, rival, extra, holder if loses else rival))
        holder = rival if loses else holder
    return steps, holder


def check_choices(wtp: float | None, rule: str) -> None:
    if rule not in RULES:
        raise InputError(f"unknown rule '{rule}'\n    {suggest(rule, RULES)}")
    if wtp is not None and not 0 <= wtp < math.inf:
        raise InputError(f"the willingness to pay is {wtp:g}\n    give a number that is 0 or more")


def rank(rows: Sequence[Row], wtp: float | None, rule: str, base_cost: float = 0.0) -> Ranking:
    """ACER, net benefit and the pairwise rule count each cost above `base_cost`."""
    check_choices(wtp, rule)
    points = {
        row.name: (row.cost - base_cost, row.effect)
        for row in rows
        if row.status == "frontier" and row.cost is not None and row.effect is not None
    }
    verdicts = _classify(points.values())
    ranked = []
    for row in rows:
        if row.name in points:
            cost, effect = points[row.name]
            status, icer = verdicts[cost, effect]
            acer = cost / effect if effect > 0 else None
            benefit = None if wtp is None else wtp * effect - cost
            row = replace(row, status=status, acer=acer, icer=icer, net_benefit=benefit)
        ranked.append(row)
    # Of equal net benefits, the cheapest is best.
    choices = {
        row.name: (-row.net_benefit, points[row.name][0])
        for row in ranked
        if row.status == "frontier" and row.net_benefit is not None
    }
    best = min(choices, key=choices.__getitem__, default=None)
    useful = {name: point for name, point in points.items() if point[1] > 0}
    set_aside = [name for name in points if name not in useful]
    return Ranking(ranked, rule, wtp, best, set_aside, *_pairwise(useful), base_cost=base_cost)
