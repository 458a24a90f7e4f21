"""Reads an SBML file, and writes the problem file."""

from __future__ import annotations

import json
import math
import os
import re
from pathlib import Path
from typing import Any

from ocp.errors import InputError
from ocp.files.text import read_text
from ocp.model.language.entry import Source
from ocp.model.language.expression import Node
from ocp.model.language.notation import as_text
from ocp.model.loading import from_text
from ocp.model.sbml.conditions import opposite
from ocp.model.sbml.tables import Tables
from ocp.model.sbml.translation import translate
from ocp.runtime.extras import require

_MAX_BYTES = 50_000_000
_DRAWING_ONLY = ("layout", "render", "groups", "l3v2extendedmath")
_NEXT_STEPS = """
# To find a best policy, add a control, use it in a rate above, and give an objective:
#
# [controls]
# u = {{ min = 0, max = 0.8, label = "share of contacts avoided" }}   # multiply a rate by (1 - u)
#
# [objective]
# running = "{state} + 100*u^2"
"""


def _quoted(text: str) -> str:
    return json.dumps(" ".join(text.split()).replace("\x7f", ""), ensure_ascii=False)


def _line(name: str, node: Node, comment: str = "") -> str:
    if node.op != "number":
        value = _quoted(as_text(node))
    elif abs(node.value) < 1e15:
        value = as_text(node)
    else:  # TOML's integers do not reach this far
        value = repr(node.value)
    key = name if re.fullmatch(r"\w+", name, re.ASCII) else _quoted(name)
    return f"{key} = {value}" + (f"  # {_quoted(comment)[1:-1]}" if comment else "")


def _document(libsbml: Any, file: Path) -> Any:
    xml = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(file, _MAX_BYTES), flags=re.DOTALL)
    if "<!DOCTYPE" in xml or "<!ENTITY" in xml:
        raise InputError(
            f"{file}: SBML has no DOCTYPE or entities, and this file has\n    remove them"
        )
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + xml)
    faults = [
        e
        for e in map(document.getError, range(document.getNumErrors()))
        if e.isError() or e.isFatal()
    ]
    if faults or document.getModel() is None:
        fault = (
            f":{faults[0].getLine()}: {faults[0].getShortMessage()}"
            if faults
            else ": it holds no model"
        )
        raise InputError(f"{file}{fault}\n    check it with an SBML validator, or export it again")
    return document


def _problem_text(found: Tables, model_name: str, file: Path, end: float) -> str:
    lines = [f"name = {_quoted(model_name)}", f"source = {_quoted(file.name)}"]
    lines += ["", "[time]", f"end = {float(end)!r}  # SBML gives no horizon"]
    for title in ("parameters", "states", "definitions", "flows", "dynamics"):
        if table := getattr(found, title):
            comments = {} if title == "dynamics" else found.comments
            lines += [
                "",
                f"[{title}]",
                *(_line(name, node, comments.get(name, "")) for name, node in table.items()),
            ]
    for name, (key, occasion, values) in found.pulses.items():
        changes = ", ".join(_line(state, node) for state, node in values.items())
        lines += ["", f"[pulses.{_quoted(name)}]", _line(key, occasion), f"set = {{ {changes} }}"]
    for name, test in found.triggers.items():
        lines += ["", f"[triggers.{_quoted(name)}]"]
        lines += [_line("start", test), _line("stop", opposite(test))]
    states = [name for name in found.states if name in found.species] or [*found.states]
    example = states[1] if len(states) > 1 else "I"  # the second state is often the infected one
    return "\n".join(lines) + "\n" + _NEXT_STEPS.format(state=example)


def import_sbml(path: str | os.PathLike[str], end: float = 100) -> str:
    """The text of a problem file with the model's ids as names, and the horizon 0 to `end`.

    Raises `InputError`, with a list, if the model uses what a problem file cannot express.
    """
    libsbml = require("libsbml")
    file = Path(path)
    if not 0 < end < math.inf:
        raise InputError(f"the end is {end:g}\n    give a positive time")
    document = _document(libsbml, file)
    model = document.getModel()
    found = translate(libsbml, model, end)
    packages = (document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins()))
    refused = [f"the package '{name}'" for name in packages if name not in _DRAWING_ONLY]
    refused += dict.fromkeys(found.refused)
    if refused:
        listed = "".join(f"\n      {item}" for item in refused[:20])
        raise InputError(
            f"{file}: a problem file cannot express{listed}\n"
            "    remove or rewrite these in the model"
        )
    text = _problem_text(found, model.getName() or model.getId() or file.stem, file, end)
    try:
        from_text(Source("as a problem file", text))
    except InputError as error:  # such as the floor of a species
        raise InputError(f"{file}: a problem file cannot express this model\n    {error}") from None
    return text
