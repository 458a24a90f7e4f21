"""An SBML model as the tables of a problem file."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ocp.model.language.algebra import calculator
from ocp.model.language.expression import (
    TIME,
    Node,
    apply,
    names_in,
    number,
    substituted,
    symbol,
    walk,
)
from ocp.model.sbml.events import Firing, firing
from ocp.model.sbml.mathml import Maths, Unsupported
from ocp.model.sbml.state_events import Rule, condition_of, rule_of


class Translation:
    """Species are concentrations, unless they have only substance units.

    `refused` lists all that a problem file cannot express.
    """

    def __init__(self, libsbml: Any, model: Any) -> None:
        self._model = model
        self.refused: list[str] = []
        self._taken = {element.getId() for element in model.getListOfAllElements()}
        self._time_name = self._fresh(TIME)
        self._maths = Maths(libsbml, model, self._rename)
        self.comments: dict[str, str] = {}
        self.parameters: dict[str, Node] = {}
        self.states: dict[str, Node] = {}
        self.definitions: dict[str, Node] = {}
        self.flows: dict[str, Node] = {}
        self.dynamics: dict[str, Node] = {}
        self.pulses: dict[str, tuple[Node, dict[str, Node]]] = {}  # a time, and new values
        self.triggers: dict[str, Rule] = {}
        self._starts: dict[str, Node] = {}
        self._refuse_whole_features()
        self._read_rules()
        self._read_values()
        for reaction in model.getListOfReactions():
            with self._refusing(f"reaction '{reaction.getId()}'"):
                self._read_reaction(reaction)
        for table in (self.parameters, self.states):
            for name, node in table.items():
                with self._refusing(f"the initial value of '{name}'"):
                    table[name] = self._at_start(node)
        self._read_events()
        moving = {*self.dynamics, *(end.strip() for key in self.flows for end in key.split("->"))}
        self.dynamics |= {name: number(0) for name in self.states if name not in moving}

    def _fresh(self, name: str) -> str:
        while name in self._taken or name == TIME:
            name += "_"
        self._taken.add(name)
        return name

    def _rename(self, name: str) -> str:
        return self._time_name if name == TIME else name

    @contextlib.contextmanager
    def _refusing(self, where: str) -> Iterator[None]:
        try:
            yield
        except Unsupported as error:
            self.refused.append(f"{where}: {error}")
        except RecursionError:
            self.refused.append(f"{where}: a formula that refers to itself")

    def _refuse_whole_features(self) -> None:
        model = self._model
        if model.getNumConstraints():
            self.refused.append("a constraint")
        if any(item.isSetConversionFactor() for item in (model, *model.getListOfSpecies())):
            self.refused.append("a conversion factor")

    def _read_rules(self) -> None:
        model = self._model
        for rule in model.getListOfRules():
            variable = rule.getVariable()
            with self._refusing(f"the rule for '{variable}'" if variable else "a rule"):
                if rule.isAlgebraic():
                    raise Unsupported("an algebraic rule")
                table = self.dynamics if rule.isRate() else self.definitions
                table[self._rename(variable)] = node = self._maths(rule.getMath())
                if model.getCompartment(variable) and (
                    rule.isRate() or not all(map(self._is_constant, names_in(node)))
                ):
                    raise Unsupported("a compartment whose size changes")
                if not (
                    model.getCompartment(variable)
                    or model.getSpecies(variable)
                    or model.getParameter(variable)
                ):
                    raise Unsupported("a stoichiometry that changes")
        for assignment in model.getListOfInitialAssignments():
            with self._refusing(f"the initial assignment to '{assignment.getSymbol()}'"):
                self._starts[self._rename(assignment.getSymbol())] = self._maths(
                    assignment.getMath()
                )

    def _is_constant(self, name: str) -> bool:
        parameter = self._model.getParameter(name)  # in Level 1, all claim to be constant
        return bool(
            parameter and parameter.getConstant() and not self._model.getRuleByVariable(name)
        )

    def _initial_value(self, species: Any) -> Node:
        size = symbol(self._rename(species.getCompartment()))
        by_amount = species.getHasOnlySubstanceUnits()
        if species.isSetInitialAmount():
            amount = number(species.getInitialAmount())
            return amount if by_amount or not amount.value else apply("/", amount, size)
        given = species.isSetInitialConcentration()
        value = number(species.getInitialConcentration() if given else math.nan)
        return apply("*", value, size) if by_amount and value.value else value

    def _read_values(self) -> None:
        model = self._model
        values = [
            (c, number(c.getSize() if c.isSetSize() else 1), self.parameters)
            for c in model.getListOfCompartments()
        ]
        values += [
            (p, number(p.getValue() if p.isSetValue() else math.nan), self.parameters)
            for p in model.getListOfParameters()
        ]
        values += [(s, self._initial_value(s), self.states) for s in model.getListOfSpecies()]
        for element, value, table in values:
            name = self._rename(element.getId())
            self.comments[name] = element.getName() if element.getName() != name else ""
            if name != element.getId():
                self.comments[name] = "t in the SBML file; here, t is the time"
            value = self._starts.pop(name, value)
            if name not in self.definitions:
                (self.states if name in self.dynamics else table)[name] = value
                if not all(math.isfinite(node.value) for node in walk(value)):
                    self.refused.append(f"'{name}' has no finite value")
        self.refused += [
            f"the initial assignment to the stoichiometry '{name}'" for name in self._starts
        ]

    def _read_reaction(self, reaction: Any) -> None:
        law = reaction.getKineticLaw()
        name = self._rename(reaction.getId())
        if law is None or (reaction.isSetFast() and reaction.getFast()):
            raise Unsupported("no kinetic law" if law is None else "a fast reaction")
        local = {}
        for parameter in (*law.getListOfParameters(), *law.getListOfLocalParameters()):
            if parameter.getId() not in local:
                local[parameter.getId()] = own = symbol(self._fresh(f"{name}_{parameter.getId()}"))
                self.parameters[own.name] = number(parameter.getValue())
        self.definitions[name] = self._maths(law.getMath(), local)
        self.comments[name] = reaction.getName() if reaction.getName() != name else ""
        changes: dict[str, float] = {}
        sizes: dict[str, str] = {}  # the compartment of each state that is a concentration
        for key, change in _net_changes(reaction).items():
            if (species := self._model.getSpecies(key)) is None:
                raise Unsupported(f"the unknown species '{key}'")
            if change and not species.getBoundaryCondition() and not species.getConstant():
                state = self._rename(key)
                changes[state] = change
                if not species.getHasOnlySubstanceUnits():
                    sizes[state] = self._rename(species.getCompartment())
        self._add_reaction(symbol(name), changes, sizes)

    def _add_reaction(self, law: Node, changes: dict[str, float], sizes: dict[str, str]) -> None:
        """As a flow, if it moves one for one within a compartment; or else in [dynamics]."""

        def rate(size: str | None) -> Node:
            return apply("/", law, symbol(size)) if size else law

        ends = {change: state for state, change in changes.items()}
        compartments = {sizes.get(state) for state in changes}
        if len(compartments) == 1 and len(ends) == len(changes) and set(ends) <= {1, -1}:
            arrow = f"{ends.get(-1, '')} -> {ends.get(1, '')}".strip()
            _add(self.flows, arrow, 1, rate(*compartments))
        else:
            for state, change in changes.items():
                _add(self.dynamics, state, change, rate(sizes.get(state)))

    def _at_start(self, node: Node) -> Node:
        """In terms of parameters alone."""
        tables = {TIME: number(0), **self.states, **self.definitions}
        inner = {name: self._at_start(tables[name]) for name in names_in(node) if name in tables}
        return _renamed(node, inner)

    def _number(self, node: Node) -> float:
        names = names_in(node)
        if unknown := [name for name in names if name not in self.parameters]:
            raise Unsupported(f"'{unknown[0]}', which has no value")
        value = calculator({name: self._number(self.parameters[name]) for name in names})(node)
        if math.isnan(value):
            raise Unsupported("a formula that has no value")
        return value

    def _changed_by(self, event: Any) -> frozenset[str]:
        return frozenset(self._rename(a.getVariable()) for a in event.getListOfEventAssignments())

    def _behind(self, node: Node) -> set[str]:
        """The names that it uses, also through definitions."""
        names = set(names_in(node))
        return names.union(
            *(self._behind(self.definitions[n]) for n in names & {*self.definitions})
        )

    def _read_events(self) -> None:
        events = list(self._model.getListOfEvents())
        on_states: dict[frozenset[str], list[Any]] = {}  # by what they change
        constants = set(self.parameters).difference(*map(self._changed_by, events))
        for event in events:
            with contextlib.suppress(Unsupported, RecursionError):  # it is then refused as timed
                if self._behind(condition_of(event, self._maths)) & set(self.states):
                    on_states.setdefault(self._changed_by(event), []).append(event)
        rules = {}
        for changed, own in on_states.items():
            events = [event for event in events if not any(event is one for one in own)]
            with self._refusing(f"event '{own[0].getId() or 'on the state'}'"):
                others = [*map(self._changed_by, events), *(c for c in on_states if c != changed)]
                if any(changed & other for other in others):
                    raise Unsupported("a value that other events change too")
                rules[own[0].getId() or self._fresh("rule")] = rule_of(
                    own,
                    self._maths,
                    self.parameters,
                    constants,
                    lambda n: self._number(self._at_start(n)),
                )
        self._read_timed_events(events, constants)
        for name, rule in rules.items():
            self.triggers[name] = rule
            for changed_name, value in rule.values.items():
                usual = symbol(self._fresh(f"{changed_name}_initial"))
                self.parameters[usual.name] = self.parameters.pop(changed_name)
                self._rename_in_constants({changed_name: usual})
                change = apply("*", symbol(name), apply("-", value, usual))
                self.definitions[changed_name] = apply("+", usual, change)

    def _rename_in_constants(self, names: dict[str, Node]) -> None:
        for table in (self.parameters, self.states):
            table.update({key: _renamed(node, names) for key, node in table.items()})

    def _read_pulse(self, event: Any, fires: Firing, others: set[str], constants: set[str]) -> None:
        """`others` is what events change at its time, besides its own states."""
        assignments = {self._rename(a.getVariable()): a for a in event.getListOfEventAssignments()}
        values = {n: self._maths(a.getMath()) for n, a in assignments.items() if n in self.states}
        used = set().union(*map(self._behind, values.values()))
        if others & {*used, *values}:
            raise Unsupported("events at one time whose order matters and is not given")
        if fires.early_values and event.isSetDelay() and not used <= constants:
            raise Unsupported("a new value that is worked out before a delay")
        if values:
            self.pulses[event.getId() or self._fresh("event")] = (fires.executed, values)

    def _read_timed_events(self, events: list[Any], constants: set[str]) -> None:
        """A parameter that they change becomes a definition with `if`, and a state gets a pulse."""
        changing = set[str]().union(*map(self._changed_by, events))
        timed = []
        for i, event in enumerate(events):
            where = f"event '{event.getId() or i + 1}'"
            with self._refusing(where):
                if event.isSetPriority():
                    raise Unsupported("a priority")
                if fires := firing(event, self._maths, constants, self._number):
                    timed.append((self._number(fires.executed), where, fires, event))
        first = {
            name: symbol(self._fresh(f"{name}_initial"))
            for name in sorted(changing & set(self.parameters))
        }
        now = dict(first)
        # For each parameter, the time of each change and the value before it.
        steps: dict[str, list[tuple[Node, Node]]] = {name: [] for name in first}
        history = [(-math.inf, dict(now))]  # the values after each time at which events run
        for time, where, fires, event in sorted(timed, key=lambda item: item[0]):
            read = fires.triggered if fires.early_values else fires.executed
            before = next(v for t, v in reversed(history) if t < self._number(read)) | {TIME: read}
            if history[-1][0] < time:
                history.append((time, {}))
            rivals = {name for name in now if now[name] is not history[-2][1][name]}
            with self._refusing(where):
                at_once = [
                    self._changed_by(e) for t, *_, e in timed if t == time and e is not event
                ]
                own = self._changed_by(event) - set(self.states)
                self._read_pulse(event, fires, set(own.union(*at_once)), constants)
            for assignment in event.getListOfEventAssignments():
                if (name := self._rename(assignment.getVariable())) in self.states:
                    continue
                with self._refusing(where):
                    value = self._maths(assignment.getMath())
                    if name not in first or not self._model.getParameter(assignment.getVariable()):
                        raise Unsupported(f"a change of '{name}', which is not a parameter")
                    if not set(names_in(value)) <= {*self.parameters, TIME}:
                        raise Unsupported(f"a new value of '{name}' that is not a constant")
                    if name in rivals or (not fires.early_values and rivals & {*names_in(value)}):
                        raise Unsupported("events at one time whose order matters and is not given")
                    steps[name].append((fires.executed, now[name]))
                    now[name] = _renamed(value, before)
            history[-1][1].update(now)
        self._rename_in_constants(first)
        for name, start in first.items():
            self.parameters[start.name] = self.parameters.pop(name)
            value = now[name]
            for when, earlier in reversed(steps[name]):
                value = apply("if", apply("<", symbol(TIME), when), earlier, value)
            self.definitions[name] = value


def _net_changes(reaction: Any) -> dict[str, float]:
    """By how much one step of the reaction changes each species."""
    changes: dict[str, float] = defaultdict(float)
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    for sign, references in sides:
        for reference in references:
            count = reference.getStoichiometry()
            if reference.isSetStoichiometryMath() or not math.isfinite(count):
                raise Unsupported("a stoichiometry that is not a number")
            changes[reference.getSpecies()] += sign * count / reference.getDenominator()
    return changes


def _renamed(node: Node, values: dict[str, Node]) -> Node:
    swaps = {n: values[n.name] for n in walk(node) if n.op == "name" and n.name in values}
    return substituted(node, swaps)


def _add(table: dict[str, Node], key: str, change: float, rate: Node) -> None:
    term = rate if abs(change) == 1 else apply("*", number(abs(change)), rate)
    if key in table:
        table[key] = apply("+" if change > 0 else "-", table[key], term)
    else:
        table[key] = term if change > 0 else apply("neg", term)
