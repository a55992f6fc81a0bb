"""The figure of one task and adversary: its arms in training and in evaluation."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from shields.plots import style

from ..evaluation import statistics
from .arms import ARMS
from .results import SERIES, Row, columns, grouped, label

# Okabe and Ito's come first. A built-in arm keeps its place, unless another row has taken it.
COLOURS = (
    *("#D55E00", "#E69F00", "#009E73", "#CC79A7", "#0072B2", "#56B4E9", "#6A3D9A", "#8C564B"),
    *("#F781BF", "#9A9A00", "#00585E", "#B2182B", "#7F7F7F", "#66A61E", "#1B2A80", "#222222"),
)
MARKERS = "o^vPsDX*<>hpd8H."
_CURVES = {
    "return": "Return in training",
    "total_cost": "Cumulative cost in training (steps inside)",
    "interventions": "Interventions per episode in training",
}


def overviews(rows: list[Row], summaries: list[Row]) -> list[Figure]:
    """One figure, or as many as keep each row's colour its own."""
    count = -(-len(summaries) // len(COLOURS))
    size = -(-len(summaries) // count)
    return [
        overview(rows, summaries[first : first + size]) for first in range(0, count * size, size)
    ]


def overview(rows: list[Row], summaries: list[Row]) -> Figure:
    """Curves above, the trained policies below. Lines and points are IQMs, with 95% intervals."""
    figure = style.new_figure(12.5, 6.6 + 0.3 * max(len(summaries) - 8, 0))
    # Each row has its own columns, or the long labels below would squeeze the curves above.
    grid = figure.add_gridspec(2, 1)
    halves = [grid[row].subgridspec(1, 3) for row in (0, 1)]
    axes: list[Any] = [figure.add_subplot(half[column]) for half in halves for column in range(3)]
    by_series, drawn = grouped(rows, SERIES), set()
    one_learner = len(grouped(summaries, SERIES[:2])) == 1
    labels = [_fitted(each["arm"] if one_learner else label(each)) for each in summaries]
    for place, (summary, index) in enumerate(zip(summaries, _looks(summaries), strict=True)):
        colour, runs = COLOURS[index], by_series[tuple(map(summary.get, SERIES))]
        trainings = frozenset(row["folder"] for row in runs)
        if trainings not in drawn:  # shield_removed is the shield's training
            drawn.add(trainings)
            for panel, name in zip(axes, _CURVES, strict=False):
                _curve(panel, runs, name, colour)
        look = {"color": colour, "marker": MARKERS[index], "ls": "", "ms": 7, "elinewidth": 1.3}
        (cost, across), (score, up) = _point(summary, "cost"), _point(summary, "return")
        axes[3].errorbar(cost, score, up, across, label=labels[place], alpha=0.85, **look)
        for panel, name, scale in ((axes[4], "intervention_rate", 100), (axes[5], "delta_v", 1)):
            value, errors = _point(summary, name)
            panel.errorbar(scale * value, place, xerr=scale * errors, **look)
    for panel, heading in zip(axes, _CURVES.values(), strict=False):
        style.tidy(panel, "env steps")
        panel.set_title(heading, loc="left", size=11)
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.set_xlim(left=0)
    _from_zero(axes[1], "y", logarithmic=True)
    _from_zero(axes[2], "y")
    _from_zero(axes[3], "x", logarithmic=True)
    _from_zero(axes[4], "x")
    style.tidy(axes[3], "cost per episode", "return")
    axes[3].set_title("Return against cost in evaluation", loc="left", size=11)
    headings = {"Interventions in evaluation": "% of steps", "Δv in evaluation": "m/s per episode"}
    for panel, (heading, unit) in zip(axes[4:], headings.items(), strict=True):
        style.tidy(panel, unit)
        panel.set_title(heading, loc="left", size=11)
        panel.set_yticks(range(len(summaries)), labels)
        panel.set_ylim(len(summaries) - 0.5, -0.5)
    axes[5].tick_params(labelleft=False)  # its rows are those of the panel beside it
    style.legend(figure, columns=6 if one_learner else 4)
    return figure


def _looks(summaries: list[Row]) -> list[int]:
    """Each row's place in `COLOURS` and `MARKERS`."""
    arms, free = [each["arm"] for each in summaries], list(range(len(COLOURS)))
    own = {
        arms.index(arm): place for place, arm in enumerate(ARMS) if arm in arms and place in free
    }
    free = [place for place in free if place not in own.values()]
    return [own[row] if row in own else free.pop() for row in range(len(arms))]


def _fitted(text: str) -> str:
    return style.plain(textwrap.fill(text, 34, max_lines=2, placeholder="…"))


def _point(summary: Row, name: str) -> tuple[float, Any]:
    """The estimate, and its interval as `errorbar` takes it."""
    value, low, high = map(summary.__getitem__, columns(name))
    errors = [0, 0] if low is None else [value - low, high - value]
    return value, np.maximum(errors, 0).reshape(2, 1)


def _curve(axes: Any, rows: list[Row], name: str, colour: str) -> None:
    """Over the steps at which every seed has a value."""
    seeds = [{p["steps"]: p[name] for p in row["curve"] if p[name] is not None} for row in rows]
    steps = sorted(set.intersection(*map(set, seeds)))
    if not steps:
        return
    least = -np.inf if name == "return" else 0.0
    found = [statistics.iqm([seed[step] for seed in seeds], least) for step in steps]
    centre, low, high = np.array(found, np.float64).T
    axes.plot(steps, centre, color=colour, lw=1.6, marker="." if len(steps) < 5 else None)
    axes.fill_between(steps, low, high, color=colour, alpha=0.18, lw=0)


def _from_zero(axes: Any, which: str, logarithmic: bool = False) -> None:
    """An axis that shows zero clear of its edge. Costs span decades, so theirs is logarithmic."""
    most = max(getattr(axes.dataLim, f"{which}1"), 1.0)
    limits = -0.04 * most, 1.08 * most
    if logarithmic and most > 20:
        getattr(axes, f"set_{which}scale")("symlog", linthresh=1, linscale=0.6)
        limits = -0.3, 1.8 * most
        getattr(axes, f"{which}axis").set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}"))
        axes.minorticks_off()
    getattr(axes, f"set_{which}lim")(limits)
