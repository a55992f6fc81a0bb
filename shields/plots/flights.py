"""Record one flight, and draw it by the shield's mode: as a map with charts, in 3D, or animated."""

import copy
import functools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from hcwgym.constraints import SpeedLimit, all_of, margins_of
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.core.files import atomic_write
from hcwgym.envs import calls, scene
from hcwgym.envs.single import HCWEnv
from hcwgym.game import Game
from hcwgym.tasks.task import overrides
from shields.plots import style
from shields.plots.style import AMBER, BLUE, GREY, INK, PINK, RED, Axes, draw_ball

MAX_FRAMES = 1000
_FRAME_DPI, _FRAME_MS = 80, 80
_CHARTS, _MARGIN = 420, 44  # pixels of an animation: beside the env's frame, and above and below
_BEYOND = 6.0  # keep-out radii: a pass that is wider than this does not widen the map


def _column(key: str, first: int, meaning: str) -> Any:
    def read(flight: "Flight") -> Any:
        rows = flight.infos[first:]
        return np.array([row.get(key, np.nan) for row in rows]) if key in rows[-1] else None

    read.__doc__ = meaning
    return functools.cached_property(read)


@dataclass(frozen=True, eq=False, repr=False)
class Flight:
    """One episode, in SI units. What its env did not report is None.

    Attributes:
        game, task: What was flown.
        slot: Where the task wants Player 1 to be. None if it has no one place.
        goal_radius: How near a goal counts as being there.
        infos: The `info` of the reset, and of each step.
    """

    game: Game
    task: str
    slot: Floats | None
    goal_radius: float
    infos: list[dict[str, Any]]

    states = _column("state", 0, "The true state at the start and after each step.")
    values = _column("value", 0, "The shield's value at each state.")
    goals = _column("goal", 0, "A moving goal at each state, relative to Player 2.")
    fuel = _column("fuel", 0, "The Δv in Player 1's tank at each state.")
    controls = _column("control", 1, "Player 1's acceleration during each step, as applied.")
    disturbances = _column("disturbance", 1, "Player 2's.")
    separations = _column("separation", 1, "The least distance during each step.")
    costs = _column("cost", 1, "Whether each step broke a rule.")
    modes = _column("mode", 1, "The shield's mode during each step.")
    certified = _column("certified", 1, "Whether the guarantee covered each step.")
    filtered = _column("filter_intervened", 1, "Whether a safety filter overrode each step.")

    @property
    def times(self) -> Floats:
        """The time of each state, s."""
        return self.game.dt * np.arange(len(self.states), dtype=np.float64)

    @property
    def positions(self) -> Floats:
        """The position relative to Player 2 at each state, m."""
        return self.states[:, : self.game.dimensions]


def _places(flight: Flight) -> scene.Places:
    """Where Player 1, each object and the goal are on the map, at each state."""
    return scene.places(flight.game, flight.states, flight.goals)


def _distances(flight: Flight) -> Floats:
    """From Player 1 to each object at each state, m."""
    craft, objects, _ = _places(flight)
    return np.linalg.norm(objects - craft[:, None], axis=2)


def record(
    env: gym.Env,
    policy: Callable[..., ArrayLike] | None = None,
    *,
    seed: int | None = None,
    state: ArrayLike | None = None,
) -> Flight:
    """Fly one episode of `env`, shielded or not.

    Args:
        policy: From an observation to an action. By default Player 1 coasts. If it has a
            `reset` that is called first, and if it has a parameter `info` it gets the env's.
        state: The start, with x along-track and y radial. By default the task draws one.
    """
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, HCWEnv):
        raise TypeError(f"record takes a single hcwgym env from gym.make, got {env!r}.")
    if not (policy is None or callable(policy)):
        raise TypeError(f"policy must be a function of an observation, got {policy!r}.")
    game, task = core.world.game, core.world.task
    # An env made without gym.make has no time limit.
    limit = getattr(core.spec and env.spec, "max_episode_steps", None) or task.max_episode_steps
    obs, info = env.reset(seed=seed, options=None if state is None else {"state": state})
    infos = [info]
    act: Any = policy or (lambda _: np.zeros(game.dimensions))
    getattr(act, "reset", lambda: None)()
    reads_info = "info" in calls.parameters(act)
    for _ in range(limit):
        action = act(obs, info=copy.deepcopy(info)) if reads_info else act(obs)
        obs, _, *ended, info = env.step(action)
        infos.append(info)
        if any(ended[-2:]):  # Safety-Gymnasium's step puts the cost before these
            break
    has_slot = task.goal_position(game) is not None or overrides(task, "slot_position")
    return Flight(game, core.task, core.slot if has_slot else None, task.goal_radius(game), infos)


