"""Draws a command's figures, and saves them with its other files."""

from __future__ import annotations

import json
import logging
import math
import os
from collections.abc import Iterable
from typing import Any

from ocp.cli.common import Args, Result, folder
from ocp.errors import brief
from ocp.files.results_folder import ResultsFolder
from ocp.runtime import interrupts, progress

log = logging.getLogger("ocp")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(data: dict[str, Any]) -> str:
    return json.dumps(_finite(data), indent=2, allow_nan=False)


def warn(result: Result, warnings: Iterable[str]) -> None:
    """On standard error, and in the JSON."""
    for warning in warnings:
        log.warning("warning: %s", warning)
        result.data["warnings"] = [*result.data.get("warnings", ()), warning]


def _figures(result: Result, form: str) -> tuple[dict[str, bytes], list[str]]:
    """Their files, and which of those tell of solution.csv. What fails becomes a warning."""
    try:
        of_solution = result.solution_drawings()
        drawings = of_solution | result.drawings()
        if not drawings:
            return {}, []
        from ocp.output.figures.parallel import render_in_parallel

        progress.report(stage="drawing", best="")
        files = render_in_parallel(drawings, form, lambda warning: warn(result, [warning]))
    except Exception as error:  # Matplotlib may not even load
        warn(result, [f"no figure could be drawn: {brief(error)}"])
        return {}, []
    return files, [name for name in files if name.partition(".")[0] in of_solution]


def _write(
    result: Result, args: Args, command: str, figures: dict[str, bytes], of_solution: list[str]
) -> bool:
    files = dict(result.files)
    if result.summary:
        files[result.summary] = to_json(result.data) + "\n"
    with interrupts.ignored():  # so that one run's files stay together
        outcome = ResultsFolder(folder(args), command + result.variant).save(
            files | figures, [*result.solution_files, *of_solution]
        )
    warn(result, outcome.warnings)
    if outcome.errors:
        # A script must not take an earlier file for this run's. The numbers are still printed.
        earlier = [result.data["message"]] if result.code else []
        result.data |= {"status": "invalid", "message": "\n".join([*outcome.errors, *earlier])}
        result.code = 2
    return bool(outcome.saved)


def save(result: Result, args: Args, command: str) -> bool:
    """Whether any file was written. Failures are noted in `result`."""
    draws = "format" in args and not args.no_plots
    if not (draws or result.files or result.summary):
        return False
    try:
        figures = _figures(result, args.format) if draws else ({}, [])
    except KeyboardInterrupt:
        if _write(result, args, command, {}, []):
            log.info("wrote %s%s without figures", folder(args), os.sep)
        raise
    return _write(result, args, command, *figures)
