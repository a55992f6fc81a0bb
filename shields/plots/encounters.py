"""One flight, coloured by the shield's mode: as a figure, as an animation, and in 3D."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hcwgym.constraints import all_of
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.core.files import atomic_write
from hcwgym.envs.scene import follows_neighbours
from shields.plots import maps, rules, style
from shields.plots.flights import Flight, distances, places
from shields.plots.pieces import draw_arrow
from shields.plots.style import GREY, INK, PINK

MAX_FRAMES = 1000
_FRAME_DPI, _FRAME_MS = 80, 80


def encounter(flight: Flight, *, title: str | None = None, charts: bool = True) -> Figure:
    """The path coloured by mode, beside `charts` of clearance and both players' thrust."""
    return _compose(flight, title, charts)[0]


def trajectory(flight: Flight, *, title: str | None = None) -> Figure:
    """The path around the keep-out sphere, in 3D. A planar flight lies at z = 0."""
    dimensions = _checked(flight).game.dimensions
    note = "A planar game: z stays zero" if dimensions == 2 else ""
    figure = style.new_figure(8, 6, title or _heading(flight), note)
    axes = figure.add_subplot(projection="3d")
    path = maps.seen(places(flight).craft, maps.SOLID)
    maps.draw_flight(axes, flight, maps.SOLID)
    style.space(axes)
    if not flight.game.neighbours:
        _veil(axes, path, flight.game.keep_out)
    floor = axes.get_zlim()[0]
    axes.plot(*path[:, :2].T, floor, color="#BBBBBB", lw=1, label="x and y alone", zorder=1)
    flown = _share_flown(flight)
    for x, y, z in path[np.searchsorted(flown, np.linspace(0, flown[-1], 30))]:
        axes.plot([x, x], [y, y], [floor, z], color="#CCCCCC", lw=0.5, zorder=1)
    style.legend(figure)
    return figure


def _veil(axes: Any, path: Floats, radius: float) -> None:
    """Fade the path where it passes behind the keep-out, which would look like an entry."""
    up, round_ = np.radians([axes.elev, axes.azim])
    depth = path @ [np.cos(up) * np.cos(round_), np.cos(up) * np.sin(round_), np.sin(up)]
    squares = (path**2).sum(axis=1)
    behind = (depth < 0) & (squares - depth**2 < radius**2) & (squares >= radius**2)
    if behind.any():
        veiled = np.where(behind[:, None], path, np.nan)
        axes.plot(
            *veiled.T, color="#B8B8B8", alpha=0.8, lw=2.4, label="behind the zone", zorder=3.1
        )


