"""An SBML model as the tables of a problem file."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

from ocp.model.language.expression import TIME, Node, apply, number, symbol, walk
from ocp.model.sbml.compartments import Sizes
from ocp.model.sbml.events import Event, read_event
from ocp.model.sbml.mathml import Maths, Unsupported
from ocp.model.sbml.pulses import write_events
from ocp.model.sbml.tables import Tables, add_term


def translate(libsbml: Any, model: Any, end: float) -> Tables:
    """Species are concentrations, unless they have only substance units."""
    return _Translation(libsbml, model).run(end)


class _Translation:
    def __init__(self, libsbml: Any, model: Any) -> None:
        self._model = model
        self._tables = Tables({element.getId() for element in model.getListOfAllElements()})
        self._time_name = self._tables.fresh(TIME)
        self._maths = Maths(libsbml, model, self._rename)
        self._starts: dict[str, Node] = {}

    def run(self, end: float) -> Tables:
        tables = self._tables
        self._refuse_whole_features()
        self._read_rules()
        self._read_values()
        variables = set(tables.states)
        homes = {
            self._rename(species.getId()): self._rename(species.getCompartment())
            for species in self._model.getListOfSpecies()
            if not species.getHasOnlySubstanceUnits()
        }
        sizes = Sizes(tables, homes)
        for reaction in self._model.getListOfReactions():
            with tables.refusing(f"reaction '{reaction.getId()}'"):
                self._read_reaction(reaction, sizes)
        for table in (tables.parameters, tables.states):
            for name, node in table.items():
                with tables.refusing(f"the initial value of '{name}'"):
                    table[name] = tables.at_start(node)
        events: list[Event] = []
        for i, event in enumerate(self._model.getListOfEvents(), 1):
            with tables.refusing(f"event '{event.getId() or i}'"):
                events.append(read_event(event, tables, self._maths, self._rename, variables))
        write_events(tables, sizes, [event for event in events if event.assigned], end)
        moving = tables.moving()
        tables.dynamics |= {name: number(0) for name in tables.states if name not in moving}
        return tables

    def _rename(self, name: str) -> str:
        return self._time_name if name == TIME else name

    def _refuse_whole_features(self) -> None:
        model = self._model
        if model.getNumConstraints():
            self._tables.refused.append("a constraint")
        if any(item.isSetConversionFactor() for item in (model, *model.getListOfSpecies())):
            self._tables.refused.append("a conversion factor")

    def _read_rules(self) -> None:
        model = self._model
        for rule in model.getListOfRules():
            variable = rule.getVariable()
            with self._tables.refusing(f"the rule for '{variable}'" if variable else "a rule"):
                if rule.isAlgebraic():
                    raise Unsupported("an algebraic rule")
                table = self._tables.dynamics if rule.isRate() else self._tables.definitions
                table[self._rename(variable)] = self._maths(rule.getMath())
                if not (
                    model.getCompartment(variable)
                    or model.getSpecies(variable)
                    or model.getParameter(variable)
                ):
                    raise Unsupported("a stoichiometry that changes")
        for assignment in model.getListOfInitialAssignments():
            with self._tables.refusing(f"the initial assignment to '{assignment.getSymbol()}'"):
                self._starts[self._rename(assignment.getSymbol())] = self._maths(
                    assignment.getMath()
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
        """Species are states, and so is whatever a rate rule or an event changes."""
        model = self._model
        tables = self._tables
        values = [
            (c, number(c.getSize() if c.isSetSize() else 1)) for c in model.getListOfCompartments()
        ]
        values += [
            (p, number(p.getValue() if p.isSetValue() else math.nan))
            for p in model.getListOfParameters()
        ]
        values += [(s, self._initial_value(s)) for s in model.getListOfSpecies()]
        tables.species = {self._rename(s.getId()) for s in model.getListOfSpecies()}
        assigned = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        stepping = {}
        for element, value in values:
            name = self._rename(element.getId())
            tables.comments[name] = element.getName() if element.getName() != name else ""
            if name != element.getId():
                tables.comments[name] = "t in the SBML file; here, t is the time"
            value = self._starts.pop(name, value)
            if name in tables.definitions:
                continue
            if not all(math.isfinite(node.value) for node in walk(value)):
                tables.refused.append(f"'{name}' has no finite value")
            if name in tables.dynamics or name in tables.species:
                tables.states[name] = value
            elif element.getId() in assigned:
                first = tables.fresh(f"{name}_initial")
                tables.parameters[first] = value
                stepping[name] = symbol(first)
            else:
                tables.parameters[name] = value
        tables.states |= stepping
        tables.refused += [
            f"the initial assignment to the stoichiometry '{name}'" for name in self._starts
        ]

    def _read_reaction(self, reaction: Any, sizes: Sizes) -> None:
        law = reaction.getKineticLaw()
        name = self._rename(reaction.getId())
        if law is None or (reaction.isSetFast() and reaction.getFast()):
            raise Unsupported("no kinetic law" if law is None else "a fast reaction")
        local = {}
        for parameter in (*law.getListOfParameters(), *law.getListOfLocalParameters()):
            if parameter.getId() not in local:
                local[parameter.getId()] = own = symbol(
                    self._tables.fresh(f"{name}_{parameter.getId()}")
                )
                self._tables.parameters[own.name] = number(parameter.getValue())
        self._tables.definitions[name] = self._maths(law.getMath(), local)
        self._tables.comments[name] = reaction.getName() if reaction.getName() != name else ""
        changes: dict[str, float] = {}
        homes: dict[str, str | None] = {}  # the compartment of each state that is a concentration
        for key, change in _net_changes(reaction).items():
            if (species := self._model.getSpecies(key)) is None:
                raise Unsupported(f"the unknown species '{key}'")
            if change and not species.getBoundaryCondition() and not species.getConstant():
                state, home = sizes.state_of(self._rename(key))
                changes[state] = change
                homes[state] = home
        self._add_reaction(symbol(name), changes, homes)

    def _add_reaction(
        self, law: Node, changes: dict[str, float], homes: dict[str, str | None]
    ) -> None:
        """As a flow, if it moves one for one within a compartment; or else in [dynamics]."""

        def rate(size: str | None) -> Node:
            return apply("/", law, symbol(size)) if size else law

        ends = {change: state for state, change in changes.items()}
        compartments = set(homes.values())
        if len(compartments) == 1 and len(ends) == len(changes) and set(ends) <= {1, -1}:
            arrow = f"{ends.get(-1, '')} -> {ends.get(1, '')}".strip()
            add_term(self._tables.flows, arrow, 1, rate(*compartments))
        else:
            for state, change in changes.items():
                add_term(self._tables.dynamics, state, change, rate(homes[state]))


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
