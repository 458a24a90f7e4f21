"""Seeded random epidemics with triggers, pulses and levels, against enumeration by SciPy.

`check(FAMILIES[name](seed))` tests any seed, and returns the status of the solve.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ocp

SEEDED = 0.001  # the share that is infectious at the start
MOST = 0.6  # the largest cut in contacts


def wave(beta, gamma, state, length):
    """S and I as a function of time at fixed rates, and the time at which I is highest."""

    def slopes(t, x):
        new = beta * x[0] * x[1]
        return [-new, new - gamma * x[1]]

    def growth(t, x):
        return beta * x[0] - gamma

    run = solve_ivp(
        slopes,
        (0, length),
        state,
        "DOP853",
        dense_output=True,
        events=growth,
        rtol=1e-9,
        atol=1e-14,
    )
    if growth(0, state) <= 0:
        return run.sol, 0
    return run.sol, next(iter(run.t_events[0]), length)


def crossing(path, level, first, last):
    return brentq(lambda t: path(t)[1] - level, first, last)


@dataclass(frozen=True)
class Closures:
    """Schools close when I reaches `high` and open at `low`. Contacts are cut in steps."""

    beta: float
    gamma: float
    high: float
    low: float
    cut: float
    effort: float
    closing: float
    step: int
    steps: int
    limit: float | None = None  # a cap on I
    levels = None

    def tables(self):
        new = f"{self.beta}*(1 - u)*(1 - {self.cut}*closed)*S*I"
        return {
            "time": {"end": self.step * self.steps},
            "states": {"S": 1 - SEEDED, "I": SEEDED},
            "controls": {"u": {"min": 0, "max": MOST, "step": self.step}},
            "triggers": {"closed": {"start": f"I >= {self.high}", "stop": f"I <= {self.low}"}},
            "flows": {"S -> I": new, "I ->": f"{self.gamma}*I"},
            "objective": {"running": f"{new} + {self.effort}*u^2 + {self.closing}*closed"},
            "constraints": {"path": [f"I <= {self.limit}"] if self.limit else []},
        }

    def policies(self):
        constants = [(value,) * self.steps for value in np.linspace(0, MOST, 13)]
        return [*constants, *product(np.linspace(0, MOST, 3), repeat=self.steps)]

    def neighbours(self):
        """An optimum may just touch a threshold, where rounding decides whether schools close."""
        shares = (1 - 1e-4, 1 + 1e-4)
        pairs = product(shares, shares)
        return [self, *(replace(self, high=a * self.high, low=b * self.low) for a, b in pairs)]

    def run(self, policy):
        """The objective, and the peak of I."""
        state = [1 - SEEDED, SEEDED]
        closed = False
        cost = 0
        peak = SEEDED
        for u in policy:
            cost += self.effort * u**2 * self.step
            left = self.step
            while left > 0:
                beta = self.beta * (1 - u) * (1 - self.cut * closed)
                path, top = wave(beta, self.gamma, state, left)
                switch = None
                if closed and path(left)[1] < self.low:
                    switch = crossing(path, self.low, top, left)
                if not closed and path(top)[1] > self.high:
                    switch = crossing(path, self.high, 0, top)
                length = left if switch is None else switch
                peak = max(peak, path(min(top, length))[1])
                cost += self.closing * closed * length
                state = path(length)
                left -= length
                closed ^= switch is not None
        return cost + 1 - SEEDED - state[0], peak


@dataclass(frozen=True)
class Campaigns:
    """Each campaign vaccinates one of a few shares of those who are susceptible."""

    beta: float
    gamma: float
    price: float
    levels: tuple[float, ...]
    step: int
    steps: int
    limit: float | None = None  # the supply of doses

    def tables(self):
        new = f"{self.beta}*S*I"
        campaign = {"every": self.step, "set": {"S": "(1 - u)*S"}, "objective": f"{self.price}*u*S"}
        return {
            "time": {"end": self.step * self.steps},
            "states": {"S": 1 - SEEDED, "I": SEEDED},
            "controls": {"u": {"levels": list(self.levels), "step": self.step}},
            "pulses": {"campaign": campaign},
            "flows": {"S -> I": new, "I ->": f"{self.gamma}*I"},
            "objective": {"running": new},
            "constraints": {"integral": [f"pulse(u*S) <= {self.limit}"] if self.limit else []},
        }

    def policies(self):
        return product(self.levels, repeat=self.steps)

    def neighbours(self):
        return [self]

    def run(self, policy):
        """The objective, and the doses given."""
        state = [1 - SEEDED, SEEDED]
        doses = 0
        for share in policy:
            doses += share * state[0]
            path, _ = wave(self.beta, self.gamma, [(1 - share) * state[0], state[1]], self.step)
            state = path(self.step)
        infections = 1 - SEEDED - state[0] - doses
        return infections + self.price * doses, doses


def drawing(seed):
    """A function that draws a number between two others, to four figures."""
    random = np.random.default_rng(seed)
    return lambda low, high: float(f"{random.uniform(low, high):.4g}")


def trigger_and_steps(seed):
    draw = drawing(seed)
    high = draw(0.01, 0.06)
    return Closures(
        beta=draw(0.3, 0.6),
        gamma=draw(0.12, 0.22),
        high=high,
        low=draw(0.2 * high, 0.6 * high),
        cut=draw(0.3, 0.7),
        effort=draw(0.003, 0.03),
        closing=draw(0.001, 0.01),
        step=25,
        steps=3 + seed % 2,
    )


def trigger_and_cap(seed):
    """The cap may lie below the threshold, and now and then no policy can keep it."""
    model = trigger_and_steps(seed + 10_000)
    return replace(model, limit=drawing(seed)(0.3 * model.high, 2 * model.high))


def pulses_and_levels(seed):
    draw = drawing(seed)
    return Campaigns(
        beta=draw(0.3, 0.6),
        gamma=draw(0.12, 0.22),
        price=draw(0.3, 1.5),
        levels=(0, draw(0.05, 0.15), draw(0.2, 0.4)),
        step=25,
        steps=4,
    )


def pulses_and_supply(seed):
    return replace(pulses_and_levels(seed + 10_000), limit=drawing(seed)(0.15, 0.5))


FAMILIES = {
    family.__name__: family
    for family in (trigger_and_steps, trigger_and_cap, pulses_and_levels, pulses_and_supply)
}


def best_of_the_grid(model):
    """The least objective of the listed policies that keep the limit, or infinity."""
    runs = map(model.run, model.policies())
    limit = model.limit or np.inf
    return min((objective for objective, used in runs if used <= limit), default=np.inf)


def check_the_policy(model, solution):
    """SciPy finds that it keeps its levels and its limit, and has the objective that is claimed."""
    middles = model.step * (np.arange(model.steps) + 0.5)
    policy = np.interp(middles, solution.t, solution["u"])
    if model.levels:
        assert all(np.isclose(model.levels, value, atol=1e-9).any() for value in policy)
    runs = [near.run(policy) for near in model.neighbours()]
    objective, used = min(runs, key=lambda run: abs(run[0] - solution.objective))
    assert solution.objective == approx(objective, rel=1e-3)
    assert used <= 1.001 * (model.limit or np.inf)


def check(model):
    best = best_of_the_grid(model)
    try:
        solution = ocp.optimize(ocp.Problem.from_dict(model.tables()))
    except ocp.SolveError as error:
        if error.status == "infeasible":
            assert best == np.inf
        elif error.status == "feasible":
            check_the_policy(model, error.solution)
        else:
            raise
        return error.status
    check_the_policy(model, solution)
    assert solution.objective <= best * (1 + 1e-5)
    return "optimal"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_no_listed_policy_does_better(family, seed):
    assert check(FAMILIES[family](seed)) in ("optimal", "infeasible")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_simulation_agrees_with_scipy(family):
    model = FAMILIES[family](0)
    value = model.levels[1] if model.levels else 0.1
    found = ocp.simulate(ocp.Problem.from_dict(model.tables()), {"u": value})
    assert found.objective == approx(model.run([value] * model.steps)[0], rel=1e-6)
