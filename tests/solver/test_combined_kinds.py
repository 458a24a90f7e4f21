"""Kinds of model in pairs, against closed forms.

Most tests use one state, which starts at 1, decays, and has an inflow. That model is linear under
every kind of dynamics, so its path is a sum of responses to jumps and to steps of the inflow.
"""

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import REGULATOR, merged, variant
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq, minimize, minimize_scalar

import ocp

DECAY = 0.2
END = 6
CLOSE = 2e-5


@dataclass(frozen=True)
class Dynamics:
    """The derivative of x, or its change in a step, is inflow - DECAY*x(t - lag).

    Before the start x is 0. The responses are the Neumann series of the equation in its integral
    form. They sum to an exponential, a Mittag-Leffler function, or the method of steps.
    """

    lag: float = 0
    order: float = 1
    discrete: bool = False

    def tables(self, inflow="0", **more):
        tables = {"time": {"end": END}, "parameters": {"decay": DECAY}, "states": {"x": 1}}
        change = f"{inflow} - decay*x"
        if self.lag:
            change += f"(t - {self.lag})"
            tables["history"] = {"x": 0}
        if self.order < 1:
            tables["time"]["order"] = self.order
        if self.discrete:
            tables["time"]["step"] = 1
            tables["updates"] = {"x": f"x + {change}"}
        else:
            tables["dynamics"] = {"x": change}
        return merged(tables, **more)

    def problem(self, inflow="0", **more):
        return ocp.Problem.from_dict(self.tables(inflow, **more))

    def repeated_integral(self, count, t):
        """What 1 becomes by time t, if it is integrated or summed `count` times."""
        if t < 0:
            return 0
        if self.discrete:
            return math.comb(round(t), count)
        return t ** (count * self.order) / math.gamma(count * self.order + 1)

    def series(self, first, t):
        return sum(
            (-DECAY) ** k * self.repeated_integral(first + k, t - k * self.lag) for k in range(25)
        )

    def jump(self, t):
        """x at a time t after it jumps by 1."""
        return self.series(0, t)

    def fill(self, t):
        """x at a time t after an inflow of 1 begins."""
        return self.series(1, t)

    def steps(self, t):
        """What an inflow of 1 in each of three steps of two days adds to x by time t."""
        return np.array([self.fill(t - start) - self.fill(t - start - 2) for start in (0, 2, 4)])

    def total(self, function, end=END):
        if self.discrete:
            return sum(map(function, range(end)))
        return sum(quad(function, day, day + 1)[0] for day in range(end))

    def acts(self, t):
        """When a decided time takes effect."""
        return math.ceil(t) if self.discrete else t

    def falls_to(self, level, path, start=0):
        """When a falling path is first at or below the level, or None."""
        if path(END) > level:
            return None
        if self.discrete:
            return next(t for t in range(start, END + 1) if path(t) <= level)
        return brentq(lambda t: path(t) - level, start, END)


ORDINARY = Dynamics()
DYNAMICS = {
    "ordinary": ORDINARY,
    "delay": Dynamics(lag=1),
    "fractional": Dynamics(order=0.8),
    "discrete": Dynamics(discrete=True),
    "delay and fractional": Dynamics(lag=1, order=0.8),
    "delay and discrete": Dynamics(lag=1, discrete=True),
}
STEPPED = {"u": {"min": -2, "max": 2, "step": 2}}


def under(*names):
    names = names or tuple(DYNAMICS)
    return pytest.mark.parametrize("kind", [DYNAMICS[name] for name in names], ids=names)


def least(function, low, high):
    """The least value on a grid, or between the neighbours of its best point."""
    grid = np.linspace(low, high, 81)
    best = min(grid, key=function)
    gap = grid[1] - grid[0]
    bounds = (max(low, best - gap), min(high, best + gap))
    polished = minimize_scalar(function, bounds=bounds, options={"xatol": 1e-9})
    return min(function(best), polished.fun)


