from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_policy(parser, "such as a solution.csv")
    common.add_timed_table(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    solution = ocp.simulate(problem, args.policy, hold=args.hold, **common.timed_table(args))

    from ocp.output.text.solution import solution_text
    from ocp.output.text.solution_csv import solution_csv

    def drawings() -> Drawings:
        from ocp.output.figures.by_group import group_figures
        from ocp.output.figures.trajectories import states

        # They are named apart from those of `solve`, which writes to the same folder.
        by_group = group_figures(solution, controls=args.policy is not None)
        named = {f"simulation_{name}": draw for name, draw in by_group.items()}
        return {"simulation": lambda: states(solution, None), **named}

    files = {"simulation.csv": solution_csv(solution)}
    text = solution_text(solution)
    return Result(solution.to_dict(), text, files, drawings, "simulation.json")
