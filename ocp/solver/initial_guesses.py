"""Initial guesses: simple policies, simulated and ranked. Neither method's answer enters."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, merged, peak, running_integral
from ocp.numerics.integration import Path, integrate, objective_of, rows_for
from ocp.numerics.scaling import Scales, measure_scales, violations
from ocp.numerics.system import System
from ocp.solver.user_guess import guessed_columns, path_from

_SHARES = (0.5, 0.1, 0.9)  # of the way from a control's lower bound to its upper
_SEARCHED = 6  # controls; with more, trying each costs more than it saves
_REACHES = (4, 16, 1, 100, 0.1)  # in turn, for a control with no bound: its size is not known
_TIMES = np.concatenate([[0], np.geomspace(1e-4, 0.02, 12)[:-1], np.linspace(0.02, 1, 80)])


def _policy(system: System, shares: Array, reach: float = 1) -> Array:
    """Control values at `shares` of their range. A missing bound is put `reach` away."""
    low = np.where(np.isfinite(system.low), system.low, np.minimum(system.high, reach) - 2 * reach)
    high = np.where(np.isfinite(system.high), system.high, np.maximum(low, -reach) + 2 * reach)
    return np.asarray(low + shares * (high - low))


def _rows(system: System, end: float) -> tuple[Array, Array]:
    """The times of a trial path, which are denser at the start, and their segments' middles."""
    return rows_for(system, system.problem.start + _TIMES * (end - system.problem.start))


def _simulate(system: System, values: Array, end: float, x0: Array | None = None) -> Path:
    """The path under `values`, whose rows divide the horizon equally."""
    start = system.problem.start
    t, middle = _rows(system, end)
    piece = ((middle - start) / (end - start) * len(values)).astype(int)
    return integrate(system, t, np.clip(values[piece], *system.bounds(middle)), x0, rtol=1e-5)


def _merit(system: System, path: Path, scales: Scales) -> tuple[float, float]:
    excess = system.running_and_path(path.x, path.u, path.clock)[1]
    final = system.endpoint(path.x[-1], path.clock[-1])[0][1:]
    broken = (peak(violations(excess, system.path_equal)) / scales.path).sum()
    broken += (violations(final, system.final_equal) / scales.final).sum()
    merit = np.nan_to_num([broken, objective_of(system, path)], nan=np.inf)
    return round(float(merit[0]), 3), float(merit[1])


def _ranked(system: System, paths: list[Path], scales: Scales) -> list[Path]:
    """By `_merit`. But where a cap on the states matters, a path that is never near it comes last.

    It has put the epidemic out, and its derivatives say nothing of one that fills the hospitals.
    """
    on_states = ~system.path_uses[1].any(axis=1)
    excess = [
        system.running_and_path(p.x, p.u, p.clock)[1].max(axis=0) / scales.path for p in paths
    ]
    matters = on_states & (np.max(excess, axis=0, initial=0) > 0)
    dormant = {id(path): (e[matters] < -0.8).any() for path, e in zip(paths, excess, strict=True)}
    return sorted(paths, key=lambda path: (dormant[id(path)], _merit(system, path, scales)))


