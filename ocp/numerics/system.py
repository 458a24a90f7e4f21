"""A problem's equations bound to its numbers: arrays in, arrays out, one row per point."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.timing import line_at
from ocp.numerics.arrays import Array, Mask, finite, peak
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, column, sx_function


class System:
    """States and constraints are those of the standard form: see `Equations`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.equations = equations = problem.model.derived(Equations)
        self.p = np.array(list(problem.parameters.values()), float)
        self.controls = list(problem.limits.values())
        self.nx, self.nu = equations.x.numel(), len(self.controls)
        initial = [(r.low, r.high, r.guess) for r in problem.initial.values()]
        initial += [(amount, amount, amount) for amount in problem.spent]
        initial += [(0.0, 0.0, 0.0)] * (self.nx - len(initial))
        self.x_low, self.x_high, self.x0 = np.array(initial).T
        self.low = np.array([c.low for c in self.controls], float)
        self.high = np.array([c.high for c in self.controls], float)
        self.off = np.array([c.off for c in self.controls], float)
        self.stepped = np.array([c.step is not None for c in self.controls], bool)
        self.rated = np.array([c.rate is not None for c in self.controls], bool)
        self.pointwise = (self.low < self.high) & ~self.stepped & ~self.rated
        self.path_equal = np.array([c.relation == "==" for c in equations.path_constraints], bool)
        self.final_equal = np.array([c.relation == "==" for c in equations.end_constraints], bool)

    def clock(self, t: Array, middle: Array | None = None) -> Array:
        middle, problem = t if middle is None else middle, self.problem
        clock = np.zeros((len(t), 2 + 2 * len(problem.series) + len(problem.model.lags)))
        clock[:, 0], clock[:, 1] = t, middle
        if problem.series:
            times, rows = np.unique(middle, return_inverse=True)
            for i, series in enumerate(problem.series.values(), 1):
                lines = [line_at(series, problem.start, time) for time in times.tolist()]
                clock[:, 2 * i : 2 * i + 2] = np.reshape(lines, (-1, 2))[rows]
        return clock

    def bounds(self, middle: Array) -> tuple[Array, Array]:
        """Each control's bounds on the intervals with these middles."""
        low, high = (bound[None].repeat(len(middle), axis=0) for bound in (self.low, self.high))
        for j, control in enumerate(self.controls):
            if control.schedule:
                steps = np.clip(self.steps(j, middle), 0, len(control.schedule) - 1)
                low[:, j], high[:, j] = np.array(control.schedule)[steps].T
            elif control.step and control.initial is not None:
                first = self.steps(j, middle) == 0
                low[first, j] = high[first, j] = control.initial
            if control.opens == -np.inf and control.closes == np.inf and not control.pauses:
                continue
            closed = (middle < control.opens) | (middle > control.closes)
            if control.pauses:
                closed |= np.searchsorted(np.ravel(control.pauses), middle) % 2 == 1
            low[closed, j] = high[closed, j] = control.off
        return low, high

    def steps(self, j: int, middle: Array) -> np.ndarray:
        """Which step of control `j` each time falls in."""
        control = self.controls[j]
        assert control.step
        if control.edges is not None:
            return np.searchsorted(control.edges, middle)
        return np.floor((middle - max(self.problem.start, control.opens)) / control.step).astype(
            int
        )

    @cached_property
    def has_choices(self) -> bool:
        problem = self.problem
        edges = np.array([problem.start, *problem.breaks(problem.end.guess), problem.end.guess])
        low, high = self.bounds((edges[1:] + edges[:-1]) / 2)
        free_ends = (self.x_low < self.x_high).any() or problem.end.free
        return bool((low < high).any() or free_ends or problem.undecided)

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
        function = sx_function("values", e.inputs, [column([e.lower(f) for f in formulas])])
        return at_points(function, x, u, clock, self.p)[0]

    def path_slopes(self, x: Array, u: Array, clock: Array) -> tuple[Array, Array]:
        """The path constraints' gradients in x and in u, by point and constraint."""
        (slopes,) = at_points(self.equations.path_slopes, x, u, clock, self.p)
        slopes = slopes.reshape(len(x), len(self.path_equal), self.nx + self.nu)
        return slopes[..., : self.nx], slopes[..., self.nx :]

    @cached_property
    def path_uses(self) -> tuple[Mask, Mask]:
        """Which states, and which controls, each path constraint depends on."""
        equations = self.equations
        uses = np.zeros((len(self.path_equal), self.nx + self.nu), bool)
        if uses.size:
            pattern = ca.jacobian_sparsity(equations.path, ca.vertcat(equations.x, equations.u))
            uses[tuple(np.array(pattern.get_triplet(), int))] = True
        return uses[:, : self.nx], uses[:, self.nx :]

    def endpoint(self, x: Array, clock: Array) -> tuple[Array, Array]:
        """The terminal objective, then the final constraints; and their gradients in (x, t)."""
        values, slopes = at_points(self.equations.endpoint, x[None], clock[None], self.p)
        return values[0], slopes.reshape(-1, self.nx + 1)

    def after_pulse(
        self, pulse: int, x: Array, u: Array, clock: Array, p: Array | None = None
    ) -> tuple[Array, Array]:
        """The state, and what is added to the objective, the cost and the burden."""
        function = self.equations.pulses[pulse]
        after, amounts = at_points(function, x[None], u, clock, self.p if p is None else p)
        return after[0], amounts[0]

    def adjoint(self, x: Array, u: Array, clock: Array, costate: Array) -> Array:
        return at_points(self.equations.adjoint, x, u, clock, self.p, costate)[0]

    def control_derivatives(
        self, x: Array, u: Array, clock: Array, costate: Array
    ) -> tuple[Array, Array, Array]:
        """The Hamiltonian, and its slope and curvature in each control."""
        value, slope, curvature = at_points(
            self.equations.control_derivatives, x, u, clock, self.p, costate
        )
        return value[:, 0], slope, curvature

    def linear_controls(self, x: Array, u: Array, clock: Array) -> Mask:
        """The free controls in which the Hamiltonian has no curvature near these points."""
        candidates = self.pointwise & ~np.array([c.lifted for c in self.controls], bool)
        spread = np.multiply.outer([0.618034, 0.414214], np.arange(1, x.size + 1).reshape(x.shape))
        shares, costates = spread - np.floor(spread)
        shaken = x + 1e-2 * peak(x) * shares
        for rows in (slice(1), slice(None)):  # the first point mostly settles it
            if candidates.any():
                at = shaken[rows], u[rows], clock[rows], costates[rows]
                candidates &= ~finite(self.control_derivatives(*at)[2]).any(axis=0)
        return np.asarray(candidates)
