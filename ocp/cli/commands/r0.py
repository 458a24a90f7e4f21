from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.analyses import r0_text


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    parser.add_argument("--critical", metavar="NAME", help="find the value of NAME at which R0 = 1")


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    data = ocp.r0(problem, args.critical).to_dict()

    def drawings() -> Drawings:
        from ocp.output.figures.analyses import tornado

        return {
            "elasticities": lambda: tornado(
                problem.model.title, data["elasticities"], "elasticity of R0"
            )
        }

    return Result(data, r0_text(data), {}, drawings, "r0.json")
