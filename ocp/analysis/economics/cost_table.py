"""The cost table of a user's own strategies."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocp.analysis.economics.acceptability import acceptability, prices_for
from ocp.analysis.economics.information import Learning, Wanted, sets_of
from ocp.analysis.economics.ranking import Ranking, Row, check_choices, rank
from ocp.analysis.economics.sample_table import (
    Samples,
    long_samples,
    paired_samples,
    sample_column,
    wide_samples,
    with_inputs,
)
from ocp.errors import InputError
from ocp.files.cells import is_number
from ocp.files.selection import Where, key, selection_of
from ocp.files.sheet import Sheet, read_sheet, source_of
from ocp.runtime.display import show

_NAME = re.compile(r"strateg|intervention|scenario|option|name|policy|treatment|alternative")
_COST = re.compile(r"cost|spend|expenditure")
_RATIO = re.compile(
    r"icer|acer|ratio|effectiveness_r|cost.effect|per_(q|d)aly|per_(case|death|life)|/|net_|nmb"
)
_GAIN = re.compile(r"avert|avoid|prevent|gain|saved|reduc")
_GOOD = re.compile(r"effect|qaly|benefit|life_?years?|utility|\blyg?s?\b")
_BAD = re.compile(
    r"daly|death|case|infection|burden|yll|yld|lost|loss|hospitali|admission|mortality"
)


@dataclass(frozen=True)
class SampledRanking(Ranking):
    """Of the means of `samples`. Its `wtp` in `to_dict` is the list that the `curves` go along."""

    samples: Samples | None = None
    curves: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "chosen_wtp": self.wtp, "best": self.best, **self.curves}

    def __str__(self) -> str:
        return str(show("sampled_text", self))


def _ranked_samples(
    samples: Samples,
    wtp: float | Sequence[float] | None,
    rule: str,
    evppi: Wanted,
    warnings: list[str],
) -> SampledRanking:
    for price in wtp if isinstance(wtp, Sequence) else ():
        check_choices(price, rule)
    means = zip(samples.costs.mean(0).tolist(), samples.effects.mean(0).tolist(), strict=True)
    rows = [Row(name, *pair) for name, pair in zip(samples.names, means, strict=True)]
    ranking = rank(rows, None if isinstance(wtp, Sequence) else wtp, rule, samples.base_cost)
    prices = prices_for(wtp, ranking.rows)
    learning = Learning(samples.inputs, sets_of(evppi, [*samples.inputs]))
    curves = acceptability(samples.names, samples.costs, samples.effects, prices, learning)
    curves |= {"samples": len(samples.costs), "inputs": [*samples.inputs]}
    parts = vars(replace(ranking, warnings=warnings))
    return SampledRanking(**parts, samples=samples, curves=curves)


def icer(
    table: Mapping[str, tuple[float, float]] | str | os.PathLike[str],
    *,
    wtp: float | Sequence[float] | None = None,
    rule: str = "standard",
    cost: str | None = None,
    effect: str | None = None,
    burden: str | None = None,
    sheet: str | None = None,
    where: Where = None,
    effects: str | os.PathLike[str] | None = None,
    inputs: str | os.PathLike[str] | None = None,
    evppi: Wanted = None,
) -> Ranking:
    """Rank strategies by ICER = extra cost / extra effect, against the previous on the frontier.

    `table` maps each name to (cost, effect), or is a file or a data frame with a row for each
    strategy. There, `cost` and `effect` (more is better) or `burden` (less is better) name the
    columns, if their headers do not tell. With `wtp`, the best has the largest net benefit,
    wtp * effect - cost.

    A file of samples has a `sample` column too, or columns cost_<name> and effect_<name>. It is
    ranked by its means, and gets acceptability curves, EVPI, and EVPPI for its other columns.
    With `effects`, `table` has only costs: each has a column for each strategy, and a row for each
    sample. `inputs` is a table of more inputs, and `evppi` names sets of them, such as ``"a+b,c"``.
    """
    base = 0.0
    warnings: list[str] = []
    if not isinstance(table, Mapping):
        named = ["strategy", cost or "cost", effect or burden or "effect"]
        file, content = source_of(table)
        found = read_sheet(file, named, content, selection_of(sheet, where))
        sheets = [found]
        if effects is None:
            sampled = _samples(found, cost, effect, burden)
        elif cost or effect or burden:
            raise InputError(
                "with --effects, every column is a strategy\n"
                "    remove --cost, --effect and --burden"
            )
        else:
            sheets.append(_whole_sheet(effects))
            sampled = _paired(*sheets)
        if sampled and inputs is not None:
            sheets.append(_whole_sheet(inputs))
            sampled = with_inputs(sampled, sheets[-1])
        if sampled:
            warnings = [warning for one in sheets for warning in one.warnings]
            return _ranked_samples(sampled, wtp, rule, evppi, warnings)
        table, base = _read(found, cost, effect, burden)
        warnings = found.warnings
    for option, given in {"effects": effects, "inputs": inputs, "evppi": evppi}.items():
        if given is not None:
            raise InputError(
                f"--{option} needs a table of samples\n"
                "    give a row for each sample; and --effects, if the table has only costs"
            )
    if isinstance(wtp, Sequence):
        raise InputError("a list of prices needs a table of samples\n    give --wtp one number")
    for name, pair in table.items():
        if not all(map(math.isfinite, pair)):
            raise InputError(f"strategy '{name}' has {pair}\n    give a finite cost and effect")
    rows = [Row(name, float(pair[0]), float(pair[1])) for name, pair in table.items()]
    ranking = rank(rows, wtp, rule, base)
    best = next((row for row in ranking.rows if row.name == ranking.best), None)
    if best and (best.net_benefit or 0) < 0 and all(row.effect for row in ranking.rows):
        warnings.append(
            f"even {best.name} has a negative net benefit: if costs and effects count from doing "
            "nothing, which the table lacks, then doing nothing is better."
        )
    return replace(ranking, warnings=warnings)


def _only(sheet: Sheet, columns: list[int], plain: str, options: str) -> int:
    """The one of `columns` that is meant. A total beats its parts and its increments."""
    titles = {i: key(re.sub(r"\(.*\)", "", sheet.header[i])) for i in columns}
    for chosen in (
        [i for i in columns if titles[i] == plain],
        [i for i in columns if "total" in titles[i]],
        [i for i in columns if not re.match(r"inc|delta|δ", titles[i])],
        columns,
    ):
        if len(chosen) == 1:
            return chosen[0]
    listed = ", ".join(f"'{sheet.header[i]}'" for i in columns or range(len(sheet.header)))
    trouble = (
        f"several columns could be the {plain}"
        if columns
        else f"there is no column '{plain}' among"
    )
    raise sheet.error(None, f"{trouble}: {listed}", f"name it with {options}")


def _outcome(sheet: Sheet, measures: list[int]) -> tuple[int, bool]:
    """The column of health, and whether less of it is better."""
    titles = {i: key(sheet.header[i]) for i in measures}
    found = [i for i, title in titles.items() if any(p.search(title) for p in (_GOOD, _GAIN, _BAD))]
    options = "--effect (more is better) or --burden (less is better)"
    if not found:
        options += "; or give --effects, if samples of the effects are in another file"
    column = _only(sheet, found, "effect", options)
    title = titles[column]
    if _GAIN.search(title) or not _BAD.search(title):
        return column, False
    if re.search("effect|benefit", title):
        raise sheet.error(
            None,
            f"'{sheet.header[column]}' could be a gain or a burden",
            "name it with --effect if more is better, or with --burden if less is better",
        )
    sheet.warn(
        f"'{sheet.header[column]}' is a burden: less is better, and effects count from "
        "the cheapest row."
    )
    return column, True


def _columns(
    sheet: Sheet, cost: str | None, effect: str | None, burden: str | None
) -> tuple[int, int, int, bool]:
    """Those of the name, the cost and the health; and whether less of the last is better."""
    if effect and burden:
        raise InputError("both an effect and a burden are named\n    give one of them")
    titles = dict(enumerate(map(key, sheet.header)))
    text = [i for i in titles if not any(map(is_number, sheet.cells(i)))]
    label = sheet.find("strategy")
    if label is None:
        label = next(iter([i for i in text if _NAME.search(titles[i])] + text + [0]))
    measures = [i for i, title in titles.items() if i != label and not _RATIO.search(title)]
    money = [i for i in measures if _COST.search(titles[i])]
    spent = sheet.column(cost) if cost else _only(sheet, money, "cost", "--cost")
    if named := effect or burden:
        column = sheet.column(named)
        less = bool(burden)
    else:
        column, less = _outcome(sheet, [i for i in measures if i not in (*money, spent)])
    return label, spent, column, less


def _samples(
    sheet: Sheet, cost: str | None, effect: str | None, burden: str | None
) -> Samples | None:
    if not (cost or effect or burden) and (wide := wide_samples(sheet)):
        return wide
    if (sample := sample_column(sheet)) is None:
        return None
    if not 1 < len(set(sheet.cells(sample))) < len(sheet.rows):  # then it only numbers the rows
        return None
    label, spent, column, less = _columns(sheet, cost, effect, burden)
    found = long_samples(sheet, sample, label, spent, column)
    return _averted(found) if less else found


def _whole_sheet(table: str | os.PathLike[str]) -> Sheet:
    file, content = source_of(table)
    return read_sheet(file, [], content)


def _paired(of_costs: Sheet, of_effects: Sheet) -> Samples:
    """The effects are burdens if every title says so, as in DALYs_A."""
    found = paired_samples(of_costs, of_effects)
    titles = map(key, of_effects.header)
    burdens = [title for title in titles if _BAD.search(title) and not _GAIN.search(title)]
    if len(burdens) < len(found.names):
        return found
    of_effects.warn("these are burdens: less is better, and effects count from the cheapest.")
    return _averted(found)


def _averted(found: Samples) -> Samples:
    """From burdens to effects, which count from the cheapest strategy."""
    costs = found.costs.mean(axis=0)
    burdens = found.effects.mean(axis=0)
    cheapest = np.lexsort((burdens, costs))[0]
    averted = found.effects[:, [cheapest]] - found.effects
    return replace(found, effects=averted, base_cost=float(costs[cheapest]))


def _read(
    sheet: Sheet, cost: str | None, effect: str | None, burden: str | None
) -> tuple[dict[str, tuple[float, float]], float]:
    """Each strategy's cost and effect, and the cost of the row that effects count from."""
    label, spent, column, less = _columns(sheet, cost, effect, burden)
    costs = sheet.numbers(spent)
    effects = sheet.numbers(column)
    base = 0.0
    if less:
        base, worst = min(zip(costs, effects, strict=True))
        effects = [worst - value for value in effects]
    table: dict[str, tuple[float, float]] = {}
    for row, name in enumerate(map(str, sheet.cells(label))):
        if not name or name in table:
            problem = f"the strategy '{name}' appears twice" if name else "this row has no name"
            raise sheet.error(
                row, problem, "give each strategy a name of its own, or choose rows with --where"
            )
        table[name] = (costs[row], effects[row])
    return table, base
