"""Everything that the report shows, worked out."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.analysis.epidemic.reproduction_number import Reproduction, r0
from ocp.analysis.study import Study, run_study
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.probabilistic import Uncertainty, analyse
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.sampling import check_count
from ocp.solver.optimization import Options
from ocp.solver.simulation import simulate


@dataclass(frozen=True, eq=False)
class Briefing:
    """A part is None where the problem file lacks the table that it needs."""

    study: Study
    uncertainty: Uncertainty | None
    reproduction: Reproduction | None
    warnings: list[str]


def prepare_briefing(
    problem: Problem,
    options: Options,
    wtp: float | None,
    samples: int,
    seed: int,
    time_limit: float | None,
) -> Briefing:
    model, uncertainty, reproduction = problem.model, None, None
    check_count(samples, 1, 1, seed)
    study = (
        run_study(problem, "both", options, True, wtp, time_limit=time_limit)
        if model.objective
        else Study(simulate(problem), None, [])
    )
    warnings = study.to_dict()["warnings"]
    if model.objective and InputSampler(problem).names:
        uncertainty = analyse(problem, options, study.comparison, samples, seed, wtp)
        warnings += [text for text in uncertainty.summary["warnings"] if text not in warnings]
    if model.epidemic:
        try:
            reproduction = r0(problem)
            warnings += reproduction.warnings
        except (InputError, SolveError) as error:
            warnings.append(f"there is no R0: {error}")
    return Briefing(study, uncertainty, reproduction, warnings)
