"""The one seam from results up to `ocp.output`, for `str()`, `plot()` and notebooks.

Results are plain data. They name a view here, and `ocp.output.views` is imported only then.
"""

from __future__ import annotations

from typing import Any, Literal

View = Literal[
    "cost_text",
    "explanation_latex",
    "explanation_text",
    "frontier_figure",
    "frontier_text",
    "problem_html",
    "replan_text",
    "sampled_text",
    "solution_figure",
    "solution_html",
    "uncertainty_text",
]


def show(view: View, result: object) -> Any:
    from ocp.output.views import load_view

    return load_view(view)(result)
