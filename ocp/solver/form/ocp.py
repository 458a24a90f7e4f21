"""`Ocp`: the multi-phase optimal control problem into which every kind of model is lowered."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.model.events import Event, EventKind, Turn
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Index, Mask, finite, peak
from ocp.numerics.equations import Lowering
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.numerics.scaling import guard_sizes
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.mesh import Mesh
from ocp.solver.form.phases import Phases, scheduled_times, size_of
from ocp.solver.runs import Run
from ocp.solver.tuning import MESH

_SNAP = 1e-6  # of its range: a decided value this close to a bound is put on it


class Link(NamedTuple):
    """An event at a knot, which links the state before it to the state after it."""

    knot: int
    event: Event
    clock: Array


def _lowering(problem: Problem) -> Lowering:
    free = problem.undecided
    if not free:
        return Lowering((), frozenset())
    model = problem.model
    followers = [name for name in model.follows_decided - {*model.decided} if problem.follows(name)]
    return Lowering(tuple(free), frozenset([*followers, *problem.decided_initial_values()]))


class Ocp(System):
    """The equations of a `Lowering`, on the `phases` of one order of the events.

    That order is the one in a simulated `run`. Each phase keeps the clock, the controls' bounds and
    the steps that it had there, wherever its knots then move. Tables by phase have one more row,
    for a pulse at the very end.
    """

    def __init__(self, problem: Problem, run: Run | None = None, tol: float = 0.0) -> None:
        super().__init__(problem, problem.model.derived(_lowering(problem)))
        model = problem.model
        self.discrete = bool(model.step)
        self.phases = Phases.of(problem)
        for i, name in enumerate(problem.undecided, self.equations.decided.start):
            self.x0[i] = self.x_low[i] = self.x_high[i] = problem.parameters[name]
            if name not in model.stepwise_names:
                self.x_low[i] = problem.decided[name].low
                self.x_high[i] = problem.decided[name].high
        self.free_end = problem.end.free and not self.discrete
        self.stepped = np.array([bool(c.step) or self.discrete for c in self.controls], bool)
        self.rated = np.array([c.rate is not None for c in self.controls], bool)
        self.pointwise = (self.low < self.high) & ~self.stepped & ~self.rated
        self._lay_out_phases()
        self._margins = np.zeros((self.phases.count, len(model.guards)))
        self.links = self._links()
        if model.guards:
            assert run
            self._set_margins(run, tol)

    def _lay_out_phases(self) -> None:
        knots = self.phases.knots.t
        middles = self.phases.middles
        self._clocks = self.clock(knots[:-1]) if self.discrete else self.clock(middles)
        if self.discrete:  # what holds as a step begins, holds for all of it
            middles = knots[:-1] + 1e-9 * self.horizon
        middles = np.append(middles, knots[-1] + 1e-12 * self.horizon)
        self.phase_low, self.phase_high = self.bounds(middles)
        opens = np.array([c.opens for c in self.controls])
        closes = np.array([c.closes for c in self.controls])
        windows = (middles[:, None] > opens).astype(int) + (middles[:, None] > closes)
        self.within = windows == 1
        # A control keeps its value, or its line, while this number stays the same.
        self.phase_steps = windows
        for j in np.flatnonzero(self.stepped).tolist():
            control = self.controls[j]
            steps = self.steps(j, middles) if control.step else np.arange(len(middles))
            self.phase_steps[:, j] += 3 * steps
            if control.period or not control.edges or control.edges[-1] < knots[-1]:
                self.phase_steps[-1, j] = self.phase_steps[-2, j]

    def _links(self) -> list[Link]:
        problem = self.problem
        events = [*problem.events]
        if problem.decided_initial_values():
            events.insert(0, Event(problem.start, Turn.OPENING, EventKind.OPENING))
        at_end = [e for e in events if self.phases.knot_at(e.t) == self.phases.count]
        if len(self.path_equal) and (self.discrete or at_end):
            events.append(Event(problem.end.guess, Turn.READINGS, EventKind.CLOSING))
        links = []
        modes = np.zeros(len(self.equations.modes))
        for event in events:
            knot = self.phases.knot_at(event.t)
            if event.is_switch and not self.discrete:
                # A located switch takes the clock of the phase before it; any other, the next.
                clock = self._clocks[min(knot - event.located, self.phases.count - 1)].copy()
            else:
                clock = self.clock(np.array([event.t]))[0]
            clock[self.equations.modes] = modes
            links.append(Link(knot, event, clock))
            if event.is_switch:
                modes[event.which] = event.kind is EventKind.START
        return links

    def _set_margins(self, run: Run, tol: float) -> None:
        """Guards stay clear of switching where they must not, and go clearly past where they must.

        One that lies right on its threshold in the `run` is there by design, and gets no margin.
        """
        path = run.path
        sizes = guard_sizes(run.system, path)
        margins = MESH.guard_margin * min(tol, MESH.guard_tol) * sizes
        (watched,) = at_points(run.system.equations.guards, path.x, path.clock, self.p)
        on_threshold = np.abs(watched) <= 1e-12 * sizes
        self._least_speeds = MESH.guard_speed * sizes / self.horizon
        knots = self.phases.knots.t
        times = knots[:-1] if self.discrete else self.phases.middles
        self._margins = margins * (
            between_rows(path.t, on_threshold.astype(float), times, times) < 1
        )
        pulsed_at = None
        located_at = None
        for knot, event, clock in self.links:
            own = clock[self.equations.margins]
            own[:] = self._margins[min(knot, self.phases.count - 1)]
            pulsed_at = knot if event.kind is EventKind.PULSE else pulsed_at
            located_at = knot if event.located else located_at
            if event.is_switch:
                row = int(path.t.searchsorted(event.t, "right" if pulsed_at == knot else "left"))
                row = min(row - (pulsed_at == knot), len(path.t) - 1)
                at = clock[None, : path.clock.shape[1]].copy()
                at[:, self.equations.lags] = path.clock[row, self.equations.lags]
                (beyond,) = at_points(run.system.equations.guards, path.x[row][None], at, self.p)
                exact = beyond[0, event.which] <= 1e-12 * sizes[event.which]
                with_another = located_at == knot and pulsed_at != knot
                own[event.which] = 0 if exact or with_another else margins[event.which]

    @cached_property
    def order(self) -> tuple[object, ...]:
        """The same for every `Ocp` of a problem whose knots and events come in the same order."""
        events = tuple((knot, event.kind, event.which) for knot, event, _ in self.links)
        return (
            events,
            np.sign(self.phases.knots.slopes).astype(int).tobytes(),
            self.phase_steps.tobytes(),
        )

    def narrowed(self, problem: Problem) -> Ocp:
        """For a `problem` that differs in the bounds of its controls alone."""
        other = copy.copy(self)
        other.problem = problem
        other.controls = list(problem.limits.values())
        vars(other).pop("has_choices", None)
        other._lay_out_phases()
        return other

    @cached_property
    def has_choices(self) -> bool:
        free_start = (self.x_low < self.x_high).any()
        return bool(free_start or self.free_end or (self.phase_low < self.phase_high).any())

    @property
    def has_memory(self) -> bool:
        return self.problem.model.has_memory

    @cached_property
    def delayed_controls(self) -> Mask:
        return np.isin(self.nx + np.arange(self.nu), self.lag_sources)

    def clock_on(self, mesh: Mesh, k: Index, t: Array) -> Array:
        """At the times `t` of the intervals `k`, but for the delayed terms."""
        phase = mesh.phase[k]
        clock = self._clocks[phase]
        if not self.discrete:
            clock[:, 0] = t
        if self._margins.size:
            clock[:, self.equations.margins] = self._eased(mesh, t, self._margins[phase])
        return clock

    def _eased(self, mesh: Mesh, t: Array, margins: Array) -> Array:
        """A guard must reach its threshold to switch, so its margin turns negative close by.

        But it must arrive at some speed: one that only grazes it would switch or not by chance.
        """
        knots = mesh.edges[mesh.knots]
        for j in range(margins.shape[1]):
            own = {knot for knot, e, _ in self.links if e.is_switch and e.which == j}
            crossed = own & {knot for knot, event, _ in self.links if event.located}
            if not crossed:
                continue
            times = knots[sorted(crossed)]
            reach = min(0.01 * mesh.horizon, 0.1 * np.diff(times, append=np.inf).min())
            left = times - t[:, None]
            left = left[np.arange(len(t)), np.abs(left).argmin(axis=1)]
            arriving = (left > 1e-9 * mesh.horizon) & (left < 2 * reach) & (margins[:, j] > 0)
            eased = margins[:, j] * (np.minimum(np.abs(left) / reach, 2) - 1)
            margins[:, j] = np.where(
                arriving, self._least_speeds[j] * np.minimum(left, reach), eased
            )
        return margins

    def end_clock(self, end: float) -> Array:
        """That of the final instant, but for the delayed terms."""
        clock = self._clocks[-1].copy() if self.free_end else self._fixed_end_clock.copy()
        clock[0] = end
        return clock

    @cached_property
    def _fixed_end_clock(self) -> Array:
        return np.asarray(self.clock(self.phases.knots.t[-1:])[0])

    def switch_times(self, mesh: Mesh) -> list[list[float]]:
        """By guard, when it starts and stops."""
        times: list[list[float]] = [[] for _ in self.equations.modes]
        for knot, event, _ in self.links:
            if event.is_switch:
                times[event.which].append(mesh.edges[mesh.knots[knot]])
        return times

    def path_of(self, run: Run) -> Trajectory:
        """The path of a run, with its decided values as states, and margins of 0 in its clock."""
        path = run.path
        e = self.equations
        if e is run.system.equations:
            return path
        decided = [run.problem.parameters[name] for name in self.problem.undecided]
        margins = e.margins.stop - e.margins.start
        return replace(
            path,
            x=np.hstack([path.x, np.tile(decided, (len(path.t), 1))]),
            clock=np.pad(path.clock, ((0, 0), (0, margins))),
            end_clock=np.pad(path.end_clock, (0, margins)),
        )

    def linear_controls(self, path: Trajectory, among: Mask) -> Mask:
        """Those `among` the controls in which the Hamiltonian has no curvature near `path`."""
        linear = among.copy()
        golden = np.multiply.outer([0.618034, 0.414214], np.arange(1, path.x.size + 1))
        shares, costates = (golden - np.floor(golden)).reshape(2, *path.x.shape)
        shaken = path.x + 1e-2 * peak(path.x) * shares
        for rows in (slice(1), slice(None)):  # the first point mostly settles it
            if not linear.any():
                break
            at = (shaken[rows], path.u[rows], path.clock[rows])
            linear &= ~finite(self.control_derivatives(*at, costates[rows])[2]).any(axis=0)
            if self.delayed_controls.any():
                _, bends = at_points(
                    self.equations.delayed_derivatives, *at, self.p, costates[rows]
                )
                curved = self.lag_sources[finite(bends).any(axis=0)]
                linear &= ~np.isin(self.nx + np.arange(self.nu), curved)
        return linear

    def policy(self, mesh: Mesh, t: Array, u: Array, x0: Array) -> Policy:
        """The user's own policy, from rows on a `mesh` whose knots the solver may have moved."""
        problem = self.problem
        values = {name: problem.parameters[name] for name in problem.decided}
        for i, (name, initial) in enumerate(problem.initial.items()):
            if initial.free:
                values[name] = float(np.clip(x0[i], initial.low, initial.high))
        for name, value in zip(problem.undecided, x0[self.equations.decided].tolist(), strict=True):
            limits = problem.decided[name]
            near = _SNAP * size_of(problem, name)
            ends = [end for end in (limits.low, limits.high) if abs(end - value) < near]
            values[name] = min(max([*ends, value][0], limits.low), limits.high)
        knots = mesh.edges[mesh.knots]
        if problem.has_decided_times and not self.discrete:
            # A control that jumps with an event must do so at exactly its time.
            true = np.append(scheduled_times(problem.deciding(values, t[-1])), knots[[0, -1]])
            nearest = true[np.abs(true - knots[:, None]).argmin(axis=1)]
            exact = np.where(np.abs(nearest - knots) < 10 * _SNAP * mesh.horizon, nearest, knots)
            exact[[0, -1]] = knots[[0, -1]]
            exact = np.maximum.accumulate(exact).clip(knots[0], knots[-1])
            t = np.interp(t, knots, exact)
            keep = np.append(True, np.diff(t) > 0) | np.append(np.diff(t) > 0, True)
            t = t[keep]
            u = u[keep]
        policy = Policy(t, dict(zip(problem.controls, u.T, strict=True)), values)
        return self._early_for_reactions(policy, knots)

    def _early_for_reactions(self, policy: Policy, knots: Array) -> Policy:
        """A `when` pulse may come a little early, so its controls change midway between pulses."""
        model = self.problem.model
        used = model.reached(f for pulse in model.pulses if pulse.when for f in pulse.formulas())
        for name in used.intersection(model.controls):
            if (
                model.controls[name].pulsed
                and self.problem.limits[name].edges
                and not self.problem.limits[name].period
                and not self.discrete
            ):
                own = {
                    knot
                    for knot, event, _ in self.links
                    if event.kind is EventKind.PULSE
                    and name in model.reached(model.pulses[event.which].formulas())
                }
                times = knots[sorted(own)]
                values = between_rows(policy.t, policy.controls[name][:, None], times, times)
                policy = policy.with_steps(name, (times[1:] + times[:-1]) / 2, values[:, 0])
        return policy
