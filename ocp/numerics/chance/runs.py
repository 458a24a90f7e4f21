"""Many runs of one policy with chance among individuals, from some time on to the end.

The runs meet at each of the policy's rows, and at the end of each window of a few steps. In
between, each has its own steps, its own guards and its own pulses.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp.errors import SolveError
from ocp.model.events import SAME_TIME, Event, EventKind, Turn
from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.chance.network import Network
from ocp.numerics.chance.steps import Batch, Clocks, by_chance, leap, step, suited_steps
from ocp.numerics.chance.whole import rounded_by_chance
from ocp.numerics.evaluation import at_points
from ocp.numerics.simulation.stepping import Rows
from ocp.numerics.system import System
from ocp.runtime import deadline, progress

_FEW_EVENTS = 5  # in half a step: up to so many are drawn one by one
_WINDOW = 16  # steps, after which their length is chosen again
_STEPS = (120, 2_000_000)  # in the horizon: the fewest, and the most
_NEAR_A_GUARD = 16  # times shorter, at most, is a step that may reach a guard's condition
_JUMP = 0.2  # of a rate: a smaller change leaves the steps as they are
_MOST_PEOPLE = 1e15  # in a state, beyond which floating point cannot count them
_MOST_EVENTS = 100_000  # of one run, in half a step that was expected to have few


@dataclass(frozen=True)
class Ensemble:
    """By run: x, the `totals` and the `modes` at the end, and each state's peak.

    Each path constraint has its greatest `excess`, and the `duration` for which it is broken.
    `sums` goes by run and time.
    """

    x: Array
    totals: Array
    modes: Array
    peaks: Array
    excess: Array
    duration: Array
    sums: Array


@dataclass(frozen=True)
class Outset:
    """By run: x and the totals, and the guards' `modes`, before the events at the first row."""

    y: Array
    modes: Array
    p: Array  # one row, if the runs share it


@dataclass(frozen=True)
class Gauges:
    """`sizes` are those of x. A path constraint is broken beyond its `slack`.

    At each of the `times`, which are among the rows, the states are multiplied by `sums`.
    """

    sizes: Array
    slack: Array
    times: Array
    sums: Array


def run_by_chance(
    system: System, rows: Rows, outset: Outset, gauges: Gauges, random: np.random.Generator
) -> Ensemble:
    return _Runs(system, rows, outset, gauges, random).to_the_end()


