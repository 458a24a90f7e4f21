"""One step of many runs, and how long it may be.

A step is the events of its first half, then the drift of all of it, and then the events of its
second half. Few events are drawn one by one, and so exactly. Many are drawn in a leap, one channel
after another. The second half takes the channels in reverse order, which makes the error of the
splitting of second order in distribution, whatever the counts (Strang, 1968).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Index
from ocp.numerics.chance.network import Channel, Network
from ocp.numerics.evaluation import at_points

# A step's error is held to this share of the spread among the runs, within these shares of a state.
_OF_THE_SPREAD = 5e-4
_RELATIVE = (1e-6, 1.5e-3)
_FORGOTTEN = 6  # times that error is allowed in a passage, since it leaves with the people
_SMALL = 1e-2  # of a continuous state's size: below that, its error is absolute
_OWN_PACE = 0.25  # the most events that one individual may set off in one flow, in a step

# How many leave, of those at the source (None for the outside), under a cumulative hazard.
Draw = Callable[[Array | None, Array], Array]


def expected(people: Array | None, hazard: Array) -> Array:
    return hazard if people is None else -people * np.expm1(-hazard)


def by_chance(random: np.random.Generator, people: Array | None, hazard: Array) -> Array:
    """No more can leave than are there."""
    if people is None:
        return np.asarray(random.poisson(hazard))
    return np.asarray(random.binomial(people.astype(np.int64), -np.expm1(-hazard)))


@dataclass(frozen=True)
class Batch:
    """Some runs on one `segment` of a policy. `t` is a column, and `p` may be shared."""

    network: Network
    z: Array
    t: Array
    segment: Array
    p: Array

    def __getitem__(self, rows: Index) -> Batch:
        """A copy."""
        p = self.p if self.p.ndim == 1 else self.p.take(rows, 0)
        return Batch(self.network, self.z.take(rows, 0), self.t.take(rows, 0), self.segment, p)

    def later(self, by: Array) -> Batch:
        """It shares the `z` of this one."""
        return Batch(self.network, self.z, self.t + by, self.segment, self.p)

    def values(self, function: ca.Function, *more: Array) -> list[Array]:
        return at_points(function, self.z, self.t, self.segment, self.p, *more)

    def drift(self, h: Array) -> None:
        self.z[:] = self.values(self.network.drift, h)[0]


def _move(z: Array, channel: Channel, hazard: Array, draw: Draw) -> None:
    moved = draw(z[:, channel.sources] if channel.sources else None, hazard)
    if channel.sources:
        z[:, channel.sources] -= moved
    if channel.targets:
        z[:, channel.targets] += moved


def leap(draw: Draw, batch: Batch, span: Array, reverse: bool) -> None:
    """A steady hazard is drawn exactly. Any other takes two draws, of which the second makes up for
    what the first left out (the trapezoidal leap of Hu, Li and Min, 2011)."""
    channels = batch.network.channels
    for channel in reversed(channels) if reverse else channels:
        (hazard,) = batch.values(channel.hazard)
        if channel.steady:
            _move(batch.z, channel, hazard * span, draw)
            continue
        _move(batch.z, channel, hazard * (span / 2), draw)
        (after,) = batch.values(channel.hazard)
        _move(batch.z, channel, np.maximum(2 * after - hazard, 0) * (span / 2), draw)


class Clocks:
    """For each run and flow, the integrated rate that is `left` until its next event.

    This is the next reaction method of Anderson (2007). Each clock has a stream of its own, from
    SplitMix64 (Steele, Lea and Flood, 2014). So under two policies, the nth event of a flow in a
    run has the same random number, and their runs stay close (Rathinam et al., 2010).
    """

    def __init__(self, runs: int, flows: int, random: np.random.Generator) -> None:
        self._streams = random.integers(0, 2**64, (runs, flows), np.uint64)
        self.left = random.standard_exponential((runs, flows))

    def wind(self, runs: Index, flows: Index) -> None:
        cells = runs * self.left.shape[1] + flows
        bits = self._streams.take(cells) + np.uint64(0x9E3779B97F4A7C15)
        self._streams.put(cells, bits)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        bits ^= bits >> np.uint64(31)
        self.left.put(cells, -np.log(((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52))

    def next_events(self, runs: Index, rates: Array, span: Array) -> tuple[Index, Index, Array]:
        """Which of these `runs` have an event within their `span`; its flow; and the wait."""
        left = self.left.take(runs, 0)
        waits = left / rates
        flows = waits.argmin(axis=1)
        wait = np.minimum(waits[np.arange(len(runs)), flows], span)
        self.left[runs] = np.maximum(left - rates * wait[:, None], 1e-300)
        fired = np.flatnonzero(wait < span)
        self.wind(runs[fired], flows[fired])
        return fired, flows[fired], wait[fired]


def step(batch: Batch, h: Array, events: Callable[[Batch, Array, bool], None]) -> None:
    """`events` gets the runs at the middle of each half, its length, and whether it is the last."""
    events(batch.later(h * 0.25), h / 2, False)
    batch.drift(h)
    events(batch.later(h * 0.75), h / 2, True)


def _mean_step(batch: Batch, h: Array) -> Batch:
    """A step with each draw replaced by its mean."""
    batch = replace(batch, z=batch.z.copy())
    step(batch, h, partial(leap, expected))
    return batch.later(h)


def suited_steps(batch: Batch, h: Array, sizes: Array) -> Array:
    """The step for each run, from the difference between one mean step of `h` and two of half.

    An empty compartment is given one individual, since one may arrive at any time. Where the means
    are at rest, the step is bounded by the pace of an individual's own events.
    """
    network = batch.network
    nx = network.nx
    spread = batch.z[:, :nx].std(axis=0)
    batch = replace(batch, z=batch.z.copy())
    batch.z[:, network.counted] = batch.z[:, network.counted].clip(1)
    whole = _mean_step(batch, h).z[:, :nx]
    halves = _mean_step(_mean_step(batch, h / 2), h / 2).z[:, :nx]
    size = np.maximum(np.abs(batch.z[:, :nx]), np.abs(halves))
    size += np.where(network.is_counted, 0, _SMALL * sizes)
    spread = np.maximum(spread, np.sqrt(size) * network.is_counted)
    allowed = np.clip(_OF_THE_SPREAD * spread, _RELATIVE[0] * size, _RELATIVE[1] * size)
    allowed *= np.where(network.is_passage, _FORGOTTEN, 1)
    error = np.nan_to_num((np.abs(whole - halves) / allowed).max(axis=1, keepdims=True), nan=1e3)
    (pace,) = batch.values(network.pace)
    return np.asarray(np.fmin(h * error.clip(1e-9, 1e3) ** (-1 / 3), _OWN_PACE / pace))
