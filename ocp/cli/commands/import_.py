from __future__ import annotations

from pathlib import Path

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Parser, Result
from ocp.output.text.model import model_summary


def add_arguments(parser: Parser) -> None:
    parser.add_argument("file", type=Path, metavar="MODEL.xml")
    parser.add_argument(
        "--to", type=Path, required=True, metavar="FILE", help="the problem file to write"
    )
    parser.add_argument("--end", type=common.finite, default=100, help="the final time (100)")
    common.add_creation(parser)


def run(args: Args) -> Result:
    common.create(args.to, ocp.import_sbml(args.file, args.end), args)
    summary = model_summary(ocp.load(args.to))
    states = summary["states"]
    parameters = summary["parameters"]
    text = f"Wrote {args.to}: {len(states)} states and {len(parameters)} parameters."
    return Result({"file": str(args.to), "states": states, "parameters": parameters}, text)
