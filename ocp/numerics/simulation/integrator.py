"""The loop over events: apply what is due, step on to the next event, and so on to the end."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.model.events import SAME_TIME, Event, EventKind, Turn
from ocp.numerics.arrays import Array, Mask, finite, peak
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.simulation.dormand_prince import STEPS, Accuracy
from ocp.numerics.simulation.guards import Crossing, first_crossing, sampled, watched
from ocp.numerics.simulation.steppers import stepper_for
from ocp.numerics.simulation.stepping import Arc, Rates, Rows, State, Task, joined
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, row_clock
from ocp.runtime import deadline

MAX_SWITCHES = 2000  # of one guard
_AT_ONCE = 1e-8  # of the horizon
_SWITCHES_AT_ONCE = 4  # a guard that switches more often than this at one time never settles
_MOST_PEAKS = 60  # rows that are added for the peaks between rows, where they matter most
# With more of both, the curve between the steps takes more memory than it is worth.
_MANY_STATES = 800
_MANY_STEPS = 300
_PROBES = 17  # rows at which the integrands' sizes are estimated


def floors(x0: Array) -> Array:
    """The size below which a state's error is measured absolutely, and not relative to it."""
    size = np.abs(x0)
    return 1e-5 * np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)


class Piece(NamedTuple):
    """Rows between which there is no event, with the state at their end."""

    rows: Rows
    state: State
    arc: Arc | None  # a single row has none
    repeats: bool = False  # whether its first row is the last of the piece before


@dataclass(frozen=True)
class Simulation:
    """One run, which can be read at the policy's rows or between them."""

    task: Task
    pieces: list[Piece]
    reactions: tuple[Event, ...]
    end_clock: Array  # as one row, but for the guards and the delayed terms

    def _trajectory(self, rows: Rows, y: Array) -> Trajectory:
        system = self.task.system
        end = self.task.clock(self.pieces[-1].state, self.end_clock)[0]
        totals = y[:, system.nx : system.nx + self.task.rates.count]
        return Trajectory(
            rows.t, y[:, : system.nx], rows.u, rows.clock, totals, end, self.reactions
        )

    def at_rows(self) -> Trajectory:
        """At the policy's rows, with two at each event."""
        parts = []
        ys = []
        for rows, state, arc, repeats in self.pieces:
            rows = rows[int(repeats) :]
            parts.append(Rows(rows.t, rows.u, self.task.clock(state, rows.clock)))
            ys.append(
                arc.y[arc.edges.searchsorted(rows.t)] if arc else state.y[None][: len(rows.t)]
            )
        return self._trajectory(joined(parts), np.concatenate(ys))

    def dense(self) -> Trajectory:
        """At so many rows that the largest value among them is the peak."""
        parts = []
        ys = []
        for rows, state, arc, _ in self.pieces:
            if arc and self.task.system.nx > _MANY_STATES and len(arc.edges) > _MANY_STEPS:
                rows, y = _at_steps(self.task, state, rows, arc)
            elif arc:
                rows, y = sampled(self.task, state, rows, arc)
            else:
                rows = Rows(rows.t, rows.u, self.task.clock(state, rows.clock))
                y = state.y[None]
            parts.append(rows)
            ys.append(y)
        return self._trajectory(joined(parts), np.concatenate(ys))

    def through_peaks(self) -> Trajectory:
        """As `at_rows`, with a row more wherever a state or a path constraint peaks between two."""
        system = self.task.system
        path = self.at_rows()
        if not path.complete or system.problem.model.step:
            return path

        def heights(one: Trajectory) -> Array:
            if not len(system.path_equal):
                return one.x
            excess = system.excesses(one.x, one.u, one.clock)
            return np.hstack([one.x, np.where(system.path_equal, np.abs(excess), excess)])

        dense = self.dense()
        values = heights(dense)
        misses = finite((values.max(axis=0) - heights(path).max(axis=0)) / peak(values))
        worst = np.argsort(-misses)[: min(_MOST_PEAKS, (misses > 1e-7).sum())]
        new = np.unique(values.argmax(axis=0)[worst])
        new = new[~np.isin(dense.t[new], path.t)]
        new = new[np.diff(dense.t[new], prepend=-np.inf) > 0]
        after = path.t.searchsorted(dense.t[new])
        columns = {
            name: np.insert(getattr(path, name), after, getattr(dense, name)[new], axis=0)
            for name in ("t", "x", "u", "clock", "totals")
        }
        return replace(path, **columns)

    def troughs(self) -> Mask:
        """The states that fell below the accuracy of the run, and then grew back by themselves.

        What they grew from was rounding error, so all that follows is wrong.
        """
        system = self.task.system
        floor = self.task.accuracy.floor[: system.nx]
        arcs = [piece.arc for piece in self.pieces if piece.arc]
        size = np.abs(np.concatenate([self.task.x0[None], *(a.y[:, : system.nx] for a in arcs)]))
        fallen = np.logical_or.accumulate(size > floor) & (size < 1e-3 * floor)
        back = np.logical_or.accumulate(fallen) & (size > floor)
        suspects = back.any(axis=0)
        if not suspects.any() or system.problem.model.step:
            return np.zeros(system.nx, bool)
        path = self.dense()
        size = np.abs(path.x)
        fallen = np.logical_or.accumulate(size > floor) & (size < 1e-3 * floor)
        first = (np.logical_or.accumulate(fallen) & (size > floor)).argmax(axis=0)
        lost = fallen.any(axis=0)
        for i in np.flatnonzero(suspects):
            at = slice(first[i], first[i] + 1)
            own = system.rates(path.x[at], path.u[at], path.clock[at])[0][0, i]
            fed = system.rates(path.x[at] * ~lost, path.u[at], path.clock[at])[0][0, i]
            jumped = size[first[i] - 1, i] < floor[i] / 2
            suspects[i] = abs(fed) < 1e-3 * abs(own) and not jumped
        return np.asarray(lost & suspects.any())