def assert_ends_at(problem, truth, policy=None):
    assert ocp.simulate(problem, policy)["x"][-1] == approx(truth, rel=CLOSE)


def assert_optimum(problem, truth, method="direct"):
    """The solve finds this objective, and so does a simulation of its policy."""
    solution = ocp.optimize(problem, method)
    assert solution.objective == approx(truth, rel=CLOSE)
    assert ocp.simulate(problem, solution).objective == approx(truth, rel=10 * CLOSE)
    return solution


# Each kind of dynamics with each other kind


@under()
def test_simulate_an_inflow(kind):
    problem = kind.problem("u", controls={"u": {}})
    assert_ends_at(problem, kind.jump(END) + 0.3 * kind.fill(END), {"u": 0.3})


@under()
@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_optimize_steps(kind, method):
    """The least of c z^2 + (miss - w.z)^2 is miss^2 / (1 + w.w/c)."""
    objective = {"running": "u^2", "terminal": "(x - 2)^2"}
    problem = kind.problem("u", controls=STEPPED, objective=objective)
    weights = kind.steps(END)
    assert_optimum(problem, (2 - kind.jump(END)) ** 2 / (1 + weights @ weights / 2), method)


@under()
def test_simulate_a_pulse(kind):
    problem = kind.problem(pulses={"cull": {"at": 2, "set": {"x": "0.5*x"}}})
    assert_ends_at(problem, kind.jump(END) - 0.5 * kind.jump(2) * kind.jump(END - 2))


@under()
def test_optimize_pulses(kind):
    problem = kind.problem(
        controls={"p": {"min": 0, "max": 3}},
        pulses={"dose": {"at": [1, 3], "set": {"x": "x + p"}, "objective": "p^2"}},
        objective={"terminal": "(x - 2)^2"},
    )
    reach = kind.jump(END - 1) ** 2 + kind.jump(END - 3) ** 2
    assert_optimum(problem, (2 - kind.jump(END)) ** 2 / (1 + reach))


def decided_inflow(kind):
    return kind.problem(
        "c",
        parameters={"c": {"min": 0, "max": 2, "off": 0.3}},
        objective={"terminal": "(x - 2)^2 + c^2"},
    )


@under()
def test_simulate_a_decided_value(kind):
    assert_ends_at(decided_inflow(kind), kind.jump(END) + 0.3 * kind.fill(END))


@under()
@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_optimize_a_decided_value(kind, method):
    truth = (2 - kind.jump(END)) ** 2 / (1 + kind.fill(END) ** 2)
    assert_optimum(decided_inflow(kind), truth, method)


def decided_day(kind):
    return kind.problem(
        parameters={"day": {"min": 1, "max": 5, "off": 1.4}},
        pulses={"dose": {"at": "day", "set": {"x": "x + 1"}}},
        objective={"terminal": "x + (day - 2.6)^2"},
    )


@under()
def test_simulate_a_decided_time(kind):
    assert_ends_at(decided_day(kind), kind.jump(END) + kind.jump(END - kind.acts(1.4)))


@under()
def test_optimize_a_decided_time(kind):
    def objective(day):
        return kind.jump(END) + kind.jump(END - kind.acts(day)) + (day - 2.6) ** 2

    assert_optimum(decided_day(kind), least(objective, 1, 5))


@under()
def test_simulate_a_trigger(kind):
    problem = kind.problem("0.3*alarm", triggers={"alarm": {"start": "x <= 0.61"}})
    start = kind.falls_to(0.61, kind.jump)
    assert_ends_at(problem, kind.jump(END) + 0.3 * kind.fill(END - start))


