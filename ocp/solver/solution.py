"""What `optimize` and `simulate` return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import suggest
from ocp.model.member_texts import folded_warnings
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.policy import Policy
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, amounts_of
from ocp.runtime.display import Shown, show
from ocp.solver.checks.constraints import ConstraintStatus
from ocp.solver.policy_phases import describe, describe_pulses

if TYPE_CHECKING:
    from ocp.solver.search.search import Search


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """A policy and the path that it leads to. ``solution["I"]`` is a column along `t`.

    Public: `objective`, `t`, `warnings`, indexing, `to_dict`, `to_frame` and `plot`.
    The other attributes belong to the solvers and may change.
    """

    problem: Problem
    path: Trajectory
    objective: float | None
    constraints: list[ConstraintStatus]
    warnings: list[str]
    costate: Array | None = None  # of the objective as minimised; None for a simulation
    evidence: Mapping[str, Any] = field(default_factory=dict)
    by_method: Mapping[str, Trajectory] = field(default_factory=dict)
    search: Search | None = None  # the direct method's, with the meshes to start again from
    runs: Any = None  # of a simulation with chance: see `analysis/uncertainty/runs.py`

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", folded_warnings(self.warnings))

    @property
    def t(self) -> Array:
        """The times, from start to end. A jump is two rows with the same time."""
        return self.path.t

    @cached_property
    def choices(self) -> Policy:
        return Policy.of(self.problem, self.path)

    @cached_property
    def columns(self) -> dict[str, Array]:
        problem = self.problem
        path = self.path
        columns = {"t": path.t, **dict(zip(problem.states, path.x.T, strict=False))}
        columns |= dict(zip(problem.controls, path.u.T, strict=True))
        columns |= {name: np.full(len(path.t), value) for name, value in self.decisions.items()}
        modes = System(problem).equations.modes if problem.switches else []
        columns |= dict(zip(problem.switches, path.clock[:, modes].T, strict=False))
        if self.costate is not None:
            costates = zip(problem.states, problem.model.sign * self.costate.T + 0.0, strict=False)
            columns |= {f"costate_{name}": values for name, values in costates}
        return columns

    @property
    def decisions(self) -> dict[str, float]:
        return {name: self.problem.parameters[name] for name in self.problem.decided}

    @cached_property
    def pulses(self) -> list[dict[str, Any]]:
        """Each with its time, and the values of its controls."""
        problem = self.problem
        model = self.problem.model
        found = []
        used = [model.reached(pulse.formulas()) for pulse in model.pulses]
        for t, i in problem.firings:
            row = self.path.u[np.searchsorted(self.t, t + 1e-9 * np.ptp(self.t)) - 1].tolist()
            values = {n: v for n, v in zip(problem.controls, row, strict=True) if n in used[i]}
            found.append({**values, "name": model.pulses[i].name, "t": t, "controls": values})
        return found

    @property
    def events(self) -> dict[str, Any]:
        switches = {name: [*times] for name, times in self.problem.switches.items()}
        found = {"decisions": self.decisions, "pulses": self.pulses, "switches": switches}
        return found if self.problem.model.hybrid else {}

    def __getitem__(self, name: str) -> Array:
        """A state, a control, a definition, or ``costate_<state>``."""
        if name in self.columns:
            return self.columns[name]
        definitions = self.problem.model.definitions
        path = self.path
        if name in definitions:
            system = System(self.problem)
            return system.values([definitions[name]], path.x, path.u, path.clock)[:, 0]
        prefix = f"{name}["
        if members := [values for key, values in self.columns.items() if key.startswith(prefix)]:
            return np.column_stack(members)
        if formulas := [one for key, one in definitions.items() if key.startswith(prefix)]:
            return System(self.problem).values(formulas, path.x, path.u, path.clock)
        raise KeyError(f"no '{name}': {suggest(name, [*self.columns, *definitions])}")

    @cached_property
    def _amounts(self) -> list[float]:
        return [*amounts_of(System(self.problem), self.path).tolist()]

    @property
    def cost(self) -> float:
        return self._amounts[0]

    @property
    def burden(self) -> float:
        return self._amounts[1]

    @property
    def outcomes(self) -> dict[str, float]:
        return dict(zip(self.problem.model.outcomes, self._amounts[2:], strict=True))

    @cached_property
    def policy(self) -> dict[str, str]:
        limits = self.problem.limits
        unit = self.problem.model.unit
        times = values = np.arange(len(self.t))  # the rows of each
        if self.problem.model.step:  # a value holds until the next step
            times = times.repeat(2)[1:]
            values = values.repeat(2)[:-1]
        t = self.t[times]
        words = {name: describe(c, t, self[name][values], unit) for name, c in limits.items()}
        for name in (n for n in limits if self.problem.model.controls[n].pulsed):
            told = [
                (one["t"], one["controls"][name]) for one in self.pulses if name in one["controls"]
            ]
            words[name] = describe_pulses(told, float(np.ptp(self.t)), unit)
        return words

    def to_dict(self) -> dict[str, Any]:
        """The summary that ``--json`` prints."""
        problem = self.problem
        solved = self.costate is not None
        summary: dict[str, Any] = {
            "status": "optimal" if solved else "ok",
            "objective": self.objective,
            "final_time": float(self.t[-1]),
            "initial_state": {name: float(self[name][0]) for name in problem.states},
            "final_state": {name: float(self[name][-1]) for name in problem.states},
        }
        if economics := problem.model.economics:
            summary |= {"cost": self.cost, "burden": self.burden, "outcomes": self.outcomes}
            summary |= {"currency": economics.currency, "unit": economics.unit}
        summary |= self.events
        if self.runs:
            summary["runs"] = self.runs.to_dict()
        if solved or self.evidence:
            summary["policy"] = self.policy
        constraints = [outcome.to_dict() for outcome in self.constraints]
        return {
            **summary,
            **self.evidence,
            "constraints": constraints,
            "warnings": [*self.warnings],
        }

    def __getstate__(self) -> dict[str, Any]:
        """The mesh stays behind, since it holds the compiled model."""
        return {**vars(self), "search": None}

    def _repr_html_(self) -> str:
        return str(show("solution_html", self))

    def __repr__(self) -> str:
        return f"<Solution of {self.problem.name!r}: objective {self.objective}>"
