"""The options that commands share, and what a command returns. No numerical library loads here."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.errors import InputError
from ocp.files.periods import WEEK_CALENDARS
from ocp.files.selection import SINCE_PREVIOUS
from ocp.files.writing import folder_name, write_files
from ocp.model.loading import load
from ocp.model.problem import Problem
from ocp.solver.options import DEFAULT_TOL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")

Parser = argparse.ArgumentParser
Args = argparse.Namespace
Drawings = dict[str, Callable[[], "Figure"]]


@dataclass
class Result:
    """The drawings are asked for only if figures are wanted.

    Its files take the place of all that the same command last wrote in the folder. Those that
    tell of the policy in solution.csv also go when another command replaces that file.
    """

    data: dict[str, Any]
    text: str
    files: Mapping[str, str | bytes] = field(default_factory=dict)
    drawings: Callable[[], Drawings] = dict
    summary: str | None = None  # the file that takes `data`
    code: int = 0  # the exit status; unless it is 0, `data` has a message
    solution_drawings: Callable[[], Drawings] = dict
    solution_files: tuple[str, ...] = ()  # the other files that tell of solution.csv
    variant: str = ""  # an option that makes another document, which leaves the usual one be


def finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text.replace("\u2212", "-"))):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a number")


def numbers(text: str) -> float | list[float]:
    """One, or a list. 1,000,000 is refused, since it could be either."""
    if re.fullmatch(r"-?\d{1,3}(,\d{3})*,0\d\d(,\d{3})*(\.\d+)?", text):
        raise argparse.ArgumentTypeError(
            f"commas separate the numbers of a list; write {text.replace(',', '')} for one number"
        )
    return [finite(part) for part in text.split(",")] if "," in text else finite(text)


def budgets(text: str) -> float | str | list[float] | list[str]:
    """Amounts; or shares of the file's budget, which stay text."""
    if "%" not in text:
        return numbers(text)
    return text.split(",") if "," in text else text


def named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    if not name or ends.count(":") != 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=LO:HI, such as beta=0.1:0.3")
    low, high = map(finite, ends.split(":"))
    return name.strip(), (low, high)


def _setting(text: str) -> tuple[str, float]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE, such as beta=0.3")
    return name.strip(), finite(value)


def add_output(parser: Parser, draws: bool = True) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--out", type=Path, metavar="DIR", help="default: results/<file's stem>/")
    group.add_argument("-v", "--verbose", action="store_true", help="log each step of the work")
    if draws:
        group.add_argument("--no-plots", action="store_true", help="draw no figures")
        group.add_argument("--format", choices=FORMATS, default="png", help="of figures (png)")
    else:  # so that a script can pass it to every command
        group.add_argument("--no-plots", action="store_true", help=argparse.SUPPRESS)


def add_problem(parser: Parser, draws: bool = True) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the problem file")
    parser.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter or an initial value, or hold a control constant; repeatable",
    )
    add_output(parser, draws)


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not COLUMN=VALUE, such as location=Italy")
    return name.strip(), value.strip()


def add_choosing(parser: Parser) -> Any:
    group = parser.add_argument_group("choosing data")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook")
    group.add_argument(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="the rows to keep; repeat it for one column, or give *, to add rows up",
    )
    return group


def where(args: Args) -> dict[str, list[str]]:
    return {name: [value for other, value in args.where if other == name] for name, _ in args.where}


class _Once(argparse.Action):
    def __call__(self, parser: Parser, args: Args, value: Any, option: str | None = None) -> None:
        if getattr(args, self.dest) is not None:
            parser.error(f"{option} is given twice; `uncertainty` and `report` compare several")
        setattr(args, self.dest, value)


def add_policy(parser: Parser, what: str, several: bool = False) -> None:
    parser.add_argument(
        "--policy",
        type=Path,
        action="append" if several else _Once,
        metavar="CSV|PLAN",
        help=what,
    )
    parser.add_argument("--hold", action="store_true", help="keep each value until the next row")


def add_timed_table(parser: Parser) -> Any:
    choosing = add_choosing(parser)
    choosing.add_argument("--time", metavar="COLUMN", help="the column of times, seldom needed")
    choosing.add_argument(
        "--weeks", choices=WEEK_CALENDARS, type=str.lower, help="the calendar of week numbers"
    )
    return choosing


