"""A `Problem`: a model, and the numbers that it is to be solved with."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ocp.errors import suggest
from ocp.files.time_axis import Calendar
from ocp.model import caveats, evaluation
from ocp.model.controls import Control, Range, evaluate_control, with_window
from ocp.model.events import Event, EventKind, in_order, scheduled_events
from ocp.model.language.algebra import calculator
from ocp.model.language.entry import Entry, Source
from ocp.model.language.expression import Node, families, family_of, walk
from ocp.model.language.notation import as_text
from ocp.model.language.scope import Formula
from ocp.model.member_texts import folded_warnings
from ocp.model.reading.distributions import arguments
from ocp.model.reading.reader import read_model
from ocp.model.record import Record
from ocp.model.structure import Model, Series
from ocp.model.timing import Timing
from ocp.runtime.display import show

_SETTABLE = ("parameter", "state", "control")


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An immutable, checked problem. Make one with `ocp.load` or `Problem.from_dict`.

    Public: `name`, `states`, `controls`, `parameters`, `from_dict` and `with_values`.
    The other attributes belong to the solvers and may change.
    """

    model: Model
    settings: Mapping[str, float]
    parameters: Mapping[str, float]
    initial: Mapping[str, Range]
    limits: Mapping[str, Control]
    start: float
    end: Range
    known_breaks: tuple[float, ...]
    decided: Mapping[str, Control] = field(default_factory=dict)  # their bounds
    chosen: Mapping[str, float] = field(default_factory=dict)  # decided values; the rest are off
    scheduled: tuple[Event, ...] = ()  # the pulses and readings whose times are known
    reactions: tuple[Event, ...] | None = None  # what the states set off, along one policy
    unused: frozenset[str] = frozenset()  # the controls and decided values that `using` holds off
    past: Record | None = None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Problem:
        """The problem whose file would hold the tables in `data`."""
        return build_problem(copy.deepcopy(data), Source("<problem>"), {})

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as its tables and the files that they name, and is read again on arrival."""
        root = self.model.root
        given = dict(self.settings), dict(self.chosen), self.end.guess, self.reactions
        return _rebuilt, (root.value, root.source, *given)

    @property
    def name(self) -> str:
        return self.model.name or Path(self.model.root.source.name).stem

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self.limits)

    @property
    def now(self) -> float:
        """The time from which there is still a choice."""
        return self.past.now if self.past else self.start

    @property
    def interventions(self) -> tuple[str, ...]:
        """The controls as strategies name them: a grouped control is one."""
        decided = families(self.model.decided)
        return (*self.model.scope.declared("control"), *decided)

    @property
    def undecided(self) -> list[str]:
        """The decided values that are free to be chosen."""
        return [name for name, limits in self.decided.items() if limits.low < limits.high]

    @cached_property
    def events(self) -> list[Event]:
        """The scheduled ones and the reactions, in the order in which they happen."""
        return in_order([*self.scheduled, *(self.reactions or ())])

    @property
    def firings(self) -> list[tuple[float, int]]:
        """The time of each pulse, and its place among the model's pulses."""
        return [(e.t, e.which) for e in self.events if e.kind is EventKind.PULSE]

    @cached_property
    def mode_switches(self) -> dict[str, tuple[float, ...]]:
        """The times at which each of the model's guards starts and stops, in turn."""
        switches = [e for e in self.reactions or () if e.is_switch]
        return {
            name: tuple(e.t for e in switches if e.which == j)
            for j, name in enumerate(self.model.guards)
        }

    @property
    def switches(self) -> dict[str, tuple[float, ...]]:
        """The same for the triggers alone, once a simulation has found them."""
        names = self.model.triggers if self.reactions is not None else ()
        return {name: self.mode_switches[name] for name in names}

    @cached_property
    def series(self) -> Mapping[str, Series]:
        """With the delayed ones, and with each guard on and off in turn, from its switches."""
        found = self.model.derived(Timing).series(self.parameters)
        for name, times in self.mode_switches.items():
            values = tuple(float(i % 2) for i in range(len(times) + 1))
            found[name] = replace(found[name], times=(-math.inf, *times), values=values)
        return found

    @cached_property
    def delays(self) -> tuple[float, ...]:
        """Of the model's lags."""
        return tuple(
            evaluation.delay(self.model, lag, self.constant) for lag in self.model.lags.values()
        )

    @cached_property
    def order(self) -> float:
        """Of the derivatives."""
        return evaluation.order(self.model, self.constant)

    @cached_property
    def steps(self) -> list[float]:
        """The times of a discrete model, with the last."""
        return evaluation.steps(self.model, self.constant, self.start, self.end.guess)

    def follows(self, name: str) -> bool:
        """Whether `name` has the value of its expression in the file."""
        return name not in self.settings and name not in self.chosen

    def decided_initial_values(self) -> dict[str, Formula]:
        """The initial values that depend on a value yet to be decided."""
        free = set(self.undecided)
        return {
            name: item
            for name, item in (self.model.states.items() if free else ())
            if isinstance(item, Formula)
            and self.follows(name)
            and self.model.reached([item]) & free
        }

    def deciding(self, values: Mapping[str, float], end: float | None = None) -> Problem:
        """With these decided values, unless they are held, and with this `end` if that is free.

        Only what follows from them is worked out again. No guard has reacted yet.
        """
        values = {n: v for n, v in values.items() if n in self.decided and n not in self.settings}
        end = self.end.guess if end is None else self._nearest_end(end)
        same = all(self.chosen.get(name) == value for name, value in values.items())
        if same and end == self.end.guess and self.reactions is None:
            return self
        model = self.model
        chosen = {**self.chosen, **values}
        parameters, value = evaluation.parameters(model, {**chosen, **self.settings})
        initial = dict(self.initial)
        for name, formula in self.decided_initial_values().items():
            initial[name] = Range(*[value(formula)] * 3)
        limits = dict(self.limits)
        breaks = self.known_breaks
        if self.has_decided_times:
            breaks = evaluation.known_breaks(model, parameters, self.start, self.end)
            limits = {n: with_window(c, model.controls[n], value) for n, c in limits.items()}
        scheduled = scheduled_events(model, value, self.start, end)
        return replace(
            self,
            parameters=MappingProxyType(parameters),
            initial=initial,
            limits=evaluation.stepped_at_pulses(model, limits, scheduled, end - self.start),
            end=replace(self.end, guess=end),
            known_breaks=breaks,
            chosen=chosen,
            scheduled=scheduled,
            reactions=None,
        )

    def _nearest_end(self, end: float) -> float:
        if self.model.step and self.end.free:
            step = self.constant(self.model.step)
            end = self.start + step * round((end - self.start) / step)
        return min(max(end, self.end.low), self.end.high)

    @property
    def has_decided_times(self) -> bool:
        """Whether a value that is yet to be decided sets a time."""
        free = self.undecided
        return bool(free) and not self.model.timing_names.isdisjoint(free)

    def reacting(self, reactions: Sequence[Event] | None) -> Problem:
        """With the guards bound to these `reactions`, whatever the states do."""
        if reactions is None or not self.model.guards:
            return self
        events = in_order([*self.scheduled, *reactions])
        length = self.end.guess - self.start
        limits = evaluation.stepped_at_pulses(self.model, self.limits, events, length)
        return replace(self, reactions=tuple(reactions), limits=limits)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.start, self.model.date, self.model.unit)

    def without_events(self, what: str) -> list[str]:
        """Warnings, for an analysis that has no pulse, no trigger in force, and no past."""
        events = [f"the pulse {pulse.name}" for pulse in self.model.pulses]
        events += [f"the trigger {name}" for name in families(self.model.triggers)]
        events += ["[past]"] * bool(self.past)
        off = [f"{name} is off, at {self.parameters[name]:g}" for name in self.undecided[:3]]
        return [f"{what} does not support {text}, and leaves it out." for text in events] + [
            f"the decided value {text}. --set gives it another value." for text in off
        ]

    def controls_off(self, besides: Iterable[str] = ()) -> list[str]:
        """A warning, if an analysis that optimises nothing takes some control to be off."""
        varied = {member for name in besides for member in self.members(name)}
        every = {**self.limits, **self.decided}.items()
        free = [name for name, c in every if not (c.is_held or name in varied)]
        if not free:
            return []
        names = ", ".join(dict.fromkeys(map(family_of, free)))
        when = f"from {self.now:g} on" if self.past else "here"
        return [f"the controls are off {when}: {names}. --set holds one at another value."]

    @property
    def warnings(self) -> list[str]:
        model = self.model
        start = self.start
        end = self.end.guess
        held = {name: value for name, value in self.settings.items() if name in self.limits}
        return [
            *model.scope.warnings,
            *caveats.of_pulses(model, self.constant, start, max(end, self.end.high)),
            *folded_warnings([*caveats.of_held_controls(held, {n: self.unheld(n) for n in held})]),
            *caveats.of_series(model, start, end),
            *caveats.of_delayed_series(model, self.series, start),
            *caveats.of_initial_controls(self.limits),
            *caveats.of_histories(model, self.limits),
            *caveats.of_instants(self.instants),
            *caveats.of_thresholds(model, {name: self.decided[name] for name in self.undecided}),
        ]

    def members(self, name: str) -> list[str]:
        """The parameters, states or controls that `name` stands for."""
        scope = self.model.scope
        found = scope.resolve(name)
        if (kind := scope.kinds.get(found)) in _SETTABLE:
            return scope.members(found)
        instead = f"a {kind}, " if kind else ""
        raise self.model.root.error(
            f"'{name}' is {instead}not a parameter, state or control",
            scope.suggest(name, *_SETTABLE),
        )

    def at_time(self, t: float) -> dict[str, float]:
        """Every name that depends on nothing but parameters and time."""
        return self.model.derived(Timing).values(self.parameters, self.start, t, self.series)

    def with_values(self, values: Mapping[str, float]) -> Problem:
        """A copy with other parameters or initial values, or with controls held constant."""
        settings = dict(self.settings)
        for name, value in values.items():
            if not math.isfinite(value):
                raise self.model.root.error(f"cannot set '{name}' to {value}", "give a number")
            settings |= dict.fromkeys(self.members(name), float(value))
        return evaluate(self.model, settings, self.chosen)

    def value(self, name: str) -> float:
        """A parameter, an initial value, or a control when off or held; of a group, the mean."""
        values = [self._member_value(member) for member in self.members(name)]
        return sum(values) / len(values)

    def _member_value(self, member: str) -> float:
        if member in self.initial:
            return self.initial[member].guess
        if member in self.limits:
            return self.limits[member].off
        return self.parameters[member]

    def unheld(self, control: str) -> Control:
        """As the file gives it, also while it is held."""
        spec = self.model.controls[control]
        return evaluate_control(spec, self.constant, self.calendar, self.end.guess)

    def bounds_of(self, control: str) -> tuple[float, float]:
        """The file's bounds of a control, also while it is held."""
        return self.unheld(self.members(control)[0]).extent

    def releasing(self, controls: Iterable[str]) -> Problem:
        """A copy in which none of these `controls` is held."""
        free = set(controls) & {*self.limits, *self.decided}
        settings = {k: v for k, v in self.settings.items() if k not in free}
        return evaluate(self.model, settings)

    def using(self, controls: Iterable[str]) -> Problem:
        """A copy in which every control but `controls` is off."""
        scope = self.model.scope
        known = {*self.interventions, *self.decided}
        kept: set[str] = set()
        for name in controls:
            found = scope.resolve(name)
            if scope.kinds.get(found) != "control" and found not in known:
                raise self.model.root.error(
                    f"unknown control '{name}'", suggest(name, self.interventions)
                )
            kept.update(self.members(name))
        off = {name: c.off for name, c in self.limits.items() if name not in kept}
        undone = {name: c.off for name, c in self.decided.items() if name not in kept}
        problem = self.deciding(undone)
        return replace(
            problem,
            settings={**self.settings, **off, **undone},
            limits={n: c.held(off[n]) if n in off else c for n, c in problem.limits.items()},
            decided={n: c.held(undone[n]) if n in undone else c for n, c in self.decided.items()},
            chosen={name: value for name, value in problem.chosen.items() if name not in undone},
            unused=self.unused | ({*off, *undone} - {*self.settings}),
        )

    @property
    def whole(self) -> Problem:
        """With the controls that a strategy leaves out, as the named plans need them."""
        return self.releasing(self.unused) if self.unused else self

    def with_model(self, **parts: Any) -> Problem:
        """With these parts of its model replaced. It cannot travel to a worker."""
        return replace(self, model=replace(self.model, **parts, _derived={})).with_breaks()

    def with_breaks(self) -> Problem:
        """With its `known_breaks` found again, for another model or horizon."""
        breaks = evaluation.known_breaks(self.model, self.parameters, self.start, self.end)
        return replace(self, known_breaks=breaks)

    def breaks(self, end: float) -> list[float]:
        """The known times before `end` at which the model or a control may jump."""
        timetables = {control.timetable: control for control in self.limits.values()}
        changes = {t for control in timetables.values() for t in control.changes(self.start, end)}
        times = sorted(changes.union(self.known_breaks, [self.now], (e.t for e in self.events)))
        close = 1e-10 * (end - self.start)
        edges = zip([self.start, *times], times, strict=False)
        return [t for before, t in edges if t - before > close and end - t > close]

    @property
    def _knots(self) -> list[float]:
        end = self.end.guess
        return [self.start, *(t for t in self.known_breaks if t < end), end]

    @cached_property
    def landmarks(self) -> list[float]:
        """Times that every grid must hold, or it could step over a brief peak of some input."""
        return self.model.derived(Timing).landmarks(self.parameters, self._knots)

    @cached_property
    def instants(self) -> list[Formula]:
        """The conditions, such as t == 1, that hold at single instants, and so act on nothing."""
        if self.model.step:
            return []
        timing = self.model.derived(Timing)
        nodes = timing.instants(self.parameters, self._knots)
        if nodes:  # a pulse, a reading or the end does take a condition's value at its instant
            formulas = self.model.instant_formulas()
            acting = {text for f in formulas for text in self._conditions_in(f)}
            nodes = [node for node in nodes if as_text(node) not in acting]
        return [Formula(node, timing.switches[node].entry) for node in nodes]

    def _conditions_in(self, formula: Formula) -> list[str]:
        written_out = self.model.expanded(formula.node, {})
        return [as_text(node) for node in walk(written_out) if node.op in ("==", "!=")]

    def constant(self, formula: Formula) -> float:
        """The value of an expression of parameters."""
        if formula.node.op == "number":
            return formula.node.value
        return evaluation.finite(self._at_start(formula.node), formula)

    @cached_property
    def _at_start(self) -> Callable[[Node], float]:
        return calculator(self.at_time(self.start))

    def _repr_html_(self) -> str:
        return str(show("problem_html", self))

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {len(self.initial)} states, {len(self.limits)} controls>"


