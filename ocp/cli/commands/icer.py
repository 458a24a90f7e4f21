from __future__ import annotations

from pathlib import Path

import ocp
from ocp.cli import common
from ocp.cli.common import Args, Drawings, Parser, Result
from ocp.output.text.costs import cost_files


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="TABLE",
        help="with columns strategy, cost, effect, and perhaps sample",
    )
    choosing = common.add_choosing(parser)
    choosing.add_argument("--cost", metavar="COLUMN", help="if the headers do not tell")
    choosing.add_argument("--effect", metavar="COLUMN", help="of which more is better")
    choosing.add_argument("--burden", metavar="COLUMN", help="of which less is better")
    add = parser.add_argument
    add("--effects", type=Path, metavar="TABLE", help="samples of effects, if TABLE has only costs")
    add("--inputs", type=Path, metavar="TABLE", help="the inputs of the same samples, for EVPPI")
    add("--evppi", metavar="A+B,C", help="the sets of inputs to value (each by itself)")
    common.add_ranking(parser, common.numbers)
    common.add_output(parser)


def run(args: Args) -> Result:
    found = ocp.icer(
        args.file,
        wtp=args.wtp,
        rule=args.rule,
        cost=args.cost,
        effect=args.effect,
        burden=args.burden,
        sheet=args.sheet,
        where=common.where(args),
        effects=args.effects,
        inputs=args.inputs,
        evppi=args.evppi,
    )

    from ocp.analysis.economics.cost_table import SampledRanking
    from ocp.analysis.economics.ranking import Ranking
    from ocp.output.text.uncertainty import acceptability_csv

    data = found.to_dict()
    means = Ranking.to_dict(found)
    samples = found.samples if isinstance(found, SampledRanking) else None
    files = cost_files(means) | ({"acceptability.csv": acceptability_csv(data)} if samples else {})

    def drawings() -> Drawings:
        from ocp.output.figures.decision import decision_figures
        from ocp.output.figures.plane import plane

        more = decision_figures(data, samples.costs, samples.effects) if samples else {}
        return {"plane": lambda: plane(means), **more}

    return Result(data, str(found), files, drawings, "icer.json")
