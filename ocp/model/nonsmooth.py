"""Where a model has kinks."""

from __future__ import annotations

from ocp.model.language.arrays import Item, operation_of, outline, scalars_of
from ocp.model.language.expression import names_in
from ocp.model.language.scope import Formula
from ocp.model.structure import Model

_KINKED = ("abs", "min", "max")


def nonsmooth_terms(model: Model) -> list[Formula]:
    """Each abs, min and max of a state or a control, but for those that the final time uses."""
    return model.derived(_kinks)


def _kinks(model: Model) -> list[Formula]:
    items = outline(formula.node for formula in model.formulas())
    if not any(operation_of(item) in _KINKED for item in items):
        return []
    objective = model.objective
    at_end = [side for c in model.constraints_of("final") for side in (c.left, c.right)]
    at_end += [objective.terminal] if objective and objective.terminal else []
    needed = {name for formula in at_end for name in names_in(formula.node)}
    along = []
    for name, formula in reversed(list(model.definitions.items())):
        if name in needed:
            needed.update(names_in(formula.node))
        else:
            along.append(formula)
    along += model.dynamics.values()
    along += [objective.running] if objective and objective.running else []
    along += [side for c in model.constraints_of("path", "integral") for side in (c.left, c.right)]
    found = []
    seen: set[Item] = set()
    for formula in along:
        for item in outline([formula.node], seen):
            seen.add(item)
            if operation_of(item) in _KINKED and model.scope.depends(item) & {"state", "control"}:
                found += [Formula(node, formula.entry) for node in scalars_of(item)]
    return found
