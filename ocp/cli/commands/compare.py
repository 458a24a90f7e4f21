from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Parser, Result
from ocp.output.text.tables import Table, number


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser, draws=False)
    common.add_solver(parser, backend=False)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    data = ocp.compare_methods(
        problem, tol=args.tol, starts=args.starts, time_limit=args.time_limit
    )
    keys = ("objective_gap", "control_gap", "costate_gap")
    rows = [
        [
            name,
            row["status"].replace("_", " "),
            number(row["objective"], 9),
            *(row[key] for key in keys),
            str(row["iterations"]),
            f"{row['seconds']:.2f}",
        ]
        for name, row in data["methods"].items()
    ]
    header = [
        "method",
        "status",
        "objective",
        *(key.replace("_", " ") for key in keys),
        "iterations",
        "seconds",
    ]
    return Result(data, Table(header, rows, 2).text(), summary="compare.json")
