"""Optimal control of epidemics. `__all__` is the whole public surface.

Names load on first use, so that `ocp --help` needs no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ocp.analysis.economics.cost_table import icer
    from ocp.analysis.economics.frontier import frontier
    from ocp.analysis.economics.strategies import compare_strategies
    from ocp.analysis.epidemic.bifurcation import bifurcation
    from ocp.analysis.epidemic.equilibria import equilibria
    from ocp.analysis.epidemic.reproduction_number import r0
    from ocp.analysis.fitting.calibration import fit
    from ocp.analysis.replanning.replan import replan
    from ocp.analysis.sensitivity.prcc import sensitivity
    from ocp.analysis.sensitivity.scan import scan
    from ocp.analysis.simulation import simulate
    from ocp.analysis.symbolic.optimality import explain
    from ocp.analysis.uncertainty.probabilistic import uncertainty
    from ocp.errors import InputError, SolveError
    from ocp.model.loading import load
    from ocp.model.problem import Problem
    from ocp.model.sbml.importer import import_sbml
    from ocp.output.report.page import report
    from ocp.output.report.paper import report_latex
    from ocp.runtime.workers import parallel
    from ocp.solver.backend_comparison import compare_methods
    from ocp.solver.optimization import optimize
    from ocp.solver.pyomo_export import pyomo_model
    from ocp.solver.solution import Solution

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Problem": "model.problem",
    "Solution": "solver.solution",
    "SolveError": "errors",
    "bifurcation": "analysis.epidemic.bifurcation",
    "compare_methods": "solver.backend_comparison",
    "compare_strategies": "analysis.economics.strategies",
    "equilibria": "analysis.epidemic.equilibria",
    "explain": "analysis.symbolic.optimality",
    "fit": "analysis.fitting.calibration",
    "frontier": "analysis.economics.frontier",
    "icer": "analysis.economics.cost_table",
    "import_sbml": "model.sbml.importer",
    "load": "model.loading",
    "optimize": "solver.optimization",
    "parallel": "runtime.workers",
    "pyomo_model": "solver.pyomo_export",
    "r0": "analysis.epidemic.reproduction_number",
    "replan": "analysis.replanning.replan",
    "report_latex": "output.report.paper",
    "report": "output.report.page",
    "scan": "analysis.sensitivity.scan",
    "sensitivity": "analysis.sensitivity.prcc",
    "simulate": "analysis.simulation",
    "uncertainty": "analysis.uncertainty.probabilistic",
}
__all__ = [
    "InputError",
    "Problem",
    "Solution",
    "SolveError",
    "bifurcation",
    "compare_methods",
    "compare_strategies",
    "equilibria",
    "explain",
    "fit",
    "frontier",
    "icer",
    "import_sbml",
    "load",
    "optimize",
    "parallel",
    "pyomo_model",
    "r0",
    "replan",
    "report",
    "report_latex",
    "scan",
    "sensitivity",
    "simulate",
    "uncertainty",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'ocp' has no attribute '{name}'")
        return getattr(import_module(f"ocp.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
