"""Which craft are near each other, found on a grid of cells in constant time for each."""

import math

import numpy as np
from numpy.typing import NDArray

from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline, kernel
from hcwgym.physics import vectors as vec

Indices = NDArray[np.int64]
_FARTHEST = 2.0**40  # cells. Clipping to this keeps neighbours in adjacent cells.


def neighbours(states: Floats, radii: Floats, craft: int) -> tuple[Indices, Indices]:
    """The pairs of one fleet that are no farther apart than their two `radii` together.

    Each run of `craft` rows is a fleet. Row i's neighbours are `others[first[i] : first[i + 1]]`.

    Returns:
        `first` and `others`.
    """
    first, room = np.empty(len(states) + 1, np.int64), min(craft, 16) * len(states)
    heads, cells = np.empty(2 << craft.bit_length(), np.int64), np.empty((craft, 3), np.int64)
    while True:
        others = np.empty(room, np.int64)
        _search(states, radii, heads, cells, first, others)
        if first[-1] <= room:
            return first, others
        room = int(first[-1])


@inline
def _bucket(x: int, y: int, heads: Indices) -> int:
    return (x * 7 + y) & (len(heads) - 1)


@kernel
def _search(
    states: Floats, radii: Floats, heads: Indices, cells: Indices, first: Indices, others: Indices
) -> None:
    """The cells are squares of the orbit plane. A row of `cells` is x, y and the bucket's next."""
    craft, axes, found = len(cells), states.shape[1] // 2, 0
    for base in range(0, len(states), craft):
        width = 1e-300
        for row in range(base, base + craft):
            width = max(width, 2.0 * radii[row])
        for bucket in range(len(heads)):
            heads[bucket] = -1
        for one in range(craft):
            for axis in range(2):
                cell = min(max(states[base + one, axis] / width, -_FARTHEST), _FARTHEST)
                cells[one, axis] = math.floor(cell)
            bucket = _bucket(cells[one, 0], cells[one, 1], heads)
            cells[one, 2], heads[bucket] = heads[bucket], one
        for one in range(craft):
            row = base + one
            first[row], here = found, vec.read(states, row, 0, axes)
            for x in range(cells[one, 0] - 1, cells[one, 0] + 2):
                for y in range(cells[one, 1] - 1, cells[one, 1] + 2):
                    other = heads[_bucket(x, y, heads)]
                    while other >= 0:
                        if other != one and cells[other, 0] == x and cells[other, 1] == y:
                            offset = vec.add(here, vec.read(states, base + other, 0, axes), -1.0)
                            if vec.dot(offset, offset) <= (radii[row] + radii[base + other]) ** 2:
                                if found < len(others):
                                    others[found] = base + other
                                found += 1
                        other = cells[other, 2]
    first[len(states)] = found


@kernel
def nearest(states: Floats, first: Indices, others: Indices, within: float, out: Indices) -> None:
    """Fill each row of `out` with its nearest neighbours `within` that distance, and then −1."""
    axes = states.shape[1] // 2
    for row in range(len(states)):
        here, last = vec.read(states, row, 0, axes), (-1.0, -1)
        for place in range(out.shape[1]):
            best = within * within, -1
            for at in range(first[row], first[row + 1]):
                offset = vec.add(here, vec.read(states, others[at], 0, axes), -1.0)
                rank = vec.dot(offset, offset), others[at]
                if last < rank < best:
                    best = rank
            out[row, place], last = best[1], best


def relative(states: Floats, seen: Indices, far: float) -> Floats:
    """(rows, seen, size): each state less those that it sees. A missing one is `far` off."""
    offsets = np.empty((*seen.shape, states.shape[1]))
    _subtract(states, np.ascontiguousarray(seen), far, offsets)
    return offsets


@kernel
def _subtract(states: Floats, seen: Indices, far: float, out: Floats) -> None:
    for row in range(len(seen)):
        for place, other in enumerate(seen[row]):
            for at in range(states.shape[1]):
                offset = states[row, at] - states[other, at]
                out[row, place, at] = offset if other >= 0 else 0.0 if at else far


def refuse_close(states: Floats, craft: int, least: float, why: str) -> None:
    """Raise ValueError, naming two craft of one fleet, if any are under `least` metres apart."""
    closest = np.empty((len(states), 1), np.int64)
    nearest(states, *neighbours(states, np.full(len(states), least / 2), craft), least, closest)
    for row in np.flatnonzero(closest >= 0).tolist():
        other = closest.item(row)
        distance = math.dist(*states[[row, other], : states.shape[1] // 2])
        raise ValueError(
            f"Craft {row % craft} and craft {other % craft} start {distance:,.1f} m apart, and "
            f"{why} {least:,.1f} m. Move one of them."
        )
