from __future__ import annotations

import argparse

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.analyses import sensitivity_text
from ocp.output.text.tables import Table


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    if not name or ends.count(":") != 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=LO:HI, such as beta=0.1:0.3")
    low, high = map(common.finite, ends.split(":"))
    return name.strip(), (low, high)


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_quantity(parser)
    common.add_sampling(parser, "1000; 100 if each is solved")
    parser.add_argument(
        "--range", type=_range, action="append", default=[], metavar="NAME=LO:HI", help="repeatable"
    )
    parser.add_argument(
        "--spread",
        type=common.finite,
        default=0.25,
        metavar="SHARE",
        help="how far other parameters vary either way (0.25)",
    )
    common.add_workers(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    with common.workers(args):
        found = ocp.sensitivity(
            problem,
            args.of,
            ranges=dict(args.range),
            spread=args.spread,
            samples=args.samples,
            seed=args.seed,
            optimal=args.optimal,
        )
    data = found.to_dict()

    def drawings() -> Drawings:
        from ocp.output.figures.analyses import sensitivity_figures

        return sensitivity_figures(found, problem)

    table = Table(
        ["input", "prcc", "p_value"],
        [[name, found.prcc[name], found.p_value[name]] for name in found.prcc],
    )
    return Result(
        data,
        sensitivity_text(data),
        {"sensitivity.csv": table.csv()},
        drawings,
        "sensitivity.json",
        ("prcc_over_time",),
    )
