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
from ocp.analysis.uncertainty.robust import refuse_unshared
from ocp.analysis.uncertainty.robust_policy import Robust
from ocp.analysis.uncertainty.summaries import Compared, by_strategy, forecast, held_out, unsolved
from ocp.errors import InputError, SolveError, suggest
from ocp.model.problem import Problem
from ocp.model.structure import NONE, Model
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.sampling import check_count
from ocp.runtime.display import Shown, show
from ocp.solver.optimization import solve
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.rules import reacts, refuse_delayed
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution

MEASURES = ("mean", "cvar")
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
) -> Uncertainty:
    """Run each strategy's policy under a Latin hypercube of the [uncertainty] table.

    `samples` is 1000, or 200 with `reoptimize`, or the rows of the `joint` samples if fewer.
    `reoptimize` also solves each sample. `robust` (``mean``, or ``cvar`` above the quantile
    `level`) also finds one policy for `scenarios` other samples, with every constraint held in
    each, and tests it on these. With `risk`, it may instead break each constraint in that share
    of cases. ICERs are ratios of means. A model with no objective gets a forecast.
    `evppi` names the sets of inputs to value, such as ``"a+b,c"``; by default each by itself.
    `policy` is one or a list, as for `simulate`. Each is run as one more of the file's plans.
    """
    return analyse(
        problem,
        Options(tol).suited_to(problem),
        None,
        samples,
        seed,
        wtp,
        Path(joint) if joint else None,
        reoptimize,
        robust,
        scenarios,
        level,
        risk,
        evppi=evppi,
        plans=run_plans(problem, policy, hold),
    )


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


def _plan_candidate(problem: Problem, name: str, run: Solution, inputs: list[str]) -> Candidate:
    """A rule is carried out afresh in each sample. One that no input can change stays fixed."""
    candidate = Candidate.of(run, problem.interventions)
    plan = problem.model.plans.get(name)
    members = [member for one in inputs for member in problem.members(one)]
    if not (plan and reacts(problem.model, plan, members)):
        return candidate
    refuse_delayed(problem, plan)
    return replace(candidate, plan=name)


def _confirmation(tested: dict[str, Any], risk: float, warnings: list[str]) -> dict[str, Any]:
    above = {text: c for text, c in tested["robust"]["chance_of_breaking"].items() if c > risk}
    warnings += [
        f"the risk is not confirmed: {text} is broken in {chance:.1%} of the fresh samples. Use "
        "more samples, or a smaller risk."
        for text, chance in above.items()
    ]
    if few := tested["tested_on"] * risk < 3:
        warnings.append(f"{tested['tested_on']} samples are too few to confirm a risk of {risk:g}.")
    return {"risk": risk, "confirmed": not (above or few)}


def _check_request(
    model: Model,
    wtp: float | Sequence[float] | None,
    reoptimize: bool,
    robust: str | None,
    level: float,
    risk: float | None,
) -> None:
    if reoptimize or robust:
        model.require_objective()
    if risk is not None and not 0 < risk < 1:
        raise InputError(f"the risk is {risk:g}\n    choose a share between 0 and 1, such as 0.05")
    if risk is not None and not model.constraints:
        raise model.root["constraints"].error(
            "--risk needs a constraint", "add one, or drop --risk"
        )
    for price in wtp if isinstance(wtp, Sequence) else [wtp]:
        check_choices(price, "standard")
    if robust not in (None, *MEASURES):
        raise InputError(f"unknown measure '{robust}'\n    {suggest(str(robust), MEASURES)}")
    if not 0 <= level < 1:
        raise InputError(
            f"the level of the CVaR is {level:g}\n    choose a share below 1, such as 0.9"
        )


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


def _sample_count(draws: InputSampler, asked: int | None, usual: int) -> tuple[int, list[str]]:
    """With warnings. Joint samples are repeated only to pair them with other inputs' draws."""
    count = usual if asked is None else asked
    if not draws.joint or count <= draws.rows:
        return count, []
    if draws.single:
        return count, [
            f"the {count:,} samples repeat {draws.rows:,} joint samples, so the results are no "
            "more precise than that many allow."
        ]
    warning = f"only {draws.rows:,} samples are used: one for each joint sample."
    return draws.rows, [warning] * (asked is not None)


