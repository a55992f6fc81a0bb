"""Both satellites in two-body gravity, with or without J2.

Player 2 flies its orbit in an inertial frame. Player 1 is carried as an offset from it, and
reported in Player 2's rotating frame: x along-track, y radial, and z = x × y.
"""

import math

from hcwgym.core.earth import MU, RADIUS
from hcwgym.core.jit import inline, kernel
from hcwgym.physics.vectors import State, Vector, add, cross, dot, norm, scale

Axes = tuple[Vector, Vector, Vector]
Pair = tuple[State, State]  # Player 2, and Player 1's offset from it, both inertial


def orbit_radius(mean_motion: float) -> float:
    """The radius of the circular Earth orbit with this mean motion."""
    if mean_motion == 0:
        raise ValueError('mean_motion=0 is no orbit. Give it in rad/s, or use dynamics="hcw".')
    radius = (MU / mean_motion**2) ** (1 / 3)
    if radius <= RADIUS:
        raise ValueError(
            f"mean_motion={mean_motion:g} rad/s is an orbit {(RADIUS - radius) / 1e3:,.0f} km "
            f"below the Earth's surface. Use less than {math.sqrt(MU / RADIUS**3):.6f}, "
            "or Game.from_orbit."
        )
    return radius


def at_node(mean_motion: float, inclination: float) -> State:
    """Player 2 at its ascending node, with the speed of a circular two-body orbit."""
    radius = orbit_radius(mean_motion)
    speed = mean_motion * radius
    return (radius, 0.0, 0.0), (0.0, speed * math.cos(inclination), speed * math.sin(inclination))


@kernel
def _gravity(position: Vector, j2: float) -> Vector:
    inverse = 1.0 / dot(position, position)
    bulge = 1.5 * j2 * RADIUS * RADIUS * inverse
    pull = -MU * inverse * math.sqrt(inverse)
    level = pull * (1.0 + bulge * (1.0 - 5.0 * position[2] ** 2 * inverse))
    return level * position[0], level * position[1], (level + 2.0 * pull * bulge) * position[2]


@kernel
def _axes(chief: State) -> Axes:
    radial = scale(chief[0], 1.0 / norm(chief[0]))
    south = cross(chief[1], chief[0])
    south = scale(south, 1.0 / norm(south))
    return cross(radial, south), radial, south


@kernel
def _spin(chief: State, j2: float) -> Vector:
    """The frame's angular velocity. J2 pulls out of the orbit plane, which rolls the frame."""
    position, momentum = chief[0], cross(chief[0], chief[1])
    roll = dot(_gravity(position, j2), momentum) / dot(momentum, momentum)
    return add(scale(momentum, 1.0 / dot(position, position)), position, roll)


@inline
def _outward(axes: Axes, a: Vector) -> Vector:
    return add(add(scale(axes[0], a[0]), axes[1], a[1]), axes[2], a[2])


@inline
def _inward(axes: Axes, a: Vector) -> Vector:
    return dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)


@kernel
def _rates(pair: Pair, push: Vector, j2: float) -> Pair:
    chief, offset = pair
    pull = _gravity(chief[0], j2)
    tide = add(_gravity(add(chief[0], offset[0], 1.0), j2), pull, -1.0)
    return (chief[1], pull), (offset[1], add(tide, _outward(_axes(chief), push), 1.0))


@kernel
def _moved(pair: Pair, rates: Pair, time: float) -> Pair:
    return (
        (add(pair[0][0], rates[0][0], time), add(pair[0][1], rates[0][1], time)),
        (add(pair[1][0], rates[1][0], time), add(pair[1][1], rates[1][1], time)),
    )


@kernel
def advance(chief: State, state: State, push: Vector, time: float, j2: float) -> Pair:
    """Player 2's inertial state and the relative state, after one Runge-Kutta step."""
    axes = _axes(chief)
    position = _outward(axes, state[0])
    velocity = add(_outward(axes, state[1]), cross(_spin(chief, j2), position), 1.0)
    start = (chief, (position, velocity))
    end, stage = start, start
    for weight, lead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        rates = _rates(stage, push, j2)
        end, stage = _moved(end, rates, weight * time), _moved(start, rates, lead * time)
    chief, (position, velocity) = end
    axes = _axes(chief)
    velocity = add(velocity, cross(_spin(chief, j2), position), -1.0)
    return chief, (_inward(axes, position), _inward(axes, velocity))
