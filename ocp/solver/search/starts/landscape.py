"""A search by simulation, for the places worth solving from.

Where a value sets a time, or where guards react to the policy, the objective has flat stretches,
jumps and many optima. Gradients see none of that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.errors import InputError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.policy import Policy
from ocp.numerics.sampling import latin_hypercube
from ocp.runtime import progress
from ocp.solver.checks.constraints import relative_violations
from ocp.solver.runs import ENDS, TRIAL_SHARES, Run, trial
from ocp.solver.search import guesses
from ocp.solver.search.search import Search, Start
from ocp.solver.tuning import REFINEMENT, SEARCH

_ZOOMED = 6  # local minima, where there is one dimension
_HALVINGS = 4  # of the compass search's step
_PENALTY = 10  # of the objective, for a constraint that is broken by its whole size
_PIECES = 3  # of all the controls together
_SIMPLEX = 1e-2  # of a value's range: the first step of Nelder and Mead


def rugged_names(problem: Problem) -> list[str]:
    """The decided values that set a time, enter a condition, or can move a guard."""
    model = problem.model
    return [name for name in problem.undecided if model.guards or name in model.timing_names]


def is_rugged(problem: Problem) -> bool:
    return bool(problem.model.guards or rugged_names(problem))


class Landscape:
    """Over shares of some decided values' ranges, under the rest of the `policy`.

    With `pieces`, each free control is constant on so many pieces, and those are searched too.
    """

    def __init__(self, search: Search, policy: Policy, pieces: int = 0) -> None:
        self._search = search
        self._problem = problem = search.problem
        self._policy = policy
        self._names = rugged_names(problem)
        self._free = np.flatnonzero(search.ocp.low < search.ocp.high)
        self._pieces = pieces
        self.dimensions = len(self._names) + pieces * len(self._free)
        # A final constraint that has a price counts by it, as the controls could then adapt.
        self.prices = np.zeros(len(search.ocp.final_equal))
        self.left_out = 0
        self._seen = 0

    def _value(self, name: str, share: float) -> float:
        model = self._problem.model
        limits = self._problem.decided[name]
        middle = self._policy.values[name]
        timed = name in model.timing_names
        reach = max(3 * abs(middle), self._search.ocp.horizon * timed) or 1
        low = limits.low if math.isfinite(limits.low) else middle - reach
        high = limits.high if math.isfinite(limits.high) else middle + reach
        if not timed and high > 5 * low > 0:  # thresholds matter by their ratios
            return float(low * (high / low) ** share)
        return low + share * (high - low)

    def _share(self, name: str) -> float:
        """At which the policy has this value."""
        shares = np.linspace(0, 1, 1001)
        values = [self._value(name, share) for share in shares.tolist()]
        return float(np.interp(self._policy.values[name], values, shares))

    def run(
        self, shares: Array, rtol: float = SEARCH.trial_rtol, rows: Array = TRIAL_SHARES
    ) -> Run | None:
        problem = self._problem
        self._seen += 1
        progress.report(stage=f"searching by simulation: {self._seen} tried")
        policy = self._policy
        if self._pieces:
            levels = np.zeros((self._pieces, len(problem.controls)))
            levels[:, self._free] = shares[len(self._names) :].reshape(self._pieces, -1)
            policy = replace(guesses.stepped(problem, levels, policy.t[-1]), values=policy.values)
        values = {n: self._value(n, s) for n, s in zip(self._names, shares.tolist(), strict=False)}
        try:
            run = trial(problem, policy.with_values(values), rtol, SEARCH.most_switches, rows)
        except InputError:
            self.left_out += 1
            return None
        return run if run.objective < math.inf else None

    def _merit(self, shares: Array, rtol: float = SEARCH.trial_rtol) -> float:
        rows = TRIAL_SHARES if self._problem.model.constraints_of("path") else ENDS
        if not (run := self.run(shares, rtol, rows)):
            return math.inf
        scales = self._search.scales
        broken = relative_violations(run.system, run.path, scales)
        ends = run.system.end_values(run.path.x[-1], run.path.end_clock)[1:]
        broken[len(broken) - len(ends) :] *= self.prices == 0
        return float(
            run.objective + self.prices @ ends + _PENALTY * scales.objective * broken.sum()
        )

    def lowest_nearby(self) -> Run | None:
        """By the method of Nelder and Mead (1965), which a kink does not stop."""
        from scipy.optimize import minimize  # it is slow to load

        tol = self._search.options.tol
        shares = np.array([self._share(name) for name in self._names])
        steps = np.diag(np.where(shares < 0.5, 1, -1) * _SIMPLEX)
        simplex = np.vstack([shares, shares + steps])
        settings: Any = {"initial_simplex": simplex, "xatol": tol / 10, "fatol": math.inf}
        settings["maxfev"] = SEARCH.most_samples
        bounds = [(0, 1)] * len(shares)
        found = minimize(
            self._merit, shares, (tol / 100,), "Nelder-Mead", bounds=bounds, options=settings
        )
        return self.run(found.x)

    def points(self, seed: int = 0) -> Array:
        d = self.dimensions
        model = self._problem.model
        count = SEARCH.samples * (
            len(self._names) * (2 if model.guards else 1) + bool(self._pieces)
        )
        count = min(count, SEARCH.most_samples) // (2 if model.has_memory else 1)
        return np.linspace(0, 1, count)[:, None] if d == 1 else latin_hypercube(count, d, seed)

    def _zoomed(self, value: float, shares: Array, step: float) -> tuple[float, Array]:
        """A compass search (Kolda, Lewis and Torczon, 2003)."""
        for _ in range(_HALVINGS):
            step /= 2
            for move in np.vstack([np.eye(len(shares)), -np.eye(len(shares))]):
                moved = (shares + step * move).clip(0, 1)
                if (moved != shares).any() and (found := self._merit(moved)) < value:
                    value = found
                    shares = moved
        return value, shares

    def valleys(self, seed: int) -> list[Run]:
        """The runs at the lowest local minima, the best first."""
        points = self.points(seed)
        count, d = points.shape
        values = np.array([self._merit(point) for point in points])
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        near = np.argsort(distances, kind="stable")[:, 1 : 2 * d + 1]
        order = np.argsort(values, kind="stable")
        ranks = np.argsort(order)
        lowest = [i for i in order if (ranks[i] < ranks[near[i]]).all() and np.isfinite(values[i])]
        places = [(values[i], points[i]) for i in lowest[: SEARCH.valleys]]
        for i, place in enumerate(places[: max(2, _ZOOMED // d) // (2 if self._pieces else 1)]):
            places[i] = self._zoomed(*place, count ** (-1 / d))
        places.sort(key=lambda place: place[0])
        return [run for _, shares in places if (run := self.run(shares))]


def best_run(search: Search) -> Run:
    return search.best.optima[0].checked.run if search.best.optima else search.simple.runs[0]


def valleys(search: Search) -> Iterator[Start]:
    """Of the decided values under the best controls so far; and, with guards, of the controls.

    Other controls make another landscape, so the first is searched again if they have changed.
    """
    problem = search.problem
    free = int((search.ocp.low < search.ocp.high).sum())
    rounds = [0, max(1, _PIECES // free) * bool(problem.model.guards), 0] if free else [0]
    left_out = 0
    seen = None
    for seed, pieces in enumerate(rounds):
        best = best_run(search)
        landscape = Landscape(search, best.policy, pieces)
        if not landscape.dimensions or (best is seen and not pieces):
            continue
        seen = best
        if free and not pieces and search.best.optima:
            checked = search.best.optima[0].checked.extremal
            costs = (
                np.abs(checked.multipliers.final) * checked.scales.final / checked.scales.objective
            )
            landscape.prices = checked.multipliers.final * (costs > REFINEMENT.riding)
        for rank, run in enumerate(landscape.valleys(seed)):
            search.best.offer_run(run, search.scales)
            behind = (run.objective - best_run(search).objective) / abs(
                best_run(search).objective or 1
            )
            if rank < SEARCH.listed + 1 or behind < SEARCH.hopeless * (3 if free else 0.3):
                yield search.start_at(
                    run, search.order.cautious + search.order.quick[:1], settled=True
                )
        left_out += landscape.left_out
    if left_out:
        search.warnings.append(
            f"{left_out} of the policies tried are left out: their values are not allowed, or make "
            f"a trigger or a pulse act more than {SEARCH.most_switches // 2} times."
        )
