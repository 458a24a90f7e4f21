"""Samples of the uncertain inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import special

from ocp.files.sheet import read_sheet
from ocp.model.problem import Problem
from ocp.model.reading.distributions import arguments
from ocp.model.reading.joint_samples import joint_columns
from ocp.numerics.arrays import Array, Index
from ocp.numerics.sampling import latin_hypercube


def _triangular(q: Array, low: float, mode: float, high: float) -> Array:
    rising = low + np.sqrt(q * (high - low) * (mode - low))
    falling = high - np.sqrt((1 - q) * (high - low) * (high - mode))
    return np.where(q * (high - low) <= mode - low, rising, falling)


def _beta(q: Array, mean: float, sd: float) -> Array:
    weight = mean * (1 - mean) / sd**2 - 1
    return np.asarray(special.betaincinv(mean * weight, (1 - mean) * weight, q))


QUANTILES: dict[str, Callable[..., Array]] = {
    "uniform": lambda q, low, high: low + q * (high - low),
    "triangular": _triangular,
    "normal": lambda q, mean, sd: mean + sd * special.ndtri(q),
    "lognormal": lambda q, median, sigma: median * np.exp(sigma * special.ndtri(q)),
    "gamma": lambda q, mean, sd: special.gammaincinv((mean / sd) ** 2, q) * sd**2 / mean,
    "beta": _beta,
}


class InputSampler:
    """The file's distributions and joint samples, but for the inputs that the user has set.

    The file `joint` replaces the table's joint samples. Uniform `ranges` win over joint samples,
    and those over a distribution.
    """

    def __init__(
        self,
        problem: Problem,
        joint: Path | None = None,
        ranges: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        spec = problem.model.uncertainty
        scope = problem.model.scope
        ranges = ranges or {}
        columns = spec.joint if spec else {}
        self.warnings: list[str] = []
        if joint:
            sheet = read_sheet(joint, scope.names("parameter", "state"))
            columns = joint_columns(sheet, scope)
            self.warnings = sheet.warnings
        taken = {
            *problem.settings,
            *(member for name in ranges for member in problem.members(name)),
        }
        self.joint = {
            name: np.array(values) for name, values in columns.items() if name not in taken
        }
        self.single = {
            name: (found.kind, arguments(found, problem.constant))
            for name, found in (spec.distributions if spec else {}).items()
            if name not in taken and name not in self.joint
        }
        self.single |= {name: ("uniform", list(ends)) for name, ends in ranges.items()}
        self.names = [*self.single, *self.joint]

    @property
    def rows(self) -> int:
        """Of the joint samples."""
        return len(next(iter(self.joint.values()), ()))

    def drop_repeats(self) -> None:
        """Keeps the first of equal joint samples, such as a Markov chain leaves when it stays."""
        if self.joint:
            table = np.column_stack([*self.joint.values()])
            firsts = np.sort(np.unique(table, axis=0, return_index=True)[1])
            self.joint = {name: values[firsts] for name, values in self.joint.items()}

    def draws_behind(self, samples: Array) -> Index:
        """A number for each of the `samples`. Those that repeat a joint sample share theirs."""
        if not self.joint:
            return np.arange(len(samples))
        return np.unique(samples[:, len(self.single) :], axis=0, return_inverse=True)[1].ravel()

    def sample(self, count: int, seed: int) -> Array:
        """A Latin hypercube. One of its columns picks the rows of the joint samples.

        No row is picked twice while there are enough of them.
        """
        cube = latin_hypercube(count, len(self.single) + bool(self.joint), seed)
        columns = [
            QUANTILES[kind](q, *numbers)
            for (kind, numbers), q in zip(self.single.values(), cube.T, strict=False)
        ]
        if self.joint:
            picked = (cube[:, -1] * self.rows).astype(int)
            if count <= self.rows:
                stratum, within = np.divmod(cube[:, -1] * count, 1)
                first = stratum * self.rows // count
                beyond = (stratum + 1) * self.rows // count
                picked = (first + within * (beyond - first)).astype(int)
            columns += [values[picked] for values in self.joint.values()]
        return np.column_stack(columns) if columns else np.zeros((count, 0))
