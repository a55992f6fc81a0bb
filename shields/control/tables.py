"""A shield's settings, packed into the arrays that its kernels read."""

import functools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hcwgym.core.checks import Floats
from hcwgym.game import Game, authority
from hcwgym.physics import dodge, hcw
from shields.automaton import GUARDS, Automaton
from shields.control import clearance, search
from shields.proof import premises, tube
from shields.reach import ValueGrid
from shields.reach.cache import cached
from shields.settings import ShieldSettings

Flags = NDArray[np.bool_]

RULES = np.dtype(
    [(name, "i8") for name in ("dimensions", "objects", "delay", "certify")]
    + [(name, "i8") for name in ("pd_recovery", "pd_evasion", "nearest", "one_state")]
    + [(name, "f8") for name in ("max_thrust", "keep_out", "position_error", "velocity_error")]
    + [("spare", "f8"), ("braking", "f8")]  # for the two shortcuts past the grids
    + [("step", "f8", hcw.FLOW_SIZE), ("slot", "f8", 3), ("hold", "f8", 3)]
    + [("pushes", "f8", 2), ("frames", "f8", (2, 12)), ("mode_frame", "f8", 12)]
    + [("guards", GUARDS), ("dodge", dodge.DODGE), ("neighbour_dodge", dodge.DODGE)]
    + [("proof", premises.PROOF)]
)
_NO_VALUES = np.zeros((2, 2, 2, 2, 2), np.float32)
_NO_FRAME = np.full(12, np.nan)  # nothing is inside NaN


