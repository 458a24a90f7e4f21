"""Any text in LaTeX that pdflatex sets with its default fonts, and with no package."""

from __future__ import annotations

import re
import unicodedata

from ocp.model.language.spelling import GREEK


def _european(command: str) -> str:
    """In the kernel's encoding for European letters, which the default one lacks."""
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}"


def _commands(signs: str, names: str) -> dict[str, str]:
    return {sign: rf"\{name}{{}}" for sign, name in zip(signs, names.split(), strict=True)}


_EUROPEAN = _commands(
    "ðÐþÞđĐŋŊ«»‹›„‚",
    "dh DH th TH dj DJ ng NG guillemotleft guillemotright guilsinglleft guilsinglright "
    "quotedblbase quotesinglbase",
)
_SIGNS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **_commands(
        "\\~^<>|", "textbackslash textasciitilde textasciicircum textless textgreater textbar"
    ),
    **_commands(
        "œŒłŁı…•†‰™№", "oe OE l L i dots textbullet dag textperthousand texttrademark textnumero"
    ),
    **_commands("€₦₱₫₩", "texteuro textnaira textpeso textdong textwon"),
    **_commands("₡₲₤฿", "textcolonmonetary textguarani textlira textbaht"),
    **{sign: _european(command) for sign, command in _EUROPEAN.items()},
    **{sign: rf"$\{name}$" for sign, name in GREEK.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{"ς": r"$\varsigma$", "ɛ": r"$\varepsilon$", "ɣ": r"$\gamma$"},
    # Currencies that the fonts lack go by their codes in ISO 4217.
    **{"₹": "INR", "₺": "TRY", "₽": "RUB", "₴": "UAH", "₪": "ILS", "₸": "KZT", "৳": "BDT"},
    "₵": r"C\makebox[0pt][r]{/\kern0.1em}",
    **{"‘": "`{}", "’": "'{}", "ʻ": "`{}", "ʼ": "'{}", "“": "``{}", "”": "''{}"},
    **{"‐": "-", "–": "--{}", "—": "---{}", "−": "$-$"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "≠": r"$\ne$", "≈": r"$\approx$", "∞": r"$\infty$"},
    **{"→": r"$\to$", "←": r"$\gets$"},
}
# Unicode's combining marks, and LaTeX's accents.
_ABOVE = {
    "\u0300": r"\`",
    "\u0301": r"\'",
    "\u0302": r"\^",
    "\u0303": r"\~",
    "\u0304": r"\=",
    "\u0306": r"\u",
    "\u0307": r"\.",
    "\u0308": r"\"",
    "\u030a": r"\r",
    "\u030b": r"\H",
    "\u030c": r"\v",
}
_BELOW = {"\u0323": r"\d", "\u0326": r"\textcommabelow", "\u0327": r"\c", "\u0331": r"\b"}
_OGONEK = "\u0328"
_HORN = "\u031b"
_HOOK_ABOVE = "\u0309"
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
# Such as LATIN SMALL LETTER B WITH HOOK, and LATIN CAPITAL LETTER OPEN O.
_VARIANT = re.compile(r"LATIN (SMALL|CAPITAL) LETTER (?:OPEN |AFRICAN )?([A-Z])(?: WITH .*| BAR)?")


def _sign(sign: str) -> str:
    """One that has no accent. A letter that the fonts lack is set as the plain one."""
    if sign in _SIGNS or ord(sign) < 256:
        return _SIGNS.get(sign, sign)
    if unicodedata.category(sign) == "Cf":  # invisible, as a mark of direction is
        return ""
    if (simpler := unicodedata.normalize("NFKC", sign)) != sign:
        script = _SCRIPTS.get(unicodedata.decomposition(sign).partition(" ")[0], "")
        return f"{script}{{{latex_letters(simpler)}}}"
    if variant := _VARIANT.fullmatch(unicodedata.name(sign, "")):
        return variant[2].lower() if variant[1] == "SMALL" else variant[2]
    return f"{{[}}U+{ord(sign):04X}{{]}}"


def _overlaid(accent: str, height: float) -> str:
    return rf"\makebox[0pt][r]{{\raisebox{{{height:g}ex}}{{{accent}}}}}"


def _accented(base: str, marks: str) -> str:
    """TeX sets one accent above a letter of its text font. Any other is laid over it."""
    above = [_ABOVE[mark] for mark in marks if mark in _ABOVE]
    text = _sign(base)
    height = 0.55 * base.isupper()
    if text.isalpha():
        if above:
            dotless = rf"\{text}" if text in ("i", "j") else text
            text = f"{above.pop(0)}{{{dotless}}}"
            height += 0.45
        if below := [_BELOW[mark] for mark in marks if mark in _BELOW]:
            text = f"{below[0]}{{{text}}}"
        if _OGONEK in marks:
            text = _european(rf"\k{{{text}}}")
    text += "".join(_overlaid(f"{accent}{{}}", height) for accent in above)
    if _HOOK_ABOVE in marks:
        text += _overlaid(r"\scriptsize'\kern0.15em", height + 0.7)
    return text + r"\kern-0.12em'\kern-0.1em{}" * (_HORN in marks)


def _letter(found: re.Match[str]) -> str:
    letter = unicodedata.normalize("NFC", found[0])
    if len(letter) == 1 and (letter in _SIGNS or ord(letter) < 256):
        return _sign(letter)
    parts = unicodedata.normalize("NFD", letter)
    base = parts[0]
    if parts != base and (base in _SIGNS or unicodedata.name(base, "").startswith("LATIN")):
        return _accented(base, parts[1:])
    return "".join(map(_sign, letter))


def latex_letters(text: str) -> str:
    """A sign of another script, such as Cyrillic or Chinese, is shown as its code."""
    return re.sub(".[\u0300-\u036f]*", _letter, text)
