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
from hcwgym.game import Game

# Okabe and Ito's colours, which colour-blind readers can tell apart. The plots use them too.
MODE_COLOURS = {"nominal": "#0072B2", "evade": "#D55E00", "recover": "#009E73"}
INK, GREY, PINK, AMBER = "#222222", "#888888", "#CC79A7", "#E69F00"

_MODES = list(MODE_COLOURS.items())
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

    def __init__(self, game: Game, task: str, render_mode: str, fps: int) -> None:
        self.game, self.task, self.render_mode, self.fps = game, task, render_mode, fps
        self.size = (640 if game.dimensions == 2 else 960, _HEIGHT)
        self._screen: tuple[Any, Any] | None = None  # a window and its clock
        self._dismissed = False
        self.clear()

    def clear(self) -> None:
        """Forget the episode."""
        self.trail: deque[tuple[Floats, int]] = deque(maxlen=_TRAIL)
        self.steps, self.shielded, self.entered = -1, False, False
        self.control = self.disturbance = np.zeros(self.game.dimensions)
        self.reach = _NEAREST_ZOOM * self.game.keep_out

    def record(self, info: dict[str, Any]) -> None:
        """Add the `info` of a reset or a step. In "human" mode, show it too."""
        position = np.array(info["state"][: self.game.dimensions])
        self.trail.append((position, int(info.get("mode", 0))))
        self.steps += 1
        self.shielded, self.entered = "mode" in info, bool(info.get("cost", 0))
        self.control = np.array(info.get("control", self.control))
        self.disturbance = np.array(info.get("disturbance", self.disturbance))
        # Zoom out only, and in jumps, so that the picture holds still.
        while np.abs(position).max() > 0.97 * self.reach and self.reach < 1e300:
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
        left = 10
        for name, colour in (("Player 1 thrust", INK), ("Player 2 push", PINK)):
            pen.arrow(np.array([left, height - 16]), np.array([24, 0]), colour)
            left = pen.text(name, INK, midleft=(left + 30, height - 15)).right + 20
        for name, colour in _MODES if self.shielded else ():
            pen.line((left, height - 16), (left + 16, height - 16), colour, 3)
            left = pen.text(name, INK, midleft=(left + 22, height - 15)).right + 14
        return pen.surface

    def _draw_status(self, pen: "_Pen") -> None:
        status = self.task
        if self.trail:
            position, mode = self.trail[-1]
            status += f"     t = {self.steps * self.game.dt:g} s"
            status += f"     range {math.hypot(*position):,.0f} m"
            status += "     ENTRY" * self.entered
            if self.shielded:
                name, colour = _MODES[mode]
                pen.text(f"shield: {name}", colour, midright=(self.size[0] - 10, 17))
        pen.text(status, INK, midleft=(10, 17))

    def _draw_scene(self, pen: "_Pen", area: tuple[int, int, int, int], up: int) -> None:
        """One panel: x to the right, and the axis `up` upward."""
        left, top, width, height = area
        game, task = self.game, tasks.TASKS[self.task]
        centre = np.array([left + width / 2, top + height / 2])
        per_metre, flip = height / 2 / self.reach, np.array([1, -1])
        radius = game.keep_out * per_metre

        pen.line((left, centre[1]), (left + width, centre[1]), "#EEEEEE")
        pen.line((centre[0], top), (centre[0], top + height), "#EEEEEE")
        goal = centre + np.array([task.goal * radius, 0])
        pen.disc(goal, task.tolerance * radius, "#FCF1D9", AMBER)
        pen.text("goal", GREY, midtop=(goal[0], goal[1] + task.tolerance * radius + 4))
        pen.disc(centre, radius, MODE_COLOURS["evade"] if self.entered else "#DDDDDD", GREY)
        pen.text("keep-out", GREY, midbottom=(centre[0], centre[1] - radius - 3))
        pen.text("x, along-track", GREY, bottomright=(left + width - 8, top + height - 6))
        pen.text(("y, radial", "z, out of plane")[up - 1], GREY, topleft=(left + 8, top + 6))

        decade = 10 ** math.floor(math.log10(self.reach / 2))
        metres = decade * max(n for n in (1, 2, 5) if n == 1 or n * decade <= self.reach / 2)
        start, end = left + 10, left + 10 + metres * per_metre
        pen.line((start, top + height - 10), (end, top + height - 10), INK, 2)
        pen.text(f"{metres:,g} m", INK, bottomleft=(start, top + height - 14))

        pen.disc(centre, 3, INK, INK)
        if not self.trail:
            return
        places = np.array([position for position, _ in self.trail])[:, [0, up]]
        pixels = (centre + places * flip * per_metre).tolist()
        for (_, mode), (before, after) in zip(list(self.trail)[1:], pairwise(pixels), strict=True):
            pen.line(before, after, _MODES[mode][1], 2)
        # Both accelerations act on the relative state, so both arrows start at Player 1.
        here, per_thrust = np.array(pixels[-1]), _ARROW / max(game.max_thrust, game.max_disturbance)
        pen.arrow(here, self.control[[0, up]] * flip * per_thrust, INK)
        pen.arrow(here, self.disturbance[[0, up]] * flip * per_thrust, PINK)
        pen.disc(here, 6, _MODES[self.trail[-1][1]][1], INK)


class _Pen:
    """The few shapes that a frame is made of, on a white surface."""

    def __init__(self, size: tuple[int, int]) -> None:
        pygame = _pygame()
        pygame.font.init()
        self.draw, self.font = pygame.draw, pygame.font.Font(None, 20)
        self.surface = pygame.Surface(size, depth=32)
        self.surface.fill("white")

    def text(self, words: str, colour: str, **anchor: tuple[float, float]) -> Any:
        image = self.font.render(words, True, colour)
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
