"""A transcription as a Pyomo model: a second opinion on our collocation and our derivatives.

Pyomo.DAE writes its own Radau equations, and an NL file brings their derivatives. The continuous
set `s` counts stages, and the time within each is a straight line in it.
"""

from __future__ import annotations

import math
import operator
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.model.language.expression import TIME
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import column, sx_function
from ocp.runtime.extras import require
from ocp.solver.direct.nlp.sparse_nlp import Nlp, NlpResult, final_bands, path_bands, state_floors
from ocp.solver.direct.transcription.answer import Answer
from ocp.solver.direct.transcription.transcription import Duals, Transcription
from ocp.solver.direct.transcription.triplets import Triplets
from ocp.solver.tuning import NLP

_FIX = "use --backend casadi or cyipopt"


def refuse_unsupported(problem: Problem) -> None:
    model = problem.model
    memory = {what: entry for what, entry in model.nonordinary.items() if what != "discrete time"}
    model.refuse("Pyomo", memory, _FIX)
    for name, control in problem.limits.items():
        for key, given in (("levels", len(control.levels) > 1), ("rate", control.rate)):
            if given:
                entry = model.controls[name].entry[key]
                raise entry.error(f"the Pyomo transcription cannot express `{key}`", _FIX)


def _operations(pyo: Any) -> dict[int, Callable[..., Any]]:
    """CasADi's, in Pyomo. A condition depends on the clock alone, so it is a number by then."""
    names = (
        "exp",
        "log",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
    )
    return {getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in names} | {
        ca.OP_ADD: operator.add,
        ca.OP_SUB: operator.sub,
        ca.OP_MUL: operator.mul,
        ca.OP_DIV: operator.truediv,
        ca.OP_NEG: operator.neg,
        ca.OP_POW: operator.pow,
        ca.OP_CONSTPOW: operator.pow,
        ca.OP_SQ: lambda a: a**2,
        ca.OP_INV: lambda a: 1 / a,
        ca.OP_TWICE: lambda a: 2 * a,
        ca.OP_FABS: abs,
        ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
        ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
        ca.OP_ATAN2: lambda y, x: 2 * pyo.atan(y / (pyo.sqrt(x**2 + y**2) + x)),
        ca.OP_FLOOR: lambda a: float(math.floor(a)),
        ca.OP_LT: lambda a, b: float(a < b),
        ca.OP_LE: lambda a, b: float(a <= b),
        ca.OP_EQ: lambda a, b: float(a == b),
        ca.OP_NE: lambda a, b: float(a != b),
        ca.OP_NOT: lambda a: float(not a),
        ca.OP_IF_ELSE_ZERO: lambda condition, a: a if condition else 0.0,
    }


def _in_pyomo(function: ca.Function, pyo: Any) -> Callable[..., list[Any]]:
    """A CasADi function with one output, as a function of lists of Pyomo's expressions."""
    operations = _operations(pyo)
    steps = []
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        constant = function.instruction_constant(k) if code == ca.OP_CONST else 0.0
        steps.append(
            (code, function.instruction_input(k), function.instruction_output(k)[-1], constant)
        )

    def evaluate(*arguments: Sequence[Any]) -> list[Any]:
        work: dict[int, Any] = {}
        results: list[Any] = [0.0] * function.nnz_out(0)
        for code, sources, target, constant in steps:
            if code == ca.OP_OUTPUT:
                results[target] = work[sources[0]]
            elif code == ca.OP_INPUT:
                work[target] = arguments[sources[0]][sources[1]]
            elif code == ca.OP_CONST:
                work[target] = constant
            else:
                try:
                    work[target] = operations[code](*(work[i] for i in sources))
                except (ArithmeticError, ValueError):  # such as in the branch that is not taken
                    work[target] = math.nan
        return results

    return evaluate


def _finite(*values: float) -> tuple[float | None, ...]:
    return tuple(float(value) if np.isfinite(value) else None for value in values)


def _put(
    variable: Any, low: float, high: float, value: float, size: float, origin: float = 0
) -> Any:
    """Sets up a scaled variable. Returns its quantity in the user's units."""
    variable.bounds = _finite((low - origin) / size, (high - origin) / size)
    variable.set_value(float((np.clip(value, low, high) - origin) / size), skip_validation=True)
    variable.fixed = bool(low == high)
    return float(low) if low == high else float(origin) + float(size) * variable


def _times(matrix: Triplets, values: list[Any], height: int) -> list[Any]:
    rows: list[Any] = [0.0] * height
    for row, slot, factor in zip(*(part.tolist() for part in matrix), strict=True):
        rows[row] = rows[row] + factor * values[slot]
    return rows


