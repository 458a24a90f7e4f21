"""Texts that are repeated for many members of a group, folded into one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

FEW = 4  # members, which are told one by one
_MEMBER = re.compile(r"(?<=\S)( ?)\[([^\[\]]+)\]")
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(?:e[-+]?\d+)?")


def some(members: Sequence[str], most: int = 3) -> str:
    """Such as ``Roma, Bari, Asti and 12 more``. Crossed members have commas of their own."""
    separator = "; " if any("," in member for member in members[:most]) else ", "
    rest = len(members) - most
    return separator.join(members[:most]) + f" and {rest:,} more" * (rest > 0)


def split_constraint(title: str) -> tuple[str, str]:
    """The file's text and the member, from ``H <= beds [north]``. The member may be empty."""
    found = re.fullmatch(r"(.*) \[([^\[\]]+)\]", title, re.DOTALL)
    return (found[1], found[2]) if found else (title, "")


def constraint_names(titles: Iterable[str]) -> list[str]:
    """The same titles, but one for each constraint that is there for more than a few members."""
    grouped: dict[str, list[str]] = {}
    for title in titles:
        grouped.setdefault(split_constraint(title)[0], []).append(title)
    names = []
    for text, own in grouped.items():
        members = [split_constraint(title)[1] for title in own]
        names += own if len(own) <= FEW else [f"{text} (for {some(members)})"]
    return names


def _pattern(warning: str) -> tuple[tuple[str, str], str] | None:
    """What a warning has before its member and after it, without numbers; and that member."""
    brackets = [*_MEMBER.finditer(warning)]
    if not brackets:
        return None
    # A constraint may name members in its own text, so the suffix of its title comes first.
    found = next((one for one in brackets if one[1]), brackets[0])
    rest = warning[found.end() :].replace(found[0], "")
    return (warning[: found.start()], _NUMBER.sub("#", rest)), found[2]


def folded_warnings(warnings: Sequence[str]) -> list[str]:
    """Of many warnings that differ only in their member and their numbers, the first tells all."""
    alike: dict[tuple[str, str], dict[str, str]] = {}  # each warning's member, by their pattern
    for warning in warnings:
        if found := _pattern(warning):
            alike.setdefault(found[0], {})[warning] = found[1]
    changed: dict[str, str] = {}
    for own in alike.values():
        _, *others = dict.fromkeys(own.values())
        if len(others) < FEW:
            continue
        same = len({warning.replace(f"[{member}]", "") for warning, member in own.items()}) == 1
        lead = "Likewise" if same else "Likewise, with other numbers,"
        first = next(iter(own))
        changed |= dict.fromkeys(own, "")
        changed[first] = f"{first} {lead} for {len(others):,} other members: {some(others)}."
    return [text for warning in warnings if (text := changed.get(warning, warning))]
