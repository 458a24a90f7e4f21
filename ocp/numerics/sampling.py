"""Latin hypercube samples."""

from __future__ import annotations

import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array

MAX_SAMPLES = 1_000_000
MAX_VALUES = 50_000_000


def check_count(count: int, width: int, least: int, seed: int) -> None:
    most = min(MAX_SAMPLES, MAX_VALUES // max(width, 1))
    if not least <= count <= most:
        raise InputError(
            f"{count:,} samples of {width} inputs cannot be used\n"
            f"    choose from {least} to the limit of {most:,}"
        )
    if seed < 0:
        raise InputError(f"the seed is {seed}\n    choose a whole number, 0 or more")


def latin_hypercube(count: int, width: int, seed: int) -> Array:
    """Each column has one value in each of `count` equal parts of (0, 1).

    It is written out here because importing `scipy.stats` takes longer than most analyses.
    """
    random = np.random.default_rng(seed)
    parts = random.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T
    return np.asarray((parts + random.uniform(1e-9, 1 - 1e-9, parts.shape)) / count)
