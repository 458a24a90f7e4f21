"""The default back end: the IPOPT inside CasADi's wheel (Wächter and Biegler, 2006)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, group_indices
from ocp.numerics.evaluation import nonzeros, run_with_stats
from ocp.runtime import deadline
from ocp.solver.direct.attempts import Attempt, Solver, Stop
from ocp.solver.direct.nlp.sparse_nlp import Nlp, NlpResult
from ocp.solver.direct.setup import Setup
from ocp.solver.tuning import NLP

Backend = Callable[[Nlp, dict[str, Any]], NlpResult]

_GAP = 1e-6  # at a warm start: the distance from a bound, times its multiplier
_STOPS = {
    "Solve_Succeeded": Stop.CONVERGED,
    "Solved_To_Acceptable_Level": Stop.CONVERGED,
    "Search_Direction_Becomes_Too_Small": Stop.CONVERGED,
    "Feasible_Point_Found": Stop.CONVERGED,
    "Maximum_Iterations_Exceeded": Stop.BUDGET,
    "Infeasible_Problem_Detected": Stop.INFEASIBLE,
    "Invalid_Number_Detected": Stop.UNDEFINED,
}


def settings(nlp: Nlp, setup: Setup, attempt: Attempt) -> dict[str, Any]:
    """The NLP comes scaled, and no bound may be crossed even slightly."""
    monotone = attempt.solver is Solver.MONOTONE_IPOPT
    options = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "tol": 1e-8,
        "compl_inf_tol": 1e-9,
        "constr_viol_tol": 1e-9,
        "acceptable_tol": 1e-6,
        "acceptable_constr_viol_tol": 1e-8,
        "acceptable_compl_inf_tol": 1e-6,
        "acceptable_iter": 8,
        "max_iter": attempt.iterations,
        "max_wall_time": min(deadline.remaining(), 1e9),
        "mu_strategy": "monotone" if monotone else "adaptive",
        "mu_min": 1e-12,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
        "diverging_iterates_tol": 1e12,
    }
    return options | _linear_algebra(setup, monotone) | _start(nlp, setup, attempt)


def _linear_algebra(setup: Setup, careful: bool) -> dict[str, Any]:
    options: dict[str, Any] = {}
    unscaled = {"mumps_permuting_scaling": 0, "mumps_scaling": 0}
    if not careful:
        options |= unscaled | {"mumps_pivtol": 1e-8, "mumps_pivot_order": 0}
        options |= {"mumps_mem_percent": 100, "min_refinement_steps": 0}
    if setup.is_large:
        options |= unscaled | {
            "mumps_pivot_order": 5,
            "mumps_pivtol": 1e-10,
            "mumps_mem_percent": 30,
        }
    if (setup.is_large or setup.ocp.is_fractional.any()) and not careful:
        # With both diagonal blocks shifted, any order of pivots will do. Without that, MUMPS
        # delays them, and its time grows with the square of the mesh.
        options |= {"perturb_always_cd": "yes", "jacobian_regularization_exponent": 0.0}
        options |= {"mumps_pivot_order": 5, "mumps_pivtol": 0.0, "min_refinement_steps": 1}
        options |= {"jacobian_regularization_value": 1e-8 if setup.is_large else 1e-10}
        # The shift leaves a violation of about its size times the multipliers.
        options |= {"acceptable_constr_viol_tol": 1e-6, "acceptable_iter": 4}
    return options


def _start(nlp: Nlp, setup: Setup, attempt: Attempt) -> dict[str, Any]:
    """A smooth problem has no switch or path constraint, so a warm start needs no new barrier."""
    if nlp.multipliers is None:
        if attempt.first_mu == Attempt.first_mu and not attempt.warm:
            return {}
        mu = 1e-5 if attempt.warm else attempt.first_mu * NLP.objective_size / len(setup.mesh.k)
        push = 1e-5 if attempt.warm else 1e-2
        pushes = dict.fromkeys(["bound_push", "bound_frac", "slack_bound_push"], push)
        return pushes | {
            "mu_strategy": "monotone",
            "mu_init": mu,
            "bound_mult_init_method": "mu-based",
        }
    options: dict[str, Any] = {"warm_start_init_point": "yes", "mu_init": 1e-10}
    if setup.smooth or setup.is_large:
        options |= {"mu_strategy": "monotone", "mu_init": 1e-10 if setup.smooth else 1e-6}
    if setup.switches:
        # An adaptive barrier strays from the guess. A switch can then settle an interval from
        # its jump, with a steep ramp in its place: a local optimum of the mesh alone.
        options |= {"mu_strategy": "monotone", "mu_init": 1e-8}
    options |= {f"warm_start_bound_{name}": 1e-12 for name in ("push", "frac")}
    for name in ("slack_bound_push", "slack_bound_frac", "mult_bound_push"):
        options[f"warm_start_{name}"] = 1e-4 if setup.smooth else 1e-6
    return options


def starting_point(nlp: Nlp) -> tuple[Array, Array | None]:
    """The guess, and for a warm start the bounds' multipliers that make it stationary.

    A value moves off its bound, but the less the larger its multiplier is.
    """
    if nlp.multipliers is None:
        return nlp.guess, None
    low, high = nlp.bounds
    pattern = nlp.jacobian.sparsity_out(1)
    terms = nonzeros(nlp.jacobian, nlp.guess, None)[1] * nlp.multipliers[pattern.row()]
    columns = group_indices(np.diff(pattern.colind()))[0]
    gradient = nonzeros(nlp.gradient, nlp.guess, None)[1] + np.bincount(columns, terms, len(low))
    room = np.where(gradient < 0, high - nlp.guess, nlp.guess - low)
    multipliers = np.where(room < 1e-3, np.nan_to_num(-gradient), 0)
    push = np.minimum(_GAP / np.maximum(np.abs(multipliers), _GAP / 1e-4), (high - low) / 4)
    return np.clip(nlp.guess, low + push, high - push), multipliers


def solve(nlp: Nlp, options: dict[str, Any]) -> NlpResult:
    derivatives = {"grad_f": nlp.gradient, "jac_g": nlp.jacobian, "hess_lag": nlp.hessian}
    quiet = {"print_time": False, "show_eval_warnings": False}
    lean = {"no_nlp_grad": True, "calc_lam_p": False}
    solver = ca.nlpsol(
        "nlp", "ipopt", nlp.values, {"ipopt": options, **derivatives, **quiet, **lean}
    )
    guess, of_bounds = starting_point(nlp)
    (w, f, g, _, multipliers, _), stats = run_with_stats(
        solver, guess, None, *nlp.bounds, *nlp.row_bounds, of_bounds, nlp.multipliers
    )
    message = stats["return_status"]
    if message == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
        raise KeyboardInterrupt
    shifts = stats.get("iterations", {}).get("regularization_size", [])
    return NlpResult(
        stop=_STOPS.get(message, Stop.STALLED),
        variables=w,
        rows=g,
        multipliers=multipliers,
        objective=float(f[0]),
        iterations=stats["iter_count"],
        nonconvex=len(shifts) < 2 or any(shift > 0 for shift in shifts[-3:]),
    )
