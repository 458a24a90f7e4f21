from __future__ import annotations

from pathlib import Path

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.costs import cost_files, cost_text


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="TABLE", help="with columns strategy, cost, effect"
    )
    choosing = common.add_choosing(parser)
    choosing.add_argument("--cost", metavar="COLUMN", help="if the headers do not tell")
    choosing.add_argument("--effect", metavar="COLUMN", help="of which more is better")
    choosing.add_argument("--burden", metavar="COLUMN", help="of which less is better")
    common.add_ranking(parser)
    common.add_output(parser)


def run(args: Args) -> Result:
    data = ocp.icer(
        args.file,
        wtp=args.wtp,
        rule=args.rule,
        cost=args.cost,
        effect=args.effect,
        burden=args.burden,
        sheet=args.sheet,
        where=common.where(args),
    ).to_dict()

    def drawings() -> Drawings:
        from ocp.output.figures.plane import plane

        return {"plane": lambda: plane(data)}

    return Result(data, cost_text(data), cost_files(data), drawings, "icer.json")
