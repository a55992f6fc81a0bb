"""A shield's settings, packed into the arrays that its kernels read."""

from typing import Any, NamedTuple, Self

import numpy as np

from hcwgym.game import Game
from hcwgym.physics import dodge, hcw
from shields.automaton import GUARDS, Automaton
from shields.proof import premises
from shields.reach import ValueGrid
from shields.reach.cache import cached

RULES = np.dtype(
    [(name, "i8") for name in ("dimensions", "certify", "pd_recovery", "pd_evasion", "nearest")]
    + [(name, "f8") for name in ("max_thrust", "max_disturbance", "keep_out")]
    + [("position_error", "f8"), ("velocity_error", "f8"), ("step", "f8", hcw.FLOW_SIZE)]
    + [("slot", "f8", 3), ("hold", "f8", 3), ("corner_frame", "f8", 12), ("escape_frame", "f8", 12)]
    + [("guards", GUARDS), ("dodge", dodge.DODGE), ("proof", premises.PROOF)]
)
_NO_VALUES = np.zeros((2, 2, 2, 2, 2), np.float32)


class Design(NamedTuple):
    """Everything that decides how a shield acts."""

    game: Game
    dynamics: str
    automaton: Automaton
    certify: bool
    evasion: str
    correction: str
    grid: ValueGrid | None  # None for the cached one


class Tables:
    """A design and its arrays. Copies share them, and a pickle holds the design alone."""

    def __init__(self, design: Design) -> None:
        self.design, game, automaton = design, design.game, design.automaton
        self.proof, self.nodes = premises.tables(game, design.dynamics)  # refuse before solving
        self.grid = design.grid
        if self.grid is None and game.dimensions == 2:
            self.grid = cached(game, "corners")
        escapes = cached(game, "escapes") if design.evasion == "pd" else None
        slot = np.pad(automaton.recovery_box.slot, (0, 3 - game.dimensions))
        values = vars(game) | {
            "certify": design.certify,
            "pd_recovery": automaton.recovery == "pd",
            "pd_evasion": escapes is not None,
            "nearest": design.correction == "nearest",
            "step": hcw.flow(game.mean_motion, game.dt),
            "slot": slot,
            # The thrust that keeps a craft at rest there. On the V-bar it takes none.
            "hold": game.mean_motion**2 * slot * [0, -3, 1],
            "corner_frame": self.grid.frame if self.grid else np.nan,  # nothing is inside NaN
            "escape_frame": escapes.frame if escapes else np.nan,
            "guards": automaton.pack(game),
            "dodge": dodge.table(game),
            "proof": self.proof[0],
        }
        self.rules = np.array([tuple(values[name] for name in RULES.names or ())], RULES)
        self.corners, self.escapes = (
            grid.values if grid else _NO_VALUES for grid in (self.grid, escapes)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> Any:
        return type(self), (self.design,)
