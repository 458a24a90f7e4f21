"""A free final time together with breaks, whose number then depends on the answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.controls import Range
from ocp.numerics.integration import Path
from ocp.solver.direct.attempts import FIRST, Kind
from ocp.solver.direct.collocation import Collocation, Stage
from ocp.solver.direct.transcription.setup import Setup


def anchored(stage: Stage, set_up: Callable[[Path], Setup], collocation: Collocation) -> Stage:
    """From an answer whose breaks moved with the end: pin them, and find where the end falls."""
    problem, best = stage.setup.system.problem, None
    end = stage.trajectory.edges[-1]
    for _ in range(30):
        length = end - problem.start
        breaks = problem.breaks(min(problem.end.high, end + 10 * length))
        low = max([problem.end.low, *(t + 1e-6 * length for t in breaks if t < end)])
        high = min([problem.end.high, *(t for t in breaks if t >= end)])
        end = float(np.clip(end, low, high))
        rows = stage.trajectory.when(np.linspace(problem.start, stage.trajectory.edges[-1], 200))
        t = np.linspace(problem.start, end, 200)
        path = Path(t, rows.x, rows.u, stage.setup.system.clock(t), np.zeros((200, 3)))
        setup = replace(set_up(path), end=Range(low, high, end), floating=False)
        try:
            stage = collocation.solve(setup, path, FIRST[Kind.CONSTRAINED])
        except SolveError:
            if best or high == problem.end.high:
                break
            end = high + 1e-3 * length  # too short to meet the constraints
            continue
        if best and stage.trajectory.objective >= best.trajectory.objective:
            break
        best, end = stage, stage.trajectory.edges[-1]
        if end > high - 1e-5 * length and high < problem.end.high:
            end = high + 1e-3 * length
        elif end < low + 1e-5 * length and low > problem.end.low:
            end = low - 1e-3 * length
        else:
            break
    if best is None:
        raise SolveError("no final time between the controls' steps converged")
    return best
