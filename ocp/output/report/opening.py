"""The report's first screen: what to do, what it costs and averts, and what could go wrong.

Each sentence states what the run has shown, and has a test of a case in which it would be false.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp.analysis.allocation import SPENT, Allocation
from ocp.analysis.briefing import Briefing, OtherBudgets
from ocp.analysis.economics.budgets import Scaled
from ocp.analysis.economics.plans import broken_limits
from ocp.analysis.horizon import WindDown
from ocp.analysis.study import Study
from ocp.model.baseline import baseline_words, idle_words
from ocp.model.language.expression import families, family_of
from ocp.model.member_texts import constraint_names, some
from ocp.model.problem import Problem
from ocp.model.structure import NONE
from ocp.output.members import member_title
from ocp.output.text.budgets import share_title
from ocp.output.text.events import event_items, free_items, rule_loss
from ocp.output.text.frontier import heading
from ocp.output.text.limits import limit_words
from ocp.output.text.outcomes import outcome_totals
from ocp.output.text.plan import in_brief, span_of, spoken
from ocp.output.text.plans import discounting, gains_little
from ocp.output.text.risks import Risk, likeliest
from ocp.output.text.tables import number
from ocp.output.text.units import Units, one_unit_of_time, rounded
from ocp.solver.plan import dates_at
from ocp.solver.solution import Solution

Item = tuple[str, str]  # its lead, and the rest

_MEMBERS = 4  # of a group, told one by one
_NAMED = 3  # of a larger group
_RARE = 0.005  # a smaller chance is no main risk
_BETTER = 0.02  # of the frontier's range of effects: a smaller gain is not worth a line
_SAME = 1e-4  # of a total: the solver cannot tell a smaller difference from none
_SHARES = {0.5: "Half", 2.0: "Double"}


def _limits(problem: Problem, titles: list[str]) -> str:
    """Those in words stand in quotes, to set them off from the sentence."""
    words = (limit_words(problem.model, title) for title in titles)
    return " and ".join(w if w == t else f"“{w}”" for w, t in zip(words, titles, strict=True))


def _change(amount: float, other: float) -> float:
    return 0.0 if abs(amount - other) <= _SAME * abs(other) else amount - other


def _largest_members(allocation: Allocation, family: str) -> str:
    """By its largest group: in amounts if the control has them, or else by their rank alone."""
    problem = allocation.solution.problem
    axes = problem.model.scope.axes(family)
    group = max(axes, key=lambda one: len(one.members))
    lengths = np.diff(allocation.ledger.plan.edges)
    totals = allocation.totals.get(family)
    use = lengths @ allocation.means[family] / lengths.sum() if totals is None else totals.sum(0)
    table = np.moveaxis(use.reshape([len(one.members) for one in axes]), axes.index(group), 0)
    sizes = table.reshape(len(table), -1).sum(axis=1)
    first = [i for i in np.argsort(-sizes, kind="stable")[:_NAMED] if sizes[i] > 0]
    if not first:
        return "not used"
    unused = [member for member, size in zip(group.members, sizes, strict=True) if not size]
    none = f"; none for {some(unused)}" * bool(unused)
    if np.ptp(sizes) <= _SAME * sizes.max():
        return f"the same for every {group.name}"
    if totals is None:
        return f"most for {some([group.members[i] for i in first])}{none}"
    most = ", ".join(f"{group.members[i]} ({rounded(sizes[i])})" for i in first)
    return f"{rounded(sizes.sum())} in all; most for {most}{none}"


def _actions(allocation: Allocation) -> list[Item]:
    policy = allocation.solution
    problem = policy.problem
    plan = allocation.ledger.plan.without_residue()
    items = []
    for family, members in families(problem.controls).items():
        if len(members) > _MEMBERS:
            items.append((problem.model.title(family), _largest_members(allocation, family)))
            continue
        lead, *rest = members.values()  # the label is said once
        titles = {lead: problem.model.title(lead), **{name: name for name in rest}}
        items += [(title, in_brief(policy, plan, name)) for name, title in titles.items()]
    return items + event_items(policy) + free_items(policy, 4)


def _money(study: Study) -> list[Item]:
    """From today, and not discounted: what must be paid for the controls, apart from the rest."""
    problem = study.solution.problem
    units = Units.of(problem.model)
    runs = [Allocation(run).by_period for run in (study.recommended, study.baseline) if run]
    split = all(SPENT in run for run in runs)
    spent = [float(run[SPENT if split else "cost"].sum()) for run in runs]
    other = [float(run["cost"].sum()) - paid for run, paid in zip(runs, spent, strict=True)]
    told = units.money(rounded(spent[0]))
    if spent[1:] and spent[1]:
        same = not _change(*spent)
        told += ", which is the same" if same else f", against {rounded(spent[1])}"
    items = [("money to be found" if split else "all costs", told)]
    if max(map(abs, other)) > _SAME * max(map(abs, spent)):
        told = units.money(rounded(other[0]))
        if change := other[1:] and _change(*other):
            told += f", which is {rounded(abs(change))} {'more' if change > 0 else 'less'}"
        items.append(("other costs", told))
    return items


def _results(study: Study) -> list[Item]:
    problem = study.solution.problem
    model = problem.model
    runs = [study.recommended, study.baseline] if study.baseline else [study.recommended]

    def told(amounts: list[float], unit: str = "") -> str:
        against = [f", against {rounded(other)}" for other in amounts[1:]]
        return f"{rounded(amounts[0])} {unit}".strip() + "".join(against)

    if not model.economics:
        objectives = told([run.objective or 0 for run in runs])
        return [("objective", objectives + f" with {idle_words(problem)}" * (len(runs) > 1))]
    outcomes = [outcome_totals(run.outcomes) for run in runs]
    items = _money(study)
    items.append(("burden", told([run.burden for run in runs], Units.of(model).unit)))
    items += [(model.label(n) or n, told([own[n] for own in outcomes])) for n in outcomes[0]]
    note = discounting(problem, apart=True)
    if problem.now > problem.start:
        ahead = Allocation(study.recommended).by_period["burden"].sum()
        path = study.recommended.path
        past = float(path.totals[path.t.searchsorted(problem.now), 2])
        if past > _SAME * abs(ahead):
            note += (
                " Money counts from today. The burden and outcomes count from the start, and "
                f"{Units.of(model).health(rounded(past))} lie in the past."
            )
    return [*items, ("", note)]


def _headline(study: Study) -> list[str]:
    policy = study.recommended
    baseline = study.baseline
    problem = study.solution.problem
    model = problem.model
    kept = " that keeps the limits" * bool(model.constraints)
    basis = f"It is the best policy found for the file's objective{kept}."
    if study.tuned:
        basis = f"It is {heading(study.tuned).replace('The', 'the', 1)}."
    words = baseline_words(problem)
    if baseline and (broken := broken_limits(baseline)):
        doing = "Doing nothing" if words == "no control" else words[0].upper() + words[1:]
        basis += f" {doing} would break {_limits(problem, broken)}."
    if not (model.economics and baseline):
        return ["Follow the plan below.", basis]
    cost = _change(policy.cost, baseline.cost)
    effect = -_change(policy.burden, baseline.burden)
    if not (cost or effect):
        if words == "no control" and Allocation(policy).is_idle:
            return ["Do nothing: no control is worth its cost.", basis]
        return [f"The best plan costs and averts about the same as {words}.", basis]
    whole = baseline.burden
    share = f", or {effect / whole:.1%} of the total" if 0 < effect <= whole else ""
    net = ", all costs counted" * (len(_money(study)) > 1)
    return [
        f"Against {words}{net}, this plan {Units.of(model).bargain(cost, effect)}{share}.",
        basis,
    ]


def _purchase(one: Scaled, budgets: OtherBudgets, policy: Solution) -> str:
    """What another budget's policy changes from the recommended one."""
    found = one.solution
    if one.status == "infeasible":
        return "no policy found keeps the limits"
    if not found or one.status != "optimal":
        return "no checked policy was found"
    model = found.problem.model
    if not model.economics:
        assert found.objective is not None and policy.objective is not None
        return f"an objective of {rounded(found.objective)}, against {rounded(policy.objective)}"
    if not (gain := -_change(found.burden, policy.burden)):
        own = {limit.text for limit in budgets.budget.limits} if budgets.budget else set()
        tight = [status.constraint for status in found.constraints if status.active]
        if own and own.isdisjoint(tight):
            others = f", and is held back by {_limits(found.problem, constraint_names(tight))}"
            return "averts the same. The best plan does not use it all" + others * bool(tight)
        return "averts about the same"
    before = outcome_totals(policy.outcomes)
    changes = [
        f"{rounded(abs(change))} {'more' if change > 0 else 'fewer'} {model.label(name) or name}"
        for name, amount in outcome_totals(found.outcomes).items()
        if (change := _change(amount, before[name]))
    ]
    averts = Units.of(model).health(f"{rounded(abs(gain))} {'more' if gain > 0 else 'fewer'}")
    return f"averts {averts}" + f", with {' and '.join(changes[:2])}" * bool(changes)


