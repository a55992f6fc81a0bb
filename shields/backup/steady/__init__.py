"""Steady thrust: flee at full thrust for ever, on an endless tank. This is the paper's game."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hcwgym.core.jit import record
from hcwgym.game import Game, authority, time_scale
from hcwgym.physics import dodge, hcw
from hcwgym.tasks import AREA
from shields.backup import disturbances, legs, tube
from shields.backup.base import PLAN, Backup
from shields.backup.steady import kernels, terminal
from shields.backup.steady.escapes import SWITCHES
from shields.model_error import ModelError
from shields.reach import ValueGrid
from shields.reach.cache import cached
from shields.settings import ShieldSettings

# The stored escape's two corners, and the best corner of the last state, by its value.
_PLAN = np.dtype([*PLAN, ("first", "i8"), ("last", "i8"), ("optimal", "i8")])
_NO_VALUES = np.zeros((2, 2, 2, 2, 2), np.float32)
_NO_FRAME = np.full(12, np.nan)  # nothing is inside NaN
_STRONG = 1.3 * AREA  # keep-out radii within which a strong craft's net thrust beats the orbit
_LONGEST = 6000  # of the widest pieces: the time that an escape may take to be out for good
_FARTHEST = 1e6  # keep-out radii, in free space


class SteadyThrust(Backup):
    """Escapes by corners of the thrust's box. The Hamilton-Jacobi value picks the corner."""

    search = staticmethod(kernels.search)
    follow = staticmethod(kernels.follow)

    def __init__(self, game: Game, settings: ShieldSettings, error: ModelError) -> None:
        super().__init__(game, settings, error)
        disturbances.check_authority(game)
        proof, nodes = _proof(game, disturbances.boxes(game, error))
        # Thrust error acts where a push does, so the value counts it as one.
        pushes = disturbances.boxes(game, error._replace(acceleration=0.0))
        alone = [replace(game, max_disturbance=push) for push in pushes]
        given = isinstance(settings.grid, ValueGrid)  # then neighbours get the closed form
        grids: Any = [settings.grid, None] if given else [_default_grid(each) for each in alone]
        modes = cached(game, "escapes") if settings.evasion == "pd" else None
        lone = not (game.delay or game.neighbours)
        one_state = lone and not (game.position_error or game.velocity_error)
        guide = {
            "certify": int(settings.certify),
            "nearest": settings.correction == "nearest",
            "margin": settings.margin_in(game),
            "braking": [
                0.75 / authority(each) if grid and not game.delay else 0.0
                for each, grid in zip(alone, grids, strict=True)
            ],
            "step": hcw.flow(game.mean_motion, game.dt),
            "pushes": pushes,
            "frames": [grid.frame if grid else _NO_FRAME for grid in grids],
            "mode_frame": modes.frame if modes else _NO_FRAME,
            "dodge": dodge.table(alone[0]),
            "neighbour_dodge": dodge.table(alone[1]),
        }
        values = tuple(grid.values if grid else _NO_VALUES for grid in grids)
        self.tables = record(proof | guide), nodes, values, modes.values if modes else None
        self.blank, self.grid = np.zeros(1, _PLAN), grids[0]
        self.value = kernels.value_of_one if one_state else kernels.value
        by_value = (lone and _is_strong(alone[0])) or not settings.certify
        self.accept = kernels.accept_by_value if by_value else kernels.accept_by_check
        # Against a Player 2 with nearly all its thrust, a strong craft still evades by the value.
        self.no_start = "warn" if by_value and one_state else "refuse"
        if modes or guide["nearest"] or not settings.certify:
            self.correct = kernels.correct
        # The value knows nothing of a switch between neighbours, or of the weaker escape modes.
        self.probes = bool(modes) or (game.neighbours > 0 and settings.certify)


def _is_strong(game: Game) -> bool:
    return authority(game) >= _STRONG * game.keep_out * game.mean_motion**2


def _default_grid(game: Game) -> ValueGrid | None:
    """Where the orbit rivals the thrust, no grid that solves in seconds beats the closed form."""
    return cached(game, "corners") if _is_strong(game) and game.dimensions == 2 else None


@functools.lru_cache(maxsize=16)
def _proof(game: Game, boxes: tuple[float, float]) -> tuple[dict[str, Any], tube.Nodes]:
    """The constants that `escapes` reads, and its nodes. They are shared: do not write to them."""
    n, dt, net = game.mean_motion, game.dt, game.max_thrust - max(boxes)
    # Between nodes the whole thrust bends the path, and only the net thrust makes room for that.
    widest = min(0.1, 0.5 * math.sqrt(net / game.max_thrust))
    # A longer table only certifies more states.
    if n < legs.SLOWEST:
        end = 4 * math.sqrt(2 * _FARTHEST * game.keep_out / net)
    else:  # several times what `terminal.time` gives for a craft in the operating area
        angle = 8 * game.max_thrust / net + 2 * n * math.sqrt(AREA * game.keep_out / net)
        end = min(8 * math.pi + angle, _LONGEST * widest) / n
    times = tube.schedule(game, max(boxes), end + (game.delay + 1 + SWITCHES) * dt, widest)
    nodes, turn = tube.nodes(game, times), min(time_scale(game), 1 / n if n else math.inf)
    longest = max(6 * turn / dt, SWITCHES)
    switches = np.maximum(np.geomspace(longest / 60, longest, SWITCHES), np.arange(SWITCHES) + 1)
    rungs = np.searchsorted(times, 2 * turn * 1.4 ** np.arange(terminal.RUNGS))
    rungs = np.minimum(rungs, len(times) - 2)
    proof = legs.constants(game, nodes)
    return proof | {
        "boxes": boxes,
        "table_end": times[-1],
        "switches": switches.astype(np.int64),
        "switch_rewinds": hcw.flow(n, -dt * (game.delay + 1 + np.floor(switches))),
        "rungs": times[rungs],
        "losses": [terminal.losses(game, record(proof), nodes, box, rungs) for box in boxes],
    }, nodes
