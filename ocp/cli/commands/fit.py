from __future__ import annotations

from typing import TYPE_CHECKING

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.model.problem import Problem
from ocp.output.text.analyses import fit_text
from ocp.output.text.tables import Table

if TYPE_CHECKING:
    from ocp.analysis.fitting.calibration import Fit


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    common.add_data(parser)
    common.add_policy(parser, "the controls that were applied")
    parser.add_argument("--starts", type=int, default=8, metavar="N", help="first guesses (8)")
    parser.add_argument("--profile", action="store_true", help="profile-likelihood intervals")
    common.add_sampling(parser, "none; writes samples.csv for `ocp uncertainty`")


def check_samples(problem: Problem, args: Args) -> None:
    """Before any work is done."""
    from ocp.numerics.sampling import check_count

    if args.samples is not None:
        estimates = len(problem.model.fit.estimate) if problem.model.fit else 1
        check_count(args.samples, estimates, 1, args.seed)


def samples_csv(found: Fit, args: Args) -> str:
    rows = found.precision.samples(args.samples, args.seed)
    return Table(list(found.estimates), rows.tolist()).csv()


def run(args: Args) -> Result:
    problem = common.read_problem(args)

    from ocp.model.writer import problem_text

    check_samples(problem, args)
    found = ocp.fit(
        problem,
        args.data,
        starts=args.starts,
        seed=args.seed,
        policy=args.policy,
        hold=args.hold,
        profile=args.profile,
        **common.chosen_data(args),
    )
    folder = common.folder(args)
    data = {**found.to_dict(), "file": str(folder / "fitted.toml")}
    files = {
        "fitted.toml": problem_text(
            found.problem, folder, ("samples.csv", [*found.estimates]) if args.samples else None
        ),
        "fit.csv": Table.of_columns(found.columns).csv(),
    }
    if args.samples:
        files["samples.csv"] = samples_csv(found, args)

    def drawings() -> Drawings:
        from ocp.output.figures.fit import fit_figure

        return {"fit": lambda: fit_figure(found)}

    text = f"{fit_text(data)}\nThe fitted problem is {data['file']}"
    return Result(data, text, files, drawings, "fit.json")