@under()
def test_optimize_a_threshold(kind):
    problem = kind.problem(
        "0.2*alarm",
        parameters={"level": {"min": 0.5, "max": 0.9}},
        triggers={"alarm": {"start": "x <= level"}},
        objective={"running": "0.01*alarm", "terminal": "(x - 0.85)^2"},
    )

    def objective(level):
        left = END - kind.falls_to(level, kind.jump)
        return 0.01 * left + (kind.jump(END) + 0.2 * kind.fill(left) - 0.85) ** 2

    assert ocp.optimize(problem).objective == approx(least(objective, 0.5, 0.9), rel=CLOSE)


@under()
def test_simulate_a_when_pulse(kind):
    problem = kind.problem(pulses={"top_up": {"when": "x <= 0.61", "set": {"x": "x + 0.3"}}})
    times = []

    def path(t):
        return kind.jump(t) + 0.3 * sum(kind.jump(t - time) for time in times)

    while time := kind.falls_to(0.61, path, max(times, default=0)):
        times.append(time)
    assert_ends_at(problem, path(END))


@under()
def test_optimize_a_when_pulse(kind):
    """Even the least dose keeps x above the threshold until the end, so there is one pulse."""
    problem = kind.problem(
        controls={"p": {"min": 0.8, "max": 3}},
        pulses={"top_up": {"when": "x <= 0.61", "set": {"x": "x + p"}, "objective": "p^2"}},
        objective={"terminal": "(x - 3)^2"},
    )
    kept = kind.jump(END - kind.falls_to(0.61, kind.jump))
    assert_optimum(problem, (3 - kind.jump(END)) ** 2 / (1 + kept**2))


@under()
def test_optimize_levels(kind):
    """The truth is the best of all 27 schedules."""
    levels = [0, 0.2, 0.5]
    problem = kind.problem(
        "u",
        controls={"u": {"levels": levels, "step": 2}},
        objective={"running": "u^2", "terminal": "5*(x - 1.4)^2"},
    )
    schedules = np.array([*product(levels, repeat=3)])
    ends = kind.jump(END) + schedules @ kind.steps(END)
    truth = min(2 * (schedules**2).sum(axis=1) + 5 * (ends - 1.4) ** 2)
    assert set(assert_optimum(problem, truth)["u"].round(9)) <= set(levels)


def target_on_day_four(kind, controls):
    return kind.problem(
        "u", controls=controls, objective={"running": "u^2"}, constraints={"at": ["x(4) >= 1.5"]}
    )


@under()
def test_simulate_a_constraint_at_a_time(kind):
    (constraint,) = ocp.simulate(target_on_day_four(kind, STEPPED)).to_dict()["constraints"]
    assert constraint["violation"] == approx(1.5 - kind.jump(4), rel=CLOSE)


@under()
def test_optimize_a_constraint_at_a_time(kind):
    """The cheapest inflow is in proportion to what it adds by then."""
    weights = kind.steps(4)
    truth = 2 * (1.5 - kind.jump(4)) ** 2 / (weights @ weights)
    assert_optimum(target_on_day_four(kind, STEPPED), truth)


@under("ordinary", "delay", "discrete", "delay and discrete")
def test_optimize_a_constraint_at_a_time_without_steps(kind):
    truth = (1.5 - kind.jump(4)) ** 2 / kind.total(lambda t: kind.jump(t) ** 2, 4)
    assert_optimum(target_on_day_four(kind, {"u": {}}), truth)


def free_end(kind):
    return kind.problem(
        "c",
        time={"end": {"min": 1, "max": END, "guess": 4}},
        parameters={"c": {"min": 0, "max": 2}},
        objective={"running": "0.05", "terminal": "(x - 2)^2 + c^2"},
    )


@under()
def test_simulate_a_free_end(kind):
    assert_ends_at(free_end(kind), kind.jump(4))


@under()
def test_optimize_a_free_end(kind):
    def objective(end):
        return 0.05 * end + (2 - kind.jump(end)) ** 2 / (1 + kind.fill(end) ** 2)

    whole = range(1, END + 1)
    truth = min(map(objective, whole)) if kind.discrete else least(objective, 1, END)
    assert_optimum(free_end(kind), truth)


