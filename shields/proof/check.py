"""The escape check: hold a thrust for one step, then a corner thrust, then thrust outward."""

import math
from typing import Any

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import hcw
from hcwgym.physics.vectors import State, Vector, corner, corner_toward, norm, norm1, scale
from shields.proof import outward
from shields.proof.tube import DIRECTIONS, QUARTER

NO_ESCAPE = -1
_ROUNDING = 1 + 1e-6


@inline
def _acceleration(proof: Record, node: Record, state: State, time: float) -> float:
    """A bound on the acceleration of the whole tube, for `time` after a node."""
    n = proof.mean_motion
    growth = 2.0 * n * time
    now = node.push + 2.0 * n * norm1(state[1]) + 3.0 * n * n * norm1(state[0])
    return now * (1.0 + growth + growth * growth) if growth <= 1.5 else math.inf  # ≥ exp(growth)


@inline
def in_range(proof: Record, nodes: Any, state: State) -> bool:
    """Whether the next step, whatever its thrust, stays where the proof holds."""
    node, dt = nodes[0], proof.dt
    gain = _acceleration(proof, node, state, dt) * dt
    speed = norm(state[1]) + proof.velocity_error
    reach = norm(state[0]) + proof.position_error + (speed + 0.5 * gain) * dt
    return reach <= proof.range and speed + gain <= proof.speed_limit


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
def _clearance(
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
    best, stride = _clearance(dimensions, first, last, a, b, direction), QUARTER // 8
    while stride and not best > need:
        for trial in (direction + stride, direction - stride):
            found = _clearance(dimensions, first, last, a, b, trial)
            if found > best:
                best, direction = found, trial
                break
        else:
            stride //= 2
    return best


@inline
def _axis(p: float, v: float, width: float, spread: float) -> tuple[float, float, float]:
    """Over one axis of the box: the least p², the greatest −p·v, the greatest closing speed²."""
    inward = -v if p >= 0.0 else v
    near, far = abs(p) - width, abs(p) + width
    fast, slow = inward + spread, inward - spread
    closing = max(fast, 0.0) if near > 0.0 else abs(v) + spread
    return max(near, 0.0) ** 2, max(near * fast, far * fast, near * slow), closing * closing


@inline
def _hands_over(proof: Record, node: Record, state: State, distance: float) -> bool:
    """Whether the outward law can take over from every state of the tube at a node."""
    p, v = state
    x = _axis(p[0], v[0], node.position[0], node.velocity[0])
    y = _axis(p[1], v[1], node.position[1], node.velocity[1])
    z = _axis(p[2], v[2], node.position[2], node.velocity[2])
    distance = max(distance, math.sqrt(x[0] + y[0] + z[0]))
    closing = min(max(x[1] + y[1] + z[1], 0.0) / distance, math.sqrt(x[2] + y[2] + z[2]))
    return outward.holds(proof.outward, distance, closing)


@inline
def can_hand_over(proof: Record, nodes: Any, state: State) -> bool:
    """Whether the outward law can take over now, from this estimate."""
    return _hands_over(proof, nodes[0], state, 0.0)


@inline
def _has_handed_over(
    proof: Record, start: State, time: float, distance: float, acceleration: float
) -> bool:
    """Whether each path that is still `distance` out after `time` has passed `can_hand_over`.

    At some sample it was closing no faster than its mean. That works for a tube too wide to hand
    over all at once.
    """
    lost = max(norm(start[0]) + proof.position_error - distance, 0.0)
    closing = lost / time + 0.5 * acceleration * proof.dt
    # The box round a later estimate reaches twice the error from the truth.
    off, drift = 2.0 * proof.position_error, 2.0 * proof.velocity_error
    speed = norm(start[1]) + proof.velocity_error + acceleration * time
    seen = (closing * distance + off * speed + drift * (distance + off)) / (distance - off)
    return outward.holds(proof.outward, (distance - off) / _ROUNDING, seen * _ROUNDING)


@kernel
def escape(proof: Record, nodes: Any, state: State, control: Vector, index: int) -> int:
    """How many steps of corner `index` must follow `control` before thrusting outward.

    The steps end early at the first estimate that passes `can_hand_over`.
    `NO_ESCAPE` if no such plan is proved to keep out for every disturbance.
    """
    dimensions, switch, end = proof.dimensions, proof.switch, len(nodes) - 1
    turned = hcw.advance(nodes[switch].flow, state, control)
    held = scale(corner(index, dimensions), proof.max_thrust)
    at, here, stride, hardest = 0, state, switch, 0.0
    while at < end:
        to = min(at + stride, end)
        if nodes[to].sample > at:
            to = nodes[to].sample
        first, last = nodes[at], nodes[to]
        if to == switch:
            there = turned
        elif to < switch:
            there = hcw.advance(last.flow, state, control)
        else:
            there = hcw.advance(last.flow, turned, held)
        time = last.time - first.time
        acceleration = _acceleration(proof, first, here, time)
        need = proof.radius + acceleration * time * time / 8.0
        direction = _guess(first, last, here[0], there[0])
        clear = _clearance(dimensions, first, last, here[0], there[0], direction)
        if not clear > need and to == at + 1:
            clear = _climb(dimensions, first, last, here[0], there[0], direction, need)
        if clear > need:
            hardest = max(hardest, acceleration)
            if last.sample == to and (
                _hands_over(proof, last, there, clear)
                or _has_handed_over(proof, state, last.time, clear, hardest)
            ):
                return last.steps - 1
            at, here, stride = to, there, 2 * (to - at)
        elif to == at + 1:
            break
        else:
            stride = (to - at) // 2
    return NO_ESCAPE


@kernel
def any_escape(proof: Record, nodes: Any, state: State, first: int) -> tuple[int, int]:
    """A corner that escapes if it is flown from now on, trying `first` first, and its steps."""
    for flip in range(1 << proof.dimensions):
        index = first ^ flip
        thrust = scale(corner(index, proof.dimensions), proof.max_thrust)
        steps = escape(proof, nodes, state, thrust, index)
        if steps != NO_ESCAPE:
            return index, steps
    return first, NO_ESCAPE


@inline
def certified(proof: Record, nodes: Any, state: State) -> bool:
    """Whether the guarantee can start from `state`."""
    steps = any_escape(proof, nodes, state, corner_toward(state[0]))[1]
    return steps != NO_ESCAPE and in_range(proof, nodes, state)
