"""Costs and effects sampled elsewhere: a row for each sample and strategy, or for each sample."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp.files.cells import is_number
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.numerics.arrays import Array

_SAMPLE = re.compile(
    r"(psa_?)?(sample|sim|simulation|iteration|iter|draw|run)(_?(id|no|num|number))?"
)
_MEASURE = r"(?P<measure>costs?|effects?|effectiveness|qalys?)"
_WIDE = [rf"{_MEASURE}(?:[_.: ]+|(?=\d))(?P<name>.+)", rf"(?P<name>.+?)[_.: ]+{_MEASURE}"]


@dataclass(frozen=True)
class Samples:
    """`costs` and `effects` are by sample and strategy."""

    names: list[str]
    costs: Array
    effects: Array
    inputs: dict[str, Array]
    base_cost: float = 0.0  # the mean cost of the strategy that effects count from, if they do
    ids: list[str] | None = None  # of the samples, if the table has any


def sample_column(sheet: Sheet) -> int | None:
    return next((i for i, title in enumerate(sheet.header) if _SAMPLE.fullmatch(key(title))), None)


def _ids(sheet: Sheet) -> list[str] | None:
    column = sample_column(sheet)
    return None if column is None else [*map(str, sheet.cells(column))]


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
            ids=_ids(sheet),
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
    return Samples(list(name_at), costs, effects, inputs, ids=list(sample_at))


def _titled_columns(sheet: Sheet) -> list[int]:
    """All but those that number the rows. R and pandas write one of those with no title."""
    titles = [title for title in sheet.header if title]
    if all(map(is_number, titles)) and not all(re.fullmatch(r"\d\d?", one) for one in titles):
        raise sheet.error(
            None, "the first row holds numbers", "add a header that names the columns"
        )
    untitled = [i for i, title in enumerate(sheet.header) if i and not title]
    if any(cell != "" for i in untitled for cell in sheet.cells(i)):
        raise sheet.error(None, "a column has no title", "name it in the header")
    numbering = sample_column(sheet)
    return [i for i, title in enumerate(sheet.header) if title and i != numbering]


def _by_strategy(sheet: Sheet) -> dict[str, Array]:
    """Each column, under its title without a word such as cost or QALYs."""
    found = {}
    for i in _titled_columns(sheet):
        title = sheet.header[i]
        matches = (re.fullmatch(pattern, title, re.IGNORECASE) for pattern in _WIDE)
        name = next((match["name"] for match in matches if match), title)
        if name in found:
            raise sheet.error(None, f"two columns are for '{name}'", "keep one for each strategy")
        found[name] = np.array(sheet.numbers(i))
    return found


def _require_same_samples(sheet: Sheet, count: int, ids: list[str] | None) -> None:
    if len(sheet.rows) != count:
        raise sheet.error(
            None,
            f"this has {len(sheet.rows):,} rows, but the costs have {count:,} samples",
            "give a header, and then a row for each sample",
        )
    for row, (own, other) in enumerate(zip(_ids(sheet) or (), ids or (), strict=False)):
        if own != other:
            raise sheet.error(
                row, f"this is sample {own}, where the costs have {other}", "put them in one order"
            )


def paired_samples(of_costs: Sheet, of_effects: Sheet) -> Samples:
    """From two tables, each with a row for each sample and a column for each strategy.

    Columns are paired by name; or by position, if the tables have no name in common.
    """
    costs = _by_strategy(of_costs)
    effects = _by_strategy(of_effects)
    _require_same_samples(of_effects, len(of_costs.rows), _ids(of_costs))
    if len(costs) < 2:
        raise of_costs.error(None, "there is only one strategy", "give each a column of costs")
    spellings = {key(name): name for name in effects}
    order = [spellings[key(name)] for name in costs if key(name) in spellings] or [*effects]
    if not len(set(order)) == len(costs) == len(effects):
        raise of_effects.error(
            None,
            f"the strategies are {', '.join(effects)}, but the costs are for {', '.join(costs)}",
            "give both tables the same columns",
        )
    if spellings.keys().isdisjoint(map(key, costs)):
        pairs = ", ".join(f"{a} with {b}" for a, b in zip(costs, order, strict=True))
        of_effects.warn(f"costs and effects are paired by position: {pairs}.")
    return Samples(
        [*costs],
        np.column_stack([*costs.values()]),
        np.column_stack([effects[name] for name in order]),
        {},
        ids=_ids(of_costs) or _ids(of_effects),
    )


def with_inputs(samples: Samples, sheet: Sheet) -> Samples:
    """With the columns of `sheet` as more inputs. It has a row for each sample."""
    columns = _titled_columns(sheet)
    _require_same_samples(sheet, len(samples.costs), samples.ids)
    titles = [*samples.inputs, *(sheet.header[i] for i in columns)]
    if twice := [title for title, count in Counter(titles).items() if count > 1]:
        raise sheet.error(None, f"two columns are named '{twice[0]}'", "rename one of them")
    inputs = _numeric(sheet, [i for i in range(len(sheet.header)) if i not in columns])
    return replace(samples, inputs=samples.inputs | inputs)