class Integrator:
    """One policy, to be run once, or many times with other parameters and initial states.

    `floor` multiplies the size below which each state's error is measured absolutely. The guards
    react to the states, unless the problem has its `reactions` already.
    """

    def __init__(
        self,
        system: System,
        t: Array,
        u: Array,
        x0: Array,
        rtol: float,
        floor: Array | float = 1.0,
        rates: Rates | None = None,
        spare_steps: int = STEPS.spare_steps,
    ) -> None:
        self._system = system
        self._rates = rates or system.problem.model.derived(Rates)
        self._rows = Rows(t, u, row_clock(system, t))
        self._end_clock = system.clock(t[-1:])
        self._steps: dict[float, Array] = {}  # those of the first run, by the start of each arc
        # Estimate the integrands' sizes. Half the points are perturbed, in case one is zero.
        some = np.arange(2 * _PROBES) // 2 * (len(t) - 1) // (_PROBES - 1)
        nudged = u[some]
        nudged[1::2] *= 1 - 1e-3
        x = x0[None].repeat(len(some), axis=0)
        (sizes,) = at_points(self._rates.integrands, x, nudged, self._rows.clock[some], system.p)
        totals = peak(finite(sizes, posinf=0, neginf=0)) * (t[-1] - t[0])
        of_states = floor * floors(np.where(system.x0 != 0, system.x0, x0))
        of_totals = np.max(floor) * 1e-3 * np.where(totals > 0, totals, 1e-3)
        horizon = float(t[-1] - t[0]) or system.horizon
        self._accuracy = Accuracy(rtol, np.append(of_states, of_totals), horizon, spare_steps)

    def __call__(
        self,
        p: Array,
        x0: Array,
        finer: float = 1,
        restarts: Mapping[float, Array] | None = None,
        most_switches: int = MAX_SWITCHES,
    ) -> Simulation:
        """Later runs start from the first run's steps, so their order does not matter.

        At each time in `restarts`, the state is replaced by the one given.
        """
        accuracy = self._accuracy
        if finer != 1:
            accuracy = replace(accuracy, rtol=accuracy.rtol / finer)
        task = Task(self._system, self._rates, self._rows, p, x0, accuracy)
        pieces, reactions = _Loop(task, self._steps, restarts or {}, most_switches).run()
        return Simulation(task, pieces, reactions, self._end_clock)


def integrate(
    system: System, t: Array, u: Array, x0: Array | None = None, rtol: float = 1e-10
) -> Trajectory:
    x0 = system.x0 if x0 is None else x0
    return Integrator(system, t, u, x0, rtol)(system.p, x0).at_rows()


