"""Starts close to the best policy so far, for what the costates and the NLP cannot see."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import equal_runs
from ocp.numerics.policy import Policy
from ocp.solver.form.phases import size_of
from ocp.solver.runs import Run
from ocp.solver.search import guesses
from ocp.solver.search.search import Search, Start
from ocp.solver.search.starts.landscape import Landscape, best_run, rugged_names
from ocp.solver.tuning import SEARCH

_POLLS = (1e-3, 1e-2)  # of a value's range
_SHIFTS = (0.3, 0.1, -0.1)  # of a pause, into it
_IDLE = 1e-3  # of a control's greatest use


def _moved(problem: Problem, policy: Policy, name: str | None, share: float) -> Policy:
    """With a value, or the end if there is no `name`, moved by a `share` of its size."""
    if name is None:
        end = policy.t[-1] + share * (policy.t[-1] - problem.start)
        return policy.ending(float(np.clip(end, problem.end.low, problem.end.high)))
    size = size_of(problem, name) if name in problem.decided else abs(policy.values[name]) or 1
    return policy.with_values({name: policy.values[name] + share * size})


def leaps(search: Search) -> Iterator[Start]:
    """A pattern search in what has no gradient: stepwise values, and a discrete free end."""
    problem = search.problem
    names: list[str | None] = [n for n in problem.undecided if n in problem.model.stepwise_names]
    names += [None] * bool(problem.model.step and problem.end.free)
    seen = set()
    for share in 0.5 ** np.arange(1, 9) if names else ():
        optimum = None
        while optimum is not search.best.optima[0]:
            optimum = search.best.optima[0]
            own = optimum.checked.run
            seen.add(_outline(own))
            moves = itertools.product(names, (share, -share))
            policies = (_moved(own.problem, own.policy, *move) for move in moves)
            for run in guesses.tried(problem, policies):
                if run.is_bounded and _outline(run) not in seen:
                    seen.add(_outline(run))
                    yield replace(search.start_at(run), listed=False)


def _shifted(run: Run) -> Iterator[Policy]:
    """What comes before the longest pause, or what comes after it, moved in time."""
    t = run.path.t
    use = np.abs(run.path.u - run.system.off)
    is_idle = (use <= _IDLE * use.max(axis=0)).all(axis=1)
    pauses = [(t[first], t[last - 1]) for first, last in equal_runs(is_idle) if is_idle[first]]
    if not pauses:
        return
    opens, closes = max(pauses, key=lambda pause: pause[1] - pause[0])
    policy = run.policy
    controls = {name: np.pad(values, 1, "edge") for name, values in policy.controls.items()}
    for share in _SHIFTS:
        by = share * (closes - opens)
        for moved in (np.where(t <= opens, t + by, t), np.where(t >= closes, t - by, t)):
            inside = (t > opens) & (t < closes)
            moved[inside] = t[inside].clip(moved[t <= opens].max(), moved[t >= closes].min())
            times = np.concatenate([t[:1], moved.clip(t[0], t[-1]), t[-1:]])
            yield Policy(times, controls, policy.values)


def shifts(search: Search) -> Iterator[Start]:
    """The best policy with a part of it earlier or later, while that leads to a better one.

    Behind a kink a control may have no effect at all, so no gradient says that a course of
    treatment would be better at another time. This is an iterated local search.
    """
    for _ in range(SEARCH.valleys):
        best = search.best.optima[0].objective
        own = best_run(search)
        for run in guesses.tried(own.problem, _shifted(own)):
            yield search.start_at(run, search.order.cautious)
            if search.best.optima[0].objective < best - SEARCH.same_objective * abs(best):
                break
        else:
            return


def _outline(run: Run) -> tuple[object, ...]:
    """The same for runs that differ in nothing that acts."""
    return float(run.path.t[-1]), float(f"{run.objective:.9g}")


def _offer_neighbours(search: Search) -> None:
    """Simulates the best policy with each time or threshold moved a little, and offers the runs.

    The check's costates do not test those, nor the free ends of a model with memory.
    """
    problem = search.problem
    names: list[str | None] = [*rugged_names(problem)]
    if problem.model.has_memory:
        names += [name for name, initial in problem.initial.items() if initial.free]
        names += [None] * problem.end.free
    own = best_run(search)
    for name, share, sign in itertools.product(names, _POLLS, (1, -1)):
        for run in guesses.tried(problem, [_moved(own.problem, own.policy, name, sign * share)]):
            search.best.offer_run(run, search.scales)


def better_policies(search: Search) -> Iterator[Start]:
    """Any simulated policy that beats the best optimum lies in a better valley."""
    for _ in range(SEARCH.valleys):
        optimum = search.best.optima[0]
        _offer_neighbours(search)
        if not (run := search.best.better_than_optimum()):
            return
        ways = (search.order.cautious, search.order.cold)
        starts = (search.start_at(run, attempts, settled=True) for attempts in ways)
        for start in itertools.chain(starts, _at_a_kink(search, run)):
            yield start
            if search.best.optima[0].objective <= run.objective or search.best.remedy:
                break
        if search.best.optima[0] is optimum:
            return


def at_a_kink(search: Search) -> Iterator[Start]:
    if kept := search.best.feasible():
        yield from _at_a_kink(search, kept.run)


def _at_a_kink(search: Search, run: Run) -> Iterator[Start]:
    """Where no NLP converges to it, simulation finds the rugged values, and they are then fixed."""
    names = rugged_names(run.problem)
    if not names or not (lowest := Landscape(search, run.policy).lowest_nearby()):
        return
    search.best.offer_run(lowest, search.scales)
    problem = lowest.problem
    fixed = {name: problem.decided[name].held(problem.parameters[name]) for name in names}
    inner = search.of(replace(problem, decided={**problem.decided, **fixed}, reactions=None))
    for own in guesses.tried(inner.problem, [lowest.policy]):
        yield inner.start_at(own, settled=True)