def _budgets(budgets: OtherBudgets, study: Study) -> tuple[str, list[Item]]:
    problem = study.solution.problem
    units = Units.of(problem.model)
    title = f"With another budget, for all costs above those of {idle_words(problem)}"
    each = ""
    if budget := budgets.budget:
        texts = constraint_names(limit.text for limit in budget.limits[:1])
        title = "With another budget" + "".join(
            f" ({limit_words(problem.model, t)})" for t in texts
        )
        each = f" {one_unit_of_time(problem)}" * budget.is_rate
    items = []
    for one in (one for one in budgets.choices if one.share != 1):
        amount = "" if one.amount is None else f", {units.money(rounded(one.amount))}{each}"
        lead = _SHARES.get(one.share, share_title(one)) + amount
        items.append((lead, _purchase(one, budgets, study.recommended)))
    return title, items


def _other_plans(study: Study) -> list[Item]:
    """Each against the recommended one."""
    policy = study.recommended
    problem = study.solution.problem
    model = problem.model
    items = []
    for name, run in study.plans.solutions.items():
        if name == model.baseline:  # the headline tells of it
            continue
        if model.economics:
            units = Units.of(model)
            cost = _change(run.cost, policy.cost)
            harm = _change(run.burden, policy.burden)
            money = f"{units.money(rounded(abs(cost)))} {'more' if cost > 0 else 'less'}"
            health = units.health(f"{rounded(abs(harm))} {'more' if harm > 0 else 'fewer'}")
            told = f"costs {money if cost else 'the same'}, and leaves "
            told += health if harm else "the same burden"
        else:
            told = f"has an objective of {rounded(run.objective or 0)}"
        if broken := broken_limits(run):
            told += f". It breaks {_limits(problem, broken)}"
        items.append((model.labels.get(name, name), told))
    return items + [("", line) for line in gains_little(problem, study.nearly_as_good)]


