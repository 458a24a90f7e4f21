"""A problem that is given a [past]: what was applied so far, or that and a delay."""

from __future__ import annotations

import csv
import io
from dataclasses import replace

import numpy as np

from ocp.model.problem import Problem
from ocp.model.writer import with_past
from ocp.numerics.policy import Policy
from ocp.numerics.system import System
from ocp.solver.runs import ENDS
from ocp.solver.today.past import Past


def _record_csv(past: Past, settled: dict[str, float]) -> str:
    """Every control, exactly. Rows in the midst of equal ones are left out."""
    problem = past.solution.problem
    t, u, _ = past.record.rows(System(problem), ENDS)
    last = int(t.searchsorted(past.now))
    rows = np.column_stack([t, u])[: last + 1]
    rows = rows[np.append(True, np.diff(rows, axis=0).any(axis=1))]
    changes = np.diff(rows[:, 1:], axis=0).any(axis=1)
    needed = np.append(True, changes) | np.append(changes, True)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["t", *problem.controls, *settled])
    writer.writerows([*row, *settled.values()] for row in rows[needed].tolist())
    return text.getvalue()


def after(problem: Problem, past: Past) -> Problem:
    """The `problem` from the end of this `past` on. The values that have acted are settled."""
    still_open = past.still_open()
    values = past.solution.choices.values
    starts = {name: float(past.solution[name][0]) for name in problem.model.free_states}
    settled = {name: v for name, v in {**values, **starts}.items() if name not in still_open}
    return with_past(problem, _record_csv(past, settled), past.now, still_open)


def delayed(today: Problem, past: Past, until: float) -> tuple[Problem, Past]:
    """Had today's controls been kept `until` then, and each decided time that is open put off."""
    end = max(today.end.guess, until)
    waiting = Policy(np.array([today.start, end]))
    for name in today.controls:
        control = today.unheld(name)
        last = past.last_value(name)
        value = control.off if last is None else last
        closes = control.closes if today.now <= control.closes < until else np.inf
        waiting = waiting.with_steps(name, np.array([closes]), np.array([value, control.off]))
    values = {name: past.solution.decisions[name] for name in today.undecided}
    for name in today.model.timing_names.intersection(values):
        values[name] = max(values[name], min(today.decided[name].high, end))
    longer = Past.of(today.releasing(today.controls), waiting.with_values(values), until)
    later = after(today, longer)
    assert later.past
    return replace(later, past=replace(later.past, new_steps=True)), longer
