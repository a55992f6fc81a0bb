"""Draw an episode with pygame, which is imported only when a frame is asked for."""

import math
import os
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcwgym import tasks
from hcwgym.core.checks import Floats
from hcwgym.envs import scene
from hcwgym.envs.scene import AMBER, GREY, INK, MODE_COLOURS, PINK, STEP_COLOURS
from hcwgym.game import Game

_HEIGHT, _BAND = 480, 32  # pixels: the frame, and the text above and below the scene
_ARROW = 56  # pixels for Player 1's full thrust on one axis
_TRAIL = 2000  # steps
_NEAREST_ZOOM = 6.5  # keep-out radii from the centre to the top of the scene


def _pygame() -> Any:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    import pygame

    return pygame


class View:
    """Keeps the episode so far, and draws the orbit plane, and in 3D the view from above."""

    def __init__(self, game: Game, task: Any, render_mode: str, fps: int) -> None:
        task = tasks.resolve(task)
        self.game, self.task, self.render_mode, self.fps = game, task.name, render_mode, fps
        self.fixed_goal, self.goal_radius = task.goal_position(game), task.goal_radius(game)
        self.size = (640 if game.dimensions == 2 else 960, _HEIGHT)
        self._screen: tuple[Any, Any] | None = None  # a window and its clock
        self._dismissed = False
        self.clear()

    def clear(self) -> None:
        """Forget the episode."""
        self.trail: deque[tuple[Floats, str]] = deque(maxlen=_TRAIL)
        self.steps, self.reach = -1, _NEAREST_ZOOM * self.game.keep_out
        self.objects, self.goal = np.zeros((1, self.game.dimensions)), self.fixed_goal
        self.kinds: list[str] = []  # of step, that this env can show
        self.entered: int | None = None  # the object whose keep-out the last step touched
        self.control = self.disturbance = np.zeros(self.game.dimensions)

    def record(self, info: dict[str, Any]) -> None:
        """Add the `info` of a reset or a step. In "human" mode, show it too."""
        craft, self.objects, goal = scene.places(self.game, info["state"], info.get("goal"))
        self.goal = self.fixed_goal if goal is None else goal
        filtered = info.get("filter_intervened")
        self.trail.append((craft, scene.step_kind(info.get("mode", 0), bool(filtered))))
        self.steps += 1
        self.kinds = [*MODE_COLOURS] * ("mode" in info) + [*STEP_COLOURS][3:] * (
            filtered is not None
        )
        self.entered = int(info["nearest"]) if info["cost"] else None
        self.control, self.disturbance = np.array(info["control"]), np.array(info["disturbance"])
        # Zoom out only, and in jumps, so that the picture holds still.
        farthest = np.abs([craft] if self.goal is None else [craft, self.goal]).max()
        while farthest > 0.97 * self.reach and self.reach < 1e300:
            self.reach *= 1.5
        if self.render_mode == "human":
            self._show()

    def render(self) -> NDArray[np.uint8] | None:
        """A new (height, width, 3) frame. In "human" mode the window already shows it."""
        if self.render_mode == "human":
            return None
        return _pygame().surfarray.array3d(self._draw()).transpose(1, 0, 2).copy()

    def close(self) -> None:
        if self._screen is not None:
            self._screen[0].destroy()
            self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_screen": None}  # a copy opens a window of its own

    def _show(self) -> None:
        if self._dismissed:
            return
        pygame = _pygame()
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
        pen, (width, height) = _Pen(self.size), self.size
        panels = self.game.dimensions - 1
        for panel in range(panels):
            area = (panel * width // panels, _BAND, width // panels, height - 2 * _BAND)
            pen.surface.set_clip(area)
            self._draw_scene(pen, area, 1 + panel)
            pen.draw.rect(pen.surface, "#DDDDDD", area, 1)
        pen.surface.set_clip(None)
        self._draw_status(pen)
        self._draw_key(pen)
        return pen.surface

    def _draw_status(self, pen: "_Pen") -> None:
        status = self.task
        if self.trail:
            craft, kind = self.trail[-1]
            nearest = np.linalg.norm(self.objects - craft, axis=1).min()
            status += f"     t = {self.steps * self.game.dt:,g} s"
            status += f"     {'nearest' if self.game.neighbours else 'range'} {nearest:,.0f} m"
            status += "     ENTRY" * (self.entered is not None)
            if kind in self.kinds:
                words = f"shield: {kind}" if kind in MODE_COLOURS else kind
                pen.text(words, STEP_COLOURS[kind], midright=(self.size[0] - 10, 17))
        pen.text(status, INK, midleft=(10, 17))

    def _draw_key(self, pen: "_Pen") -> None:
        """Every name stands here, under the scene, where no trail can run through it."""
        left, row = 10, _HEIGHT - 23
        discs = [("keep-out of Player 2", scene.PLAYER_2_FILL, GREY)]
        discs += [("of a neighbour", scene.NEIGHBOUR_FILL, GREY)] * bool(self.game.neighbours)
        discs += [("goal", scene.GOAL_FILL, AMBER)] * (self.goal is not None)
        for name, fill, edge in discs:
            pen.disc(np.array([left + 8, row]), 6, fill, edge)
            left = pen.text(name, INK, midleft=(left + 22, row)).right + 14
        left, row = 10, _HEIGHT - 8
        for name, colour in (("Player 1 thrust", INK), ("Player 2 push", PINK)):
            pen.arrow(np.array([left, row]), np.array([17, 0]), colour)
            left = pen.text(name, INK, midleft=(left + 22, row)).right + 14
        for name in self.kinds:
            pen.line((left, row), (left + 16, row), STEP_COLOURS[name], 3)
            left = pen.text(name.split()[0], INK, midleft=(left + 22, row)).right + 14

    def _draw_scene(self, pen: "_Pen", area: tuple[int, int, int, int], up: int) -> None:
        """One panel: x to the right, and the axis `up` upward."""
        left, top, width, height = area
        half, flip = np.array([width, height]) / 2, np.array([1, -1])
        centre, per_metre = np.array([left, top]) + half, half[1] / self.reach

        def pixels(positions: Any) -> Floats:
            return centre + np.asarray(positions)[..., [0, up]] * flip * per_metre

        pen.line((left, centre[1]), (left + width, centre[1]), "#EEEEEE")
        pen.line((centre[0], top), (centre[0], top + height), "#EEEEEE")
        if self.goal is not None:
            pen.disc(pixels(self.goal), self.goal_radius * per_metre, scene.GOAL_FILL, AMBER)
        radius = self.game.keep_out * per_metre
        for index, place in reversed(list(enumerate(pixels(self.objects)))):
            fill = scene.NEIGHBOUR_FILL if index else scene.PLAYER_2_FILL
            if (np.abs(place - centre) < half + radius / 2).all():
                pen.disc(
                    place, radius, MODE_COLOURS["evade"] if index == self.entered else fill, GREY
                )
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
            pen.arrow(path[-1], self.control[[0, up]] * flip * per_thrust, INK)
            pen.arrow(path[-1], self.disturbance[[0, up]] * flip * per_thrust, PINK)
        self._draw_scales(pen, area, up)
        if self.trail:
            pen.disc(path[-1], 6, STEP_COLOURS[self.trail[-1][1]], INK)

    def _draw_scales(self, pen: "_Pen", area: tuple[int, int, int, int], up: int) -> None:
        left, top, width, height = area
        pen.text("x, along-track", GREY, bottomright=(left + width - 8, top + height - 6))
        pen.text(("y, radial", "z, out of plane")[up - 1], GREY, topleft=(left + 8, top + 6))
        decade = 10 ** math.floor(math.log10(self.reach / 2))
        metres = decade * max(n for n in (1, 2, 5) if n == 1 or n * decade <= self.reach / 2)
        start, end = left + 10, left + 10 + metres * height / 2 / self.reach
        pen.line((start, top + height - 10), (end, top + height - 10), INK, 2)
        pen.text(f"{metres:,g} m", INK, bottomleft=(start, top + height - 14))


class _Pen:
    """The few shapes that a frame is made of, on a white surface."""

    def __init__(self, size: tuple[int, int]) -> None:
        pygame = _pygame()
        pygame.font.init()
        self.draw, self.font = pygame.draw, pygame.font.Font(None, 20)
        self.surface = pygame.Surface(size, depth=32)
        self.surface.fill("white")

    def text(self, words: str, colour: str, **anchor: tuple[float, float]) -> Any:
        image = self.font.render(words, True, colour, "white")  # which hides a trail beneath
        return self.surface.blit(image, image.get_rect(**anchor))

    def line(self, start: Any, end: Any, colour: str, width: int = 1) -> None:
        self.draw.line(self.surface, colour, start, end, width)

    def disc(self, centre: Floats, radius: float, fill: str, edge: str) -> None:
        for colour, width in ((fill, 0), (edge, 1)):
            self.draw.aacircle(self.surface, colour, centre.tolist(), max(radius, 1), width)

    def arrow(self, start: Floats, offset: Floats, colour: str) -> None:
        length = math.hypot(*offset)
        if length >= 2:
            tip, back = start + offset, offset * min(9 / length, 1)
            side = np.array([-back[1], back[0]]) / 2
            self.line(start.tolist(), (tip - back).tolist(), colour, 2)
            head = np.array([tip, tip - back + side, tip - back - side])
            self.draw.polygon(self.surface, colour, head.tolist())
