"""The paper's PD manoeuvres: the four escape modes, and the recovery."""

import math

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics.vectors import State, Vector, add, dot, load, norm, scale
from shields.control.clearance import look_up, on_grid
from shields.laws import ESCAPE_MODES, EVASIVE_GAINS, NOMINAL_GAINS, WAYPOINTS, pd
from shields.reach.kinds import BEST_OF as BEST_OF
from shields.reach.stencil import Singles

# Each escape mode's law in the grid of kind "escapes".
_LAWS = tuple(BEST_OF["escapes"].index(mode) for mode in ESCAPE_MODES)
# In keep-out radii: how much better a new mode must be, the height that an escape seeks out of
# the plane, and the circle that recovery flies round.
_LOYALTY, _HEIGHT, _RING = 0.1, 2.0, 2.5


@inline
def _fly(offset: Vector, velocity: Vector, gains: tuple[float, float], rules: Record) -> Vector:
    limit = rules.max_thrust
    z = pd(offset[2], velocity[2], gains, limit) if rules.dimensions == 3 else 0.0
    return pd(offset[0], velocity[0], gains, limit), pd(offset[1], velocity[1], gains, limit), z


@kernel
def best_escape(rules: Record, modes: Singles, state: State, current: int) -> tuple[float, int]:
    """The clearance of the best escape mode, and the mode to fly (1 to 4).

    Off the grid the clearance is unknown, and must not hold the agent back: it is infinite.
    """
    most, liked, choice = -math.inf, -math.inf, 1
    for mode in range(1, 5):
        value = look_up(modes, rules.mode_frame, _LAWS[mode - 1], state)
        liking = value + (mode == current) * _LOYALTY * rules.keep_out
        most = max(most, value)
        if liking > liked:
            liked, choice = liking, mode
    if not on_grid(rules.mode_frame, state):
        return math.inf, choice
    z, speed = state[0][2], state[1][2]
    braking = speed * speed / (2.0 * rules.dodge.authority) if z * speed < 0.0 else 0.0
    height = max(abs(z) - braking, 0.0)
    return math.hypot(max(most + rules.keep_out, 0.0), height) - rules.keep_out, choice


@kernel
def escape(rules: Record, state: State, mode: int) -> Vector:
    """The thrust of an escape mode."""
    (x, y, z), waypoint, radius = state[0], WAYPOINTS[mode - 1], rules.keep_out
    short = math.copysign(1.0, z) * min(abs(z) - _HEIGHT * radius, 0.0)
    offset = x - waypoint[0] * radius, y - waypoint[1] * radius, short
    return _fly(offset, state[1], EVASIVE_GAINS, rules)


@inline
def _aim(rules: Record, position: Vector, slot: Vector) -> Vector:
    """From `position` to the slot, or along the tangent if the straight way cuts the ring."""
    way, distance = add(slot, position, -1.0), norm(position)
    ring = min(_RING * rules.keep_out, 0.9 * norm(slot))
    share = -dot(position, way) / dot(way, way)
    if not (0.0 < share < 1.0 and norm(add(position, way, share)) < ring):
        return way
    out = scale(position, 1.0 / max(distance, 1e-300))
    side = add(slot, out, -dot(slot, out))
    if norm(side) < 1e-6 * ring:  # dead opposite: either way round will do
        side = (-out[1], out[0], 0.0) if abs(out[2]) < 0.5 else (1.0, 0.0, 0.0)
    side = scale(side, 1.0 / norm(side))
    if distance < ring:
        return add(scale(side, ring), out, ring - distance)
    tangent = math.sqrt(distance * distance - ring * ring)
    return scale(add(scale(side, ring), out, -tangent), (tangent + ring) / distance)


@kernel
def recover(rules: Record, state: State) -> Vector:
    """The thrust of the recovery law."""
    aim = add(_aim(rules, state[0], load(rules.slot)), load(rules.hold), 1.0 / NOMINAL_GAINS[0])
    return _fly(scale(aim, -1.0), state[1], NOMINAL_GAINS, rules)
