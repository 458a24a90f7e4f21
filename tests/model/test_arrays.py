"""Grouped expressions against NumPy, in both kinds of CasADi symbol."""

import itertools
import tracemalloc

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

import ocp
from ocp.numerics.equations import Equations
from ocp.numerics.system import System

KINDS = pytest.mark.parametrize("kind", [ca.SX, ca.MX], ids=["SX", "MX"])
GROUPS = "abc"
NOW = 0.37
SIZES = [(2, 3, 4), (3, 3, 2), (1, 4, 2), (3, 1, 1), (2, 2, 2)]
SHAPES = ["".join(by) for n in range(4) for by in itertools.combinations(GROUPS, n)]
UNARY = {"sin": np.sin, "tanh": np.tanh, "abs": np.abs, "-": np.negative}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (2 + cos({})))": lambda x, y: x / (2 + np.cos(y)),
    "(2 + sin({}))^tanh({})": lambda x, y: (2 + np.sin(x)) ** np.tanh(y),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
}


def rates(problem, kind, x=None):
    """By state, at the initial values unless `x` is given."""
    system = System(problem, Equations(problem.model, None, kind))
    clock = system.clock(np.array([NOW]))[0]
    found = system.equations.rates(system.x0 if x is None else x, [], clock, system.p)[0]
    return dict(zip(problem.states, found.full().ravel(), strict=True))


