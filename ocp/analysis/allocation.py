"""Who gets what: a plan by period and by member, in amounts and without numerical residue."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.model.amounts import is_an_amount
from ocp.model.language.arrays import Group, in_order
from ocp.model.language.expression import families
from ocp.model.member_texts import split_constraint
from ocp.model.structure import Constraint
from ocp.numerics.arrays import Array
from ocp.numerics.system import System
from ocp.solver.ledger import Ledger, ledger_of
from ocp.solver.plan import rounded_column
from ocp.solver.solution import Solution

TOTAL = "{}: total"
SPENT = "spent on controls"

_USED_UP = 1e-5  # of a stock: so little is left only by the solver


@dataclass(frozen=True)
class Allocation:
    """Its rows are the `members` of the controls' groups, in each period of the `ledger`."""

    solution: Solution

    @cached_property
    def ledger(self) -> Ledger:
        return ledger_of(self.solution)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """Those of the controls; or if these have none, those of the outcomes."""
        model = self.solution.problem.model
        names = [*families(model.controls)]
        groups = {group for name in names for group in model.scope.axes(name)}
        if not groups and model.economics:
            grouped = {
                name for name, own in families(model.outcomes).items() if name not in own.values()
            }
            groups = {group for name in grouped for group in model.economics.parts[name].axes}
        return in_order(groups)

    @cached_property
    def members(self) -> list[tuple[str, ...]]:
        return [*itertools.product(*(group.members for group in self.groups))]

    def _by_row(self, axes: tuple[Group, ...], values: Array) -> Array:
        """By period and member. Groups that the rows lack are added up, and others repeated."""
        table = values.reshape(len(values), *(len(group.members) for group in axes))
        table = table.sum(tuple(i for i, group in enumerate(axes, 1) if group not in self.groups))
        kept = [group for group in axes if group in self.groups]
        table = table.transpose(0, *(1 + kept.index(group) for group in in_order(kept)))
        shape = [len(group.members) if group in kept else 1 for group in self.groups]
        whole = [len(group.members) for group in self.groups]
        spread = np.broadcast_to(table.reshape(len(values), *shape), (len(values), *whole))
        return spread.reshape(len(values), -1)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """Of each control's members, among all controls."""
        problem = self.solution.problem
        place = {name: j for j, name in enumerate(problem.controls)}
        return {
            family: [place[name] for name in members.values()]
            for family, members in families(problem.controls).items()
        }

    @cached_property
    def means(self) -> dict[str, Array]:
        """By control, period and its own member."""
        plan = self.ledger.plan.without_residue()
        return {family: plan.means[:, places] for family, places in self._places.items()}

    @property
    def is_idle(self) -> bool:
        problem = self.solution.problem
        off = System(problem).off
        undone = all(problem.parameters[n] == one.off for n, one in problem.decided.items())
        return undone and all((self.means[n] == off[own]).all() for n, own in self._places.items())

    @cached_property
    def totals(self) -> dict[str, Array]:
        """The same over each whole period, for controls that are amounts in a unit of time."""
        problem = self.solution.problem
        lengths = np.diff(self.ledger.plan.edges)[:, None]
        if problem.model.step:
            lengths = lengths / problem.constant(problem.model.step)
        found = {}
        for family, means in self.means.items():
            first = problem.model.scope.members(family)[0]
            if is_an_amount(problem, family) and not problem.model.controls[first].pulsed:
                found[family] = means * lengths
        return found

    @cached_property
    def outlay(self) -> dict[str, Array] | None:
        """What is paid for each control. Nothing is, where it has been rounded to 0."""
        if (outlay := self.ledger.outlay) is None:
            return None
        return {
            name: outlay[:, own] * (self.means[name] != 0) for name, own in self._places.items()
        }

    def _is_by_row(self, axes: tuple[Group, ...]) -> bool:
        return set(self.groups) <= set(axes) and len(set(axes)) == len(axes)

    @cached_property
    def amounts(self) -> dict[str, Array]:
        """By title, period and row. Only what is by all the rows' groups adds up down them."""
        axes = self.solution.problem.model.scope.axes
        found = {TOTAL.format(name): (axes(name), own) for name, own in self.totals.items()}
        found |= self.ledger.outcomes
        rows = {name: self._by_row(*own) for name, own in found.items() if self._is_by_row(own[0])}
        paid = {name: own for name, own in (self.outlay or {}).items() if own.any()}
        if paid and all(self._is_by_row(axes(name)) for name in paid):
            rows[SPENT] = np.sum([self._by_row(axes(name), own) for name, own in paid.items()], 0)
        return {name: rounded_column(values) for name, values in rows.items()}

    @cached_property
    def controls(self) -> dict[str, Array]:
        """Each one's mean, by period and row."""
        axes = self.solution.problem.model.scope.axes
        return {name: self._by_row(axes(name), values) for name, values in self.means.items()}

    @cached_property
    def by_period(self) -> dict[str, Array]:
        """Every amount, over all members."""
        ledger = self.ledger
        found = {TOTAL.format(name): own.sum(axis=1) for name, own in self.totals.items()}
        found |= {name: own.sum(axis=1) for name, (_, own) in ledger.outcomes.items()}
        if self.outlay is not None:
            found[SPENT] = np.hstack([*self.outlay.values()]).sum(axis=1)
        if self.solution.problem.model.economics:
            found |= {"cost": ledger.cost, "burden": ledger.burden}
        return {name: rounded_column(values) for name, values in found.items()}

    def by_member(self, group: Group) -> dict[str, Array]:
        """Every amount that is by this `group`, over all periods and any other groups."""
        axes = self.solution.problem.model.scope.axes

        def folded(own: tuple[Group, ...], values: Array) -> Array:
            table = values.sum(axis=0).reshape([len(one.members) for one in own])
            return np.asarray(table.sum(tuple(i for i in range(len(own)) if i != own.index(group))))

        parts = {TOTAL.format(name): (axes(name), own) for name, own in self.totals.items()}
        parts |= self.ledger.outcomes
        found = {name: folded(*own) for name, own in parts.items() if group in own[0]}
        paid = {name: own for name, own in (self.outlay or {}).items() if own.any()}
        if paid and all(group in axes(name) for name in paid):
            found[SPENT] = np.sum([folded(axes(name), own) for name, own in paid.items()], axis=0)
        return {name: rounded_column(values) for name, values in found.items()}

    def _stocks(self) -> list[Constraint]:
        """The limits on a total so far, such as the doses given or the money spent."""
        model = self.solution.problem.model
        sums = System(self.solution.problem).equations.has_no_feedback
        counters = {name for name, is_sum in zip(model.states, sums, strict=False) if is_sum}
        counters |= {*[*model.states][model.own_states :]}
        found = []
        for limit in model.constraints_of("path", "integral"):
            if limit.relation != "<=" or split_constraint(limit.text)[1]:
                continue
            states = model.reached([limit.left]) & model.states.keys()
            is_counter = bool(states) and states <= counters
            if limit.kind == "integral" or (
                is_counter and "control" not in model.scope.depends(limit.left.node)
            ):
                found.append(limit)
        return found

    @cached_property
    def left(self) -> dict[str, Array]:
        """By limit, the stock as each period ends, before anything arrives then."""
        problem = self.solution.problem
        model = problem.model
        path = self.ledger.path
        rows = path.t.searchsorted(self.ledger.plan.edges[1:] - 1e-10 * np.ptp(path.t))
        rows[-1] = len(path.t) - 1
        integrals = model.constraints_of("integral")
        found = {}
        for limit in self._stocks():
            at = (path.x[rows], path.u[rows], path.clock[rows])
            used, stock = System(problem).values([limit.left, limit.right], *at).T
            if limit.kind == "integral":
                used = path.x[rows, len(model.states) + integrals.index(limit)]
            left = np.where(np.abs(stock - used) < _USED_UP * np.abs(stock).max(), 0, stock - used)
            found[limit.text] = rounded_column(np.append(left, stock))[: len(left)]
        return found
