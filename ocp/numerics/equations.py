"""The model as CasADi functions, with every derivative that the methods share.

The problem is put in one standard form. The objective is minimised. Each integral constraint
adds a state, and becomes a final constraint on it. Constraints read g <= 0 or g == 0.
Parameters stay symbols, so one `Equations` serves every strategy and every change of value.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca

from ocp.model.language.expression import ARITHMETIC, TIME, UNARY, Evaluator
from ocp.model.language.scope import Formula
from ocp.model.structure import Account, Constraint, Model
from ocp.numerics.evaluation import column, minus, over, plus, sx_function, times

_OPERATIONS = {
    **ARITHMETIC,
    **{"+": plus, "-": minus, "*": times, "/": over},
    **{name: getattr(ca, name) for name in UNARY if name != "abs"},
    "abs": ca.fabs,
    "atan2": ca.atan2,
    "min": ca.fmin,
    "max": ca.fmax,
}


def evaluator(values: Mapping[str, Any], clock: Any = None) -> Evaluator[Any]:
    """Evaluates nodes as CasADi expressions. Conditions and floors go by the interval's middle."""

    def decided(value: Any) -> Any:
        return value if clock is None else ca.substitute(value, clock[0], clock[1])

    stepwise: dict[str, Any] = {
        "if": lambda condition, yes, no: ca.if_else(decided(condition), yes, no),
        "floor": lambda value: ca.floor(decided(value)),
    }
    return Evaluator(_OPERATIONS | stepwise, values.__getitem__, ca.SX)


