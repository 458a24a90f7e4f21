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

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import casadi as ca
import numpy as np

from ocp.model.events import EventKind
from ocp.model.language.expression import TIME, Node, families, number
from ocp.model.language.scope import CONSTANT, Formula
from ocp.model.structure import Account, Constraint, Model, Pulse
from ocp.numerics.arrays import Mask
from ocp.numerics.evaluation import column, sx_function
from ocp.numerics.symbols import InCasadi, Names, kind_for

T = TypeVar("T")

_ZERO = number(0)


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

    def __init__(self, model: Model, lowering: Lowering | None = None, kind: Any = None) -> None:
        self.model = model
        self.kind = kind or model.derived(kind_for)
        self._lowering = lowering
        self.path_constraints = model.constraints_of("path")
        self.end_constraints = model.constraints_of("final", "at", "integral")
        self._lay_out()
        self._name_the_symbols()
        integrands = [constraint.left for constraint in model.constraints_of("integral")]
        rates = self.lower_all([*model.dynamics.values(), *integrands])
        self.f = ca.vertcat(rates, self.kind.zeros(self.x.numel() - rates.numel()))
        objective = model.objective
        self.running = model.sign * self.lower(objective.running if objective else None)
        self.terminal = model.sign * self.lower(objective.terminal if objective else None)
        lefts = self.lower_all([constraint.left for constraint in self.path_constraints])
        path = self._excesses(self.path_constraints, lefts)
        self.path = ca.vertcat(path, *self._waiting()) if lowering else path
        lefts = self.lower_all([c.left for c in model.constraints_of("final", "at")])
        self.final = self._excesses(self.end_constraints, ca.vertcat(lefts, self.x[self.totals, 0]))
        if lowering and model.step:
            self.f = self.f / self.lower(model.step)
            self.running = self.running / self.lower(model.step)
        self.inputs = [self.x, self.u, self.clock, self.p]
        self._derived: dict[Callable[[Equations], Any], Any] = {}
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
        self._series = [*model.series, *model.delayed_series]
        self.lags = slice(first := 2 + 2 * len(self._series), first + len(model.lags))
        margins = len(model.guards) if self._lowering else 0
        self.margins = slice(self.lags.stop, self.lags.stop + margins)
        self.modes = [2 + 2 * [*model.series].index(name) for name in model.guards]
        self.x = self.kind.sym("x", self.decided.stop)
        self.u = self.kind.sym("u", len(model.controls))
        self.p = self.kind.sym("p", len(model.parameters))
        self.clock = self.kind.sym("clock", self.margins.stop)
        self.costate = self.kind.sym("costate", self.x.numel())

    def _name_the_symbols(self) -> None:
        model = self.model
        lowering = self._lowering or Lowering((), frozenset())
        t = self.clock[0]
        middle = self.clock[1]
        lines = ca.reshape(self.clock[2 : self.lags.start, 0], 2, len(self._series))
        self.values = names = Names()
        names.bind([TIME], t)
        names.bind(model.parameters, self.p)
        # A condition keeps its truth while the solver moves the time at which it changes.
        frozen = [self.clock], [ca.vertcat(middle, self.clock[1:, 0])]
        if lowering.decided:
            frozen[0].append(self.x)
            frozen[1].append(
                ca.vertcat(self.x[: self.decided.start], *map(names.get, lowering.decided))
            )
        names.bind(lowering.decided, self.x[self.decided, 0])
        names.bind(model.states, self.x)
        names.bind(model.controls, self.u)
        names.bind(self._series, (lines[0, :] + lines[1, :] * (t - middle)).T)
        names.bind(model.lags, self.clock[self.lags, 0])
        registers = {term: self.x[i] for term, i in self._registers.items()}
        nonzeros = model.nonzeros if self.kind is ca.MX else None
        self.evaluate = InCasadi(names, self.kind, frozen, registers, nonzeros)
        formulas = {name: f for name, f in model.parameters.items() if name in lowering.followers}
        formulas |= model.definitions
        if lowering.decided and model.delayed_series:
            # The clock has a series' line for the delay that the solver began with.
            constant = [name for name in formulas if model.scope.kinds_behind(name) <= CONSTANT]
            self._define({name: formulas.pop(name) for name in constant})
            for i, (title, lag) in enumerate(model.delayed_series.items(), len(model.series)):
                delay = self.evaluate(lag.delay)
                change = delay - ca.substitute([delay], *frozen)[0]
                names.bind([title], lines[0, i] + lines[1, i] * (t - middle - change))
        self._define(formulas)

    def _define(self, formulas: dict[str, Formula]) -> None:
        for members in families(formulas).values():
            lowered = self.lower_all(map(formulas.get, members.values()))
            self.values.bind(members.values(), lowered)

    def derived(self, build: Callable[[Equations], T]) -> T:
        """`build(self)`, made once."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return cast(T, self._derived[build])

    @cached_property
    def file_order(self) -> list[int]:
        """The place of each of the file's constraints, among the path ones and then the rest."""
        places = {one: i for i, one in enumerate(self.path_constraints + self.end_constraints)}
        return [places[one] for one in self.model.constraints]

    @cached_property
    def scalar(self) -> Equations:
        """The same in SX, for what must see each operation on a number."""
        return self if self.kind is ca.SX else Equations(self.model, self._lowering, ca.SX)

    def lower(self, formula: Formula | None) -> Any:
        """`formula` in terms of the symbols x, u, clock and p. None is 0."""
        return self.evaluate(formula.node if formula else _ZERO)

    def lower_all(self, formulas: Iterable[Formula | None]) -> Any:
        """The same, as a column."""
        return self.evaluate.column(formula.node if formula else _ZERO for formula in formulas)

    def _excesses(self, constraints: list[Constraint], lefts: Any) -> Any:
        if not constraints:
            return lefts
        rights = self.lower_all([constraint.right for constraint in constraints])
        return ca.DM([constraint.sign for constraint in constraints]) * (lefts - rights)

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
        return self.lower(formula) if formula else self.kind(-1)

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
        return sx_function(
            "guards", [self.x, self.clock, self.p], [column(self.watched, self.kind)]
        )

    def jump(self, kind: EventKind, which: int) -> Jump:
        model = self.model
        changes: dict[int, Node] = {}  # the states that take another value
        amounts = self.kind.zeros(3)
        added = self.kind(self.x.numel(), 1)
        condition = self.kind(0)
        if kind is EventKind.PULSE:
            pulse = model.pulses[which]
            states = enumerate(model.states)
            changes = {i: pulse.values[name].node for i, name in states if name in pulse.values}
            amounts = self._amounts(pulse)
            if integrals := model.constraints_of("integral"):
                added[self.totals] = self.lower_all(model.amount_at(c, pulse) for c in integrals)
        elif kind is EventKind.READING:
            changes = {self._registers[term]: term.args[0] for term in model.readings[which][1]}
        elif kind is EventKind.OPENING:
            assert self._lowering
            for i, (name, initial) in enumerate(model.states.items()):
                if name in self._lowering.followers and isinstance(initial, Formula):
                    changes[i] = initial.node
        elif kind is not EventKind.CLOSING and self._lowering:
            condition = self.clock[self.margins.start + which] - self._condition(which, kind)
        after = self.kind(self.x)
        if changes:
            after[[*changes]] = self.evaluate.column(changes.values())
        return Jump(after + added, amounts, condition)

    def _amounts(self, pulse: Pulse) -> Any:
        model = self.model
        amounts = [model.sign * self.lower(pulse.amounts.get("objective")), 0, 0]
        if economics := model.economics:
            amounts[1] = self.discounted(economics.cost, self.lower(pulse.amounts.get("cost")))
            amounts[2] = self.discounted(economics.burden, self.lower(pulse.amounts.get("burden")))
        return ca.vertcat(*amounts)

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
            multipliers = self.kind.sym("multipliers", self.path.numel() + 1)
            lagrangian = amounts[0] + ca.dot(self.costate, after - self.x)
            lagrangian += ca.dot(multipliers, ca.vertcat(self.path, condition))
            gradient = self.jacobian(lagrangian).T
            inputs = [*self.inputs, self.costate, multipliers]
            self._jump_gradients[kind, which] = sx_function("jump_gradient", inputs, [gradient])
        return self._jump_gradients[kind, which]

    def jacobian(self, expression: Any) -> Any:
        """In all that a policy moves: x, u and the delayed terms. It is sparse."""
        jacobian = ca.jacobian(expression, ca.vertcat(self.x, self.u))
        if not self.model.lags:
            return jacobian
        return ca.horzcat(jacobian, ca.jacobian(expression, self.clock[self.lags]))

    @cached_property
    def end_gradient(self) -> ca.Function:
        """(x, clock, p, multipliers) -> the gradient of the end's Lagrangian, as in `jacobian`."""
        multipliers = self.kind.sym("multipliers", self.final.numel())
        gradient = self.jacobian(self.terminal + ca.dot(multipliers, self.final)).T
        return sx_function("end_gradient", [self.x, self.clock, self.p, multipliers], [gradient])

    @cached_property
    def final_amounts(self) -> ca.Function | None:
        """(x, clock, p) -> the cost and the burden that are counted once, at the end."""
        economics = self.model.economics
        if not economics or not (economics.cost.final or economics.burden.final):
            return None
        accounts = (economics.cost, economics.burden)
        amounts = [self.discounted(account, self.lower(account.final)) for account in accounts]
        return sx_function("amounts", [self.x, self.clock, self.p], [ca.vertcat(*amounts)])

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
    def excesses(self) -> ca.Function:
        """(x, u, clock, p) -> the path constraints."""
        return sx_function("excesses", self.inputs, [self.path])

    @cached_property
    def path_by_state(self) -> ca.Function:
        """(x, u, clock, p) -> the path constraints' gradients in x, stacked."""
        return sx_function("by_state", self.inputs, [ca.vec(ca.jacobian(self.path, self.x).T)])

    @cached_property
    def path_by_control(self) -> ca.Function:
        """The same in u."""
        return sx_function("by_control", self.inputs, [ca.vec(ca.jacobian(self.path, self.u).T)])

    @cached_property
    def has_no_feedback(self) -> Mask:
        """The states whose rates use no state, such as the doses given so far."""
        return ~np.array(ca.which_depends(self.f, self.x, 1, True), bool)

    @cached_property
    def path_pattern(self) -> ca.Sparsity:
        """That of the path constraints' `jacobian`."""
        return self.jacobian(self.path).sparsity()

    @cached_property
    def path_swings(self) -> ca.Function:
        """(x, u, clock, p, sizes) -> how far x and u of these sizes can move each constraint."""
        both = ca.vertcat(self.x, self.u)
        sizes = self.kind.sym("sizes", both.numel())
        swings = ca.fabs(ca.jacobian(self.path, both)) @ sizes
        return sx_function("path_swings", [*self.inputs, sizes], [swings])

    @cached_property
    def final_swings(self) -> ca.Function:
        """(x, clock, p, sizes) -> the same for the final constraints, in x and the time."""
        sizes = self.kind.sym("sizes", self.x.numel() + 1)
        swings = ca.fabs(self._in_state_and_time(self.final)) @ sizes
        return sx_function("final_swings", [self.x, self.clock, self.p, sizes], [swings])

    def _in_state_and_time(self, expression: Any) -> Any:
        by_time = ca.jacobian(expression, self.clock)[:, 0]
        return ca.horzcat(ca.jacobian(expression, self.x), by_time)

    @cached_property
    def end_values(self) -> ca.Function:
        """(x, clock, p) -> the terminal objective, and then the final constraints."""
        values = ca.vertcat(self.terminal, self.final)
        return sx_function("end_values", [self.x, self.clock, self.p], [values])

    @cached_property
    def end_jacobian(self) -> ca.Function:
        """Their gradients in (x, t), stacked."""
        jacobian = self._in_state_and_time(ca.vertcat(self.terminal, self.final))
        return sx_function("end_jacobian", [self.x, self.clock, self.p], [ca.vec(jacobian.T)])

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
