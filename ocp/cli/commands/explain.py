from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Parser, Result


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser, draws=False)
    parser.add_argument("--latex", action="store_true", help="print and write a LaTeX document")


def run(args: Args) -> Result:
    found = ocp.explain(common.read_problem(args))
    if not args.latex:
        return Result(found.to_dict(), str(found))
    latex = found.latex()
    return Result({**found.to_dict(), "latex": latex}, latex.rstrip(), {"explain.tex": latex})
