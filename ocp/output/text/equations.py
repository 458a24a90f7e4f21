"""The optimality system as plain text and as a LaTeX document."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ocp.model.language.expression import Node, names_in
from ocp.model.language.notation import as_text
from ocp.output.text.escaping import latex_text, plain
from ocp.output.text.latex import Typesetter

if TYPE_CHECKING:
    from ocp.analysis.symbolic.optimality import Explanation


class Section(NamedTuple):
    """Each equation is a form for its left side, the name to put in it, and its right side."""

    title: str
    remark: str
    equations: list[tuple[str, str, Node]]


# The left sides in text, and in LaTeX.
_FORMS = {
    "name": ("#", "#"),
    "term": ("", ""),
    "H": ("H", r"\mathcal{H}"),
    "added": ("added to H", r"\text{added to } \mathcal{H}"),
    "rate": ("d#/dt", r"\frac{d#}{dt}"),
    "next": ("#(k + 1)", "#(k+1)"),
    "Caputo": ("D #", r"{}^{C}\!D^{\alpha} #"),
    "step": ("#(k)", "#(k)"),
    "right-sided": ("D #", r"{}_{t}D_{T}^{\alpha}\,#"),
    "right-sided end": ("I #(end)", r"{}_{t}I_{T}^{1-\alpha}\,#(T)"),
    "end": ("#(end)", "#(T)"),
    "H end": ("H(end)", r"\mathcal{H}(T)"),
    "slope": ("dH/d#", r"\frac{\partial \mathcal{H}}{\partial #}"),
    "R0": ("R0", r"\mathcal{R}_0"),
}


def sections(found: Explanation) -> Iterator[Section]:
    model = found.problem.model
    verb = "minimise" if model.sign > 0 else "maximise"
    sign = "positive" if model.sign > 0 else "negative"
    rate = dict.fromkeys(model.states, "step" if model.step else "rate")
    rate |= dict.fromkeys(model.fractional_states, "right-sided")
    end = dict.fromkeys(model.states, "end")
    end |= dict.fromkeys(model.fractional_states, "right-sided end")
    yield Section(
        "Definitions", "", [("name", name, f.node) for name, f in model.definitions.items()]
    )
    yield Section(
        "Hamiltonian",
        "The optimal controls make it stationary within their bounds."
        if model.step
        else f"The optimal controls {verb} it at each time"
        + (", together with its value after each of their delays." if model.lags else "."),
        [("H", "", found.hamiltonian)],
    )
    if found.multipliers:
        listed = "; ".join(
            f"{i}: {c.text} ({c.kind})" for i, c in enumerate(found.multipliers.values(), 1)
        )
        remark = (
            f"Multipliers by number: {listed}. Each is 0 where its constraint does not bind. "
            "Only those of path constraints vary in time."
        )
        yield Section(
            "Constraints", remark, [("added", "", found.lagrangian)] if found.lagrangian else []
        )
    yield Section(
        "Adjoint equations",
        "",
        [(rate[name], f"costate_{name}", node) for name, node in found.adjoints.items()],
    )
    ends = [(end[name], f"costate_{name}", node) for name, node in found.transversality.items()]
    free = [("H end", "", found.final_time)] if found.final_time else []
    yield Section(
        "Transversality",
        "The last holds unless the final time is on a bound." * len(free),
        ends + free,
    )
    for kind, title, remark in (
        ("law", "Control laws", ""),
        (
            "switching",
            "Switching functions",
            f"A control is at its minimum where this is {sign}, at its maximum where it has the "
            "other sign, and singular where it stays 0.",
        ),
        (
            "stationary",
            "Conditions on the controls",
            "This is 0 where the control is off its bounds. Compare each root with the bounds.",
        ),
    ):
        chosen = [
            ("name" if kind == "law" else "slope", name, node)
            for name, (own, node) in found.controls.items()
            if own == kind
        ]
        yield Section(title, remark * bool(chosen), chosen)
    if found.r0:
        remark = "States take their disease-free values." * any(
            name in model.states for name in names_in(found.r0)
        )
        yield Section("Basic reproduction number", remark, [("R0", "", found.r0)])
    yield Section("Notes", " ".join(found.notes), [])


def explanation_text(found: Explanation) -> str:
    lines = [found.problem.name]
    for title, remark, equations in sections(found):
        if remark or equations:
            lines += ["", title, *[f"  {remark}"] * bool(remark)]
            lines += [
                f"  {_FORMS[form][0].replace('#', name)} = {as_text(node)}"
                for form, name, node in equations
            ]
    return "\n".join(map(plain, lines))


PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,graphicx}
\allowdisplaybreaks
% Shrinks a line that is too wide for the page.
\newcommand{\fit}[1]{\sbox0{$\displaystyle{}#1$}%
  \ifdim\wd0>0.8\textwidth\resizebox{0.8\textwidth}{!}{\usebox0}\else\usebox0\fi}
\begin{document}"""


def aligned(write: Typesetter, equations: list[tuple[str, str, Node]]) -> list[str]:
    rows = []
    for form, name, node in equations:
        first, *rest = (
            rf"\fit{{{text}}}" if len(text) > 120 else text for text in write.lines(node)
        )
        left = _FORMS[form][1].replace("#", write.name(name))
        rows.append(f"{left} &{'=' * bool(left)} {first}")
        rows += [rf"&\quad {line}" for line in rest]
    return [r"\begin{align*}", " \\\\\n".join(rows), r"\end{align*}"] if rows else []


def latex_sections(found: Explanation, besides: str = "") -> list[str]:
    write = Typesetter(found.problem.model.scope.kinds)
    lines = []
    for title, remark, equations in sections(found):
        if (remark or equations) and title != besides:
            lines += [rf"\subsection*{{{title}}}", latex_text(remark), *aligned(write, equations)]
    return [*filter(None, lines)]


def latex_document(found: Explanation) -> str:
    title = rf"\section*{{{latex_text(found.problem.name)}}}"
    return "\n".join([PREAMBLE, title, *latex_sections(found), r"\end{document}", ""])
