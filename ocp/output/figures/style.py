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

from ocp.output.figures.plotted import plotted
from ocp.output.figures.typesetting import typeset_figure
from ocp.output.text.tables import plain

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
    "svg.hashsalt": "ocp",
    "pdf.fonttype": 42,
}
_SAVING: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
}
PAGE, _COLUMN, _LEFT, _BELOW = 7.0, 3.4, 0.52, 0.4  # inches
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
    return textwrap.fill(text, width, max_lines=2, placeholder="…").replace(
        "_", "\u200b_", text[:1] == "_"
    )


def tick(value: float, _: object = None) -> str:
    for size, letter in ((1e15, ""), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return (
                f"{value / (1e3 if letter == 'k' else size):.6g}{letter}"
                if letter
                else f"{value:.4g}"
            )
    return f"{value + 0.0:.6g}"


def colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [mpl.colormaps["viridis"](0.92 * i / (count - 1)) for i in range(count)]


def dashes(i: int) -> Any:
    """So that lines stay apart in grey."""
    return _DASHES[i % len(_DASHES)]


def panels(
    titles: Iterable[str],
    xlabel: str,
    legend: int = 0,
    columns: int = 0,
    ylabels: Iterable[str] = (),
) -> tuple[Figure, list[Axes]]:
    """A grid with room below for `legend` entries. Margins are fixed: fitting them is slow."""
    names = list(titles)[:MAX_PANELS]
    columns = columns or (
        len(names) if len(names) < 4 else 2 if len(names) == 4 else 3 if len(names) < 10 else 4
    )
    rows, wide = (
        math.ceil(len(names) / columns),
        ((PAGE if columns > 1 else _COLUMN) - 0.1) / columns,
    )
    high = 0.55 * wide + 0.6
    foot = (
        0.16 + 0.18 * math.ceil(legend / _legend_columns(wide * columns, legend)) if legend else 0
    )
    width, height = wide * columns + 0.1, high * rows + foot
    figure, axes = Figure(figsize=(width, height)), []
    sides = dict(enumerate(ylabels))
    margin = _LEFT + 0.12 * bool(sides)
    for i, title in enumerate(names):
        left, bottom = i % columns * wide + margin, (rows - 1 - i // columns) * high + _BELOW + foot
        box = (
            left / width,
            bottom / height,
            (wide - margin - 0.1) / width,
            (high - _BELOW - 0.33) / height,
        )
        axes.append(style_axes(figure.add_axes(box), xlabel if i + columns >= len(names) else ""))
        letter = f"({chr(ord('a') + i)}) " * (len(names) > 1)
        axes[-1].set_title(wrapped_label(letter + title, int(15 * wide) - 4), loc="left", pad=4)
        axes[-1].set_ylabel(wrapped_label(sides.get(i, ""), 24))
        axes[-1].yaxis.set_label_coords(-(margin - 0.17) / (box[2] * width), 0.5)
        axes[-1].xaxis.set_label_coords(0.5, -0.23 / (box[3] * height))
    return figure, axes


class _Ticks(MaxNLocator):
    """Only those in view. Matplotlib would build the two beyond the ends, and ticks are slow."""

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        (low, high), slack = sorted((vmin, vmax)), 1e-9 * abs(vmax - vmin)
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


def add_legend(figure: Figure) -> Figure:
    """One legend under all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        columns = _legend_columns(figure.get_figwidth(), len(entries))
        figure.legend(
            [*entries.values()], [*entries], loc="lower center", ncols=columns, borderaxespad=0.2
        )
    return figure


def render(
    drawings: Drawings, form: str, dpi: int = 300, numbers: bool = False
) -> dict[str, bytes]:
    """With `numbers`, what each figure shows is also a CSV file."""
    files = {}
    with mpl.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for name, draw in drawings.items():
            out = io.BytesIO()
            figure = draw()
            if numbers and (table := plotted(figure)).rows:
                files[f"{name}.figure.csv"] = table.csv().encode()
            typeset_figure(figure).savefig(out, format=form, dpi=dpi, **_SAVING[form])
            files[f"{name}.{form}"] = out.getvalue()
    return files
