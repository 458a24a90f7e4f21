"""The report's first screen: what to do, what it costs and averts, and what could go wrong."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp.analysis.briefing import Briefing
from ocp.analysis.economics.other_budgets import OtherBudgets
from ocp.analysis.study import Study
from ocp.errors import SolveError
from ocp.model.language.expression import families
from ocp.model.member_texts import constraint_names
from ocp.output.text.events import event_items, free_items, rule_loss
from ocp.output.text.frontier import heading
from ocp.output.text.plan import in_brief, spoken
from ocp.output.text.tables import number
from ocp.output.text.uncertainty import worst_chances
from ocp.output.text.units import Units, rounded
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.plan import plan_of
from ocp.solver.solution import Solution

Item = tuple[str, str]  # its lead, and the rest

_MEMBERS = 4  # of a group, told one by one
_RARE = 0.005  # a smaller chance is no main risk
_BETTER = 0.02  # of the frontier's range of effects: a smaller gain is not worth a line
_FACTORS = {0.5: "Half", 2.0: "Double"}


def _actions(policy: Solution) -> list[Item]:
    problem = policy.problem
    plan = plan_of(policy)
    means = np.diff(plan.edges) @ plan.means / np.ptp(plan.edges)
    mean_of = dict(zip(problem.controls, means, strict=True))
    items = []
    for family, members in families(problem.controls).items():
        if len(members) <= _MEMBERS:
            lead, *rest = members.values()  # the label is said once
            titles = {lead: problem.model.title(lead), **{name: name for name in rest}}
            items += [(title, in_brief(policy, plan, name)) for name, title in titles.items()]
            continue
        use = {member: mean_of[name] for member, name in members.items()}
        first = [member for member in sorted(use, key=lambda m: -use[m])[:3] if use[member]]
        most = ", ".join(f"{member} (averaging {number(use[member], 2)})" for member in first)
        items.append((problem.model.title(family), f"most for {most}" if first else "not used"))
    return items + event_items(policy) + free_items(policy, 4)


def _results(study: Study) -> list[Item]:
    model = study.solution.problem.model
    runs = [study.recommended, study.baseline] if study.baseline else [study.recommended]
    units = Units.of(model)

    def told(amounts: list[float], unit: str = "") -> str:
        against = [f", against {rounded(idle)} with no control" for idle in amounts[1:]]
        return f"{rounded(amounts[0])} {unit}".strip() + "".join(against)

    if not model.economics:
        return [("objective", told([run.objective or 0 for run in runs]))]
    return [
        ("cost", told([run.cost for run in runs], units.currency)),
        ("burden", told([run.burden for run in runs], units.unit)),
        *((model.label(n) or n, told([run.outcomes[n] for run in runs])) for n in model.outcomes),
    ]


def _headline(study: Study) -> list[str]:
    policy = study.recommended
    idle = study.baseline
    model = study.solution.problem.model
    kept = " that keeps the constraints" * bool(model.constraints)
    basis = f"It is the best policy found for the file's objective{kept}."
    if study.tuned:
        basis = f"It is {heading(study.tuned).replace('The', 'the', 1)}."
    limits = idle.constraints if idle else []
    if broken := [status.constraint for status in limits if status.relative_violation > BROKEN]:
        basis += f" Doing nothing would break {' and '.join(constraint_names(broken))}."
    if not (model.economics and idle):
        return ["Follow the plan below.", basis]
    cost = policy.cost - idle.cost
    effect = idle.burden - policy.burden
    if not (cost or effect):
        return ["Do nothing: no control is worth its cost.", basis]
    share = f", or {effect / idle.burden:.1%} of the total" if 0 < effect <= idle.burden else ""
    return [f"Against no control, this plan {Units.of(model).bargain(cost, effect)}{share}.", basis]


def _purchase(found: Solution | SolveError, study: Study) -> str:
    """What another budget's policy changes from the recommended one."""
    if isinstance(found, SolveError):
        hopeless = found.status == "infeasible"
        return (
            "no policy found keeps the constraints" if hopeless else "no checked policy was found"
        )
    policy = study.recommended
    model = found.problem.model
    if not model.economics:
        assert found.objective is not None and policy.objective is not None
        return f"an objective of {rounded(found.objective)}, against {rounded(policy.objective)}"
    gain = policy.burden - found.burden
    units = Units.of(model)
    if abs(gain) <= 1e-4 * abs(policy.burden):
        return "averts the same, since no more than this is worth spending"
    changes = [
        f"{rounded(abs(change))} {'more' if change > 0 else 'fewer'} {model.label(name) or name}"
        for name, amount in found.outcomes.items()
        if (change := amount - policy.outcomes[name])
    ]
    averts = units.health(f"{rounded(abs(gain))} {'more' if gain > 0 else 'fewer'}")
    return f"averts {averts}" + f", with {' and '.join(changes[:2])}" * bool(changes)