def _better_known(briefing: Briefing) -> list[str]:
    """The file's objective may weigh other things than its cost and its burden."""
    found = briefing.frontier
    policy = briefing.study.recommended
    if not found:
        return []
    effect = found.baseline.burden - policy.burden
    affordable = (point for point in found.points if point.total_cost <= policy.cost)
    best = max(affordable, key=lambda point: point.effect, default=None)
    spread = found.points[-1].effect - found.points[0].effect
    if not best or best.effect - effect <= _BETTER * spread:
        return []
    bargain = Units.of(found.problem.model).bargain(best.extra_cost, best.effect)
    return [
        f"A better buy is known: against {baseline_words(found.problem)} it {bargain}. The "
        "objective weighs other things than this cost and burden. Choose by them with --wtp."
    ]


def _winding_down(found: WindDown, policy: Solution) -> str:
    problem = policy.problem
    names = [member_title(problem, name) for name in found.controls]
    if len(names) > 2 and len(problem.interventions) > 1:
        names = [*dict.fromkeys(map(family_of, found.controls))]
    when = span_of(policy, found.since, policy.t[-1])
    return (
        f"The plan winds down {some(names, 5)} {when} only because the horizon ends. To count "
        "what comes after, move the end later, or add a terminal value and a final_burden."
    )