def analyse(
    problem: Problem,
    options: Options,
    comparison: Comparison | None,
    samples: int | None = None,
    seed: int = 0,
    wtp: float | Sequence[float] | None = None,
    joint: Path | None = None,
    reoptimize: bool = False,
    robust: str | None = None,
    scenarios: int = 20,
    level: float = 0.9,
    risk: float | None = None,
    candidates: Mapping[str, Solution] | None = None,
    evppi: Wanted = None,
    plans: Plans | None = None,
) -> Uncertainty:
    """`candidates` join the strategies. By default they are the policies tuned to `wtp`."""
    draws = InputSampler(problem, joint)
    model = problem.model
    if not draws.names:
        raise model.root["uncertainty"].error(
            "no input is uncertain", "add a distribution, such as beta = { uniform = [0.2, 0.3] }"
        )
    robust = robust or ("mean" if risk is not None else None)
    _check_request(model, wtp, reoptimize, robust, level, risk)
    if robust:
        refuse_unshared(problem, draws.names)
    if evppi is not None:
        model.require_economics("--evppi needs")
    sets = sets_of(evppi, draws.names)
    count, of_samples = _sample_count(draws, samples, 200 if reoptimize else 1000)
    check_count(count, len(draws.names), 1, seed)
    check_count(scenarios, len(draws.names), 1, seed)
    rows = draws.sample(count, seed)
    everything = problem.interventions

    nominal = robust_solution = controls = None
    if reoptimize or robust or (model.objective and not model.economics):
        nominal = solve(problem, "direct", options)
    if model.economics:
        comparison = comparison or compare(problem, options, None, "standard", nominal)
        solutions = dict(comparison.solutions)
        left_out = dict(comparison.failures)
        warnings = [*problem.warnings, *comparison.warnings]
        warnings += [
            f"no strategy is recommended, since {name} was not solved and may be the best. Try "
            "another --tol, or leave it out of [strategies]."
            for name in unsolved(left_out)
        ]
        if candidates is None:
            candidates = _tuned(problem, options, wtp, comparison, warnings)
        solutions |= candidates
        used = {**dict.fromkeys(candidates, everything), **comparison.controls}
    else:
        solutions = {NONE: simulate(problem.using(()), nominal)}
        left_out = {}
        solutions |= {OPTIMAL: nominal} if nominal and everything else {}
        used = {NONE: (), OPTIMAL: everything}
        warnings = [*nominal.warnings] if nominal else problem.warnings
        warnings += ["--wtp has no effect: it needs [economics]."] * (wtp is not None)
    warnings += [*draws.warnings, *of_samples]
    warnings += problem.controls_off() if len(solutions) == 1 and not model.plans else []
    policies = [Candidate.of(solution, used[name]) for name, solution in solutions.items()]
    if model.triggers:  # beside the last rule, which has the most controls or is tuned
        name, rule = [*solutions.items()][-1]
        schedule = f"{name}, as a fixed schedule"
        solutions[schedule] = rule
        policies.append(replace(policies[-1], reactions=rule.problem.reactions))
        left_out |= {schedule: left_out[name]} if name in left_out else {}
    plans = plans or run_plans(problem)
    warnings += plans.warnings
    compared = Compared([*solutions], plans, left_out, model.baseline)
    for name, run in plans.solutions.items():
        solutions[f"plan {name}" if name in compared.strategies else name] = run
        policies.append(_plan_candidate(problem, name, run, draws.names))
    policies += [Candidate.of(nominal, everything)] if nominal else []
    if robust and nominal:
        finder = Robust(nominal, draws, options, level if robust == "cvar" else None)
        robust_solution, training = finder.find(scenarios, seed, risk)
        policies.append(finder.candidate_of(robust_solution))

    simulated = simulate_samples(problem, policies, draws.names, rows)
    messages = simulated.messages
    extra = dict[str, Any]()
    if not simulated.good.any():
        raise SolveError(
            f"every sample failed; the first: {messages[0]}\n    narrow the distributions"
        )
    if reoptimize and nominal:
        fixed = simulated.totals[:, len(solutions), OBJECTIVE]  # of the nominal policy
        extra["reoptimized"], controls, more = reoptimized.reoptimize(
            problem, options, draws.names, rows, nominal, fixed
        )
        messages = [
            first or (second and f"solving again: {second}")
            for first, second in zip(messages, more, strict=True)
        ]
    behind = draws.draws_behind(rows)
    if robust_solution:
        unseen = ~(rows[:, None] == training).all(axis=2).any(axis=1)
        trained = {
            "measure": robust,
            "level": level,
            "scenarios": scenarios,
            "trained_objective": robust_solution.objective,
            "policy": robust_solution.policy,
            "decisions": robust_solution.decisions,
        }
        extra["robust"] = trained | held_out(problem, simulated, unseen, behind, level)
        if risk is not None:
            extra["robust"] |= _confirmation(extra["robust"], risk, warnings)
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
    learning = Learning(inputs, sets, dict.fromkeys(draws.joint, distinct))
    summary |= by_strategy(problem, compared, simulated, learning, wtp, options.tol)
    if not model.objective:
        summary["forecast"] = forecast(solutions[NONE], simulated.states[:, 0])
    if model.economics:
        summary |= {"currency": model.economics.currency, "unit": model.economics.unit}
    return Uncertainty(
        {**summary, **extra, "warnings": warnings},
        solutions,
        compared.baseline,
        rows,
        simulated,
        nominal,
        robust_solution,
        controls,
    )
