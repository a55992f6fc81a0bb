"""Draw an episode frame by frame, of one craft or of a fleet. Only an env that renders loads it."""

import copy
import functools
import math
import os
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcwgym import tasks
from hcwgym.constraints import SpeedLimit, all_of, margins_of
from hcwgym.constraints.base import opened
from hcwgym.core.checks import Floats
from hcwgym.envs import scene
from hcwgym.envs.scene import AMBER, GREY, INK, MODE_COLOURS, PINK, STEP_COLOURS
from hcwgym.game import Game, tanks
from hcwgym.tasks.constellation import Constellation

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

_HEIGHT, _BAND = 480, 32  # pixels: the frame, and the text above and below the scene
_ARROW = 56  # pixels for Player 1's full thrust on one axis
# Steps. Where other objects move, they drift across an older path, which looks like an entry.
_TRAIL, _SHORT_TRAIL = 2000, 12
_NEAREST_ZOOM = 6.5  # keep-out radii from the centre to the top of the scene
_DISC = np.array([0, 1, 1j])  # from a position to its place across the track
_AXES = "x, along-track", "y, radial", "z, out of plane"
# The fill and the edge of a fleet's craft.
_LOOKS = {
    "craft": (scene.NEIGHBOUR_FILL, MODE_COLOURS["nominal"]),
    "overridden": ("#F8DCC6", MODE_COLOURS["evade"]),
    "entry": ("#CC0000", INK),
}


class Pen:
    """The few shapes that a frame is made of, on a white surface."""

    def __init__(self, size: tuple[int, int]) -> None:
        pygame.font.init()
        self.font = pygame.font.Font(None, 20)
        self.surface = pygame.Surface(size, depth=32)
        self.surface.fill("white")

    def text(self, words: str, colour: str, **anchor: tuple[float, float]) -> Any:
        image = self.font.render(words, True, colour, "white")  # which hides a trail beneath
        return self.surface.blit(image, image.get_rect(**anchor))

    def name(self, words: str, left: int, row: int) -> int:
        """Name the sign of a key that stands at `left`, and return where the next one may."""
        return int(self.text(words, INK, midleft=(left + 22, row)).right) + 14

    def line(self, start: Any, end: Any, colour: str, width: int = 1) -> None:
        pygame.draw.line(self.surface, colour, start, end, width)

    def shade(self, mask: NDArray[np.bool_] | None, colour: str, corner: tuple[int, int]) -> None:
        if mask is not None:
            panel = pygame.surfarray.pixels3d(self.surface.subsurface(corner, mask.shape))
            panel[mask] = pygame.Color(colour)[:3]

    def gauge(self, words: str, share: float, right: int, row: int) -> None:
        self.text(words, INK, midright=(right - 66, row))
        pygame.draw.rect(self.surface, "white", (right - 60, row - 5, 60, 10))
        pygame.draw.rect(self.surface, GREY, (right - 60, row - 5, 60 * min(share, 1.0), 10))
        pygame.draw.rect(self.surface, INK, (right - 60, row - 5, 60, 10), 1)

    def disc(self, centre: Floats, radius: float, fill: str, edge: str) -> None:
        for colour, width in ((fill, 0), (edge, 1)):
            pygame.draw.aacircle(self.surface, colour, centre.tolist(), max(radius, 1), width)

    def arrow(self, start: Floats, offset: Floats, colour: str) -> None:
        length = math.hypot(*offset)
        if length >= 2:
            tip, back = start + offset, offset * min(9 / length, 1)
            side = np.array([-back[1], back[0]]) / 2
            self.line(start.tolist(), (tip - back).tolist(), colour, 2)
            head = np.array([tip, tip - back + side, tip - back - side])
            pygame.draw.polygon(self.surface, colour, head.tolist())


