"""One flight, coloured by the shield's mode: as a figure, as an animation, and in 3D."""

import os
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hcwgym.core import checks
from hcwgym.core.files import atomic_write
from shields.plots import style
from shields.plots.flights import Flight
from shields.plots.pieces import draw_arrow, draw_keep_out
from shields.plots.style import AMBER, BLUE, GREY, INK, MODE_COLOURS, PINK

MAX_FRAMES = 1000
_FRAME_DPI, _FRAME_MS = 80, 80


def encounter(flight: Flight, *, title: str | None = None) -> Figure:
    """The path coloured by mode, beside the value and both players' thrust over time."""
    return _compose(flight, title)[0]


def trajectory(flight: Flight, *, title: str | None = None) -> Figure:
    """The path around the keep-out sphere, in 3D. A planar flight lies at z = 0."""
    dimensions = _checked(flight).game.dimensions
    note = "A planar game: z stays zero" if dimensions == 2 else ""
    figure = style.new_figure(8, 6, title or _heading(flight), note)
    axes = figure.add_subplot(projection="3d")
    path = np.pad(flight.positions, ((0, 0), (0, 3 - dimensions)))
    _draw_path(axes, flight, path, np.pad(flight.slot, (0, 3 - dimensions)))
    style.space(axes)
    floor = axes.get_zlim()[0]
    axes.plot(*path[:, :2].T, floor, color="#BBBBBB", lw=1, label="x and y alone", zorder=1)
    flown = _share_flown(flight)
    for x, y, z in path[np.searchsorted(flown, np.linspace(0, flown[-1], 30))]:
        axes.plot([x, x], [y, y], [floor, z], color="#CCCCCC", lw=0.5, zorder=1)
    style.legend(figure)
    return figure


