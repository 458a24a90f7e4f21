"""Optimal control of epidemics. `__all__` is the whole public surface.

Names load on first use, so that `ocp --help` needs no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ocp.direct.backends import pyomo_model
    from ocp.economics.strategies import compare_strategies
    from ocp.economics.table import icer
    from ocp.epidemic.grid import scan
    from ocp.epidemic.prcc import sensitivity
    from ocp.epidemic.reproduction import r0
    from ocp.epidemic.steady import equilibria
    from ocp.errors import InputError, SolveError
    from ocp.fitting.calibration import fit
    from ocp.model.loading import load
    from ocp.model.problem import Problem
    from ocp.opinions import compare_methods
    from ocp.optimization import optimize
    from ocp.reporting.page import report
    from ocp.sbml.importer import import_sbml
    from ocp.simulation import simulate
    from ocp.solution import Solution
    from ocp.symbolic.optimality import explain
    from ocp.uncertain.analysis import uncertainty
    from ocp.workers import parallel

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Problem": "model.problem",
    "Solution": "solution",
    "SolveError": "errors",
    "compare_methods": "opinions",
    "compare_strategies": "economics.strategies",
    "equilibria": "epidemic.steady",
    "explain": "symbolic.optimality",
    "fit": "fitting.calibration",
    "icer": "economics.table",
    "import_sbml": "sbml.importer",
    "load": "model.loading",
    "optimize": "optimization",
    "parallel": "workers",
    "pyomo_model": "direct.backends",
    "r0": "epidemic.reproduction",
    "report": "reporting.page",
    "scan": "epidemic.grid",
    "sensitivity": "epidemic.prcc",
    "simulate": "simulation",
    "uncertainty": "uncertain.analysis",
}
__all__ = [
    "InputError",
    "Problem",
    "Solution",
    "SolveError",
    "compare_methods",
    "compare_strategies",
    "equilibria",
    "explain",
    "fit",
    "icer",
    "import_sbml",
    "load",
    "optimize",
    "parallel",
    "pyomo_model",
    "r0",
    "report",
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