def encounter(flight: Flight, *, title: str | None = None, charts: bool = True) -> Figure:
    """The path coloured by mode, beside `charts` of clearance and both players' thrust."""
    game, width = _checked(flight).game, 11.5 if checks.flag("charts", charts) else 9.0
    height = max(2.4 + 1.8 * game.dimensions, 1.6 + 0.8 * sum(_heights(flight)) if charts else 0)
    figure = style.new_figure(width, height, title or _heading(flight))
    parts = figure.add_gridspec(1, 2 if charts else 1)
    maps = parts[0].subgridspec(game.dimensions - 1, 1)
    for up in range(1, game.dimensions):
        axes = figure.add_subplot(maps[up - 1])
        _draw_flight(axes, flight, [0, up])
        style.plane(axes, up, fill=True)
        axes.margins(0.04 if game.neighbours else 0.12)
    if scene.follows_neighbours(game, flight.goals):
        axes.set_xlabel("x, along-track, from the neighbours' centre (m)")
    if charts:
        _draw_charts(parts[1], flight)
    style.legend(figure, 4 if game.neighbours or game.constraints or not charts else 6)
    return figure


def trajectory(flight: Flight, *, title: str | None = None) -> Figure:
    """The path around the keep-out sphere, in 3D. A planar flight lies at z = 0."""
    note = "A planar game: z stays zero" if _checked(flight).game.dimensions == 2 else ""
    figure = style.new_figure(8, 6, title or _heading(flight), note)
    axes: Axes = figure.add_subplot(projection="3d")
    path, radius = _draw_flight(axes, flight, [0, 1, 2]), flight.game.keep_out
    style.space(axes)
    # Where the path passes behind the keep-out it would look like an entry, so it fades.
    up, round_ = np.radians([axes.elev, axes.azim])
    depth = path @ [np.cos(up) * np.cos(round_), np.cos(up) * np.sin(round_), np.sin(up)]
    squares = (path**2).sum(axis=1)
    behind = (depth < 0) & (squares - depth**2 < radius**2) & (squares >= radius**2)
    if behind.any() and not flight.game.neighbours:
        veil = np.where(behind[:, None], path, np.nan)
        axes.plot(*veil.T, color="#B8B8B8", alpha=0.8, lw=2.4, label="behind the zone", zorder=3.1)
    floor = axes.get_zlim()[0]
    axes.plot(*path[:, :2].T, floor, color="#BBBBBB", lw=1, label="x and y alone", zorder=1)
    flown = _share_flown(flight)
    for x, y, z in path[np.searchsorted(flown, np.linspace(0, flown[-1], 30))]:
        axes.plot([x, x], [y, y], [floor, z], color="#CCCCCC", lw=0.5, zorder=1)
    style.legend(figure)
    return figure