class View:
    """Keeps the episode so far, and draws the orbit plane, and in 3D the view from above."""

    def __init__(self, game: Game, task: Any, render_mode: str, fps: int) -> None:
        task = tasks.resolve(task)
        self.game, self.task, self.render_mode, self.fps = game, task.name, render_mode, fps
        self._turns = isinstance(task, Constellation) and game.dimensions == 3  # a formation
        self.fixed_goal, self.goal_radius = task.goal_position(game), task.goal_radius(game)
        self.size = (640 if game.dimensions == 2 else 960, _HEIGHT)
        self._screen: tuple[Any, Any] | None = None  # a window and its clock
        self._dismissed = False
        self.clear()

    def clear(self) -> None:
        """Forget the episode."""
        length = _SHORT_TRAIL if self.game.neighbours else _TRAIL
        self.trail: deque[tuple[Floats, str]] = deque(maxlen=length)
        self.steps, self.reach = -1, _NEAREST_ZOOM * self.game.keep_out
        self.objects, self.goal = np.zeros((1, self.game.dimensions)), self.fixed_goal
        self.info: dict[str, Any] = {}

    def record(self, info: dict[str, Any]) -> None:
        """Add the `info` of a reset or a step. In "human" mode, show it too."""
        self.info = {key: copy.copy(value) for key, value in info.items()}
        self.steps += 1
        self._follow(self.info)
        if self.render_mode == "human":
            self._show()

    def render(self) -> NDArray[np.uint8] | None:
        """A new (height, width, 3) frame. In "human" mode the window already shows it."""
        if self.render_mode == "human":
            return None
        return pygame.surfarray.array3d(self._draw()).transpose(1, 0, 2).copy()

    def close(self) -> None:
        if self._screen is not None:
            self._screen[0].destroy()
            self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_screen": None}  # a copy opens a window of its own

    def _follow(self, info: dict[str, Any]) -> None:
        craft, self.objects, goal = scene.places(self.game, info["state"], info.get("goal"))
        self.goal = self.fixed_goal if goal is None else goal
        self.trail.append((craft, scene.step_kind(info)))
        # Zoom in jumps, so that the picture holds still. Only a docking needs to zoom back in.
        farthest = np.abs([craft] if self.goal is None else [craft, self.goal]).max()
        while farthest > 0.97 * self.reach and self.reach < 1e300:
            self.reach *= 1.5
        nearest = max(5 * farthest, 1.4 * _NEAREST_ZOOM * self.game.keep_out, 6 * self.goal_radius)
        while self.game.constraints and self.reach > nearest:
            self.reach /= 1.5

    def _broken(self) -> NDArray[np.bool_]:
        """For the keep-out and then each constraint, whether the last step broke it."""
        return np.logical_and(self.info.get("cost", 0), self.info.get("broken", [True]))

    def _kinds(self) -> list[str]:
        """The kinds of step that this env can show."""
        shielded, filtered = "mode" in self.info, "filter_intervened" in self.info
        return [name for name in STEP_COLOURS if (shielded if name in MODE_COLOURS else filtered)]

    def _show(self) -> None:
        if self._dismissed:
            return
        pygame.display.init()
        if self._screen is None:
            self._screen = pygame.Window(f"hcwgym: {self.task}", self.size), pygame.Clock()
        window, clock = self._screen
        window.get_surface().blit(self._draw(), (0, 0))
        window.flip()
        clock.tick(self.fps)
        if any(event.type == pygame.WINDOWCLOSE for event in pygame.event.get()):
            self._dismissed = True  # the run goes on without its window
            self.close()

    def _draw(self) -> Any:
        pen, (width, height) = Pen(self.size), self.size
        panels = self.game.dimensions - 1
        for panel in range(panels):
            area = pygame.Rect(panel * width // panels, _BAND, width // panels, height - 2 * _BAND)
            pen.surface.set_clip(area)
            self._draw_scene(pen, area, 1 + panel)
            pygame.draw.rect(pen.surface, "#DDDDDD", area, 1)
        pen.surface.set_clip(None)
        self._draw_status(pen)
        self._draw_key(pen)
        return pen.surface

    def _draw_status(self, pen: Pen) -> None:
        status = self.task
        if self.trail:
            craft, kind = self.trail[-1]
            nearest = np.linalg.norm(self.objects - craft, axis=1).min()
            status += f"     t = {self.steps * self.game.dt:,g} s"
            status += "     nearest" if self.game.neighbours else "     range"
            status += f" {nearest:,.{int(nearest < 10)}f} m"
            if (broken := self._broken()).any():
                rule = all_of(self.game)[broken.argmax()]
                status += "     ENTRY" if broken[0] else f"     VIOLATION: {rule.name}"
            for place, (words, share) in enumerate(_gauges(self.game, self.info)):
                pen.gauge(words, share, self.size[0] - 10, _BAND + 14 + 18 * place)
            if kind in self._kinds():
                words = f"shield: {kind}" if kind in MODE_COLOURS else kind
                pen.text(words, STEP_COLOURS[kind], midright=(self.size[0] - 10, 17))
        pen.text(status, INK, midleft=(10, 17))

    def _draw_key(self, pen: Pen) -> None:
        """Every name stands here, under the scene, where no trail can run through it."""
        left, row = 10, _HEIGHT - 23
        for name, fill, edge, shown in (
            ("keep-out of Player 2", scene.PLAYER_2_FILL, GREY, True),
            ("of a neighbour", scene.NEIGHBOUR_FILL, GREY, self.game.neighbours),
            ("goal", scene.GOAL_FILL, AMBER, self.goal is not None),
            ("forbidden", scene.FORBIDDEN_FILL, GREY, self.game.constraints),
        ):
            if shown:
                pen.disc(np.array([left + 8, row]), 6, fill, edge)
                left = pen.name(name, left, row)
        left, row = 10, _HEIGHT - 8
        for name, colour in (("Player 1 thrust", INK), ("Player 2 push", PINK)):
            pen.arrow(np.array([left, row]), np.array([17, 0]), colour)
            left = pen.name(name, left, row)
        for name in self._kinds():
            pen.line((left, row), (left + 16, row), STEP_COLOURS[name], 3)
            left = pen.name(name.split()[0], left, row)

    def _pixels(self, area: pygame.Rect, up: int, positions: Any) -> Floats:
        """Where positions lie on one panel: x to the right, and the axis `up` upward."""
        per_metre = area.height / 2 / self.reach
        return area.center + np.asarray(positions)[..., [0, up]] * [per_metre, -per_metre]

    def _draw_scene(self, pen: Pen, area: pygame.Rect, up: int) -> None:
        half, centre = np.divide(area.size, 2), np.array(area.center)
        pixels, per_metre = functools.partial(self._pixels, area, up), half[1] / self.reach
        # The constraints are drawn on the plane through Player 2, as they are for a craft at rest.
        shifted = tuple((pixels(self.objects[0]) - area.topleft).round())
        view = self.game, area.size, shifted, per_metre, up
        forbidden, corridors = _regions(*view) if self.game.constraints else (None, None)
        pen.shade(forbidden, scene.FORBIDDEN_FILL, area.topleft)
        pen.line(area.midleft, area.midright, "#EEEEEE")
        pen.line(area.midtop, area.midbottom, "#EEEEEE")
        if self.goal is not None:
            pen.disc(pixels(self.goal), self.goal_radius * per_metre, scene.GOAL_FILL, AMBER)
        radius = self.game.keep_out * per_metre
        for index, place in reversed(list(enumerate(pixels(self.objects)))):
            fill = scene.NEIGHBOUR_FILL if index else scene.PLAYER_2_FILL
            if self._broken()[0] and index == self.info["nearest"]:
                fill = MODE_COLOURS["evade"]
            if (np.abs(place - centre) < half + radius / 2).all():
                pen.disc(place, radius, fill, GREY)
                pen.shade(None if index else corridors, "white", area.topleft)
                pen.disc(place, 2 if index else 3, *[GREY if index else INK] * 2)
            else:  # a pointer on the edge
                way = (place - centre) / math.hypot(*place - centre)
                tip = centre + way / (np.abs(way) / (half - 3)).max()
                pen.arrow(tip - 14 * way, 14 * way, GREY if index else INK)
        if self.trail:
            path = pixels([position for position, _ in self.trail])
            for (_, kind), ends in zip(list(self.trail)[1:], pairwise(path.tolist()), strict=True):
                pen.line(*ends, STEP_COLOURS[kind], 2)
            # Both accelerations act on the relative state, so both arrows start at Player 1.
            per_thrust = _ARROW / max(self.game.max_thrust, self.game.max_disturbance)
            for key, colour in ("control", INK), ("disturbance", PINK):
                pen.arrow(path[-1], self.info[key][[0, up]] * [per_thrust, -per_thrust], colour)
        self._draw_scales(pen, area, self.reach, (_AXES[0], _AXES[up]))
        if self.trail:
            pen.disc(path[-1], 6, STEP_COLOURS[self.trail[-1][1]], INK)

    def _draw_scales(
        self, pen: Pen, area: pygame.Rect, reach: float, names: tuple[str, str]
    ) -> None:
        left, top, width, height = area
        pen.text(names[0], GREY, bottomright=(left + width - 8, top + height - 6))
        pen.text(names[1], GREY, topleft=(left + 8, top + 6))
        decade = 10 ** math.floor(math.log10(reach / 2))
        metres = decade * max(n for n in (1, 2, 5) if n == 1 or n * decade <= reach / 2)
        start, end = left + 10, left + 10 + metres * height / 2 / reach
        pen.line((start, top + height - 10), (end, top + height - 10), INK, 2)
        pen.text(f"{metres:,g} m", INK, bottomleft=(start, top + height - 14))


class FleetView(View):
    """Takes the `info` of a whole fleet, with a row for each craft.

    Each craft is a disc of half the keep-out's radius, so discs overlap at an entry.
    """

    def clear(self) -> None:
        self.paths: deque[Floats] = deque(maxlen=_TRAIL if self._turns else _SHORT_TRAIL)
        self.steps, self.reach, self.info = -1, self.game.keep_out, {}

    def _follow(self, info: dict[str, Any]) -> None:
        self.paths.append(info["state"][:, : self.game.dimensions])
        widest = np.abs(np.vstack([self.paths[-1], info["goal"]]))
        widest[:, 0] *= 0.9 if self.game.dimensions == 3 else 0.68  # a panel is wider than high
        farthest = widest.max() + self.game.keep_out / 2
        if farthest > self.reach:  # zoom out only, and in jumps, so that the picture holds still
            self.reach = 1.2 * farthest

    def _draw_status(self, pen: Pen) -> None:
        status = self.task
        if self.paths:
            status += f"     {len(self.paths[-1])} craft     t = {self.steps * self.game.dt:,g} s"
            status += f"     nearest pair {self.info['separation'].min():,.0f} m"
            if "fuel" in self.info:
                burnt = self.game.fuel - self.info["fuel"].mean()
                status += f"     {burnt:.2f} m/s burnt by each"
        pen.text(status, INK, midleft=(10, 17))

    def _draw_key(self, pen: Pen) -> None:
        left, row = 10, self.size[1] - 16
        for name, look in (_LOOKS | {"goal": ("white", AMBER)}).items():
            pen.disc(np.array([left + 8, row]), 3 if name == "goal" else 6, *look)
            left = pen.name(name, left, row)
        pen.text(
            f"discs touch at {self.game.keep_out:,g} m", INK, midright=(self.size[0] - 10, row)
        )

    def _draw_scene(self, pen: Pen, area: pygame.Rect, up: int) -> None:
        paths: Any = np.array(self.paths)[-_SHORT_TRAIL:]
        goals: Any = self.info.get("goal")
        reach, names, turning = self.reach, (_AXES[0], _AXES[up]), self._turns and up == 2
        if self.paths and turning:  # there a parked craft stands still, and its whole way shows
            ages = self.steps - np.arange(len(self.paths))[::-1, None]
            turns = np.exp(1j * self.game.mean_motion * self.game.dt * ages)
            paths, goals = np.array(self.paths) @ _DISC * turns, goals @ _DISC * turns[-1]
            reach = 1.2 * max(np.abs(paths).max(), np.abs(goals).max(), self.game.keep_out)
            names = "", "seen along the track, turning with the formation"
        elif self.paths:
            paths, goals = (x[..., 0] + 1j * x[..., up] for x in (paths, goals))
        per_metre, middle = area.height / 2 / reach, np.array(area.center)

        def pixels(places: Any) -> Floats:
            return middle + per_metre * np.stack([places.real, -places.imag], axis=-1)

        if self.paths:
            info, paths = self.info, pixels(paths).swapaxes(0, 1)
            for path in paths if len(self.paths) > 1 else ():
                pygame.draw.lines(pen.surface, "#BBBBBB", False, path.tolist())
            kinds = np.where((info["cost"] > 0) & (self.steps > 0), 2, info.get("intervened", 0))
            for path, kind in zip(paths, kinds, strict=True):
                pen.disc(path[-1], self.game.keep_out / 2 * per_metre, *[*_LOOKS.values()][kind])
            for goal in pixels(goals) if turning == self._turns else ():
                pen.disc(goal, 3, "white", AMBER)
        self._draw_scales(pen, area, reach, names)


def _gauges(game: Game, info: dict[str, Any]) -> list[tuple[str, float]]:
    """The words of each gauge, and the share of its bar that is full."""
    gauges = []
    for name, size in tanks(game).items():
        words = "Player 1 fuel" if name == "fuel" else "Player 2 fuel"
        gauges.append((f"{words} {info[name]:.3g} m/s", info[name] / (size or 1.0)))
    state = info["state"][: 2 * game.dimensions]
    if limits := [rule for rule in game.constraints if isinstance(rule, SpeedLimit)]:
        speed = math.hypot(*state[game.dimensions :])
        limit = speed + margins_of(limits, state).min()
        gauges.append((f"speed {speed:.3g} of {limit:.3g} m/s", speed / max(limit, 1e-300)))
    return gauges


@functools.lru_cache(4)
def _regions(
    game: Game, size: tuple[int, int], origin: tuple[float, ...], per_metre: float, up: int
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The pixels of a panel that a constraint forbids, and those that a corridor opens."""
    states = np.zeros((*size, 2 * game.dimensions))
    states[..., 0] = (np.arange(size[0])[:, None] - origin[0]) / per_metre
    states[..., up] = (origin[1] - np.arange(size[1])) / per_metre
    margins = margins_of(all_of(game), states)
    forbidden = np.asarray((margins[..., 1:] < 0).any(axis=-1))
    # One pixel further, which wipes the keep-out's edge from the corridor's mouth.
    inside = np.linalg.norm(states, axis=-1) < game.keep_out + 1 / per_metre
    in_a_cone = opened(math.inf, game.constraints).margins(states) >= 0
    return forbidden, inside & in_a_cone & ~forbidden
