"""The last phase of an outward escape: thrust away from Player 2 on each axis, for ever."""

import math

import numpy as np

from hcwgym.core.jit import Record, inline
from hcwgym.game import Game
from hcwgym.physics.vectors import Vector, corner, corner_toward, scale

# Under the outward law the range rate gains at least α(r) = gain − tide·r − lag/r, which is not
# negative from `inner` to `outer`.
OUTWARD = np.dtype([(name, "f8") for name in ("gain", "tide", "lag", "inner", "outer")])
FARTHEST = 1e6  # keep-out radii: past it, rounding would matter


def constants(game: Game, disturbance: float, radius: float) -> np.ndarray | None:
    """The `OUTWARD` record that keeps Player 1 outside `radius`, if there is one."""
    n, dt, root = game.mean_motion, game.dt, math.sqrt(game.dimensions)
    push = (game.max_thrust + disturbance) * root
    spare = game.max_thrust - disturbance - n * push * dt
    if spare <= n * push * dt:  # the orbit turns a held thrust too far
        return None
    # Navigation error tilts the thrust. Far enough out, that costs at most half of what is spare.
    error = game.position_error * root
    inner = max(radius, error / math.sin(spare / (2 * push)))
    gain, lag = spare - push * math.asin(error / inner), (push * dt / 2) ** 2
    middle = gain + math.sqrt(max(gain * gain - 4 * n * n * lag, 0.0))
    inner = max(inner, 2 * lag / middle)
    outer = min(middle / (2 * n * n) if n * n > 0 else math.inf, FARTHEST * game.keep_out)
    return np.array((gain, n * n, lag, inner, outer), OUTWARD) if inner < outer else None


@inline
def thrust(position: Vector, dimensions: int, limit: float) -> Vector:
    """The outward law, at an estimated position."""
    return scale(corner(corner_toward(position), dimensions), limit)


@inline
def holds(outward: Record, distance: float, closing: float) -> bool:
    """Whether the law stops a craft, at least this far out and closing at most this fast."""
    r, inner = min(distance, outward.outer), outward.inner
    if not distance > inner:
        return False
    braking = (r - inner) * (outward.gain - 0.5 * outward.tide * (r + inner))
    energy, ratio = 0.5 * closing * closing, r / inner
    if braking - outward.lag * ratio > energy:  # the logarithm is slow, and lies from 0 to `ratio`
        return True
    return braking > energy and braking - outward.lag * math.log(ratio) > energy
