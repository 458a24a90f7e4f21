"""What a problem file says, as checked expressions. Numbers are worked out in `problem`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar, cast

from ocp.files.selection import Selection
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Formula, Scope

T = TypeVar("T")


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


@dataclass(frozen=True)
class Series:
    """Straight between its rows, or `stepped`. Times that are `dated` count from the start."""

    entry: Entry
    times: tuple[float, ...]
    values: tuple[float, ...]
    stepped: bool
    dated: bool


@dataclass(frozen=True)
class Flow:
    """A flow between two states. The outside has the empty name."""

    source: str
    target: str
    rate: Formula


@dataclass(frozen=True, eq=False)
class Constraint:
    """`left` `relation` `right`, along the ``path``, at the ``final`` time, or ``integral``."""

    kind: str
    text: str
    left: Formula
    relation: str
    right: Formula

    @property
    def sign(self) -> float:
        """The factor that turns left - right into something that must not be positive."""
        return -1.0 if self.relation == ">=" else 1.0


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
    """`outcomes` are integrands, never discounted. `currency` and `unit` are labels."""

    cost: Account
    burden: Account
    outcomes: Mapping[str, Formula]
    currency: str
    unit: str

    def formulas(self) -> list[Formula]:
        parts = [part for account in (self.cost, self.burden) for part in vars(account).values()]
        return [*filter(None, parts), *self.outcomes.values()]


@dataclass(frozen=True)
class Epidemic:
    infected: tuple[str, ...]
    new_infections: Mapping[str, Formula]
    disease_free: Mapping[str, Formula] | None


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

    def formulas(self) -> list[Formula]:
        """Every expression that is evaluated along a path."""
        found = [*self.definitions.values(), *self.dynamics.values()]
        if self.objective:
            found += filter(None, (self.objective.running, self.objective.terminal))
        found += self.economics.formulas() if self.economics else []
        found += [side for c in self.constraints for side in (c.left, c.right)]
        return [*found, *(self.fit.observe.values() if self.fit else ())]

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

    def label(self, name: str) -> str:
        """What the file calls `name` or its group, if anything."""
        return self.labels.get(name) or self.labels.get(name.partition("[")[0], "")

    def title(self, name: str) -> str:
        return f"{name} ({label})" if (label := self.label(name)) else name

    def constraints_of(self, *kinds: str) -> list[Constraint]:
        return [c for kind in kinds for c in self.constraints if c.kind == kind]
