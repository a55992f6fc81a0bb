"""When a craft that holds one corner thrust is out for good.

Each function takes the `origin` of the last phase: the state from which that thrust, held from
time zero, gives the same path.
"""

import math

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import hcw
from hcwgym.physics.vectors import ZERO, State, Vector, corner, norm, scale
from shields.proof import pieces
from shields.proof.tube import Nodes

# An orbit slower than this takes 200 million years, and counts as free space.
SLOWEST = 1e-15


@inline
def time(proof: Record, disturbance: float, origin: State, thrust: Vector, radius: float) -> float:
    """A time past which |x| stays above `radius`, for every disturbance. NaN may mean never.

    The bound is σx ≥ level + slope·t + curve·t², where σ is the side that the thrust leads to.
    """
    (x, y, _), (vx, vy, _) = origin
    n, ux, uy = proof.mean_motion, thrust[0], thrust[1]
    if n < SLOWEST:
        side = math.copysign(1.0, ux)
        level, slope = side * x - proof.position_error, side * vx - proof.velocity_error
        curve = 0.5 * (abs(ux) - disturbance)
    else:  # a forward thrust raises the orbit, and a higher orbit falls behind
        side, per = -math.copysign(1.0, ux), 1.0 / n
        sine, cosine = (
            6.0 * y + (4.0 * vx + 2.0 * uy * per) * per,
            (2.0 * vy - 4.0 * ux * per) * per,
        )
        level = side * (x - cosine) - math.sqrt(sine * sine + cosine * cosine)
        level -= (
            7.0 * proof.position_error
            + (8.0 * proof.velocity_error + 2.8 * disturbance * per) * per
        )
        slope = -side * (6.0 * n * y + 3.0 * vx + 2.0 * uy * per)
        slope -= (
            6.0 * n * proof.position_error + 3.0 * proof.velocity_error + 2.0 * disturbance * per
        )
        curve = 1.5 * (abs(ux) - disturbance)
    # The allowance keeps rounding from hiding a root.
    square = (1.0 + 1e-9) * slope * slope - 4.0 * curve * (level - 1e-9 * abs(level) - radius)
    return 0.0 if square < 0.0 else (math.sqrt(square) - slope) / (2.0 * curve)


@inline
def outruns(node: Record, index: int, distance: float, speed: float) -> bool:
    """Whether corner `index` clears the rest of the table, from any origin this near and slow."""
    return node.outrun[index, 0] * distance + node.outrun[index, 1] * speed < 1.0


@inline
def size(origin: State, margin: float) -> tuple[float, float]:
    """What `outruns` takes of an origin."""
    return norm(origin[0]) + margin, norm(origin[1])


def coasting_gains(n: float, times: Floats) -> Floats:
    """The most that a metre, and a metre a second, at the start move the craft up to each time."""
    angle = n * times
    gains = 1 + angle * np.minimum(3.5 * angle, 10), times * np.minimum(1 + 3 * angle, 6)
    return np.stack(gains, axis=-1)


@kernel
def _clearances(proofs: Record, nodes: Nodes, out: Floats) -> None:
    """How far each piece of each corner's tube, from rest at Player 2, is outside the keep-out."""
    proof, rest = proofs[0], (ZERO, ZERO)
    for index in range(1 << proof.dimensions):
        thrust = scale(corner(index, proof.dimensions), proof.max_thrust)
        for at in range(len(nodes) - 1):
            first, last = nodes[at], nodes[at + 1]
            here, there = (
                hcw.advance(first.flow, rest, thrust),
                hcw.advance(last.flow, rest, thrust),
            )
            sag = pieces.sag(proof, last, here, last.time - first.time)
            clear = pieces.distance(
                proof.dimensions, first, last, here[0], there[0], math.inf, True
            )
            out[at, index] = (1.0 - 1e-6) * clear - sag - proof.radius


def tabulate(proof: np.ndarray, nodes: Nodes) -> None:
    """Fill in the nodes' `outrun`."""
    clearances = np.zeros((len(nodes) - 1, 8))
    _clearances(proof, nodes, clearances)
    gains = coasting_gains(proof["mean_motion"][0], nodes["time"][1:])
    with np.errstate(divide="ignore"):
        shares = gains[:, None] / np.where(clearances > 0, clearances, 0.0)[..., None]
    nodes["outrun"][:-1] = np.maximum.accumulate(shares[::-1])[::-1]
    nodes["outrun"][-1] = np.inf
