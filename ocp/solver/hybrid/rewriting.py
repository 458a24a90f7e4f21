"""A model's expressions along the artificial time of its `Phases`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ocp.model.language.expression import (
    COMPARISONS,
    TIME,
    Node,
    apply,
    calculator,
    number,
    symbol,
    total,
    walk,
)
from ocp.model.structure import Series
from ocp.model.timing import line_at
from ocp.numerics.arrays import Array, Mask
from ocp.solver.hybrid.phases import Phases


class Rewriter:
    """`changes` are those of the variables of `Phases.slopes` from their present values.

    What differs from phase to phase is held in `series`, which grows as expressions are rewritten.
    """

    def __init__(
        self, phases: Phases, changes: Sequence[Node], decided: Mapping[str, Node]
    ) -> None:
        self._phases, self._problem, self._decided = phases, phases.problem, decided
        self.series: dict[str, Series] = {}
        self._names: dict[tuple[float, ...], Node] = {}
        self._done: dict[Node, Node] = {}
        self._moving = [
            (change, slopes[phases.places])
            for change, slopes in zip(changes, phases.slopes, strict=True)
            if slopes.any()
        ]
        self._calculators = [calculator(self._problem.at_time(t)) for t in phases.middles.tolist()]

    def _series(self, values: Array, stepped: bool) -> Node:
        if (values == values[0]).all():
            return number(values[0])
        if (key := tuple(values.tolist())) not in self._names:
            times, name = self._phases.edges[: len(key)].tolist(), f"series {len(self.series)}"
            self.series[name] = Series(self._problem.model.root, tuple(times), key, stepped, False)
            self._names[key] = symbol(name)
        return self._names[key]

    def by_phase(self, values: Sequence[float] | Array) -> Node:
        return self._series(np.array(values, float), True)

    def during(
        self, which: Sequence[bool] | Array | Mask, node: Node, otherwise: Node | None = None
    ) -> Node:
        return apply("if", self.by_phase(np.array(which, float)), node, otherwise or number(0))

    def _moved(self, base: Array, rate: bool) -> Node:
        def form(values: Array) -> Node:
            if rate:
                return self.by_phase(np.diff(values) / np.diff(self._phases.edges))
            return self._series(values, False)

        return total([form(base), *(apply("*", change, form(s)) for change, s in self._moving)])

    def time(self) -> Node:
        phases = self._phases
        return symbol(TIME) if phases.is_plain else self._moved(phases.knots[phases.places], False)

    def pace(self) -> Node:
        """dt/ds."""
        phases = self._phases
        return number(1) if phases.is_plain else self._moved(phases.knots[phases.places], True)

    def length(self, phase: int) -> Node:
        times = self._phases.knots[self._phases.places]
        moves = [(change, s[phase + 1] - s[phase]) for change, s in self._moving]
        terms = [apply("*", change, number(slope)) for change, slope in moves if slope]
        return total([number(times[phase + 1] - times[phase]), *terms])

    def _name(self, name: str, states: Mapping[str, Node], phase: int | None) -> Node | None:
        """None for a name that stands for an expression, which is to be rewritten in its place."""
        problem, model = self._problem, self._problem.model
        if name in self._decided:
            return self._decided[name]
        if name in model.definitions or (name in model.follows_decided and problem.follows(name)):
            return None
        if name == TIME:
            return states.get(TIME) or self.time()
        if name not in problem.series:
            return states.get(name) or symbol(name)
        middles = self._phases.middles
        values, slopes = np.transpose(
            [line_at(problem.series[name], problem.start, t) for t in middles]
        )
        level, slope = (self._chosen(part, phase) for part in (values - slopes * middles, slopes))
        if not slopes.any():
            return level
        return apply("+", level, apply("*", slope, states.get(TIME) or self.time()))

    def _chosen(self, values: Sequence[float] | Array, phase: int | None) -> Node:
        return self.by_phase(values) if phase is None else number(values[phase])

    def __call__(
        self, root: Node, states: Mapping[str, Node] | None = None, phase: int | None = None
    ) -> Node:
        """With `states` in place of the model's own, as they were in that `phase`."""
        return self._rewritten(root, states or {}, phase, {} if states else self._done)

    def _rewritten(
        self, root: Node, states: Mapping[str, Node], phase: int | None, done: dict[Node, Node]
    ) -> Node:
        model, again = (
            self._problem.model,
            partial(self._rewritten, states=states, phase=phase, done=done),
        )
        for node in walk(root, done):
            if node in done:
                continue
            if node.op == "name":
                done[node] = self._name(node.name, states, phase) or again(
                    (model.definitions.get(node.name) or model.parameters[node.name]).node
                )
            elif node.op in (*COMPARISONS, "floor"):
                done[node] = self._chosen([value(node) for value in self._calculators], phase)
            else:
                done[node] = (
                    apply(node.op, *(done[arg] for arg in node.args)) if node.args else node
                )
        return done[root]
