from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.analyses import bifurcation_table, bifurcation_text


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    parser.add_argument("range", type=common.named_range, metavar="NAME=LO:HI", help="the input")


def run(args: Args) -> Result:
    name, (low, high) = args.range
    found = ocp.bifurcation(common.read_problem(args), name, low, high)
    data = found.to_dict()

    def drawings() -> Drawings:
        from ocp.output.figures.analyses import bifurcation_figure

        chosen: Drawings = {"bifurcation": lambda: bifurcation_figure(found)}
        if any(
            None not in branch["r0"] and len(set(branch["r0"])) > 1 for branch in found.branches
        ):
            chosen["bifurcation_r0"] = lambda: bifurcation_figure(found, against_r0=True)
        return chosen

    files = {"bifurcation.csv": bifurcation_table(data).csv()}
    return Result(data, bifurcation_text(data), files, drawings, "bifurcation.json")