class Equations:
    """Get it with `model.derived(Equations)`.

    `clock` is the time, then the middle of the interval that the time belongs to. The middle
    tells the two sides of a break apart. Each series follows, as its value and slope there.
    Last come the delayed terms, which only an integrator can fill in.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        integrals = model.constraints_of("integral")
        self.path_constraints = model.constraints_of("path")
        self.end_constraints = model.constraints_of("final", "integral")
        self.x = ca.SX.sym("x", len(model.states) + len(integrals))
        self.u = ca.SX.sym("u", len(model.controls))
        self.p = ca.SX.sym("p", len(model.parameters))
        self.clock = ca.SX.sym("clock", 2 + 2 * len(model.series) + len(model.lags))
        self.costate = ca.SX.sym("costate", self.x.numel())
        self.values: dict[str, Any] = {TIME: self.clock[0]}
        for names, symbols in ((model.states, self.x), (model.controls, self.u)):
            self.values.update(zip(names, ca.vertsplit(symbols), strict=False))
        self.values.update(zip(model.parameters, ca.vertsplit(self.p), strict=False))
        for i, name in enumerate(model.series):
            self.values[name] = self.clock[2 + 2 * i] + self.clock[3 + 2 * i] * (
                self.clock[0] - self.clock[1]
            )
        for i, name in enumerate(model.lags, 2 + 2 * len(model.series)):
            self.values[name] = self.clock[i]
        self._evaluate = evaluator(self.values, self.clock)
        for name, formula in model.definitions.items():
            self.values[name] = self.lower(formula)

        rates = [*model.dynamics.values(), *(c.left for c in integrals)]
        self.f = column([self.lower(formula) for formula in rates])
        objective = model.objective
        self.running = model.sign * self.lower(objective.running if objective else None)
        self.terminal = model.sign * self.lower(objective.terminal if objective else None)
        self.path = column([self._excess(c, self.lower(c.left)) for c in self.path_constraints])
        lefts = [self.lower(c.left) for c in model.constraints_of("final")]
        lefts += [self.x[len(model.states) + i] for i in range(len(integrals))]
        self.final = column(list(map(self._excess, self.end_constraints, lefts)))
        self.inputs = [self.x, self.u, self.clock, self.p]

    def lower(self, formula: Formula | None) -> Any:
        """`formula` in terms of the symbols x, u, clock and p. None is 0."""
        return self._evaluate(formula.node) if formula else ca.SX(0)

    def discounted(self, account: Account, amount: Any) -> Any:
        """The value at the start of an `amount` at the time `clock[0]`."""
        if not account.discount:
            return amount
        elapsed = self.clock[0] - self.lower(self.model.start)
        return ca.exp(-self.lower(account.discount) * elapsed) * amount

    @cached_property
    def final_amounts(self) -> ca.Function | None:
        """(x, clock, p) -> the cost and the burden that are counted once, at the end."""
        economics = self.model.economics
        if not economics or not (economics.cost.final or economics.burden.final):
            return None
        amounts = [
            self.discounted(a, self.lower(a.final)) for a in (economics.cost, economics.burden)
        ]
        return sx_function("amounts", [self.x, self.clock, self.p], [column(amounts)])

    @cached_property
    def pulses(self) -> list[ca.Function]:
        """For each, (x, u, clock, p) -> the state after it; its objective, cost and burden."""
        model, functions = self.model, []
        for pulse in model.pulses:
            after = [
                self.lower(pulse.values[n]) if n in pulse.values else self.values[n]
                for n in model.states
            ]
            for i, constraint in enumerate(model.constraints_of("integral"), len(after)):
                after.append(self.x[i] + self.lower(model.amount_at(constraint, pulse)))
            amounts = [model.sign * self.lower(pulse.amounts.get("objective")), 0, 0]
            for i, key in enumerate(("cost", "burden") if model.economics else (), 1):
                account = getattr(model.economics, key)
                amounts[i] = self.discounted(account, self.lower(pulse.amounts.get(key)))
            functions.append(sx_function("pulse", self.inputs, [column(after), column(amounts)]))
        return functions

    def _excess(self, constraint: Constraint, left: Any) -> Any:
        return constraint.sign * (left - self.lower(constraint.right))

    @cached_property
    def rates(self) -> ca.Function:
        """(x, u, clock, p) -> dynamics, running objective, path constraints."""
        return sx_function("rates", self.inputs, [self.f, self.running, self.path])

    @cached_property
    def running_and_path(self) -> ca.Function:
        """As `rates`, without the dynamics, which are most of its work."""
        return sx_function("judged", self.inputs, [self.running, self.path])

    @cached_property
    def path_slopes(self) -> ca.Function:
        """(x, u, clock, p) -> the path constraints' gradients in x and u, stacked."""
        slopes = ca.jacobian(self.path, ca.vertcat(self.x, self.u))
        return sx_function("path_slopes", self.inputs, [ca.vec(slopes.T)])

    @cached_property
    def endpoint(self) -> ca.Function:
        """(x, clock, p) -> terminal objective and final constraints; their gradients in (x, t)."""
        values = ca.vertcat(self.terminal, self.final)
        slopes = ca.jacobian(values, ca.vertcat(self.x, self.clock[0]))
        return sx_function("ends", [self.x, self.clock, self.p], [values, ca.vec(slopes.T)])

    @cached_property
    def hamiltonian(self) -> Any:
        return self.running + ca.dot(self.costate, self.f)

    @cached_property
    def adjoint(self) -> ca.Function:
        """(x, u, clock, p, costate) -> the costates' time derivative, -dH/dx."""
        rate = -ca.gradient(self.hamiltonian, self.x)
        return sx_function("adjoint", [*self.inputs, self.costate], [rate])

    @cached_property
    def curvature(self) -> tuple[Any, Any]:
        """The Hamiltonian's Hessian and gradient in the controls."""
        hessian, gradient = ca.hessian(self.hamiltonian, self.u)
        return hessian, gradient

    @cached_property
    def control_derivatives(self) -> ca.Function:
        """(x, u, clock, p, costate) -> H, dH/du, and the diagonal of d2H/du2."""
        hessian, gradient = self.curvature
        outputs = [self.hamiltonian, gradient, ca.vec(ca.diag(hessian))]
        return sx_function("law", [*self.inputs, self.costate], outputs)

    @cached_property
    def coupling(self) -> ca.Function | None:
        """(x, u, clock, p, costate) -> d2H/du2. None where that matrix is diagonal."""
        hessian = self.curvature[0]
        if ca.triu(hessian, False).nnz() == 0:
            return None
        return sx_function("coupling", [*self.inputs, self.costate], [hessian])

    @cached_property
    def quadratic(self) -> bool:
        """Whether the Hamiltonian is at most quadratic in the controls."""
        return not ca.depends_on(self.curvature[0], self.u)
