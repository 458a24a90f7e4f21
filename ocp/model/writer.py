"""A problem written back as a file, with its comments and its changed values."""

from __future__ import annotations

import os
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from ocp.model.language.expression import families
from ocp.model.problem import Problem


def problem_text(
    problem: Problem, folder: Path, samples: tuple[str, list[str]] | None = None
) -> str:
    """The text for a file in `folder`. Held controls are not written: they stay free.

    `samples` is a file of joint samples there, and the inputs that it holds.
    """
    root = problem.model.root
    document: Any = tomlkit.parse(root.source.text or tomlkit.dumps(root.value))  # type: ignore[arg-type]
    for table, names in (("parameters", problem.parameters), ("states", problem.initial)):
        for family, members in families(names).items():
            if any(name in problem.settings for name in members.values()):
                document[table][family] = _nested(problem, members)
    tables = [
        document.get("uncertainty"),
        *(t for key in ("parameters", "states") for t in document.get(key, {}).values()),
    ]
    for table in tables:
        if isinstance(table, MutableMapping) and isinstance(table.get("file"), str):
            file = (root.source.folder / str(table["file"])).resolve()
            table["file"] = Path(os.path.relpath(file, folder.resolve())).as_posix()
    if samples:
        uncertain = document.setdefault("uncertainty", tomlkit.table())
        for name in [
            key
            for key in uncertain
            if key != "file" and set(problem.members(key)) & set(samples[1])
        ]:
            del uncertain[name]
        uncertain["file"] = samples[0]
    return tomlkit.dumps(document)


def _nested(problem: Problem, members: dict[str, str]) -> Any:
    """A number, a list by member, or a matrix."""
    if "" in members:
        return problem.value(members[""])
    rows: dict[str, list[float]] = {}
    for label, name in members.items():
        rows.setdefault(label.partition(",")[0] if "," in label else "", []).append(
            problem.value(name)
        )
    return rows.get("") or list(rows.values())
