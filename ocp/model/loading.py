"""From a TOML file to a `Problem`."""

from __future__ import annotations

import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path

from ocp.errors import InputError
from ocp.files.text import read_text
from ocp.model.language.entry import Source
from ocp.model.language.spelling import repaired
from ocp.model.problem import Problem, build_problem

MAX_BYTES = 2_000_000
_TOO_DEEP = re.compile(r"(?:[\[{]\s*){100}|(?:\.[\w-]+){100}")  # tomllib is slow on these


def load(path: str | os.PathLike[str]) -> Problem:
    """Read and check a problem file. Raises `InputError`, which names the place and a fix."""
    file = Path(path)
    return from_text(Source(str(file), read_text(file, MAX_BYTES), file.parent))


def from_text(source: Source) -> Problem:
    if deep := _TOO_DEEP.search(source.text):
        line = source.text.count("\n", 0, deep.start()) + 1
        raise InputError(
            f"{source.name}:{line}: this nests past the limit of 100 levels\n    write it flat"
        )
    try:
        data = tomllib.loads(source.text)
    except (ValueError, RecursionError):
        source = replace(source, text=repaired(source.text))
        try:
            data = tomllib.loads(source.text)
        except (ValueError, RecursionError) as error:
            raise _syntax_error(source, str(error)) from None
    return build_problem(data, source, {})


def _syntax_error(source: Source, message: str) -> InputError:
    fix = (
        'write `name = value`, with a decimal point, and with expressions in quotes: gamma = "1/7"'
    )
    if "overwrite" in message or "twice" in message:
        fix = "this name or table is already in the file: remove one of the two"
    place = re.search(r" \(at line (\d+), column (\d+)\)", message)
    if not place:
        return InputError(f"{source.name}: not valid TOML: {message}\n    {fix}")
    line = int(place[1])
    column = int(place[2])
    shown = source.text.split("\n")[line - 1][max(0, column - 80) : column + 40]
    return InputError(
        f"{source.name}:{line}: not valid TOML: {message[: place.start()]}\n"
        f"    {shown}\n    {' ' * min(column - 1, 79)}^ {fix}"
    )
