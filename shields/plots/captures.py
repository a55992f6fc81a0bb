"""The paper's figures 3 and 4: a capture set in 2D and 3D, at three radial velocities."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from hcwgym.core.checks import Floats
from shields.plots import style
from shields.plots.pieces import draw_box, draw_keep_out, left_out, listed, on_grid, sample_slice
from shields.reach.capture import sets, tube
from shields.reach.capture.sets import CaptureSet

_LAYERS = 17  # values of vx in a 3D panel
_OVERRUN = 1.2


def capture(
    captured: CaptureSet,
    radial_velocities: ArrayLike | None = None,
    *,
    vx: float = 0.0,
    title: str | None = None,
) -> Figure:
    """The set over x and y, coloured by time to capture: one panel for each radial velocity."""
    figure, panels, speeds = _layout(captured, radial_velocities, vx, title)
    time_to_capture, horizon = _smooth_times(captured), captured.horizon
    cuts = [sample_slice(time_to_capture, captured.grid, (vx, vy), 141) for vy in speeds]
    inside = np.concatenate([times[times <= horizon] for _, _, times in cuts])
    # Most of the time goes on the last metres, so an even scale from zero would show one colour.
    quick = min(np.quantile(inside, 0.02), 0.9 * horizon) if len(inside) else 0.0
    ticks = np.asarray(MaxNLocator(9).tick_values(quick, horizon))
    levels = np.append(ticks[(ticks >= 0) & (ticks < horizon)], horizon)
    for axes, vy, (x, y, times) in zip(panels, speeds, cuts, strict=True):
        outside = np.ma.masked_all(x.shape) if times.min() > horizon else times
        bands = axes.contourf(x, y, outside, levels, cmap="viridis_r", extend="min", zorder=1)
        if times.min() > horizon:
            axes.text(0.5, 0.8, "no state found in this slice", **_centred(axes))
        draw_keep_out(axes, captured.game)
        draw_box(axes, captured.box)
        style.plane(axes)
        axes.set_title(f"vx = {style.signed(vx)} m/s, {_radial(vy)}", fontsize="medium")
    bound = "at most, " * captured.disturbance
    figure.colorbar(bands, ax=panels, label=f"time to capture ({bound}s)", shrink=0.8)
    style.legend(figure)
    return figure


def capture_3d(
    captured: CaptureSet, radial_velocities: ArrayLike | None = None, *, title: str | None = None
) -> Figure:
    """The set over x, y and vx, as a stack of slices: one panel for each radial velocity."""
    figure, panels, speeds = _layout(captured, radial_velocities, None, title, projection="3d")
    grid, time_to_capture, horizon = captured.grid, _smooth_times(captured), captured.horizon
    shades = ScalarMappable(Normalize(grid.low[2], grid.high[2]), colormaps["viridis"])
    for axes, vy in zip(panels, speeds, strict=True):
        axes.computed_zorder, empty = False, True  # seen from above, later layers cover earlier
        for vx in np.linspace(grid.low[2], grid.high[2], _LAYERS):
            x, y, times = sample_slice(time_to_capture, grid, (vx, vy), 51)
            if times.min() <= horizon:
                colours, empty = [shades.to_rgba(vx, 0.8)], False
                layer = axes.contourf(x, y, times, [-1, horizon], offset=vx, colors=colours)
                layer.set(edgecolor="#333333", linewidth=0.5, antialiased=True)
        if empty:
            axes.text2D(0.5, 0.8, "no state found in these slices", **_centred(axes))
        slot = captured.box.slot
        mark = {"ms": 5, "mfc": style.AMBER, "mec": style.INK, "zorder": 9}
        axes.plot(*slot[:2], 0, "s", label="target box, seen through the set", **mark)
        axes.set(
            **dict(zip(("xlim", "ylim", "zlim"), np.transpose([grid.low, grid.high]), strict=False))
        )
        axes.set(xlabel=style.AXIS_LABELS[0], ylabel=style.AXIS_LABELS[1], zlabel="vx (m/s)")
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
        axes.view_init(20, -55)
        axes.tick_params(labelsize=8, pad=0)
        axes.locator_params(nbins=4, prune="both")
        axes.set_title(_radial(vy), fontsize="medium")
    figure.colorbar(shades, ax=panels, label="vx, along-track (m/s)", shrink=0.7)
    style.legend(figure)
    return figure


def _layout(
    captured: CaptureSet,
    radial_velocities: ArrayLike | None,
    vx: float | None,
    title: str | None,
    **settings: str,
) -> tuple[Figure, list[style.Axes], Floats]:
    """The figure, its empty panels, and their radial velocities, checked against the grid."""
    if not isinstance(captured, CaptureSet):
        raise TypeError(f"Expected a shields.CaptureSet, got {captured!r}.")
    grid, game = captured.grid, captured.game
    if captured.horizon == 0:
        raise ValueError("With a horizon of 0 s the capture set is its box. Give a longer horizon.")
    if radial_velocities is None:
        radial_velocities = np.linspace(grid.low[3], grid.high[3], 5)[1:-1]
    speeds = listed("radial_velocities", radial_velocities)
    for vy in speeds:
        on_grid(grid, (grid.low[2] if vx is None else vx, vy))
    notes = [
        f"whatever Player 2 does with {game.max_disturbance:g} m/s²"
        if captured.disturbance
        else "Player 2 coasting",
        *["never crossing the keep-out"] * captured.avoid,
        *["cut at z = vz = 0"] * (game.dimensions == 3),
        *[f"no {left_out(game)}"] * bool(left_out(game)),
    ]
    columns = min(len(speeds), 3)
    size = max(4.0 * columns + 1, 7.5), 3.5 * math.ceil(len(speeds) / columns) + 1.2
    heading = f"Capture set of the PD law within {captured.horizon:,.0f} s"
    note = f"({', '.join(notes)})\n{sets.why_small(captured)}".strip()
    figure = style.new_figure(*size, title or heading, note)
    return figure, style.panels(figure, len(speeds), columns, **settings), speeds


def _smooth_times(captured: CaptureSet) -> Callable[[Floats], Floats]:
    """Time to capture of planar states, run past the horizon to make that contour smooth."""
    game = captured.game
    horizon = min(_OVERRUN * captured.horizon, sets.MAX_STEPS * tube.longest_step(game))
    flags = {"disturbance": captured.disturbance, "avoid": captured.avoid}
    longer = CaptureSet(game, captured.box, horizon, grid=captured.grid, **flags)
    ceiling = _OVERRUN * captured.horizon
    return lambda s: np.minimum(longer.time_to_capture(sets.lift(s, game.dimensions)), ceiling)


def _radial(vy: float) -> str:
    return f"vy = {style.signed(vy)} m/s"


def _centred(axes: style.Axes) -> dict[str, object]:
    return {"transform": axes.transAxes, "ha": "center", "color": style.GREY}
