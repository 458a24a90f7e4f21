"""The one seam from results up to `ocp.output`, for `str()`, `plot()` and notebooks.

Results are plain data. They name a view here, and `ocp.output.views` is imported only then.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, cast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

View = Literal[
    "cost_text",
    "explanation_latex",
    "explanation_text",
    "figure_of",
    "frame_of",
    "html_of",
    "frontier_text",
    "problem_html",
    "replan_text",
    "sampled_text",
    "solution_html",
    "uncertainty_text",
]


def show(view: View, result: object) -> Any:
    from ocp.output.views import load_view

    return load_view(view)(result)


class Shown:
    """What every result can do."""

    def plot(self) -> Figure:
        """Draw its main figure in pyplot, and return it."""
        return cast("Figure", show("figure_of", self))

    def to_frame(self) -> Any:
        """Its main table, as a pandas data frame."""
        return show("frame_of", self)

    def _repr_html_(self) -> str:
        return str(show("html_of", self))
