"""What all figures share: style, panels, and bytes that are the same from run to run."""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ocp.errors import brief
from ocp.output.figures.plotted import plotted
from ocp.output.figures.typesetting import typeset_figure
from ocp.output.text.escaping import plain

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C7A00")
GREY = "#808080"
MAX_PANELS = 24
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "mathtext.fontset": "dejavusans",
    "text.parse_math": False,  # the user's labels stay text
    "text.usetex": False,  # and a matplotlibrc does not hand them to LaTeX
    "svg.hashsalt": "ocp",
    "pdf.fonttype": 42,
}
_UNDATED: dict[str, dict[str, None]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
# Widths, in inches.
PAGE = 7.0
_COLUMN = 3.4
# A panel's margins, in inches.
_LEFT = 0.52
_RIGHT = 0.1
_ABOVE = 0.33
_BELOW = 0.4
# The least value to take each prefix, and what the prefix stands for.
_PREFIXES = ((1e12, "T", 1e12), (1e9, "G", 1e9), (1e6, "M", 1e6), (1e4, "k", 1e3))
_DASHES = (
    "-",
    "--",
    "-.",
    ":",
    (0, (6, 1.5)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (1, 3)),
    (0, (6, 2, 1, 2)),
)

Drawings = Mapping[str, Callable[[], Figure]]


def wrapped_label(text: str, width: int = 38) -> str:
    """Fit for a title or a legend, where a leading underscore would hide it."""
    text = plain(text)
    if len(text) > width and " " not in text:
        text = text.replace("+", " + ")  # so that a strategy's name breaks between its controls
    text = textwrap.fill(text, width, max_lines=2, placeholder="…")
    return "\u200b" + text if text.startswith("_") else text


def tick(value: float, _: object = None) -> str:
    if abs(value) >= 1e15:
        return f"{value:.4g}"
    for least, prefix, size in _PREFIXES:
        if abs(value) >= least:
            return f"{value / size:.6g}{prefix}"
    return f"{value + 0.0:.6g}"


def colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [mpl.colormaps["viridis"](0.92 * i / (count - 1)) for i in range(count)]


def dashes(i: int) -> Any:
    """So that lines stay apart in grey."""
    return _DASHES[i % len(_DASHES)]


def _grid_columns(count: int) -> int:
    if count < 4:
        return count
    if count == 4:
        return 2
    return 3 if count < 10 else 4


def panels(
    titles: Iterable[str],
    xlabel: str,
    legend: int = 0,
    columns: int = 0,
    ylabels: Iterable[str] = (),
) -> tuple[Figure, list[Axes]]:
    """A grid with room below for `legend` entries. Margins are fixed: fitting them is slow."""
    names = list(titles)[:MAX_PANELS]
    columns = columns or _grid_columns(len(names))
    rows = math.ceil(len(names) / columns)
    # In inches. `wide` and `high` are one panel's, with its margins.
    width = PAGE if columns > 1 else _COLUMN
    wide = (width - _RIGHT) / columns
    high = 0.55 * wide + 0.6
    legend_rows = math.ceil(legend / _legend_columns(width - _RIGHT, legend))
    foot = 0.16 + 0.18 * legend_rows if legend else 0
    height = high * rows + foot
    sides = dict(enumerate(ylabels))
    margin = _LEFT + 0.12 if sides else _LEFT
    inner_width = wide - margin - _RIGHT
    inner_height = high - _BELOW - _ABOVE

    figure = Figure(figsize=(width, height))
    for i, title in enumerate(names):
        row, column = divmod(i, columns)
        left = column * wide + margin
        bottom = (rows - 1 - row) * high + _BELOW + foot
        box = (left / width, bottom / height, inner_width / width, inner_height / height)
        lowest = i + columns >= len(names)
        axes = style_axes(figure.add_axes(box), xlabel if lowest else "")
        letter = f"({chr(ord('a') + i)}) " if len(names) > 1 else ""
        axes.set_title(wrapped_label(letter + title, int(15 * wide) - 4), loc="left", pad=4)
        axes.set_ylabel(wrapped_label(sides.get(i, ""), 24))
        axes.yaxis.set_label_coords(-(margin - 0.17) / inner_width, 0.5)
        axes.xaxis.set_label_coords(0.5, -0.23 / inner_height)
    return figure, figure.axes


class _Ticks(MaxNLocator):
    """Only those in view. Matplotlib would build the two beyond the ends, and ticks are slow."""

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        low, high = sorted((vmin, vmax))
        slack = 1e-9 * (high - low)
        return [at for at in super().tick_values(vmin, vmax) if low - slack <= at <= high + slack]


def style_axes(axes: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(_Ticks(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(tick))
    axes.set(xlabel=wrapped_label(xlabel, 60), ylabel=wrapped_label(ylabel, 50))
    return axes


def single_panel(xlabel: str, ylabel: str, height: float = 4.0) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(PAGE, height), layout="constrained")
    return figure, style_axes(figure.add_subplot(), xlabel, ylabel)


def _legend_columns(width: float, count: int) -> int:
    return max(1, int(width / (1.5 if count < 10 else 0.85)))


def legend_entries(figure: Figure) -> dict[str, Any]:
    """Each label once, with its handle."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    return entries


def add_legend(figure: Figure) -> Figure:
    """One legend under all panels."""
    if entries := legend_entries(figure):
        columns = _legend_columns(figure.get_figwidth(), len(entries))
        figure.legend(
            [*entries.values()], [*entries], loc="lower center", ncols=columns, borderaxespad=0.2
        )
    return figure


def _saved(figure: Figure, form: str, dpi: int) -> bytes:
    out = io.BytesIO()
    figure.savefig(out, format=form, dpi=dpi, metadata=_UNDATED[form])
    return out.getvalue()


def render(
    drawings: Drawings,
    form: str,
    dpi: int = 300,
    numbers: bool = False,
    warn: Callable[[str], None] | None = None,
) -> dict[str, bytes]:
    """With `numbers`, what each figure shows is also a CSV file.

    With `warn`, a figure that fails is named to it, and the others are still drawn.
    """
    files = {}
    with mpl.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for name, draw in drawings.items():
            try:
                figure = draw()
                if numbers and (table := plotted(figure)).rows:
                    files[f"{name}.figure.csv"] = table.csv().encode()
                files[f"{name}.{form}"] = _saved(typeset_figure(figure), form, dpi)
            except Exception as error:
                if warn is None:
                    raise
                warn(f"{name}.{form} could not be drawn: {brief(error)}")
    return files
