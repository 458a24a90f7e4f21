"""Reads the command line, runs one command, and turns every outcome into an exit status."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import gc
import importlib
import logging
import os
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from ocp import __version__
from ocp.cli.common import Args, Result, folder
from ocp.cli.saving import save, to_json, warn
from ocp.errors import InputError, SolveError, suggest
from ocp.files.text import recording_inputs
from ocp.files.writing import check_writable
from ocp.runtime import interrupts, progress

log = logging.getLogger("ocp")

_PRINTING = ("check", "explain")  # with --no-plots, they need no folder to write in


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}\n    see `{self.prog} --help`")


def _parse(argv: list[str], summaries: Mapping[str, str]) -> tuple[Any, Args]:
    parser = _Parser(prog="ocp", description="Optimal control of epidemics, from one TOML file.")
    parser.add_argument("--version", action="version", version=f"ocp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in summaries.items()
    }
    if not argv or argv[0].startswith("-"):
        parser.parse_args(argv[:1] or ["--help"])
    if argv[0] not in summaries:
        raise InputError(f"unknown command '{argv[0]}'\n    {suggest(argv[0], summaries)}")
    name = "import_" if argv[0] == "import" else argv[0]
    module = importlib.import_module(f"ocp.cli.commands.{name}")
    module.add_arguments(parsers[argv[0]])
    return module, parsers[argv[0]].parse_intermixed_args(argv[1:])


def _complaint(data: dict[str, Any], code: int) -> str:
    return f"{'error' if code == 2 else data['status']}: {data['message']}"


def _run(argv: list[str], summaries: Mapping[str, str]) -> tuple[str, int]:
    began = time.perf_counter()
    command, args = _parse(argv, summaries)
    if "out" in args:
        if not (argv[0] in _PRINTING and args.no_plots):
            check_writable(folder(args))
        log.setLevel(logging.DEBUG if args.verbose else logging.INFO)
    result: Result = command.run(args)
    result.data = {"status": "ok", **result.data}
    warnings = dict.fromkeys([*getattr(args, "warnings", ()), *result.data.get("warnings", ())])
    if warnings:
        result.data["warnings"] = []
        warn(result, warnings)
    if save(result, args, argv[0]):
        log.info("wrote %s%s in %.1f s", folder(args), os.sep, time.perf_counter() - began)
    if result.code:
        log.error("%s", _complaint(result.data, result.code))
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


def _prepare_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # more threads only slow these sizes down
    # No window is opened, and Matplotlib would not load with a notebook's back end that it lacks.
    os.environ.pop("MPLBACKEND", None)
    # It would name a missing font once for each label.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Windows gives a file or a pipe its local code page, which lacks most letters.
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


@_seldom_collecting()
def run(words: list[str], summaries: Mapping[str, str]) -> int:
    """The exit status. `summaries` has a line of help for each command."""
    _prepare_process()
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    failure: dict[str, Any] = {}
    try:
        with interrupts.undisguised(), recording_inputs(), progress.shown(handler):
            text, code = _run(words, summaries)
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
    finally:
        log.removeHandler(handler)
    if failure:
        print(_complaint(failure, code), file=sys.stderr)
        text = to_json(failure) if "--json" in words else ""
    try:
        if text:
            print(text, flush=True)
    except BrokenPipeError:  # such as `ocp ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return code
