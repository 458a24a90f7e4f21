"""The report as a LaTeX document: the methods and the results of a paper."""

from __future__ import annotations

import logging
import platform
from importlib import metadata

from ocp import __version__
from ocp.analysis.briefing import Briefing, Request, prepare_briefing
from ocp.analysis.economics.budgets import Budgets
from ocp.analysis.economics.plans import GivenPolicies, run_plans
from ocp.analysis.symbolic.optimality import explain
from ocp.errors import InputError
from ocp.model.baseline import baseline_words, idle_words
from ocp.model.problem import Problem
from ocp.output.figures.analyses import tornado
from ocp.output.figures.diagram import diagram
from ocp.output.figures.frontier import curve
from ocp.output.figures.study import strategy_figures, study_figures
from ocp.output.figures.style import Drawings, render
from ocp.output.figures.uncertainty import uncertainty_figures
from ocp.output.members import is_large
from ocp.output.text import costs
from ocp.output.text import uncertainty as sampled
from ocp.output.text.allocation import allocation_tables, policy_items
from ocp.output.text.budgets import budget_table
from ocp.output.text.constraints import constraint_table
from ocp.output.text.equations import PREAMBLE, aligned, latex_sections
from ocp.output.text.escaping import latex_text
from ocp.output.text.events import event_items
from ocp.output.text.latex import Typesetter
from ocp.output.text.model import model_text
from ocp.output.text.outline import model_outline
from ocp.output.text.plans import plans_table
from ocp.output.text.solution import check_lines
from ocp.output.text.tables import Table, number
from ocp.solver.options import DEFAULT_TOL, Options

log = logging.getLogger("ocp")

_CAPTIONS = {
    "diagram": "The compartments, and the flows between them.",
    "elasticities": "The change of R0, in percent, for one percent more of each input.",
    "states": "The states over time.",
    "totals": "The states, summed over their groups.",
    "controls": "The optimal controls.",
    "constraints": "Each constraint against its limit.",
    "reproduction": "The effective reproduction number.",
    "strategies": "The cost, the burden and the controls of each strategy.",
    "plane": "The cost-effectiveness plane.",
    "frontier": "The greatest effect for each cost.",
    "bands": "Medians and 95% bands under the uncertain inputs.",
    "cloud": "Sampled costs and effects.",
    "acceptability": "Acceptability curves, and the value of perfect information.",
    "evppi": "The value of perfect information on each input.",
}
_ROWS = 40  # of a table on one page


def _caption(name: str) -> str:
    what, by, group = name.partition("_by_")
    if by:
        return f"The {what} by {group}: the largest members, and a heat map of all."
    return _CAPTIONS.get(name, name)


class _Document:
    def __init__(self, title: str) -> None:
        self.lines = [PREAMBLE, rf"\begin{{center}}\Large {latex_text(title)}\end{{center}}"]
        self.files: dict[str, bytes] = {}

    def section(self, title: str, *paragraphs: str) -> None:
        self.lines += [r"\clearpage" * bool(self.files), rf"\section{{{title}}}"]
        self.text(*paragraphs)

    def text(self, *paragraphs: str) -> None:
        self.lines += [f"{latex_text(text)}\n" for text in paragraphs if text]

    def table(self, table: Table, caption: str) -> None:
        for first in range(0, len(table.rows), _ROWS):
            part = Table(table.header, table.rows[first : first + _ROWS], table.digits, table.least)
            self.lines += [rf"\subsubsection*{{{latex_text(caption)}}}", part.latex()]

    def figures(self, drawings: Drawings, captions: list[str] | None = None) -> None:
        """Figures with their own `captions` get a page each."""
        self.files |= render(drawings, "pdf", numbers=True, warn=self._left_out)
        for name, caption in zip(drawings, captions or map(_caption, drawings), strict=False):
            if f"{name}.pdf" not in self.files:
                continue
            self.lines += [
                r"\begin{figure}[!htbp]\centering",
                rf"\sbox0{{\includegraphics{{{name}.pdf}}}}\ifdim\wd0<0.6\linewidth\usebox0\else",
                rf"\includegraphics[width=\linewidth,height=0.8\textheight,keepaspectratio]{{{name}.pdf}}\fi",
                rf"\caption{{{latex_text(caption)}}}\end{{figure}}",
                r"\clearpage" * bool(captions),
            ]

    def _left_out(self, warning: str) -> None:
        log.warning("warning: %s", warning)
        self.text(f"Caution: {warning}")


def _outline(document: _Document, problem: Problem) -> None:
    """Of a large model, whose equations member by member would fill a book."""
    document.section("Model", problem.model.source)
    _, *parts = model_text(model_outline(problem)).split("\n\n")
    for title, *lines in map(str.splitlines, parts):
        document.lines.append(rf"\subsubsection*{{{latex_text(title)}}}")
        document.text(*map(str.strip, lines))
    document.figures({"diagram": lambda: diagram(problem)})


