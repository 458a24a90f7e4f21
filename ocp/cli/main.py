"""Reads the command line, runs one command, and turns every outcome into an exit status."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import gc
import importlib
import json
import logging
import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from ocp import __version__
from ocp.cli.common import FORMATS, Args, Result, folder
from ocp.errors import InputError, SolveError, suggest
from ocp.files.writing import write_files
from ocp.runtime import interrupts, progress

log = logging.getLogger("ocp")

COMMANDS = {
    "new": "write a commented starter file, or a bundled problem",
    "solve": "find the best policy by two methods, and rank the strategies",
    "frontier": "the most health for each cost; the best policy for a price, budget or target",
    "simulate": "run the model with no control, or under a given policy",
    "check": "validate a problem file, and print the model as it was understood",
    "icer": "rank the strategies in your own table of costs and effects",
    "r0": "the basic reproduction number, its parts and its elasticities",
    "equilibria": "disease-free and endemic equilibria, and their stability",
    "bifurcation": "branches of equilibria against an input, with folds and Hopf points",
    "sensitivity": "which inputs matter most, by Latin hypercube and PRCC",
    "scan": "R0, the objective or an expression over a grid of inputs",
    "fit": "estimate parameters from data, and write the fitted problem file",
    "replan": "fit the data so far, and plan the rest again",
    "explain": "the Hamiltonian, adjoint equations and control laws, as text or LaTeX",
    "compare": "every installed back end and the sweep, side by side",
    "uncertainty": "run each strategy's policy under sampled inputs",
    "report": "one HTML page with the recommendation and its evidence",
    "import": "turn an SBML model into a problem file",
    "schema": "print the JSON Schema of the problem file, for editors",
}

_PRINTING = ("check", "explain")  # with --no-plots, they need no folder to write in


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}\n    see `{self.prog} --help`")


def _parse(argv: list[str]) -> tuple[Any, Args]:
    parser = _Parser(prog="ocp", description="Optimal control of epidemics, from one TOML file.")
    parser.add_argument("--version", action="version", version=f"ocp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    if not argv or argv[0].startswith("-"):
        parser.parse_args(argv[:1] or ["--help"])
    if argv[0] not in COMMANDS:
        raise InputError(f"unknown command '{argv[0]}'\n    {suggest(argv[0], COMMANDS)}")
    name = "import_" if argv[0] == "import" else argv[0]
    module = importlib.import_module(f"ocp.cli.commands.{name}")
    module.add_arguments(parsers[argv[0]])
    return module, parsers[argv[0]].parse_intermixed_args(argv[1:])


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(data: dict[str, Any]) -> str:
    return json.dumps(_finite(data), indent=2, allow_nan=False)


def _file_names(name: str) -> list[str]:
    """A name without an ending is a figure's, and stands for all its files."""
    return [name] if "." in name else [f"{name}.{end}" for end in (*FORMATS, "figure.csv")]


def _write(result: Result, args: Args) -> bool:
    files = dict(result.files)
    if result.summary:
        files[result.summary] = to_json(result.data) + "\n"
    if not getattr(args, "no_plots", True) and (drawings := result.drawings()):
        from ocp.output.figures.parallel import render_in_parallel

        progress.report(stage="drawing", best="")
        files |= render_in_parallel(drawings, args.format)
    if files:
        stale = [name for stem in result.stale for name in _file_names(stem)]
        with interrupts.ignored():  # so that one run's files stay together
            write_files(folder(args), files, stale, inputs=vars(args).values())
    return bool(files)


def _run(argv: list[str]) -> tuple[str, int]:
    began = time.perf_counter()
    command, args = _parse(argv)
    if "out" in args:
        folder(args, writes=not (argv[0] in _PRINTING and args.no_plots))
        log.setLevel(logging.DEBUG if args.verbose else logging.INFO)
    result: Result = command.run(args)
    result.data = {"status": "ok", **result.data}
    of_problem = getattr(args, "warnings", ())
    warnings = list(dict.fromkeys([*of_problem, *result.data.get("warnings", ())]))
    if warnings:
        result.data["warnings"] = warnings
    for warning in warnings:
        log.warning("warning: %s", warning)
    if _write(result, args):
        log.info("wrote %s%s in %.1f s", folder(args), os.sep, time.perf_counter() - began)
    if result.code:
        log.error("%s: %s", result.data["status"], result.data["message"])
    return to_json(result.data) if args.json else result.text, result.code


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Libraries make many lasting objects. Searching them for garbage slows a short run."""
    before = gc.get_threshold()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@_seldom_collecting()
def main(argv: Sequence[str] | None = None) -> int:
    """0 for a checked result, 1 for none, 2 for bad input, 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # more threads only slow these sizes down
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    failure: dict[str, Any] = {}
    try:
        with progress.shown(handler):
            text, code = _run(words)
    except InputError as error:
        failure = {"status": "invalid", "message": str(error)}
        code = 2
    except SolveError as error:
        failure = {"status": error.status, "message": str(error), **error.details}
        code = 1
    except MemoryError:
        message = "out of memory\n    try a smaller problem"
        failure = {"status": "failed", "message": message}
        code = 1
    except KeyboardInterrupt:
        failure = {"status": "failed", "message": "interrupted"}
        code = 130
    finally:
        log.removeHandler(handler)
    if failure:
        kind = "error" if code == 2 else failure["status"]
        print(f"{kind}: {failure['message']}", file=sys.stderr)
        text = to_json(failure) if "--json" in words else ""
    try:
        if text:
            print(text, flush=True)
    except BrokenPipeError:  # such as `ocp ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return code
