"""The solver's tuning numbers. What a user may set is in `options`.

Unless a field says otherwise, an error is relative to the size of its quantity (see `Scales`), and
a length of time is a share of the horizon. Budgets count iterations and never seconds, so that
results repeat.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SizeTuning:
    """Sizes count the states, the integral constraints and the controls."""

    large: int = 135  # beyond this, collocation takes many times as long as the sweep
    large_copies: int = 50  # the same for a model that is copied for each scenario
    too_large: int = 500  # and beyond this, it is not tried even where the sweep fails
    loose: int = 100  # states, beyond which a large model with constraints has the looser default
    loose_tol: float = 1e-4


@dataclass(frozen=True)
class MeshTuning:
    """The first mesh, as its intervals and their degree; and how knots may move."""

    smooth: tuple[int, int] = (14, 5)
    smooth_and_loose: tuple[int, int] = (10, 4)  # for a tolerance of 1e-4 or more
    large: tuple[int, int] = (20, 3)  # an interval's work grows with (states * degree)^3
    constrained: tuple[int, int] = (30, 3)
    switching: tuple[int, int] = (50, 3)
    with_memory: tuple[int, int] = (24, 3)
    large_states: int = 40  # a model with more is large
    most_values: int = 400_000  # of the states, on one mesh
    most_nodes: int = 15_000
    shortest_phase: float = 1e-7  # events stay this far apart, and so keep their order
    collapsed_phase: float = 2e-5  # events this close have met
    stretch: tuple[float, float] = (0.2, 4.0)  # how far one solve may change a switch's phases
    trust_radius: float = 0.15  # how far one solve may move a knot, where the model has memory
    guard_tol: float = 1e-5  # a looser tolerance does not hold for guards: a switch is all or none
    guard_speed: float = 0.03  # in its size per horizon: the least with which a guard may switch
    guard_margin: float = 10.0  # times the tolerance: how far a guard stays from switching


@dataclass(frozen=True)
class NlpTuning:
    objective_size: float = 1e3  # for IPOPT: large, so that its barrier resolves faint terms
    slack: float = 1e-9  # keeps an interior where constraints coincide
    # What ringing costs a linear control, for a change by its whole range (see `Decisions`).
    bend_cost: float = 0.03
    swing_cost: float = 0.3  # times the tolerance
    negative_floor: float = 1e-3  # how far below zero a compartment may dip on a coarse mesh
    trough: float = 1e-1  # a compartment below this is scaled by its own value
    deepest: float = 1e-7  # but never by less than this
    rescaled: float = 1e-3  # an objective this far from its assumed size is solved for again
    iteration_overhead: int = 30  # an iteration's fixed work, in intervals
    ipopt_work: int = 2  # an iteration of IPOPT, against one by stages
    monotone_work: int = 8  # the same, with full pivoting
    dense_entries: float = 2.5e7  # the solvers by stages hold about five arrays of this size


@dataclass(frozen=True)
class InteriorPointTuning:
    """The barrier parameter mu is against an objective of about 1."""

    warm_mu: tuple[float, float] = (3e-6, 1e-2)  # its range: it follows the guess's distance
    largest_mu: float = 1.0
    bound_push: float = 1e-2  # how far inside its bounds a cold start begins
    # A constraint gives way by this much for a unit change of its multiplier, plus mu / 100.
    # So constraints may be dependent, and Riccati's recursion keeps half its digits.
    compliance: float = 1e-9
    short_step: float = 1e-3  # of a full step
    patience: int = 8  # short steps in a row
    backtracks: int = 12  # in one line search
    shrink: float = 2.5  # of the step, at each
    filter_margin: float = 1e-5  # the least progress that counts
    filter_length: int = 4
    nearly_feasible: float = 1e-3  # from here on, the Lagrangian predicts a feasible objective
    long_step: float = 1e-2  # of the states: beyond this, growth is far from its tangent


@dataclass(frozen=True)
class RefinementTuning:
    passes: int = 16
    work: int = 2000  # iterations on the first mesh, at the default tolerance
    aim: float = 6.0  # times below the tolerance, since each pass has a fixed cost
    shortfall: float = 3.0  # times the tolerance: what is accepted if no pass can do better
    checks: int = 6  # of one answer, each on a finer mesh
    tightest: int = 100  # times below the tolerance, to which failed checks may take the aim
    reshapes: int = 5  # passes that may add switches; after them, the switches stay put
    resolved_states: float = 1e-2  # the error below which a control's jumps can be believed
    visible_jump: float = 0.02  # of a control's range
    sharp_jump: float = 3e-3  # a jump that takes no longer looks sharp
    sharpened_below: float = 1e-5  # at a finer tolerance, every visible jump is made sharp
    binding: float = 1e-8  # the share of the objective above which a multiplier counts
    riding: float = 1e-4  # the share that a constraint must cost, to shape a linear control


@dataclass(frozen=True)
class SweepTuning:
    """The grids, the starts, and when to stop. Work is in the units of `Work`."""

    steps: int = 40  # on the first grid
    first_error: float = 3e-2  # of the states, there
    largest_bow: float = 0.15  # of a state over one step: beyond this, the step may be unstable
    most_steps: int = 30_000
    first_tol: float = 1e-3  # of the rounds on the first grid
    finer: float = 100.0  # the most that one grid aims to gain on the one before
    margin: float = 1.1  # times the parts into which a step must be cut
    most_parts: int = 6
    halfway_slack: float = 2.0  # times the tolerance: how far a constraint gives way within a step
    overshoot: float = 5.0  # times the tolerance: how far it may be broken between the nodes
    # Times the tolerance: how far a settled control may be from its best, without constraints and
    # with them. Each round then costs far more.
    moves: tuple[float, float] = (5.0, 1000.0)
    rounds: int = 1000  # from one start
    patience: int = 60  # rounds, in which the error must fall to the share `progress`
    progress: float = 0.7
    flat_rounds: int = 15  # an objective that does not move for so long has settled
    failures: int = 3  # to settle or to pass the check, each on a finer grid
    largest_decision: float = 1e8  # in units of its size
    starts: int = 4  # for a model that is not large
    same_valley: float = 1e-2  # a rough objective this near to the direct one needs no other start
    second_opinion: float = 6e6  # the work allowed for a small model
    alone: float = 2e7  # the same, where there is no direct answer
    first_price: float = 100.0  # of a unit of violation, in units of the objective
    price_rise: float = 30.0
    mendable: float = 0.2  # a violation of which no move mends this share is a conflict
    mending_rounds: int = 10  # that take an unfinished policy inside the constraints
    mending_caution: float = 30.0
    widest_margin: float = 1e-2  # by which it is then inside them


@dataclass(frozen=True)
class StepTuning:
    """One round of the sweep. Damping is in units of a decision's effect (see `Curvature`)."""

    damping: float = 3.0  # at first, so that a linear control moves by a third of its range
    curved: float = 1e-3  # the share of it for a control in which the Hamiltonian is curved
    fall: float = 3.0  # the most that it changes in one round
    rise: float = 10.0
    release: float = 4.0  # by which caution falls after a whole step
    effects_kept: float = 0.8  # from one round to the next
    memory: int = 20  # steps, for BFGS
    reach: float = 10.0  # sizes by which a decision with no bound may move
    accuracy: float = 1e-3  # of a quadratic programme, against the gap
    penalty: float = 1.0  # of the augmented Lagrangian
    most_violation: float = 0.5  # that one step may add
    armijo: float = 1e-3  # the share of the predicted gain that a step must bring
    backtracks: int = 5  # in one line search
    tries: int = 4  # line searches in one round
    near: float = 0.3  # within this, a constraint's peak joins the quadratic programme
    kept: float = 0.1  # and within this, any other node of it stays there
    new_rows: int = 5  # nodes of one constraint on the states that join in one round
    new_passes: int = 40  # and of all those that each need a pass of their own
    dropped: float = 0.01  # the share of such a constraint's gradient that may be left out
    work_for_rows: float = 1.0  # on renewing their gradients, against all other work
    transition_entries: float = 1e7  # up to this, all stages' Jacobians may be held at once
    sparse_share: float = 0.08  # of the decisions: a constraint on fewer is sparse
    sparse_rows: int = 40  # with fewer such constraints, dense algebra is quicker


