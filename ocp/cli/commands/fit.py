from __future__ import annotations

from pathlib import Path

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.files.selection import SINCE_PREVIOUS
from ocp.output.text.analyses import fit_text
from ocp.output.text.tables import Table


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)
    parser.add_argument("data", type=Path, metavar="DATA", help="a table with a time column")
    parser.add_argument("--starts", type=int, default=8, metavar="N", help="first guesses (8)")
    choosing = common.add_choosing(parser)
    choosing.add_argument("--time", metavar="COLUMN", help="the column of times, seldom needed")
    choosing.add_argument(
        "--period",
        type=lambda text: text if text == SINCE_PREVIOUS else common.finite(text),
        metavar="LENGTH",
        help=f"the time that each count of increase() covers, or {SINCE_PREVIOUS}",
    )
    common.add_sampling(parser, "none; writes samples.csv for `ocp uncertainty`")


def run(args: Args) -> Result:
    problem = common.read_problem(args)

    from ocp.model.writer import problem_text
    from ocp.numerics.sampling import check_count

    if args.samples is not None:
        check_count(
            args.samples, len(problem.model.fit.estimate) if problem.model.fit else 1, 1, args.seed
        )
    found = ocp.fit(
        problem,
        args.data,
        starts=args.starts,
        seed=args.seed,
        sheet=args.sheet,
        where=common.where(args),
        time=args.time,
        period=args.period,
    )
    folder = common.folder(args)
    data = {**found.to_dict(), "file": str(folder / "fitted.toml")}
    files = {
        "fitted.toml": problem_text(
            found.problem, folder, ("samples.csv", [*found.estimates]) if args.samples else None
        )
    }
    if args.samples:
        files["samples.csv"] = Table(
            list(found.estimates), found.precision.samples(args.samples, args.seed).tolist()
        ).csv()

    def drawings() -> Drawings:
        from ocp.output.figures.analyses import fit_figure
        from ocp.output.figures.trajectories import time_label

        return {"fit": lambda: fit_figure(found, time_label(problem))}

    text = f"{fit_text(data)}\nThe fitted problem is {data['file']}"
    return Result(data, text, files, drawings, "fit.json")
