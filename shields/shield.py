"""The shield on its own, with no env."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs.rules import DYNAMICS
from hcwgym.game import Game, as_game
from shields.automaton import Automaton, Mode
from shields.box import Box
from shields.control import clearance
from shields.control.choice import Source
from shields.control.supervisor import Supervisor
from shields.control.tables import Design, Tables
from shields.proof import premises
from shields.reach import ValueGrid
from shields.reach.cache import check_fits

CHOICES = {
    "recovery": ("agent", "pd"),
    "evasion": ("optimal", "pd"),
    "correction": ("evade", "nearest"),
}
SETTINGS = ("margin", "certify", *CHOICES, "safe_clearance", "recovery_box", "dynamics", "grid")
MODES, SOURCES = tuple(Mode), tuple(Source)  # indexing is faster than calling an enum
_MARGIN = 1 / 40  # of the keep-out


class Decision(NamedTuple):
    """What `Shield.filter` decided.

    Attributes:
        control: The thrust to hold for the next step, m/s².
        intervened: Whether it differs from the proposal, once that is clipped to the limits.
        mode: The automaton's mode for this step.
        certified: Whether the guarantee covers this step.
        value: The state's clearance, m.
        unexpected: Whether the last step could not have led to this state.
        source: Where the thrust came from.
        escape_mode: 1 to 4 while climb, descend, brake or accelerate is flown, else 0.
    """

    control: Floats
    intervened: bool
    mode: Mode
    certified: bool
    value: float
    unexpected: bool
    source: Source
    escape_mode: int


class Shield:
    """Keeps Player 1 out of the keep-out zone, whatever it proposes and Player 2 does.

    A state is `[x, y, vx, vy]` in m and m/s, with **x along-track and y radial**, or
    `[x, y, z, vx, vy, vz]`. Under navigation error, pass the estimate. docs/shield.md describes
    the settings, and docs/proof.md states the guarantee.

    Args:
        margin: Clearance that the guard keeps, m. By default 1/40 of the keep-out. Zero is safe.
        certify: False gives the textbook switch on the grid alone, which is **not safe**.
        recovery: After an evasion, "agent" hands the controls back and "pd" flies to the box.
        evasion: "optimal", or "pd" for the paper's four escape modes.
        correction: "evade" with full thrust, or to the "nearest" thrust that is allowed.
        safe_clearance: An evasion ends with more clearance than this, m.
        recovery_box: Where a recovery ends. By default the paper's box.
        dynamics: The env's. For "nonlinear" and "j2" the shield allows for its model's error.
        grid: A value grid of kind "corners", or its path, in place of the cached one.
    """

    def __init__(
        self,
        game: Game | None = None,
        *,
        margin: float | None = None,
        certify: bool = True,
        recovery: str = "agent",
        evasion: str = "optimal",
        correction: str = "evade",
        safe_clearance: float | None = None,
        recovery_box: Box | None = None,
        dynamics: str = "hcw",
        grid: ValueGrid | str | os.PathLike[str] | None = None,
        **unknown: Any,
    ) -> None:
        checks.no_unknown("shield setting", unknown, SETTINGS)
        game = as_game(game)
        recovery = checks.choice("recovery", recovery, CHOICES["recovery"])
        evasion = checks.choice("evasion", evasion, CHOICES["evasion"])
        correction = checks.choice("correction", correction, CHOICES["correction"])
        margin = _MARGIN * game.keep_out if margin is None else margin
        margin = checks.number("margin", margin, zero=True)
        if safe_clearance is None:
            # A PD law turns straight back, so it needs a wider band than an agent should lose.
            safe_clearance = margin + game.keep_out / 2 if recovery == "pd" else 2 * margin
        safe_clearance = checks.number("safe_clearance", safe_clearance, zero=True)
        design = Design(
            game,
            checks.choice("dynamics", dynamics, DYNAMICS),
            Automaton(margin, safe_clearance, _box(recovery_box, game), recovery),
            checks.flag("certify", certify),
            evasion,
            correction,
            _grid(grid, game),
        )
        self._tables = Tables(design)
        self._supervisor = Supervisor(self, 1)
        self._dimensions = game.dimensions

    @property
    def game(self) -> Game:
        return self._tables.design.game

    @property
    def automaton(self) -> Automaton:
        """The guards between the modes."""
        return self._tables.design.automaton

    @property
    def margin(self) -> float:
        return self.automaton.margin

    @property
    def range(self) -> float:
        """The distance from Player 2 out to which the guarantee holds, m."""
        return float(self._tables.proof["range"][0])

    @property
    def grid(self) -> ValueGrid | None:
        """The value grid. A game in three dimensions has none: its value is in closed form."""
        return self._tables.grid

    def value(self, states: ArrayLike) -> Any:
        """The clearance in metres at a state, or at each row of an array. The BRT is at or below 0.

        It is accurate, but not a bound: `is_certified` is what the guarantee rests on.
        """
        array = checks.states(states, self.game.dimensions)
        rows = np.atleast_2d(array)
        out = np.empty(len(rows))
        clearance.values(self._tables.rules, self._tables.corners, rows, out)
        return out if array.ndim == 2 else float(out[0])

    def is_certified(self, states: ArrayLike) -> Any:
        """Whether a state, or each row of an array, is in range and has a verified escape."""
        array = checks.states(states, self.game.dimensions)
        out = premises.certified(self._tables.proof, self._tables.nodes, np.atleast_2d(array))
        return out if array.ndim == 2 else bool(out[0])

    def filter(self, state: ArrayLike, control: ArrayLike) -> Decision:
        """Decide the next step, given the proposed `control` in m/s².

        The shield remembers its mode and its escape. Call this once a step, and hold the control
        that it returns for `dt`. A state that does not follow from the last begins anew.
        """
        state = checks.state(state, self._dimensions)
        control = checks.shaped("The control", control, (self._dimensions,))
        supervisor = self._supervisor
        supervisor.filter(state[None], control[None])
        intervened, certified, unexpected, mode, source, escape_mode, value = (
            supervisor.verdicts.item()
        )
        supervisor.warn()
        return Decision(
            control, intervened, MODES[mode], certified, value, unexpected, SOURCES[source],
            escape_mode,
        )  # fmt: skip

    def reset(self) -> None:
        """Begin a new encounter."""
        self._supervisor.reset()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shield) and self._tables.design == other._tables.design

    def __hash__(self) -> int:
        return hash(self._tables.design)

    def __repr__(self) -> str:
        settings = self._tables.design._asdict()
        return f"Shield({', '.join(f'{name}={value!r}' for name, value in settings.items())})"


def supervisor_of(shield: Shield, count: int) -> Supervisor:
    """The shield over `count` craft, each with a memory of its own."""
    return Supervisor(shield, count)


def _box(box: Box | None, game: Game) -> Box:
    if box is None:
        return Box.around(game=game)
    if not isinstance(box, Box):
        raise TypeError(f"recovery_box must be a shields.Box(low, high), got {box!r}.")
    return box.check(game, "recovery_box")


def _grid(grid: ValueGrid | str | os.PathLike[str] | None, game: Game) -> ValueGrid | None:
    if grid is None:
        return None
    if game.dimensions == 3:
        raise ValueError("A shield in three dimensions takes no grid: its value is in closed form.")
    values = ValueGrid.load(grid) if isinstance(grid, str | os.PathLike) else grid
    check_fits(values, game)
    if values.kind != "corners":
        raise ValueError(
            f"A shield needs a value grid of kind 'corners', got {values.kind!r}. "
            "Solve it with kind='corners'."
        )
    return values
