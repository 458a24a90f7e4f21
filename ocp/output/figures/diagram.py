"""The compartment diagram. A point is a complex number, in inches."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ocp.model.compartments import Arrow, arrows_of
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.output.figures.style import GREY, wrapped_label

_BOXES = 40
# Inches: between rows of boxes, and above and below a label.
_ROW = 1.35
_ROOM = 0.2


def _layout(names: list[str], arrows: list[Arrow], step: float) -> dict[str, complex]:
    """A state stands one column after the nearest earlier state that feeds it.

    One that feeds no other stands after the furthest.
    """
    column: dict[str, int] = {}
    for name in names:
        after = [column[a.source] + 1 for a in arrows if a.target == name and a.source in column]
        feeds = any(a.source == name and a.target for a in arrows)
        column[name] = min(after, default=0) if feeds else max(after, default=0)
    places: dict[str, complex] = {}
    for index in set(column.values()):
        stack = [name for name in names if column[name] == index]
        places |= {
            name: complex(index * step, ((len(stack) - 1) / 2 - i) * _ROW)
            for i, name in enumerate(stack)
        }
    return places


def _bend(start: complex, end: complex, others: list[complex], paired: bool) -> float:
    """The least curvature that clears the other boxes."""

    def clear(bend: float) -> bool:
        curve = [_along(start, end, bend, i / 20) for i in range(21)]
        return all(abs(point - box) > 0.48 for point in curve for box in others)

    bends = (0.15, 0.25, 0.35, 0.5) if paired else (0, 0.15, -0.15, 0.25, -0.25, 0.35, -0.35, 0.5)
    return next(filter(clear, bends), 0.3)


def _along(start: complex, end: complex, bend: float, share: float) -> complex:
    control = (start + end) / 2 - 1j * bend * (end - start)
    return (1 - share) ** 2 * start + 2 * share * (1 - share) * control + share**2 * end


def _label_place(own: list[complex], taken: list[complex]) -> complex:
    """The point of an arrow nearest its middle that is clear of other arrows and labels."""

    def room(at: complex) -> float:
        gaps = (abs(complex((at - other).real / 2.5, (at - other).imag)) for other in taken)
        return min([_ROOM, *gaps])

    middle = len(own) // 2
    return max((own[middle + k] for k in sorted(range(-9, 10), key=abs)), key=room)


def diagram(problem: Problem) -> Figure:
    groups = families(problem.model.compartments)
    names = list(groups)[:_BOXES]
    arrows = [a for a in arrows_of(problem.model) if {a.source, a.target} <= {*names, ""}]
    places = _layout(names, arrows, 2.3 if any(a.label for a in arrows) else 1.5)
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    infected = families(problem.model.epidemic.infected) if problem.model.epidemic else {}
    boxes = {}
    for name, at in places.items():
        title = wrapped_label(name, 14) + (
            f"\n× {len(groups[name])}" if len(groups[name]) > 1 else ""
        )
        face, edge = ("#FBE3D2", "#D55E00") if name in infected else ("#DCECF7", "#0072B2")
        box = {"boxstyle": "round,pad=0.7", "fc": face, "ec": edge}
        boxes[name] = axes.text(
            at.real, at.imag, title, ha="center", va="center", size=11, bbox=box
        ).get_bbox_patch()
    curves: list[list[complex]] = []
    for source, target, _ in arrows:
        start = places[source] if source else places[target] + complex(-0.45, 0.7)
        end = places[target] if target else start + complex(0.45, -0.7)
        others = [at for name, at in places.items() if name not in (source, target)]
        paired = any((a.source, a.target) == (target, source) for a in arrows)
        bend = _bend(start, end, others, paired) if source and target else 0
        style: dict[str, Any] = {
            "arrowstyle": "-|>",
            "mutation_scale": 12,
            "connectionstyle": f"arc3,rad={bend}",
            "zorder": 4,
        }
        colour = "k" if source and target else GREY
        ends = ((start.real, start.imag), (end.real, end.imag))
        axes.add_patch(
            FancyArrowPatch(
                *ends,
                patchA=boxes.get(source),
                patchB=boxes.get(target),
                color=colour,
                lw=0.9,
                **style,
            )
        )
        # An inflow or an outflow has its label just beyond its loose end.
        outside = [] if source and target else [1.12 if source else -0.12]
        curves.append([_along(start, end, bend, s) for s in (*np.linspace(0, 1, 41), *outside)])
    reach = list(places.values())  # of the boxes, and of the labels so far
    for (source, target, label), own in zip(arrows, curves, strict=True):
        taken = [at for other in curves if other is not own for at in other] + reach
        at = _label_place(own, taken) if source and target else own[-1]
        reach.append(at)
        if label:
            text = wrapped_label(label.replace("**", "^").replace("*", " "), 20)
            backing = {"fc": "w", "ec": "none", "pad": 1}
            axes.text(
                at.real, at.imag, text, ha="center", va="center", size=7.5, bbox=backing, zorder=5
            )
    x = [at.real for at in reach]
    y = [at.imag for at in reach]
    axes.set(xlim=(min(x) - 0.7, max(x) + 0.7), ylim=(min(y) - 0.5, max(y) + 0.5))
    axes.set_axis_off()
    figure.set_size_inches(max(x) - min(x) + 1.4, max(y) - min(y) + 1)
    return figure
