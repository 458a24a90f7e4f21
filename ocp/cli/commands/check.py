from __future__ import annotations

from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.model import model_summary, model_text
from ocp.output.text.outline import model_outline


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser)


def run(args: Args) -> Result:
    problem = common.read_problem(args)
    summary = model_summary(problem) if args.json else model_outline(problem)

    def drawings() -> Drawings:
        from ocp.output.figures.diagram import diagram

        return {"diagram": lambda: diagram(problem)}

    return Result(summary, model_text(summary), drawings=drawings)