def _is_bounded(path: Path) -> bool:
    """Whether a path is fit to scale the states by: it is complete, and is not blowing up."""
    sizes, earlier = peak(path.x), peak(path.x[: 2 * len(path.t) // 3])
    exploding = (sizes > 1e5 * np.abs(path.x[0]).max()) & (sizes > 100 * earlier) & (earlier > 0)
    return path.complete and not exploding.any()


def constant_paths(system: System, end: float) -> list[Path]:
    """With every control in the middle of its range, near its lower bound, and near its upper."""
    policies = dict.fromkeys(tuple(_policy(system, np.array(share))) for share in _SHARES)
    return [_simulate(system, np.array([values]), end) for values in policies]


def constant_guesses(
    system: System, end: float | None = None, halvings: int = 3
) -> tuple[list[Path], Scales]:
    """Paths under constant controls, the most promising first, and the sizes that they show.

    A user's `guess` goes first. If no path can be integrated, a free final time is brought forward;
    and failing that, the states are held constant.
    """
    end = system.problem.end.guess if end is None else end
    t, middle = _rows(system, end)[0], _policy(system, np.array(_SHARES[0]))
    guessed = guessed_columns(system, t)
    tried = [path_from(system, t, guessed, middle)] if guessed else []
    tried += constant_paths(system, end)
    paths = [path for path in tried if _is_bounded(path)]
    earlier = (end + system.problem.end.low) / 2
    if not paths and end - earlier > 1e-2 * (end - system.problem.start) and halvings:
        return constant_guesses(system, earlier, halvings - 1)
    spare = (_simulate(system, _policy(system, np.array([[s]])), end) for s in (1, 0, 1e-2, 1e-4))
    paths = paths or list(itertools.islice(filter(_is_bounded, spare), 1))
    paths = paths or [replace(path, x=np.tile(system.x0, (len(path.t), 1))) for path in tried]
    sizes = [measure_scales(system, path.x, path.u, path.clock, None) for path in paths]
    widest = replace(
        sizes[0],
        states=np.max([peak(path.x) for path in paths], axis=0),
        controls=np.max([size.controls for size in sizes], axis=0),
        objective=sorted(size.objective for size in sizes)[len(sizes) // 2],
    )
    widest.states[widest.states == 0] = 1
    keep = int(bool(guessed) and paths[0] is tried[0])
    paths[keep:] = _ranked(system, paths[keep:], widest)
    best = measure_scales(system, paths[0].x, paths[0].u, paths[0].clock, widest)
    states = np.maximum(best.states, 1e-3 * np.minimum(widest.states, best.states.max()))
    return paths, replace(best, states=states, controls=widest.controls)


def guess_from(system: System, other: Path) -> tuple[list[Path], Scales] | None:
    """As `constant_guesses`, with the policy of `other` stretched to this problem's horizon."""
    t, middle = _rows(system, system.problem.end.guess)
    times = other.t[0] + (t - t[0]) * ((other.t[-1] - other.t[0]) / (t[-1] - t[0]))
    u = np.reshape([np.interp(times, other.t, values) for values in other.u.T], (-1, len(t))).T
    path = integrate(system, t, np.clip(u, *system.bounds(middle)), rtol=1e-5)
    return (
        ([path], measure_scales(system, path.x, path.u, path.clock, None))
        if _is_bounded(path)
        else None
    )


def with_first(system: System, first: Path | None) -> tuple[list[Path], Scales] | None:
    """As `constant_guesses`, from a path of this very problem."""
    if not (first and _is_bounded(first)):
        return None
    return [first], measure_scales(system, first.x, first.u, first.clock, None)


def coordinate_search(system: System, path: Path) -> Path:
    """A constant policy with each control in turn moved near a bound, if that does better."""
    guessed = system.problem.model.guesses or any(c.guess is not None for c in system.controls)
    if guessed or system.nu > _SEARCHED or not path.complete:
        return path
    values, end = path.u[len(path.t) // 2], float(path.t[-1])
    for j in np.flatnonzero(system.pointwise):
        for share in (0.01, 0.99):
            moved = np.where(np.arange(system.nu) == j, _policy(system, np.array(share)), values)
            trial = _simulate(system, moved[None], end)
            if _is_bounded(trial) and objective_of(system, trial) < objective_of(system, path):
                path, values = trial, moved
    return path


def random_guesses(system: System, scales: Scales) -> Iterator[Path]:
    """An endless, seeded series of paths under policies with a few steps."""
    random = np.random.default_rng(0)
    problem = system.problem
    opening = [[0, 1, 0], [1, 0], [0, 1], [0, 0, 1, 0], [0, 1, 0, 0]]
    for reach in itertools.cycle(_REACHES):
        if opening:
            shares = 0.02 + 0.96 * np.array(opening.pop(0))[:, None] * np.ones(system.nu)
        else:
            shares = random.beta(0.6, 0.6, (random.integers(1, 7), system.nu))
        length = (problem.end.guess - problem.start) * 3 ** random.uniform(-1, 1)
        end = float(np.clip(problem.start + length, problem.end.low, problem.end.high))
        x0 = system.x0 + scales.states * random.uniform(-0.5, 0.5, system.nx)
        path = _simulate(
            system, _policy(system, shares, reach), end, x0.clip(system.x_low, system.x_high)
        )
        if not _is_bounded(path):
            path = replace(path, x=np.tile(path.x[0], (len(path.t), 1)))
        yield path


def straight_guess(system: System, path: Path, scales: Scales) -> Path | None:
    """States in a straight line to the nearest that meet the final constraints, if there are any.

    Those that the constraints leave alone stay on `path`, and so do the controls.
    """
    named = np.arange(system.nx) < len(system.problem.states)
    end, moved = path.x[-1].copy(), np.zeros(system.nx, bool)
    for _ in range(5):
        values, slopes = (part[1:] for part in system.endpoint(end, path.clock[-1]))
        broken = violations(values, system.final_equal) > 0
        slopes = (slopes[:, :-1] * scales.states * named)[broken]
        if not (slopes.any() and np.isfinite(slopes).all() and np.isfinite(values).all()):
            break
        norms = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        end -= np.linalg.lstsq(slopes / norms, values[broken] / norms[:, 0])[0] * scales.states
        moved |= slopes.any(axis=0)
    share = ((path.t - path.t[0]) / np.ptp(path.t))[:, None]
    x = np.where(moved, path.x[0] + share * (end - path.x[0]), path.x)
    return replace(path, x=x) if moved.any() else None


def graded_edges(system: System, paths: list[Path], sizes: Array, count: int) -> Array:
    """About `count` intervals, with every break: shorter near both ends and where `paths` bend.

    The paths have the same times.
    """
    t, rows = np.unique(paths[0].t, return_index=True)
    share, sizes = (t - t[0]) / (t[-1] - t[0]), np.max([sizes, *(peak(p.x) for p in paths[1:])], 0)
    x = np.hstack([path.x[rows] / sizes for path in paths])
    density = np.abs(np.gradient(np.gradient(x, share, axis=0), share, axis=0)).max(axis=1) ** (
        1 / 3
    )
    density = density / max(running_integral(share, density)[-1], 1e-9)
    density += 0.6 + 0.06 / (1.02 - share) + 0.03 / (0.02 + share)
    mass = running_integral(share, density)
    knots = np.array([t[0], *system.problem.breaks(t[-1]), t[-1]])
    marks = np.interp(knots, t, mass)
    edges = [knots[:1]]
    for i, part in enumerate(np.diff(marks) / mass[-1] * count):
        inner = np.linspace(marks[i], marks[i + 1], max(1, round(part)) + 1)[1:-1]
        edges += [np.interp(inner, mass, t), knots[i + 1 : i + 2]]
    even, marks = np.concatenate(edges), np.array(system.problem.landmarks)
    apart = np.abs(marks[:, None] - even).min(axis=1) > 1e-8 * (t[-1] - t[0])
    return merged(even, marks[apart & (marks < t[-1])])


def with_last_layer(edges: Array, shares: list[float]) -> Array:
    """Extra edges at these shares of the last interval, counted from its end.

    Costates vanish at a free end, and the controls can fall off there in a very thin layer.
    """
    return merged(edges, edges[-1] - (edges[-1] - edges[-2]) * np.array(shares))


def extreme_paths(system: System) -> list[Path]:
    """The paths with every control at its lower bound, in the middle, and at its upper bound."""
    policies = [_policy(system, np.array([[share]])) for share in (0.5, 0.0, 1.0)]
    return [_simulate(system, policy, system.problem.end.guess) for policy in policies]
