"""Where a model has kinks."""

from __future__ import annotations

from ocp.model.language.expression import names_in, walk
from ocp.model.language.scope import Formula
from ocp.model.structure import Model


def nonsmooth_terms(model: Model) -> list[Formula]:
    """Each abs, min and max of a state or a control, but for those that the final time uses."""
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
    found = {
        node: formula.entry
        for formula in along
        for node in walk(formula.node)
        if node.op in ("abs", "min", "max")
    }
    return [
        Formula(node, entry)
        for node, entry in found.items()
        if model.scope.depends(node) & {"state", "control"}
    ]
