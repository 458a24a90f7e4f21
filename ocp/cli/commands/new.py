from __future__ import annotations

from pathlib import Path

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Parser, Result
from ocp.errors import InputError, suggest
from ocp.files.text import read_bytes, read_text


def _bundled() -> dict[str, Path]:
    """A wheel holds the problems inside the package; a checkout, beside it."""
    package = Path(ocp.__file__).parent
    folder = (
        package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    )
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def add_arguments(parser: Parser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the problem file to write")
    parser.add_argument(
        "--from", dest="name", default="starter", metavar="NAME", help=", ".join(_bundled())
    )
    common.add_creation(parser)


def run(args: Args) -> Result:
    problems = _bundled()
    if args.name not in problems:
        raise InputError(
            f"there is no bundled problem '{args.name}'\n    {suggest(args.name, problems)}"
        )
    text = read_text(problems[args.name])
    tables = {
        file.name: read_bytes(file)
        for file in problems[args.name].parent.glob("*.csv")
        if file.name in text
    }
    common.create(args.file, text, args, tables)
    written = ", ".join([str(args.file), *tables])
    return Result({"file": str(args.file)}, f"Wrote {written}. Next: ocp solve {args.file}")
