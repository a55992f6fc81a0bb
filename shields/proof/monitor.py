"""Notice a state that the last step could not have reached."""

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline
from hcwgym.game import Game
from hcwgym.physics.vectors import State, add, norm1
from shields.proof import tube

# On each axis, these mixes of position and of velocity × dt bound what one step can reach.
_MIXES = ((1.0, 0.0), (1.0, -0.5), (1.0, -1.0), (0.0, 1.0))
SHAPE = (len(_MIXES), 3)
_ROUNDING = 3e-7  # a state may have been through float32


def limits(game: Game, disturbance: float) -> Floats:
    """How far each mix can be from its prediction, in metres."""
    rows = np.kron(np.multiply(_MIXES, [1.0, game.dt]), np.eye(3)).astype(np.float64)
    reached = tube.support(game, disturbance, np.linspace(0, game.dt, 9), rows)[-1]
    errors = np.repeat([game.position_error, game.velocity_error], 3)  # of the new estimate
    return (reached + np.abs(rows) @ errors).reshape(SHAPE)


@inline
def expected(proof: Record, kind: int, predicted: State, state: State) -> bool:
    """Whether `state` is within the declared disturbance and error of the nominal `predicted`.

    `kind` is 0 for Player 2 and 1 for a neighbour.
    """
    p, v = add(state[0], predicted[0], -1.0), add(state[1], predicted[1], -1.0)
    slack = _ROUNDING * (norm1(predicted[0]) + proof.dt * norm1(predicted[1]) + proof.radius)
    within = True
    for mix in range(len(_MIXES)):
        a, b, limit = _MIXES[mix][0], _MIXES[mix][1] * proof.dt, proof.limits[kind, mix]
        within &= abs(a * p[0] + b * v[0]) <= limit[0] + slack
        within &= abs(a * p[1] + b * v[1]) <= limit[1] + slack
        within &= abs(a * p[2] + b * v[2]) <= limit[2] + slack
    return within