class _Loop:
    def __init__(
        self,
        task: Task,
        steps: dict[float, Array],
        restarts: Mapping[float, Array],
        most_switches: int,
    ) -> None:
        self._most_switches = most_switches
        problem = task.system.problem
        self._task = task
        self._steps = steps
        self._restarts = restarts
        self._stepper = stepper_for(problem.model)
        self._guards = problem.model.guards
        self._reacts = bool(self._guards) and problem.reactions is None
        self._agenda = deque(problem.events)
        self._close = SAME_TIME * task.system.horizon
        self._reactions: list[Event] = [*(problem.reactions or ())]
        self._window = task.accuracy.horizon / 2  # how far to step before looking for a crossing

    def run(self) -> tuple[list[Piece], tuple[Event, ...]]:
        task = self._task
        y = np.append(task.x0, np.zeros(task.rates.y.numel() - len(task.x0)))
        state = State(y, ((),) * len(self._guards), (float(task.rows.t[0]),))
        arrived, ahead = task.rows.split(task.rows.t[0])
        pieces = [Piece(arrived, state, None)]
        doubled = len(ahead.t) < len(task.rows.t)
        crossing = None
        while True:
            deadline.remaining()
            before = state
            state = self._at_instant(state, ahead, crossing)
            repeats = state is before and not doubled
            if len(ahead.t) == 1:
                pieces.append(Piece(ahead, state, None, repeats))
                return pieces, tuple(self._reactions)
            arc, crossing = self._flow(state, ahead)
            rows, rest = ahead.split(arc.edges[-1])
            doubled = len(rows.t) + len(rest.t) == len(ahead.t)
            state = task.after(state, arc)
            pieces.append(Piece(rows, state, arc, repeats))
            ahead = rest

    def _flow(self, state: State, ahead: Rows) -> tuple[Arc, Crossing | None]:
        """To the next scheduled event, or to a crossing before that."""
        task = self._task
        now = float(ahead.t[0])
        if not np.isfinite(state.y[: task.system.nx]).all():
            return _unreached(ahead, state), None
        stops = [self._agenda[0].t] if self._agenda else []
        stops += [t for t in self._restarts if t > now]
        if self._reacts:
            stops.append(now + self._window)
        row = int(ahead.t.searchsorted(min(stops, default=np.inf) - self._close))
        until = float(ahead.t[min(max(row, 1), len(ahead.t) - 1)])
        if self._agenda and now + self._close < self._agenda[0].t < until - self._close:
            until = self._agenda[0].t

        def advance(steps: Array | None, time: float) -> Arc:
            rows = ahead.split(time)[0]
            if self._guards:
                rows = Rows(rows.t, rows.u, rows.clock.copy())
                rows.clock[:, task.system.equations.modes] = state.modes
            if steps is not None and steps[-1] != time:
                steps = np.append(steps[steps < time], time)
            return self._stepper(task, state, rows, steps)

        if not self._reacts:
            arc = advance(self._steps.get(now), until)
            self._steps.setdefault(now, arc.edges)
            return arc, None
        arc = advance(None, until)
        rows = ahead.split(until)[0]
        crossing, shorter = first_crossing(task, state, rows, arc, partial(advance, arc.edges))
        self._window *= 2
        if not crossing:
            return arc, None
        if crossing.located and task.rows.t[-1] - crossing.t < _AT_ONCE * task.system.horizon:
            return arc, None
        self._window = max(1.5 * (crossing.t - state.jumps[-1]), self._window / 32)
        return shorter, crossing

    def _at_instant(self, state: State, ahead: Rows, crossing: Crossing | None) -> State:
        """All that happens at the time of the first row. The same `state` if nothing does."""
        now = float(ahead.t[0])
        due = []
        while self._agenda and self._agenda[0].t <= now + self._close:
            due.append(self._agenda.popleft())
        if now in self._restarts:
            x = self._restarts[now]
            state = replace(state, y=np.append(x, state.y[len(x) :]))
        flows_on = len(ahead.t) > 1 or self._task.system.problem.model.step
        if self._reacts and (flows_on or crossing):
            state = self._settled(state, ahead, Turn.BEFORE_PULSES, crossing)
        for event in due:
            if event.turn < Turn.READINGS:
                state = self._applied(state, ahead, event)
        if self._reacts and any(event.kind is EventKind.PULSE for event in due):
            state = self._settled(state, ahead, Turn.AFTER_PULSES, None)
        for event in due:
            if event.turn is Turn.READINGS:
                state = self._applied(state, ahead, event)
        return state

    def _applied(self, state: State, ahead: Rows, event: Event) -> State:
        task = self._task
        if state.jumps[-1] != event.t:
            state = replace(state, jumps=(*state.jumps, event.t))
        if event.is_switch:
            switches = [*state.switches]
            switches[event.which] += (event.t,)
            return replace(state, switches=tuple(switches))
        nx = task.system.nx
        clock = task.clock(state, task.system.clock(np.array([event.t])))
        function = task.system.equations.jump_function(event.kind, event.which)
        u = ahead.u[0]
        if event.kind is EventKind.READING and ahead.t[0] == task.system.problem.end.guess:
            # No step begins at the final time, so the last one is read.
            arriving = int(task.rows.t.searchsorted(ahead.t[0]))
            u = task.rows.u[arriving - bool(task.system.problem.model.step)]
        after, amounts = at_points(function, state.y[None, :nx], u, clock, task.p)
        y = np.append(after[0], state.y[nx:])
        y[nx : nx + amounts.shape[1]] += amounts[0]
        return replace(state, y=y)

    def _settled(self, state: State, ahead: Rows, turn: Turn, crossing: Crossing | None) -> State:
        """Switches each guard whose condition holds, until none does. Some set a pulse off.

        Each `when` that a pulse has made false stops before the next pulse can make it true again.
        """
        task = self._task
        now = float(ahead.t[0])
        names = [*self._guards]
        pulses = {pulse.mode: i for i, pulse in enumerate(task.system.problem.model.pulses)}
        located = bool(crossing and crossing.located)
        has_pulse = np.array([name in pulses for name in names])
        pulsed = False
        while True:
            holds = watched(task, state, state.y[None], task.clock(state, ahead.clock[:1]))[1][0]
            if crossing:
                holds[crossing.guard] = True
            if not holds.any():
                return state
            without_pulse = holds & (~has_pulse | np.array(state.modes, bool))
            j = int((without_pulse if pulsed and without_pulse.any() else holds).argmax())
            if crossing and crossing.guard == j:
                crossing = None
            self._refuse_endless(names[j], state.switches[j], now)
            kind = EventKind.STOP if state.modes[j] else EventKind.START
            events = [Event(now, turn, kind, j, located)]
            if kind is EventKind.START and names[j] in pulses:
                events.append(Event(now, turn, EventKind.PULSE, pulses[names[j]]))
                pulsed = True
            located = False
            self._reactions += events
            for event in events:
                state = self._applied(state, ahead, event)

    def _refuse_endless(self, name: str, switches: tuple[float, ...], now: float) -> None:
        recent = switches[-_SWITCHES_AT_ONCE:]
        close = max(_AT_ONCE, 10 * self._task.accuracy.rtol) * self._task.system.horizon
        endless = len(recent) == _SWITCHES_AT_ONCE and now - recent[0] < close
        entry = self._guards[name].entry
        is_trigger = name in self._task.system.problem.model.triggers
        if endless:
            fix = "let the pulse move the states well clear of its condition"
            if is_trigger:
                fix = "leave a gap between `start` and `stop`, so that both never hold at once"
            raise entry.error(f"this would switch on and off without end, at t = {now:.6g}", fix)
        if len(switches) >= self._most_switches:
            limit = f"{self._most_switches // 2:,} pulses"
            fix = "let the pulse move the states further from its condition"
            if is_trigger:
                limit = f"{self._most_switches:,} switches"
                fix = "widen the gap between `start` and `stop`"
            raise entry.error(
                f"this passes the limit of {limit}, at t = {now:.6g}",
                f"shorten the horizon, or {fix}",
            )


def _at_steps(task: Task, state: State, rows: Rows, arc: Arc) -> tuple[Rows, Array]:
    """At the end of each step, and at the first of the `rows`."""
    middles = (arc.edges[1:] + arc.edges[:-1]) / 2
    own = rows.at(arc.edges, np.append(middles[0], middles))
    return Rows(own.t, own.u, task.clock(state, own.clock)), arc.y


def _unreached(rows: Rows, state: State) -> Arc:
    y = np.full((len(rows.edges), len(state.y)), np.nan)
    terms = state.past.coefficients.shape[1] if state.past else 1
    return Arc(rows.edges, y, lambda: Piecewise(rows.edges, y[1:, None].repeat(terms, axis=1)))