def build_problem(data: object, source: Source, settings: Mapping[str, float]) -> Problem:
    """The problem whose file holds the tables in `data`."""
    model = read_model(Entry(data, (), source))
    problem = evaluate(model, settings)
    if model.root["past"].given:
        from ocp.model.reading.past import read_past  # only now, since it loads NumPy

        off = {name: problem.unheld(name).off for name in problem.controls}
        past = read_past(model, problem.calendar, off)
        problem = evaluate(replace(model, past=past, _derived={}), settings)
    if model.uncertainty and not settings:
        for distribution in model.uncertainty.distributions.values():
            arguments(distribution, problem.constant)  # checks them
    return problem


def _rebuilt(
    data: object,
    source: Source,
    settings: Mapping[str, float],
    chosen: Mapping[str, float],
    end: float,
    reactions: Sequence[Event] | None,
) -> Problem:
    return build_problem(data, source, settings).deciding(chosen, end).reacting(reactions)


def _later_end(past: Record, start: float, end: Range, step: float | None) -> Range:
    """A free end is kept after the past."""
    past.check(start, end.high, step)
    if not end.free:
        return end
    soonest = past.now + (step or 1e-3 * (max(end.guess, past.now) - start))
    low = min(max(end.low, soonest), end.high)
    return Range(low, end.high, max(end.guess, low))


