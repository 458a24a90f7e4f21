"""What a problem file says, as checked expressions. Numbers are worked out in `evaluation`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar, cast

from ocp.files.selection import WHOLE, Selection
from ocp.files.sheet import Attached
from ocp.model.language.arrays import ExpressionArray, operation_of, outline, scalars_of
from ocp.model.language.entry import Entry
from ocp.model.language.expression import (
    COMPARISONS,
    Node,
    family_of,
    names_in,
    number,
    substituted,
    walk,
)
from ocp.model.language.scope import Formula, Lag, Scope
from ocp.model.record import Record

T = TypeVar("T")

NONE = "none"  # the strategy with every control off

_LARGE_MATRIX = 400  # entries


@dataclass(frozen=True)
class Free:
    """A final time or an initial value that the solver chooses."""

    entry: Entry
    settings: Mapping[str, Formula]  # of min, max and guess


@dataclass(frozen=True)
class ControlSpec:
    entry: Entry
    label: str
    settings: Mapping[str, Formula]  # of min, max, off, guess, step, from, until, initial and rate
    levels: tuple[Formula, ...] = ()
    pulsed: bool = False  # whether only pulses use it
    period: str = ""  # of the calendar, such as month, if its steps go by that


@dataclass(frozen=True)
class Series:
    """Straight between its rows, or `stepped`. Times that are `dated` count from the start.

    `written` holds the values of its file, which for amounts are not its own.
    """

    entry: Entry
    times: tuple[float, ...]
    values: tuple[float, ...]
    stepped: bool
    dated: bool
    written: tuple[float, ...] = ()


@dataclass(frozen=True)
class Flow:
    """A flow between two states. The outside has the empty name."""

    source: str
    target: str
    rate: Formula


@dataclass(frozen=True, eq=False)
class Constraint:
    """`left` `relation` `right`, along the ``path``, at the ``final`` time, or ``integral``.

    One of the kind ``at`` holds nodes at(value, time). An integral adds `at_pulses` at each pulse.
    """

    kind: str
    text: str
    left: Formula
    relation: str
    right: Formula
    at_pulses: Formula | None = None

    @property
    def sign(self) -> float:
        """The factor that turns left - right into something that must not be positive."""
        return -1.0 if self.relation == ">=" else 1.0


@dataclass(frozen=True)
class Trigger:
    """A mode that the states switch on and off. Its value is a series, which is 1 while it is on.

    A condition holds where its expression is at least 0, or above 0 if it is `strict`.
    """

    entry: Entry
    start: Formula
    stop: Formula | None
    strict: tuple[bool, bool] = (False, False)  # of the start, and of the stop


@dataclass(frozen=True, eq=False)
class Pulse:
    """The states take the `values` at its `times`, on its `schedule`, or `when` a mode starts.

    A schedule has the keys every, from and until. `amounts` holds what the pulse adds to the
    objective, the cost and the burden.
    """

    name: str
    entry: Entry
    times: tuple[Formula, ...]
    schedule: Mapping[str, Formula]
    values: Mapping[str, Formula]
    amounts: Mapping[str, Formula]
    when: Trigger | None = None

    def formulas(self) -> list[Formula]:
        return [*self.values.values(), *self.amounts.values()]

    @property
    def mode(self) -> str:
        """The name of the series that is 1 while `when` holds. No user's name has a space."""
        return f"when {self.name}"


@dataclass(frozen=True)
class Objective:
    running: Formula | None
    terminal: Formula | None
    sense: str


@dataclass(frozen=True)
class Account:
    """The integral of `running`, plus `final` at the end; both discounted at a continuous rate."""

    running: Formula
    final: Formula | None
    discount: Formula | None


@dataclass(frozen=True)
class Economics:
    """`outcomes` are integrands, never discounted. `currency` and `unit` are labels.

    `parts` has each outcome by its groups, which for one that is written as sum(x) are those of x.
    Effects count from the `baseline`, and other budgets scale the parameter `budget`.
    """

    cost: Account
    burden: Account
    outcomes: Mapping[str, Formula]
    currency: str
    unit: str
    recovered: Formula | None
    parts: Mapping[str, ExpressionArray]
    baseline: str
    budget: str | None

    def formulas(self) -> list[Formula]:
        parts = [
            part for a in (self.cost, self.burden) for part in (a.running, a.final, a.discount)
        ]
        return [*filter(None, parts), *self.outcomes.values(), *filter(None, [self.recovered])]


