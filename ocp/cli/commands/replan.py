from __future__ import annotations

import contextlib
from datetime import date
from typing import TYPE_CHECKING

import ocp
from ocp.cli import common
from ocp.cli.commands.fit import check_samples, samples_csv
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.files.text import is_input
from ocp.model.member_texts import some

if TYPE_CHECKING:
    from ocp.analysis.fitting.calibration import Fit

_TODAY = "today.toml"
_PAST = "today_past.csv"
_SAMPLES = "today_samples.csv"


def _time_or_date(text: str) -> float | date:
    with contextlib.suppress(ValueError):
        if text.count("-") == 2:
            return date.fromisoformat(text)
    return common.finite(text)


def _sampled_estimates(fit: Fit) -> list[str]:
    """The estimates of which the problem has a file of samples."""
    uncertain = fit.problem.model.uncertainty
    joint = uncertain.joint if uncertain else {}
    return [name for name in fit.estimates if joint.keys() & fit.problem.members(name)]


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_data(parser)
    common.add_policy(parser, "the controls so far, such as the last solution.csv")
    parser.add_argument(
        "--at", type=_time_or_date, metavar="T", help="a time or a date (the last row of data)"
    )
    parser.add_argument(
        "--delay", type=common.numbers, metavar="D,D", help="what it costs to wait this long"
    )
    common.add_sampling(parser, "none; samples of the estimates, for today.toml")
    common.add_wtp(parser)
    common.add_solver(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)

    from ocp.analysis.replanning.replan import Unproven
    from ocp.model.writer import RECORD, problem_text
    from ocp.output.policy_files import policy_files
    from ocp.output.text.replan import replan_text, today_text
    from ocp.output.text.tables import Table

    check_samples(problem, args)
    keys = ("at", "hold", "wtp", "delay", "seed", "tol", "starts", "time_limit", "backend")
    options = {key: getattr(args, key) for key in keys} | common.chosen_data(args)
    try:
        found = ocp.replan(problem, args.data, args.policy, **options)
    except Unproven as error:
        found = error.result
    names = ["solution.csv", "plan.csv", "fit.csv", "fitted.toml", _TODAY, _PAST, _SAMPLES]
    names += ["allocation.csv", "allocation.xlsx"]
    if any(is_input(common.folder(args) / name) for name in names):  # last month's must stay
        args.out = common.folder(args) / f"replan_{found.at:g}"
    samples = (_SAMPLES, [*found.fit.estimates]) if args.samples else None
    files = {
        **policy_files(found.solution),
        "fit.csv": Table.of_columns(found.fit.columns).csv(),
        "fitted.toml": problem_text(found.fit.problem, common.folder(args)),
        _TODAY: problem_text(found.today, common.folder(args), samples, _PAST),
        _PAST: found.today.model.root.source.attachment(RECORD).decode(),
    }
    if args.samples:
        files[_SAMPLES] = samples_csv(found.fit, args)
    elif stale := _sampled_estimates(found.fit):
        found.warnings.append(
            f"{_TODAY} keeps the earlier samples of {some(stale)}, which do not reflect this fit. "
            "--samples N draws new ones."
        )

    def drawings() -> Drawings:
        from ocp.output.figures.fit import replan_figure

        return {"replan": lambda: replan_figure(found)}

    today = common.folder(args) / _TODAY
    text = f"{replan_text(found)}\n\n{today_text(found, today)}"
    code = 1 if found.doubt else 0
    return Result(
        {**found.to_dict(), "today": str(today)},
        text,
        files,
        summary="replan.json",
        code=code,
        solution_drawings=drawings,
        solution_files=("replan.json",),
    )
