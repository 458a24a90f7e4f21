from __future__ import annotations

import json
from importlib import resources

from ocp.cli.common import Args, Parser, Result


def add_arguments(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help='print it under "schema"')


def run(args: Args) -> Result:
    text = (resources.files("ocp") / "problem.schema.json").read_text("utf-8")
    return Result({"schema": json.loads(text)}, text.rstrip())
