"""Charts as Matplotlib figures. No global state of pyplot is touched."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._results import Chart, Panel, Series, colour

_MARKERS = "osD^vP"
_LONGEST_LABEL = 40
_STEPS = (1, 2, 5, 10)
#: Labels are users' text, so nothing in them is mathematics.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-3, 4),
    "figure.constrained_layout.hspace": 0.07,
    "figure.constrained_layout.wspace": 0.05,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "cumsample",
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook, where pyplot need not have been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def draw(chart: Chart, labels: Sequence[str]) -> Figure:
    """One chart. A set's place in `labels` gives its colour and its marker."""
    count = len(chart.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    present = {one.label for panel in chart.panels for one in panel.series if one.style != "map"}
    shown = [label for label in labels if label in present]
    # About this many characters fit across one column of panels.
    across = 55 * min(columns, 2) // (8 + max((len(_short(label)) for label in shown), default=0))
    legend_columns = max(1, min(len(shown), across))
    with mpl.rc_context(STYLE):
        size = (10 if columns > 1 else 6.5, 3.2 * rows + 0.25 * -(-len(shown) // legend_columns))
        figure = _NotebookFigure(size, layout="constrained")
        for place, panel in enumerate(chart.panels, start=1):
            draw_panel(figure.add_subplot(rows, columns, place), panel, labels)
        if handles := [Line2D([], [], **_look(labels.index(label))) for label in shown]:
            names = map(_short, shown)
            figure.legend(handles, names, loc="outside upper center", ncols=legend_columns)
    return figure


def draw_panel(axes: Axes, panel: Panel, labels: Sequence[str]) -> None:
    """One panel, with a legend of its own if some series has more to say than its label."""
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    marked = [series for series in panel.series if series.style == "markers"]
    for series in panel.series:
        if series.style == "truth":
            _draw_truth(axes, series)
            continue
        if series.style == "map":
            _draw_map(axes, series)
            return
        look = _look(labels.index(series.label))
        if series.style == "cloud":
            few = len(series.x) < 200
            size, alpha = (14, 0.7) if few else (4, 0.25)
            axes.scatter(
                series.x, series.y, size, look["color"], alpha=alpha, lw=0, rasterized=not few
            )
        elif series.style == "markers":
            dense = len(series.x) > 25
            # Side by side, so that error bars do not hide one another.
            shift = 0 if dense else 0.03 * (marked.index(series) - (len(marked) - 1) / 2)
            look |= {"markersize": 2.5 if dense else 4.5, "lw": 0.7 if dense else 1.2}
            axes.errorbar(series.x + shift, series.y, series.error, elinewidth=0.8, **look)
        else:
            dashes = ":" if series.style == "expected" else "-"
            axes.plot(series.x, series.y, dashes, color=look["color"], lw=1.4)
    if marked:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=_STEPS))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=_STEPS))
    if noted := [series for series in panel.series if series.legend]:
        handles = [Line2D([], [], color=colour(labels.index(series.label))) for series in noted]
        box = {"frameon": True, "framealpha": 0.85, "edgecolor": "none", "handlelength": 1}
        axes.legend(handles, [s.legend for s in noted], loc="upper left", fontsize=8, **box)


def _draw_truth(axes: Axes, series: Series) -> None:
    axes.plot(series.x, series.y, "--", color="black", lw=1.1, zorder=3)
    if series.error is not None and np.any(series.error):
        low, high = series.y - series.error, series.y + series.error
        axes.fill_between(series.x, low, high, color="black", alpha=0.15, lw=0)


def _draw_map(axes: Axes, series: Series) -> None:
    """Values of both signs get colours that diverge from 0."""
    values = np.ma.masked_invalid(np.asarray(series.values, np.float64))
    scale: dict[str, Any] = {"cmap": "viridis"}
    if values.min() < 0 < values.max():
        scale = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    size = np.clip(8000 / max(1, len(values)), 6, 200)
    points = axes.scatter(series.x, series.y, size, values, lw=0.3, edgecolors="grey", **scale)
    axes.margins(0.08)
    axes.figure.colorbar(points, ax=axes, label=series.legend)


def _look(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4.5}


def _short(label: str) -> str:
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}…{label[1 - half :]}"
