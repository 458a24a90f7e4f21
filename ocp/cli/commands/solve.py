from __future__ import annotations

from pathlib import Path

from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.errors import Interrupted, SolveError


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    parser.add_argument("--method", choices=("direct", "indirect", "both"), default="both")
    parser.add_argument("--controls", metavar="A,B", help="solve this strategy alone")
    parser.add_argument("--no-strategies", action="store_true", help="skip the cost table")
    parser.add_argument(
        "--guess", type=Path, metavar="CSV", help="one more start: any table that --policy takes"
    )
    parser.add_argument("--each", action="store_true", help="a figure for each strategy too")
    common.add_ranking(parser)
    common.add_solver(parser)
    common.add_workers(parser)


def run(args: Args) -> Result:
    problem = common.with_controls(common.read_problem(args), args.controls)

    from ocp.analysis.study import Study, run_study
    from ocp.output.policy_files import policy_files
    from ocp.output.text import costs
    from ocp.output.text.escaping import plain
    from ocp.output.text.events import rule_loss
    from ocp.output.text.frontier import choice_text
    from ocp.output.text.plans import counted_from, gains_little, plans_table
    from ocp.output.text.solution import solution_text
    from ocp.solver.options import Options

    ranked = args.controls is None and not args.no_strategies
    options = Options(args.tol, args.starts, args.backend).suited_to(problem)
    code = 0
    try:
        with common.workers(args):
            study = run_study(
                problem,
                args.method,
                options,
                ranked,
                args.wtp,
                args.rule,
                args.time_limit,
                args.guess,
            )
    except (SolveError, Interrupted) as error:
        if not error.solution:
            raise
        study = Study(error.solution, None, [])
        code = 1
        if isinstance(error, Interrupted):
            code = 130
            args.no_plots = True
    data = study.to_dict()
    text = solution_text(study.solution)
    files = policy_files(study.solution)
    if study.free_policy:
        text += f"\n\n{rule_loss(study.free_policy)}"
    if data["plans"]:
        table = plans_table(problem, data["plans"], {**data, "name": "the optimum"})
        text += f"\n\nPlans\n{table.text()}"
    if data["plans"] or data["baseline"] != "none":
        lines = [counted_from(problem)] * bool(problem.model.economics)
        lines += gains_little(problem, study.nearly_as_good)
        text += "\n\n" * bool(lines) + "\n".join(map(plain, lines))
    if study.comparison:
        text += f"\n\nStrategies\n{costs.cost_text(data, problem.model.labels)}"
        files |= costs.cost_files(data, problem.model.labels)
    if study.tuned:
        text += f"\n\n{choice_text(study.tuned)}"
        files |= policy_files(study.tuned.solution, "tuned")

    def drawings() -> Drawings:
        from ocp.output.figures.study import ranking_figures, strategy_figures

        return ranking_figures(study) | (strategy_figures(study) if args.each else {})

    def solution_drawings() -> Drawings:
        from ocp.output.figures.study import solution_figures

        return solution_figures(study)

    summary = "summary.json"
    return Result(data, text, files, drawings, summary, code, solution_drawings, (summary,))
