"""Which function draws or prints each kind of result. Each loads on first use."""

from __future__ import annotations

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, cast

from ocp.runtime.display import View

_VIEWS: dict[View, str] = {
    "cost_text": "text.costs:cost_text",
    "explanation_latex": "text.equations:latex_document",
    "explanation_text": "text.equations:explanation_text",
    "figure_of": "results:figure_of",
    "frame_of": "results:frame_of",
    "html_of": "results:html_of",
    "frontier_text": "text.frontier:frontier_text",
    "problem_html": "notebook:problem_html",
    "replan_text": "text.replan:replan_text",
    "sampled_text": "text.uncertainty:sampled_text",
    "solution_html": "notebook:solution_html",
    "uncertainty_text": "text.uncertainty:uncertainty_text",
}


def load_view(view: View) -> Callable[[Any], Any]:
    return cast(Callable[[Any], Any], resolve_name(f"ocp.output.{_VIEWS[view]}"))
