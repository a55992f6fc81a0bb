"""The referee's real gravity, integrated in the rotating frame. The env uses an inertial one."""

import math

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline, kernel

_MU, _EARTH_RADIUS, J2 = 3.986004415e14, 6378136.3, 1.0826261738522227e-3
ANGLE = 0.005  # the longest sub-step, in radians of orbit
PHASES = 64
# A craft is Player 1's position and velocity, then the reference orbit: its radius, radial speed
# and angular momentum, and the Earth's pole as seen from its frame.
_RADIUS, _CLIMB, _MOMENTUM, _POLE, SIZE = 6, 7, 8, 9, 12
Three = tuple[float, float, float]


def one_orbit(n: float, tilt: float, j2: float) -> Floats:
    """The reference at even times round one orbit, from the node at circular two-body speed."""
    radius = (_MU / n**2) ** (1 / 3)
    craft, work = np.zeros(SIZE), np.zeros((5, SIZE))
    craft[_RADIUS:] = radius, 0.0, n * radius**2, math.sin(tilt), 0.0, -math.cos(tilt)
    orbits, parts = np.zeros((PHASES, SIZE)), math.ceil(2 * math.pi / PHASES / ANGLE)
    time = 2 * math.pi / n / PHASES / parts
    for orbit in orbits:
        orbit[_RADIUS:] = craft[_RADIUS:]
        for _ in range(parts):
            in_gravity(craft, (0.0, 0.0, 0.0), j2, time, work)
    return orbits


@inline
def _gravity(x: float, y: float, z: float, craft: Floats, j2: float) -> Three:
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
def _rates(craft: Floats, push: Three, j2: float, out: Floats) -> None:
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
def in_gravity(craft: Floats, push: Three, j2: float, time: float, work: Floats) -> None:
    """One step of Kutta's 3/8 rule. Inside it the velocity is inertial, so ω' is not needed."""
    k1, k2, k3, k4, stage = work[0], work[1], work[2], work[3], work[4]
    wy, wz = _turning(craft, j2)
    _add_turn(craft, 3, craft, 0, wy, wz)
    _rates(craft, push, j2, k1)
    for i in range(SIZE):
        stage[i] = craft[i] + time * k1[i] / 3.0
    _rates(stage, push, j2, k2)
    for i in range(SIZE):
        stage[i] = craft[i] + time * (k2[i] - k1[i] / 3.0)
    _rates(stage, push, j2, k3)
    for i in range(SIZE):
        stage[i] = craft[i] + time * (k1[i] - k2[i] + k3[i])
    _rates(stage, push, j2, k4)
    for i in range(SIZE):
        craft[i] += time * (k1[i] + 3.0 * (k2[i] + k3[i]) + k4[i]) / 8.0
    wy, wz = _turning(craft, j2)
    _add_turn(craft, 3, craft, 0, -wy, -wz)
