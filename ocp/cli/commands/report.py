from __future__ import annotations

import importlib

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Parser, Result
from ocp.errors import InputError, brief


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser, draws=False)
    parser.add_argument("--latex", action="store_true", help="write report.tex and its figures")
    common.add_wtp(parser)
    parser.add_argument("--budget", type=common.budgets, metavar="B", help="(50%%,100%%,200%%)")
    common.add_policy(parser, "one more plan to compare with; repeatable", several=True)
    common.add_sampling(parser, "500, where the file has [uncertainty]")
    common.add_solver(parser)
    common.add_workers(parser)
    parser.set_defaults(samples=500)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    try:
        importlib.import_module("matplotlib")
    except (ImportError, OSError, ValueError) as error:
        raise InputError(
            f"a report needs Matplotlib, which cannot load: {brief(error)}\n"
            "    correct or remove your matplotlibrc, or install Matplotlib again"
        ) from None
    keys = ("wtp", "samples", "seed", "tol", "starts", "time_limit", "backend")
    options = {key: getattr(args, key) for key in (*keys, "budget", "policy", "hold")}
    with common.workers(args):
        name = "report.tex" if args.latex else "report.html"
        files = (
            ocp.report_latex(problem, **options)
            if args.latex
            else {name: ocp.report(problem, **options).encode()}
        )
    path = str(common.folder(args) / name)
    return Result({"report": path}, path, files, variant=" --latex" if args.latex else "")
