"""Slices of backward reachable sets and tubes, and their growth with the horizon."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hcwgym.core.checks import Floats
from hcwgym.game import Game
from shields.laws import ESCAPE_MODES
from shields.plots import style
from shields.plots.pieces import (
    draw_arrow,
    draw_keep_out,
    draw_slice,
    grid_of,
    left_out,
    listed,
    on_grid,
)
from shields.reach.grid import Grid
from shields.reach.values import ValueGrid
from shields.shield import Shield

_NAMES = {
    "brt": "Backward reachable tube",
    "corners": "Backward reachable tube",
    "brs": "Backward reachable set",
    "escapes": "Unsafe set of the best PD escape",
} | {mode: f"Unsafe set of the {mode} escape" for mode in ESCAPE_MODES}


def slices(
    values: ValueGrid | Shield, velocities: ArrayLike | None = None, *, title: str | None = None
) -> Figure:
    """The unsafe positions at each of `velocities`, which are pairs `(vx, vy)` in m/s."""
    grid = grid_of(values)
    if velocities is None:
        velocities = [_share(grid, *way) for way in ((0.4, 0), (0.8, 0), (0.6, -0.6))]
    speeds = [on_grid(grid, pair) for pair in listed("velocities", velocities, 2)]
    columns = min(len(speeds), 3)
    size = max(4.0 * columns, 7.0), 3.3 * math.ceil(len(speeds) / columns) + 1.1
    heading = "Backward reachable tube, as the shield sees it"
    if isinstance(values, ValueGrid):
        heading = f"{_NAMES[values.kind]} over {values.horizon:,.0f} s"
    figure = style.new_figure(*size, title or heading, _note(values))
    panels = style.panels(figure, len(speeds), columns)
    for axes, velocity in zip(panels, speeds, strict=True):
        draw_slice(axes, values, velocity, label="unsafe: value ≤ 0")
        _finish(axes, values.game, velocity)
    _same_limits(panels)
    style.legend(figure)
    return figure


def growth(
    solves: Iterable[ValueGrid], velocity: ArrayLike | None = None, *, title: str | None = None
) -> Figure:
    """One slice of several solves that differ in their horizon, at the velocity `(vx, vy)`."""
    ordered = list(solves) if isinstance(solves, Iterable) else None
    if ordered is None or not all(isinstance(values, ValueGrid) for values in ordered):
        raise TypeError(f"growth takes a list of solves, one for each horizon, got {solves!r}.")
    ordered.sort(key=lambda values: -values.horizon)
    if len({(values.game, values.kind, values.disturbance) for values in ordered}) != 1:
        raise ValueError(
            "growth needs at least one solve, and all of one game, kind and disturbance. "
            "Vary only the horizon."
        )
    longest = ordered[0]
    speeds = on_grid(longest.grid, _share(longest.grid, 0.8, 0) if velocity is None else velocity)
    heading = f"{_NAMES[longest.kind]}, by horizon"
    figure = style.new_figure(8, 5, title or heading, _note(longest))
    axes = figure.add_subplot()
    colours = colormaps["plasma"](np.linspace(0.85, 0.1, len(ordered)))
    for values, colour in zip(ordered, colours, strict=True):
        label = f"{values.horizon:,.0f} s"
        draw_slice(axes, values, speeds, label=label, colour=tuple(colour), opacity=0.3)
    _finish(axes, longest.game, speeds)
    style.legend(figure)
    return figure


def _share(grid: Grid, *shares: float) -> Floats:
    """A round velocity, `shares` of the way from the middle of the grid's to their edge."""
    low, high = np.array(grid.low[2:]), np.array(grid.high[2:])
    unit = 10.0 ** np.floor(np.log10((high - low) / 5))
    return np.round(((high + low) + np.array(shares) * (high - low)) / 2 / unit) * unit + 0.0


def _note(values: ValueGrid | Shield) -> str:
    game = values.game
    if isinstance(values, Shield):
        notes = {
            "Cut at z = vz = 0": game.dimensions == 3,
            "Player 2 alone, with no neighbours": game.neighbours,
            "No thrust is queued": game.delay,
        }
    else:
        planar = "The planar game: value grids are 4D, and a third axis can only shrink the set"
        notes = {
            "Player 2 coasts": not values.disturbance,
            planar: game.dimensions == 3,
            f"With no {left_out(game)}": bool(left_out(game)),
        }
    return ". ".join(note for note, holds in notes.items() if holds)


def _finish(axes: style.Axes, game: Game, velocity: Floats) -> None:
    draw_keep_out(axes, game)
    if velocity.any():
        tip = 0.85 * game.keep_out * velocity / np.hypot(*velocity)
        draw_arrow(axes, (0, 0), tip, style.BLUE)
        axes.plot([], [], color=style.BLUE, marker=">", ms=5, label="way that Player 1 moves")
    style.plane(axes, fill=True)
    vx, vy = map(style.signed, velocity)
    axes.set_title(f"vx = {vx} m/s, vy = {vy} m/s", fontsize="medium")


def _same_limits(panels: list[style.Axes]) -> None:
    corners = np.concatenate([axes.dataLim.get_points() for axes in panels])
    for axes in panels:
        axes.update_datalim(corners)
        axes.autoscale_view()