class Checker:
    """The escape checks of one game, over rows of states."""

    def __init__(self, game: Game, dynamics: str) -> None:
        self.game, self.dynamics = game, dynamics
        self.proof, self.nodes = premises.tables(game, dynamics)
        self.range = float(self.proof["range"][0])
        self.steady = not self.proof["near"][0]  # whether every escape is a steady one

    @functools.cached_property
    def tubes(self) -> tube.Tubes:
        """Made on first use: a strong craft needs them only far outside the operating area."""
        return premises.tubes(self.game, self.dynamics)

    def within(self, states: Floats, limit: float) -> Flags:
        """For each row and object, whether the next step stays within `limit`."""
        out: Any = np.empty((len(states), 1 + self.game.neighbours), np.bool_)
        search.reach(self.proof, states, limit, out)
        return out

    def escapable(self, states: Floats, controls: Any = None, queues: Any = None) -> Flags:
        """Whether each row is in range and has an escape, after its control if one is given."""
        game, at_once = self.game, controls is None
        queues = np.zeros((len(states), game.delay, game.dimensions)) if queues is None else queues
        states, queues, controls = (
            np.ascontiguousarray(array, np.float64)
            for array in (states, queues, states if at_once else controls)
        )

        def check(tubes: tube.Tubes | None, rows: Any) -> Flags:
            given = states[rows], queues[rows], controls[rows]
            found: Any = np.empty(len(given[0]), np.bool_)
            search.escapable(self.proof, self.nodes, tubes, *given, at_once, found)
            return found

        out = check(self.tubes if self.steady else None, slice(None))
        if not (self.steady or out.all()):
            far = ~out & ~self.within(states, self.proof["near"][0])[:, 0]
            far &= self.within(states, self.range)[:, 0]
            if far.any():
                out[far] = check(self.tubes, far)
        return out

    def can_start(self) -> bool:
        """Whether some craft at rest, where tasks start, is certified."""
        game = self.game
        rest = np.zeros((4 * tube.QUARTER // 16, 2 * game.dimensions))
        rest[:, :2] = tube.DIRECTIONS[::16] * game.keep_out
        rest = np.tile(rest, 1 + game.neighbours)
        return any(self.escapable(rest * radii).any() for radii in (6, 4, 2, 1.5, 1.1))


class Tables(Checker):
    """All that a shield's kernels read. Copies share it, and a pickle holds the settings alone."""

    def __init__(self, game: Game, dynamics: str, settings: ShieldSettings) -> None:
        super().__init__(game, dynamics)
        self.settings, noisy = settings, bool(game.position_error or game.velocity_error)
        if (noisy or self.steady) and not self.can_start():
            raise ValueError(_why_no_start(game, dynamics))
        self.automaton = automaton = Automaton.of(settings, game)
        # Thrust error acts where a push does, so the value counts it as one.
        pushes = game.max_disturbance, game.neighbour_disturbance
        alone = [
            replace(game, max_disturbance=push + game.thrust_error * game.max_thrust)
            for push in (pushes if game.neighbours else pushes[:1] * 2)
        ]
        given = isinstance(settings.grid, ValueGrid)  # then neighbours get the closed form
        grids: Any = [settings.grid, None] if given else [_default_grid(each) for each in alone]
        self.grid = grids[0]
        self.grids: Any = tuple(grid.values if grid else _NO_VALUES for grid in grids)
        modes = cached(game, "escapes") if settings.evasion == "pd" else None
        options = {
            "pd_recovery": settings.recovery == "pd",
            "pd_evasion": modes is not None,
            "nearest": settings.correction == "nearest",
        }
        self.modes = modes.values if modes else _NO_VALUES if any(options.values()) else None
        slot = np.pad(automaton.recovery_box.slot, (0, 3 - game.dimensions))
        # Where the default value cannot but agree, one cheap bound stands for guard and check.
        plain = settings.certify and not (noisy or modes or given)
        values = {
            **vars(game),
            **options,
            "objects": 1 + game.neighbours,
            "certify": settings.certify,
            "one_state": not (noisy or game.delay or game.neighbours),  # for all the corners
            "spare": automaton.margin + 0.25 * game.keep_out if plain else math.inf,
            "braking": 0.75 / authority(alone[1]) if grids[1] and not game.delay else 0.0,
            "step": hcw.flow(game.mean_motion, game.dt),
            "slot": slot,
            # The thrust that keeps a craft at rest there. On the V-bar it takes none.
            "hold": game.mean_motion**2 * slot * [0, -3, 1],
            "pushes": [each.max_disturbance for each in alone],
            "frames": [grid.frame if grid else _NO_FRAME for grid in grids],
            "mode_frame": modes.frame if modes else _NO_FRAME,
            "guards": automaton.pack(game),
            "dodge": dodge.table(alone[0]),
            "neighbour_dodge": dodge.table(alone[1]),
            "proof": self.proof[0],
        }
        self.rules = np.array([tuple(values[name] for name in RULES.names or ())], RULES)

    def values(self, states: Floats) -> Floats:
        """The value of each row, with no command queued."""
        out, queue = np.empty(len(states)), np.zeros((self.game.delay, self.game.dimensions))
        clearance.values(self.rules, self.grids, states, queue, out)
        return out

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> Any:
        return type(self), (self.game, self.dynamics, self.settings)


def _default_grid(game: Game) -> ValueGrid | None:
    """Where the orbit rivals the thrust, no grid that solves in seconds beats the closed form."""
    strong = authority(game) >= premises.STRONG * game.keep_out * game.mean_motion**2
    return cached(game, "corners") if strong and game.dimensions == 2 else None


def _why_no_start(game: Game, dynamics: str) -> str:
    """Name what keeps every start from being certified."""
    none = "no state at rest within 6 keep-out radii has a verified escape"
    shorter = (replace(game, delay=delay) for delay in reversed(range(game.delay)))
    for other in shorter:
        if Checker(other, dynamics).can_start():
            return (
                f"delay={game.delay} steps ({game.delay * game.dt:g} s) is too long: {none}. The "
                f"longest that this game allows is {other.delay}. Shorten delay or dt."
            )
    exact = replace(game, position_error=0.0, velocity_error=0.0)
    if game != exact and Checker(exact, dynamics).can_start():
        return (
            f"The navigation error (position_error={game.position_error:g} m, "
            f"velocity_error={game.velocity_error:g} m/s) is too large: {none}. Lower the bounds."
        )
    push = premises.tables(game, dynamics)[0]["disturbances"].max()
    return (
        f"No start of this game can be certified: {none}. Pushes and errors may take {push:.3g} of "
        f"max_thrust={game.max_thrust:g} m/s², with dt={game.dt:g} s, delay={game.delay}, "
        f"position_error={game.position_error:g} m and velocity_error={game.velocity_error:g} m/s. "
        "Raise max_thrust, or lower one of those."
    )