def animate(
    flight: Flight,
    path: str | os.PathLike[str],
    *,
    frames: int = 120,
    title: str | None = None,
    charts: bool = True,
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
    # With one palette, each frame stores only the pixels that changed. The last has every colour.
    images = _frames(flight, title, charts, [steps[-1], *steps])
    palette = next(images).quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    durations = [_FRAME_MS] * len(rest) + [1500]
    with atomic_write(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def _frames(
    flight: Flight, title: str | None, charts: bool, steps: list[int]
) -> Iterator[Image.Image]:
    """The figure is drawn once, and each frame adds only what moves."""
    figure, views, timelines = _compose(flight, title, charts, animated=True)
    arrows = (flight.controls, INK), (flight.disturbances, PINK)
    figure.set_dpi(_FRAME_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for axes in figure.axes:  # or what moves would shift the limits off the background's
        axes.set_autoscale_on(False)
    game, runs, craft = flight.game, list(maps.runs(flight)), places(flight).craft
    per_thrust = 0.12 * np.ptp(views[0].get_ylim()) / max(game.max_thrust, game.max_disturbance)
    for step in steps:
        canvas.restore_region(background)
        held, time = min(step, len(flight.controls) - 1), flight.times[step]
        name, colour = next((name, colour) for _, stop, name, colour in runs if held < stop)
        moving = [axes.axvline(time, color=INK, lw=1) for axes in timelines]
        for up, axes in enumerate(views, 1):
            moving += maps.draw_moment(axes, flight, [0, up], step)
            here = craft[step, [0, up]]
            for thrusts, ink in arrows:
                tip = here + per_thrust * thrusts[held, [0, up]]
                if np.linalg.norm(tip - here) > 0.02 * np.ptp(axes.get_ylim()):
                    moving.append(draw_arrow(axes, here, tip, ink, 2))
            moving += axes.plot(*here, "o", ms=10, mfc=colour, mec=INK)
        clock = f"t = {time:,.0f} s" + f", {name}" * maps.is_protected(flight)
        moving.append(views[0].text(0.02, 0.97, clock, transform=views[0].transAxes, va="top"))
        for artist in moving:
            figure.draw_artist(artist)
            artist.remove()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _compose(
    flight: Flight, title: str | None, charts: bool, animated: bool = False
) -> tuple[Figure, list[Any], list[Any]]:
    """The figure, its maps and its charts over time."""
    game, width = _checked(flight).game, 11.5 if checks.flag("charts", charts) else 9.0
    height = max(2.4 + 1.8 * game.dimensions, charts * (1.6 + 0.8 * sum(_heights(flight))))
    figure = style.new_figure(width, height, title or _heading(flight))
    parts = figure.add_gridspec(1, 1 + charts)
    views = list(np.ravel(np.array(parts[0].subgridspec(game.dimensions - 1, 1).subplots())))
    for up, axes in enumerate(views, 1):
        maps.draw_flight(axes, flight, [0, up], animated)
        style.plane(axes, up, fill=True)
        axes.margins(0.04 if game.neighbours else 0.12)
    if follows_neighbours(game, flight.goals):
        views[-1].set_xlabel("x, along-track, from the neighbours' centre (m)")
    timelines = _draw_charts(parts[1], flight) if charts else []
    style.legend(figure, 4 if game.neighbours or game.constraints or not charts else 6)
    return figure, views, timelines


def _heights(flight: Flight) -> list[int]:
    """Each chart's share: the clearance, then each constraint, the tank and each axis of thrust."""
    game = flight.game
    return [2] + [1] * (len(rules.charted(game)) + (flight.fuel is not None) + game.dimensions)


def _draw_charts(area: Any, flight: Flight) -> list[Any]:
    game, times, room = flight.game, flight.times, distances(flight) - flight.game.keep_out
    own, charted = flight.states[:, : 2 * game.dimensions], rules.charted(game)
    room[:, 0] = all_of(game)[0].margins(own)  # which allows for corridors
    heights = _heights(flight)
    charts = list(area.subgridspec(len(heights), 1, height_ratios=heights).subplots(sharex=True))
    for axes, rule in zip(charts[1:], charted, strict=False):
        rules.draw_margin(axes, rule, times, own)
    if flight.fuel is not None:
        tank = charts[1 + len(charted)]
        tank.plot(times, flight.fuel, color=INK)
        tank.set_ylim(bottom=0)
        style.tidy(tank, ylabel="tank (m/s)")
    label = "distance to the " + "nearest " * bool(game.neighbours) + "keep-out"
    charts[0].plot(times, room.min(axis=1), "--", color=GREY, label=label)
    if flight.values is not None:
        charts[0].plot(times, flight.values, color=INK, label="value")
    charts[0].axhline(0, color="#555555", lw=0.8)
    if game.neighbours:  # each object's own, as far as the nearest's range of values shows it
        charts[0].set_ylim(charts[0].get_ylim())
        charts[0].plot(times, room, color="#CCCCCC", lw=0.6, zorder=1)
    style.tidy(charts[0], ylabel="clearance (m)")
    limit = 1.15 * max(game.max_thrust * (1 + game.thrust_error), game.max_disturbance)
    for axis, axes in enumerate(charts[-game.dimensions :]):
        for thrusts, colour, label in (
            (flight.disturbances, PINK, "Player 2's push"),
            (flight.controls, INK, "Player 1's thrust"),
        ):
            axes.stairs(thrusts[:, axis], times, baseline=None, color=colour, label=label)
        style.tidy(axes, ylabel=f"along {'xyz'[axis]} (m/s²)")
        axes.set_ylim(-limit, limit)
    if len(charts) > 1 + game.dimensions:  # the charts are then too low for a label on one line
        for axes in charts[1:]:
            axes.set_ylabel(axes.get_ylabel().replace(" (", "\n("))
    charts[-1].set(xlabel="time (s)", xlim=(0, times[-1]))
    for start, stop, _, colour in maps.runs(flight) if maps.is_protected(flight) else ():
        for axes in charts:
            axes.axvspan(times[start], times[stop], color=colour, alpha=0.14, lw=0)
    return charts


def _share_flown(flight: Flight) -> checks.Floats:
    """The share of the path's length that is behind each state."""
    flown = np.append(0, np.linalg.norm(np.diff(places(flight).craft, axis=0), axis=1).cumsum())
    return flown / (flown[-1] or 1.0)


def _heading(flight: Flight) -> str:
    room = flight.separations.min() - flight.game.keep_out
    where = "outside" if room >= 0 else "inside"
    which = f"the nearest of {1 + flight.game.neighbours} keep-outs"
    which = which if flight.game.neighbours else "the keep-out"
    heading = f"{flight.task}: closest approach {abs(room):,.1f} m {where} {which}"
    if flight.game.constraints and flight.costs is not None:
        broken = np.count_nonzero(flight.costs)
        heading = f"{flight.task}: {broken:,} of {len(flight.costs):,} steps broke a constraint"
    if flight.certified is None or flight.certified.all():
        return heading
    return (
        f"{heading}\n{np.sum(~flight.certified):,} of {len(flight.certified):,} steps uncertified"
    )


def _checked(flight: Flight) -> Flight:
    if not isinstance(flight, Flight):
        raise TypeError(f"Expected a Flight, from shields.plots.record(env), got {flight!r}.")
    return flight
