"""The stages of an NLP: the mesh's intervals, with the events between them.

Every stage has the nodes of one Radau rule, and the same equations: at each collocation point, the
slope of the polynomial through the states equals the change that the model gives there.

In a flow, that change is h f at the point itself. An event, and a step of discrete time, is
*explicit*: the model reads the state as the stage begins. Its change is then the same at every
point, so the states lie on a straight line, which ends at the state after the jump.
"""

from __future__ import annotations

import numpy as np

from ocp.solver.form.mesh import Mesh
from ocp.solver.form.ocp import Ocp


class Stages:
    """Arrays go by stage, and then by node. `flows` and `events` list the stages of each sort."""

    def __init__(self, ocp: Ocp, mesh: Mesh) -> None:
        at = mesh.knots[np.array([link.knot for link in ocp.links], int)]  # each event's edge
        intervals = np.arange(mesh.count)
        self.count = mesh.count + len(at)
        self.events = at + np.arange(len(at))
        self.flows = intervals + at.searchsorted(intervals, "right")
        self.edge = np.empty(self.count, int)  # at which each begins
        self.edge[self.flows] = intervals
        self.edge[self.events] = at
        self.is_flow = np.ones(self.count, bool)
        self.is_flow[self.events] = False
        self.explicit = ~self.is_flow | ocp.discrete
        # How far the time has moved on to the next edge, at each node.
        self.s = mesh.rule.nodes * ~self.explicit[:, None]
        self.next_edge = self.edge + self.is_flow
        left = mesh.edges[self.edge, None]
        right = mesh.edges[self.next_edge, None]
        self.t = left * (1 - self.s) + right * self.s
        self.h = (right - left)[:, 0]
        # A time that tells on which side of a jump each node lies. An instant has its own.
        self.middle = np.where(self.explicit, left[:, 0], (left + right)[:, 0] / 2)
        self.clock = np.empty((*self.t.shape, ocp.equations.clock.numel()))
        flowing = ocp.clock_on(mesh, mesh.k, self.t[self.flows].ravel())
        self.clock[self.flows] = flowing.reshape(mesh.count, mesh.degree + 1, -1)
        for stage, link in zip(self.events, ocp.links, strict=True):
            self.clock[stage] = link.clock
