from __future__ import annotations

from pathlib import Path

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.uncertainty import uncertainty_files, uncertainty_text


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_sampling(parser, "1000; 200 with --reoptimize")
    add = parser.add_argument
    add("--joint", type=Path, metavar="CSV", help="joint samples, such as a posterior")
    add("--wtp", type=common.numbers, metavar="X", help="willingness to pay; or a list A,B,C")
    add("--evppi", metavar="A+B,C", help="the sets of inputs to value (each by itself)")
    add("--noise", action="store_true", help="with chance among individuals in each sample")
    add("--reoptimize", action="store_true", help="also solve again for each sample")
    add("--robust", action="store_true", help="also find one policy for many scenarios")
    add(
        "--cvar",
        type=common.finite,
        metavar="LEVEL",
        help="--robust, for the tail above LEVEL, such as 0.9",
    )
    add("--risk", type=common.finite, metavar="P", help="--robust, breaking each limit this often")
    add("--scenarios", type=int, default=20, metavar="N", help="for --robust (20)")
    common.add_policy(parser, "one more plan to run under the samples; repeatable", several=True)
    common.add_tolerance(parser)
    common.add_workers(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    with common.workers(args):
        found = ocp.uncertainty(
            problem,
            samples=args.samples,
            seed=args.seed,
            wtp=args.wtp,
            joint=args.joint,
            reoptimize=args.reoptimize,
            robust="cvar" if args.cvar is not None else "mean" if args.robust else None,
            scenarios=args.scenarios,
            level=0.9 if args.cvar is None else args.cvar,
            tol=args.tol,
            risk=args.risk,
            evppi=args.evppi,
            policy=args.policy,
            hold=args.hold,
            noise=args.noise,
        )

    def drawings() -> Drawings:
        from ocp.output.figures.uncertainty import uncertainty_figures

        return uncertainty_figures(found)

    data = found.to_dict()
    return Result(
        data, uncertainty_text(data), uncertainty_files(found), drawings, "uncertainty.json"
    )