def free_start(kind):
    start = {"min": 0, "max": 5, "guess": 2}
    return kind.tables(states={"x": start}, objective={"running": "(x - 1)^2"})


def least_squares_from_one(kind, shape):
    """The least total of (x - 1)^2, where x is any multiple of this shape."""
    return END - kind.total(shape) ** 2 / kind.total(lambda t: shape(t) ** 2)


@under()
def test_simulate_a_free_initial_value(kind):
    assert_ends_at(variant(free_start(kind)), 2 * kind.jump(END))


@under()
def test_optimize_a_free_initial_value(kind):
    assert_optimum(variant(free_start(kind)), least_squares_from_one(kind, kind.jump))


@under("delay", "delay and fractional", "delay and discrete")
def test_a_free_initial_value_is_its_own_history(kind):
    """What x has lost since the start then grows as under a constant inflow."""
    tables = free_start(kind)
    del tables["history"]
    truth = least_squares_from_one(kind, lambda t: 1 - DECAY * kind.fill(t))
    assert_optimum(variant(tables), truth)


@pytest.mark.parametrize(
    "tables",
    [
        {"pulses": {"cull": {"at": 2.5, "set": {"x": "0.5*x"}}}},
        {"updates": {"x": "x - decay*x(t - 1.5)"}},
        {"constraints": {"at": ["x(2.5) >= 0"]}},
        {"time": {"order": 0.8}},
    ],
    ids=["pulse", "delay", "at", "order"],
)
def test_discrete_time_refuses_what_falls_between_steps(tables):
    with pytest.raises(ocp.InputError):
        ocp.simulate(DYNAMICS["discrete"].problem(**tables))


# Other pairs


def test_a_decided_delay():
    problem = DYNAMICS["delay"].problem(
        parameters={"lag": {"min": 0.5, "max": 2}},
        dynamics={"x": "-decay*x(t - lag)"},
        objective={"terminal": "x + 0.1*(lag - 1.2)^2"},
    )

    def objective(lag):
        return Dynamics(lag=lag).jump(END) + 0.1 * (lag - 1.2) ** 2

    assert_ends_at(problem, Dynamics(lag=0.5).jump(END))
    assert_optimum(problem, least(objective, 0.5, 2))


@pytest.mark.parametrize(
    ("seen", "inflow"),
    [("x(t - 1)", "relief"), ("x", "relief(t - 1)"), ("x", "c*alarm(t - 1)")],
    ids=["condition", "definition", "trigger"],
)
def test_a_delayed_trigger(seen, inflow):
    """Wherever the delay is written, the inflow begins a day after x falls to the threshold."""
    problem = ORDINARY.problem(
        inflow,
        parameters={"c": {"min": 0, "max": 2, "off": 0.3}},
        definitions={"relief": "c*alarm"},
        triggers={"alarm": {"start": f"{seen} <= 0.61"}},
        objective={"terminal": "(x - 2)^2 + c^2"},
    )
    filled = ORDINARY.fill(END - 1 + math.log(0.61) / DECAY)
    assert_ends_at(problem, ORDINARY.jump(END) + 0.3 * filled)
    assert_optimum(problem, (2 - ORDINARY.jump(END)) ** 2 / (1 + filled**2))


def travel(**tables):
    """x starts at 0 and moves at the speed u, which costs its square."""
    return variant(merged(REGULATOR, states={"x": 0}, objective={"running": "u^2"}), **tables)


def test_a_free_end_with_pulses():
    """With n pulses before the end T, the cost is T + (4 - n)^2 / T. It is least at n = 1."""
    problem = travel(
        time={"end": {"min": 0.5, "max": 12, "guess": 10}},
        pulses={"lift": {"at": [1, 9], "set": {"x": "x + 1"}}},
        objective={"running": "1 + u^2"},
        constraints={"final": ["x >= 4"]},
    )
    assert_ends_at(problem, 3, {"u": 0.1})
    assert assert_optimum(problem, 6).t[-1] == approx(3, rel=1e-2)


