"""How far any disturbance and navigation error can move Player 1 off its nominal path.

The dynamics are linear, so that set is the same from every start and is tabulated once.
"""

import math
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.game import Game
from hcwgym.physics import hcw

QUARTER = 64  # directions in a quadrant of the orbit plane
NODE = np.dtype(
    [
        ("time", "f8"),
        ("flow", "f8", hcw.FLOW_SIZE),  # since now
        ("later", "f8", hcw.FLOW_SIZE),  # since the first step's end
        ("sample", "i8"),  # the last node, up to this one, at which a step ends
        ("steps", "i8"),  # whole steps up to here
        ("push", "f8"),  # what thrust, disturbance and this set's size add to the acceleration
        ("swing", "f8"),  # the same, for `pieces.sag`
        ("width", "f8"),  # the time to the next node
        ("position", "f8", 3),  # half-widths of a box round the set
        ("velocity", "f8", 3),
        ("outrun", "f8", (8, 2)),  # for each corner: see `terminal.outruns`
        ("support", "f8", 2 * QUARTER),  # along DIRECTIONS; the set is symmetric
    ]
)
Nodes = Any  # an array of `NODE`, by time
Tubes = Any  # the nodes of Player 2, and of a neighbour if there is one
_DIP = 1e-3  # of the keep-out: what the path may sag between the closest nodes
_PARTS = 4  # trapezoids between two nodes


def _directions() -> Floats:
    """Unit vectors through evenly spaced points of |x| + |y| = 1: easy to find without arctan."""
    y = np.arange(QUARTER) / QUARTER
    first = (1 - y + 1j * y) / np.hypot(1 - y, y)
    circle = np.concatenate([first, 1j * first, -first, -1j * first])
    return np.stack([circle.real, circle.imag], axis=1)


DIRECTIONS = _directions()


def support(game: Game, disturbance: float, times: Floats, rows: Floats) -> Floats:
    """An upper bound on row · (state − nominal state), for each time and each 3D state row.

    `times` rise from zero.
    """
    n, axes = game.mean_motion, game.dimensions
    fine = np.interp(np.arange(_PARTS * (len(times) - 1) + 1) / _PARTS, range(len(times)), times)
    flows = hcw.matrices(n, fine)[0]

    def gain(matrices: Floats, first: int) -> Floats:
        return np.abs(rows @ matrices[:, :, first : first + axes]).sum(axis=-1)

    rate, width = gain(flows, 3), np.diff(fine)[:, None]
    # The trapezoid rule, plus the most that it can miss.
    bend = 6 * n * (np.abs(rows[:, :3]).sum(axis=1) + n * np.abs(rows[:, 3:]).sum(axis=1))
    parts = width * (rate[1:] + rate[:-1]) / 2 + bend * width**3 / 12
    pushed = np.vstack([np.zeros(len(rows)), np.cumsum(parts, axis=0)])[::_PARTS]
    start = game.position_error * gain(flows[::_PARTS], 0) + game.velocity_error * rate[::_PARTS]
    return disturbance * pushed + start


def nodes(game: Game, disturbance: float, steps: Floats) -> Nodes:
    """The `NODE` table at these times, which are counted in steps."""
    n, dt = game.mean_motion, game.dt
    times, index = steps * dt, np.arange(len(steps))
    table = np.zeros(len(times), NODE)
    table["time"], table["steps"] = times, np.floor(np.minimum(steps, 2.0**62))
    table["flow"], table["later"] = hcw.flow(n, times), hcw.flow(n, (steps - 1) * dt)
    table["sample"] = np.maximum.accumulate(np.where(steps % 1 == 0, index, 0))
    planar = np.pad(DIRECTIONS[: 2 * QUARTER], [(0, 0), (0, 4)])
    table["support"] = support(game, disturbance, times, planar)
    box = support(game, disturbance, times, np.eye(6))
    table["position"], table["velocity"] = box[:, :3], box[:, 3:]
    size, speed = np.linalg.norm(box[:, :3], axis=1), np.linalg.norm(box[:, 3:], axis=1)
    push = (game.max_thrust + disturbance) * math.sqrt(game.dimensions)
    table["push"] = push + 2 * n * speed + 3 * n * n * size
    errors = disturbance * times + game.velocity_error + n * game.position_error
    table["swing"], table["width"] = push + 7 * n * errors, np.diff(times, append=np.inf)
    return table


def schedule(game: Game, acceleration: float, horizon: float) -> Floats:
    """Node times in steps: whole steps, or even parts of one, and sparser further ahead.

    The nearest are so close that a path with this `acceleration` hardly sags between them.
    """
    dt, steps = game.dt, [0.0]
    finest = math.sqrt(8 * _DIP * game.keep_out / acceleration)
    widest = 0.1 / game.mean_motion if game.mean_motion else math.inf
    while steps[-1] * dt < horizon:
        now = steps[-1]
        width = min(max(finest, now * dt / 48, dt / 64), widest) / dt
        if width >= 1:
            steps.append(now + math.floor(width) if now else 1.0)
        else:
            parts = math.ceil(1 / width)
            steps += [now + part / parts for part in range(1, parts + 1)]
    return np.array(steps)
