from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_policy(parser, "such as a solution.csv")


def run(args: Args) -> Result:
    solution = ocp.simulate(common.read_problem(args), args.policy, hold=args.hold)

    from ocp.output.text.solution import solution_text
    from ocp.output.text.tables import Table

    def drawings() -> Drawings:
        from ocp.output.figures.trajectories import states

        return {"simulation": lambda: states(solution, None)}

    files = {"simulation.csv": Table.of_columns(solution.columns).csv()}
    return Result(solution.to_dict(), solution_text(solution), files, drawings, "simulation.json")
