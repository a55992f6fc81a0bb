"""The solver's inner loops: one Runge-Kutta stage of the HJI equation, with WENO5 slopes.

A field has the shape (vx, vy, plane), where a plane is every (x, y), flattened, and each of the
four axes has a border. Within a plane the velocity is constant, so the upwind side usually is
too. Each loop then runs over long contiguous slices with no branch, which LLVM vectorises.
"""

import numpy as np
from numpy.typing import NDArray

from hcwgym.core.jit import Record, kernel, on_all_cores
from shields.reach.grid import BORDER

Singles = NDArray[np.float32]
Single = np.float32

# One axis of one plane. Its speed at each node, in cells per step, is `offset` plus a `row` of a
# table, and the players add up to ±`play`. `side` is the sign of all those speeds, or else zero.
FLOW = np.dtype([("row", "i4"), ("side", "i4"), ("offset", "f4"), ("play", "f4")])

# No reassociation: a result must not depend on how the compiler splits a loop.
_fast = kernel(fastmath={"contract", "nnan", "ninf", "nsz"})
_ZERO = np.float32(0)
_EPSILON = np.float32(1e-3)  # roughness that counts as smooth, for values in units of a cell


@_fast
def _roughness(bend: Single, slope: Single) -> Single:
    return bend * bend + (Single(3 / 13) * slope * slope + _EPSILON)


@_fast
def weno(d0: Single, d1: Single, d2: Single, d3: Single, d4: Single) -> Single:
    """The slope at a node from five successive differences, where `d2` is on its upwind side.

    This is Jiang and Peng's form with the WENO-Z weights, brought over one denominator.
    """
    a, b, c, d = d1 - d0, d2 - d1, d3 - d2, d4 - d3
    ab, bc, cd = a - b, b - c, c - d
    far = _roughness(ab, a - Single(3) * b)
    mid = _roughness(bc, b + c)
    near = _roughness(cd, Single(3) * c - d)
    gap = abs(far - near)
    w_far = (far + gap) * (mid * near)
    w_mid = (mid + gap) * (far * near)
    w_near = (near + gap) * (far * mid)
    total = w_far + Single(6) * w_mid + Single(3) * w_near
    blend = (w_far * (ab - bc) + Single(1.5) * w_near * (bc - cd)) / total
    return d2 + Single(1 / 3) * (c + Single(0.5) * b - blend)


@_fast
def _one_sided(
    out: Singles, field: Singles, at: int, stride: int, speeds: Singles, flow: Record
) -> None:
    """Add one axis's Hamiltonian to `out`, where every speed points the same way."""
    step = stride * flow.side
    u0, u1, u2 = field[at + 3 * step :], field[at + 2 * step :], field[at + step :]
    u3, u4, u5 = field[at:], field[at - step :], field[at - 2 * step :]
    offset, play, side = flow.offset, flow.play, Single(flow.side)
    for i in range(out.size):
        slope = weno(u0[i] - u1[i], u1[i] - u2[i], u2[i] - u3[i], u3[i] - u4[i], u4[i] - u5[i])
        out[i] += side * (speeds[i] + offset) * slope + play * abs(slope)


@_fast
def _two_sided(
    out: Singles, field: Singles, at: int, stride: int, speeds: Singles, flow: Record
) -> None:
    """Add one axis's Godunov Hamiltonian to `out`: the best speed, each upwinded its own way."""
    u0, u1, u2 = field[at - 3 * stride :], field[at - 2 * stride :], field[at - stride :]
    u3, u4 = field[at:], field[at + stride :]
    u5, u6 = field[at + 2 * stride :], field[at + 3 * stride :]
    offset, play = flow.offset, abs(flow.play)
    sense = Single(1 if flow.play > 0 else -1)  # whoever is stronger maximises or minimises
    for i in range(out.size):
        d0, d1, d2 = u1[i] - u0[i], u2[i] - u1[i], u3[i] - u2[i]
        d3, d4, d5 = u4[i] - u3[i], u5[i] - u4[i], u6[i] - u5[i]
        behind, ahead = sense * weno(d0, d1, d2, d3, d4), sense * weno(d5, d4, d3, d2, d1)
        low, high = speeds[i] + (offset - play), speeds[i] + (offset + play)
        at_low = low * (ahead if low > _ZERO else behind)
        at_high = high * (ahead if high > _ZERO else behind)
        best = at_low if at_low > at_high else at_high
        stand_still = (low * high < _ZERO) & (best < _ZERO)
        out[i] += sense * (_ZERO if stand_still else best)


