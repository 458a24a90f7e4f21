"""A problem written back as a file, with its comments and its changed values."""

from __future__ import annotations

import os
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from ocp.model.expression import families
from ocp.model.problem import Problem


def problem_text(problem: Problem, folder: Path) -> str:
    """The text for a file in `folder`. Held controls are not written: they stay free."""
    root = problem.model.root
    document: Any = tomlkit.parse(root.source.text or tomlkit.dumps(root.value))  # type: ignore[arg-type]
    for table, names in (("parameters", problem.parameters), ("states", problem.initial)):
        for family, members in families(names).items():
            if any(name in problem.settings for name in members.values()):
                document[table][family] = _nested(problem, members)
    for table in (
        *document.get("parameters", {}).values(),
        document.get("uncertainty", {}).get("samples"),
    ):
        if isinstance(table, MutableMapping) and "file" in table:
            table["file"] = Path(
                os.path.relpath(
                    (root.source.folder / str(table["file"])).resolve(), folder.resolve()
                )
            ).as_posix()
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
