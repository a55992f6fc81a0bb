"""The kinds of reachable set, and how Player 1 thrusts in each layer of one."""

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.game import Game
from shields.laws import ESCAPE_MODES, EVASIVE_GAINS, WAYPOINTS, pd
from shields.reach.grid import MOST_PUSH, Grid

FULL_GAMES = ("brt", "brs")
# The best of four laws. Law 3 − k is the mirror image of law k.
BEST_OF = {
    "corners": ("++", "-+", "+-", "--"),
    "escapes": ("climb", "brake", "accelerate", "descend"),
}
KINDS = (*FULL_GAMES, *BEST_OF, *ESCAPE_MODES)


def layer_laws(kind: str, grid: Grid) -> tuple[str, ...]:
    """The law of each stored layer. A symmetric grid holds two of four: −X gives the others."""
    laws = BEST_OF.get(kind, (kind,))
    return laws[:2] if grid.symmetric else laws


def strengths(game: Game, law: str, push: float) -> tuple[float, float]:
    """The limits of Player 1's thrust and of Player 2's `push`, as `law` is solved.

    Both pushing one way sets the time step. So in a corner game Player 1 cancels whatever push
    exceeds `MOST_PUSH` authorities. It is free to do so: the value stays a lower bound.
    """
    net = game.max_thrust - push
    if law not in BEST_OF["corners"] or net <= 0 or push <= MOST_PUSH * net:
        return game.max_thrust, push
    return (MOST_PUSH + 1) * net, MOST_PUSH * net


def thrust(
    game: Game, law: str, limit: float, axis: int, positions: Floats, speeds: Floats
) -> Floats:
    """What `law` fixes of the thrust on `axis`, for each speed (row) and position (column)."""
    if law in ESCAPE_MODES:
        offsets = positions - WAYPOINTS[ESCAPE_MODES.index(law)][axis] * game.keep_out
        rows = [[pd(p, v, EVASIVE_GAINS, limit) for p in offsets] for v in speeds]
        return np.array(rows)
    sign = 0.0 if law in FULL_GAMES else 1.0 if law[axis] == "+" else -1.0
    return np.full((len(speeds), len(positions)), sign * limit)
