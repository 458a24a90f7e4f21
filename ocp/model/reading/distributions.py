"""The [uncertainty] table."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ocp.model.language.entry import Entry
from ocp.model.language.scope import CONSTANT, Formula, Scope
from ocp.model.reading.attached import CHOOSING, read_selection, record, sheet_of
from ocp.model.reading.groups import broadcast, read_value
from ocp.model.reading.joint_samples import joint_columns
from ocp.model.structure import Distribution, Uncertain

KINDS = {
    "uniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "gamma": ("mean", "sd"),
    "beta": ("mean", "sd"),
}
_VALID: dict[str, tuple[Callable[..., bool], str]] = {
    "uniform": (lambda low, high: low <= high, "low <= high"),
    "triangular": (
        lambda low, mode, high: low <= mode <= high and low < high,
        "low <= mode <= high",
    ),
    "normal": (lambda mean, sd: sd >= 0, "sd >= 0"),
    "lognormal": (lambda median, sigma: median > 0 and sigma >= 0, "median > 0 and sigma >= 0"),
    "gamma": (lambda mean, sd: mean > 0 and sd > 0, "mean > 0 and sd > 0"),
    "beta": (
        lambda mean, sd: 0 < mean < 1 and 0 < sd < math.sqrt(mean * (1 - mean)),
        "0 < mean < 1 and 0 < sd^2 < mean (1 - mean)",
    ),
}


def arguments(distribution: Distribution, value: Callable[[Formula], float]) -> list[float]:
    numbers = [value(formula) for formula in distribution.arguments]
    valid, needed = _VALID[distribution.kind]
    if not valid(*numbers):
        shown = ", ".join(
            f"{key} = {number:g}"
            for key, number in zip(KINDS[distribution.kind], numbers, strict=True)
        )
        raise distribution.entry.error(
            f"there is no such distribution with {shown}", f"it needs {needed}"
        )
    return numbers


def _distributions(name: str, entry: Entry, scope: Scope) -> dict[str, Distribution]:
    if not entry.is_table or len(dict(entry.only(*KINDS).items())) != 1:
        raise entry.mismatch("one distribution, such as { uniform = [0.2, 0.3] }")
    ((kind, given),) = entry.items()
    keys = KINDS[kind]
    parts = (
        [given.only(*keys)[key] for key in keys]
        if given.is_table
        else given.elements(f"[{', '.join(keys)}]")
    )
    if len(parts) != len(keys):
        raise given.mismatch(f"[{', '.join(keys)}]")
    nodes = [
        broadcast(read_value(part, scope, CONSTANT), scope.axes(name), part, name) for part in parts
    ]
    return {
        member: Distribution(given, kind, tuple(Formula(node, given) for node in own))
        for member, *own in zip(scope.members(name), *nodes, strict=True)
    }


def read_uncertainty(table: Entry, scope: Scope) -> Uncertain | None:
    distributions: dict[str, Distribution] = {}
    joint = {}
    for key, entry in table.items():
        if key == "file" and not entry.is_table:
            chosen = {
                k: e.value for k, e in table.items() if k in CHOOSING and k not in scope.kinds
            }
            selection = read_selection(replace(table, value=chosen))
            sheet = sheet_of(table, scope.names("parameter", "state"), selection)
            joint = joint_columns(sheet, scope)
            record(scope, table, sheet)
        elif key in scope.kinds or key not in ("sheet", "where") or not table["file"].given:
            distributions |= _distributions(
                scope.require(key, entry, "parameter", "state"), entry, scope
            )
    if both := next((name for name in distributions if name in joint), None):
        raise distributions[both].entry.error(
            f"{both} is also a column of the file", "remove one of the two"
        )
    return Uncertain(distributions, joint) if distributions or joint else None