def test_a_free_end_with_a_trigger():
    """u = 1 is best on both stretches, which then take 1 and 2, at a cost of 2 a day."""
    problem = travel(
        time={"end": {"min": 0.5, "max": 12, "guess": 10}},
        controls={"u": {"min": 0, "max": 3}},
        dynamics={"x": "u*(1 + fast)"},
        triggers={"fast": {"start": "x >= 1"}},
        objective={"running": "1 + u^2"},
        constraints={"final": ["x >= 5"]},
    )
    assert_ends_at(problem, 9, {"u": 0.5})
    assert assert_optimum(problem, 6).t[-1] == approx(3, rel=1e-2)


def test_a_rate_with_a_pulse():
    """u = min(t, 1.5) adds 0.5 before the pulse halves it, and 1.375 after."""
    problem = travel(
        time={"end": 2},
        controls={"u": {"min": 0, "max": 1.5, "rate": 1, "initial": 0}},
        pulses={"cull": {"at": 1, "set": {"x": "0.5*x"}}},
        objective={"running": "0", "terminal": "-x"},
    )
    assert_optimum(problem, -1.625)


def test_a_when_pulse_with_a_control_at_each():
    """The pulses come at 1 and 1 + u. The cost is quadratic, and least at u = 0.955 and 1.0455."""
    cull = {"when": "x >= 1", "set": {"x": "x - u"}, "objective": "(u - 0.8 - t/10)^2"}
    problem = travel(
        time={"end": 2.5},
        controls={"u": {"min": 0.8, "max": 1.2}},
        dynamics={"x": "1"},
        pulses={"cull": cull},
        objective={"running": "0", "terminal": "0.1*x"},
    )
    assert_ends_at(problem, 0.7, {"u": 0.9})
    solution = assert_optimum(problem, 0.055**2 + 0.05**2 + 0.1 * (2.5 - 0.955 - 1.0455))
    times = [pulse["t"] for pulse in solution.to_dict()["pulses"]]
    assert times == approx([1, 1.955], abs=1e-3)


@pytest.mark.parametrize(
    ("condition", "count"),
    [("y >= 0.5", 3), ("y >= -0.5", 4), ("y <= 2", 1), ("y >= 2", 0), ("x >= 0", 1), ("x > 0", 0)],
)
def test_a_when_pulse_fires_as_its_condition_becomes_true(condition, count):
    """y is sin t for a little under three turns. A condition that holds at the start fires then."""
    problem = travel(
        time={"end": 18.5},
        states={"y": 0},
        dynamics={"y": "cos(t)"},
        pulses={"count": {"when": condition, "set": {"x": "x + 1"}}},
    )
    assert ocp.simulate(problem)["x"][-1] == approx(count, abs=1e-9)


# Values at single instants

AT_FOUR = {
    "if(t >= 4, 2, 1)": 2,
    "if(t > 4, 2, 1)": 1,
    "if(t <= 4, 2, 1)": 2,
    "if(t < 4, 2, 1)": 1,
    "if(t == 4, 2, 1)": 2,
    "floor(t/2)": 2,
    "ceil(t/2)": 2,
    "1 + mod(t, 2)": 1,
    "supply": 2,
}


