"""Whether a control is an amount, such as doses a day, or a share. Its unit is not known."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from ocp.model.problem import Problem
from ocp.model.structure import Model

_LARGE = 20  # no share or rate for each person has so high a bound, unless it is in per cent


def _summed_names(model: Model) -> set[str]:
    """The names that the file itself adds up as they are, as in sum(doses) or sum(doses, age)."""
    found: set[str] = set()
    pending = [model.root.value]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            found.update(re.findall(r"\b(?:sum|cumulative)\s*\(\s*(\w+)\s*[,)]", value))
        elif isinstance(value, Mapping):
            pending += value.values()
        elif isinstance(value, list | tuple):
            pending += value
    return found


def is_an_amount(problem: Problem, control: str) -> bool:
    """It is, if the file adds it up and it can pass 1; or if its upper bound is large."""
    model = problem.model
    members = model.scope.members(control)
    limits = (
        problem.unheld(n) if problem.limits[n].is_held else problem.limits[n] for n in members
    )
    high = max(one.high for one in limits)
    if control in model.derived(_summed_names):
        return high > 1
    return _LARGE <= high < math.inf and high != 100