@dataclass(frozen=True)
class SearchTuning:
    constant_shares: tuple[float, ...] = (0.5, 0.1, 0.9)  # of each control's range
    stronger_shares: tuple[float, ...] = (0.5, 0.7, 0.9)  # for a large plan that breaks its caps
    trial_rtol: float = 1e-5  # of the simulations that only rank policies
    work: int = 1500  # iterations on the first mesh, after which a failing search gives up
    relaxed_work: int = 400  # the same without levels, where rounding can do without an answer
    starts: int = 6  # at most, unless more are asked for or they keep finding new optima
    most_starts: int = 12
    least_rival_work: int = 9000  # for a small model: about four rivals, in a third of a second
    same_objective: float = 1e-4  # two rough answers that differ by less are one optimum
    listed_tol: float = 1e-3  # the tolerance of an optimum that is clearly not the best
    listed: int = 2  # how many of those are worked out
    rival_iterations: tuple[int, int] = (35, 80)  # within these, one rival may use all the work
    hopeless: float = 0.1  # a first answer that is worse by this much will not be the best
    orders: int = 30  # of events, tried from one start
    nudge: float = 1e-4  # of a decided value's range: it parts events that only happen to meet
    leap: float = 2e-3  # how far past one another two events that have met are put
    most_switches: int = 120  # of the guards, in a policy that is worth solving from
    samples: int = 40  # of the landscape, for each of its dimensions
    most_samples: int = 240
    valleys: int = 8  # of the landscape, that are solved from
    enumerated: int = 20_000  # up to this many schedules of levels, all are tried
    neighbours: int = 4000  # schedules in one step of the local search
    simulated: int = 400  # either of those, where schedules are simulated one by one
    branch_iterations: int = 4000  # for branch and bound, where it need not be complete