def evaluate(
    model: Model, settings: Mapping[str, float], chosen: Mapping[str, float] | None = None
) -> Problem:
    """Work out the numbers of `model`, with `settings` in place of the file's own."""
    if model.past:
        settings = {**model.past.values, **settings}
    chosen = {name: v for name, v in (chosen or {}).items() if name not in settings}
    parameters, value = evaluation.parameters(model, {**chosen, **settings})
    model = model.for_values(parameters)
    start, end = evaluation.horizon(model, value)
    if model.past:
        end = _later_end(model.past, start, end, value(model.step) if model.step else None)
    steps = evaluation.steps(model, value, start, end.guess)
    scheduled = scheduled_events(model, value, start, steps[-1] if steps else end.guess)
    limits = evaluation.controls(model, value, settings, start, end)
    decided = {name: limits.pop(name) for name in model.decided}
    limits = evaluation.counted_from_history(model, limits, parameters, value, start)
    limits = evaluation.stepped_at_pulses(model, limits, scheduled, end.guess - start)
    problem = Problem(
        model=model,
        settings=MappingProxyType(dict(settings)),
        parameters=MappingProxyType(parameters),
        initial=MappingProxyType(evaluation.initial_values(model, value, settings)),
        limits=MappingProxyType(limits),
        start=start,
        end=end,
        known_breaks=evaluation.known_breaks(model, parameters, start, end),
        decided=decided,
        chosen=chosen,
        scheduled=scheduled,
        past=model.past,
    )
    _ = problem.delays, problem.order  # each checks itself
    return problem