class PyomoNlp:
    def __init__(self, tr: Transcription, floors: bool) -> None:
        self._tr = tr
        self._pyo = pyo = require("pyomo.environ")
        dae = require("pyomo.dae")
        own = tr.ocp.problem.states
        self._names = [*own, *(f"added state {i + 1}" for i in range(tr.ocp.nx - len(own)))]
        self._weight = NLP.objective_size / tr.setup.scales.objective
        self.model = m = pyo.ConcreteModel()
        m.s = dae.ContinuousSet(initialize=range(tr.stages.count + 1))
        m.scaled = pyo.Var(self._names, m.s)
        m.slope = dae.DerivativeVar(m.scaled, initialize=0)
        collocation = pyo.TransformationFactory("dae.collocation")
        collocation.apply_to(m, nfe=tr.stages.count, ncp=tr.mesh.degree, scheme="LAGRANGE-RADAU")
        # Pyomo's polynomials stand in for the slopes: as variables, they slow IPOPT down.
        m.slope_disc_eq.deactivate()
        points = list(m.s)
        d = tr.mesh.degree
        self._s = [points[stage * d : stage * d + d + 1] for stage in range(tr.stages.count)]
        self._rows: dict[tuple[Any, ...], Any] = {}
        self._add_variables(floors)
        try:
            self._add_equations()
        except (ArithmeticError, ValueError) as error:  # Pyomo works constants out as it builds
            raise SolveError(f"an expression has no value: {error}") from None

    def _add_variables(self, floors: bool) -> None:
        tr = self._tr
        m = self.model
        decisions = tr.decisions
        m.free = self._pyo.VarList()
        variables = [m.scaled[name, 0] for name in self._names]
        variables += [m.free.add() for _ in decisions.slots.low[len(variables) :]]
        self._decisions = list(map(_put, variables, *decisions.slots.columns))
        lowest = state_floors(tr, floors) * np.ones(tr.ocp.nx)
        self._x = {0: self._decisions[: tr.ocp.nx]}
        for points, guesses in zip(self._s, tr.states, strict=True):
            for s, x in zip(points[1:], guesses[1:], strict=True):
                own = [m.scaled[name, s] for name in self._names]
                self._x[s] = list(
                    map(_put, own, lowest, [np.inf] * len(x), x, tr.setup.scales.states)
                )
        width = tr.ocp.nu + 2
        inputs = _times(decisions.inputs, self._decisions, tr.stages.t.size * width)
        self._inputs = np.array(inputs, object).reshape(*tr.stages.t.shape, width)

    def _z(self, stage: int, node: int) -> list[Any]:
        read = 0 if self._tr.stages.explicit[stage] else node
        return [*self._x[self._s[stage][read]], *self._inputs[stage, node]]

    def _constrain(self, key: tuple[Any, ...], value: Any, low: float, high: float) -> None:
        if not isinstance(value, float):
            low_bound, high_bound = _finite(low, high)
            self._rows[key] = self.model.constraints.add((low_bound, value, high_bound))

    def _add_equations(self) -> None:
        tr = self._tr
        m = self.model
        pyo = self._pyo
        nx = tr.ocp.nx
        p = tr.ocp.p.tolist()
        m.dynamics = pyo.ConstraintList()
        m.constraints = pyo.ConstraintList()
        low, high = np.zeros((2, *tr.enforced.shape))
        low[tr.enforced], high[tr.enforced] = path_bands(tr)
        costs = []
        for block, stages, sizes in tr.terms:
            function = _in_pyomo(block.value, pyo)
            for stage in stages.tolist():
                for node, s in enumerate(self._s[stage]):
                    if not (node or tr.enforced[stage, 0].any()):
                        continue
                    y = function(self._z(stage, node), tr.data[stage, node].tolist(), p)
                    for i, name in enumerate(self._names if node else ()):
                        slope = m.slope[name, s] - m.slope_disc_eq[name, s].body
                        defect = y[i] / float(sizes[i]) - slope
                        self._rows["defects", stage, node, i] = m.dynamics.add((defect, 0))
                    costs += [float(tr.mesh.rule.weights[node]) * y[nx]] if node else []
                    for i in np.flatnonzero(tr.enforced[stage, node]).tolist():
                        at = (stage, node, i)
                        self._constrain(
                            ("path", *at),
                            y[nx + 1 + i] / float(sizes[nx + 1 + i]),
                            low[at],
                            high[at],
                        )
        *controls, t, h = self._inputs[-1, -1]
        last = [*self._x[self._s[-1][-1]], *controls, t + h * float(tr.ocp.discrete), h]
        terminal, *finals = _in_pyomo(tr.setup.blocks.end.value, pyo)(last, tr.end_data.tolist(), p)
        for i, band in enumerate(zip(*final_bands(tr), strict=True)):
            self._constrain(("final", i), finals[i] / float(tr.setup.scales.final[i]), *band)
        for i, row in enumerate(
            _times(tr.decisions.limits, self._decisions, tr.decisions.limit_count)
        ):
            self._constrain(("limits", i), row, -np.inf, 0)
        sign = tr.ocp.problem.model.sign
        m.total = pyo.Expression(expr=sign * (pyo.quicksum(costs) + terminal))
        m.objective = pyo.Objective(expr=sign * self._weight * m.total)

    def named(self) -> Any:
        """The model, with `value[name, s]` for t, the states, the controls and the definitions."""
        tr = self._tr
        e = tr.ocp.equations.scalar
        names = [TIME, *e.model.states, *e.model.controls, *e.model.decided, *e.model.definitions]
        own = len(names) - len(e.model.definitions)
        values = sx_function("values", e.inputs, [column([e.values[name] for name in names])])
        function = _in_pyomo(values, self._pyo)
        self.model.value = self._pyo.Expression(self._pyo.Any)
        for stage, points in enumerate(self._s):
            for node, s in enumerate(points):
                if node or not stage:
                    *u, t, h = self._inputs[stage, node]
                    clock = [
                        t + h * (tr.ocp.discrete and node),
                        *tr.stages.clock[stage, node, 1:].tolist(),
                    ]
                    found = function(self._x[s], u, clock, tr.ocp.p.tolist())
                    for name, value in zip(names if node else names[:own], found, strict=False):
                        self.model.value[name, s] = value
        return self.model

    def nlp(self, warm: bool) -> Nlp:
        """Through an NL file, since Pyomo's wheel has no derivatives of its own for IPOPT."""
        writer = require("pyomo.repn.plugins.nl_writer").NLWriter()
        builder = ca.NlpBuilder()
        plain = {"linear_presolve": False, "scale_model": False, "export_defined_variables": False}
        with tempfile.TemporaryDirectory() as folder:
            with (Path(folder) / "model.nl").open("w", newline="") as file:
                self._written = writer.write(self.model, file, **plain)
            builder.import_nl(file.name)
        graph = ca.Function("graph", builder.x, [builder.f, ca.vertcat(*builder.g)])
        w = ca.SX.sym("w", len(builder.x))
        none = ca.SX.sym("p", 0)
        f, g = graph(*ca.vertsplit(w))
        sigma = ca.SX.sym("sigma")
        weights = ca.SX.sym("weights", g.numel())
        hessian = ca.triu(ca.hessian(sigma * f + ca.dot(weights, g), w)[0])
        return Nlp(
            ca.Function("nlp", [w, none], [f, g], ["x", "p"], ["f", "g"]),
            ca.Function("nlp_grad_f", [w, none], [f, ca.densify(ca.gradient(f, w))]),
            ca.Function("nlp_jac_g", [w, none], [g, ca.jacobian(g, w)]),
            ca.Function("nlp_hess_l", [w, none, sigma, weights], [hessian]),
            guess=np.array(builder.x_init),
            bounds=(np.array(builder.x_lb), np.array(builder.x_ub)),
            row_bounds=(np.array(builder.g_lb), np.array(builder.g_ub)),
            multipliers=self._carried() if warm else None,
        )

    def _sizes(self) -> Duals:
        """Of the rows, in the shapes of their multipliers."""
        scales = self._tr.setup.scales
        return Duals(scales.states, self._tr.path_sizes[:, None], scales.final)

    def _carried(self) -> Array:
        scaled = Duals(*(a * b for a, b in zip(self._tr.carried(), self._sizes(), strict=True)))
        rows = {key: row for key, row in self._rows.items() if key[0] in Duals._fields}
        known = {id(row): getattr(scaled, kind)[tuple(at)] for (kind, *at), row in rows.items()}
        found = [known.get(id(row), 0.0) for row in self._written.constraints]
        return np.multiply(self._weight, found, dtype=float)

    def read(self, result: NlpResult) -> Answer:
        tr = self._tr
        value = self._pyo.value
        for variable, found in zip(self._written.variables, result.variables.tolist(), strict=True):
            variable.set_value(found, skip_validation=True)
        written = dict(zip(map(id, self._written.constraints), result.multipliers, strict=True))
        duals = Duals(
            np.zeros(tr.states.shape), np.zeros(tr.enforced.shape), 0 * tr.setup.scales.final
        )
        room = np.zeros(tr.enforced.shape)
        for (kind, *at), row in self._rows.items():
            if kind in Duals._fields:
                getattr(duals, kind)[tuple(at)] = written.get(id(row), 0) / self._weight
            if kind == "path":
                room[tuple(at)] = -value(row.body)
        return Answer(
            objective=result.objective / self._weight,
            decisions=np.array([*map(value, self._decisions)], float),
            x=np.array([[[*map(value, self._x[s])] for s in points] for points in self._s], float),
            duals=Duals(*(a / b for a, b in zip(duals, self._sizes(), strict=True))),
            room=room,
        )
