"""How far Player 1 can miss Player 2 by.

Player 2's push acts where Player 1's thrust does, so Player 1 can cancel it and steer with the
rest. Holding one corner of that net thrust gives a miss distance that Player 2 cannot spoil in
continuous time, and the best corner is close to the value of the game.
"""

import math
from typing import Any, cast

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.game import Game, authority, time_scale
from hcwgym.physics import hcw
from hcwgym.physics.vectors import (
    State,
    Vector,
    add,
    corner,
    corner_toward,
    dot,
    norm,
    norm1,
    scale,
)

_TIMES = 16  # in float32 they fill one or two vector registers
_ZERO, _HALF, _TINY = cast(list[float], list(np.array([0, 0.5, 1e-30], np.float32)))
_MOST = np.int32(np.iinfo(np.int32).max)
_CEILING = 1.0 - 1e-6  # of the present distance. A corner that keeps so much cannot be beaten.
DODGE = np.dtype(
    [
        ("dimensions", "i8"),
        ("authority", "f8"),
        ("flow", "f4", (hcw.FLOW_SIZE, _TIMES)),
        ("reach", "f4", (2, _TIMES)),  # how far back and ahead of each time to look
    ]
)


def table(game: Game) -> Floats:
    """The `DODGE` record of `game`."""
    # Long enough to brake across the operating area, and short of where held thrust curls back.
    horizon = min(8 * time_scale(game), 2.5 / max(game.mean_motion, 1e-12))
    times = horizon * np.linspace(0, 1, _TIMES) ** 1.5
    gaps = np.diff(times) / 2
    reach = [np.append(0, -gaps), np.append(gaps, gaps[-1])]
    flow = hcw.flow(game.mean_motion, times).T
    return np.array((game.dimensions, authority(game), flow, reach), DODGE)


@inline
def _single(a: Vector) -> Any:
    return np.float32(a[0]), np.float32(a[1]), np.float32(a[2])


@inline
def _flat(a: Vector, dimensions: int) -> Vector:
    """Tells LLVM that a planar game needs no third axis."""
    return a if dimensions == 3 else (a[0], a[1], _ZERO)


@inline
def _push(dodge: Record, index: int) -> Any:
    return _single(scale(corner(index, dodge.dimensions), dodge.authority))


@inline
def _square(dodge: Record, start: State, push: Vector, i: int, dimensions: int) -> Any:
    """The least distance² near time `i`, as the bits of a float32.

    Positive floats sort as their bits do, and LLVM vectorises an integer minimum.
    """
    flow, reach = dodge.flow, dodge.reach
    n = flow[0, 0]
    p, v = hcw.advance((n, flow[1, i], flow[2, i], flow[3, i], flow[4, i]), start, push)
    p, v = _flat(p, dimensions), _flat(v, dimensions)
    a = _flat(hcw.acceleration(n, (p, v), push), dimensions)
    # Two Newton steps to the nearest point of the parabola through this sample.
    rate, slope, curve = dot(p, v), dot(v, v) + dot(p, a), dot(v, a)
    curve += _HALF * curve
    t = min(max(-rate / max(slope, _TINY), reach[0, i]), reach[1, i])
    t -= (rate + t * (slope + t * curve)) / max(slope + (t + t) * curve, _TINY)
    t = min(max(t, reach[0, i]), reach[1, i])
    nearest = _flat(add(p, add(v, a, _HALF * t), t), dimensions)
    return np.float32(dot(nearest, nearest)).view(np.int32)


@inline
def _root(bits: Any) -> float:
    return math.sqrt(np.float64(np.int32(bits).view(np.float32)))


@kernel
def miss(dodge: Record, state: State, index: int) -> float:
    """The closest approach while the net thrust stays at corner `index`."""
    start, push, least = (_single(state[0]), _single(state[1])), _push(dodge, index), _MOST
    for i in range(_TIMES):
        least = min(least, _square(dodge, start, push, i, 3))
    return _root(least)


@inline
def best(dodge: Record, state: State) -> tuple[float, int]:
    """The widest miss and its corner. Among equals, the corner that points away from Player 2."""
    away = corner_toward(state[0])
    widest, choice = miss(dodge, state, away), away
    ceiling = norm(state[0]) * _CEILING
    # The last flip would point straight at Player 2, which is never best.
    for flip in range(1, (1 << dodge.dimensions) - 1):
        if widest >= ceiling:
            break
        distance = miss(dodge, state, away ^ flip)
        if distance > widest:
            widest, choice = distance, away ^ flip
    return widest, choice


@inline
def best_corner(dodge: Record, state: State) -> int:
    """The corner of `best`, found sooner. In the plane, the three corners go side by side."""
    position, velocity = state
    away, n = corner_toward(position), dodge.flow[0, 0]
    # In free space, a craft that recedes and thrusts away never comes nearer.
    orbit = n * (2.0 * norm1(velocity) + 3.0 * n * norm1(position))
    if (dot(position, velocity) > 0.0) & (orbit < 0.5 * dodge.authority):
        return away
    if dodge.dimensions == 3:
        return best(dodge, state)[1]
    start = _single(position), _single(velocity)
    pushes = _push(dodge, away), _push(dodge, away ^ 1), _push(dodge, away ^ 2)
    a = b = c = _MOST
    for i in range(_TIMES):
        a = min(a, _square(dodge, start, pushes[0], i, 2))
        b = min(b, _square(dodge, start, pushes[1], i, 2))
        c = min(c, _square(dodge, start, pushes[2], i, 2))
    ceiling = norm(position) * _CEILING
    first_flip = (_root(a) < ceiling) & (b > a)
    second_flip = (_root(max(a, b)) < ceiling) & (c > max(a, b))
    return away ^ (2 if second_flip else int(first_flip))
