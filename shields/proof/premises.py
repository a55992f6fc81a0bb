"""Turn a game into the tables that the escape check reads, or say why it cannot be certified."""

import functools
import math
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import kernel
from hcwgym.game import Game
from hcwgym.physics.vectors import read_state
from shields.proof import check, monitor, outward, tube
from shields.proof.model_error import model_error

PROOF = np.dtype(
    [("dimensions", "i8"), ("switch", "i8")]  # the node at which the first step ends
    + [(name, "f8") for name in ("mean_motion", "max_thrust", "dt", "radius")]
    + [(name, "f8") for name in ("position_error", "velocity_error")]  # as Euclidean lengths
    + [("range", "f8"), ("speed_limit", "f8")]
    + [("outward", outward.OUTWARD), ("limits", "f8", monitor.SHAPE)]
)
_ROUNDING = 1e-6  # of the keep-out


@functools.lru_cache(maxsize=32)
def tables(game: Game, dynamics: str) -> tuple[np.ndarray, np.ndarray]:
    """A one-element `PROOF` array and the tube's nodes. They are shared: do not write to them."""
    error = model_error(game, dynamics)
    _check_authority(game, dynamics, error.acceleration)
    disturbance = game.max_disturbance + error.acceleration
    n, net, root = game.mean_motion, game.max_thrust - disturbance, math.sqrt(game.dimensions)
    radius = game.keep_out * (1 + _ROUNDING)
    last = outward.constants(game, disturbance, radius)
    # Long enough to brake or to pass from anywhere in range. The orbit soon curls a held thrust.
    horizon = 2 * math.sqrt(2 * last["outer"] / net) + 4 * game.velocity_error / net
    nodes = tube.nodes(game, disturbance, min(horizon, 3 / n if n else math.inf) + 2 * game.dt)
    values = {
        "dimensions": game.dimensions,
        "switch": np.argmax(nodes["steps"] == 1),
        "mean_motion": n,
        "max_thrust": game.max_thrust,
        "dt": game.dt,
        "radius": radius,
        "position_error": game.position_error * root,
        "velocity_error": game.velocity_error * root,
        "range": min(float(last["outer"]), error.radius),
        "speed_limit": error.speed,
        "outward": last,
        "limits": monitor.limits(game, disturbance),
    }
    proof = np.array([tuple(values[name] for name in PROOF.names or ())], PROOF)
    if game.position_error or game.velocity_error:
        _check_navigation(game, proof, nodes)
    return proof, nodes


@kernel
def _certify(proofs: Any, nodes: Any, states: Floats, out: Any) -> None:
    proof = proofs[0]
    for row in range(len(states)):
        out[row] = check.certified(proof, nodes, read_state(states, row, proof.dimensions))


def certified(proof: np.ndarray, nodes: np.ndarray, states: Floats) -> np.ndarray:
    """Whether each row of `states` is in range and has a verified escape."""
    out = np.empty(len(states), np.bool_)
    _certify(proof, nodes, states, out)
    return out


def _check_authority(game: Game, dynamics: str, error: float) -> None:
    if game.max_disturbance >= game.max_thrust:
        raise ValueError(
            f"No shield exists for max_disturbance={game.max_disturbance:g} with "
            f"max_thrust={game.max_thrust:g}: a Player 2 as strong as Player 1 can cancel every "
            "escape. Make max_disturbance the smaller, or use the bare env."
        )
    if game.max_disturbance + error >= game.max_thrust:
        raise ValueError(
            f"With dynamics={dynamics!r} the model error over the operating area may reach "
            f"{error:.3g} m/s², which leaves no net authority: max_thrust − max_disturbance is "
            f"{game.max_thrust - game.max_disturbance:.3g} m/s². Raise max_thrust or cut keep_out."
        )


def _check_navigation(game: Game, proof: np.ndarray, nodes: np.ndarray) -> None:
    """Refuse an error under which not even a craft at rest, where tasks start, is certified."""
    rest = np.zeros((4 * tube.QUARTER // 16, 2 * game.dimensions))
    rest[:, :2] = tube.DIRECTIONS[::16] * game.keep_out
    if not any(certified(proof, nodes, rest * radii).any() for radii in (6, 4, 2, 1.5, 1.1)):
        raise ValueError(
            f"The navigation error (position_error={game.position_error:g} m, "
            f"velocity_error={game.velocity_error:g} m/s) is too large to certify any start: no "
            "state at rest within 6 keep-out radii has a verified escape. Lower the error bounds, "
            "or dt if one step's thrust moves the craft by a keep-out radius."
        )
