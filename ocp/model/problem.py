"""A `Problem`: a model, and the numbers that it is to be solved with."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ocp.errors import InputError, suggest
from ocp.files.time_axis import Calendar
from ocp.model.controls import Control, Range, bounds, evaluate_control
from ocp.model.language.entry import Entry, Source
from ocp.model.language.expression import calculator, families, walk
from ocp.model.language.notation import as_text
from ocp.model.language.scope import Formula
from ocp.model.pulse_times import Firing, firings, times_of
from ocp.model.reading.distributions import arguments
from ocp.model.reading.reader import read_model
from ocp.model.structure import Free, Model, Series
from ocp.model.timing import Timing
from ocp.runtime.display import show

_MAX_TIMES = 100_000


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
    spent: tuple[float, ...] = ()  # of each integral constraint, before the start
    decided: Mapping[str, Control] = field(default_factory=dict)  # their bounds
    chosen: Mapping[str, float] = field(
        default_factory=dict
    )  # of the decided values; others are off
    firings: tuple[Firing, ...] = ()
    switches: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # along one policy

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Problem:
        """The problem whose file would hold the tables in `data`."""
        return build_problem(copy.deepcopy(data), Source("<problem>"), {})

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as its tables and the files that they name, and is read again on arrival."""
        root, given = self.model.root, (self.settings, self.chosen, self.switches)
        return _rebuilt, (root.value, root.source, *map(dict, given))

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
    def interventions(self) -> tuple[str, ...]:
        """The controls as strategies name them: a grouped control is one."""
        decided = families(self.model.decided)
        return (*self.model.scope.declared("control"), *decided)

    @property
    def undecided(self) -> list[str]:
        """The decided values that are free to be chosen."""
        return [name for name, limits in self.decided.items() if limits.low < limits.high]

    @cached_property
    def series(self) -> Mapping[str, Series]:
        """With each trigger on and off in turn, from its `switches`."""
        found = dict(self.model.series)
        for name, times in self.switches.items():
            values = tuple(float(i % 2) for i in range(len(times) + 1))
            found[name] = replace(found[name], times=(-math.inf, *times), values=values)
        return found

    @cached_property
    def delays(self) -> tuple[float, ...]:
        """Of the model's lags."""
        found = {
            lag: self.constant(Formula(lag.delay, lag.entry)) for lag in self.model.lags.values()
        }
        for lag in (lag for lag, delay in found.items() if delay < 0):
            raise lag.entry.error(
                f"the delay of {lag.name} is {found[lag]:g}, which looks into the future",
                "a delay cannot be negative: write t - tau, with tau at least 0",
            )
        return tuple(found.values())

    @cached_property
    def order(self) -> float:
        if not (formula := self.model.order):
            return 1.0
        if not 0 < (order := self.constant(formula)) <= 1:
            raise formula.entry.error(
                f"the order is {order:g}", "choose one above 0, and at most 1"
            )
        return order

    @cached_property
    def steps(self) -> list[float]:
        """The times of a discrete model, with the last."""
        if not (formula := self.model.step):
            return []
        step, length = self.constant(formula), self.end.guess - self.start
        count = round(length / step) if step > 0 else 0
        if not 1 <= count <= _MAX_TIMES or abs(count * step - length) > 1e-9 * length:
            raise formula.entry.error(
                f"the horizon of {length:g} is no whole number of steps of {step:g}",
                f"choose a step that divides it, into at most {_MAX_TIMES:,}",
            )
        return [*(float(f"{self.start + k * step:.15g}") for k in range(count)), self.end.guess]

    def follows(self, name: str) -> bool:
        """Whether `name` has the value of its expression in the file."""
        return name not in self.settings and name not in self.chosen

    def decided_initial_values(self) -> dict[str, Formula]:
        free = set(self.undecided)
        return {
            name: item
            for name, item in (self.model.states.items() if free else ())
            if isinstance(item, Formula)
            and self.follows(name)
            and self.model.reached([item]) & free
        }

    def deciding(self, values: Mapping[str, float]) -> Problem:
        """With these decided values chosen, unless they are held. No trigger has switched yet."""
        if not self.model.hybrid:
            return self
        return evaluate(self.model, self.settings, {**self.chosen, **values})

    def switching(self, switches: Mapping[str, Sequence[float]]) -> Problem:
        if not switches:
            return self
        times = {t for own in switches.values() for t in own}
        breaks = tuple(sorted(times.union(self.known_breaks)))
        frozen = {name: tuple(own) for name, own in switches.items()}
        return replace(self, switches=frozen, known_breaks=breaks)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.start, self.model.date, self.model.unit)

    def without_events(self, what: str) -> list[str]:
        """Warnings, for an analysis that has no pulse, and no trigger in force."""
        events = [f"the pulse {pulse.name}" for pulse in self.model.pulses]
        events += [f"the trigger {name}" for name in families(self.model.triggers)]
        off = [f"{name} is off, at {self.parameters[name]:g}" for name in self.undecided[:3]]
        return [f"{what} does not support {text}, and leaves it out." for text in events] + [
            f"the decided value {text}. --set gives it another value." for text in off
        ]

    def controls_off(self, besides: Iterable[str] = ()) -> list[str]:
        """A warning, if an analysis that optimises nothing takes some control to be off."""
        varied = {member for name in besides for member in self.members(name)}
        every = {**self.limits, **self.decided}.items()
        free = [name for name, c in every if not (c.is_held or name in varied)]
        names = ", ".join(dict.fromkeys(name.partition("[")[0] for name in free))
        return [f"the controls are off here: {names}. --set holds one at another value."] * bool(
            free
        )

    @property
    def warnings(self) -> list[str]:
        short = {
            name.partition("[")[0]: (first, last)
            for name, series in self.model.series.items()
            for first, last in [[series.times[i] + self.start * series.dated for i in (0, -1)]]
            if first > self.start or (last < self.end.guess and not series.stepped)
        }
        held = {name: value for name, value in self.settings.items() if name in self.limits}
        outside = [
            name
            for name, value in held.items()
            if sorted([value, *self.bounds_of(name)])[1] != value
        ]
        unheld = {
            name.partition("[")[0]: None
            for name, control in self.limits.items()
            if control.initial is not None and not (control.rate or control.step)
        }
        return [
            *self.model.scope.warnings,
            *(
                f"the pulse {pulse.name} at {t:g} lies outside the horizon, and has no effect."
                for pulse in self.model.pulses
                if not self.model.reached([*pulse.times, *pulse.schedule.values()])
                & {*self.decided}
                for t in times_of(pulse, self.constant, self.start, self.end.guess)[:100]
                if not self.start <= t <= self.end.guess
            ),
            *(f"{name} is held at {held[name]:g}, outside its bounds." for name in outside),
            *(
                f"{name} is held at {value:g} throughout, also outside its `from` and `until`."
                for name, value in held.items()
                if (spec := self.model.controls[name]).settings.keys() & {"from", "until"}
                and value != evaluate_control(spec, self.constant, self.start, self.end.guess).off
            ),
            *(
                f"the series {name} covers only {first:g} to {last:g}; beyond that it keeps its "
                "end value."
                for name, (first, last) in short.items()
            ),
            *(
                f"`initial` has no effect on {name}, which can leave it at once; add a `rate` or a "
                "`step`."
                for name in unheld
            ),
            *(
                f"{f.entry.place}: {as_text(f.node)} is decided at single instants, which have no "
                "effect; give it a duration with < and >."
                for f in self.instants
            ),
            *(
                f"effects count from no control, where {name} is {self.decided[name].off:g} and "
                f"the trigger {trigger.partition('[')[0]} can still act. To count from no rule at "
                f"all, give {name.partition('[')[0]} an `off` that is never reached."
                for trigger, name in self._thresholds_without_off[:1]
            ),
        ]

    @property
    def _thresholds_without_off(self) -> list[tuple[str, str]]:
        return [
            (trigger, name)
            for trigger, rule in (self.model.triggers.items() if self.model.economics else ())
            for name in sorted(self.model.reached([rule.start]) & {*self.undecided})
            if "off" not in self.model.decided[name].settings
        ]

    def members(self, name: str) -> list[str]:
        """The parameters, states or controls that `name` stands for."""
        scope = self.model.scope
        if scope.kinds.get(found := scope.resolve(name)) in ("parameter", "state", "control"):
            return scope.members(found)
        known = (scope.names if "[" in name else scope.declared)("parameter", "state", "control")
        kind = scope.kinds.get(found)
        raise InputError(
            f"{self.model.root.source.name}: '{name}' is {f'a {kind}, ' * bool(kind)}not a "
            "parameter, "
            f"state or control\n    {suggest(name, known)}"
        )

    def at_time(self, t: float) -> dict[str, float]:
        """Every name that depends on nothing but parameters and time."""
        return self.model.derived(Timing).values(self.parameters, self.start, t, self.series)

    def with_values(self, values: Mapping[str, float]) -> Problem:
        """A copy with other parameters or initial values, or with controls held constant."""
        settings = dict(self.settings)
        for name, value in values.items():
            if not math.isfinite(value):
                raise InputError(
                    f"{self.model.root.source.name}: cannot set '{name}' to {value}\n"
                    "    give a number"
                )
            settings |= dict.fromkeys(self.members(name), float(value))
        return evaluate(self.model, settings, self.chosen)

    def value(self, name: str) -> float:
        """A parameter, an initial value, or a control when off or held; of a group, the mean."""
        values = [
            self.initial[m].guess
            if m in self.initial
            else self.limits[m].off
            if m in self.limits
            else self.parameters[m]
            for m in self.members(name)
        ]
        return sum(values) / len(values)

    def bounds_of(self, control: str) -> tuple[float, float]:
        """The file's bounds of a control, also while it is held."""
        free = evaluate_control(
            self.model.controls[self.members(control)[0]], self.constant, self.start, self.end.guess
        )
        return min(free.low, free.off), max(free.high, free.off)

    def releasing(self, controls: Iterable[str]) -> Problem:
        """A copy in which none of these `controls` is held."""
        free = set(controls) & {*self.limits, *self.decided}
        return evaluate(self.model, {k: v for k, v in self.settings.items() if k not in free})

    def using(self, controls: Iterable[str]) -> Problem:
        """A copy in which every control but `controls` is off."""
        scope, kept = self.model.scope, set()
        for name in controls:
            found = scope.resolve(name)
            if scope.kinds.get(found) != "control" and found not in {
                *self.interventions,
                *self.decided,
            }:
                raise InputError(
                    f"{self.model.root.source.name}: unknown control '{name}'\n"
                    f"    {suggest(name, self.interventions)}"
                )
            kept.update(self.members(name))
        off = {name: c.off for name, c in self.limits.items() if name not in kept}
        if self.model.hybrid:
            off |= {name: c.off for name, c in self.decided.items() if name not in kept}
            return evaluate(self.model, {**self.settings, **off}, self.chosen)
        held = {name: self.limits[name].held(value) for name, value in off.items()}
        return replace(self, settings={**self.settings, **off}, limits={**self.limits, **held})

    def with_model(self, **parts: Any) -> Problem:
        """With these parts of its model replaced. It cannot travel to a worker."""
        return replace(self, model=replace(self.model, **parts, _derived={})).with_breaks()

    def with_breaks(self) -> Problem:
        """Found again, for another model or horizon."""
        return replace(
            self, known_breaks=_known_breaks(self.model, self.parameters, self.start, self.end)
        )

    def breaks(self, end: float) -> list[float]:
        """The known times before `end` at which the model or a control may jump."""
        changes = {t for c in self.limits.values() for t in c.changes(self.start, end)}
        times = sorted(changes.union(self.known_breaks))
        close = 1e-10 * (end - self.start)
        edges = zip([self.start, *times], times, strict=False)
        return [t for before, t in edges if t - before > close and end - t > close]

    @cached_property
    def landmarks(self) -> list[float]:
        """Times that every grid must hold, or it could step over a brief peak of some input."""
        end = self.end.guess
        knots = [self.start, *(t for t in self.known_breaks if t < end), end]
        return self.model.derived(Timing).landmarks(self.parameters, knots)

    @cached_property
    def instants(self) -> list[Formula]:
        """The conditions, such as t == 1, that hold at single instants, and so act on nothing."""
        if self.model.step:
            return []
        timing, end = self.model.derived(Timing), self.end.guess
        knots = [self.start, *(t for t in self.known_breaks if t < end), end]
        return [
            Formula(n, timing.switches[n].entry) for n in timing.instants(self.parameters, knots)
        ]

    def constant(self, formula: Formula) -> float:
        """The value of an expression of parameters."""
        if formula.node.op == "number":
            return formula.node.value
        return _finite(calculator(self.at_time(self.start))(formula.node), formula)

    def _repr_html_(self) -> str:
        return str(show("problem_html", self))

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {len(self.initial)} states, {len(self.limits)} controls>"