def _breaches(problem: Problem, risks: list[Risk]) -> list[str]:
    """The likeliest first, with its size and its length."""
    ranked = sorted(likeliest(risks).items(), key=lambda item: -item[1]["chance_of_breaking"])
    told = []
    for title, risk in ranked:
        if (chance := risk["chance_of_breaking"]) >= _RARE:
            size = f"by {rounded(risk['excess'])} or more"
            if risk["duration"]:
                size += f", and for {rounded(risk['duration'])} {problem.model.unit}".rstrip()
            size = f" (one time in 20, {size})" * bool(risk["excess"])
            told.append(
                f"{_a(_per_cent(chance))} chance of breaking {_limits(problem, [title])}{size}"
            )
    return told


def _per_cent(share: float) -> str:
    """No sample can show that something is certain, or impossible."""
    return "under 1%" if share < _RARE else "over 99%" if share >= 1 - _RARE else f"{share:.0%}"


def _a(words: str) -> str:
    return f"an {words}" if words.startswith(("o", "u", "8", "11%", "18%")) else f"a {words}"


def _chances(briefing: Briefing, risks: list[Risk]) -> list[str]:
    """From the runs with chance among individuals; or else from these `risks` of the inputs."""
    problem = briefing.study.solution.problem
    runs = briefing.runs.to_dict() if briefing.runs else {}
    lead = "With chance among individuals" if runs else "Followed unchanged"
    likely = _breaches(problem, runs.get("constraints", risks))
    lines = [f"{lead}, the plan has {', and '.join(likely)}."] * bool(likely)
    if runs.get("extinction") is not None:
        lines.append(
            f"The chance that infection is gone at the end is {_per_cent(runs['extinction'])}."
        )
    return lines


def _risks(briefing: Briefing) -> list[str]:
    policy = briefing.study.recommended
    problem = policy.problem
    lines = _better_known(briefing)
    if briefing.wind_down:
        lines.append(_winding_down(briefing.wind_down, policy))
    if free := briefing.study.free_policy:
        lines.append(rule_loss(free))
    if not briefing.uncertainty:
        if tight := [status.constraint for status in policy.constraints if status.active]:
            lines.append(f"The plan leaves no room in {_limits(problem, constraint_names(tight))}.")
        lines += _chances(briefing, [])
        return [*lines, "No input was given as uncertain, so these figures have no margins."]
    found = briefing.uncertainty.summary
    units = Units.of(problem.model)
    row = next(row for row in found["strategies"] if row["name"] == briefing.name)
    lines += _chances(briefing, row["constraints"])
    key = "effect" if problem.model.economics else "objective"
    low, high = (row[key][end] for end in ("low", "high"))
    told = f"the objective is {rounded(low)} to {rounded(high)}"
    if problem.model.economics:
        told = f"it averts {units.health(f'{rounded(low)} to {rounded(high)}')}"
        told += f" against {baseline_words(problem)}" * (problem.model.baseline != NONE)
    lines.append(f"Given the uncertain inputs, {told}, in 95% of cases.")
    if found.get("best") not in (None, briefing.name):
        lines.append(f"On average over those inputs, the strategy {found['best']} does better.")
    return lines


def _today(problem: Problem) -> str:
    dates = dates_at(problem, np.array([problem.now]))
    if problem.now == problem.start:
        return f", from {spoken(dates[0])}" if dates else ""
    return f", from today, {spoken(dates[0]) if dates else f't = {number(problem.now)}'}"


def opening(briefing: Briefing) -> dict[str, Any]:
    study = briefing.study
    if not study.recommends:
        headline = "This model has no objective, so there is no policy to recommend."
        return {"headline": [headline, "Its course is shown below."], "parts": {}}
    problem = study.solution.problem
    parts = {f"What to do{_today(problem)}": _actions(Allocation(study.recommended))}
    title = "What it achieves"
    if problem.model.economics:
        title = "Costs and results" + f", against {baseline_words(problem)}" * bool(study.baseline)
    parts[title] = _results(study)
    if others := _other_plans(study):
        parts["Other plans, against this one"] = others
    if briefing.budgets:
        title, items = _budgets(briefing.budgets, study)
        parts |= {title: items} if items else {}
    parts["Main risks"] = [("", line) for line in _risks(briefing)]
    return {"headline": _headline(study), "parts": parts}
