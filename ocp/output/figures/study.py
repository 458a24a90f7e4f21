"""Which figures a study gets."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ocp.analysis.study import Study
from ocp.output.figures import analyses, trajectories
from ocp.output.figures.by_group import group_figures
from ocp.output.figures.plane import plane
from ocp.output.members import is_large
from ocp.output.text.units import time_label


def strategy_figures(study: Study) -> dict[str, Callable[[], Figure]]:
    """One for each strategy, against the baseline."""
    solutions = study.comparison.solutions if study.comparison else {}
    return {
        f"strategy_{i}_{re.sub('[^A-Za-z0-9]+', '-', name)[:40]}": partial(
            trajectories.overview, solution, study.baseline
        )
        for i, (name, solution) in enumerate(solutions.items())
        if i
    }


def solution_figures(study: Study) -> dict[str, Callable[[], Figure]]:
    solution = study.solution
    problem = study.solution.problem
    drawings: dict[str, Callable[[], Figure]] = {
        "states": partial(trajectories.states, solution, study.baseline)
    }
    # The states of a large model are shown as totals already.
    if study.baseline and not is_large(problem) and any("[" in name for name in problem.states):
        drawings["totals"] = partial(trajectories.totals, solution, study.baseline)
    if trajectories.steered(problem):
        drawings["controls"] = partial(trajectories.controls, solution)
    drawings |= group_figures(solution)
    if problem.model.constraints_of("path", "integral"):
        drawings["constraints"] = partial(trajectories.constraints, solution, study.baseline)
    if study.reproduction:
        drawings["reproduction"] = partial(
            analyses.reproduction, study.reproduction, time_label(problem)
        )
    return drawings


def ranking_figures(study: Study) -> dict[str, Callable[[], Figure]]:
    if not study.comparison:
        return {}
    plans = {f"plan {name}": solution for name, solution in study.plans.solutions.items()}
    return {
        "strategies": partial(trajectories.strategies, {**study.comparison.solutions, **plans}),
        "plane": partial(plane, study.to_dict()),
    }


def study_figures(study: Study) -> dict[str, Callable[[], Figure]]:
    return solution_figures(study) | ranking_figures(study)
