from __future__ import annotations

import argparse

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.errors import InputError
from ocp.output.text.analyses import scan_table, scan_text


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    if name and ":" not in values:
        return name.strip(), [common.finite(value) for value in values.split(",")]
    *ends, count = values.split(":")
    if not name or len(ends) != 2 or not count.isdecimal() or not 1 <= int(count) <= 100_000:
        raise argparse.ArgumentTypeError(
            f"'{text}' is not NAME=LO:HI:N with N from 1 to 100000, such as beta=0.1:0.5:9"
        )
    (low, high) = map(common.finite, ends)
    n = int(count)
    return name.strip(), [float(f"{low + (high - low) * i / max(n - 1, 1):.15g}") for i in range(n)]


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    parser.add_argument("axes", type=_axis, nargs="+", metavar="NAME=LO:HI:N", help="or NAME=A,B,C")
    common.add_quantity(parser)
    common.add_workers(parser)


def run(args: Args) -> Result:
    if len(dict(args.axes)) < len(args.axes):
        raise InputError("ocp scan: two axes have the same name\n    give each name once")
    problem = common.read_problem(args)
    with common.workers(args):
        found = ocp.scan(problem, dict(args.axes), args.of, optimal=args.optimal)
    data = found.to_dict()

    def drawings() -> Drawings:
        from ocp.output.figures.analyses import scan_figures

        return scan_figures(found, problem)

    files = {"scan.csv": scan_table(data).csv()}
    return Result(data, scan_text(data), files, drawings, "scan.json")
