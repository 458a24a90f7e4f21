"""The cost table of a user's own strategies."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path

from ocp.analysis.economics.ranking import Ranking, Row, rank
from ocp.errors import InputError
from ocp.files.sheet import read_sheet


def icer(
    table: Mapping[str, tuple[float, float]] | str | os.PathLike[str],
    *,
    wtp: float | None = None,
    rule: str = "standard",
) -> Ranking:
    """Rank strategies by ICER = extra cost / extra effect, against the previous on the frontier.

    `table` maps each name to (cost, effect), or is a file with the columns strategy, cost and
    effect. With `wtp`, the best has the largest net benefit, wtp * effect - cost.
    """
    if not isinstance(table, Mapping):
        table = _read(Path(table))
    for name, pair in table.items():
        if not all(map(math.isfinite, pair)):
            raise InputError(f"strategy '{name}' has {pair}\n    give a finite cost and effect")
    rows = [Row(name, float(cost), float(effect)) for name, (cost, effect) in table.items()]
    return rank(rows, wtp, rule)


def _read(file: Path) -> dict[str, tuple[float, float]]:
    sheet = read_sheet(file, ["strategy", "cost", "effect"])
    names = sheet.cells(sheet.column("strategy"))
    costs, effects = (sheet.numbers(sheet.column(name)) for name in ("cost", "effect"))
    table: dict[str, tuple[float, float]] = {}
    for row, name in enumerate(map(str, names)):
        if not name or name in table:
            problem = f"the strategy '{name}' appears twice" if name else "this row has no name"
            raise sheet.error(row, problem, "give each strategy a name of its own")
        table[name] = (costs[row], effects[row])
    return table
