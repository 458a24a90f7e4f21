"""A problem written back as a file, with its comments and its changed values."""

from __future__ import annotations

import contextlib
import copy
import os
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import replace
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import tomlkit

from ocp.model.controls import Control
from ocp.model.language.arrays import Group
from ocp.model.language.entry import Source
from ocp.model.language.expression import families, family_of
from ocp.model.problem import Problem, build_problem

RECORD = "the record so far.csv"  # the attachment that `with_past` adds
_HUGE = 1e300  # for a member without a bound, since a list cannot hold infinity


def problem_text(
    problem: Problem,
    folder: Path,
    samples: tuple[str, list[str]] | None = None,
    record: str | None = None,
) -> str:
    """The text for a file in `folder`. Held controls are not written: they stay free.

    So do decided values that a strategy names, since it cannot name a plain parameter.
    `samples` is a file of joint samples in `folder`, and the inputs that it holds.
    `record` is a copy in `folder` of the file that [past] names.
    """
    root = problem.model.root
    document: Any = tomlkit.parse(root.source.text or tomlkit.dumps(root.value))  # type: ignore[arg-type]
    strategies = problem.model.strategies or {}
    in_strategies = {family_of(name) for names in strategies.values() for name in names}
    settled = problem.past.values if problem.past else {}
    own = {name for name, value in problem.settings.items() if settled.get(name) != value}
    for table, names in (("parameters", problem.parameters), ("states", problem.initial)):
        for family, members in families(names).items():
            changed = any(name in own for name in members.values())
            if changed and family not in in_strategies:
                axes = problem.model.scope.axes(family)
                values = _nested([*map(problem.value, members.values())], axes)
                document[table][family] = _with_group(problem, values, axes)
    _move_paths(document, root.source, folder)
    if record:
        document["past"]["file"] = record
    if samples:
        _use_samples(document, problem, *samples)
    return tomlkit.dumps(document)


def with_past(
    problem: Problem, record: str, now: float, still_open: Mapping[str, Control]
) -> Problem:
    """As if its file had a [past] until `now`, whose table is the text `record`.

    The decided values that are `still_open` get those bounds.
    """
    root = problem.model.root
    source = root.source
    past = {"file": RECORD, "time": "t", "hold": False, "until": _as_date(problem, now) or now}

    def edited(tables: Any) -> Any:
        tables.pop("past", None)
        tables["past"] = past
        _narrow(tables, problem, still_open)
        return tables

    text = tomlkit.dumps(edited(tomlkit.parse(source.text))) if source.text else ""
    attachments = {**source.attachments, RECORD: record.encode()}
    source = replace(source, text=text, attachments=attachments)
    return build_problem(edited(copy.deepcopy(root.value)), source, problem.settings)


def _as_date(problem: Problem, t: float) -> date | None:
    """If the model counts days from a date, and `t` begins one."""
    calendar = problem.calendar
    days = float(t - calendar.start)
    first = calendar.date
    if first and first.time() == time() and calendar.days == 1 and days.is_integer():
        with contextlib.suppress(OverflowError):
            return first.date() + timedelta(days)
    return None


def _narrow(tables: Any, problem: Problem, narrowed: Mapping[str, Control]) -> None:
    """Writes those settings of the decided values that differ in `narrowed`."""
    for family, members in families(problem.decided).items():
        axes = problem.model.scope.axes(family)
        for key, setting in (("min", "low"), ("max", "high"), ("off", "off"), ("guess", "guess")):
            old = {name: problem.decided[name] for name in members.values()}
            new = [getattr(narrowed.get(name, limits), setting) for name, limits in old.items()]
            if new != [getattr(limits, setting) for limits in old.values()]:
                values = [min(max(value or 0.0, -_HUGE), _HUGE) for value in new]
                by = [axis.name for axis in axes]
                nested = _nested(values, axes)
                tables["parameters"][family][key] = {"value": nested, "by": by} if by else nested


def _move_paths(document: Any, source: Source, folder: Path) -> None:
    """Make the paths of attached files start at `folder`."""
    for entry in _tables(document):
        if isinstance(name := entry.get("file"), str) and name in source.attachments:
            file = (source.folder / name).resolve()
            with contextlib.suppress(ValueError):  # on another drive, the path stays absolute
                file = Path(os.path.relpath(file, folder.resolve()))
            entry["file"] = file.as_posix()


def _use_samples(document: Any, problem: Problem, file: str, inputs: list[str]) -> None:
    """In place of an earlier file of samples, and of the distributions of these `inputs`."""
    uncertain = document.setdefault("uncertainty", tomlkit.table())
    for key in [key for key in uncertain if key != "file"]:
        chooses_rows = key in ("sheet", "where") and key not in problem.model.scope.kinds
        if chooses_rows or set(problem.members(key)) & set(inputs):
            del uncertain[key]
    uncertain["file"] = file


def _tables(table: MutableMapping[str, Any]) -> Iterator[MutableMapping[str, Any]]:
    for item in table.values():
        if isinstance(item, MutableMapping):
            yield item
            yield from _tables(item)


def _with_group(problem: Problem, values: Any, axes: tuple[Group, ...]) -> Any:
    """A bare list would go to the first group of its length."""
    groups = problem.model.scope.groups.values()
    for axis in axes:
        if axis.crosses or next(g for g in groups if len(g.members) == len(axis.members)) != axis:
            table = tomlkit.inline_table()
            table.update(
                {"value": values, "by": [one.name for one in axes] if axis.crosses else axis.name}
            )
            return table
    return values


def _nested(values: list[float], axes: tuple[Group, ...]) -> Any:
    """A number, a list by member, or lists of those."""
    if not axes:
        return values[0]
    width = len(values) // len(axes[0].members)
    return [_nested(values[i : i + width], axes[1:]) for i in range(0, len(values), width)]
