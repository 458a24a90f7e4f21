"""What a rule loses against the best policy that is free to set each trigger from 0 to 1."""

from __future__ import annotations

import logging
from typing import Any

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem, build_problem
from ocp.runtime import deadline, progress
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.solution import Solution


def _with_free_triggers(problem: Problem) -> Problem:
    """Raises `InputError` where a trigger cannot be a control, as in a condition."""
    root = problem.model.root
    if problem.past:
        raise root["past"].error("a free policy does not support a past", "remove it")
    assert isinstance(root.value, dict)
    tables = {key: table for key, table in root.value.items() if key != "triggers"}
    tables["controls"] = tables.get("controls", {}) | {
        name: {"min": 0, "max": 1} | {key: rule[key] for key in rule.keys() & {"by"}}
        for name, rule in root.value["triggers"].items()
    }
    free = build_problem(tables, root.source, problem.settings)
    unused = set(free.undecided) - free.model.reached(free.model.formulas(definitions=False))
    timed = [f for pulse in free.model.pulses for f in (*pulse.times, *pulse.schedule.values())]
    unused -= free.model.reached(timed) | free.model.reached(free.decided_initial_values().values())
    return free.with_values({name: free.parameters[name] for name in unused})


def against_free_policy(
    problem: Problem, rule: Solution, options: Options, notes: list[str]
) -> dict[str, Any] | None:
    progress.report(task="the best free policy")
    logging.getLogger("ocp").debug("the best policy with each trigger as a free control")
    try:
        free = solve(_with_free_triggers(problem), "direct", options)
    except (InputError, SolveError, deadline.OutOfTime) as error:
        notes.append(f"the rule is not compared with a free policy: {str(error).splitlines()[0]}")
        return None
    finally:
        progress.report(task="")
    assert free.objective is not None and rule.objective is not None
    loss = problem.model.sign * (rule.objective - free.objective)
    if loss < -100 * options.tol * abs(rule.objective):
        notes.append("the rule is not compared with a free policy: none as good was found.")
        return None
    return {"objective": free.objective, "loss": max(loss, 0), "policy": free.policy}