@pytest.mark.parametrize("text", AT_FOUR)
@pytest.mark.parametrize("place", ["terminal", "final", "at", "pulse"])
def test_a_value_at_an_instant_is_as_written(place, text, tmp_path):
    """Each expression jumps at t = 4. Reaching x = v by then costs v^2 / 4."""
    value = AT_FOUR[text]
    file = tmp_path / "supply.csv"
    file.write_text("t,supply\n0,1\n4,2\n8,3\n")
    series = {"file": str(file), "column": "supply", "interpolation": "previous"}
    places = {
        "terminal": {"objective": {"running": "u^2", "terminal": f"({text})^2/4"}},
        "final": {"constraints": {"final": [f"x >= {text}"]}},
        "at": {"definitions": {"gap": f"x - ({text})"}, "constraints": {"at": ["gap(4) >= 0"]}},
        "pulse": {
            "pulses": {"draw": {"at": 4, "set": {"x": f"x - ({text})"}}},
            "constraints": {"at": ["x(4) >= 0"]},
        },
    }
    end = 4 if place in ("terminal", "final") else 6
    parameters = {"supply": series} if text == "supply" else {}
    problem = travel(time={"end": end}, parameters=parameters, **places[place])
    assert_optimum(problem, value**2 / 4)


@under("delay", "fractional", "discrete")
def test_values_at_instants_under_other_dynamics(kind):
    problem = kind.problem(
        pulses={"dose": {"every": 2, "set": {"x": "x + if(t <= 2, 1, 0) + if(t > 2, 3, 0)"}}},
        objective={"terminal": "x*floor(t/3)"},
    )
    last = 2 * kind.jump(END) + kind.jump(END - 2) + 3 * kind.jump(END - 4)
    assert ocp.simulate(problem).objective == approx(2 * last, rel=CLOSE)


@under("ordinary", "delay", "fractional", "discrete")
@pytest.mark.parametrize(("sign", "days"), [(">=", 6), (">", 2)])
def test_a_strict_trigger_waits_while_the_state_rests_on_its_threshold(kind, sign, days):
    problem = kind.problem(
        states={"x": 0},
        pulses={"arrival": {"at": 4, "set": {"x": "x + 1"}}},
        triggers={"alarm": {"start": f"x {sign} 0"}},
        objective={"running": "alarm"},
    )
    assert ocp.simulate(problem).objective == approx(days, rel=CLOSE)


# Each kind in replan, compare and a robust solve


@dataclass(frozen=True)
class Plan:
    """Steer x towards 2 by three steps of u, with at most one more `part`.

    The unknowns are those steps, two doses, and a decided inflow. SLSQP finds their optimum.
    """

    kind: Dynamics = ORDINARY
    part: str = ""

    def tables(self):
        dose = {"at": [1.5, 5], "set": {"x": "x + p"}, "objective": "p^2"}
        parts = {
            "pulse": {"controls": {"p": {"min": -2, "max": 2}}, "pulses": {"dose": dose}},
            "decided value": {
                "parameters": {"c": {"min": -2, "max": 2}},
                "objective": {"terminal": "(x - 2)^2 + c^2"},
            },
            "at": {"constraints": {"at": ["x(5) <= 0.9"]}},
            "trigger": {
                "controls": {"u": STEPPED["u"] | {"from": 2}},
                "triggers": {"alarm": {"start": "x <= 0.8"}},
            },
        }
        inflows = {"decided value": "u + c", "trigger": "u + 0.2*alarm"}
        tables = self.kind.tables(
            inflows.get(self.part, "u"),
            controls=STEPPED,
            objective={"running": "u^2", "terminal": "(x - 2)^2"},
            fit={"estimate": {"decay": {"min": 0.05, "max": 0.5}}, "observe": {"y": "x"}},
            uncertainty={"decay": {"uniform": [DECAY - 1e-7, DECAY + 1e-7]}},
        )
        return merged(tables, **parts.get(self.part, {}))

    def state(self, t, unknowns):
        kind = self.kind
        x = kind.jump(t) + kind.steps(t) @ unknowns[:3]
        if self.part == "pulse":
            x += unknowns[3] * kind.jump(t - 1.5) + unknowns[4] * kind.jump(t - 5)
        if self.part == "decided value":
            x += unknowns[5] * kind.fill(t)
        if self.part == "trigger":
            x += 0.2 * kind.fill(t - kind.falls_to(0.8, kind.jump))
        return x

    def optimum(self, applied=None):
        """With `applied`, every control has had that value until t = 3, and a step keeps it."""
        bounds = [(-2, 2)] * 6
        if applied is not None:
            past = (0, 1, 3) if self.part == "pulse" else (0, 1)
            for index in past:
                bounds[index] = (applied, applied)
        if self.part == "trigger":
            bounds[0] = (0, 0)
        prices = np.array([2, 2, 2, 1, 1, 1])
        cap = {"type": "ineq", "fun": lambda z: 0.9 - self.state(5, z)}
        return minimize(
            lambda z: prices @ z**2 + (self.state(END, z) - 2) ** 2,
            np.zeros(6),
            method="SLSQP",
            bounds=bounds,
            constraints=[cap] if self.part == "at" else [],
            tol=1e-12,
        )

    def replanned(self, unknowns, policy, folder):
        """The new plan from exact data until t = 3, where the file has the wrong decay."""
        data = folder / "y.csv"
        data.write_text("t,y\n" + "".join(f"{t},{self.state(t, unknowns)}\n" for t in (1, 2, 3)))
        problem = variant(self.tables(), parameters={"decay": 0.3})
        return ocp.replan(problem, data, policy).to_dict()


