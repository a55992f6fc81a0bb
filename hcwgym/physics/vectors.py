"""Vectors and states as tuples, which numba keeps in registers.

Kernels always work in three dimensions. A planar game is one whose z and vz stay zero.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline

Vector = tuple[float, float, float]
State = tuple[Vector, Vector]  # position and velocity
ZERO = (0.0, 0.0, 0.0)


@inline
def add(a: Vector, b: Vector, times: float) -> Vector:
    """a + times · b."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@inline
def scale(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inline
def norm1(a: Vector) -> float:
    return abs(a[0]) + abs(a[1]) + abs(a[2])


@inline
def largest(a: Vector) -> float:
    return max(abs(a[0]), abs(a[1]), abs(a[2]))


@inline
def clip(a: Vector, limit: float) -> Vector:
    return (
        min(max(a[0], -limit), limit),
        min(max(a[1], -limit), limit),
        min(max(a[2], -limit), limit),
    )


@inline
def corner(index: int, dimensions: int) -> Vector:
    """A corner of the unit box. Bit k of `index` makes axis k negative."""
    z = 1.0 - 2.0 * (index >> 2 & 1) if dimensions == 3 else 0.0
    return 1.0 - 2.0 * (index & 1), 1.0 - 2.0 * (index >> 1 & 1), z


@inline
def corner_toward(a: Vector) -> int:
    """The index of the corner with the signs of `a`. Zero counts as positive."""
    return (a[0] < 0) + 2 * (a[1] < 0) + 4 * (a[2] < 0)


@inline
def read(rows: Floats, row: int, start: int, dimensions: int) -> Vector:
    z = rows[row, start + 2] if dimensions == 3 else 0.0
    return rows[row, start], rows[row, start + 1], z


@inline
def write(rows: Floats, row: int, start: int, dimensions: int, a: Vector) -> None:
    rows[row, start], rows[row, start + 1] = a[0], a[1]
    if dimensions == 3:
        rows[row, start + 2] = a[2]


@inline
def read_state(rows: Floats, row: int, dimensions: int) -> State:
    return read(rows, row, 0, dimensions), read(rows, row, dimensions, dimensions)


@inline
def get(flat: Floats, index: int, dimensions: int) -> Vector:
    """Vector number `index` of a flat array."""
    at = index * dimensions
    return flat[at], flat[at + 1], flat[at + 2] if dimensions == 3 else 0.0


@inline
def put(flat: NDArray[np.floating], index: int, dimensions: int, a: Vector) -> None:
    at = index * dimensions
    flat[at], flat[at + 1] = a[0], a[1]
    if dimensions == 3:
        flat[at + 2] = a[2]


@inline
def get_state(flat: Floats, index: int, dimensions: int) -> State:
    """The part of a flat state that is relative to object `index`. Player 2 is object 0."""
    return get(flat, 2 * index, dimensions), get(flat, 2 * index + 1, dimensions)


@inline
def put_state(flat: Floats, index: int, dimensions: int, state: State) -> None:
    put(flat, 2 * index, dimensions, state[0])
    put(flat, 2 * index + 1, dimensions, state[1])


@inline
def get_lane(lanes: Floats, index: int, lane: int, dimensions: int) -> Vector:
    """Vector number `index` of one env, in a (vectors, 3, envs) array."""
    z = lanes[index, 2, lane] if dimensions == 3 else lanes.dtype.type(0)
    return lanes[index, 0, lane], lanes[index, 1, lane], z


@inline
def put_lane(lanes: Floats, index: int, lane: int, dimensions: int, a: Vector) -> None:
    lanes[index, 0, lane], lanes[index, 1, lane] = a[0], a[1]
    if dimensions == 3:
        lanes[index, 2, lane] = a[2]


@inline
def load(field: Floats) -> Vector:
    return field[0], field[1], field[2]


@inline
def load_state(field: Floats) -> State:
    """The state in a record's (2, 3) field."""
    return load(field[0]), load(field[1])


@inline
def store_state(field: Floats, state: State) -> None:
    write(field, 0, 0, 3, state[0])
    write(field, 1, 0, 3, state[1])