class _Runs:
    def __init__(
        self,
        system: System,
        rows: Rows,
        outset: Outset,
        gauges: Gauges,
        random: np.random.Generator,
    ) -> None:
        self._system = system
        self._rows = rows
        self._gauges = gauges
        self._random = random
        self._model = model = system.problem.model
        self._network = network = model.derived(Network)
        self._reacts = bool(model.guards) and system.problem.reactions is None
        self._followers = [network.followers(i) for i in range(len(model.pulses))]
        self._close = SAME_TIME * system.horizon
        events = system.problem.events
        self._agenda = deque(event for event in events if event.t >= rows.t[0] - self._close)
        count = len(outset.y)
        self._everyone = np.arange(count)
        self._clocks = Clocks(count, len(model.flows), random)
        z = np.hstack([outset.y, outset.modes, np.zeros((count, 1))])
        z[:, network.counted] = rounded_by_chance(z[:, network.counted], random)
        self._all = Batch(network, z, np.full((count, 1), rows.t[0]), rows.segments[0], outset.p)
        self._tops = np.full((count, network.states + len(gauges.slack)), -np.inf)
        self._tops[:, : network.states] = z[:, : network.states]
        self._duration = np.zeros((count, len(gauges.slack)))
        self._backward = np.zeros((count, 1))  # the events that negative rates have asked for
        self._h = np.full((count, 1), system.horizon / _STEPS[0] / 8)
        self._guarded = np.zeros((count, 1))  # the longest step that is safe from the guards
        self._due = -np.inf  # when the steps are next chosen

    def to_the_end(self) -> Ensemble:
        network = self._network
        gauges = self._gauges
        edges = self._rows.edges.tolist()
        z = self._all.z
        sums: list[Array] = []
        for now, segment in zip(edges, [*self._rows.segments, None], strict=True):
            progress.report(stage=f"runs at t = {now:.4g}")
            if now > edges[0]:
                self._flow_until(now)
            if segment is not None:
                self._enter(segment)
            self._at_instant(now)
            while len(sums) < gauges.times.searchsorted(now + self._close):
                sums.append((z[:, : len(gauges.sums)] @ gauges.sums).astype(np.float32))
        progress.report(stage="")
        states = network.states
        peaks = np.maximum(self._tops[:, :states], z[:, :states])
        excess = np.maximum(self._tops, self._all.values(network.at_step)[0])[:, states:]
        ends = (z[:, : network.nx], z[:, network.totals], z[:, network.modes])
        return Ensemble(*ends, peaks, excess, self._duration, np.stack(sums, 1))

    def _enter(self, segment: Array) -> None:
        """If the model jumps here, its steps are chosen again."""
        probe = self._all[self._everyone[:1]]
        probe.z[:, self._network.counted] += 1

        def rates(one: Batch) -> Array:
            drift = one.values(self._network.drift, self._h[:1] / 1000)[0] - one.z
            return np.hstack([*one.values(self._network.rates), drift[:, : self._network.nx]])

        if not np.allclose(rates(probe), rates(replace(probe, segment=segment)), _JUMP, 0):
            self._due = -np.inf
        self._all = replace(self._all, segment=segment)

    def _flow_until(self, end: float) -> None:
        while (now := float(self._all.t[0, 0])) < end:
            deadline.remaining()
            if now + self._close >= self._due:
                self._choose_steps(now)
            until = end if end < self._due + self._h.min() else self._due
            self._through_window(until)
            self._all.t[:] = until

    def _choose_steps(self, now: float) -> None:
        longest, shortest = (self._system.horizon / count for count in _STEPS)
        x = self._all.z[:, : self._network.states]
        if (wild := ~(np.abs(x) < _MOST_PEOPLE) & (self._network.is_counted[: x.shape[1]])).any():
            raise self._failure(wild, f"passes {_MOST_PEOPLE:.0e}", now)
        if not np.isfinite(x).all():
            raise self._failure(~np.isfinite(x), "has no value", now)
        level = self._all.segment.copy()  # a step may be tried beyond the segment's end
        level[1 + self._system.nu : 1 + 2 * self._system.nu] = 0
        rows = self._everyone
        while len(rows):
            tried = self._h[rows]
            batch = replace(self._all[rows], segment=level)
            suited = suited_steps(batch, tried, self._gauges.sizes)
            self._h[rows] = np.minimum(suited, 3 * tried).clip(max=longest)
            if self._h.min() < shortest:
                raise SolveError(
                    f"near t = {now:.4g}, runs with chance need over {_STEPS[1]:,} steps\n"
                    "    shorten the horizon, or leave out the model's fastest process"
                )
            rows = rows[suited[:, 0] < tried[:, 0] / 2]
        self._due = now + _WINDOW * float(self._h.min())

    def _failure(self, where: Mask, what: str, now: float) -> SolveError:
        name = [*self._model.states][int(where.any(axis=0).argmax())]
        return SolveError(
            f"{self._model.dynamics[name].entry.place}: in a run with chance, {name} {what} near "
            f"t = {now:.4g}\n    look for growth without a limit, or a division by an empty state"
        )

    def _through_window(self, until: float) -> None:
        """Each run keeps to one kind of step, by the number of events that it expects."""
        busy = self._all.values(self._network.at_step)[3] * self._h / 2
        for exact in (True, False):
            runs = np.flatnonzero((busy[:, 0] <= _FEW_EVENTS) == exact)
            if len(runs):
                self._step_until(until, runs, exact)

    def _step_until(self, until: float, runs: Index, exact: bool) -> None:
        batch = self._all[runs]
        seen = batch.values(self._network.at_step)
        while len(runs):
            h = self._h[runs]
            if self._reacts:
                h = self._guarded[runs].clip(h / _NEAR_A_GUARD, h)
                (before,) = batch.values(self._network.guards)
            count = np.ceil((until - batch.t) / h - 1e-6).clip(1)
            h = (until - batch.t) / count
            step(batch, h, partial(self._events, runs, exact))
            batch = batch.later(h)
            seen = self._observe(batch, runs, h, seen, exact)
            if self._reacts:
                (after,) = batch.values(self._network.guards)
                reach = np.nan_to_num(np.abs(after / (after - before)), nan=np.inf)
                self._guarded[runs] = h * reach.min(axis=1, keepdims=True).clip(max=4) / 2
                if self._settle(batch):
                    seen = batch.values(self._network.at_step)
            if (done := count[:, 0] == 1).any():
                self._all.z[runs[done]] = batch.z[done]
                going = np.flatnonzero(~done)
                runs = runs[going]
                batch = batch[going]
                seen = [values[going] for values in seen]

    def _events(self, runs: Index, exact: bool, batch: Batch, span: Array, second: bool) -> None:
        """Those of half a step. Counts that the drift has just changed are made whole first."""
        if second and len(drifting := self._network.drifting):
            batch.z[:, drifting] = rounded_by_chance(batch.z[:, drifting], self._random)
        if exact:
            self._one_by_one(batch, runs, span[:, 0])
        else:
            leap(partial(by_chance, self._random), batch, span, second)

    def _one_by_one(self, whole: Batch, runs: Index, span: Array) -> None:
        """The events of each run within its `span`. The guards react to each of them."""
        network = self._network
        rows = np.arange(len(runs))
        batch = whole
        for turn in range(_MOST_EVENTS):
            rates, heights = batch.values(network.at_event)
            if turn:
                self._note(runs, heights)
            fired, flows, wait = self._clocks.next_events(runs, rates, span)
            if not len(fired):
                return
            rows = rows[fired]
            runs = runs[fired]
            span = span[fired] - wait
            whole.z[rows, network.sources[flows]] -= 1
            whole.z[rows, network.targets[flows]] += 1
            batch = whole[rows]
            if self._reacts and network.noisy_guards.any():
                # A pulse may take back what has just been reached.
                self._note(runs, batch.values(network.at_event)[1])
                self._settle(batch, network.noisy_guards)
                whole.z[rows] = batch.z
        counts = whole.z[:, : network.states]
        raise self._failure(counts == counts.max(), "explodes", float(whole.t.min()))

    def _note(self, runs: Index, heights: Array) -> None:
        self._tops[runs] = np.fmax(self._tops.take(runs, 0), heights)

    def _observe(
        self, batch: Batch, runs: Index, h: Array, before: list[Array], exact: bool
    ) -> list[Array]:
        """Notes the heights of the step that has just been taken. Returns what is seen now.

        Within a leap, a count walks like a Brownian bridge, whose maximum is drawn (Gobet, 2000).
        """
        network = self._network
        seen = batch.values(network.at_step)
        heights, variance, jump, _, backward = seen
        tops = np.maximum(heights, before[0])
        if not exact:
            walks = network.walks
            half = np.abs(heights - before[0])[:, walks] / 2
            spread = (variance + before[1]) * (h / 4)
            beyond = (
                np.sqrt(half**2 + spread * self._random.standard_exponential(half.shape)) - half
            )
            tops[:, walks] += np.nan_to_num(np.floor(beyond / jump) * jump)
        self._note(runs, tops)
        slack = self._gauges.slack
        if len(slack):
            ends = (one[:, network.states :] > slack for one in (heights, before[0]))
            self._duration[runs] += sum(ends, 0.0) * (h / 2)
        if backward.any():
            self._backward[runs] += backward * h
            self._refuse_rates(batch, runs)
        return seen

    def _refuse_rates(self, batch: Batch, runs: Index) -> None:
        """A flow from an empty state has no events, whatever its rate."""
        (rates,) = batch.values(self._network.rates)
        batch.z[:, self._network.outside] = 1
        is_open = batch.z[:, self._network.sources] > 0
        self._backward[runs] = np.nan_to_num(self._backward[runs])
        bad = is_open & (~np.isfinite(rates) | ((rates < 0) & (self._backward[runs] > 1)))
        if bad.any():
            run, flow = np.argwhere(bad)[0]
            what = "is negative" if rates[run, flow] < 0 else "has no value"
            fix = "look for a division by a state that can be empty"
            if rates[run, flow] < 0:
                fix = "write the two directions as two flows, each with a rate of 0 or more"
            raise self._model.flows[flow].rate.entry.error(
                f"in a run with chance, this rate {what} at t = {batch.t[run, 0]:.4g}", fix
            )

    def _at_instant(self, now: float) -> None:
        """In the order of the deterministic loop: guards, pulses, guards again, and readings."""
        due: list[Event] = []
        while self._agenda and self._agenda[0].t <= now + self._close:
            due.append(self._agenda.popleft())
        if self._reacts and now < self._rows.t[-1]:
            self._settle(self._all)
        for event in due:
            if event.turn < Turn.READINGS:
                self._apply(event)
        if self._reacts and any(event.kind is EventKind.PULSE for event in due):
            self._settle(self._all)
        for event in due:
            if event.turn is Turn.READINGS:
                self._apply(event)

    def _apply(self, event: Event) -> None:
        rows = self._rows
        if event.is_switch:
            mode = self._network.modes.start + event.which
            self._all.z[:, mode] = float(event.kind is EventKind.START)
            return
        row = int(rows.t.searchsorted(event.t + self._close)) - 1
        if event.kind is EventKind.READING and rows.t[row] == rows.t[-1]:
            row = int(rows.t.searchsorted(rows.t[-1]))  # no step begins there, so the last is read
        self._jump(self._all, event.kind, event.which, rows.u[row])
        if event.kind is EventKind.PULSE:
            self._due = -np.inf

    def _jump(self, batch: Batch, kind: EventKind, which: int, u: Array) -> None:
        network = self._network
        z = batch.z
        clock = self._system.clock(batch.t[:, 0])
        clock[:, network.equations.modes] = z[:, network.modes]
        function = network.equations.jump_function(kind, which)
        before = z[:, : network.nx]
        after, amounts = at_points(function, before, u, clock, batch.p)
        if kind is EventKind.PULSE:
            after[:, network.counted] = rounded_by_chance(after[:, network.counted], self._random)
            for state, count, sign in self._followers[which]:
                after[:, state] = before[:, state] + sign * (after[:, count] - before[:, count])
        z[:, : network.nx] = after
        z[:, network.nx : network.nx + amounts.shape[1]] += amounts

    def _settle(self, batch: Batch, among: Mask | bool = True) -> bool:
        """In each run, switches the guards whose conditions hold. Returns whether any did.

        Those that set no pulse off go first, so a `when` that has become false can act again.
        """
        network = self._network
        guards = self._model.guards
        strict = np.array([guard.strict for guard in guards.values()])
        pulses = {[*guards].index(p.mode): i for i, p in enumerate(self._model.pulses) if p.when}
        has_pulse = np.isin(np.arange(len(guards)), [*pulses])
        for turn in range(10 * len(guards) + 100):
            (values,) = batch.values(network.guards)
            is_on = batch.z[:, network.modes] > 0
            is_strict = np.where(is_on, strict[:, 1], strict[:, 0])
            holds = np.where(is_strict, values > 0, values >= 0) & among
            rows = np.flatnonzero(holds.any(axis=1))
            if not len(rows):
                return turn > 0
            is_quiet = is_on[rows] | ~has_pulse
            chosen = (holds[rows] * (1 + is_quiet)).argmax(axis=1)
            starts = ~is_on[rows, chosen]
            batch.z[rows, network.modes.start + chosen] = starts
            for guard, pulse in pulses.items():
                if len(own := rows[starts & (chosen == guard)]):
                    part = batch[own]
                    u = self._rows.at(part.t[:, 0], part.t[:, 0] + self._close).u
                    self._jump(part, EventKind.PULSE, pulse, u)
                    batch.z[own] = part.z
        raise [*guards.values()][int(chosen[0])].entry.error(
            f"in a run with chance, this switches on and off without end, at t = "
            f"{batch.t[rows[0], 0]:.6g}",
            "leave a gap between its conditions, since a count can be exactly at a threshold",
        )
