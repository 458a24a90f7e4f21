"""The chance that a limit breaks, by how much, and for how long."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ocp.model.member_texts import FEW, split_constraint
from ocp.output.text.tables import Cell, Table, number

Risk = Mapping[str, Any]  # one of a policy's `constraints`

_CONSTRAINTS = 24  # with more, a constraint is told by its worst member


def share_text(share: float, error: float) -> str:
    """With its standard error. Only a share of exactly 0 or 1 reads as that."""
    places = 2 if 0 < min(share, 1 - share) < 0.001 else 1
    return f"{share:.{places}%}" + f" ± {100 * error:.{places}f}" * bool(error)


def likeliest(risks: Sequence[Risk]) -> dict[str, Risk]:
    """By constraint. Of one with many members, only the member that is likeliest to break."""
    grouped: dict[str, list[Risk]] = {}
    for risk in risks:
        grouped.setdefault(split_constraint(risk["constraint"])[0], []).append(risk)
    found: dict[str, Risk] = {}
    for text, own in grouped.items():
        if len(risks) <= _CONSTRAINTS or len(own) <= FEW:
            found |= {risk["constraint"]: risk for risk in own}
            continue
        worst = max(own, key=lambda risk: risk["chance_of_breaking"])
        name = f"{worst['constraint']}, the likeliest of {len(own):,}"
        found[name if worst["chance_of_breaking"] else f"{text}, each of {len(own):,}"] = worst
    return found


def risk_table(by_policy: Mapping[str, Sequence[Risk]]) -> Table:
    """A policy with no name gets no column."""
    rows: list[list[Cell]] = [
        [
            name,
            title,
            share_text(risk["chance_of_breaking"], risk["standard_error"]),
            number(risk["excess"], 3),
            number(risk["duration"], 3),
        ]
        for name, risks in by_policy.items()
        for title, risk in likeliest(risks).items()
    ]
    header = ["strategy", "constraint", "chance of breaking it"]
    header += ["excess (95th percentile)", "duration (95th percentile)"]
    first = int(not any(by_policy))
    return Table(header[first:], [row[first:] for row in rows])
