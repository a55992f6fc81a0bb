"""Multilinear lookups in a value grid, as kernels."""

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import kernel
from shields.reach.grid import Grid
from shields.reach.stencil import Singles

# No "nnan": the clamp in `_cell` must see a NaN.
_inlined = kernel(fastmath={"contract"}, forceinline=True)


def frame_of(grid: Grid) -> Floats:
    """What a lookup needs of a grid: its four lows, four highs and four inverse spacings."""
    return np.concatenate([grid.low, grid.high, 1 / grid.spacing])


@_inlined
def inside(frame: Floats, x: float, y: float, vx: float, vy: float) -> bool:
    """Whether a state is on the grid, edges included. NaN is not."""
    above = (x >= frame[0]) & (y >= frame[1]) & (vx >= frame[2]) & (vy >= frame[3])
    return above & (x <= frame[4]) & (y <= frame[5]) & (vx <= frame[6]) & (vy <= frame[7])


@_inlined
def _cell(frame: Floats, axis: int, nodes: int, coordinate: float) -> tuple[int, np.float32]:
    """The cell that holds a coordinate, and how far across it that is. NaN gives the first."""
    place = (coordinate - frame[axis]) * frame[8 + axis]
    place = place if place > 0.0 else 0.0
    place = place if place < nodes - 1.0 else nodes - 1.0
    cell = min(int(place), nodes - 2)
    return cell, np.float32(place - cell)


@_inlined
def _mix(a: np.float32, b: np.float32, share: np.float32) -> np.float32:
    return a + share * (b - a)


@_inlined
def _square(values: Singles, at: int, cell: tuple[int, int, np.float32, np.float32]) -> np.float32:
    """The value at one node of position. `cell` is the velocity's two strides and two shares."""
    (dk, dm, r, s), flat = cell, values.flat
    slow = _mix(flat[at], flat[at + dm], s)
    return _mix(slow, _mix(flat[at + dk], flat[at + dk + dm], s), r)


@_inlined
def interpolate(
    values: Singles, frame: Floats, layer: int, x: float, y: float, vx: float, vy: float
) -> float:
    """One layer's value at a state, which is first clamped to the grid."""
    i, p = _cell(frame, 0, values.shape[0], x)
    j, q = _cell(frame, 1, values.shape[1], y)
    k, r = _cell(frame, 2, values.shape[2], vx)
    m, s = _cell(frame, 3, values.shape[3], vy)
    # One offset and four strides: LLVM would work out each node's address from its five indices.
    _, ny, nvx, nvy, layers = values.shape
    dm, dk, dj, di = layers, nvy * layers, nvx * nvy * layers, ny * nvx * nvy * layers
    at = i * di + j * dj + k * dk + m * dm + min(max(layer, 0), layers - 1)
    cell = dk, dm, r, s
    behind = _mix(_square(values, at, cell), _square(values, at + dj, cell), q)
    ahead = _mix(_square(values, at + di, cell), _square(values, at + di + dj, cell), q)
    return np.float64(_mix(behind, ahead, p))


@_inlined
def best_of_four(
    values: Singles, frame: Floats, first: int, x: float, y: float, vx: float, vy: float
) -> tuple[float, int]:
    """The greatest value of a grid's four laws, and its law. `first` wins a tie."""
    sign, third, fourth = (-1.0, 1, 0) if values.shape[4] == 2 else (1.0, 2, 3)
    laws = (
        interpolate(values, frame, 0, x, y, vx, vy),
        interpolate(values, frame, 1, x, y, vx, vy),
        interpolate(values, frame, third, sign * x, sign * y, sign * vx, sign * vy),
        interpolate(values, frame, fourth, sign * x, sign * y, sign * vx, sign * vy),
    )
    most, choice = -np.inf, first
    for flip in range(4):
        if laws[first ^ flip] > most:
            most, choice = laws[first ^ flip], first ^ flip
    return most, choice


@kernel
def best(values: Singles, frame: Floats, states: Floats, out: Floats) -> None:
    """Write the greatest value over the layers, and their mirror images if there are two."""
    layers = values.shape[4]
    for row in range(len(states)):
        x, y, vx, vy = states[row, 0], states[row, 1], states[row, 2], states[row, 3]
        most = -np.inf
        for law in range(1 if layers == 1 else 4):
            sign = 1.0 if law < layers else -1.0
            layer = law if law < layers else 3 - law
            value = interpolate(values, frame, layer, sign * x, sign * y, sign * vx, sign * vy)
            most = max(most, value)
        out[row] = most
