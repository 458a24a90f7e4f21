"""The ordinary problem whose policies are those with one order of events; and the way back.

A decided value and a switch's time are free, constant states. A pulse's jump is a stepped control
that a path constraint ties to the state before it. A constraint at a time is a final constraint
on a copy of the state that stops there. Events may move, but cannot pass one another.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.model.controls import Control, Range
from ocp.model.language.expression import (
    TIME,
    Node,
    apply,
    number,
    substituted,
    symbol,
    total,
    walk,
)
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.pulse_times import times_of
from ocp.model.structure import Constraint, ControlSpec, Free, Objective
from ocp.numerics.arrays import Array, peak
from ocp.numerics.integration import Path, integrate
from ocp.numerics.system import System
from ocp.solver.hybrid.phases import Act, Phases, sizes_of
from ocp.solver.hybrid.rewriting import Rewriter
from ocp.solver.policy_table import Columns
from ocp.solver.solution import Solution

# Shares of the horizon: the least length of a phase, and the length at which it counts as gone.
_SHORTEST, _GONE = 1e-7, 2e-4
_CLEAR = 1e-5  # of a condition's size: how far it stays from holding where it must not switch


def _times(factor: float | Node, node: Node) -> Node:
    return apply("*", factor if isinstance(factor, Node) else number(factor), node)


class Translation:
    """Around the simulated policy `anchor`. The user's own names and constraints go first."""

    def __init__(self, anchor: Solution) -> None:
        self._anchor, self._own = anchor, (own := anchor.problem)
        self.phases = phases = Phases.of(own)
        self._here, self._horizon = partial(Formula, entry=own.model.root), np.ptp(phases.knots)
        self._initial: dict[str, Range] = {}
        self._sizes, self._outside = sizes_of(own), list[Formula]()
        # Each variable is 1 at the anchor, and changes by about 1 over its range.
        self._scales = [*self._sizes.values()]
        self._scales += [0.1 * self._horizon] * (len(phases.slopes) - len(self._sizes))
        changes = [
            _times(scale, apply("-", symbol(f"variable {i}"), number(1)))
            for i, scale in enumerate(self._scales)
        ]
        decided = {
            name: apply("+", number(own.parameters[name]), change)
            for name, change in zip(self._sizes, changes, strict=False)
        }
        self._rewrite = Rewriter(phases, changes, decided)
        self._pace, self._added = self._rewrite.pace(), list[Constraint]()
        jumping = [name for name in own.states if any(name in p.values for p in own.model.pulses)]
        self._jumps = {name: float(peak(anchor[name][:, None])[0]) or 1.0 for name in jumping}
        self.problem = self._build()

    def _acts(self, act: Act, which: int | None = None) -> list[bool]:
        return [p.act is act and which in (None, p.which) for p in self.phases.phases]

    def _once(self, act: Act, which: int | None, amount: Node) -> Node:
        """The rate that adds `amount` over each such phase."""
        rates = self._acts(act, which) / np.diff(self.phases.edges)
        return self._rewrite.during(rates > 0, _times(rates.max(), amount))

    def _rate(self, running: Formula | None, at_pulses: list[Formula | None]) -> Node:
        terms = [_times(self._pace, self._rewrite(running.node))] if running else []
        for i, amount in enumerate(at_pulses):
            terms += [self._once(Act.MEASURE, i, self._rewrite(amount.node))] if amount else []
        return total(terms)

    def _dynamics(self) -> dict[str, Node]:
        model, rewrite = self._own.model, self._rewrite
        rates = {name: self._rate(formula, []) for name, formula in model.dynamics.items()}
        for name, formula in self._own.decided_initial_values().items():
            change = apply("-", rewrite(formula.node), number(self._own.initial[name].guess))
            rates[name] = apply("+", rates[name], self._once(Act.BEGIN, None, change))
        for name, size in self._jumps.items():
            jump, miss = _times(size, symbol(f"jump of {name}")), []
            rates[name] = apply("+", rates[name], self._once(Act.APPLY, None, jump))
            for i, pulse in enumerate(model.pulses):
                after = rewrite(pulse.values[name].node) if name in pulse.values else symbol(name)
                gap = apply("-", apply("+", symbol(name), jump), after)
                miss.append(rewrite.during(self._acts(Act.MEASURE, i), gap))
            self._require("path", f"(pulses change {name} as written)", total(miss), "==", 0)
        return rates

    def _require(self, kind: str, text: str, left: Node, relation: str, right: float) -> None:
        sides = self._here(left), self._here(number(right))
        self._added.append(Constraint(kind, text, sides[0], relation, sides[1]))

    def _hold_triggers(self) -> None:
        """Each condition is met at its switch, and nowhere before it."""
        own, rewrite, phases, path = self._own, self._rewrite, self.phases, self._anchor.path
        for j, (name, trigger) in enumerate(own.model.triggers.items()):
            formulas = [trigger.start, *filter(None, [trigger.stop])]
            sizes = peak(System(own).values(formulas, path.x, path.u, path.clock))
            start, stop = (
                *(
                    _times(1 / (size or 1), rewrite(f.node))
                    for f, size in zip(formulas, sizes, strict=True)
                ),
                number(-1),
            )[:2]
            on = np.searchsorted(own.switches[name], phases.middles) % 2 == 1
            switching = self._acts(Act.SWITCH, j)
            knots = {p.knot for p, here in zip(phases.phases, switching, strict=True) if here}
            margins = [-_CLEAR if p.knot + 1 in knots else _CLEAR for p in phases.phases]
            waiting = apply("+", rewrite.during(on, stop, start), rewrite.by_phase(margins))
            text = f"the order of {name}'s switches"
            self._require("path", text, rewrite.during(phases.flows, waiting, number(-1)), "<=", 0)
            if knots:
                met = rewrite.during(switching, rewrite.during(on, start, stop))
                self._require("path", text, met, "==", 0)

    def _keep_out(self) -> None:
        """A pulse that lies beyond the horizon stays there: one more would be another problem."""
        own, (start, end) = self._own, self.phases.knots[[0, -1]].tolist()
        for pulse in own.model.pulses:
            times, last = [time.node for time in pulse.times], number(end)
            if given := {key: formula.node for key, formula in pulse.schedule.items()}:
                count = len(times_of(pulse, own.constant, start, end))
                times = [
                    apply("+", given.get("from", number(start)), _times(count, given["every"]))
                ]
                if "until" in given and own.constant(pulse.schedule["until"]) < end:
                    last = given["until"]
            for time in times:
                past = self._here(apply("/", apply("-", time, last), number(self._horizon)))
                if own.model.reached([past]) & set(self._sizes) and own.constant(past) >= 0:
                    self._outside.append(self._here(self._rewrite(past.node)))
                    kept_out = apply("+", self._outside[-1].node, number(1))
                    self._require("final", "the number of pulses", kept_out, ">=", 1 + _SHORTEST)

    def _at(self, root: Node, rates: dict[str, Node]) -> Node:
        """`root`, with a copy of each state that stops at its time."""
        own, phases, swaps = self._own, self.phases, {}
        for node in (node for node in walk(root) if node.op == "at"):
            inner, when = (self._here(arg) for arg in node.args)
            before = phases.edges[:-1] < phases.reaching(own.constant(when), after=True)
            copies = {TIME: self._rewrite(when.node)}
            for name in own.model.reached([inner]) & set(own.states):
                if own.initial[name].free:
                    raise own.model.states[name].entry.error(
                        "a constraint at a time cannot use a free initial value",
                        "make that value a parameter with min and max",
                    )
                copies[name] = symbol(copy := f"{name} after phase {before.sum()}")
                self._initial[copy] = own.initial[name]
                rates[copy] = self._rewrite.during(before, rates[name])
            phase = min(int(before.sum()), len(before) - 1)
            swaps[node] = self._rewrite(inner.node, copies, phase)
        marks = {node: symbol(f"at {i}") for i, node in enumerate(swaps)}
        values = {mark.name: swaps[node] for node, mark in marks.items()}
        return self._rewrite(substituted(root, marks), values)

    def _constraint(self, c: Constraint, size: float, rates: dict[str, Node]) -> Constraint:
        model, rewrite = self._own.model, self._rewrite
        if c.kind == "at":
            left, right = (self._here(self._at(side.node, rates)) for side in (c.left, c.right))
            return replace(c, kind="final", left=left, right=right)
        left_node, right_node = rewrite(c.left.node), rewrite(c.right.node)
        if c.kind == "integral":
            left_node = self._rate(c.left, [model.amount_at(c, p) for p in model.pulses])
        elif c.kind == "path" and not self.phases.flows.all():  # it holds on both sides of a knot
            within = apply("-", right_node, number(c.sign * size * (c.relation != "==")))
            mixed = model.reached([c.left, c.right]) & set(model.controls)
            held = self.phases.flows if mixed else ~np.array(self._acts(Act.BEGIN))
            left_node = rewrite.during(held, left_node, within)
        return replace(c, left=self._here(left_node), right=self._here(right_node), at_pulses=None)

    def _control(self, control: Control) -> Control:
        phases, (start, end) = self.phases, self.phases.knots[[0, -1]]
        if phases.is_plain or control.is_held:
            return control
        opens = phases.reaching(control.opens) if control.opens > start else -math.inf
        closes = phases.reaching(control.closes) if control.closes <= end else math.inf
        moved = replace(control, opens=opens, closes=closes)
        if control.step:
            times = control.changes(start, end) if control.edges is None else control.edges
            edges = sorted({phases.reaching(t) for t in times})
            return replace(moved, edges=tuple(s for s in edges if opens < s < closes))
        still = np.flatnonzero(phases.flows == 0)
        return replace(moved, pauses=tuple(zip(*phases.edges[[still, still + 1]], strict=True)))

    def _build(self) -> Problem:
        own, model, phases, rewrite = self._own, self._own.model, self.phases, self._rewrite
        objective, rates = model.require_objective(), self._dynamics()
        pairs = zip(model.constraints, self._anchor.constraints, strict=True)
        constraints = [self._constraint(c, status.size, rates) for c, status in pairs]
        self._hold_triggers()
        self._keep_out()
        for phase in phases.stretching:
            length = _times(1 / self._horizon, rewrite.length(phase))
            text = "(pulses and switches keep their order)"
            self._require("final", text, apply("+", length, number(1)), ">=", 1 + _SHORTEST)
        for i, scale in enumerate(self._scales):
            ends = [-math.inf, math.inf]
            for name in [*self._sizes][i : i + 1]:
                ends = [
                    end - own.parameters[name]
                    for end in (own.decided[name].low, own.decided[name].high)
                ]
            self._initial[f"variable {i}"] = Range(1 + ends[0] / scale, 1 + ends[1] / scale, 1)
            rates[f"variable {i}"] = number(0)
        running = self._rate(objective.running, [p.amounts.get("objective") for p in model.pulses])
        terminal = rewrite(objective.terminal.node) if objective.terminal else number(0)
        measured = phases.edges[:-1][self._acts(Act.MEASURE)]
        jump = Control("", -math.inf, math.inf, 0, step=1.0, edges=tuple(measured[1:].tolist()))
        jumps = {f"jump of {name}": jump if len(measured) else jump.held(0) for name in self._jumps}
        kinds = {**dict.fromkeys(self._initial, "state"), **dict.fromkeys(jumps, "control")}
        initial, end = {**own.initial, **self._initial}, float(phases.edges[-1])
        ordinary = replace(
            model,
            scope=model.scope.extended(kinds | dict.fromkeys(rewrite.series, "time")),
            series=rewrite.series,
            states=dict.fromkeys(initial, Free(model.root, {})),
            controls={**model.controls, **dict.fromkeys(jumps, ControlSpec(model.root, "", {}))},
            definitions={},
            dynamics={name: self._here(rates[name]) for name in initial},
            objective=Objective(self._here(running), self._here(terminal), objective.sense),
            constraints=(*constraints, *self._added),
            economics=None,
            epidemic=None,
            fit=None,
            guesses={},
            decided={},
            triggers={},
            pulses=(),
            _derived={},
        )
        return replace(
            own,
            model=ordinary,
            settings={},
            initial=initial,
            limits={**{name: self._control(c) for name, c in own.limits.items()}, **jumps},
            end=own.end if phases.is_plain else Range(end, end, end),
            known_breaks=own.known_breaks
            if phases.is_plain
            else tuple(phases.edges[1:-1].tolist()),
            decided={},
            firings=(),
            switches={},
        )

    def start(self) -> Path:
        """The anchor along s."""
        phases, path, system = self.phases, self._anchor.path, System(self.problem)
        times, rows, columns = (
            phases.knots[phases.places],
            [],
            [self._own.states.index(n) for n in self._jumps],
        )
        jumps, pulsed = np.zeros(len(columns)), None
        for k, phase in enumerate(phases.phases):
            first = int(np.searchsorted(path.t, times[k] + 1e-12 * self._horizon, "right")) - 1
            t, u = np.array([0.0, 1.0]), path.u[[first, first]]
            if phase.act is Act.FLOW:
                last = max(
                    int(np.searchsorted(path.t, times[k + 1] - 1e-12 * self._horizon)), first + 1
                )
                t, u, pulsed = path.t[first : last + 1], path.u[first : last + 1], None
                t = (t - t[0]) / (t[-1] - t[0])
            elif phase.act is Act.MEASURE:
                before = (
                    path.x[np.searchsorted(path.t, path.t[first])] if pulsed is None else pulsed
                )
                pulsed = System(self._own).after_pulse(
                    phase.which, before, u[0], path.clock[first]
                )[0]
                jumps = (pulsed - before)[columns] / [*self._jumps.values()]
            s = phases.edges[k] * (1 - t) + phases.edges[k + 1] * t
            rows.append(np.column_stack([s, u, np.tile(jumps, (len(s), 1))]))
        table, x0 = np.vstack(rows), system.x0.copy()
        x0[: len(self._own.states)] = path.x[0, : len(self._own.states)]
        return integrate(system, table[:, 0], table[:, 1:], x0, 1e-7)

    def _changes(self, found: Solution) -> Array:
        values = [found[f"variable {i}"][0] for i in range(len(self._scales))]
        return np.asarray((np.array(values) - 1) * self._scales)

    def is_blocked(self, found: Solution) -> bool:
        """Whether two events have met, so that a better policy may have them in another order."""
        knots = self.phases.knots + self._changes(found) @ self.phases.slopes
        lengths = np.diff(knots[self.phases.places])[self.phases.stretching]
        last = (values[-1:] for values in (found.path.x, found.path.u, found.path.clock))
        outside = (
            System(found.problem).values(self._outside, *last) if self._outside else np.zeros(0)
        )
        return bool((np.append(lengths / self._horizon, outside) < _GONE).any())

    def columns(self, found: Solution, further: float = 0) -> Columns:
        """Its policy, costates and decided values in real time; or `further` from the anchor."""
        own, phases, changes, chosen = self._own, self.phases, self._changes(found), {}
        for name, change in zip(self._sizes, changes * (1 + further), strict=False):
            limits, value = own.decided[name], own.parameters[name] + change
            ends = [
                e for e in (limits.low, limits.high) if abs(e - value) < 1e-6 * self._sizes[name]
            ]
            chosen[name] = float(np.clip([*ends, value][0], limits.low, limits.high))
        knots, end = phases.knots + changes @ phases.slopes, own.end.guess
        true = np.array([own.start, *own.deciding(chosen).breaks(end), end])
        nearest = true[np.abs(true - knots[:, None]).argmin(axis=1)]
        knots = np.where(np.abs(nearest - knots) < 1e-5 * self._horizon, nearest, knots)
        t = found.t if phases.is_plain else np.interp(found.t, phases.edges, knots[phases.places])
        t = np.maximum.accumulate(t)
        keep = np.append(True, np.diff(t) > 0) | np.append(np.diff(t) > 0, True)
        names = [*own.controls, *own.states, *(f"costate_{name}" for name in own.states)]
        columns = {name: found[name][keep] for name in names if name in found.columns}
        for name in own.controls if further else ():
            limits, old = own.limits[name], np.interp(t[keep], self._anchor.t, self._anchor[name])
            if not limits.step:
                moved = np.clip(
                    columns[name] + further * (columns[name] - old), limits.low, limits.high
                )
                columns[name] = np.where(columns[name] == limits.off, limits.off, moved)
        return {"t": t[keep], **columns, **{n: np.full(keep.sum(), v) for n, v in chosen.items()}}
