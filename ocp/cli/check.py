from __future__ import annotations

from ocp.cli import common
from ocp.cli.common import Args, Parser, Result
from ocp.output.model import model_summary, model_text


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)


def run(args: Args) -> Result:
    summary = model_summary(common.read_problem(args))
    return Result(summary, model_text(summary))