def timed_table(args: Args) -> dict[str, Any]:
    return {"sheet": args.sheet, "where": where(args), "time": args.time, "weeks": args.weeks}


def add_data(parser: Parser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a table with a time column")
    choosing = add_timed_table(parser)
    choosing.add_argument("--count", action="store_true", help="a line list: each row is a case")
    choosing.add_argument(
        "--period",
        type=lambda text: text if text == SINCE_PREVIOUS else finite(text),
        metavar="LENGTH",
        help=f"the time that each count of increase() covers, or {SINCE_PREVIOUS}",
    )


def chosen_data(args: Args) -> dict[str, Any]:
    return timed_table(args) | {"period": args.period, "count": args.count}


def add_tolerance(parser: Parser) -> None:
    parser.add_argument(
        "--tol",
        type=finite,
        default=DEFAULT_TOL,
        help="relative error allowed (1e-6; for a large model with constraints 1e-4)",
    )


def add_workers(parser: Parser) -> None:
    group = parser.add_argument_group("many cores")
    group.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
    group.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster that you trust")


def workers(args: Args) -> AbstractContextManager[None]:
    from ocp.runtime.workers import parallel

    return parallel(args.workers, args.scheduler, folder(args))


def add_solver(parser: Parser, backend: bool = True) -> None:
    add_tolerance(parser)
    group = parser.add_argument_group("solver")
    group.add_argument("--starts", type=int, metavar="N", help="first guesses to try (as needed)")
    group.add_argument("--time-limit", type=finite, metavar="SECONDS", help="stop after this long")
    if backend:
        group.add_argument(
            "--backend", default="casadi", metavar="NAME", help="casadi, cyipopt or pyomo (casadi)"
        )


def add_wtp(parser: Parser, kind: Callable[[str], object] = finite) -> None:
    parser.add_argument(
        "--wtp", type=kind, metavar="X", help="willingness to pay for a unit of effect"
    )


def add_ranking(parser: Parser, kind: Callable[[str], object] = finite) -> None:
    add_wtp(parser, kind)
    parser.add_argument(
        "--rule",
        choices=("standard", "pairwise"),
        default="standard",
        help="pairwise adds elimination step by step",
    )


def add_quantity(parser: Parser) -> None:
    parser.add_argument(
        "--of",
        default="r0",
        metavar="WHAT",
        help="r0, objective, cost, effect, an outcome, or an expression such as peak(I) (r0)",
    )
    parser.add_argument("--optimal", action="store_true", help="under each point's best policy")


def add_sampling(parser: Parser, default: str) -> None:
    parser.add_argument("--samples", type=int, metavar="N", help=f"({default})")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(0)")


def add_creation(parser: Parser) -> None:
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def create(file: Path, text: str, args: Args, beside: Mapping[str, bytes] | None = None) -> None:
    """Write a new problem file, and the files `beside` it that it names."""
    files = {file.name: text.encode(), **(beside or {})}
    for name, content in files.items():
        path = file.parent / name
        if os.path.exists(path) and not args.force and not _holds(path, content):
            raise InputError(
                f"{path}: this file exists\n    choose another name, or replace it with --force"
            )
    write_files(file.parent, {n: c for n, c in files.items() if not _holds(file.parent / n, c)})


def _holds(path: Path, content: bytes) -> bool:
    with contextlib.suppress(OSError):
        return path.stat().st_size == len(content) and path.read_bytes() == content
    return False


def read_problem(args: Args) -> Problem:
    problem = load(args.file)
    problem = problem.with_values(dict(args.set)) if args.set else problem
    args.warnings = problem.warnings  # every command passes them on
    return problem


def with_controls(problem: Problem, names: str | None) -> Problem:
    """With only the controls in the list `names`, if there is one."""
    if names is None:
        return problem
    listed = [name.strip() for name in re.split(r"[,+](?![^\[]*\])", names)]
    return problem.using(n for n in listed if n and (n != "none" or n in problem.controls))


def folder(args: Args) -> Path:
    out: Path = args.out or Path("results") / folder_name(args.file.stem)
    return out
