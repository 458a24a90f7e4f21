from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_policy(parser, "such as a solution.csv")
    common.add_timed_table(parser)
    add = parser.add_argument
    add("--runs", type=int, metavar="N", help="also run it N times, with chance among individuals")
    add("--seed", type=int, default=0, metavar="N", help="for --runs (0)")
    common.add_workers(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    options = {key: getattr(args, key) for key in ("hold", "runs", "seed")}
    with common.workers(args):
        solution = ocp.simulate(problem, args.policy, **options, **common.timed_table(args))

    from ocp.output.text.solution import solution_text
    from ocp.output.text.solution_csv import solution_csv

    def drawings() -> Drawings:
        from ocp.output.figures.by_group import group_figures
        from ocp.output.figures.trajectories import states

        # They are named apart from those of `solve`, which writes to the same folder.
        by_group = group_figures(solution, controls=args.policy is not None)
        named = {f"simulation_{name}": draw for name, draw in by_group.items()}
        if solution.runs:
            from ocp.output.figures.fan import fan

            named["fan"] = lambda: fan(solution)
        return {"simulation": lambda: states(solution, None), **named}

    files = {"simulation.csv": solution_csv(solution)}
    text = solution_text(solution)
    if solution.runs:
        from ocp.output.text.runs import runs_files, runs_text

        files |= runs_files(solution, solution.runs)
        text += "\n\n" + runs_text(solution.runs)
    return Result(solution.to_dict(), text, files, drawings, "simulation.json")
