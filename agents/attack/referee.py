"""Where the satellite really goes, and how close it gets.

The referee shares no code with the shield or the env, so a fault of theirs cannot hide itself.
HCW comes from scipy's matrix exponential. Real gravity is integrated in Player 2's rotating
frame, where the env integrates in an inertial one. x is along-track, y radial and z = x × y.
"""

import math

import numpy as np
from scipy.linalg import expm

from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline, kernel
from hcwgym.game import Game

_MU, _EARTH_RADIUS, _J2 = 3.986004415e14, 6378136.3, 1.0826261738522227e-3
_ANGLE = 0.005  # the longest sub-step, in radians of orbit
_PHASES = 64
# A craft is Player 1's position and velocity, then Player 2's orbit: its radius, radial speed
# and angular momentum, and the Earth's pole as seen from its frame.
_RADIUS, _CLIMB, _MOMENTUM, _POLE, _SIZE = 6, 7, 8, 9, 12


def hcw_generator(n: float) -> Floats:
    """The matrix A of s' = A s, where s is position, velocity and a held acceleration."""
    matrix = np.eye(9, k=3)
    matrix[3, 4], matrix[4, 3] = -2 * n, 2 * n
    matrix[4, 1], matrix[5, 2] = 3 * n * n, -n * n
    return matrix


class Referee:
    """Flies a batch of encounters. Player 2 is unforced, and every push is a relative one."""

    def __init__(self, game: Game, dynamics: str = "hcw", inclination: float = 0.0) -> None:
        self._game, self._linear, self._inclination = game, dynamics == "hcw", inclination
        self._j2 = _J2 if dynamics == "j2" else 0.0
        self._columns = np.array([0, 1, 3, 4] if game.dimensions == 2 else range(6))
        self._work = np.zeros((5, _SIZE))
        self._flows: dict[float, Floats] = {}
        self._orbits = np.zeros((_PHASES, _SIZE)) if self._linear else self._one_orbit()
        self._crafts = self._orbits[:0]

    @property
    def states(self) -> Floats:
        """The true states, as a new array."""
        return self._crafts.take(self._columns, axis=1)

    def start(self, states: Floats, phases: Floats | float = 0.0) -> None:
        """Begin at `states`, with Player 2 about `phases` of an orbit past its ascending node."""
        index = np.broadcast_to(np.multiply(phases, _PHASES), len(states)).astype(int)
        self._crafts = self._orbits[index % _PHASES]
        self._crafts[:, self._columns] = states

    def step(self, controls: Floats, disturbances: Floats) -> Floats:
        """Fly one step, and return the least separation during it.

        `controls` is (n, axes). `disturbances` is (n, pieces, axes): the step is cut into equal
        pieces, and each has its own. Both are clipped to their boxes.
        """
        game, pieces = self._game, disturbances.shape[1]
        parts = max(1, math.ceil(game.mean_motion * game.dt / pieces / _ANGLE))
        time = game.dt / (pieces * parts)
        if time not in self._flows:
            self._flows[time] = expm(hcw_generator(game.mean_motion) * time)[:6].copy()
        least = np.empty(len(controls))
        motion = self._linear, self._flows[time], self._j2, time, parts
        limits = game.max_thrust, game.max_disturbance
        _fly(self._crafts, controls, disturbances, limits, motion, self._work, least)
        return least

    def _one_orbit(self) -> Floats:
        """Player 2 at even times round one orbit, from the node at circular two-body speed."""
        n, tilt = self._game.mean_motion, self._inclination
        radius = (_MU / n**2) ** (1 / 3)
        craft = np.zeros(_SIZE)
        craft[_RADIUS:] = radius, 0.0, n * radius**2, math.sin(tilt), 0.0, -math.cos(tilt)
        orbits, parts = np.zeros((_PHASES, _SIZE)), math.ceil(2 * math.pi / _PHASES / _ANGLE)
        time = 2 * math.pi / n / _PHASES / parts
        for orbit in orbits:
            orbit[_RADIUS:] = craft[_RADIUS:]
            for _ in range(parts):
                _in_gravity(craft, (0.0, 0.0, 0.0), self._j2, time, self._work)
        return orbits


@inline
def _gravity(x: float, y: float, z: float, craft: Floats, j2: float) -> tuple[float, float, float]:
    """The pull at (x, y, z) from the Earth's centre."""
    kx, ky, kz = craft[_POLE], craft[_POLE + 1], craft[_POLE + 2]
    square, north = x * x + y * y + z * z, x * kx + y * ky + z * kz
    point = -_MU / (square * math.sqrt(square))
    oblate = 1.5 * j2 * point * _EARTH_RADIUS**2 / square
    central, polar = point + oblate * (1.0 - 5.0 * north * north / square), 2.0 * oblate * north
    return central * x + polar * kx, central * y + polar * ky, central * z + polar * kz