def animate(
    flight: Flight, path: str | os.PathLike[str], *, frames: int = 120, title: str | None = None
) -> None:
    """Write `encounter` as a looping GIF of at most `frames` frames, atomically.

    It slows down where Player 1 moves fast. Each frame shows its time.
    """
    style.suffix_of(path, (".gif",))
    if checks.count("frames", frames, least=2) > MAX_FRAMES:
        raise ValueError(f"frames={frames:,} is past the limit of {MAX_FRAMES:,}. Use fewer.")
    # Half by time and half by distance, or a short evasion would be over in a frame or two.
    pace = _share_flown(_checked(flight)) + np.linspace(0, 1, len(flight.states))
    steps = np.unique(np.searchsorted(pace, np.linspace(0, pace[-1], int(frames))))
    images = _frames(flight, title, steps.tolist())
    first = next(images).quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    # With one palette, each frame stores only the pixels that changed.
    rest = [image.quantize(palette=first, dither=Image.Dither.NONE) for image in images]
    durations = [_FRAME_MS] * len(rest) + [1500]
    with atomic_write(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def _frames(flight: Flight, title: str | None, steps: list[int]) -> Iterator[Image.Image]:
    """The figure is drawn once, and each frame adds only what moves."""
    figure, maps, charts = _compose(flight, title)
    arrows = (flight.controls, INK), (flight.disturbances, PINK)
    figure.set_dpi(_FRAME_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for axes in figure.axes:  # or what moves would shift the limits off the background's
        axes.set_autoscale_on(False)
    game, runs = flight.game, list(_runs(flight))
    per_thrust = 0.12 * np.ptp(maps[0].get_xlim()) / max(game.max_thrust, game.max_disturbance)
    for step in steps:
        canvas.restore_region(background)
        held, time = min(step, len(flight.controls) - 1), flight.times[step]
        name, colour = next((name, colour) for _, stop, name, colour in runs if held < stop)
        moving = [axes.axvline(time, color=INK, lw=1) for axes in charts]
        for up, axes in enumerate(maps, 1):
            here = flight.positions[step, [0, up]]
            for thrusts, ink in arrows:
                tip = here + per_thrust * thrusts[held, [0, up]]
                if np.linalg.norm(tip - here) > 0.01 * np.ptp(axes.get_xlim()):
                    moving.append(draw_arrow(axes, here, tip, ink, 2))
            moving += axes.plot(*here, "o", ms=10, mfc=colour, mec=INK)
        clock = f"t = {time:,.0f} s" + f", {name}" * (flight.modes is not None)
        moving.append(maps[0].text(0.02, 0.97, clock, transform=maps[0].transAxes, va="top"))
        for artist in moving:
            figure.draw_artist(artist)
            artist.remove()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _compose(flight: Flight, title: str | None) -> tuple[Figure, list[Any], list[Any]]:
    """The figure, its maps and its charts over time."""
    game = _checked(flight).game
    figure = style.new_figure(11.5, 2.4 + 1.8 * game.dimensions, title or _heading(flight))
    halves = figure.add_gridspec(1, 2)
    left, right = halves[0].subgridspec(game.dimensions - 1, 1), halves[1]
    maps = list(np.ravel(np.array(left.subplots())))
    rows = right.subgridspec(1 + game.dimensions, 1, height_ratios=[2] + [1] * game.dimensions)
    charts = list(np.array(rows.subplots(sharex=True)))
    for up, axes in enumerate(maps, 1):
        _draw_path(axes, flight, flight.positions[:, [0, up]], flight.slot[[0, up]])
        style.plane(axes, up, fill=True)
        axes.margins(0.12)
    times, room = flight.times, np.linalg.norm(flight.positions, axis=1) - game.keep_out
    charts[0].plot(times, room, "--", color=GREY, label="distance to the keep-out")
    if flight.values is not None:
        charts[0].plot(times, flight.values, color=INK, label="value")
    charts[0].axhline(0, color="#555555", lw=0.8)
    style.tidy(charts[0], ylabel="clearance (m)")
    limit = 1.15 * max(game.max_thrust, game.max_disturbance)
    for axis, axes in enumerate(charts[1:]):
        for thrusts, colour, label in (
            (flight.disturbances, PINK, "Player 2's push"),
            (flight.controls, INK, "Player 1's thrust"),
        ):
            axes.stairs(thrusts[:, axis], times, baseline=None, color=colour, label=label)
        style.tidy(axes, ylabel=f"along {'xyz'[axis]} (m/s²)")
        axes.set_ylim(-limit, limit)
    charts[-1].set(xlabel="time (s)", xlim=(0, times[-1]))
    for start, stop, _, colour in _runs(flight) if flight.modes is not None else ():
        for axes in charts:
            axes.axvspan(times[start], times[stop], color=colour, alpha=0.14, lw=0)
    style.legend(figure, 6)
    return figure, maps, charts


def _draw_path(axes: style.Axes, flight: Flight, path: checks.Floats, slot: checks.Floats) -> None:
    for start, stop, name, colour in _runs(flight):
        axes.plot(*path[start : stop + 1].T, color=colour, lw=2, label=name, zorder=3)
    draw_keep_out(axes, flight.game)
    axes.plot(*path[0], "o", mfc="white", mec=INK, label="start", zorder=4)
    axes.plot(*slot, "s", mfc=AMBER, mec=INK, label="slot", zorder=4)


def _runs(flight: Flight) -> Iterator[tuple[int, int, str, str]]:
    """Each stretch in one mode: its first step, the step after its last, its name and colour."""
    if flight.modes is None:
        yield 0, len(flight.controls), "Player 1, unshielded", BLUE
        return
    start = 0
    for mode, steps in groupby(flight.modes):
        stop = start + len(list(steps))
        name, colour = list(MODE_COLOURS.items())[mode]
        yield start, stop, name, colour
        start = stop


def _share_flown(flight: Flight) -> checks.Floats:
    """The share of the path's length that is behind each state."""
    flown = np.append(0, np.linalg.norm(np.diff(flight.positions, axis=0), axis=1).cumsum())
    return flown / (flown[-1] or 1.0)


def _heading(flight: Flight) -> str:
    room = flight.separations.min() - flight.game.keep_out
    where = "outside" if room >= 0 else "inside"
    heading = f"{flight.task}: closest approach {abs(room):,.1f} m {where} the keep-out"
    if flight.certified is None or flight.certified.all():
        return heading
    return (
        f"{heading}\n{np.sum(~flight.certified):,} of {len(flight.certified):,} steps uncertified"
    )


def _checked(flight: Flight) -> Flight:
    if not isinstance(flight, Flight):
        raise TypeError(f"Expected a Flight, from shields.plots.record(env), got {flight!r}.")
    return flight
