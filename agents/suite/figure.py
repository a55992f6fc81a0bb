"""The suite's figure: each score beside its violations, and how the learners trained."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from shields.plots import style

from ..evaluation.figures import looks
from . import tables
from .protocol import SAFE
from .tables import Result


def draw(results: list[Result]) -> Figure:
    ranked = tables.ranked(results)
    trained = {x: None for y in results for x in y["tasks"] if y["games"][x]["curves"]}
    heights = [1.5 + 0.42 * len(ranked)] + ([4.6] if trained else [])
    figure = style.new_figure(12, sum(heights), tables.heading(results))
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    own = dict(zip(ranked, looks(map(tables.label, ranked.values())), strict=True))
    for name in (x for x in ranked if ranked[x]["track"] == "policy"):
        own[name]["color"] = style.INK  # a colour leads to a learner's curves
    _ranks(top, ranked, own)
    if below:
        _training(below[0], ranked, [*trained], own)
    return figure


def _ranks(figure: Any, ranked: dict[str, Result], own: dict[str, Any]) -> None:
    scores, violations = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    results = [*ranked.values()]
    for row, (name, result) in enumerate(ranked.items()):
        centre, low, high = (result["score"][key] for key in ("mean", "low", "high"))
        look = {"color": own[name]["color"], "ls": "", "ms": 7, "clip_on": False}
        scores.errorbar(centre, row, xerr=[[centre - low], [high - centre]], marker="o", **look)
        violations.plot(100 * result["entries"] / result["episodes"], row, marker="o", **look)
        for key, marker, shift in ("without_filter", "o", -0.22), ("unseen", "D", 0.22):
            same = key == "without_filter" and result["filter"] == "no filter"
            if (part := result[key]) and part["episodes"] and not same:
                look |= {"marker": marker, "mfc": "white", "ms": 5}
                scores.plot(part["mean"], row + shift, **look)
                violations.plot(100 * part["entries"] / part["episodes"], row + shift, **look)
    names = [
        style.plain(f"{textwrap.shorten(x, 60, placeholder='…')}\n{tables.about(y, results)}")
        for x, y in ranked.items()
    ]
    scores.set_yticks(range(len(names)), names, fontsize=8.5)
    scores.set_ylim(len(names) - 0.5, -0.5)
    safe = sum(result["safe"] for result in results)
    for axes in scores, violations:
        about = f"safe: at most {SAFE:.0%} on every task"
        axes.axhspan(-0.5, safe - 0.5, color="#E8F3EC", lw=0, zorder=0, label=about)
    scores.axvline(0, color=style.GREY, lw=0.8)
    for marker, fill, about in (
        ("o", style.INK, "as scored"),
        ("o", "white", "filter removed"),
        ("D", "white", "unseen games"),
    ):
        scores.plot([], [], marker, color=style.INK, mfc=fill, label=about)
    violations.set_xlim(0, 100)
    style.tidy(scores, "score, with its 95% interval")
    style.tidy(violations, "episodes that break a rule (%)")
    figure.legend(
        *scores.get_legend_handles_labels(), loc="outside lower right", ncols=4, frameon=False
    )


def _training(
    figure: Any, ranked: dict[str, Result], tasks: list[str], own: dict[str, Any]
) -> None:
    """A line for each training, in its method's colour."""
    panels = figure.subplots(2, len(tasks), sharex="col", squeeze=False)
    for task, (above, below) in zip(tasks, panels.T, strict=True):
        for name, result in ranked.items():
            for curve in result["games"].get(task, {}).get("curves", ()):
                steps, returns, shares = np.array([[*x.values()] for x in curve], np.float64).T
                look = own[name] | {"marker": "", "lw": 1, "label": style.plain(name)}
                above.plot(steps / 1e6, returns, **look)
                below.plot(steps / 1e6, 100 * shares, clip_on=False, **look)
        above.set_title(style.plain(task))
        below.set_ylim(0, 100)
        style.tidy(above)
        style.tidy(below, "million steps")
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("violations in training (%)")
    lines = {line.get_label(): line for axes in panels[0] for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
