"""What effects count from, in the user's words."""

from __future__ import annotations

from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.model.structure import NONE


def idle_words(problem: Problem) -> str:
    """For the strategy `none`. It is no control only if nothing is paid for while all is off."""
    model = problem.model
    if label := model.labels.get(NONE):
        return label
    costly = [
        name
        for members in families(model.controls).values()
        if model.controls[next(iter(members.values()))].settings.keys() & {"off", "min"}
        for name in members.values()
    ]
    running = [name for name in costly if problem.unheld(name).off]
    if running and model.economics:
        paid = model.reached([model.economics.cost.running]).intersection(running)
        controls = [problem.unheld(name) for name in paid]
        if any(control.low < control.off < control.high for control in controls):
            return "current spending"
        if any(0 < control.off == control.low for control in controls):
            return "the least that is allowed"
    return "no control"


def baseline_label(problem: Problem) -> str:
    """For a legend or a column."""
    name = problem.model.baseline
    return idle_words(problem) if name == NONE else problem.model.labels.get(name, name)


def baseline_words(problem: Problem) -> str:
    """For a sentence, after a word such as "against"."""
    model = problem.model
    name = model.baseline
    if name == NONE or name in model.labels:
        return baseline_label(problem)
    return f"the {'plan' if name in model.plans else 'strategy'} '{name}'"
