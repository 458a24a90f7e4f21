"""Which variables each stage needs, so that it depends on the one before it alone.

A stage has the vector (states at its start, carried variables, own variables).
A variable is own in the first stage that uses it, and is carried on to the last: the value of
a step, the end of a ramp, a switching time. Shorter vectors are padded with zeros.
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Index, group_indices
from ocp.solver.direct.transcription.triplets import Triplets


def _ranks(stages: Index, count: int) -> Index:
    """Numbers the items of each stage from zero."""
    ranks = np.empty(len(stages), int)
    ranks[np.argsort(stages, kind="stable")] = group_indices(np.bincount(stages, None, count))[1]
    return ranks


def _row_stages(linear: Triplets, first: Index) -> Index:
    """For each entry, the first stage that can have all the variables of its row."""
    stages = np.zeros(linear.rows.max(initial=-1) + 1, int)
    np.maximum.at(stages, linear.rows, first[linear.columns])
    return stages[linear.rows]


class StageVectors:
    """The first variables are the free initial values, of the states `initial`.

    `uses` has a row for each stage. Each of the `linear` rows joins the first stage that can
    have all its variables.
    """

    def __init__(
        self,
        count: int,
        states: int,
        variables: int,
        initial: Index,
        uses: Triplets,
        *linear: Triplets,
    ) -> None:
        self.count = count
        self.initial = initial
        first = np.full(variables, count - 1)
        last = np.zeros(variables, int)
        first[: len(initial)] = 0
        np.minimum.at(first, uses.columns, uses.rows)
        np.maximum.at(last, uses.columns, uses.rows)
        for rows in linear:
            np.maximum.at(last, rows.columns, _row_stages(rows, first))
        spans = np.maximum(last - first, 0) + 1
        variable, later = group_indices(spans)
        stage = first[variable] + later
        carried = np.flatnonzero(later)
        of_initial, own = np.split(np.flatnonzero(later == 0), [len(initial)])
        places = np.empty(len(variable), int)
        places[of_initial] = initial
        places[carried] = states + _ranks(stage[carried], count)
        self.handed = int(places[carried].max(initial=states - 1)) + 1  # what a stage hands on
        places[own] = self.handed + _ranks(stage[own], count)
        self.width = int(places[own].max(initial=self.handed - 1)) + 1
        self._places = places
        self._offsets = np.cumsum(spans) - spans - first
        self.homes = first * self.width + self.place(first, np.arange(variables))
        self.carries = (stage[carried] - 1, places[carried], places[carried - 1])
        self.padding = np.ones((count, self.width - self.handed), bool)
        self.padding[stage[own], places[own] - self.handed] = False
        self._first = first

    def place(self, stages: Index, variables: Index) -> Index:
        return np.asarray(self._places[self._offsets[variables] + stages])

    def squares(self, linear: Triplets) -> Triplets:
        """From weights on the linear rows A to the stages' matrices A' diag(weights) A, flat."""
        order = np.argsort(linear.rows, kind="stable")
        rows = linear.rows[order]
        columns = linear.columns[order]
        values = linear.values[order]
        one, nth = group_indices(np.bincount(rows)[rows])
        other = np.searchsorted(rows, rows[one]) + nth
        stage = _row_stages(linear, self._first)[order]
        places = self.place(stage, columns)
        flat = (stage[one] * self.width + places[one]) * self.width + places[other]
        return Triplets(flat, rows[one], values[one] * values[other])
