"""Outcomes for people: one that has many members is told as their total."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ocp.model.language.expression import families
from ocp.model.member_texts import FEW


def outcome_totals(outcomes: Mapping[str, float]) -> dict[str, float]:
    found = {}
    for family, members in families(outcomes).items():
        if len(members) > FEW:
            found[family] = math.fsum(outcomes[name] for name in members.values())
        else:
            found |= {name: outcomes[name] for name in members.values()}
    return found
