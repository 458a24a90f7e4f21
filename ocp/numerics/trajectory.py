"""A trajectory as a table of rows, and the rows that a problem needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.events import SAME_TIME, Event
from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import between_rows
from ocp.numerics.system import System


@dataclass(frozen=True)
class Trajectory:
    """States along controls that are straight between rows. A jump is two rows with one time.

    `totals` holds the integrals so far of the running objective (as minimised), the cost, the
    burden and each outcome. Rows that the integrator could not reach are NaN. The last row's clock
    belongs to the interval before it, and `end_clock` to the final instant itself.
    """

    t: Array
    x: Array
    u: Array
    clock: Array
    totals: Array
    end_clock: Array
    reactions: tuple[Event, ...] = ()  # what the states set off

    @property
    def complete(self) -> bool:
        return bool(np.isfinite(self.x[-1]).all() and np.isfinite(self.totals[-1]).all())


def objective_of(system: System, path: Trajectory) -> float:
    """The objective along `path`, as minimised."""
    return float(path.totals[-1, 0] + system.end_values(path.x[-1], path.end_clock)[0])


def amounts_of(system: System, path: Trajectory, p: Array | None = None) -> Array:
    """The cost, the burden and each outcome, with what is counted at the end."""
    amounts = path.totals[-1, 1:].copy()
    if function := system.equations.final_amounts:
        (final,) = at_points(function, path.x[-1:], path.end_clock, system.p if p is None else p)
        amounts[:2] += final[0]
    return amounts


def row_sides(system: System, t: Array) -> Array:
    """For each row, a time within the interval that it belongs to: the one after it, if any.

    In discrete time, that is the step which begins at the row.
    """
    if system.problem.model.step:
        return t + SAME_TIME * system.horizon
    if t[0] == t[-1]:
        return t
    middles = (t[1:] + t[:-1]) / 2
    after = np.append(middles, t[-1])
    sides = np.where(after > t, after, np.append(t[0], middles))
    # A row that is doubled at an end has no interval of its own.
    sides[t == t[0]] = middles[t.searchsorted(t[0], "right") - 1]
    sides[t == t[-1]] = middles[t.searchsorted(t[-1]) - 1]
    return sides


def row_clock(system: System, t: Array) -> Array:
    """The clock at each row. In discrete time, each row is an instant."""
    return system.clock(t, None if system.problem.model.step else row_sides(system, t))


def rows_for(system: System, grid: Array) -> Array:
    """The times of `grid`, with the landmarks, and with two rows wherever something may jump."""
    problem = system.problem
    close = SAME_TIME * (grid[-1] - grid[0])
    instants = sorted({event.t for event in problem.events if event.t <= grid[-1] + close})
    if problem.steps:
        steps = np.array([t for t in problem.steps if t <= grid[-1] + close])
        return np.sort(np.append(steps, steps[steps.searchsorted(np.array(instants) - close)]))
    if marks := [t for t in problem.landmarks if grid[0] < t < grid[-1]]:
        grid = np.sort(np.append(grid, np.setdiff1d(marks, grid)))
    breaks = np.array(problem.breaks(float(grid[-1])))
    if len(breaks):
        nearest = np.interp(grid, breaks, np.arange(len(breaks))).round().astype(int)
        apart = np.abs(grid - breaks[nearest]) > close
        apart[[0, -1]] = True
        grid = np.sort(np.concatenate([grid[apart], breaks, breaks]))
    for end in (grid[0], grid[-1]) if instants else ():
        if min(abs(instants[0] - end), abs(instants[-1] - end)) <= close:
            grid = np.sort(np.append(grid[grid != end], [end, end]))
    return grid


def with_rows(t: Array, u: Array, times: Array) -> tuple[Array, Array]:
    """The same controls, with a row at each of these `times` too."""
    extra = np.setdiff1d(times, t)
    after = t.searchsorted(extra)
    return np.insert(t, after, extra), np.insert(u, after, between_rows(t, u, extra, extra), axis=0)
