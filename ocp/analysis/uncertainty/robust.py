"""One policy for many scenarios: the model is copied for each, and all share what is chosen."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ocp.analysis.uncertainty.copies import Copy, varying_names
from ocp.errors import InputError
from ocp.model.language.expression import Node, apply, family_of, names_in, number, symbol, total
from ocp.model.language.scope import Formula, Lag
from ocp.model.problem import Problem, evaluate
from ocp.model.reading.groups import MAX_MEMBERS
from ocp.model.structure import Constraint, ControlSpec, Flow, Free, Objective, Pulse
from ocp.numerics.arrays import Array

_THRESHOLD = "threshold "  # no name of the user's holds a space


class Scenario(NamedTuple):
    """Values of the inputs, their weight in the objective, and the constraints that they keep."""

    row: Array
    weight: float
    constraints: Collection[int]


def _free_initial_values(problem: Problem) -> dict[str, Free]:
    return {
        name: item
        for name, item in problem.model.states.items()
        if isinstance(item, Free) and problem.initial[name].free
    }


def _limits(item: Formula | Free | ControlSpec | None) -> list[Formula]:
    if item is None or isinstance(item, Formula):
        return [item] if item else []
    limits = [formula for key, formula in item.settings.items() if key != "guess"]
    return [*limits, *item.levels] if isinstance(item, ControlSpec) else limits


def _times_of(pulse: Pulse) -> list[Formula]:
    return [*pulse.times, *pulse.schedule.values()]


def _shared(problem: Problem) -> Iterator[tuple[str, list[Formula]]]:
    """What a policy is stated in terms of, so that all scenarios must have it in common."""
    model = problem.model
    yield "horizon", _limits(model.start) + _limits(model.end)
    yield "fractional order", _limits(model.order)
    yield "step of discrete time", _limits(model.step)
    chosen: dict[str, ControlSpec | Free] = {**model.controls, **model.decided}
    for name, item in (chosen | _free_initial_values(problem)).items():
        if name not in problem.settings:
            yield f"setting of {name}", _limits(item)
    for name in model.controls:
        yield f"history of the control {name}", _limits(model.history.get(name))
    for pulse in model.pulses:
        used = model.reached(pulse.formulas())
        sizes = [problem.limits[name] for name in used & {*problem.limits}]
        if any(size.edges is not None and not size.period for size in sizes):
            yield f"time for the pulse {pulse.name}, whose size is chosen", _times_of(pulse)


def refuse_unshared(problem: Problem, inputs: Iterable[str]) -> None:
    """Raises for what the scenarios cannot share. Each would set a guard off at its own times."""
    model = problem.model
    guards = {f"the trigger {family_of(name)}": one.entry for name, one in model.triggers.items()}
    guards |= {f"the pulse {p.name}, which has `when`": p.entry for p in model.pulses if p.when}
    model.refuse("--robust", guards, "leave it out: each policy is still run under the samples")
    varying = varying_names(problem, inputs)
    for what, formulas in _shared(problem):
        for formula in formulas:
            if used := varying.intersection(names_in(formula.node)):
                raise formula.entry.error(
                    f"--robust does not support an uncertain {what}: one policy cannot serve "
                    "scenarios that differ in that",
                    f"fix it, with --set {min(used)}=…",
                )


class _Scenarios:
    """The parts of a model that holds one copy of `problem` for each scenario that is added.

    It minimises the mean objective, or with `level` its CVaR (Rockafellar and Uryasev). CVaR is the
    least z + mean(max(J - z, 0)) / (1 - level). Here z and each max are free initial values, in
    units of the `typical` objective, and each max is raised by 1 to give it a size.
    """

    def __init__(
        self, problem: Problem, varying: set[str], level: float | None, typical: float
    ) -> None:
        self._problem = problem
        self._model = model = problem.model
        self._varying = varying
        self._level = level
        self._size = model.sign * (abs(typical) or 1.0)
        self._states: dict[str, Formula | Free] = {}
        self._totals: dict[str, Formula | Free] = {}  # the states that only add up an integrand
        self._dynamics: dict[str, Formula] = {}
        self._flows: list[Flow] = []
        self._lags = {title: lag for title, lag in model.lags.items() if title not in varying}
        self._history = {name: f for name, f in model.history.items() if name in model.controls}
        # By their place in the model, and by their scenario if each has its own times.
        self._pulses: dict[tuple[int, str], Pulse] = {}
        self._constraints: dict[str, Constraint] = {}
        self._running: list[Node] = []
        self._terminal: list[Node] = []
        if level is not None:
            self._add_total(_THRESHOLD, self._chosen(guess=typical / self._size or 1), number(0))
            self._terminal.append(apply("*", symbol(_THRESHOLD), number(self._size)))

    def _here(self, node: Node) -> Formula:
        return Formula(node, self._model.root)

    def _chosen(self, **settings: float) -> Free:
        return Free(self._model.root, {k: self._here(number(v)) for k, v in settings.items()})

    def _varies(self, formulas: Iterable[Formula | None]) -> bool:
        return any(self._varying.intersection(names_in(f.node)) for f in formulas if f)

    def _add_total(self, name: str, initial: Free | None, rate: Node) -> None:
        self._totals[name] = initial or self._here(number(0))
        self._dynamics[name] = self._here(rate)

    def _pulse(self, i: int, copy: Copy) -> tuple[dict[str, Formula], dict[str, Formula]]:
        """The values and the amounts, to be added to, of what stands for a pulse in a scenario."""
        pulse = self._model.pulses[i]
        key = (i, copy.tag if self._varies(_times_of(pulse)) else "")
        if key not in self._pulses:
            times = tuple(map(copy, pulse.times))
            schedule = {word: copy(formula) for word, formula in pulse.schedule.items()}
            self._pulses[key] = Pulse(pulse.name + key[1], pulse.entry, times, schedule, {}, {})
        values = self._pulses[key].values
        amounts = self._pulses[key].amounts
        assert isinstance(values, dict) and isinstance(amounts, dict)
        return values, amounts

    def _add_at_pulse(self, name: str, i: int, amount: Formula | None, copy: Copy) -> None:
        """The running total `name` grows by `amount` at each pulse of this place."""
        if amount:
            after = apply("+", symbol(name), copy.node(amount.node))
            self._pulse(i, copy)[0][name] = replace(amount, node=after)

    def _initial(self, name: str, copy: Copy) -> Formula:
        """A free initial value becomes a decided value, under the name of its state."""
        item = self._model.states[name]
        if copy.problem.initial[name].free:
            return Formula(symbol(name), item.entry)
        if isinstance(item, Formula) and copy.problem.follows(name):
            return copy(item)
        return Formula(number(copy.problem.initial[name].guess), item.entry)

    def add_dynamics(self, copy: Copy) -> None:
        model = self._model
        tag = copy.tag
        for i, name in enumerate(model.states):
            states = self._states if i < model.own_states else self._totals
            states[name + tag] = self._initial(name, copy)
            self._dynamics[name + tag] = copy(model.dynamics[name])
            if name in model.history:
                self._history[name + tag] = copy(model.history[name])
        for flow in model.flows:
            source, target = (name and name + tag for name in (flow.source, flow.target))
            self._flows.append(Flow(source, target, copy(flow.rate)))
        for title, lag in model.lags.items():
            if title in self._varying:
                name = lag.name + tag if lag.name in model.states else lag.name
                self._lags[title + tag] = Lag(name, copy.node(lag.delay), lag.entry)
        for i, pulse in enumerate(model.pulses):
            values = self._pulse(i, copy)[0]
            values |= {name + tag: copy(formula) for name, formula in pulse.values.items()}

    def add_constraint(self, place: int, copy: Copy) -> None:
        """One that is the same in every scenario is kept once."""
        model = self._model
        own = model.constraints[place]
        left = copy(own.left)
        copied = replace(own, text=own.text + copy.tag, left=left, right=copy(own.right))
        key = f"constraint {place}{copy.tag}"
        if own.at_pulses and any(self._varies(_times_of(pulse)) for pulse in model.pulses):
            # An integral would count the pulses of the other scenarios too.
            self._add_total(key, None, left.node)
            for i, pulse in enumerate(model.pulses):
                self._add_at_pulse(key, i, model.amount_at(own, pulse), copy)
            left = replace(left, node=symbol(key))
            self._constraints[key] = replace(copied, kind="final", left=left, at_pulses=None)
        elif self._varies([own.left, own.right, own.at_pulses]):
            at_pulses = copy(own.at_pulses) if own.at_pulses else None
            self._constraints[key] = replace(copied, at_pulses=at_pulses)
        else:
            self._constraints[f"constraint {place}"] = own

    def add_objective(self, weight: float, copy: Copy) -> None:
        objective = self._model.require_objective()
        along, at_end = (
            copy.node(term.node) if term else number(0)
            for term in (objective.running, objective.terminal)
        )
        if self._level is None:
            self._add_to_mean(along, at_end, weight, copy)
        else:
            self._add_to_tail(along, at_end, weight / (1 - self._level), copy)

    def _add_to_mean(self, along: Node, at_end: Node, weight: float, copy: Copy) -> None:
        self._running.append(apply("*", along, number(weight)))
        self._terminal.append(apply("*", at_end, number(weight)))
        for i, pulse in enumerate(self._model.pulses):
            if amount := pulse.amounts.get("objective"):
                amounts = self._pulse(i, copy)[1]
                terms = [formula.node for formula in amounts.values()]
                terms.append(apply("*", copy.node(amount.node), number(weight)))
                amounts["objective"] = replace(amount, node=total(terms))

    def _add_to_tail(self, along: Node, at_end: Node, weight: float, copy: Copy) -> None:
        so_far = f" objective{copy.tag}"
        excess = f" excess{copy.tag}"
        self._add_total(so_far, None, along)
        self._add_total(excess, self._chosen(min=1, guess=2), number(0))
        for i, pulse in enumerate(self._model.pulses):
            self._add_at_pulse(so_far, i, pulse.amounts.get("objective"), copy)
        loss = apply("/", apply("+", symbol(so_far), at_end), number(self._size))
        gap = self._here(apply("-", apply("+", symbol(excess), symbol(_THRESHOLD)), loss))
        self._constraints[excess] = Constraint("final", excess, gap, ">=", self._here(number(1)))
        above = apply("-", symbol(excess), number(1))
        self._terminal.append(apply("*", above, number(self._size * weight)))

    def problem(self) -> Problem:
        problem = self._problem
        model = self._model
        states = self._states | self._totals
        free = _free_initial_values(problem)
        kinds = dict.fromkeys(states, "state") | dict.fromkeys(free, "parameter")
        guesses = {name: self._here(number(problem.initial[name].guess)) for name in free}
        decided = {name: ControlSpec(one.entry, "", one.settings) for name, one in free.items()}
        running, terminal = (self._here(total(terms)) for terms in (self._running, self._terminal))
        copied = replace(
            model,
            scope=model.scope.extended(kinds, self._lags),
            parameters={**model.parameters, **guesses},
            decided={**model.decided, **decided},
            states=states,
            copies=len(self._states) // model.own_states,
            running_totals=len(self._totals),
            definitions={n: f for n, f in model.definitions.items() if n not in self._varying},
            flows=tuple(self._flows),
            dynamics={name: self._dynamics[name] for name in states},
            history=self._history,
            pulses=tuple(self._pulses[key] for key in sorted(self._pulses)),
            objective=Objective(running, terminal, model.require_objective().sense),
            constraints=tuple(self._constraints.values()),
            economics=None,
            epidemic=None,
            fit=None,
            guesses={},
            _derived={},
        )
        settings = {name: v for name, v in problem.settings.items() if name not in model.states}
        return evaluate(copied, settings, problem.chosen)


def robust_problem(
    problem: Problem,
    names: list[str],
    scenarios: list[Scenario],
    level: float | None,
    typical: float,
) -> Problem:
    """Minimises the mean objective, or with `level` its CVaR. `typical` is an objective's size.

    The `problem` must have passed `refuse_unshared`.
    """
    most = MAX_MEMBERS["states"]
    if len(scenarios) * (len(problem.states) + 2) > most:
        raise InputError(
            f"{len(scenarios)} scenarios pass the limit of {most:,} states\n"
            f"    use at most {most // (len(problem.states) + 2)}"
        )
    varying = varying_names(problem, names)
    copies = []
    for k, scenario in enumerate(scenarios, 1):
        changed = problem.with_values(dict(zip(names, scenario.row.tolist(), strict=True)))
        copies.append(Copy(changed, varying, f" in scenario {k}"))
    parts = _Scenarios(copies[0].problem, varying, level, typical)
    for copy, scenario in zip(copies, scenarios, strict=True):
        parts.add_dynamics(copy)
        for place in scenario.constraints:
            parts.add_constraint(place, copy)
        if scenario.weight:
            parts.add_objective(scenario.weight, copy)
    return parts.problem()
