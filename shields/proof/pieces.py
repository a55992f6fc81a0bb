"""Whether the tube stays out of the keep-out from one node to a later one."""

import math

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics.vectors import State, Vector, norm, norm1
from shields.proof.tube import DIRECTIONS, QUARTER


@inline
def acceleration(n: float, push: float, state: State, time: float) -> float:
    """A bound on the acceleration of the whole tube, for `time` after a node with this `push`."""
    growth = 2.0 * n * time
    now = push + 2.0 * n * norm1(state[1]) + 3.0 * n * n * norm1(state[0])
    return now * (1.0 + growth + growth * growth) if growth <= 1.5 else math.inf  # ≥ exp(growth)


@inline
def sag(proof: Record, last: Record, state: State, span: float) -> float:
    """How far any path can dip under its chord, over the `span` from `state` to the node `last`.

    A coasting craft's acceleration only swings, so this bound suits long pieces too.
    """
    (_, y, z), (vx, vy, vz) = state
    n = proof.mean_motion
    coasting = abs(6.0 * n * y + 4.0 * vx) + 2.0 * abs(vy) + n * abs(z) + abs(vz)
    return (last.swing + n * (coasting + 7.0 * proof.max_thrust * span)) * span * span / 8.0


@inline
def within(proof: Record, state: State, limit: float) -> bool:
    """Whether the next step, whatever its thrust, stays within `limit` and the speed limit."""
    gain = acceleration(proof.mean_motion, proof.push, state, proof.dt) * proof.dt
    speed = norm(state[1]) + proof.velocity_error
    reach = norm(state[0]) + proof.position_error + (speed + 0.5 * gain) * proof.dt
    return reach <= limit and speed + gain <= proof.speed_limit


@inline
def in_box(control: Vector, limit: float) -> bool:
    """Whether a thrust is one that the bounds here allow for. NaN is not."""
    most = limit * (1.0 + 1e-12)  # an action times the limit may round past it
    return abs(control[0]) <= most and abs(control[1]) <= most and abs(control[2]) <= most


@inline
def _nearest(ax: float, ay: float, bx: float, by: float) -> tuple[float, float]:
    """The point of the segment from a to b that is nearest to the origin."""
    dx, dy = bx - ax, by - ay
    share = min(max(-(ax * dx + ay * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
    return ax + share * dx, ay + share * dy


@inline
def _shrink(coordinate: float, width: float) -> float:
    """The end of an interval that is nearest to zero. It keeps a trace of its sign."""
    return math.copysign(max(abs(coordinate) - width, 1e-9 * abs(coordinate)), coordinate)


@inline
def _guess(first: Record, last: Record, a: Vector, b: Vector) -> int:
    """A direction in which the tube is likely to be clear. Any answer is sound."""
    x, y = _nearest(
        _shrink(a[0], first.position[0]),
        _shrink(a[1], first.position[1]),
        _shrink(b[0], last.position[0]),
        _shrink(b[1], last.position[1]),
    )
    share = abs(y) / (abs(x) + abs(y))
    index = int(QUARTER * share + 0.5) if share <= 1.0 else 0
    index = 2 * QUARTER - index if x < 0.0 else index
    return -index if y < 0.0 else index


@inline
def _along(
    dimensions: int, first: Record, last: Record, a: Vector, b: Vector, direction: int
) -> float:
    """A lower bound on n · p at both nodes, for one unit vector n and every disturbance."""
    k, half = direction & (4 * QUARTER - 1), direction & (2 * QUARTER - 1)
    nx, ny = DIRECTIONS[k, 0], DIRECTIONS[k, 1]
    near = nx * a[0] + ny * a[1] - first.support[half]
    far = nx * b[0] + ny * b[1] - last.support[half]
    planar = min(near, far)
    if dimensions == 2:
        return planar
    # The out-of-plane motion decouples, so tilting n mixes the two bounds.
    side = math.copysign(1.0, a[2] + b[2])
    low, high = side * a[2] - first.position[2], side * b[2] - last.position[2]
    c, s = _nearest(max(near, 0.0), max(low, 0.0), max(far, 0.0), max(high, 0.0))
    c, s = max(c, 0.0), max(s, 0.0)
    tilted = min(c * near + s * low, c * far + s * high) / (math.sqrt(c * c + s * s) + 1e-150)
    # The last term only gives `_climb` a slope to follow.
    return max(tilted, planar, min(low, high)) + 1e-6 * min(planar, 0.0)


@kernel
def _climb(
    dimensions: int, first: Record, last: Record, a: Vector, b: Vector, direction: int, need: float
) -> float:
    """The clearance in the best direction near a guess, or the first one past `need`."""
    best, stride = _along(dimensions, first, last, a, b, direction), QUARTER // 8
    while stride and not best > need:
        for trial in (direction + stride, direction - stride):
            found = _along(dimensions, first, last, a, b, trial)
            if found > best:
                best, direction = found, trial
                break
        else:
            stride //= 2
    return best


@inline
def distance(
    dimensions: int, first: Record, last: Record, a: Vector, b: Vector, need: float, climb: bool
) -> float:
    """A lower bound on n · p at both nodes, for one unit vector n. `a` and `b` are nominal.

    With `climb`, better directions are sought until the bound passes `need`.
    """
    direction = _guess(first, last, a, b)
    found = _along(dimensions, first, last, a, b, direction)
    if climb and not found > need:
        return _climb(dimensions, first, last, a, b, direction, need)
    return found