@inline
def _turning(craft: Floats, j2: float) -> tuple[float, float]:
    """The frame's angular velocity about y and z. It has none about x."""
    r, h = craft[_RADIUS], craft[_MOMENTUM]
    return -r * _gravity(0.0, r, 0.0, craft, j2)[2] / h, -h / (r * r)


@inline
def _add_turn(out: Floats, to: int, craft: Floats, of: int, wy: float, wz: float) -> None:
    """Add ω × the vector at `craft[of]` to the vector at `out[to]`."""
    out[to] += wy * craft[of + 2] - wz * craft[of + 1]
    out[to + 1] += wz * craft[of]
    out[to + 2] -= wy * craft[of]


@kernel
def _rates(craft: Floats, push: tuple[float, float, float], j2: float, out: Floats) -> None:
    r, h = craft[_RADIUS], craft[_MOMENTUM]
    here = _gravity(0.0, r, 0.0, craft, j2)
    there = _gravity(craft[0], r + craft[1], craft[2], craft, j2)
    for axis in range(3):
        out[axis], out[_POLE + axis] = craft[3 + axis], 0.0
        out[3 + axis] = there[axis] - here[axis] + push[axis]
    out[_RADIUS], out[_CLIMB], out[_MOMENTUM] = craft[_CLIMB], h * h / r**3 + here[1], r * here[0]
    wy, wz = _turning(craft, j2)
    for vector in (0, 3, _POLE):
        _add_turn(out, vector, craft, vector, -wy, -wz)


@kernel
def _in_gravity(
    craft: Floats, push: tuple[float, float, float], j2: float, time: float, work: Floats
) -> None:
    """One step of Kutta's 3/8 rule. Inside it the velocity is inertial, so ω' is not needed."""
    k1, k2, k3, k4, stage = work[0], work[1], work[2], work[3], work[4]
    wy, wz = _turning(craft, j2)
    _add_turn(craft, 3, craft, 0, wy, wz)
    _rates(craft, push, j2, k1)
    for i in range(_SIZE):
        stage[i] = craft[i] + time * k1[i] / 3.0
    _rates(stage, push, j2, k2)
    for i in range(_SIZE):
        stage[i] = craft[i] + time * (k2[i] - k1[i] / 3.0)
    _rates(stage, push, j2, k3)
    for i in range(_SIZE):
        stage[i] = craft[i] + time * (k1[i] - k2[i] + k3[i])
    _rates(stage, push, j2, k4)
    for i in range(_SIZE):
        craft[i] += time * (k1[i] + 3.0 * (k2[i] + k3[i]) + k4[i]) / 8.0
    wy, wz = _turning(craft, j2)
    _add_turn(craft, 3, craft, 0, -wy, -wz)


Six = tuple[float, float, float, float, float, float]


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
    (first, closing), (last, opening) = _between(a, b, time, 0.0), _between(a, b, time, 1.0)
    least, early, late = min(first, last), 0.0, 1.0
    if closing < 0.0 < opening:
        for _ in range(24):
            middle = 0.5 * (early + late)
            square, slope = _between(a, b, time, middle)
            least = min(least, square)
            early, late = (middle, late) if slope < 0.0 else (early, middle)
    return least


@inline
def _push(control: float, disturbance: float, limits: tuple[float, float]) -> float:
    thrust, push = limits
    return min(max(control, -thrust), thrust) + min(max(disturbance, -push), push)


@kernel
def _fly(
    crafts: Floats,
    controls: Floats,
    disturbances: Floats,
    limits: tuple[float, float],
    motion: tuple[bool, Floats, float, float, int],
    work: Floats,
    least: Floats,
) -> None:
    linear, flow, j2, time, parts = motion
    planar = controls.shape[1] == 2
    for row in range(len(crafts)):
        craft, u, square = crafts[row], controls[row], math.inf
        for piece in range(disturbances.shape[1]):
            d = disturbances[row, piece]
            az = 0.0 if planar else _push(u[2], d[2], limits)
            push = _push(u[0], d[0], limits), _push(u[1], d[1], limits), az
            for _ in range(parts):
                before = _six(craft)
                if linear:
                    held = (*before, *push)
                    for i in range(6):
                        total = 0.0
                        for j in range(9):
                            total += flow[i, j] * held[j]
                        craft[i] = total
                else:
                    _in_gravity(craft, push, j2, time, work)
                if planar:  # J2 would pull it out of its plane
                    craft[2] = craft[5] = 0.0
                square = min(square, _nearest(before, _six(craft), time))
        # A state that is lost to NaN cannot be shown to have stayed out.
        least[row] = math.sqrt(square) if math.isfinite(craft[0] + craft[1] + craft[2]) else 0.0