@dataclass(frozen=True)
class RidgeTuning:
    """The first four are shares of the objective, and the next two of a control's size."""

    clear: float = 1e-3  # a difference that is no error of a rough simulation
    promising: float = 0.02  # what a rough sweep may have left to gain
    concave: float = 0.02  # below the prediction: with less, the valley has no room for a ridge
    within_reach: float = 2.0  # what a constant policy may have left to gain
    apart: float = 0.1  # between the policies of two valleys
    unlike: float = 0.25  # between a constant policy and an answer
    dampings: tuple[float, ...] = (10.0, 1.0)  # an undamped sweep leaps across a narrow valley


@dataclass(frozen=True)
class CheckTuning:
    """Pontryagin's three limits grow in proportion once the tolerance is above 1e-5."""

    adjoint: float = 1e-2
    minimum: float = 1e-3
    transversality: float = 1e-2
    stretches: int = 20  # over which the adjoint equations are integrated
    pieces: int = 40  # in which an unstable path is integrated
    most_rows: int = 20_000  # of a policy's table
    broken: float = 1e-4  # beyond this, a given policy breaks a constraint
    tight: float = 1e-4  # within this, a constraint binds
    same_objective: float = 1e-4  # for two methods to agree
    same_controls: float = 1e-2


SIZE = SizeTuning()
MESH = MeshTuning()
NLP = NlpTuning()
INTERIOR_POINT = InteriorPointTuning()
REFINEMENT = RefinementTuning()
SWEEP = SweepTuning()
STEP = StepTuning()
SEARCH = SearchTuning()
RIDGE = RidgeTuning()
CHECK = CheckTuning()


def check_tolerance(tol: float) -> float:
    """How far the simulated objective and constraints may be off, relative to their size."""
    return max(10 * tol, 1e-8)
