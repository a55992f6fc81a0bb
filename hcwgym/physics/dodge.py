"""How far Player 1 can miss Player 2 by.

Player 2's push acts where Player 1's thrust does, so Player 1 can cancel it and steer with the
rest. Holding one corner of that net thrust gives a miss distance that Player 2 cannot spoil in
continuous time, and the best corner is close to the value of the game.
"""

import math
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.game import Game, authority, time_scale
from hcwgym.physics import hcw
from hcwgym.physics.vectors import State, Vector, add, corner, corner_toward, dot, norm, scale

_TIMES = 16  # in float32 they fill one or two vector registers
_HALF: Any = np.float32(0.5)
_TINY: Any = np.float32(1e-30)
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


@kernel
def miss(dodge: Record, state: State, index: int) -> float:
    """The closest approach while the net thrust stays at corner `index`."""
    push = _single(scale(corner(index, dodge.dimensions), dodge.authority))
    start, flow, reach = (_single(state[0]), _single(state[1])), dodge.flow, dodge.reach
    n = flow[0, 0]
    # Positive floats sort as their bits do, and LLVM vectorises an integer minimum.
    least = np.int32(np.iinfo(np.int32).max)
    for i in range(_TIMES):
        p, v = hcw.advance((n, flow[1, i], flow[2, i], flow[3, i], flow[4, i]), start, push)
        a = hcw.acceleration(n, (p, v), push)
        # Two Newton steps to the nearest point of the parabola through this sample.
        rate, slope, curve = dot(p, v), dot(v, v) + dot(p, a), dot(v, a)
        curve += _HALF * curve
        t = min(max(-rate / max(slope, _TINY), reach[0, i]), reach[1, i])
        t -= (rate + t * (slope + t * curve)) / max(slope + (t + t) * curve, _TINY)
        t = min(max(t, reach[0, i]), reach[1, i])
        nearest = add(p, add(v, a, _HALF * t), t)
        least = min(least, np.float32(dot(nearest, nearest)).view(np.int32))
    return math.sqrt(np.float64(np.int32(least).view(np.float32)))


@inline
def best(dodge: Record, state: State) -> tuple[float, int]:
    """The widest miss and its corner. Among equals, the corner that points away from Player 2."""
    away = corner_toward(state[0])
    widest, choice = miss(dodge, state, away), away
    ceiling = norm(state[0]) * (1.0 - 1e-6)
    # The last flip would point straight at Player 2, which is never best.
    for flip in range(1, (1 << dodge.dimensions) - 1):
        if widest >= ceiling:
            break
        distance = miss(dodge, state, away ^ flip)
        if distance > widest:
            widest, choice = distance, away ^ flip
    return widest, choice
