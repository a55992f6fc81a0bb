"""Where the satellite really goes, and how close it gets.

The referee shares no code with the shield or the env, so a fault of theirs cannot hide itself.
HCW comes from scipy's matrix exponential, and real gravity from `gravity.py`.
x is along-track, y radial and z = x × y.
"""

import math
from collections import deque

import numpy as np
from scipy.linalg import expm

from agents.attack.gravity import ANGLE, J2, PHASES, SIZE, Three, in_gravity, one_orbit
from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline, kernel
from hcwgym.game import Game

_LINEAR_ANGLE = 0.01  # the longest sub-step under HCW: the cubic then errs by 3e-11 of the distance
Six = tuple[float, float, float, float, float, float]


def hcw_generator(n: float) -> Floats:
    """The matrix A of s' = A s, where s is position, velocity and a held acceleration."""
    matrix = np.eye(9, k=3)
    matrix[3, 4], matrix[4, 3] = -2 * n, 2 * n
    matrix[4, 1], matrix[5, 2] = 3 * n * n, -n * n
    return matrix


class Referee:
    """Flies a batch of encounters. The reference orbit is unforced, and every push is relative.

    A state has one block for each object. Each block is flown as a craft of its own.
    """

    def __init__(self, game: Game, dynamics: str = "hcw", inclination: float = 0.0) -> None:
        self._game, self._linear = game, dynamics == "hcw"
        self._j2 = J2 if dynamics == "j2" else 0.0
        self._columns = np.array([0, 1, 3, 4] if game.dimensions == 2 else range(6))
        self._bounds = np.array(
            [game.max_disturbance, *[game.neighbour_disturbance] * game.neighbours]
        )
        self._work = np.zeros((5, SIZE))
        self._flows: dict[float, Floats] = {}
        self._orbits = np.zeros((PHASES, 6))
        if not self._linear:
            self._orbits = one_orbit(game.mean_motion, inclination, self._j2)
        self.start(np.zeros((0, len(self._bounds) * len(self._columns))))

    @property
    def states(self) -> Floats:
        """The true states, as a new array."""
        return self._crafts.take(self._columns, axis=2).reshape(len(self._crafts), -1)

    def start(self, states: Floats, phases: Floats | float = 0.0) -> None:
        """Begin at `states`, with the reference about `phases` of an orbit past its node."""
        count, objects = len(states), len(self._bounds)
        index = np.broadcast_to(np.multiply(phases, PHASES), count).astype(int)
        self._crafts = self._orbits[index % PHASES, None].repeat(objects, axis=1)
        self._crafts[..., self._columns] = states.reshape(count, objects, len(self._columns))
        self._queue = deque([np.zeros((count, self._game.dimensions))] * self._game.delay)

    def step(
        self, commands: Floats, disturbances: Floats, thrust_errors: Floats | None = None
    ) -> Floats:
        """Fly one step, and return the least separation from any object during it.

        The step is cut into equal pieces. Everything is clipped to its bound.

        Args:
            commands: (n, axes), m/s². They act after the game's delay.
            disturbances: (n, pieces, objects × axes), m/s².
            thrust_errors: (n, pieces, axes), as shares of the bound for the command that acts.
        """
        game, (count, pieces, _) = self._game, disturbances.shape
        if thrust_errors is None:
            thrust_errors = np.zeros((count, pieces, game.dimensions))
        self._queue.append(commands.copy())
        angle = _LINEAR_ANGLE if self._linear else ANGLE
        parts = max(1, math.ceil(game.mean_motion * game.dt / pieces / angle))
        time = game.dt / (pieces * parts)
        if time not in self._flows:
            self._flows[time] = expm(hcw_generator(game.mean_motion) * time)[:6].copy()
        least = np.empty(count)
        motion = self._linear, self._flows[time], self._j2, time, parts
        thrust = self._queue.popleft(), thrust_errors, game.max_thrust, game.thrust_error
        _fly(self._crafts, thrust, disturbances, self._bounds, motion, self._work, least)
        return least


@inline
def _six(craft: Floats) -> Six:
    return craft[0], craft[1], craft[2], craft[3], craft[4], craft[5]


