"""Time, money and health in the user's own units."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ocp.model.problem import Problem
from ocp.model.structure import Model
from ocp.output.text.escaping import plain
from ocp.output.text.tables import number

_SCALES = ((1e15, ""), (1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_OF_MONEY = ("cost", "total_cost", "extra_cost", "net_benefit", "evpi", "evppi")
_TITLES = {
    **{key: key.upper() for key in ("acer", "icer", "evpi", "evppi", "iar")},
    "wtp": "willingness to pay",
    "averted_share": "share averted",
}


def rounded(value: float) -> str:
    """To three digits, as it would be said: 17.6 million."""
    value = float(f"{value:.3g}")
    size, word = next(((size, word) for size, word in _SCALES if abs(value) >= size), (1, ""))
    return f"{value / size:.3g} {word}" if word else number(value, 3)


def _singular(words: str) -> str:
    """Its first English plural loses its ending: days of illness, lives, DALYs."""

    def one(plural: re.Match[str]) -> str:
        word = re.sub(r"(^[lL]|w|kn)ives$", r"\1ife", plural[0])
        return re.sub(r"ies$", "y", word).removesuffix("s")

    return re.sub(r"\b\w+[^\Wsiu]s\b", one, words, count=1)


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def time_label(problem: Problem) -> str:
    return with_unit("time", problem.model.unit)


def one_unit_of_time(problem: Problem) -> str:
    """Such as "a year"."""
    unit = _singular(plain(problem.model.unit))
    return f"{'an' if unit.startswith('h') else 'a'} {unit}" if unit else "in a unit of time"


class Units(NamedTuple):
    currency: str = ""
    unit: str = ""

    @classmethod
    def of(cls, source: Mapping[str, Any] | Model) -> Units:
        if isinstance(source, Model):
            source = vars(source.economics) if source.economics else {}
        return cls(plain(source.get("currency", "")), plain(source.get("unit", "")))

    @property
    def one(self) -> str:
        return f"{_singular(self.unit)} averted" if self.unit else "unit of effect"

    @property
    def ratio(self) -> str:
        """The unit of an ICER, if any is known."""
        known = self.currency or self.unit
        return f"{self.currency} per {_singular(self.unit) or 'unit'}".strip() if known else ""

    def money(self, amount: str) -> str:
        return f"{amount} {self.currency}".strip()

    def health(self, amount: str) -> str:
        return f"{amount} {self.unit or 'units of burden'}"

    def price(self, value: float) -> str:
        return f"{self.money(number(value))} per {self.one}"

    def title(self, key: str) -> str:
        """A column's or an axis's, for a key of the JSON."""
        units = dict.fromkeys(_OF_MONEY, self.currency)
        units |= dict.fromkeys(("acer", "icer", "marginal", "wtp"), self.ratio)
        units |= {"burden": self.unit, "effect": self.unit and f"{self.unit} averted"}
        return with_unit(_TITLES.get(key, key.replace("_", " ")), units.get(key, ""))

    def bargain(self, cost: float, effect: float) -> str:
        """Such as: costs 2 million USD and averts 300 DALYs."""
        money = self.money(rounded(abs(cost)))
        health = self.health(rounded(abs(effect)))
        costs = f"{'costs' if cost > 0 else 'saves'} {money}" if cost else "costs the same"
        averts = f"{'averts' if effect > 0 else 'adds'} {health}" if effect else "averts the same"
        return f"{costs} and {averts}"
