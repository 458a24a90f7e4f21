"""The running totals that cumulative() asks for, as the model's last states."""

from __future__ import annotations

from ocp.model.language.expression import number
from ocp.model.language.scope import Formula, Scope
from ocp.model.structure import Model


def initial_totals(scope: Scope) -> dict[str, Formula]:
    return {
        member: Formula(number(0), total.entry)
        for total in scope.totals.values()
        for member in scope.members(total.name)
    }


def refuse_fractional_feedback(model: Model) -> None:
    """That would mix two orders in one system, for which no analysis here is made."""
    if not (model.order and model.running_totals):
        return
    used = model.reached(model.dynamics[name] for name in model.compartments)
    for total in model.scope.totals.values():
        if used.intersection(model.scope.members(total.name)):
            raise total.entry.error(
                "a fractional order does not support dynamics that use cumulative()",
                "use it in constraints and results only, or write it as a state of that order",
            )
