"""Costs and effects sampled elsewhere: a row for each sample and strategy, or for each sample."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp.files.cells import is_number
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.numerics.arrays import Array

_SAMPLE = re.compile(
    r"(psa_?)?(sample|sim|simulation|iteration|iter|draw|run)(_?(id|no|num|number))?"
)
_MEASURE = r"(?P<measure>costs?|effects?|effectiveness|qalys?)"
_WIDE = [rf"{_MEASURE}[_.: ]+(?P<name>.+)", rf"(?P<name>.+?)[_.: ]+{_MEASURE}"]


@dataclass(frozen=True)
class Samples:
    """`costs` and `effects` are by sample and strategy."""

    names: list[str]
    costs: Array
    effects: Array
    inputs: dict[str, Array]
    base_cost: float = 0.0  # the mean cost of the strategy that effects count from, if they do


def sample_column(sheet: Sheet) -> int | None:
    return next((i for i, title in enumerate(sheet.header) if _SAMPLE.fullmatch(key(title))), None)


def _numeric(sheet: Sheet, besides: Sequence[int | None]) -> dict[str, Array]:
    return {
        title: np.array(sheet.numbers(i))
        for i, title in enumerate(sheet.header)
        if title and i not in besides and any(map(is_number, sheet.cells(i, 20)))
    }


def wide_samples(sheet: Sheet) -> Samples | None:
    """From columns such as cost_A and effect_A. None unless two strategies have both."""
    for pattern in _WIDE:
        costs = dict[str, int]()
        effects = dict[str, int]()
        for i, title in enumerate(sheet.header):
            if found := re.fullmatch(pattern, title, re.IGNORECASE):
                (costs if found["measure"][0] in "cC" else effects)[found["name"]] = i
        names = [name for name in costs if name in effects]
        labelled = sheet.find("strategy") is not None
        if len(names) < 2 or labelled:
            continue
        if lone := [sheet.header[i] for name, i in effects.items() if name not in costs]:
            raise sheet.error(None, f"'{lone[0]}' has no cost beside it", "add that column")
        used = [*(costs[name] for name in names), *effects.values(), sample_column(sheet)]
        inputs = _numeric(sheet, used)
        own = tuple(f": {name}" for name in names)  # as in the outcomes.csv of `uncertainty`
        return Samples(
            names,
            np.column_stack([sheet.numbers(costs[name]) for name in names]),
            np.column_stack([sheet.numbers(effects[name]) for name in names]),
            {title: values for title, values in inputs.items() if not title.endswith(own)},
        )
    return None


def long_samples(sheet: Sheet, sample: int, label: int, cost: int, effect: int) -> Samples:
    """From a row for each sample and strategy. The arguments are places of columns."""
    samples, names = ([*map(str, sheet.cells(column))] for column in (sample, label))
    sample_at = {one: i for i, one in enumerate(dict.fromkeys(samples))}
    name_at = {name: j for j, name in enumerate(dict.fromkeys(names))}
    rows = np.full((len(sample_at), len(name_at)), -1)
    for row, (one, name) in enumerate(zip(samples, names, strict=True)):
        place = sample_at[one], name_at[name]
        if rows[place] >= 0:
            raise sheet.error(
                row, f"sample {one} has '{name}' twice", "keep one, or choose rows with --where"
            )
        rows[place] = row
    if (rows < 0).any():
        i, j = np.argwhere(rows < 0)[0]
        raise sheet.error(
            int(rows[i].max()),
            f"sample {list(sample_at)[i]} has no row for '{list(name_at)[j]}'",
            "give every strategy in every sample",
        )
    inputs = {}
    for title, values in _numeric(sheet, (sample, label, cost, effect)).items():
        if np.ptp(values[rows], axis=1).any():
            sheet.warn(f"'{title}' differs between the strategies of a sample, so it is no input.")
        else:
            inputs[title] = values[rows[:, 0]]
    costs, effects = (np.array(sheet.numbers(column))[rows] for column in (cost, effect))
    return Samples(list(name_at), costs, effects, inputs)
