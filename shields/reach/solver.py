"""Solve the Hamilton-Jacobi-Isaacs equation of a game on a grid."""

import numpy as np

from hcwgym.core import checks
from hcwgym.game import Game, as_game
from shields.reach.grid import Grid, default_grid, default_horizon
from shields.reach.kinds import KINDS, layer_laws
from shields.reach.march import March
from shields.reach.progress import bar
from shields.reach.values import ValueGrid

MAX_STEPS = 1_000_000


def solve(
    game: Game,
    grid: Grid | None = None,
    horizon: float | None = None,
    *,
    kind: str = "brt",
    disturbance: bool = True,
    progress: bool | None = None,
) -> ValueGrid:
    """Solve for the clearance, in metres, that Player 1 can guarantee. Nothing is cached.

    Args:
        game: The physics. Of a three-dimensional game, the orbit plane is solved.
        grid: The states to cover. The default follows from the game.
        horizon: How far to look ahead, s. The default follows from the game.
        kind: "brt" for the least clearance within the horizon, or "brs" for the clearance at
            its end, both under optimal thrust. "climb", "descend", "brake" or "accelerate" for
            the tube under that escape mode's PD law, or "escapes" for the best of them.
            "corners" for the tube under the best constant full thrust.
        disturbance: Whether Player 2 pushes.
        progress: Whether to draw a bar on standard error. By default, only on a terminal.
    """
    game = as_game(game)
    kind = checks.choice("kind of set", kind, KINDS)
    grid = default_grid(game, kind) if grid is None else grid
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a shields.Grid(low, high, shape), got {grid!r}.")
    horizon = default_horizon(game) if horizon is None else horizon
    horizon = checks.number("horizon", horizon, zero=True)
    disturbance = checks.flag("disturbance", disturbance)
    push = game.max_disturbance if disturbance else 0.0
    marches = [March(game, grid, horizon, law, push) for law in layer_laws(kind, grid)]
    steps = sum(march.steps for march in marches)
    if steps > MAX_STEPS:
        raise ValueError(
            f"A horizon of {horizon:g} s on this grid would need {steps:,} time steps, and the "
            f"limit is {MAX_STEPS:,}. Shorten the horizon or use wider cells."
        )
    with bar(f"Solving {kind}", steps, progress) as stepped:
        values = np.empty((*grid.shape, len(marches)), np.float32)
        for layer, march in enumerate(marches):
            march.run(values[..., layer], stepped)
    return ValueGrid(game, grid, horizon, kind, disturbance, values)
