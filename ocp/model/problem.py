"""A `Problem`: a model, and the numbers that it is to be solved with."""

from __future__ import annotations

import copy
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ocp.errors import InputError, suggest
from ocp.files import read_text
from ocp.model.controls import Control, Range, bounds, work_out
from ocp.model.entry import Entry, Source
from ocp.model.expression import calculator
from ocp.model.reader import read_model
from ocp.model.scope import Formula
from ocp.model.structure import Free, Model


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

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Problem:
        """The problem whose file would hold the tables in `data`."""
        return evaluate(read_model(Entry(copy.deepcopy(data), (), Source("<problem>"))), {})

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
        """The controls as strategies name them."""
        return self.controls

    def with_values(self, values: Mapping[str, float]) -> Problem:
        """A copy with other parameters or initial values, or with controls held constant."""
        settings = dict(self.settings)
        for name, value in values.items():
            self.value(name)
            if not math.isfinite(value):
                raise InputError(
                    f"{self.model.root.source.name}: cannot set '{name}' to {value}\n"
                    "    give a number"
                )
            settings[name] = float(value)
        return evaluate(self.model, settings)

    def value(self, name: str) -> float:
        """A parameter, an initial value, or the value of a control that is off or held."""
        if name in self.parameters:
            return self.parameters[name]
        if name in self.initial:
            return self.initial[name].guess
        if name in self.limits:
            return self.limits[name].off
        raise InputError(
            f"{self.model.root.source.name}: '{name}' is no parameter, state or control\n"
            f"    {suggest(name, [*self.parameters, *self.initial, *self.limits])}"
        )

    def bounds_of(self, control: str) -> tuple[float, float]:
        """The file's bounds of a control, also while it is held."""
        free = work_out(self.model.controls[control], self.constant, self.start, self.end.guess)
        return min(free.low, free.off), max(free.high, free.off)

    def using(self, controls: Iterable[str]) -> Problem:
        """A copy in which every control but `controls` is off."""
        kept = list(controls)
        for name in kept:
            if name not in self.limits:
                raise InputError(
                    f"{self.model.root.source.name}: unknown control '{name}'\n"
                    f"    {suggest(name, self.limits)}"
                )
        off = {name: c.off for name, c in self.limits.items() if name not in kept}
        held = {name: self.limits[name].held(value) for name, value in off.items()}
        return replace(self, settings={**self.settings, **off}, limits={**self.limits, **held})

    def breaks(self, end: float) -> list[float]:
        """The known times before `end` at which the model or a control may jump."""
        times = sorted(t for c in self.limits.values() for t in c.changes(self.start, end))
        close = 1e-10 * (end - self.start)
        edges = zip([self.start, *times], times, strict=False)
        return [t for before, t in edges if t - before > close and end - t > close]

    def constant(self, formula: Formula) -> float:
        """The value of an expression of parameters."""
        values = dict(self.parameters)
        compute = calculator(values)
        for name, definition in self.model.definitions.items():
            if self.model.scope.depends(definition.node) <= {"parameter"}:
                values[name] = compute(definition.node)
        return _finite(compute(formula.node), formula)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {len(self.initial)} states, {len(self.limits)} controls>"


def load(path: str | os.PathLike[str]) -> Problem:
    """Read and check a problem file. Raises `InputError`, which names the place and a fix."""
    file = Path(path)
    text = read_text(file)
    source = Source(str(file), text, file.parent)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(source, str(error)) from None
    return evaluate(read_model(Entry(data, (), source)), {})


def _syntax_error(source: Source, message: str) -> InputError:
    fix = 'write `name = value`, with expressions and non-English names in quotes: "β" = "1/7"'
    if "overwrite" in message or "twice" in message:
        fix = "this name or table is already in the file: remove one of the two"
    place = re.search(r" \(at line (\d+), column (\d+)\)", message)
    if not place:
        return InputError(f"{source.name}: not valid TOML: {message}\n    {fix}")
    line, column = int(place[1]), int(place[2])
    shown = source.text.split("\n")[line - 1][max(0, column - 80) : column + 40]
    return InputError(
        f"{source.name}:{line}: not valid TOML: {message[: place.start()]}\n"
        f"    {shown}\n    {' ' * min(column - 1, 79)}^ {fix}"
    )


def _finite(value: float, formula: Formula) -> float:
    if not math.isfinite(value):
        raise formula.entry.error(
            "this does not come to a finite number",
            "look for a division by zero, or a log or root of a negative number",
        )
    return value


def evaluate(model: Model, settings: Mapping[str, float]) -> Problem:
    """Work out the numbers of `model`, with `settings` in place of the file's own."""
    parameters: dict[str, float] = {}
    compute = calculator(parameters)

    def value(formula: Formula) -> float:
        return _finite(compute(formula.node), formula)

    def span(name: str, item: Formula | Free) -> Range:
        if name in settings:
            return Range(*[settings[name]] * 3)
        if isinstance(item, Formula):
            return Range(*[value(item)] * 3)
        given = {key: value(formula) for key, formula in item.settings.items()}
        low, high = bounds(item.entry, given)
        middle = (low + high) / 2 if high - low < math.inf else min(max(0.0, low), high)
        return Range(low, high, given.get("guess", middle))

    for name, formula in model.parameters.items():
        parameters[name] = settings[name] if name in settings else value(formula)
    start = value(model.start) if model.start else 0.0
    end = _horizon(model, start, span("", model.end))
    limits = {}
    for name, spec in model.controls.items():
        control = work_out(spec, value, start, end.guess)
        limits[name] = control.held(settings[name]) if name in settings else control
    initial = {name: span(name, item) for name, item in model.states.items()}
    frozen = MappingProxyType
    return Problem(
        model,
        frozen(dict(settings)),
        frozen(parameters),
        frozen(initial),
        frozen(limits),
        start,
        end,
    )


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
