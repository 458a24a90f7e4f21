"""Maths as it comes when pasted from a paper or a word processor."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True))

SIGNS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∙∗•", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("≤⩽≦", "<="),
    **dict.fromkeys("≥⩾≧", ">="),
    "≠": "!=",
    "**": "^",
}
RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
LOWERED = str.maketrans(RAISED + "⁻⁺", "0123456789-+")
INVISIBLE = "\u200b\u200c\u200d\u2060\u2061\ufeff\u00ad"


def _plain(name: str) -> str:
    spelt = "".join(GREEK.get(sign, sign) for sign in unicodedata.normalize("NFKC", name))
    return spelt.replace("_", "")


def unicode_alias(name: str, known: Iterable[str]) -> str | None:
    """The one known name that differs only as β₁ does from beta_1."""
    found = [
        other for other in known if not (name + other).isascii() and _plain(other) == _plain(name)
    ]
    return found[0] if len(found) == 1 else None


_PIECE = re.compile(
    r'''"""[\s\S]*?"""|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*
    | [“”„«](?P<curly>[^“”„»"\n]*)[“”»"] | [‘’](?P<single>[^‘’\n]*)[‘’]
    | (?<![\w-])(?P<key>[\w-]+)(?=[^\S\n]*=)
    | (?<![\w.])(?P<number>[-−–]?[0-9.]+(?:[eE][-−–+]?[0-9]+)?)
      (?:[^\S\n]*[×·⋅][^\S\n]*10(?P<power>[⁻⁺]?[⁰¹²³⁴-⁹]+))?
    | (?P<space>[^\S\n\t ]|[\u200b-\u200d\u2060\ufeff])''',
    re.VERBOSE,
)


def repaired(text: str) -> str:
    """TOML with straight quotes, quoted Greek keys, and plain numbers. Lines keep their numbers."""

    def mend(piece: re.Match[str]) -> str:
        if piece["number"]:
            power = f"e{piece['power'].translate(LOWERED)}" if piece["power"] else ""
            return re.sub("[−–]", "-", piece["number"]) + power
        if piece["key"] and not piece["key"].isascii():
            return f'"{piece["key"]}"'
        if piece["space"]:
            return " "
        quoted = piece["curly"] if piece["curly"] is not None else piece["single"]
        return piece[0] if quoted is None else f'"{quoted}"'

    return _PIECE.sub(mend, text)