def _budgets(budgets: OtherBudgets, study: Study) -> list[Item]:
    units = Units.of(study.solution.problem.model)
    return [
        (
            f"{word}, {units.money(rounded(factor * budgets.amount))}",
            _purchase(budgets.policies[factor], study),
        )
        for factor, word in _FACTORS.items()
    ]


def _better_known(briefing: Briefing) -> list[str]:
    """The file's objective may weigh other things than its cost and its burden."""
    found = briefing.frontier
    policy = briefing.study.recommended
    if not found:
        return []
    cost = policy.cost - found.idle.cost
    effect = found.idle.burden - policy.burden
    best = max((p for p in found.points if p.cost <= cost), key=lambda p: p.effect, default=None)
    spread = found.points[-1].effect - found.points[0].effect
    if not best or best.effect - effect <= _BETTER * spread:
        return []
    return [
        f"A better buy is known: it {Units.of(found.problem.model).bargain(best.cost, best.effect)}"
        ". The objective weighs other things than this cost and burden. Choose by them with --wtp."
    ]


def _risks(briefing: Briefing) -> list[str]:
    policy = briefing.study.recommended
    lines = _better_known(briefing)
    if free := briefing.study.free_policy:
        lines.append(rule_loss(free))
    if not briefing.uncertainty:
        if tight := [status.constraint for status in policy.constraints if status.active]:
            lines.append(f"The plan leaves no room in {'; '.join(constraint_names(tight))}.")
        return [*lines, "No input was given as uncertain, so these figures have no margins."]
    found = briefing.uncertainty.summary
    units = Units.of(policy.problem.model)
    row = next(row for row in found["strategies"] if row["name"] == briefing.name)
    chances = sorted(worst_chances(row["chance_of_breaking"]).items(), key=lambda item: -item[1])
    if likely := [f"a {c:.0%} chance of breaking {text}" for text, c in chances if c >= _RARE]:
        lines.append(f"Followed unchanged, the plan has {', and '.join(likely)}.")
    key = "effect" if found["wtp"] else "objective"
    span = f"{rounded(row[key]['low'])} to {rounded(row[key]['high'])}"
    told = f"it averts {units.health(span)}" if found["wtp"] else f"the objective is {span}"
    lines.append(f"Given the uncertain inputs, {told}, in 95% of cases.")
    if found.get("best") not in (None, briefing.name):
        lines.append(f"On average over those inputs, the strategy {found['best']} does better.")
    return lines


def opening(briefing: Briefing) -> dict[str, Any]:
    study = briefing.study
    budgets = briefing.budgets
    if not study.recommends:
        headline = "This model has no objective, so there is no policy to recommend."
        return {"headline": [headline, "Its course is shown below."], "parts": {}}
    model = study.solution.problem.model
    since = f", from {spoken(model.date)}" if model.date else ""
    parts = {f"What to do{since}": _actions(study.recommended)}
    parts["What it costs and averts" if model.economics else "What it achieves"] = _results(study)
    if budgets:
        limit = f" ({budgets.constraint.text})" if budgets.constraint else ""
        parts[f"With another budget{limit}"] = _budgets(budgets, study)
    parts["Main risks"] = [("", line) for line in _risks(briefing)]
    return {"headline": _headline(study), "parts": parts}
