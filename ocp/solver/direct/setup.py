"""The choices behind one NLP: the mesh, the controls' shapes and the scales."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.scaling import Scales
from ocp.solver.direct.blocks import Blocks
from ocp.solver.form.compartments import Compartments
from ocp.solver.form.mesh import Edge, Mesh
from ocp.solver.form.ocp import Ocp
from ocp.solver.options import Options
from ocp.solver.tuning import MESH, NLP


class Shape(IntEnum):
    """How a control is written in the NLP's variables."""

    NODAL = 0  # a value at every collocation point: for one with curvature in the Hamiltonian
    HELD = 1  # constant on each step; or on each interval, for the first look at a linear control
    RAMP = 2  # straight on each interval, and continuous between knots: too few values to chatter


@dataclass(frozen=True)
class Setup:
    """`timings` are those of `Phases`, as they are on this mesh."""

    ocp: Ocp
    options: Options
    mesh: Mesh
    timings: Array
    shapes: Index
    linear: Mask  # the controls in which the Hamiltonian is linear
    scales: Scales
    compartments: Compartments
    floating: bool = False  # every knot moves in proportion to a free end, as a first estimate
    radius: float = math.inf  # how far a timing may move, as a share of its size
    distance: float = 1e-5  # the error of a warm start's guess

    @property
    def blocks(self) -> Blocks:
        return self.ocp.equations.scalar.derived(Blocks)

    @property
    def is_large(self) -> bool:
        return self.ocp.nx > MESH.large_states

    @property
    def switches(self) -> int:
        return int((self.mesh.kinds == Edge.SWITCH).sum())

    @property
    def smooth(self) -> bool:
        """Whether there is no path constraint, and each free control is nodal and not linear."""
        ocp = self.ocp
        free = ocp.low < ocp.high
        curved = (self.shapes == Shape.NODAL) & ~self.linear
        return not len(ocp.path_equal) and bool(curved[free].all())

    @property
    def only_bounds(self) -> bool:
        """Whether only such controls are free, and only their bounds limit them."""
        ocp = self.ocp
        moving = ocp.phases.moves or self.switches or (ocp.x_low < ocp.x_high).any()
        return self.smooth and not (moving or len(ocp.final_equal))

    @cached_property
    def layers(self) -> list[Mask]:
        """See `Blocks.layers`."""
        ocp = self.ocp
        events = frozenset((event.kind, event.which) for _, event, _ in ocp.links)
        return self.blocks.layers(ocp.x_low < ocp.x_high, events)

    @cached_property
    def by_stages(self) -> bool:
        """Whether the solvers by stages can take it. IPOPT's sparse factors take everything.

        Dense factors grow with the cube of the states. Sparse ones grow with the number of parts,
        where the model falls into parts that share only the controls, as scenarios do.
        """
        ocp = self.ocp
        if self.options.backend != "casadi" or ocp.has_memory or not ocp.has_choices:
            return False
        states = int(self.layers[0].sum())
        if states > 70 and self.blocks.largest_part < 0.34:
            return False
        side = self.mesh.degree * (states + ocp.nu)
        return (self.mesh.count + len(ocp.links)) * side**2 <= NLP.dense_entries
