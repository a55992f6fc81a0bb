"""The outward escape: hold a thrust for one step, then a corner thrust, then thrust outward.

It is the quickest to check, and is for one object, no delay, and thrust that beats the orbit.
"""

import math

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import hcw
from hcwgym.physics.vectors import State, Vector, corner, dot, norm, scale
from shields.proof import outward, pieces
from shields.proof.tube import Nodes

NO_ESCAPE = -1
_ROUNDING = 1 + 1e-6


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
def can_hand_over(proof: Record, nodes: Nodes, state: State) -> bool:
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


@inline
def clear_of_any_thrust(proof: Record, state: State, control: Vector, spare: float) -> bool:
    """Whether the outward law can take over after one step of any thrust, with `spare` metres left.

    `control` is only held to the box. `state` must be exact.
    The range rate falls no faster than the acceleration.
    """
    if not pieces.in_box(control, proof.max_thrust):
        return False
    r, dt = norm(state[0]), proof.dt
    gain = pieces.acceleration(proof.mean_motion, proof.push, state, dt) * dt
    closing = max(-dot(state[0], state[1]) / r, 0.0)
    return outward.holds(proof.outward, r - (closing + 0.5 * gain) * dt - spare, closing + gain)


@kernel
def escape(proof: Record, nodes: Nodes, state: State, control: Vector, index: int) -> int:
    """How many steps of corner `index` must follow `control` before thrusting outward.

    The steps end early at the first estimate that passes `can_hand_over`.
    `NO_ESCAPE` if no such plan is proved to keep out for every disturbance.
    """
    if not pieces.in_box(control, proof.max_thrust):
        return NO_ESCAPE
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
            there = hcw.advance(last.later, turned, held)
        time = last.time - first.time
        acceleration = pieces.acceleration(proof.mean_motion, first.push, here, time)
        need = proof.radius + acceleration * time * time / 8.0
        clear = pieces.distance(dimensions, first, last, here[0], there[0], need, to == at + 1)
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
