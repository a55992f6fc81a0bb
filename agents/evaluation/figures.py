"""A comparison's figure: for each policy, where it flew and how close it came."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from agents.evaluation import tables
from agents.evaluation.comparison import Arm, Comparison
from agents.evaluation.metrics import METRICS
from agents.evaluation.rollouts import Trajectory
from hcwgym import tasks
from hcwgym.core.checks import Floats
from hcwgym.game import Game
from shields.plots import draw_keep_out, draw_slice, style
from shields.plots.pieces import grid_of

_COLOURS = {False: style.RED, True: style.BLUE}
_VIEW = 7.5  # keep-out radii. A map that followed paths further would lose the keep-out.


def overview(comparison: Comparison) -> Figure:
    """One row for each policy: the orbit plane, a 3D view if the game has one, and separation."""
    scenario, pairs = comparison.scenario, list(comparison.pairs())
    game, solid = scenario.game, scenario.game.dimensions == 3
    shield = scenario.vector_env(1).shield  # type: ignore[attr-defined]
    title = textwrap.fill(tables.heading(comparison), 140 if solid else 110)
    seen = np.vstack([_in_view(p, game) for a in comparison.arms for p in a.episodes.trajectories])
    width, height = (np.nanmax(seen, axis=0) - np.nanmin(seen, axis=0))[:2]
    inches = 4.4 if solid or height > width / 2 else 2.9
    figure = style.new_figure(14 if solid else 11, inches * len(pairs) + 1.2, title)
    rows = figure.subfigures(len(pairs), 1, squeeze=False)[:, 0]
    for row, pair in zip(rows, pairs, strict=True):
        row.suptitle(_verdict(comparison, pair), x=0.01, ha="left", size=11, weight="bold")
        columns = row.add_gridspec(1, 2 + solid, wspace=0.12 if solid else None)
        plane = row.add_subplot(columns[0])
        _paths(plane, comparison, pair)
        _tube(plane, shield, pair[1])
        style.plane(plane)
        plane.set_adjustable("datalim")
        plane.locator_params(nbins=6)
        if solid:
            space = row.add_subplot(columns[1], projection="3d")
            _paths(space, comparison, pair)
            style.space(space)
            space.tick_params(labelsize=8)
        _separation(row.add_subplot(columns[-1]), game, pair)
    style.legend(figure, columns=5)
    return figure


def _verdict(comparison: Comparison, pair: tuple[Arm, Arm]) -> str:
    parts = []
    for arm in pair:
        found = arm.estimates()
        returns, entries = (METRICS[name].cell(found[name])[0] for name in ("return", "entry_rate"))
        parts.append(f"{tables.arm_name(comparison, arm)}: return {returns}, entries {entries}")
    label = textwrap.fill(pair[0].policy, 100, max_lines=2)
    return style.plain(label + ("\n" if len(label) > 30 else "  |  ") + "  |  ".join(parts))


def _lines(arm: Arm) -> list[tuple[Trajectory, dict[str, Any]]]:
    """Each recorded episode with its look. The first is bold, in both arms."""
    look = {"color": _COLOURS[arm.shielded]}
    first, *rest = arm.episodes.trajectories
    faint = [(path, look | {"lw": 0.6, "alpha": 0.3}) for path in rest]
    # Where the arms coincide, the wider unshielded line shows from under the other.
    return [*faint, (first, look | {"lw": 1.6 if arm.shielded else 2.8, "zorder": 3})]


def _in_view(path: Trajectory, game: Game) -> Floats:
    """The positions, with NaN for those too far out to draw."""
    positions = path.states[:, : game.dimensions]
    distance = np.linalg.norm(positions, axis=1, keepdims=True)
    return np.where(distance <= max(_VIEW * game.keep_out, 1.2 * distance[0, 0]), positions, np.nan)


def _paths(axes: Any, comparison: Comparison, pair: tuple[Arm, Arm]) -> None:
    game, shown = comparison.scenario.game, 3 if axes.name == "3d" else 2
    for arm in pair:
        for path, look in _lines(arm):
            (line,) = axes.plot(*_in_view(path, game)[:, :shown].T, **look)
        line.set_label(tables.arm_name(comparison, arm))
    draw_keep_out(axes, game)
    starts = pair[0].episodes.starts[: len(pair[0].episodes.trajectories), :shown]
    axes.plot(*starts.T, ".", color=style.INK, ms=3, label="start", zorder=4)
    goal = tasks.TASKS[comparison.scenario.task].goal * game.keep_out
    if goal:  # Inspect's goal is Player 2 itself
        place = goal * np.eye(shown)[:, :1]
        axes.plot(*place, "*", color=style.GREEN, mec="white", ms=14, label="goal", zorder=5)


def _tube(axes: Any, shield: Any, arm: Arm) -> None:
    """The BRT depends on velocity. Cut it where the bold episode first needed the shield."""
    path, game = arm.episodes.trajectories[0], shield.game
    stepped_in = path.intervened.any()
    state = path.states[path.intervened.argmax() if stepped_in else path.separation.argmin()]
    grid = grid_of(shield)
    flown = state[game.dimensions :][:2]
    velocity = np.clip(flown, grid.low[2:], grid.high[2:])
    draw_slice(axes, shield, velocity, label="BRT slice", colour=style.PINK)
    moment = "first intervention" if stepped_in else "closest approach"
    marker = "o" if stepped_in else "s"
    axes.plot(*state[:2], marker, mfc="white", mec=style.INK, label=moment, zorder=6)
    note = "BRT at vx = {:.3g}, vy = {:.2g} m/s".format(*velocity)
    note += ", z = vz = 0" * (game.dimensions == 3)
    note += " (the grid's limit)" * bool((velocity != flown).any())
    axes.set_title(note, loc="left", size=9, color="#555555")


def _separation(axes: Any, game: Game, pair: tuple[Arm, Arm]) -> None:
    for arm in pair:
        for path, look in _lines(arm):
            axes.plot(game.dt * (1 + np.arange(len(path.separation))), path.separation, **look)
    axes.axhspan(0, game.keep_out, color="#D9D9D9", lw=0, zorder=0.6)
    axes.axhline(game.keep_out, color="#555555", lw=1)
    # Linear inside the keep-out and logarithmic beyond it, so both a graze and a retreat show.
    axes.set_yscale("symlog", linthresh=game.keep_out, linscale=0.35)
    top = 1.15 * max(2 * game.keep_out, axes.dataLim.y1)
    ticks = game.keep_out * np.array([0, 1, 2, 5, 10, 25])
    axes.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    axes.minorticks_off()
    axes.set(xlim=(0, None), ylim=(0, top))
    style.tidy(axes, "time (s)", "separation (m)")
