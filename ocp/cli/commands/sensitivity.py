from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.analyses import sensitivity_text
from ocp.output.text.tables import Table


def _times(text: str) -> list[float] | str:
    return text if text == "all" else [common.finite(part) for part in text.split(",")]


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_quantity(parser)
    common.add_sampling(parser, "1000; 100 if each is solved")
    parser.add_argument(
        "--range",
        type=common.named_range,
        action="append",
        default=[],
        metavar="NAME=LO:HI",
        help="repeatable",
    )
    parser.add_argument(
        "--spread",
        type=common.finite,
        default=0.25,
        metavar="SHARE",
        help="how far other parameters vary either way (0.25)",
    )
    parser.add_argument("--at", type=_times, metavar="T1,T2", help="PRCC at these times, or all")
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
            at=args.at,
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
    )
