from __future__ import annotations

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Parser, Result
from ocp.output.text.analyses import equilibria_text


def add_arguments(parser: Parser) -> None:
    common.add_problem(parser, draws=False)


def run(args: Args) -> Result:
    data = ocp.equilibria(common.read_problem(args)).to_dict()
    return Result(data, equilibria_text(data), summary="equilibria.json")
