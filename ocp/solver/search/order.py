"""The order of everything that the solver tries, for every kind of model.

`loop.find_optima` goes down the sources. From each start it solves a first mesh by the start's
attempts, refines the mesh by the attempts `near`, and checks the answer. An attempt that does not
apply to a mesh or a back end is passed over (see `Attempt.applies`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.nonsmooth import nonsmooth_terms
from ocp.solver.direct.attempts import Attempt, Solver
from ocp.solver.direct.setup import Setup
from ocp.solver.search.levels.starts import with_fixed_levels
from ocp.solver.search.search import Order, Search, Source
from ocp.solver.search.starts import landscape, lifted, neighbours, plain, related, ridges, swept

_FEW_STATES = 15  # beyond this, the factors of IPOPT fill in at a high degree
ON_ITS_MESH = "the guess's mesh"
_GUESS = "the guess"


def _is_smooth(setup: Setup) -> bool:
    return setup.only_bounds and not nonsmooth_terms(setup.ocp.problem.model)


def _small_and_smooth(setup: Setup) -> bool:
    return setup.by_stages and setup.ocp.nx <= _FEW_STATES and _is_smooth(setup)


def _not_by_stages(setup: Setup) -> bool:
    return not setup.by_stages


def _unsolved(search: Search) -> bool:
    return not search.best.optima and not search.best.remedy


def _worth_another_try(search: Search) -> bool:
    return _unsolved(search) and search.spent < search.patience


def _no_mesh_solved(search: Search) -> bool:
    return _worth_another_try(search) and not search.best.has_answers


def _needs_own_start(search: Search) -> bool:
    """A guess is one more start. It is the only one if just one is asked for."""
    only_guessed = {*search.answered} <= {ON_ITS_MESH, _GUESS} and search.options.starts != 1
    return _unsolved(search) or (only_guessed and not search.best.remedy)


def _sweep_is_fastest(search: Search) -> bool:
    if not (_needs_own_start(search) and swept.can_lead(search) and _is_smooth(search.first_setup)):
        return False
    return not search.ocp.has_memory


def _quick_sweep_will_do(search: Search) -> bool:
    free = not (search.independent or search.options.starts)
    return free and _sweep_is_fastest(search) and not search.first_setup.is_large


def _large_and_smooth(search: Search) -> bool:
    return _sweep_is_fastest(search) and search.first_setup.is_large


def _sweep_may_help(search: Search) -> bool:
    return _unsolved(search) and swept.can_lead(search) and not _large_and_smooth(search)


def _may_look_further(search: Search) -> bool:
    """Whether to look for a better optimum. Not from a kink, where no other start converges."""
    if not search.best.optima or search.options.starts == 1:
        return False
    return search.best.optima[0].last.setup.ocp.nu == len(search.problem.controls)


def _is_rugged(search: Search) -> bool:
    return landscape.is_rugged(search.problem) and (_unsolved(search) or _may_look_further(search))


def _in_doubt(search: Search) -> bool:
    """Whether more starts are asked for, or there are signs of other optima."""
    if not (_may_look_further(search) and search.ocp.has_choices):
        return False
    ocp = search.ocp
    if landscape.is_rugged(search.problem) and not (ocp.low < ocp.high).any():
        return bool(search.options.starts)  # the landscape has been searched
    best = search.best.optima[0]
    signs = (
        search.options.starts,
        search.errors,
        len(search.best.optima) > 1,
        best.first.nonconvex,
        any(status.active for status in best.checked.constraints),
        search.linear.any(),
        ocp.problem.end.free,
        np.isinf(ocp.high - ocp.low).any(),
        plain.untried_states(search),
    )
    return any(signs)


def _kinks_part_optima(search: Search) -> bool:
    several = _may_look_further(search) and len(search.best.optima) > 1
    return several and bool(nonsmooth_terms(search.problem.model))


def _solved(search: Search) -> bool:
    return bool(search.best.optima)


def _always(search: Search) -> bool:
    return True


_IPOPT = Attempt("IPOPT", Solver.IPOPT, 30, only_if=_small_and_smooth)
_INTERIOR = Attempt("interior point", Solver.INTERIOR_POINT, 100)
_FLOORED = Attempt("IPOPT with floors", Solver.IPOPT, 200, floors=True)
_STAND_IN = replace(_FLOORED, only_if=_not_by_stages)
_NEWTON = Attempt("active-set Newton", Solver.ACTIVE_SET, 10, warm=True)
_WARM_INTERIOR = Attempt("warm interior point", Solver.INTERIOR_POINT, 60, warm=True)
_WARM_IPOPT = Attempt("warm IPOPT", Solver.IPOPT, 100, warm=True)
_MONOTONE = Attempt("monotone IPOPT", Solver.MONOTONE_IPOPT, 300)

ORDER = Order(
    # From a guess.
    cold=(_IPOPT, _INTERIOR, _FLOORED),
    # The same, where the constraints may well be the reason if it fails.
    quick=(_INTERIOR, _STAND_IN),
    # From another guess, to look for a better optimum.
    rival=(replace(_INTERIOR, last_mu=1e-5), _STAND_IN),
    # From a guess whose own valley is wanted.
    cautious=(replace(_INTERIOR, first_mu=1e-4), replace(_STAND_IN, first_mu=1e-4)),
    # From the answer on another mesh, or with other numbers.
    near=(_NEWTON, _WARM_INTERIOR, _INTERIOR, _WARM_IPOPT, _MONOTONE),
    # The same, where a slower way to the answer is at hand.
    briefly_near=(_NEWTON, _WARM_INTERIOR, replace(_WARM_IPOPT, only_if=_not_by_stages)),
    # The same, with switches that move. If that fails, they are solved for again where they are.
    switching=(
        replace(_WARM_INTERIOR, iterations=40),
        replace(_WARM_IPOPT, iterations=60, only_if=_not_by_stages),
    ),
    # A node of branch and bound, which is often infeasible.
    branch=(_INTERIOR, Attempt("IPOPT", Solver.IPOPT, 100, only_if=_not_by_stages)),
    sources=(
        # For a first optimum.
        Source(ON_ITS_MESH, plain.on_its_mesh, _unsolved),
        Source(_GUESS, plain.given, _unsolved),
        Source("a quick sweep", swept.quick_sweep, _quick_sweep_will_do),
        Source("a sweep", swept.patient_sweep, _large_and_smooth),
        Source("the best constant policy", plain.best_constant, _needs_own_start),
        Source("the landscape", landscape.valleys, _is_rugged),
        # If all that has failed.
        Source("the bounds", plain.at_the_bounds, _worth_another_try),
        Source("lifted kinks", lifted.on_the_kinks, _worth_another_try),
        Source("the nearest to feasible", related.nearest_to_feasible, _worth_another_try),
        Source("within bounds", related.within_bounds, _worth_another_try),
        Source("fixed times", neighbours.at_a_kink, _unsolved),
        Source("other guesses", plain.rescues, _worth_another_try),
        Source("a sweep", swept.patient_sweep, _sweep_may_help),
        Source("the nearest to feasible", related.last_look_for_feasible, _no_mesh_solved),
        # For a better optimum.
        Source("a rival", plain.rivals, _in_doubt),
        Source("beyond a ridge", ridges.beyond_ridges, _may_look_further),
        Source("a shift in time", neighbours.shifts, _kinks_part_optima),
        Source("a leap", neighbours.leaps, _solved),
        Source("a better policy", neighbours.better_policies, _solved),
    ),
    # The sources above serve the problem without its levels, from which this one starts.
    with_levels=(Source("fixed levels", with_fixed_levels, _always),),
)
