from __future__ import annotations

from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    add = parser.add_argument_group("the choice").add_argument
    add("--wtp", type=common.finite, metavar="X", help="the greatest X * effect - cost")
    add(
        "--budget",
        type=common.budgets,
        metavar="B",
        help="the most effect for B, A,B,C or 50%%,200%%",
    )
    add("--target", type=common.finite, metavar="E", help="the least cost for an effect of E")
    parser.add_argument("--controls", metavar="A,B", help="use only these")
    parser.add_argument("--no-strategies", action="store_true", help="show none beneath the curve")
    common.add_solver(parser)
    common.add_workers(parser)


def run(args: Args) -> Result:
    problem = common.with_controls(common.read_problem(args), args.controls)

    from ocp.analysis.economics.frontier import frontier_of
    from ocp.output.policy_files import frontier_files
    from ocp.output.text.frontier import frontier_text
    from ocp.solver.options import Options

    options = Options(args.tol, args.starts, args.backend).suited_to(problem)
    goals = args.wtp, args.budget, args.target
    with common.workers(args):
        found = frontier_of(problem, options, *goals, not args.no_strategies, args.time_limit)

    def drawings() -> Drawings:
        from ocp.output.figures.frontier import frontier_figures

        return frontier_figures(found)

    def solution_drawings() -> Drawings:
        from ocp.output.figures.frontier import choice_figures

        return choice_figures(found)

    text = frontier_text(found)
    files = frontier_files(found)
    code = 1 if found.shortfall else 0
    return Result(found.to_dict(), text, files, drawings, "frontier.json", code, solution_drawings)
