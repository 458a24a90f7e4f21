"""A problem's equations bound to its numbers: arrays in, arrays out, one row per point."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ocp.model.events import SAME_TIME, EventKind
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.structure import Series
from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, run, sx_function


def _lines(series: Series, t: Array) -> tuple[Array, Array]:
    """Its values and its slopes. Beyond its rows a series keeps its end value."""
    times = np.array(series.times)
    values = np.array(series.values)
    row = times.searchsorted(t, "right") - 1
    if series.stepped:
        return values[row.clip(0)], np.zeros(len(t))
    rises = np.diff(values) / np.where(np.diff(times) > 0, np.diff(times), np.inf)
    slopes = np.append(rises, 0)[row]  # the row before the first is the last, where it is flat
    return values[row.clip(0)] + slopes * (t - times[row]), slopes


class System:
    """States and constraints are those of the standard form: see `Equations`."""

    def __init__(self, problem: Problem, equations: Equations | None = None) -> None:
        self.problem = problem
        self.equations = equations = equations or problem.model.derived(Equations)
        self.p = np.array(list(problem.parameters.values()), float)
        self.controls = list(problem.limits.values())
        self.nx: int = equations.x.numel()
        self.nu = len(self.controls)
        initial = [(r.low, r.high, r.guess) for r in problem.initial.values()]
        initial += [(0.0, 0.0, 0.0)] * (self.nx - len(initial))
        self.x_low, self.x_high, self.x0 = np.array(initial).T
        self.low = np.array([c.low for c in self.controls], float)
        self.high = np.array([c.high for c in self.controls], float)
        self.off = np.array([c.off for c in self.controls], float)
        self.path_equal = np.zeros(equations.path.numel(), bool)
        for i, constraint in enumerate(equations.path_constraints):
            self.path_equal[i] = constraint.relation == "=="
        self.final_equal = np.array([c.relation == "==" for c in equations.end_constraints], bool)

    @property
    def horizon(self) -> float:
        return self.problem.end.guess - self.problem.start

    def clock(self, t: Array, middle: Array | None = None) -> Array:
        """See `Equations`. Without a `middle`, each time is an instant of its own."""
        middle = t if middle is None else middle
        clock = np.zeros((len(t), self.equations.margins.stop))
        clock[:, 0] = t
        clock[:, 1] = middle
        for i, series in enumerate(self.problem.series.values(), 1):
            origin = self.problem.start if series.dated else 0
            clock[:, 2 * i], clock[:, 2 * i + 1] = _lines(series, middle - origin)
        return clock

    def bounds(self, middle: Array) -> tuple[Array, Array]:
        """Each control's bounds on the intervals with these middles."""
        low = self.low[None].repeat(len(middle), axis=0)
        high = self.high[None].repeat(len(middle), axis=0)
        for j, control in enumerate(self.controls):
            if control.schedule:
                steps = self.steps(j, middle).clip(0, len(control.schedule) - 1)
                low[:, j], high[:, j] = np.array(control.schedule)[steps].T
            elif control.step and control.initial is not None:
                first = self.steps(j, middle) == 0
                low[first, j] = high[first, j] = control.initial
            if control.opens > -np.inf or control.closes < np.inf:
                closed = (middle < control.opens) | (middle > control.closes)
                low[closed, j] = high[closed, j] = control.off
        return low, high

    def steps(self, j: int, middle: Array) -> Index:
        """Which step of control `j` each time falls in."""
        control = self.controls[j]
        assert control.step
        first = max(self.problem.start, control.opens)
        if control.edges is not None:
            earlier = bisect.bisect(control.edges, first + SAME_TIME * self.horizon)
            return np.searchsorted(control.edges, middle) - (earlier if control.period else 0)
        return np.floor((middle - first) / control.step).astype(int)

    @cached_property
    def has_choices(self) -> bool:
        problem = self.problem
        if problem.undecided or problem.end.free or (self.x_low < self.x_high).any():
            return True
        edges = np.array([problem.start, *problem.breaks(problem.end.guess), problem.end.guess])
        low, high = self.bounds((edges[1:] + edges[:-1]) / 2)
        return bool((low < high).any())

    @cached_property
    def is_fractional(self) -> Mask:
        """The states that have a Caputo derivative. Running totals are ordinary integrals."""
        model = self.problem.model
        return np.arange(self.nx) < (model.own_states if model.order else 0)

    def rates(self, x: Array, u: Array, clock: Array) -> tuple[Array, Array, Array]:
        """The dynamics, the running objective and the path constraints."""
        f, running, path = at_points(self.equations.rates, x, u, clock, self.p)
        return f, running[:, 0], path

    def running_and_path(self, x: Array, u: Array, clock: Array) -> tuple[Array, Array]:
        """The running objective and the path constraints."""
        running, path = at_points(self.equations.running_and_path, x, u, clock, self.p)
        return running[:, 0], path

    def values(self, formulas: Sequence[Formula], x: Array, u: Array, clock: Array) -> Array:
        """Any of the model's expressions, a column for each."""
        e = self.equations
        function = sx_function("values", e.inputs, [e.lower_all(formulas)])
        return at_points(function, x, u, clock, self.p)[0]

    def excesses(self, x: Array, u: Array, clock: Array) -> Array:
        """The path constraints."""
        return at_points(self.equations.excesses, x, u, clock, self.p)[0]

    def path_gradient(self, x: Array, u: Array, clock: Array, multipliers: Array) -> Array:
        """That of the path constraints times their `multipliers`, in x, u and the delayed terms."""
        function = self.equations.jump_gradient(EventKind.CLOSING, 0)
        padded = np.pad(multipliers, ((0, 0), (0, 1)))
        return at_points(function, x, u, clock, self.p, np.zeros(self.nx), padded)[0]

    def path_by_state(self, x: Array, u: Array, clock: Array) -> Array:
        """The path constraints' gradients in x, by point and constraint."""
        (slopes,) = at_points(self.equations.path_by_state, x, u, clock, self.p)
        return slopes.reshape(len(x), len(self.path_equal), self.nx)

    def path_by_control(self, x: Array, u: Array, clock: Array) -> Array:
        """The same in u."""
        (slopes,) = at_points(self.equations.path_by_control, x, u, clock, self.p)
        return slopes.reshape(len(x), len(self.path_equal), self.nu)

    @cached_property
    def path_uses(self) -> tuple[Mask, Mask]:
        """Which states, and which controls, each path constraint depends on, now or delayed."""
        e = self.equations
        uses = np.zeros((len(self.path_equal), self.nx + self.nu + len(self.problem.delays)), bool)
        if uses.size:
            pattern = e.path_pattern
            uses[tuple(np.array(pattern.get_triplet(), int))] = True
        for i, source in enumerate(self.lag_sources, self.nx + self.nu):
            if source < self.nx + self.nu:
                uses[:, source] |= uses[:, i]
        return uses[:, : self.nx], uses[:, self.nx : self.nx + self.nu]

    @cached_property
    def lag_sources(self) -> Index:
        """What each delayed term repeats, as its place among the states, controls and guards."""
        model = self.problem.model
        if not model.lags:
            return np.zeros(0, int)
        places = {name: i for i, name in enumerate(model.states)}
        places |= {name: i for i, name in enumerate([*model.controls, *model.guards], self.nx)}
        return np.array([places[lag.name] for lag in model.lags.values()])

    def end_values(self, x: Array, clock: Array) -> Array:
        """The terminal objective, and then the final constraints."""
        return run(self.equations.end_values, x, clock, self.p)[0][0]  # type: ignore[no-any-return]

    def end_jacobian(self, x: Array, clock: Array) -> Array:
        """Their gradients in (x, t)."""
        return run(self.equations.end_jacobian, x, clock, self.p)[0].reshape(-1, self.nx + 1)

    def adjoint(self, x: Array, u: Array, clock: Array, costate: Array) -> Array:
        return at_points(self.equations.adjoint, x, u, clock, self.p, costate)[0]

    def control_derivatives(
        self, x: Array, u: Array, clock: Array, costate: Array
    ) -> tuple[Array, Array, Array]:
        """The Hamiltonian, and its slope and curvature in each control."""
        function = self.equations.control_derivatives
        value, slope, curvature = at_points(function, x, u, clock, self.p, costate)
        return value[:, 0], slope, curvature