@_fast
def _extend(field: Singles, edge: int, step: int, count: int) -> None:
    """Continue `count` values from `edge` in a straight line across the border."""
    last, inner = field[edge:], field[edge - step :]
    for k in range(1, BORDER + 1):
        beyond = field[edge + k * step :]
        for i in range(count):
            beyond[i] = last[i] + Single(k) * (last[i] - inner[i])


@_fast
def _advance(
    first: int,
    stop: int,
    fields: Singles,
    start: int,
    old: int,
    new: int,
    share: float,
    floor: float,
    ceiling: Singles,
    flows: Record,
    table: Singles,
    nx: int,
    ny: int,
) -> None:
    """On each plane, `new = start + share · (old + H(old) − start)`, kept within its bounds.

    `start`, `old` and `new` are indices of `fields`. The plane's own border is filled too.
    """
    nvy, plane, pitch = flows.shape[1], fields.shape[3], ny + 2 * BORDER
    strides = (pitch, 1, fields.shape[2] * plane, plane)
    volume = fields.shape[1] * strides[2]
    flat, count, weight, least = fields.reshape(-1), table.shape[1], Single(share), Single(floor)
    for index in range(first, stop):
        i, j = index // nvy, index % nvy
        at = (i + BORDER) * strides[2] + (j + BORDER) * plane + BORDER * pitch + BORDER
        source, target = old * volume + at, new * volume + at
        before, current = flat[start * volume + at :], flat[source:]
        out = flat[target : target + count]
        for k in range(count):
            out[k] = current[k] - before[k]
        for axis in range(4):
            flow = flows[i, j, axis]
            if flow.side:
                _one_sided(out, flat, source, strides[axis], table[flow.row], flow)
            else:
                _two_sided(out, flat, source, strides[axis], table[flow.row], flow)
        for k in range(count):
            value = before[k] + weight * out[k]
            value = value if value > least else least
            out[k] = value if value < ceiling[k] else ceiling[k]
        for row in range(nx):
            left, right = target + row * pitch, target + row * pitch + ny - 1
            fall, rise = flat[left] - flat[left + 1], flat[right] - flat[right - 1]
            for k in range(1, BORDER + 1):
                flat[left - k] = flat[left] + Single(k) * fall
                flat[right + k] = flat[right] + Single(k) * rise
        _extend(flat, target - BORDER, -pitch, pitch)
        _extend(flat, target - BORDER + (nx - 1) * pitch, pitch, pitch)


@_fast
def _surround(first: int, stop: int, field: Singles, mirror: int, nx: int, ny: int) -> None:
    """Fill the border planes: first at both ends of each vx row, then of each vy column.

    If only half of the vx rows are held, `mirror` is the row whose image lies next below them.
    """
    rows, columns, plane = field.shape[0] - 2 * BORDER, field.shape[1] - 2 * BORDER, field.shape[2]
    pitch, stride = ny + 2 * BORDER, field.shape[1] * plane
    flat, count = field.reshape(-1), nx * pitch - 2 * BORDER
    origin = BORDER * (stride + plane + pitch + 1)
    for index in range(first, stop):
        line, upper = index // 2, index % 2
        column = line - rows
        if column < 0:
            edge = origin + line * stride + upper * (columns - 1) * plane
            _extend(flat, edge, plane if upper else -plane, count)
        elif upper or mirror < 0:
            edge = origin + column * plane + upper * (rows - 1) * stride
            _extend(flat, edge, stride if upper else -stride, count)
        else:
            for k in range(BORDER):
                image = flat[origin + column * plane - (k + 1) * stride :]
                source = flat[origin + (columns - 1 - column) * plane + (mirror + k) * stride :]
                for i in range(count):
                    image[i] = source[np.uint64(count - 1 - i)]


advance = on_all_cores(_advance, least=64)
surround = on_all_cores(_surround, least=32)
