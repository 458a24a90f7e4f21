"""A solution's columns as a CSV file, which for a country holds millions of numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ocp.numerics.arrays import Array
from ocp.output.members import is_large
from ocp.output.text.tables import Table
from ocp.solver.solution import Solution

_EXACT = "%r"
_ROUNDED = "%.12g"  # finer than any integration, and three times as quick to write
_CELLS = 200_000  # that are copied from the columns at a time


def _lines(columns: Sequence[Array], form: str) -> Iterator[str]:
    """These columns' part of each row, with a comma after each cell."""
    template = f"{form}," * len(columns)
    height = max(1, _CELLS // len(columns))
    for first in range(0, len(columns[0]), height):
        block = np.column_stack([column[first : first + height] for column in columns])
        # Steps and jumps repeat a row, and its text is then used again.
        changed = np.append(True, (block[1:] != block[:-1]).any(axis=1))
        for row, is_new in zip(block, changed, strict=True):
            if is_new:
                line = (template % tuple(row.tolist())).replace(".0,", ",")
                if not np.isfinite(row).all():
                    line = re.sub("nan|-?inf", "", line)
            yield line


def solution_csv(solution: Solution) -> str:
    """Times and controls are exact, to be read back as a policy. A large model rounds the rest."""
    problem = solution.problem
    exact = {"t", *problem.controls, *problem.decided}
    large = is_large(problem)
    runs = itertools.groupby(
        solution.columns.items(),
        key=lambda item: _ROUNDED if large and item[0] not in exact else _EXACT,
    )
    parts = [_lines([values for _, values in items], form) for form, items in runs]
    text = Table([*solution.columns], []).csv()
    for row in zip(*parts, strict=True):
        text += "".join(row)[:-1] + "\n"  # grows in place, where a join would hold it all twice
    return text
