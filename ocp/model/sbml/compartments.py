"""Compartments whose size changes. That leaves each amount as it is, and changes concentrations."""

from __future__ import annotations

from collections.abc import Mapping

from ocp.model.language.expression import Node, apply, symbol
from ocp.model.sbml.mathml import Unsupported
from ocp.model.sbml.tables import Tables, add_term


class Sizes:
    """`homes` gives the compartment of each species that is a concentration.

    Where the size is a state, the concentration stays a state, and is diluted. Where an assignment
    rule gives a size that varies, its derivative is not known. There the state is the amount, and
    the concentration is a definition. A species with a rate rule follows that rule in any case.

    Make it once the rules and the initial values are read, and before the reactions.
    """

    def __init__(self, tables: Tables, homes: Mapping[str, str]) -> None:
        self._tables = tables
        self._homes = {name: home for name, home in homes.items() if name in tables.states}
        self._amounts: dict[str, str] = {}
        free = {name: home for name, home in self._homes.items() if name not in tables.dynamics}
        varying = {home for home in free.values() if not tables.is_constant(symbol(home))}
        for name, home in free.items():
            size = symbol(home)
            if home in tables.dynamics:
                growth = apply("/", tables.dynamics[home], size)
                add_term(tables.dynamics, name, -1, apply("*", symbol(name), growth))
            elif home in tables.definitions and home in varying:
                initial = apply("*", tables.states.pop(name), size)
                amount = tables.add_state(f"{name}_amount", initial, f"{name} times {home}")
                tables.definitions[name] = apply("/", symbol(amount), size)
                self._amounts[name] = amount

    @property
    def names(self) -> set[str]:
        """The concentrations, and all that the sizes of their compartments depend on."""
        return set(self._homes) | self._tables.behind(*map(symbol, self._homes.values()))

    def state_of(self, species: str) -> tuple[str, str | None]:
        """The state that its reactions change; and its compartment, if that is no amount."""
        if species in self._amounts:
            return self._amounts[species], None
        return species, self._homes.get(species)

    def jump(self, assigned: Mapping[str, Node]) -> dict[str, Node]:
        """The new value of each state, when an event gives these values to SBML's variables."""
        values = {}
        for name, value in assigned.items():
            if name in self._amounts:
                values[self._amounts[name]] = apply("*", value, symbol(self._homes[name]))
            else:
                values[name] = value
        changed = set(values)
        for name, home in self._homes.items():
            if changed.isdisjoint(self._tables.behind(symbol(home))):
                continue
            if name in assigned:
                raise Unsupported(
                    f"a change of both the concentration '{name}' and the size of '{home}', "
                    "which leaves the amount in doubt"
                )
            if home in assigned:
                amount = apply("*", symbol(name), symbol(home))
                values[name] = apply("/", amount, assigned[home])
            elif name not in self._amounts:
                raise Unsupported(f"a leap in the size of '{home}', where '{name}' has a rate rule")
        return values
