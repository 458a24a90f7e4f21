"""The kinds of problem, and the order in which each kind tries the solvers on one mesh.

Budgets count iterations and not seconds, so that results repeat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

from ocp.model.nonsmooth import nonsmooth_terms
from ocp.numerics.arrays import Mask
from ocp.numerics.system import System
from ocp.solver.direct.transcription.setup import LARGE


class Kind(Enum):
    SMOOTH = "smooth"  # each control has curvature, and only its bounds limit it
    LARGE = "large and smooth"
    CONSTRAINED = "constrained or switching"
    NONSMOOTH = "nonsmooth"  # abs, min or max of a state or a control


def classify(system: System, linear: Mask) -> Kind:
    problem = system.problem
    if nonsmooth_terms(problem.model):
        return Kind.NONSMOOTH
    shaped = linear.any() or system.stepped.any() or system.rated.any()
    free_ends = problem.end.free or (system.x_low < system.x_high).any()
    if shaped or free_ends or problem.model.constraints:
        return Kind.CONSTRAINED
    return Kind.LARGE if system.nx > LARGE else Kind.SMOOTH


class Solver(Enum):
    ACTIVE_SET = auto()
    INTERIOR_POINT = auto()
    IPOPT = auto()
    MONOTONE_IPOPT = auto()  # a monotone barrier and full pivoting: slower, and safer


@dataclass(frozen=True)
class Attempt:
    """One that does not apply to the mesh, or to the back end, is passed over."""

    name: str
    solver: Solver
    iterations: int
    warm: bool = False  # it starts from the guess's multipliers too
    state_bounds: bool = False  # it keeps compartments from turning negative on the way
    finer: int = 1  # times as many intervals, for a first mesh
    stand_in: bool = False  # it runs only where the solvers by stages cannot
    states: float = math.inf  # with more, it too is a stand-in
    gap: float = 1e-10  # the final barrier parameter


_FEW = 15  # states: beyond this, the factors of IPOPT fill in at a high degree
_INTERIOR = Attempt("interior point", Solver.INTERIOR_POINT, 100)
_BOUNDED = Attempt("IPOPT with state bounds", Solver.IPOPT, 200, state_bounds=True)
_MONOTONE = Attempt("monotone IPOPT", Solver.MONOTONE_IPOPT, 300)
_NEWTON = Attempt("active-set Newton", Solver.ACTIVE_SET, 10, warm=True)
_WARM_INTERIOR = Attempt("warm interior point", Solver.INTERIOR_POINT, 60, warm=True)
_WARM_IPOPT = Attempt("warm IPOPT", Solver.IPOPT, 100, warm=True)

Attempts = tuple[Attempt, ...]

# From a first guess.
FIRST: dict[Kind, Attempts] = {
    Kind.SMOOTH: (Attempt("IPOPT", Solver.IPOPT, 30, states=_FEW), _INTERIOR, _BOUNDED),
    Kind.LARGE: (_INTERIOR, _BOUNDED),
    Kind.CONSTRAINED: (_INTERIOR, _BOUNDED),
    Kind.NONSMOOTH: (_INTERIOR, _BOUNDED),
}
# From a first guess, where the constraints may well be the reason if it fails.
QUICK: Attempts = (_INTERIOR, replace(_BOUNDED, stand_in=True))
# From a first guess, when everything cheaper has failed.
LAST: Attempts = (
    Attempt("interior point on a finer mesh", Solver.INTERIOR_POINT, 200, finer=4),
    _MONOTONE,
    Attempt("monotone IPOPT on a finer mesh", Solver.MONOTONE_IPOPT, 300, False, True, 4),
)
# From another guess, to look for a better optimum.
RIVAL: Attempts = (
    Attempt("rough interior point", Solver.INTERIOR_POINT, 80, gap=1e-5),
    replace(_BOUNDED, stand_in=True),
)
# From the answer on another mesh, or with other numbers.
NEAR: Attempts = (_NEWTON, _WARM_INTERIOR, _INTERIOR, _WARM_IPOPT, _MONOTONE)
# The same, where a slower way to the answer is at hand.
BRIEFLY_NEAR: Attempts = (_NEWTON, _WARM_INTERIOR, replace(_WARM_IPOPT, stand_in=True))
# The same, with switches that move. If that fails, they are solved for again where they are.
SWITCHING: Attempts = (replace(_WARM_INTERIOR, iterations=40), replace(_WARM_IPOPT, iterations=60))
# A node of branch and bound, which is often infeasible.
BRANCH: Attempts = (_INTERIOR, Attempt("IPOPT", Solver.IPOPT, 100, stand_in=True))
