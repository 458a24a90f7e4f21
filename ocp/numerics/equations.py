"""The model as CasADi functions, with every derivative that the methods share.

Whatever its kind, the model is put in one standard form:

    minimise    terminal(x(T)) + the integral of running(x, u) + the costs of the jumps
    subject to  x' = f(x, u) between events, and x+ = jump(x-, u) at each event,
                path(x, u) <= 0 (or == 0) throughout, and final(x(T)) <= 0 (or == 0).

The state x holds the model's own states, then a running total for each integral constraint, then
a register for each term of a constraint at a time. So both become final constraints. Parameters
stay symbols, so one `Equations` serves every strategy and every change of value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca

from ocp.model.events import EventKind
from ocp.model.language.expression import ARITHMETIC, TIME, UNARY, Evaluator, Node
from ocp.model.language.scope import Formula
from ocp.model.structure import Account, Constraint, Model, Pulse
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


def evaluator(
    values: Mapping[str, Any],
    frozen: tuple[Any, Any] | None = None,
    known: Mapping[Node, Any] | None = None,
) -> Evaluator[Any]:
    """Evaluates nodes as CasADi expressions.

    In a condition or a floor, the first of the `frozen` symbols give way to the second.
    """

    def decided(value: Any) -> Any:
        return ca.substitute(value, *frozen) if frozen else value

    stepwise: dict[str, Any] = {
        "if": lambda condition, yes, no: ca.if_else(decided(condition), yes, no),
        "floor": lambda value: ca.floor(decided(value)),
    }
    return Evaluator(_OPERATIONS | stepwise, values.__getitem__, ca.SX, known)


class Jump(NamedTuple):
    """What an event does. The solver keeps its `condition` at or below 0."""

    after: Any  # the state
    amounts: Any  # what it adds to the objective, the cost and the burden
    condition: Any


@dataclass(frozen=True)
class Lowering:
    """A key for `Model.derived`, which gives the equations as the solver needs them.

    - Each of the `decided` values is one more state, which stays constant. The `followers` are
      the parameters and initial values that are written in terms of those.
    - Each guard is one more path constraint: the condition that would switch it next must not
      hold. It keeps a margin, which the clock supplies.
    - In discrete time, f and the running objective are divided by the step, to make them rates.
    """

    decided: tuple[str, ...]
    followers: frozenset[str]

    def __call__(self, model: Model) -> Equations:
        if self.decided or model.guards or model.step:
            return Equations(model, self)
        return model.derived(Equations)


class Equations:
    """Get it with `model.derived(Equations)`.

    The `clock` holds all that depends on time from outside. First comes the time, and then the
    middle of the interval that it belongs to. Conditions go by that middle, which tells the two
    sides of a break apart. Each series follows, as its value and its slope at the middle. A guard's
    mode is such a series: 1 while it is in force, and else 0. Then come the delayed terms,
    which a stepper or a scheme fills in, and the margins of a `Lowering`.
    """

    def __init__(self, model: Model, lowering: Lowering | None = None) -> None:
        self.model = model
        self._lowering = lowering
        self.path_constraints = model.constraints_of("path")
        self.end_constraints = model.constraints_of("final", "at", "integral")
        self._lay_out()
        self._name_the_symbols()
        integrals = model.constraints_of("integral")
        rates = [self.lower(formula) for formula in model.dynamics.values()]
        rates += [self.lower(constraint.left) for constraint in integrals]
        self.f = column(rates + [0] * (self.x.numel() - len(rates)))
        objective = model.objective
        self.running = model.sign * self.lower(objective.running if objective else None)
        self.terminal = model.sign * self.lower(objective.terminal if objective else None)
        path = [self._excess(c, self.lower(c.left)) for c in self.path_constraints]
        self.path = column(path + self._waiting() if lowering else path)
        lefts = [self.lower(c.left) for c in model.constraints_of("final", "at")]
        lefts += ca.vertsplit(self.x)[self.totals]
        self.final = column(list(map(self._excess, self.end_constraints, lefts)))
        if lowering and model.step:
            self.f = self.f / self.lower(model.step)
            self.running = self.running / self.lower(model.step)
        self.inputs = [self.x, self.u, self.clock, self.p]
        self._jumps: dict[tuple[EventKind, int], ca.Function] = {}
        self._jump_gradients: dict[tuple[EventKind, int], ca.Function] = {}

    def _lay_out(self) -> None:
        """The symbols, and the places of the parts of the state and of the clock."""
        model = self.model
        decided = self._lowering.decided if self._lowering else ()
        terms = [term for _, own in model.readings for term in own]
        self.totals = slice(own := len(model.states), own + len(model.constraints_of("integral")))
        self._registers = {term: i for i, term in enumerate(terms, self.totals.stop)}
        self.decided = slice(first := self.totals.stop + len(terms), first + len(decided))
        self.lags = slice(first := 2 + 2 * len(model.series), first + len(model.lags))
        margins = len(model.guards) if self._lowering else 0
        self.margins = slice(self.lags.stop, self.lags.stop + margins)
        self.modes = [2 + 2 * [*model.series].index(name) for name in model.guards]
        self.x = ca.SX.sym("x", self.decided.stop)
        self.u = ca.SX.sym("u", len(model.controls))
        self.p = ca.SX.sym("p", len(model.parameters))
        self.clock = ca.SX.sym("clock", self.margins.stop)
        self.costate = ca.SX.sym("costate", self.x.numel())

    def _name_the_symbols(self) -> None:
        model = self.model
        x = ca.vertsplit(self.x)
        t, middle, *rest = ca.vertsplit(self.clock)
        parameters = dict(zip(model.parameters, ca.vertsplit(self.p), strict=False))
        lowering = self._lowering or Lowering((), frozenset())
        decided = dict(zip(lowering.decided, x[self.decided], strict=True))
        self.values: dict[str, Any] = {TIME: t, **parameters, **decided}
        self.values.update(zip(model.states, x, strict=False))
        self.values.update(zip(model.controls, ca.vertsplit(self.u), strict=False))
        for i, name in enumerate(model.series):
            self.values[name] = rest[2 * i] + rest[2 * i + 1] * (t - middle)
        self.values.update(zip(model.lags, rest[2 * len(model.series) :], strict=False))
        # A condition keeps its truth while the solver moves the time at which it changes.
        self.frozen = (
            column([t, *decided.values()]),
            column([middle, *(parameters[name] for name in decided)]),
        )
        registers = {term: x[i] for term, i in self._registers.items()}
        self._evaluate = evaluator(self.values, self.frozen, registers)
        for name, formula in model.parameters.items():
            if name in lowering.followers:
                self.values[name] = self.lower(formula)
        for name, formula in model.definitions.items():
            self.values[name] = self.lower(formula)

    def lower(self, formula: Formula | None) -> Any:
        """`formula` in terms of the symbols x, u, clock and p. None is 0."""
        return self._evaluate(formula.node) if formula else ca.SX(0)

    def _excess(self, constraint: Constraint, left: Any) -> Any:
        return constraint.sign * (left - self.lower(constraint.right))

    def discounted(self, account: Account, amount: Any) -> Any:
        """The value at the start of an `amount` at the time `clock[0]`."""
        if not account.discount:
            return amount
        elapsed = self.clock[0] - self.lower(self.model.start)
        return ca.exp(-self.lower(account.discount) * elapsed) * amount

    def _condition(self, guard: int, kind: EventKind) -> Any:
        """It holds from 0 upward. A guard without a stop never stops."""
        rule = [*self.model.guards.values()][guard]
        formula = rule.start if kind is EventKind.START else rule.stop
        return self.lower(formula) if formula else ca.SX(-1)

    @cached_property
    def watched(self) -> list[Any]:
        """For each guard, the condition that would switch it next."""
        return [
            ca.if_else(
                self.clock[mode],
                self._condition(j, EventKind.STOP),
                self._condition(j, EventKind.START),
            )
            for j, mode in enumerate(self.modes)
        ]

    def _waiting(self) -> list[Any]:
        return [g + self.clock[self.margins.start + j] for j, g in enumerate(self.watched)]

    @cached_property
    def guards(self) -> ca.Function:
        """(x, clock, p) -> the `watched` conditions."""
        return sx_function("guards", [self.x, self.clock, self.p], [column(self.watched)])

    def jump(self, kind: EventKind, which: int) -> Jump:
        model = self.model
        after = ca.vertsplit(self.x)
        amounts = [ca.SX(0)] * 3
        condition = ca.SX(0)
        if kind is EventKind.PULSE:
            after, amounts = self._pulse(model.pulses[which])
        elif kind is EventKind.READING:
            for term in model.readings[which][1]:
                after[self._registers[term]] = self._evaluate(term.args[0])
        elif kind is EventKind.OPENING:
            assert self._lowering
            for i, (name, initial) in enumerate(model.states.items()):
                if name in self._lowering.followers and isinstance(initial, Formula):
                    after[i] = self.lower(initial)
        elif kind is not EventKind.CLOSING and self._lowering:
            condition = self.clock[self.margins.start + which] - self._condition(which, kind)
        return Jump(column(after), column(amounts), condition)

    def _pulse(self, pulse: Pulse) -> tuple[list[Any], list[Any]]:
        model = self.model
        after = ca.vertsplit(self.x)
        for i, name in enumerate(model.states):
            if name in pulse.values:
                after[i] = self.lower(pulse.values[name])
        for i, constraint in enumerate(model.constraints_of("integral"), self.totals.start):
            after[i] += self.lower(model.amount_at(constraint, pulse))
        amounts = [model.sign * self.lower(pulse.amounts.get("objective")), 0, 0]
        if economics := model.economics:
            amounts[1] = self.discounted(economics.cost, self.lower(pulse.amounts.get("cost")))
            amounts[2] = self.discounted(economics.burden, self.lower(pulse.amounts.get("burden")))
        return after, amounts

    def jump_function(self, kind: EventKind, which: int) -> ca.Function:
        """(x, u, clock, p) -> the state after the event, and its amounts."""
        if (kind, which) not in self._jumps:
            after, amounts, _ = self.jump(kind, which)
            self._jumps[kind, which] = sx_function("jump", self.inputs, [after, amounts])
        return self._jumps[kind, which]

    def jump_gradient(self, kind: EventKind, which: int) -> ca.Function:
        """(x, u, clock, p, costate after, multipliers) -> the gradient of the event's Lagrangian.

        The multipliers are those of the path constraints, and then of the event's condition. The
        gradient is in x, u and the delayed terms. The costate before is the one after plus it.
        """
        if (kind, which) not in self._jump_gradients:
            after, amounts, condition = self.jump(kind, which)
            multipliers = ca.SX.sym("multipliers", self.path.numel() + 1)
            lagrangian = amounts[0] + ca.dot(self.costate, after - self.x)
            lagrangian += ca.dot(multipliers, ca.vertcat(self.path, condition))
            gradient = ca.gradient(lagrangian, self.arguments)
            inputs = [*self.inputs, self.costate, multipliers]
            self._jump_gradients[kind, which] = sx_function("jump_gradient", inputs, [gradient])
        return self._jump_gradients[kind, which]

    @cached_property
    def arguments(self) -> Any:
        """All that a policy moves: x, u and the delayed terms."""
        return ca.vertcat(self.x, self.u, *ca.vertsplit(self.clock)[self.lags])

    @cached_property
    def end_gradient(self) -> ca.Function:
        """(x, clock, p, multipliers) -> the gradient of the end's Lagrangian in the `arguments`."""
        multipliers = ca.SX.sym("multipliers", self.final.numel())
        gradient = ca.gradient(self.terminal + ca.dot(multipliers, self.final), self.arguments)
        return sx_function("end_gradient", [self.x, self.clock, self.p, multipliers], [gradient])

    @cached_property
    def final_amounts(self) -> ca.Function | None:
        """(x, clock, p) -> the cost and the burden that are counted once, at the end."""
        economics = self.model.economics
        if not economics or not (economics.cost.final or economics.burden.final):
            return None
        accounts = (economics.cost, economics.burden)
        amounts = [self.discounted(account, self.lower(account.final)) for account in accounts]
        return sx_function("amounts", [self.x, self.clock, self.p], [column(amounts)])

    @cached_property
    def histories(self) -> dict[str, ca.Function]:
        """For each name under [history], (clock, p) -> its value before the start."""
        return {
            name: sx_function("history", [self.clock, self.p], [self.lower(formula)])
            for name, formula in self.model.history.items()
        }

    @cached_property
    def rates(self) -> ca.Function:
        """(x, u, clock, p) -> dynamics, running objective, path constraints."""
        return sx_function("rates", self.inputs, [self.f, self.running, self.path])

    @cached_property
    def running_and_path(self) -> ca.Function:
        """As `rates`, without the dynamics, which are most of its work."""
        return sx_function("running_and_path", self.inputs, [self.running, self.path])

    @cached_property
    def path_jacobian(self) -> ca.Function:
        """(x, u, clock, p) -> the path constraints' gradients in x and u, stacked."""
        jacobian = ca.jacobian(self.path, ca.vertcat(self.x, self.u))
        return sx_function("path_jacobian", self.inputs, [ca.vec(jacobian.T)])

    @cached_property
    def endpoint(self) -> ca.Function:
        """(x, clock, p) -> terminal objective and final constraints; their gradients in (x, t)."""
        values = ca.vertcat(self.terminal, self.final)
        jacobian = ca.jacobian(values, ca.vertcat(self.x, self.clock[0]))
        return sx_function("endpoint", [self.x, self.clock, self.p], [values, ca.vec(jacobian.T)])

    @cached_property
    def hamiltonian(self) -> Any:
        return self.running + ca.dot(self.costate, self.f)

    @cached_property
    def adjoint(self) -> ca.Function:
        """(x, u, clock, p, costate) -> -dH/dx, which is the costates' rate but for any delays."""
        rate = -ca.gradient(self.hamiltonian, self.x)
        return sx_function("adjoint", [*self.inputs, self.costate], [rate])

    @cached_property
    def delayed_derivatives(self) -> ca.Function:
        """(x, u, clock, p, costate) -> the slope and the curvature of H in each delayed term."""
        hessian, gradient = ca.hessian(self.hamiltonian, self.clock[self.lags])
        outputs = [gradient, ca.vec(ca.diag(hessian))]
        return sx_function("delayed_derivatives", [*self.inputs, self.costate], outputs)

    @cached_property
    def _in_controls(self) -> tuple[Any, Any]:
        """The Hamiltonian's Hessian and gradient in the controls."""
        hessian, gradient = ca.hessian(self.hamiltonian, self.u)
        return hessian, gradient

    @cached_property
    def control_derivatives(self) -> ca.Function:
        """(x, u, clock, p, costate) -> H, dH/du, and the diagonal of d2H/du2."""
        hessian, gradient = self._in_controls
        outputs = [self.hamiltonian, gradient, ca.vec(ca.diag(hessian))]
        return sx_function("control_derivatives", [*self.inputs, self.costate], outputs)

    @cached_property
    def coupling(self) -> ca.Function | None:
        """(x, u, clock, p, costate) -> d2H/du2. None where that matrix is diagonal."""
        hessian = self._in_controls[0]
        if ca.triu(hessian, False).nnz() == 0:
            return None
        return sx_function("coupling", [*self.inputs, self.costate], [hessian])

    @cached_property
    def quadratic(self) -> bool:
        """Whether the Hamiltonian is at most quadratic in the controls."""
        return not ca.depends_on(self._in_controls[0], self.u)