@inline
def _between(a: Six, b: Six, time: float, share: float) -> tuple[float, float]:
    """The squared distance at `share` of the cubic from `a` to `b`, and half its slope."""
    square = slope = 0.0
    for i in range(3):
        gap, first, last = b[i] - a[i], a[3 + i] * time, b[3 + i] * time
        second, third = 3.0 * gap - 2.0 * first - last, first + last - 2.0 * gap
        place = a[i] + share * (first + share * (second + share * third))
        square += place * place
        slope += place * (first + share * (2.0 * second + 3.0 * share * third))
    return square, slope


@inline
def _nearest(a: Six, b: Six, time: float) -> float:
    """The least squared distance over a sub-step. A fast pass falls between any two samples."""
    least = min(a[0] ** 2 + a[1] ** 2 + a[2] ** 2, b[0] ** 2 + b[1] ** 2 + b[2] ** 2)
    early, late = 0.0, 1.0
    if a[0] * a[3] + a[1] * a[4] + a[2] * a[5] < 0.0 < b[0] * b[3] + b[1] * b[4] + b[2] * b[5]:
        for _ in range(24):
            middle = 0.5 * (early + late)
            square, slope = _between(a, b, time, middle)
            least = min(least, square)
            early, late = (middle, late) if slope < 0.0 else (early, middle)
    return least


@inline
def _boxed(row: Floats, first: int, axes: int, bound: float) -> Three:
    """The vector at `row[first]`, clipped. NaN stays NaN."""
    x, y, z = row[first], row[first + 1], row[first + 2] if axes == 3 else 0.0
    return min(max(x, -bound), bound), min(max(y, -bound), bound), min(max(z, -bound), bound)


@inline
def _in_plane(flow: Floats, i: int, s: Six, a: Three) -> float:
    moved = flow[i, 0] * s[0] + flow[i, 1] * s[1] + flow[i, 3] * s[3] + flow[i, 4] * s[4]
    return moved + flow[i, 6] * a[0] + flow[i, 7] * a[1]


@inline
def _in_hcw(craft: Floats, push: Three, flow: Floats) -> None:
    """Multiply by `flow`, which does not couple the orbit's plane with z."""
    s = _six(craft)
    craft[0], craft[1] = _in_plane(flow, 0, s, push), _in_plane(flow, 1, s, push)
    craft[3], craft[4] = _in_plane(flow, 3, s, push), _in_plane(flow, 4, s, push)
    craft[2] = flow[2, 2] * s[2] + flow[2, 5] * s[5] + flow[2, 8] * push[2]
    craft[5] = flow[5, 2] * s[2] + flow[5, 5] * s[5] + flow[5, 8] * push[2]


@kernel
def _fly(
    crafts: Floats,
    thrust: tuple[Floats, Floats, float, float],
    disturbances: Floats,
    bounds: Floats,
    motion: tuple[bool, Floats, float, float, int],
    work: Floats,
    least: Floats,
) -> None:
    linear, flow, j2, time, parts = motion
    commands, thrust_errors, max_thrust, thrust_error = thrust
    axes = commands.shape[1]
    for row in range(len(crafts)):
        u, square = _boxed(commands[row], 0, axes, max_thrust), math.inf
        slack = thrust_error * max(abs(u[0]), abs(u[1]), abs(u[2]))
        for piece in range(disturbances.shape[1]):
            e = _boxed(thrust_errors[row, piece], 0, axes, 1.0)
            ax, ay, az = u[0] + slack * e[0], u[1] + slack * e[1], u[2] + slack * e[2]
            for block in range(len(bounds)):
                craft = crafts[row, block]
                d = _boxed(disturbances[row, piece], block * axes, axes, bounds[block])
                push = ax + d[0], ay + d[1], az + d[2]
                for _ in range(parts):
                    before = _six(craft)
                    if linear:
                        _in_hcw(craft, push, flow)
                    else:
                        in_gravity(craft, push, j2, time, work)
                    if axes == 2:  # J2 would pull it out of its plane
                        craft[2] = craft[5] = 0.0
                    square = min(square, _nearest(before, _six(craft), time))
                # A state that is lost to NaN cannot be shown to have stayed out.
                if not math.isfinite(craft[0] + craft[1] + craft[2]):
                    square = 0.0
        least[row] = math.sqrt(square)