def _finite(value: float, formula: Formula) -> float:
    if not math.isfinite(value):
        raise formula.entry.error(
            "this does not come to a finite number",
            "look for a division by zero, or a log or root of a negative number",
        )
    return value


def build_problem(data: object, source: Source, settings: Mapping[str, float]) -> Problem:
    """The problem whose file holds the tables in `data`."""
    problem = evaluate(model := read_model(Entry(data, (), source)), settings)
    for distribution in (
        model.uncertainty.distributions.values() if model.uncertainty and not settings else ()
    ):
        arguments(distribution, problem.constant)
    return problem


def _rebuilt(
    data: object,
    source: Source,
    settings: Mapping[str, float],
    chosen: Mapping[str, float],
    switches: Mapping[str, tuple[float, ...]],
) -> Problem:
    return build_problem(data, source, settings).deciding(chosen).switching(switches)


def evaluate(
    model: Model, settings: Mapping[str, float], chosen: Mapping[str, float] | None = None
) -> Problem:
    """Work out the numbers of `model`, with `settings` in place of the file's own."""
    parameters: dict[str, float] = {}
    compute, given = calculator(parameters), {**(chosen or {}), **settings}

    def value(formula: Formula) -> float:
        return _finite(compute(formula.node), formula)

    def span(name: str, item: Formula | Free) -> Range:
        if name in settings:
            return Range(*[settings[name]] * 3)
        if isinstance(item, Formula):
            return Range(*[value(item)] * 3)
        own = {key: value(formula) for key, formula in item.settings.items()}
        low, high = bounds(item.entry, own)
        middle = (low + high) / 2 if high - low < math.inf else min(max(0.0, low), high)
        return Range(low, high, own.get("guess", middle))

    for name, formula in model.parameters.items():
        parameters[name] = given[name] if name in given else value(formula)
    start = value(model.start) if model.start else 0.0
    end = _horizon(model, start, span("", model.end))
    limits, fired = {}, firings(model, value, start, end.guess)
    for name, spec in {**model.controls, **model.decided}.items():
        control = evaluate_control(spec, value, start, end.guess)
        if spec.pulsed and not control.step:
            control = _at_pulses(model, name, control, fired, end.guess - start)
        limits[name] = control.held(settings[name]) if name in settings else control
    initial = {name: span(name, item) for name, item in model.states.items()}
    frozen, decided = MappingProxyType, {name: limits.pop(name) for name in model.decided}
    problem = Problem(
        model,
        frozen(dict(settings)),
        frozen(parameters),
        frozen(initial),
        frozen(limits),
        start,
        end,
        _known_breaks(model, parameters, start, end),
        decided=decided,
        chosen={name: v for name, v in (chosen or {}).items() if name not in settings},
        firings=fired,
    )
    _ = problem.delays, problem.order, problem.steps  # each checks itself
    return problem


