from __future__ import annotations

import contextlib
from datetime import date

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.files.text import is_input


def _time_or_date(text: str) -> float | date:
    with contextlib.suppress(ValueError):
        if text.count("-") == 2:
            return date.fromisoformat(text)
    return common.finite(text)


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_data(parser)
    common.add_policy(parser, "the controls so far, such as the last solution.csv", required=True)
    parser.add_argument(
        "--at", type=_time_or_date, metavar="T", help="a time or a date (the last row of data)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for the fit's starts (0)")
    common.add_wtp(parser)
    common.add_solver(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)

    from ocp.analysis.replanning.replan import Unproven
    from ocp.model.writer import problem_text
    from ocp.output.text.plan import plan_csv
    from ocp.output.text.replan import replan_text
    from ocp.output.text.solution_csv import solution_csv
    from ocp.output.text.tables import Table

    keys = ("at", "hold", "wtp", "seed", "tol", "starts", "time_limit", "backend")
    options = {key: getattr(args, key) for key in keys} | common.chosen_data(args)
    try:
        found = ocp.replan(problem, args.data, args.policy, **options)
    except Unproven as error:
        found = error.result
    names = ("solution.csv", "plan.csv", "fit.csv", "fitted.toml")
    if any(is_input(common.folder(args) / name) for name in names):  # last month's must stay
        args.out = common.folder(args) / f"replan_{found.at:g}"
    files = {
        "solution.csv": solution_csv(found.solution),
        "plan.csv": plan_csv(found.solution),
        "fit.csv": Table.of_columns(found.fit.columns).csv(),
        "fitted.toml": problem_text(found.fit.problem, common.folder(args)),
    }

    def drawings() -> Drawings:
        from ocp.output.figures.fit import replan_figure

        return {"replan": lambda: replan_figure(found)}

    text = replan_text(found)
    code = 1 if found.doubt else 0
    return Result(
        found.to_dict(),
        text,
        files,
        summary="replan.json",
        code=code,
        solution_drawings=drawings,
        solution_files=("replan.json",),
    )