@dataclass(frozen=True)
class NamedPlan:
    """The `rules` of some controls and decided values, by member; or else a policy's `table`."""

    entry: Entry
    rules: Mapping[str, Formula]
    table: Attached | None = None
    hold: bool = False
    selection: Selection = WHOLE


@dataclass(frozen=True)
class Epidemic:
    infected: tuple[str, ...]
    new_infections: Mapping[str, Formula]
    disease_free: Mapping[str, Formula] | None
    period: Formula | None


@dataclass(frozen=True)
class Calibration:
    estimate: Mapping[str, Free]
    observe: Mapping[str, Formula]  # by data column
    loss: str
    selection: Selection


@dataclass(frozen=True)
class Distribution:
    entry: Entry
    kind: str
    arguments: tuple[Formula, ...]


@dataclass(frozen=True)
class Uncertain:
    distributions: Mapping[str, Distribution]
    joint: Mapping[str, list[float]]  # columns of samples that belong together


@dataclass(frozen=True, eq=False)
class Model:
    """The structure of a problem. Every change of its numbers shares one `Model`.

    `parameters` and `definitions` are ordered so that each follows those it uses.
    """

    root: Entry
    scope: Scope
    name: str
    source: str
    unit: str
    date: datetime | None
    start: Formula | None
    end: Formula | Free
    parameters: Mapping[str, Formula]
    series: Mapping[str, Series]
    states: Mapping[str, Formula | Free]
    controls: Mapping[str, ControlSpec]
    definitions: Mapping[str, Formula]
    flows: tuple[Flow, ...]
    dynamics: Mapping[str, Formula]
    objective: Objective | None
    constraints: tuple[Constraint, ...]
    economics: Economics | None
    strategies: Mapping[str, tuple[str, ...]] | None
    epidemic: Epidemic | None
    fit: Calibration | None
    uncertainty: Uncertain | None
    guesses: Mapping[str, tuple[Formula, ...]]  # for a state or control: f(t), or (first, last)
    labels: Mapping[str, str]
    decided: Mapping[str, ControlSpec]
    pulses: tuple[Pulse, ...]
    triggers: Mapping[str, Trigger]
    history: Mapping[str, Formula]
    order: Formula | None
    step: Formula | None  # of discrete time, in which `dynamics` is the change in one step
    plans: Mapping[str, NamedPlan] = field(default_factory=dict)
    nonzeros: Mapping[str, frozenset[int]] = field(default_factory=dict)  # of the `matrices`
    past: Record | None = None
    copies: int = 1  # of another model, one for each scenario
    running_totals: int = 0  # how many of the last states only add up an integrand
    _derived: dict[Callable[[Model], Any], Any] = field(default_factory=dict, repr=False)

    def derived(self, build: Callable[[Model], T]) -> T:
        """`build(self)`, made once. This is how a model is differentiated only once."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return cast(T, self._derived[build])

    @property
    def sign(self) -> float:
        """The factor that turns the objective into one to minimise."""
        return -1.0 if self.objective and self.objective.sense == "maximize" else 1.0

    def formulas(self, definitions: bool = True, pulses: bool = True) -> list[Formula]:
        """Every expression that is evaluated along a path."""
        found = [*self.definitions.values()] if definitions else []
        found += self.dynamics.values()
        if pulses:
            found += [formula for pulse in self.pulses for formula in pulse.formulas()]
        found += [f for one in self.guards.values() for f in (one.start, one.stop) if f]
        if self.objective:
            found += filter(None, (self.objective.running, self.objective.terminal))
        found += self.economics.formulas() if self.economics else []
        found += [side for c in self.constraints for side in (c.left, c.right)]
        return [*found, *(self.fit.observe.values() if self.fit else ())]

    def reached(self, formulas: Iterable[Formula]) -> set[str]:
        """The names that these use, also through definitions and parameters."""
        names: set[str] = set()
        seen: dict[Node, None] = {}
        stack = [formula.node for formula in formulas]
        while stack:
            for node in walk(stack.pop(), seen):
                seen[node] = None
                if node.op == "name" and node.name not in names:
                    names.add(node.name)
                    if node.name in self.lags:
                        names.add(self.lags[node.name].name)
                    if lag := self.delayed_series.get(node.name):
                        names.add(lag.name)
                        stack.append(lag.delay)
                    inner = self.definitions.get(node.name) or self.parameters.get(node.name)
                    if inner and node.name not in self.decided:
                        stack.append(inner.node)
        return names

    @cached_property
    def guards(self) -> dict[str, Trigger]:
        """Every mode that the states switch, by the name of its series. Triggers come first."""
        of_pulses = {pulse.mode: pulse.when for pulse in self.pulses if pulse.when}
        return {**self.triggers, **of_pulses}

    @cached_property
    def readings(self) -> list[tuple[Formula, list[Node]]]:
        """Each time that a constraint names, with its terms at(value, time)."""
        found: dict[Node, tuple[Formula, dict[Node, None]]] = {}
        for constraint in self.constraints_of("at"):
            for side in (constraint.left, constraint.right):
                for node in walk(side.node):
                    if node.op == "at":
                        time = Formula(node.args[1], side.entry)
                        found.setdefault(time.node, (time, {}))[1][node] = None
        return [(time, [*terms]) for time, terms in found.values()]

    def instant_formulas(self) -> list[Formula]:
        """The expressions that are evaluated at single instants: pulses, readings and the end."""
        found = [formula for pulse in self.pulses for formula in pulse.formulas()]
        found += [side for c in self.constraints_of("final", "at") for side in (c.left, c.right)]
        ends = [self.objective.terminal] if self.objective else []
        if self.economics:
            ends += [self.economics.cost.final, self.economics.burden.final]
        return [*found, *filter(None, ends)]

    @cached_property
    def timing_names(self) -> set[str]:
        """The names that set a time: of a pulse, a reading, a window, a delay or a condition."""
        timed = [f for pulse in self.pulses for f in (*pulse.times, *pulse.schedule.values())]
        timed += [time for time, _ in self.readings]
        lags = [*self.lags.values(), *self.delayed_series.values()]
        timed += [Formula(lag.delay, lag.entry) for lag in lags]
        for spec in self.controls.values():
            timed += [spec.settings[key] for key in ("from", "until") if key in spec.settings]
        timed += self._conditions
        return self.reached(timed)

    @cached_property
    def stepwise_names(self) -> set[str]:
        """The names whose changes act by leaps, so that no gradient shows them.

        They are in a condition without the time, or they set a time where time is discrete.
        """
        if self.step:
            return self.timing_names
        return self.reached(f for f in self._conditions if "time" not in self.scope.depends(f.node))

    @cached_property
    def _conditions(self) -> list[Formula]:
        """Every comparison and every floor."""
        items = outline(formula.node for formula in (*self.formulas(), *self.parameters.values()))
        stepwise = [item for item in items if operation_of(item) in (*COMPARISONS, "floor")]
        return [Formula(node, self.root) for item in stepwise for node in scalars_of(item)]

    @cached_property
    def matrices(self) -> list[str]:
        """The large parameters that `@` multiplies by. Their zeros cost nothing."""
        items = outline(formula.node for formula in self.formulas())
        products = [one for one in items if isinstance(one, ExpressionArray) and one.op == "@"]
        sides = [side.base for product in products for side in product.args]
        names = {side.name for side in sides if side.op == "name" and side.size >= _LARGE_MATRIX}
        return [name for name in self.scope.declared("parameter") if name in names]

    def for_values(self, parameters: Mapping[str, float]) -> Model:
        """This model, or a copy whose `nonzeros` allow for these values of its parameters."""
        nonzeros = []
        for name in self.matrices:
            members = enumerate(self.scope.members(name))
            own = {i for i, key in members if parameters[key] or key in self.follows_decided}
            nonzeros.append((name, self.nonzeros.get(name, frozenset()) | own))
        return self if dict(nonzeros) == self.nonzeros else self.derived(_Refilled(tuple(nonzeros)))

    @cached_property
    def follows_decided(self) -> set[str]:
        """The parameters that are decided, or written in terms of those."""
        found = set(self.decided)
        for name, formula in self.parameters.items() if found else ():
            if found.intersection(names_in(formula.node)):
                found.add(name)
        return found

    def amount_at(self, constraint: Constraint, pulse: Pulse) -> Formula | None:
        """What `pulse` adds to an integral. Controls that only other pulses use count as 0."""
        if not (amount := constraint.at_pulses):
            return None
        others = {name for name, spec in self.controls.items() if spec.pulsed}
        others -= self.reached(pulse.formulas())
        zeros = {name: number(0) for name in self.reached([amount]) & others}
        return Formula(self.expanded(amount.node, zeros), amount.entry) if zeros else amount

    def expanded(self, root: Node, values: Mapping[str, Node]) -> Node:
        """With its definitions written out, and these `values` for names."""
        swaps = {}
        for node in walk(root):
            if node.name in self.definitions:
                swaps[node] = self.expanded(self.definitions[node.name].node, values)
            elif node.name in values:
                swaps[node] = values[node.name]
        return substituted(root, swaps)

    @cached_property
    def hybrid(self) -> dict[str, Entry]:
        """Its decided values, pulses, triggers and constraints at a time, each in a few words."""
        found = {f"the decided value {family_of(n)}": s.entry for n, s in self.decided.items()}
        found |= {f"the pulse {pulse.name}": pulse.entry for pulse in self.pulses}
        found |= {f"the trigger {family_of(n)}": t.entry for n, t in self.triggers.items()}
        timed = self.constraints_of("at")
        return found | {f"the constraint at a time {c.text}": c.left.entry for c in timed}

    @property
    def lags(self) -> Mapping[str, Lag]:
        return self.scope.lags

    @property
    def delayed_series(self) -> Mapping[str, Lag]:
        return self.scope.delayed_series

    @property
    def free_states(self) -> list[str]:
        """Those whose initial value the file leaves to be chosen."""
        return [name for name, initial in self.states.items() if isinstance(initial, Free)]

    @property
    def own_states(self) -> int:
        return len(self.states) - self.running_totals

    @property
    def compartments(self) -> list[str]:
        """The states, without the running totals."""
        return [*self.states][: self.own_states]

    @cached_property
    def fractional_states(self) -> set[str]:
        """Those that have a Caputo derivative."""
        return set(self.compartments if self.order else ())

    @cached_property
    def nonordinary(self) -> dict[str, Entry]:
        """What makes its dynamics no ordinary differential equations."""
        found = {f"the delay {name}": lag.entry for name, lag in [*self.lags.items()][:1]}
        kinds = {"a fractional order": self.order, "discrete time": self.step}
        return found | {what: formula.entry for what, formula in kinds.items() if formula}

    @property
    def has_memory(self) -> bool:
        """Whether the present state is not enough to tell the future."""
        return bool(self.lags or self.order)

    @property
    def special(self) -> dict[str, Entry]:
        """All that sets it apart from a plain model of ordinary differential equations."""
        return self.hybrid | self.nonordinary

    def refuse(self, who: str, kinds: Mapping[str, Entry], fix: str) -> None:
        """Raises for the first of the `kinds`, such as those of `special`, if there is one."""
        for what, entry in kinds.items():
            raise entry.error(f"{who} does not support {what}", fix)

    def require_objective(self) -> Objective:
        if not self.objective:
            raise self.root["objective"].error(
                "there is nothing to optimise",
                'add running = "…" to this table, or use `ocp simulate`',
            )
        return self.objective

    def require_fit(self) -> Calibration:
        if not self.fit:
            raise self.root["fit"].error(
                "this does not say what to fit",
                'add [fit] with estimate = { beta = { min = 0 } } and observe = { cases = "I" }',
            )
        return self.fit

    def require_economics(self, purpose: str) -> Economics:
        if not self.economics:
            raise self.root["economics"].error(
                f"{purpose} a cost and a burden", 'add cost = "…" and burden = "…" to this table'
            )
        return self.economics

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(self.economics.outcomes) if self.economics else ()

    @property
    def baseline(self) -> str:
        """The name of the plan or the strategy that effects count from."""
        return self.economics.baseline if self.economics else NONE

    def label(self, name: str) -> str:
        """What the file calls `name` or its group, if anything."""
        return self.labels.get(name) or self.labels.get(family_of(name), "")

    def title(self, name: str) -> str:
        return f"{name} ({label})" if (label := self.label(name)) else name

    def constraints_of(self, *kinds: str) -> list[Constraint]:
        return [c for kind in kinds for c in self.constraints if c.kind == kind]


@dataclass(frozen=True)
class _Refilled:
    """A key for `Model.derived`, which gives the model with these `nonzeros`."""

    nonzeros: tuple[tuple[str, frozenset[int]], ...]

    def __call__(self, model: Model) -> Model:
        return replace(model, nonzeros=dict(self.nonzeros), _derived={})