def _at_pulses(
    model: Model, name: str, control: Control, fired: Sequence[Firing], horizon: float
) -> Control:
    """It keeps each pulse's value until its next pulse."""
    uses = [name in model.reached(pulse.formulas()) for pulse in model.pulses]
    times = sorted({t for t, pulse in fired if uses[pulse] and control.opens <= t < control.closes})
    spacing = (times[-1] - times[0]) / (len(times) - 1) if times[1:] else horizon
    return replace(control, step=spacing, edges=tuple(times[1:]))


def _event_times(
    model: Model, parameters: Mapping[str, float], start: float, end: float
) -> set[float]:
    """Of the pulses, and of the constraints at a time."""
    compute = calculator(parameters)
    times = {t for t, _ in firings(model, lambda formula: compute(formula.node), start, end)}
    for side in (side for c in model.constraints_of("at") for side in (c.left, c.right)):
        for time in (node.args[1] for node in walk(side.node) if node.op == "at"):
            if not (
                start <= compute(time) <= end
                or model.reached([Formula(time, side.entry)]) & {*model.decided}
            ):
                raise side.entry.error(
                    f"the time {compute(time):g} is outside the horizon",
                    f"choose one from {start:g} to {end:g}",
                )
            times.add(compute(time))
    return {t for t in times if start < t < end}


def _known_breaks(
    model: Model, parameters: Mapping[str, float], start: float, end: Range
) -> tuple[float, ...]:
    latest = min(end.high, start + 30 * (end.guess - start))
    breaks = model.derived(Timing).breaks(parameters, start, latest)
    return tuple(sorted(_event_times(model, parameters, start, end.guess).union(breaks)))


def _horizon(model: Model, start: float, end: Range) -> Range:
    if end.high <= start:
        raise model.end.entry.error(
            f"the end ({end.high:g}) is not after the start ({start:g})", "make it later"
        )
    if not end.free:
        return end
    guess = end.guess
    if guess <= start:
        guess = (start + end.high) / 2 if end.high < math.inf else start + 1
    return Range(max(end.low, start + 1e-6 * (guess - start)), end.high, guess)
