"""What has been done already: the [past] of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ocp.model.language.entry import Entry

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Record:
    """From `start` until `now`, the `controls` were straight between the times `t`.

    A control that it lacks was off. `values` holds the decided and the free initial values that are
    settled. With `new_steps`, steps count from now, and none is under way.
    """

    entry: Entry
    start: float
    now: float
    t: NDArray[np.float64]
    controls: Mapping[str, NDArray[np.float64]]
    values: Mapping[str, float]
    new_steps: bool = False

    def check(self, start: float, end: float, step: float | None) -> None:
        """Raises unless it suits this horizon, and this `step` of discrete time."""
        until = self.entry["until"]
        if start != self.start:
            raise self.entry.error(
                f"the record begins at {self.start:g}, so the start cannot move to {start:g}",
                "leave the start as it is",
            )
        if not start < self.now < end:
            raise until.error(
                f"the past ends at {self.now:g}, which is not within the horizon",
                f"give an `until` between the start, {start:g}, and the end, {end:g}",
            )
        count = (self.now - start) / step if step else 0
        if abs(count - round(count)) > 1e-9 * count:
            raise until.error(
                f"{self.now:g} falls between two steps of {step:g}",
                "choose a whole number of steps",
            )