def _model(document: _Document, problem: Problem) -> None:
    model = problem.model
    write = Typesetter(problem.model.scope.kinds)
    forms = dict.fromkeys(model.states, "next" if model.step else "rate")
    forms |= dict.fromkeys(model.fractional_states, "Caputo")
    rates = [
        (forms[n], n, f.node.args[0] if model.step else f.node) for n, f in model.dynamics.items()
    ]
    document.section(
        "Model",
        model.source,
        f"Time runs from {problem.start:g} to {problem.end.guess:g} {model.unit}".strip() + ".",
    )
    document.lines += aligned(
        write, rates + [("name", n, f.node) for n, f in model.definitions.items()]
    )
    if objective := model.objective:
        terms = {"the integrand": objective.running, "the final term": objective.terminal}
        document.text(f"We {objective.sense} the objective, which has")
        for words, term in terms.items():
            if term:
                document.lines += [words, *aligned(write, [("term", "", term.node)])]
    rows = [(n, problem.parameters[n], model.label(n)) for n in model.scope.names("parameter")]
    rows += [(f"{n} at the start", problem.value(n), model.label(n)) for n in problem.states]
    document.table(Table(["name", "value", "meaning"], rows, 6), "Parameters and initial values")
    bounds = [(n, c.low, c.high, model.label(n)) for n, c in problem.limits.items()]
    document.table(Table(["control", "min", "max", "meaning"], bounds), "Controls")
    document.figures({"diagram": lambda: diagram(problem)})


def _results(document: _Document, briefing: Briefing) -> None:
    study = briefing.study
    data = briefing.study.to_dict()
    solution = study.solution
    problem = solution.problem
    labels = problem.model.labels
    document.section("Results")
    if "check" in data:
        idle = study.idle
        against = (
            f", against {number(idle.objective, 7)} with {idle_words(problem)}" if idle else ""
        )
        document.text(f"The optimal objective is {number(solution.objective, 7)}{against}.")
        large = is_large(solution.problem)
        policy = policy_items(solution) if large else solution.policy.items()
        told = [*policy, *event_items(solution)]
        document.text(*(f"{name}: {words}." for name, words in told))
        for title, table in allocation_tables(solution).items() if large else ():
            document.table(table, title)
    document.table(constraint_table(solution), "Constraints")
    if study.comparison:
        document.table(costs.cost_table(data, labels=labels), "Strategies")
        lead, *ranges = costs.advice(data)
        document.text(lead + ";".join(ranges))
    if data["plans"]:
        document.table(
            plans_table(problem, data["plans"]), "Plans that were run, and not optimised"
        )
    if briefing.budgets and problem.model.economics:
        table = budget_table(problem, briefing.budgets.choices, study.baseline)
        document.table(table, "The best policy for other budgets")
    document.figures(study_figures(study))
    if found := briefing.frontier:
        document.figures({"frontier": lambda: curve(found)})
    names = [*study.comparison.solutions][1:] if study.comparison else []
    document.figures(
        strategy_figures(study),
        [f"The strategy {n}, against {baseline_words(problem)}." for n in names],
    )


def _methods(briefing: Briefing, options: Options, seed: int) -> str:
    data = briefing.study.to_dict()
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("casadi", "numpy", "scipy")
    )
    lines = [
        f"All results come from ocp {__version__}, with Python {platform.python_version()}, "
        f"{versions}."
    ]
    names = {"direct": "direct collocation", "indirect": "a forward-backward sweep"}
    if used := [
        names[n] for n, run in data.get("methods", {}).items() if run["status"] == "optimal"
    ]:
        lines.append(
            f"The problem was solved by {' and by '.join(used)}, to a relative tolerance of "
            f"{options.tol:g}. The answer is a local optimum."
        )
        lines += check_lines(data)
    if briefing.study.comparison:
        words = baseline_words(briefing.study.solution.problem)
        lines.append(f"Each strategy was optimised on its own. Effects count from {words}.")
    if briefing.reproduction:
        lines.append("R0 is the spectral radius of the next-generation operator.")
    if found := briefing.uncertainty:
        lines.append(
            f"Each policy was then fixed, and run under a Latin hypercube of "
            f"{found.summary['samples']} samples of {sampled.input_names(found.summary)} "
            f"(seed {seed})."
        )
    return " ".join(lines)


def report_latex(
    problem: Problem,
    *,
    wtp: float | None = None,
    samples: int = 500,
    seed: int = 0,
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
    budget: Budgets = None,
    policy: GivenPolicies = None,
    hold: bool = False,
) -> dict[str, bytes]:
    """By file name: ``report.tex``, and each figure with its numbers. Options are `report`'s."""
    options = Options(tol, starts, backend).suited_to(problem)
    plans = run_plans(problem, policy, hold)
    request = Request(options, wtp, samples, seed, time_limit, budget, plans)
    briefing = prepare_briefing(problem, request)
    warnings = [*briefing.warnings]
    document = _Document(problem.name)
    if is_large(problem):
        _outline(document, problem)
        warnings.append("the optimality system is left out, since the model has many members.")
    else:
        _model(document, problem)
    if reproduction := briefing.reproduction:
        document.section("Reproduction number", f"R0 is {number(reproduction.r0, 5)}.")
        values = reproduction.elasticities
        title = problem.model.title
        document.figures({"elasticities": lambda: tornado(title, values, "elasticity of R0")})
    try:
        if problem.model.objective and not is_large(problem):
            conditions = latex_sections(explain(problem), besides="Definitions")
            document.section("Optimality system")
            document.lines += conditions
    except InputError as error:
        warnings.append(f"there is no optimality system: {str(error).splitlines()[0]}")
    _results(document, briefing)
    if found := briefing.uncertainty:
        table = sampled.strategy_table if problem.model.objective else sampled.forecast_table
        document.section("Uncertainty")
        document.table(table(found.summary), "With 95% intervals")
        document.table(sampled.breach_table(found.summary), "Constraints")
        document.figures(uncertainty_figures(found))
    document.section(
        "Methods", _methods(briefing, options, seed), *(f"Caution: {w}" for w in warnings)
    )
    text = "\n".join([*filter(None, document.lines), r"\end{document}", ""])
    return {"report.tex": text.encode(), **document.files}