def animate(
    flight: Flight,
    path: str | os.PathLike[str],
    *,
    frames: int = 120,
    title: str | None = None,
    charts: bool = True,
) -> None:
    """Write at most `frames` of the env's own frames as a looping GIF, beside the `charts`.

    It slows down where Player 1 moves fast. Each frame shows its time.
    """
    style.suffix_of(path, (".gif",))
    if checks.count("frames", frames, least=2) > MAX_FRAMES:
        raise ValueError(f"frames={frames:,} is past the limit of {MAX_FRAMES:,}. Use fewer.")
    # Half by time and half by distance, or a short evasion would be over in a frame or two.
    pace = _share_flown(_checked(flight)) + np.linspace(0, 1, len(flight.states))
    steps = set(np.searchsorted(pace, np.linspace(0, pace[-1], int(frames))))
    first, *rest = _frames(flight, title or _heading(flight), checks.flag("charts", charts), steps)
    durations = [_FRAME_MS] * len(rest) + [1500]
    with atomic_write(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def _frames(flight: Flight, title: str, charts: bool, steps: set[int]) -> Iterator[Image.Image]:
    """The heading and the charts are drawn once. Each step adds the env's frame and a cursor."""
    from hcwgym.envs.rendering import View  # which imports pygame

    view = View(flight.game, flight.task, "rgb_array", 0)
    width, height = np.add(view.size, (_CHARTS, 2 * _MARGIN) if charts else (0, _MARGIN))
    figure = style.new_figure(width / _FRAME_DPI, height / _FRAME_DPI, title)
    figure.set_dpi(_FRAME_DPI)
    if charts:
        figure.set_layout_engine("constrained", rect=(1 - _CHARTS / width, 0, _CHARTS / width, 1))
        _draw_charts(figure.add_gridspec()[0], flight)
        style.legend(figure, 6)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    page = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    for step, info in enumerate(flight.infos):
        view.record(info)
        if step not in steps:
            continue
        image = page.copy()
        image.paste(Image.fromarray(np.asarray(view.render())), (0, _MARGIN))
        for axes in figure.axes:
            x = axes.transData.transform((flight.times[step], 0))[0]
            ImageDraw.Draw(image).line([(x, height - y) for y in axes.bbox.intervaly], INK)
        if not step:  # one palette for all, so that each frame stores only what changed
            palette = image.quantize(64, Image.Quantize.MAXCOVERAGE)
            exact = bytes.fromhex("".join(scene.COLOURS).replace("#", ""))
            palette.putpalette([*exact, *(palette.getpalette() or ())[: 3 * 64]])
        yield image.quantize(palette=palette, dither=Image.Dither.NONE)


def _draw_flight(axes: Axes, flight: Flight, view: list[int]) -> Floats:
    """Draw the axes of position in `view`, and return the path in those."""
    game, path = flight.game, _seen(_places(flight).craft, view)
    for start, stop, name, colour in _stretches(flight):
        axes.plot(*path[start : stop + 1].T, color=colour, lw=2, label=name, zorder=3)
    if not game.neighbours:
        style.draw_keep_out(axes, game, up=view[1])
    else:
        _draw_passes(axes, flight, view)
        if not scene.follows_neighbours(game, flight.goals):
            style.draw_constraints(axes, game, view[1])
    axes.plot(*path[0], "o", mfc="white", mec=INK, label="start", zorder=4)
    if (goals := _places(flight).goal) is not None:
        # Each goal is drawn where it last stood. One that jumps past its radius is a new one.
        jumps = np.linalg.norm(np.diff(goals, axis=0), axis=1) > flight.goal_radius
        fill = AMBER if axes.name == "3d" else scene.GOAL_FILL  # a pale sphere looks grey
        for number, place in enumerate(_seen(goals[np.append(jumps, True)], view), 1):
            draw_ball(axes, place, flight.goal_radius, fill, "goal", AMBER).set_zorder(1.4)
            axes.text(*place, str(number), ha="center", va="center", color="#8A5F00")
    elif flight.slot is not None:
        axes.plot(*_seen(flight.slot, view), "s", mfc=AMBER, mec=INK, label="slot", zorder=4)
    return path


def _draw_passes(axes: Axes, flight: Flight, view: list[int]) -> None:
    """Each object's track, and its keep-out at the moment when Player 1 came nearest to it."""
    (craft, objects, _), apart, radius = _places(flight), _distances(flight), flight.game.keep_out
    for index, step in enumerate(apart.argmin(axis=0)):
        track, near = _seen(objects[:, index], view), apart[step, index] < _BEYOND * radius
        if axes.name == "3d" and not near:  # in space, whatever is drawn widens the view
            continue
        limits = axes.dataLim.frozen()
        fill = scene.NEIGHBOUR_FILL if index else scene.PLAYER_2_FILL
        whose = "a neighbour" if index else "Player 2"
        draw_ball(axes, track[step], radius, fill, f"{whose}'s keep-out, when nearest")
        axes.plot(*track[step], "+", color=GREY if index else INK, ms=5, zorder=1.6)
        if near:
            ends = np.transpose([track[step], _seen(craft[step], view)])
            axes.plot(*ends, ".-", color=GREY, lw=0.7, ms=4, markevery=[1], zorder=3.5)
        else:
            axes.dataLim.set(limits)
        if axes.name != "3d":  # a track may come from far off, so it does not set the limits
            line = Line2D(*track.T, color=GREY, lw=0.7, ls=":", label="an object's track")
            axes.add_artist(line)


def _seen(positions: Floats, view: list[int]) -> Floats:
    """The coordinates that `view` shows. A planar flight lies at z = 0."""
    return np.insert(positions, positions.shape[-1], 0.0, axis=-1)[..., view]


def _stretches(flight: Flight) -> Iterator[tuple[int, int, str, str]]:
    """Each stretch in one mode: its first step, the step after its last, its name and colour."""
    if flight.modes is None and flight.filtered is None:
        yield 0, len(flight.controls), "Player 1, unshielded", BLUE
        return
    start = 0
    for name, steps in groupby(map(scene.step_kind, flight.infos[1:])):
        stop = start + len(list(steps))
        yield start, stop, name, scene.STEP_COLOURS[name]
        start = stop


def _heights(flight: Flight) -> list[int]:
    """Each chart's share: the clearance, then each constraint, the tank and each axis of thrust."""
    game = flight.game
    return [2] + [1] * (len(all_of(game)[1:]) + (flight.fuel is not None) + game.dimensions)


def _draw_charts(area: Any, flight: Flight) -> None:
    game, times, room = flight.game, flight.times, _distances(flight) - flight.game.keep_out
    own, heights = flight.states[:, : 2 * game.dimensions], _heights(flight)
    margins = margins_of(all_of(game), own)
    room[:, 0] = margins[:, 0]  # which allows for corridors
    charts = list(area.subgridspec(len(heights), 1, height_ratios=heights).subplots(sharex=True))
    label = f"distance to the {'nearest keep-out' if game.neighbours else 'keep-out'}"
    charts[0].plot(times, room.min(axis=1), "--", color=GREY, label=label)
    if flight.values is not None and not game.constraints:  # with those, it mixes their units
        charts[0].plot(times, flight.values, color=INK, label="value")
    charts[0].axhline(0, color="#555555", lw=0.8)
    if game.neighbours:  # each object's own, as far as the nearest's range of values shows it
        charts[0].set_ylim(charts[0].get_ylim())
        charts[0].plot(times, room, color="#CCCCCC", lw=0.6, zorder=1)
    style.tidy(charts[0], ylabel="clearance (m)")
    for axes, rule, margin in zip(charts[1:], all_of(game)[1:], margins.T[1:], strict=False):
        if isinstance(rule, SpeedLimit):
            speeds = np.linalg.norm(own[:, game.dimensions :], axis=1)
            axes.plot(times, speeds + margin, "--", color=RED, label="limit")
            axes.plot(times, speeds, color=INK)
            style.tidy(axes, ylabel="speed\n(m/s)")
        else:
            axes.plot(times, margin, color=INK)
            axes.axhline(0, color=RED, ls="--", label="limit")
            style.tidy(axes, ylabel=f"{style.plain(rule.name)}\nmargin")
    if flight.fuel is not None:
        tank = charts[-1 - game.dimensions]
        tank.plot(times, flight.fuel, color=INK)
        tank.set_ylim(bottom=0)
        style.tidy(tank, ylabel="tank\n(m/s)")
    limit = 1.15 * max(game.max_thrust * (1 + game.thrust_error), game.max_disturbance)
    for axis, axes in enumerate(charts[-game.dimensions :]):
        for thrusts, colour, label in (
            (flight.disturbances, PINK, "Player 2's push"),
            (flight.controls, INK, "Player 1's thrust"),
        ):
            axes.stairs(thrusts[:, axis], times, baseline=None, color=colour, label=label)
        style.tidy(axes, ylabel=f"along {'xyz'[axis]}\n(m/s²)")
        axes.set_ylim(-limit, limit)
    charts[-1].set(xlabel="time (s)", xlim=(0, times[-1]))
    for start, stop, _, colour in _stretches(flight):
        for axes in charts if colour != BLUE else ():
            axes.axvspan(times[start], times[stop], color=colour, alpha=0.16, lw=0)


def _share_flown(flight: Flight) -> Floats:
    """The share of the path's length that is behind each state."""
    flown = np.append(0, np.linalg.norm(np.diff(_places(flight).craft, axis=0), axis=1).cumsum())
    return flown / (flown[-1] or 1.0)


def _heading(flight: Flight) -> str:
    game, steps = flight.game, len(flight.controls)
    room = flight.separations.min() - game.keep_out
    which = f"the nearest of {1 + game.neighbours} keep-outs" if game.neighbours else "the keep-out"
    news = f"closest approach {abs(room):,.1f} m {'outside' if room >= 0 else 'inside'} {which}"
    if game.constraints:
        news = f"{np.count_nonzero(flight.costs):,} of {steps:,} steps broke a rule"
    if flight.certified is not None and not flight.certified.all():
        news += f"\n{np.sum(~flight.certified):,} of {steps:,} steps uncertified"
    return f"{flight.task}: {news}"


def _checked(flight: Flight) -> Flight:
    if not isinstance(flight, Flight):
        raise TypeError(f"Expected a Flight, from shields.plots.record(env), got {flight!r}.")
    return flight