class Writer:
    """Writes random expressions, each with its value. A value has an axis for every group."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.sizes = dict(zip(GROUPS, SIZES[seed % len(SIZES)], strict=True))
        self.groups = {g: [f"{g}{i}" for i in range(n)] for g, n in self.sizes.items()}
        self.matrices = {g: self.random.normal(size=(n, n)) for g, n in self.sizes.items()}
        self.parameters = {
            f"M{g}": {"value": matrix.tolist(), "by": g} for g, matrix in self.matrices.items()
        }
        self.values = {}
        self.states = {}
        for by in SHAPES:
            self._declare(f"p{by}", by, self.parameters)
            self._declare(f"x{by}", by, self.states)

    def _declare(self, name, by, table):
        values = self.random.uniform(-2, 2, self.shape(by))
        self.values[name] = values
        own = values.reshape([self.sizes[g] for g in by]).tolist()
        table[name] = {"value": own, "by": [*by]} if by else own

    def shape(self, by):
        return [self.sizes[g] if g in by else 1 for g in GROUPS]

    def members(self, name, by):
        labels = itertools.product(*(self.groups[g] for g in by))
        return [f"{name}[{','.join(one)}]" if by else name for one in labels]

    def pick(self, options):
        options = [*options]
        return options[self.random.integers(len(options))]

    def expression(self, by, depth, fixed=False):
        """One that goes `by` exactly these groups. If `fixed`, it uses no state."""
        if depth == 0:
            name = ("p" if fixed else self.pick("pxx")) + by
            return name, self.values[name]
        forms = [self._unary, self._binary, self._binary, self._choice, self._steps]
        forms += [self._product] * 2 if by else [self._reduction, self._member]
        forms += [self._sum] * 2 * (by != GROUPS)
        return self.pick(forms)(by, depth - 1, fixed)

    def _pair(self, by, depth, fixed):
        first = self.pick(one for one in SHAPES if set(one) <= set(by))
        second = self.pick(one for one in SHAPES if set(one + first) == set(by))
        return self.expression(first, depth, fixed), self.expression(second, depth, fixed)

    def _unary(self, by, depth, fixed):
        name = self.pick(UNARY)
        text, value = self.expression(by, depth, fixed)
        return f"({name}({text}))", UNARY[name](value)

    def _binary(self, by, depth, fixed):
        form = self.pick(BINARY)
        (left, x), (right, y) = self._pair(by, depth, fixed)
        return f"({form.format(left, right)})", BINARY[form](x, y)

    def _choice(self, by, depth, fixed):
        part = self.pick(one for one in SHAPES if set(one) <= set(by))
        condition, level = self.expression(part, min(depth, 1), True)
        (yes, x), (no, y) = self._pair(by, depth, fixed)
        return f"if({condition} > 0.123, {yes}, {no})", np.where(level > 0.123, x, y)

    def _steps(self, by, depth, fixed):
        text, value = self.expression(by, min(depth, 1), True)
        return self.pick(
            [
                (f"floor({text} + 0.123)", np.floor(value + 0.123)),
                (f"ceil({text} + 0.123)", np.ceil(value + 0.123)),
                (f"mod({text} + 0.123, 0.7)", np.mod(value + 0.123, 0.7)),
                (f"if(t < p{by}, {text}, t)", np.where(self.values[f"p{by}"] > NOW, value, NOW)),
            ][: 3 if fixed else 4]
        )

    def _product(self, by, depth, fixed):
        group = self.pick(by)
        axis = GROUPS.index(group)
        text, value = self.expression(by, depth, fixed)
        matrix = self.matrices[group]
        last = np.moveaxis(value, axis, -1)
        if self.pick([True, False]):
            return f"(M{group} @ {text})", np.moveaxis(last @ matrix.T, -1, axis)
        return f"({text} @ M{group})", np.moveaxis(last @ matrix, -1, axis)

    def _sum(self, by, depth, fixed):
        group = self.pick(g for g in GROUPS if g not in by)
        text, value = self.expression("".join(sorted(by + group)), depth, fixed)
        return f"sum({text}, {group})", value.sum(axis=GROUPS.index(group), keepdims=True)

    def _reduction(self, by, depth, fixed):
        name = self.pick(["sum", "min", "max"])
        text, value = self.expression(self.pick(SHAPES[1:]), depth, fixed)
        return f"{name}({text})", getattr(np, name)(value, keepdims=True)

    def _member(self, by, depth, fixed):
        whole = self.pick(SHAPES[1:])
        name = ("p" if fixed else "x") + whole
        text, value = self.pick(zip(self.members(name, whole), self.values[name].flat, strict=True))
        return text, np.full(self.shape(""), value)

    def problem(self, **tables):
        given = {"groups": self.groups, "parameters": self.parameters, "states": self.states}
        return ocp.Problem.from_dict({"time": {"end": 1}, **given, **tables})


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_are_numpys(seed):
    writer = Writer(seed)
    written = {by: writer.expression(by, 4) for by in SHAPES}
    problem = writer.problem(dynamics={f"x{by}": text for by, (text, _) in written.items()})
    for kind in (ca.SX, ca.MX):
        found = rates(problem, kind)
        for by, (text, value) in written.items():
            own = [found[name] for name in writer.members(f"x{by}", by)]
            assert own == approx(value.ravel(), rel=1e-10, abs=1e-12), (kind, text)


@pytest.mark.parametrize("seed", range(10))
def test_random_parameters_are_numpys(seed):
    writer = Writer(seed)
    written = {by: writer.expression(by, 3, fixed=True) for by in SHAPES}
    writer.parameters |= {f"q{by}": text for by, (text, _) in written.items()}
    found = writer.problem(dynamics={f"x{by}": f"q{by}" for by in SHAPES}).parameters
    for by, (text, value) in written.items():
        own = [found[name] for name in writer.members(f"q{by}", by)]
        assert own == approx(value.ravel(), rel=1e-10, abs=1e-12), text


@KINDS
@pytest.mark.parametrize("seed", range(5))
def test_flows_of_single_members_add_to_those_of_the_group(seed, kind):
    writer = Writer(seed)
    writer.states["y"] = {"value": 0, "by": ["a", "b"]}
    sources = writer.members("xab", "ab")
    targets = writer.members("y", "ab")
    whole, moved = writer.expression("ab", 2)
    (single, amount), (entering, added), (leaving, lost) = (
        writer.expression("", 2) for _ in range(3)
    )
    flows = {
        f"{sources[0]} -> {targets[-1]}": single,
        "xab -> y": whole,
        f"-> {sources[-1]}": entering,
        f"{targets[0]} ->": leaving,
    }
    dynamics = {f"x{by}": f"-x{by}" for by in SHAPES}
    found = rates(writer.problem(flows=flows, dynamics=dynamics), kind)
    x = (-moved - writer.values["xab"]).ravel()
    y = moved.flatten()
    x[0] -= amount.item()
    y[-1] += amount.item()
    x[-1] += added.item()
    y[0] -= lost.item()
    assert [found[name] for name in sources + targets] == approx([*x, *y], rel=1e-10, abs=1e-12)


TOWNS = 90
ROUTES = np.diag(np.linspace(0.2, 1, TOWNS - 1), -1) - np.eye(TOWNS)
START = np.linspace(1, 2, TOWNS)
FAR = "routes[t3,t70]"


def network(product="routes @ x", **tables):
    """Each town sends only to the next. It is large enough for its zeros to be left out."""
    problem = ocp.Problem.from_dict(
        {
            "time": {"end": 1},
            "groups": {"town": [f"t{i}" for i in range(TOWNS)]},
            "parameters": {"routes": ROUTES.tolist(), "link": 0} | tables.pop("parameters", {}),
            "states": {"x": START.tolist()},
            "dynamics": {"x": product},
            **tables,
        }
    )
    assert problem.model.derived(Equations).kind is ca.MX
    assert len(problem.model.nonzeros["routes"]) == np.count_nonzero(ROUTES)
    return problem


def with_far_route(value):
    routes = ROUTES.copy()
    routes[3, 70] = value
    return routes


def final(value):
    return expm(with_far_route(value)) @ START


@KINDS
@pytest.mark.parametrize("value", [0, 0.6])
def test_a_sparse_matrix_multiplies_from_either_side(kind, value):
    routes = with_far_route(value)
    problem = network("routes @ x + (x^2) @ routes").with_values({FAR: value})
    assert [*rates(problem, kind).values()] == approx(routes @ START + START**2 @ routes)


def test_a_zero_that_is_given_a_value_counts_and_leaves_the_original_alone():
    problem = network()
    for one, value in ((problem, 0), (problem.with_values({FAR: 0.6}), 0.6), (problem, 0)):
        assert ocp.simulate(one)["x"][-1] == approx(final(value), rel=1e-6)


def test_a_scan_gives_a_zero_its_values():
    values = [0, 0.3, 0.6]
    found = ocp.scan(network(), {FAR: values}, "x[t3]").values
    assert found == approx([final(value)[3] for value in values], rel=1e-6)


def test_a_scan_reaches_a_zero_through_another_parameter():
    routes = ROUTES.tolist()
    routes[3][70] = "link"
    values = [0, 0.3, 0.6]
    found = ocp.scan(network(parameters={"routes": routes}), {"link": values}, "x[t3]").values
    assert found == approx([final(value)[3] for value in values], rel=1e-6)


def test_uncertainty_gives_a_zero_its_samples():
    problem = network(objective={"terminal": "x[t3]"}, uncertainty={FAR: {"uniform": [0.2, 0.8]}})
    found = ocp.uncertainty(problem, samples=8)
    truth = [final(value)[3] for value in found.inputs[:, 0]]
    assert found.simulated.totals[:, 0, 0] == approx(truth, rel=1e-5)


@pytest.mark.parametrize(
    ("parameters", "total"),
    [
        ({"k": {"value": 1, "by": [*"abcd"]}}, "sum(k)"),
        ({f"k{g}": {"value": 1, "by": g} for g in "abcd"}, "sum(sum(ka*kb*kc*kd, a))"),
    ],
)
def test_a_crossing_of_a_billion_members_is_refused_before_it_is_made(parameters, total):
    tables = {
        "time": {"end": 1},
        "groups": {g: [f"{g}{i}" for i in range(200 + k)] for k, g in enumerate("abcd")},
        "parameters": parameters,
        "states": {"x": 1},
        "dynamics": {"x": f"-{total}*x"},
    }
    tracemalloc.start()
    try:
        with pytest.raises(ocp.InputError, match="limit of"):
            ocp.Problem.from_dict(tables)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
