"""A second transcription, by Pyomo.DAE. It reads the expression graph, and none of our derivatives.

Its continuous set `s` counts intervals: the time within each is a straight line in it.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path as File
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.model.language.expression import (
    ARITHMETIC,
    COMPARISONS,
    REAL,
    TIME,
    UNARY,
    Evaluator,
    calculator,
)
from ocp.model.problem import Problem
from ocp.model.structure import Constraint
from ocp.model.timing import Timing, line_at
from ocp.numerics.arrays import Array
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import Trajectory
from ocp.runtime.extras import require
from ocp.solver.direct.transcription.answer import Answer, interpolated
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import STRETCH, WEIGHT, Setup
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult

DEGREE = 3


def refuse_unsupported(problem: Problem) -> None:
    for name, control in problem.limits.items():
        for key, given in (("levels", len(control.levels) > 1), ("rate", control.rate)):
            if given:
                raise (
                    problem.model.controls[name]
                    .entry[key]
                    .error(
                        f"the Pyomo transcription cannot express `{key}`",
                        "use --backend casadi or cyipopt",
                    )
                )


def _finite(*values: float) -> tuple[float | None, ...]:
    return tuple(float(value) if np.isfinite(value) else None for value in values)


def _or_nan(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def guarded(a: Any, b: Any) -> Any:
        try:
            return operation(a, b)
        except ArithmeticError:
            return math.nan

    return guarded


class PyomoTranscription:
    def __init__(self, setup: Setup, guess: Path | Trajectory) -> None:
        self.setup, self._pyo = setup, require("pyomo.environ")
        pyo, dae, mesh, model = (
            self._pyo,
            require("pyomo.dae"),
            setup.mesh,
            setup.system.problem.model,
        )
        self._names = [
            *model.states,
            *(f"integral {i + 1}" for i in range(setup.system.nx - len(model.states))),
        ]
        self.model = m = pyo.ConcreteModel()
        m.s = dae.ContinuousSet(initialize=range(len(mesh.edges)))
        m.scaled = pyo.Var(self._names, m.s)
        m.slope = dae.DerivativeVar(m.scaled, initialize=0)
        pyo.TransformationFactory("dae.collocation").apply_to(
            m, nfe=mesh.count, ncp=DEGREE, scheme="LAGRANGE-RADAU"
        )
        # Pyomo's polynomials stand in for the slopes: as variables, they slow IPOPT down.
        m.slope_disc_eq.deactivate()
        points = list(m.s)
        self._s = [points[i] for i in np.cumsum(mesh.inner)]
        self._weight = WEIGHT / setup.scales.objective
        self._guess = guess
        self._add_variables(guess)
        self._add_equations()

    def _add_variables(self, guess: Path | Trajectory) -> None:
        setup, m, pyo = self.setup, self.model, self._pyo
        system, mesh, scales, knots = setup.system, setup.mesh, setup.scales, setup.knots

        def put(variable: Any, low: float, high: float, value: float, size: float) -> Any:
            variable.bounds = _finite(low / size, high / size)
            variable.set_value(float(np.clip(value, low, high) / size), skip_validation=True)
            variable.fixed = bool(low == high)
            return float(low) if low == high else variable * float(size)

        lower_bounds = (
            np.full(system.nx, -np.inf) if setup.lower_bounds is None else setup.lower_bounds
        )
        at_points = {}
        for s, x in zip(self._s, setup.guessed(guess, mesh.t, "x"), strict=True):
            low, high = (
                (system.x_low, system.x_high)
                if s == 0
                else (lower_bounds, np.full(system.nx, np.inf))
            )
            at_points[s] = list(
                map(put, [m.scaled[name, s] for name in self._names], low, high, x, scales.states)
            )
        self._x = [at_points[s] for s in self._s]
        m.free = pyo.VarList()
        self._u: list[list[Any]] = [[] for _ in mesh.k]
        for j, layout in enumerate(setup.layouts):
            low, high = (bound[:, j] for bound in system.bounds(mesh.middles[layout.interval]))
            starts = zip(low, high, setup.guessed(guess, layout.time, "u")[:, j], strict=True)
            own = [put(m.free.add(), *start, scales.controls[j]) for start in starts]
            for row, left, right, share in zip(
                self._u, layout.left, layout.right, layout.share.tolist(), strict=True
            ):
                row.append((1 - share) * own[left] + share * own[right] if share else own[left])
        start, horizon = float(knots.times[0]), knots.times[-1] - knots.times[0]
        ranges = zip(knots.low - start, knots.high - start, knots.times - start, strict=True)
        self._knots = [start + put(m.free.add(), *values, horizon) for values in ranges]
        m.stretch = pyo.ConstraintList()
        for i in knots.elastic:
            ratio = (self._knots[i + 1] - self._knots[i]) / float(
                knots.times[i + 1] - knots.times[i]
            )
            m.stretch.add((STRETCH[0], ratio, STRETCH[1]))

    def _nodes(self) -> Iterator[tuple[int, Any, dict[str, Any], Evaluator[Any]]]:
        """For each node: its interval's length, the value of every name, and their evaluator."""
        setup, pyo, problem = self.setup, self._pyo, self.setup.system.problem
        mesh, knots = setup.mesh, setup.knots
        operations = {
            **ARITHMETIC,
            "if": REAL["if"],
            **{
                op: _or_nan(ARITHMETIC[op]) for op in "/^"
            },  # the branch of an `if` that is not taken
            **{name: getattr(pyo, name, abs) for name in UNARY},
            "floor": math.floor,
            "atan2": lambda y, x: 2 * pyo.atan(y / (pyo.sqrt(x**2 + y**2) + x)),
            "min": lambda a, b: (a + b - abs(a - b)) / 2,
            "max": lambda a, b: (a + b + abs(a - b)) / 2,
        }
        for node, (k, t) in enumerate(zip(mesh.k.tolist(), mesh.t.tolist(), strict=True)):
            i = knots.phase[k]
            speed = (self._knots[i + 1] - self._knots[i]) / float(
                knots.times[i + 1] - knots.times[i]
            )
            middle, now = (
                float(mesh.middles[k]),
                self._knots[i] + speed * (t - float(knots.times[i])),
            )
            values: dict[str, Any] = problem.at_time(middle)
            decide = calculator(values)
            decided = {
                c: decide(c)
                for c in problem.model.derived(Timing).switches
                if c.op in (*COMPARISONS, "floor")
            }
            for name, series in problem.model.series.items():
                values[name] += line_at(series, problem.start, middle)[1] * (now - middle)
            values[TIME] = now
            values |= dict(
                zip([*self._names, *problem.controls], self._x[node] + self._u[node], strict=True)
            )
            lower: Evaluator[Any] = Evaluator(operations, values.__getitem__, float, decided)
            if mesh.inner[node] or setup.enforced[node].any():
                for name, formula in problem.model.definitions.items():
                    values[name] = lower(formula.node)
            yield node, speed * float(mesh.edges[k + 1] - mesh.edges[k]), values, lower

    def _add_equations(self) -> None:
        setup, m, pyo, model = self.setup, self.model, self._pyo, self.setup.system.problem.model
        scales, objective = setup.scales, model.require_objective()
        rates = [*model.dynamics.values(), *(c.left for c in model.constraints_of("integral"))]
        m.dynamics, m.constraints = pyo.ConstraintList(), pyo.ConstraintList()
        accrued = []
        m.value = pyo.Expression(pyo.Any)
        self._rows: dict[tuple[str, int, int], Any] = {}

        def constrain(
            key: tuple[str, int, int], c: Constraint, gap: Any, band: Any, size: float
        ) -> None:
            if not isinstance(gap, float):
                low, high = _finite(band[0][key[2]], band[1][key[2]])
                self._rows[key] = m.constraints.add((low, c.sign * gap / float(size), high))

        for node, h, values, lower in self._nodes():
            s, inner = self._s[node], setup.mesh.inner[node]
            if inner or node == 0:
                for name in (
                    TIME,
                    *model.states,
                    *model.controls,
                    *(model.definitions if inner else ()),
                ):
                    m.value[name, s] = values[name]
            if inner:
                for i, (name, rate) in enumerate(zip(self._names, rates, strict=True)):
                    slope = m.slope[name, s] - m.slope_disc_eq[name, s].body
                    defect = h * lower(rate.node) / float(scales.states[i]) - slope
                    self._rows["defect", node, i] = m.dynamics.add((defect, 0))
                running = lower(objective.running.node) if objective.running else 0
                accrued.append(float(setup.mesh.weights[node]) * h * running)
            for i in np.flatnonzero(setup.enforced[node]).tolist():
                c = model.constraints_of("path")[i]
                constrain(
                    ("path", node, i),
                    c,
                    lower(c.left.node) - lower(c.right.node),
                    setup.path_band,
                    scales.path[i],
                )
        lefts = [lower(c.left.node) for c in model.constraints_of("final")] + self._x[-1][
            len(model.states) :
        ]
        for i, c in enumerate(
            model.constraints_of("final", "integral")[: len(setup.final_band[0])]
        ):
            constrain(
                ("final", 0, i),
                c,
                lefts[i] - lower(c.right.node),
                setup.final_band,
                scales.final[i],
            )
        terminal = lower(objective.terminal.node) if objective.terminal else 0
        m.total = pyo.Expression(expr=pyo.quicksum(accrued) + terminal)
        m.objective = pyo.Objective(expr=model.sign * self._weight * m.total)

    def nlp(self, warm: bool) -> Nlp:
        """Through an NL file, since Pyomo's wheel has no derivatives of its own for IPOPT."""
        writer, builder = require("pyomo.repn.plugins.nl_writer").NLWriter(), ca.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            with (File(folder) / "model.nl").open("w", newline="") as file:
                self._written = writer.write(
                    self.model,
                    file,
                    linear_presolve=False,
                    scale_model=False,
                    export_defined_variables=False,
                )
            builder.import_nl(file.name)
        graph = ca.Function("graph", builder.x, [builder.f, ca.vertcat(*builder.g)])
        w, none = ca.SX.sym("w", len(builder.x)), ca.SX.sym("p", 0)
        f, g = graph(*ca.vertsplit(w))
        sigma, weights = ca.SX.sym("sigma"), ca.SX.sym("weights", g.numel())
        hessian = ca.triu(ca.hessian(sigma * f + ca.dot(weights, g), w)[0])
        return Nlp(
            ca.Function("nlp", [w, none], [f, g], ["x", "p"], ["f", "g"]),
            ca.Function("nlp_grad_f", [w, none], [f, ca.densify(ca.gradient(f, w))]),
            ca.Function("nlp_jac_g", [w, none], [g, ca.jacobian(g, w)]),
            ca.Function("nlp_hess_l", [w, none, sigma, weights], [hessian]),
            guess=np.array(builder.x_init),
            bounds=(np.array(builder.x_lb), np.array(builder.x_ub)),
            row_bounds=(np.array(builder.g_lb), np.array(builder.g_ub)),
            multipliers=self._carried_multipliers() if warm else None,
        )

    def _carried_multipliers(self) -> Array:
        assert isinstance(self._guess, Trajectory)
        defects, path, final = self.setup.carried(self._guess)
        tables = {"defect": defects, "path": path, "final": final[None]}
        known = {id(row): tables[kind][node, i] for (kind, node, i), row in self._rows.items()}
        return np.array([known.get(id(row), 0.0) for row in self._written.constraints])

    def read(self, result: NlpResult) -> tuple[Trajectory, Mesh]:
        setup, scales = self.setup, self.setup.scales
        for variable, value in zip(self._written.variables, result.variables.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        duals = dict(
            zip(map(id, self._written.constraints), result.multipliers / self._weight, strict=True)
        )
        sizes = {"defect": scales.states, "path": scales.path, "final": scales.final}
        found = {kind: np.zeros((len(self._s), len(size))) for kind, size in sizes.items()}
        for (kind, node, i), row in self._rows.items():
            found[kind][node, i] = duals.get(id(row), 0) / sizes[kind][i]
        knots, x, u = (
            np.array([[self._pyo.value(item) for item in row] for row in rows], float)
            for rows in ([self._knots], self._x, self._u)
        )
        return interpolated(
            setup,
            Answer(
                setup.edges_through(knots[0]),
                x,
                u,
                found["defect"],
                found["path"],
                found["final"][0],
                result.objective / self._weight,
            ),
        )


def transcribe(setup: Setup, guess: Path | Trajectory) -> PyomoTranscription:
    try:
        return PyomoTranscription(setup, guess)
    except (ArithmeticError, ValueError) as error:  # Pyomo works constants out as it builds
        raise SolveError(f"an expression has no value: {error}") from None