PLANS = {
    **{name: Plan(DYNAMICS[name]) for name in ("ordinary", "delay", "fractional", "discrete")},
    **{part: Plan(part=part) for part in ("pulse", "decided value", "at", "trigger")},
}


@pytest.mark.parametrize("name", PLANS)
def test_a_plan_has_the_optimum_that_slsqp_finds(name):
    assert_optimum(variant(PLANS[name].tables()), PLANS[name].optimum().fun)


@pytest.mark.parametrize("name", [name for name in PLANS if name != "trigger"])
def test_robust_with_almost_no_doubt_is_the_optimum(name):
    plan = PLANS[name]
    analysis = ocp.uncertainty(variant(plan.tables()), samples=4, robust="mean", scenarios=2)
    robust = analysis.to_dict()["robust"]
    truth = plan.optimum().fun
    assert robust["trained_objective"] == approx(truth, rel=1e-4)
    assert robust["robust"]["objective"]["mean"] == approx(truth, rel=1e-4)


@pytest.mark.parametrize("name", PLANS)
def test_replan_on_course_changes_nothing(name, tmp_path):
    """By Bellman's principle, what is left of an optimal policy is optimal."""
    plan = PLANS[name]
    best = plan.optimum()
    found = plan.replanned(best.x, ocp.optimize(variant(plan.tables())), tmp_path)
    assert found["estimates"]["decay"] == approx(DECAY, rel=1e-3)
    assert found["objective"] == approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("name", [name for name in PLANS if name != "decided value"])
def test_replan_makes_the_best_of_a_poor_start(name, tmp_path):
    """The past still acts through a delay, a memory, or a trigger whose condition has lapsed."""
    plan = PLANS[name]
    best = plan.optimum(applied=0.05)
    policy = dict.fromkeys(plan.tables()["controls"], 0.05)
    if name == "trigger":
        policy = {"u": lambda t: 0.05 * (t >= 2)}
    found = plan.replanned(best.x, policy, tmp_path)
    assert found["state"]["x"] == approx(plan.state(3, best.x), rel=1e-4)
    assert found["objective"] == approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("name", PLANS)
def test_compare_finds_the_optimum_by_every_method_that_applies(cli, name):
    plan = PLANS[name]
    Path("p.toml").write_text(tomlkit.dumps(plan.tables()))
    run = cli("compare", "p.toml", "--json", "--no-plots")
    assert run.code == 0, run.err
    methods = run.data["methods"]
    found = [row["objective"] for row in methods.values() if row["status"] == "optimal"]
    assert methods["casadi"]["status"] == "optimal"
    assert not any(row["status"] == "failed" for row in methods.values())
    assert found == approx([plan.optimum().fun] * len(found), rel=1e-4)
