"""A table of a solution's constraints: which bind or break, when, and at what price."""

from __future__ import annotations

from ocp.model.member_texts import FEW, split_constraint
from ocp.output.text.limits import limit_words
from ocp.output.text.tables import Cell, Table, number
from ocp.solver.checks.constraints import BROKEN, ConstraintStatus
from ocp.solver.policy_phases import period
from ocp.solver.solution import Solution

_ROWS = 24  # with more constraints than this, the table is shortened
_RESIDUE = 1e-7  # of a constraint's size
_EXAMPLES = 3  # of the members of a constraint that is folded


def _is_broken(solution: Solution, status: ConstraintStatus) -> bool:
    return solution.costate is None and status.relative_violation > BROKEN


def _row(solution: Solution, status: ConstraintStatus, spans: int = 4) -> list[Cell]:
    horizon = solution.t[-1] - solution.t[0]
    unit = solution.problem.model.unit
    value = 0.0 if abs(status.value) < _RESIDUE * status.size else status.value
    state = f"does not bind: reaches {number(value)}"
    if _is_broken(solution, status):
        state = f"broken: reaches {number(value)}"
    elif status.active:
        periods = [period(*span, horizon, unit) for span in status.binds[:spans]]
        more = ", and later" * (len(status.binds) > spans)
        state = "binds" + (f" {', '.join(periods)}{more}" if status.kind == "path" else "")
    return [status.constraint, status.kind, state, status.shadow_price]


def _folded_rows(
    solution: Solution, members: list[ConstraintStatus], prices: bool
) -> list[list[Cell]]:
    """A row of counts, and under it the members that are most broken, or have the highest price."""
    broken = [status for status in members if _is_broken(solution, status)]
    binding = [s for s in members if s.active and not _is_broken(solution, s)]
    broken.sort(key=lambda status: -status.relative_violation)
    binding.sort(key=lambda status: -abs(status.shadow_price or 0))
    counts = [f"broken for {len(broken):,}"] * bool(broken)
    counts += [f"binds for {len(binding):,}"] * bool(binding)
    state = f"{' and '.join(counts) or 'binds for none'} of {len(members):,}"
    examples = (broken + binding)[:_EXAMPLES]
    if len(examples) < len(broken + binding):
        if broken:
            state += "; the worst:"
        else:
            state += "; the highest prices:" if prices and binding[0].shadow_price else ", such as"
    text, _ = split_constraint(members[0].constraint)
    rows: list[list[Cell]] = [[text, members[0].kind, state, None]]
    for status in examples:
        _, _, own_state, price = _row(solution, status, spans=1)
        rows.append([f"  for {split_constraint(status.constraint)[1]}", "", own_state, price])
    return rows


def _shortened(solution: Solution, prices: bool) -> list[list[Cell]]:
    """A constraint by many members is folded. Of the others, slack ones are counted if many."""
    grouped: dict[tuple[str, str], list[ConstraintStatus]] = {}
    for status in solution.constraints:
        text, _ = split_constraint(status.constraint)
        grouped.setdefault((status.kind, text), []).append(status)
    single = [status for members in grouped.values() if len(members) <= FEW for status in members]
    rows = []
    slack = 0
    for members in grouped.values():
        if len(members) > FEW:
            rows += _folded_rows(solution, members, prices)
            continue
        for status in members:
            if len(single) <= _ROWS or status.active or _is_broken(solution, status):
                rows.append(_row(solution, status))
            else:
                slack += 1
    return [*rows, [f"{slack} others", "", "do not bind", None]] if slack else rows


def constraint_table(solution: Solution, prices: bool = True, in_words: bool = False) -> Table:
    if len(solution.constraints) > _ROWS:
        rows = _shortened(solution, prices)
    else:
        rows = [_row(solution, status) for status in solution.constraints]
    if in_words:
        rows = [[limit_words(solution.problem.model, str(title)), *rest] for title, *rest in rows]
    header = ["constraint", "kind", "state", "shadow price"]
    if prices and any(price is not None for *_, price in rows):
        return Table(header, rows, 4)
    return Table(header[:-1], [row[:-1] for row in rows], 4)
