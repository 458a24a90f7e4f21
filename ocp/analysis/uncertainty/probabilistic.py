"""Probabilistic analysis: each policy is fixed first, and then meets the same samples."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ocp.analysis.economics.choice import tuned_or_noted
from ocp.analysis.economics.information import Learning, Wanted, sets_of
from ocp.analysis.economics.plans import GivenPolicies, Plans, run_plans
from ocp.analysis.economics.ranking import check_choices
from ocp.analysis.economics.strategies import Comparison, compare
from ocp.analysis.uncertainty import reoptimized
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.monte_carlo import OBJECTIVE, Candidate, MonteCarlo, simulate_samples
from ocp.analysis.uncertainty.noisy_runs import simulate_with_noise
from ocp.analysis.uncertainty.robust_policy import Caution, Robust, check_level
from ocp.analysis.uncertainty.summaries import Compared, by_strategy, forecast, held_out, unsolved
from ocp.errors import InputError, SolveError
from ocp.model.individuals import require_individuals
from ocp.model.problem import Problem
from ocp.model.structure import NONE
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.sampling import check_count
from ocp.runtime.display import Shown, show
from ocp.solver.optimization import solve
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution

TUNED = "tuned"
OPTIMAL = "optimal"
_MOST_PRICES = 5  # to which a policy is tuned


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Shown):
    """Public: `to_dict`."""

    summary: dict[str, Any]
    solutions: dict[str, Solution]  # the strategies and then the plans, in the order of `simulated`
    baseline: int  # its place among those
    inputs: Array
    simulated: MonteCarlo
    nominal: Solution | None
    robust: Solution | None
    reoptimized: Array | None

    def to_dict(self) -> dict[str, Any]:
        return self.summary

    def __repr__(self) -> str:
        return str(show("uncertainty_text", self.summary))


@dataclass(frozen=True)
class Sampling:
    """What is sampled, and what is asked of each sample. See `uncertainty`."""

    samples: int | None
    seed: int
    joint: Path | None = None
    noise: bool = False
    evppi: Wanted = None
    reoptimize: bool = False


@dataclass(frozen=True)
class Rivals:
    """What meets the samples: the `plans`, the strategies, and the `candidates` that join those.

    The strategies are solved unless a `comparison` has them. By default the candidates are the
    policies that are tuned to `wtp`.
    """

    plans: Plans
    wtp: float | Sequence[float] | None
    comparison: Comparison | None = None
    candidates: Mapping[str, Solution] | None = None


@ignoring_float_errors
def uncertainty(
    problem: Problem,
    *,
    samples: int | None = None,
    seed: int = 0,
    wtp: float | Sequence[float] | None = None,
    joint: str | os.PathLike[str] | None = None,
    reoptimize: bool = False,
    robust: str | None = None,
    scenarios: int = 20,
    level: float = 0.9,
    tol: float = DEFAULT_TOL,
    risk: float | None = None,
    evppi: Wanted = None,
    policy: GivenPolicies = None,
    hold: bool = False,
    noise: bool = False,
) -> Uncertainty:
    """Run each strategy's policy under a Latin hypercube of the [uncertainty] table.

    `samples` is 1000, or 200 with `reoptimize`, or the rows of the `joint` samples if fewer.
    `reoptimize` also solves each sample. `robust` (``mean``, or ``cvar`` above the quantile
    `level`) also finds one policy for `scenarios` other samples, with every constraint held in
    each, and tests it on these. With `risk`, it may instead break each constraint in that share
    of cases. ICERs are ratios of means. A model with no objective gets a forecast.
    `evppi` names the sets of inputs to value, such as ``"a+b,c"``; by default each by itself.
    `policy` is one or a list, as for `simulate`. Each is run as one more of the file's plans.
    With `noise`, each sample is one run with chance among individuals, and `risk` is met by
    tightening the limits.
    """
    if noise:
        require_individuals(problem, "--noise")
    study = Sampling(samples, seed, Path(joint) if joint else None, noise, evppi, reoptimize)
    caution = None
    if robust or risk is not None:
        caution = Caution(robust or "mean", scenarios, level, risk)
    check_count(scenarios, 1, 1, seed)
    check_level(level)
    options = Options(tol).suited_to(problem)
    return analyse(problem, options, study, Rivals(run_plans(problem, policy, hold), wtp), caution)


def _tuned(
    problem: Problem,
    options: Options,
    wtp: float | Sequence[float] | None,
    comparison: Comparison,
    warnings: list[str],
) -> dict[str, Solution]:
    """The best policy at each price, for the file's own values, unless another is as good."""
    if wtp is None:
        return {}
    prices = [*dict.fromkeys(wtp)] if isinstance(wtp, Sequence) else [wtp]
    if len(prices) > _MOST_PRICES:
        warnings.append(f"policies are tuned to only {_MOST_PRICES} of the {len(prices)} prices.")
        places = [(len(prices) - 1) * (i + 1) // _MOST_PRICES for i in range(_MOST_PRICES)]
        prices = [sorted(prices)[place] for place in places]
    found: dict[str, Solution] = {}
    for price in prices:
        tuned = tuned_or_noted(problem, options, price, comparison, warnings)
        if tuned and not tuned.equalled_by({**comparison.feasible, **found}, options):
            name = f"{TUNED} to {price:g}" if isinstance(wtp, Sequence) else TUNED
            found[comparison.unused(name)] = tuned.solution
    return found


def _check_request(problem: Problem, sampling: Sampling, draws: InputSampler) -> None:
    model = problem.model
    if not draws.names and not sampling.noise:
        raise model.root["uncertainty"].error(
            "no input is uncertain", "add a distribution, such as beta = { uniform = [0.2, 0.3] }"
        )
    if sampling.reoptimize:
        model.require_objective()
        if sampling.noise:
            raise InputError(
                "--reoptimize does not support --noise: no policy can be solved for one run's "
                "chance\n    use them in two commands"
            )
    if sampling.evppi is not None:
        model.require_economics("--evppi needs")


def _failures(
    names: list[str], rows: Array, messages: list[str], warnings: list[str]
) -> list[dict[str, Any]]:
    failures = [
        {"sample": i, "inputs": dict(zip(names, row.tolist(), strict=True)), "message": message}
        for i, (row, message) in enumerate(zip(rows, messages, strict=True), 1)
        if message
    ]
    if failures:
        warnings.append(
            f"{len(failures)} of {len(rows)} samples failed, and the figures leave them out. The "
            f"first: {failures[0]['message']}"
        )
    return failures


def _sample_count(draws: InputSampler, sampling: Sampling, usual: int) -> tuple[int, list[str]]:
    """With warnings. Joint samples are repeated only to pair them with other draws."""
    asked = sampling.samples
    count = usual if asked is None else asked
    if not draws.joint or count <= draws.rows:
        return count, []
    if draws.single or sampling.noise:
        return count, [
            f"the {count:,} samples repeat {draws.rows:,} joint samples, so the results are no "
            "more precise than that many allow."
        ]
    warning = f"only {draws.rows:,} samples are used: one for each joint sample."
    return draws.rows, [warning] * (asked is not None)


@dataclass(frozen=True)
class _Field:
    """The strategies and then the plans: as solved, and as they meet the samples."""

    solutions: dict[str, Solution]
    policies: list[Candidate]
    compared: Compared
    warnings: list[str]


def _field(
    problem: Problem,
    options: Options,
    rivals: Rivals,
    nominal: Solution | None,
    inputs: list[str],
) -> _Field:
    model = problem.model
    everything = problem.interventions
    if model.economics:
        comparison = rivals.comparison or compare(problem, options, None, "standard", nominal)
        solutions = dict(comparison.solutions)
        left_out = dict(comparison.failures)
        warnings = [*problem.warnings, *comparison.warnings]
        warnings += [
            f"no strategy is recommended, since {name} was not solved and may be the best. Try "
            "another --tol, or leave it out of [strategies]."
            for name in unsolved(left_out)
        ]
        candidates = rivals.candidates
        if candidates is None:
            candidates = _tuned(problem, options, rivals.wtp, comparison, warnings)
        solutions |= candidates
        used = {**dict.fromkeys(candidates, everything), **comparison.controls}
    else:
        solutions = {NONE: simulate(problem.using(()), nominal)}
        left_out = {}
        solutions |= {OPTIMAL: nominal} if nominal and everything else {}
        used = {NONE: (), OPTIMAL: everything}
        warnings = [*nominal.warnings] if nominal else problem.warnings
        warnings += ["--wtp has no effect: it needs [economics]."] * (rivals.wtp is not None)
    warnings += problem.controls_off() if len(solutions) == 1 and not model.plans else []
    policies = [Candidate.of(solution, used[name]) for name, solution in solutions.items()]
    if model.triggers:  # beside the last rule, which has the most controls or is tuned
        name, rule = [*solutions.items()][-1]
        schedule = f"{name}, as a fixed schedule"
        solutions[schedule] = rule
        policies.append(replace(policies[-1], reactions=rule.problem.reactions))
        left_out |= {schedule: left_out[name]} if name in left_out else {}
    compared = Compared([*solutions], rivals.plans, left_out, model.baseline)
    for name, run in rivals.plans.solutions.items():
        solutions[f"plan {name}" if name in compared.strategies else name] = run
        policies.append(Candidate.of_plan(problem, name, run, inputs))
    return _Field(solutions, policies, compared, warnings + rivals.plans.warnings)


def analyse(
    problem: Problem,
    options: Options,
    sampling: Sampling,
    rivals: Rivals,
    caution: Caution | None = None,
) -> Uncertainty:
    model = problem.model
    seed = sampling.seed
    draws = InputSampler(problem, sampling.joint)
    _check_request(problem, sampling, draws)
    for price in rivals.wtp if isinstance(rivals.wtp, Sequence) else [rivals.wtp]:
        check_choices(price, "standard")
    if caution:
        caution.check(problem, draws, sampling.noise)
    sets = sets_of(sampling.evppi, draws.names)
    count, of_samples = _sample_count(draws, sampling, 200 if sampling.reoptimize else 1000)
    check_count(count, len(draws.names), 1, seed)
    rows = draws.sample(count, seed)

    nominal = cautious = controls = None
    if sampling.reoptimize or caution or (model.objective and not model.economics):
        nominal = solve(problem, "direct", options)
    field = _field(problem, options, rivals, nominal, draws.names)
    warnings = [*field.warnings, *draws.warnings, *of_samples]
    policies = [*field.policies]
    if nominal and (caution or sampling.reoptimize):
        policies.append(Candidate.of(nominal, problem.interventions))
    if nominal and caution:
        cautious = Robust(nominal, draws, options, caution).find(seed, sampling.noise)
        policies.append(cautious.candidate)

    if sampling.noise:
        simulated = simulate_with_noise(problem, policies, draws.names, rows, seed)
    else:
        simulated = simulate_samples(problem, policies, draws.names, rows)
    messages = simulated.messages
    extra: dict[str, Any] = {"noise": True} if sampling.noise else {}
    if not simulated.good.any():
        raise SolveError(
            f"every sample failed; the first: {messages[0]}\n    narrow the distributions"
        )
    if sampling.reoptimize and nominal:
        fixed = simulated.totals[:, len(field.solutions), OBJECTIVE]  # of the nominal policy
        extra["reoptimized"], controls, more = reoptimized.reoptimize(
            problem, options, draws.names, rows, nominal, fixed
        )
        messages = [
            first or (second and f"solving again: {second}")
            for first, second in zip(messages, more, strict=True)
        ]
    behind = draws.draws_behind(rows)
    if cautious and caution:
        tested = held_out(problem, simulated, cautious.unseen(rows), behind, caution.level)
        extra["robust"] = cautious.summary | tested | caution.confirmation(tested, warnings)
    failures = _failures(draws.names, rows, messages, warnings)
    summary = {
        "samples": count,
        "seed": seed,
        "inputs": draws.names,
        "failed": len(failures),
        "failures": failures,
    }
    inputs = dict(zip(draws.names, rows[simulated.good].T, strict=True))
    distinct = len(set(behind[simulated.good].tolist()))
    learning = Learning(inputs, sets, dict.fromkeys(draws.joint, distinct), sampling.noise)
    summary |= by_strategy(problem, field.compared, simulated, learning, rivals.wtp, options.tol)
    if not model.objective:
        summary["forecast"] = forecast(field.solutions[NONE], simulated.states[:, 0])
    if model.economics:
        summary |= {"currency": model.economics.currency, "unit": model.economics.unit}
    return Uncertainty(
        {**summary, **extra, "warnings": warnings},
        field.solutions,
        field.compared.baseline,
        rows,
        simulated,
        nominal,
        cautious.solution if cautious else None,
        controls,
    )
