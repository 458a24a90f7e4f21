"""The NLP of one mesh, by Radau collocation (Betts, 2010, chapter 4; Biegler, 2010, chapter 10).

    minimise    the sum over stages and points of weight * cost, plus the terminal cost
    over        the states at the collocation points, and the `Decisions`
    subject to  the defects  change - D x == 0  at each point (see `Stages`),
                the path constraints and the events' conditions, where they are `enforced`,
                the final constraints, and the decisions' own limits.

This module says what the NLP is. Those in `nlp/` lay it out for their solvers, as sparse matrices,
as dense blocks or as a Pyomo model, and return an `Answer`.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.evaluation import at_points
from ocp.solver.direct.blocks import Block
from ocp.solver.direct.setup import Setup, Shape
from ocp.solver.direct.transcription.decisions import Decisions
from ocp.solver.direct.transcription.guess import Seed, initial_state, moved_measure, sampled
from ocp.solver.direct.transcription.stages import Stages
from ocp.solver.form.extremal import Extremal


class Term(NamedTuple):
    """The `stages` that share one `block`, and the `sizes` of its outputs."""

    block: Block
    stages: Index
    sizes: Array


class Duals(NamedTuple):
    """Multipliers in the user's units, by stage and node. `path` ends with the conditions'."""

    defects: Array
    path: Array
    final: Array


class Transcription:
    def __init__(self, setup: Setup, guess: Seed) -> None:
        self.setup = setup
        self.ocp = ocp = setup.ocp
        self.mesh = mesh = setup.mesh
        self.guess = guess
        self.stages = stages = Stages(ocp, mesh)
        shape = (*stages.t.shape, -1)
        t = mesh.edges[stages.edge, None] + stages.h[:, None] * mesh.rule.nodes
        sides = t + 1e-6 * ((mesh.edges[stages.edge] + stages.h / 2)[:, None] - t)
        x, u, costate = sampled(guess, mesh, t.ravel(), sides.ravel())
        self.states = x.reshape(shape)  # the guess, by stage and node
        self._costates = costate.reshape(shape)
        self.decisions = Decisions(setup, stages, guess, u.reshape(*stages.t.shape, ocp.nu))
        self.data = stages.clock[..., setup.blocks.data_columns]
        self.end_data = ocp.end_clock(mesh.edges[-1])[setup.blocks.data_columns]
        self._guess_events()

    def _guess_events(self) -> None:
        """Each event's states follow from those before it."""
        ocp = self.ocp
        if not ocp.links:
            return
        slots = self.decisions.slots
        inputs = self.decisions.at_nodes(np.clip(slots.guess, slots.low, slots.high))
        for stage, (_, event, clock) in zip(self.stages.events, ocp.links, strict=True):
            before = self.states[stage - 1, -1] if stage else initial_state(self.guess)
            function = ocp.equations.jump_function(event.kind, event.which)
            after = at_points(function, before[None], inputs[stage, 0, :-2], clock, ocp.p)[0]
            self.states[stage] = before + self.mesh.rule.nodes[:, None] * np.nan_to_num(
                after - before
            )

    @cached_property
    def terms(self) -> list[Term]:
        """The flows first, and then each sort of event."""
        blocks = self.setup.blocks
        scales = self.setup.scales
        sizes = np.concatenate([scales.states, [scales.objective], scales.path])
        of_guards = scales.path[len(self.ocp.equations.path_constraints) :]
        terms = [Term(blocks.flow, self.stages.flows, np.append(sizes, [1] * blocks.conditions))]
        by_event: dict[tuple[EventKind, int], list[int]] = {}
        for stage, (_, event, _) in zip(self.stages.events.tolist(), self.ocp.links, strict=True):
            by_event.setdefault((event.kind, event.which), []).append(stage)
        for (kind, which), stages in by_event.items():
            size = of_guards[which] if kind in (EventKind.START, EventKind.STOP) else 1
            own = np.append(sizes, [size] * blocks.conditions)
            terms.append(Term(blocks.event(kind, which), np.array(stages), own))
        return terms

    @cached_property
    def path_sizes(self) -> Array:
        """By stage: of the path constraints, and of an event's condition."""
        sizes = np.empty((self.stages.count, self.enforced.shape[2]))
        for term in self.terms:
            sizes[term.stages] = term.sizes[self.ocp.nx + 1 :]
        return sizes

    @cached_property
    def has_nodal(self) -> Mask:
        """The path constraints that depend on a nodal control."""
        return np.asarray(self.ocp.path_uses[1] @ (self.setup.shapes == Shape.NODAL))

    @cached_property
    def enforced(self) -> Mask:
        """Which path constraint, or condition, holds at which node of which stage.

        With nothing to choose, only the times of the switches are solved for: the check decides.
        """
        ocp = self.ocp
        stages = self.stages
        count = len(ocp.path_equal)
        enforced = np.zeros((*stages.t.shape, count + self.setup.blocks.conditions), bool)
        if count and ocp.has_choices:
            enforced[stages.flows, 1:, :count] = True
            self._enforce_where_new(enforced[..., :count])
        for stage, (_, event, _) in zip(stages.events, ocp.links, strict=True):
            if event.is_switch:
                enforced[stage, -1, -1] = event.located or ocp.has_choices
        return enforced

    def _enforce_where_new(self, enforced: Mask) -> None:
        """Wherever a state or a control takes a value that no collocation point sees."""
        ocp = self.ocp
        stages = self.stages
        by_state, by_control = ocp.path_uses
        on_states = ~by_control.any(axis=1)
        at_start = by_state @ (ocp.x_low < ocp.x_high)
        jumped = np.zeros((self.mesh.count + 1, len(by_state)), bool)
        for stage, (_, event, _) in zip(stages.events, ocp.links, strict=True):
            edge = stages.edge[stage]
            first = stage == 0 or stages.is_flow[stage - 1]
            if event.kind is EventKind.CLOSING:
                enforced[stage, -1] = on_states
            elif event.kind is EventKind.PULSE and first:  # the state that it finds
                enforced[stage, -1] = on_states & (at_start if edge == 0 else ocp.discrete)
            jumped[edge] |= event.kind is not EventKind.READING
        if ocp.discrete:  # a step's constraints read the state that it begins with
            enforced[stages.flows[0], -1] &= ~on_states | at_start | jumped[0]
            return
        fresh = np.array([basis.fresh for basis in self.decisions.bases], bool)
        fresh = fresh.reshape(ocp.nu, self.mesh.count + 1).T & (ocp.low < ocp.high)
        new = fresh @ by_control.T | jumped
        new[0] |= at_start
        enforced[stages.flows, 0] = new[:-1] & ~self.has_nodal

    @cached_property
    def equal(self) -> Mask:
        """Which of those are equalities. A condition is one where the flow crosses it."""
        equal = np.zeros_like(self.enforced)
        equal[..., : len(self.ocp.path_equal)] = self.ocp.path_equal
        for stage, (_, event, _) in zip(self.stages.events, self.ocp.links, strict=True):
            if event.located:
                equal[stage, :, -1] = True
        return equal

    @property
    def final_equal(self) -> Mask:
        """Of the final constraints that the NLP has."""
        return self.ocp.final_equal[: None if self.ocp.has_choices else 0]

    def carried(self) -> Duals:
        """The multipliers of the guess, for a warm start."""
        guess = self.guess
        assert isinstance(guess, Extremal)
        stages = self.stages
        defects = self._costates * self.mesh.rule.weights[:, None]
        path = np.zeros(self.enforced.shape)
        for i, masses in enumerate(guess.multipliers.path.T):
            enforced = self.enforced[stages.flows, :, i].ravel()
            if enforced.any() and masses.any():
                moved = np.zeros(len(enforced))
                moved[enforced] = moved_measure(masses, guess.mesh, self.mesh, enforced)
                path[stages.flows, :, i] = moved.reshape(self.mesh.count, -1)
        if guess.at_links and len(guess.at_links.x) == len(stages.events):
            defects[stages.events] = (
                guess.at_links.costate[:, None] * self.mesh.rule.weights[:, None]
            )
            path[stages.events, -1] = guess.at_links.multipliers[:, : self.path_sizes.shape[1]]
        return Duals(defects, path, guess.multipliers.final)
