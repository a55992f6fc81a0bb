"""The shield on its own, with no env."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs.rules import DYNAMICS
from hcwgym.game import Game, as_game
from shields import settings as _settings
from shields.automaton import Automaton, Mode
from shields.control.batch import read_verdict
from shields.control.choice import Source
from shields.control.supervisor import Supervisor
from shields.control.tables import Tables
from shields.reach import ValueGrid
from shields.reach.cache import cached, check_fits
from shields.settings import CHOICES as CHOICES
from shields.settings import ShieldSettings

SETTINGS = (*_settings.SETTINGS, "dynamics")
MODES, SOURCES = tuple(Mode), tuple(Source)  # indexing is faster than calling an enum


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
    """Keeps Player 1 out of every keep-out zone, whatever it proposes and the others do.

    A state is `[x, y, vx, vy]` in m and m/s, with **x along-track and y radial**, or
    `[x, y, z, vx, vy, vz]`, relative to Player 2 and then to each neighbour. Under navigation
    error, pass the estimate. docs/proof.md states the guarantee.

    Args:
        dynamics: The env's. For "nonlinear" and "j2" the shield allows for its model's error.
        settings: `margin`, `certify`, `recovery`, `evasion`, `correction` and the other fields of
            `ShieldSettings`, which docs/shield.md describes.
    """

    def __init__(self, game: Game | None = None, *, dynamics: str = "hcw", **settings: Any) -> None:
        checks.no_unknown("shield setting", settings.keys() - SETTINGS, SETTINGS)
        game, self.settings = as_game(game), ShieldSettings(**settings)
        loaded = replace(self.settings, grid=_grid(self.settings.grid, game))
        self._tables = Tables(game, checks.choice("dynamics", dynamics, DYNAMICS), loaded)
        self._supervisor = Supervisor(self._tables, 1)
        self._dimensions, self._objects = game.dimensions, 1 + game.neighbours

    @property
    def game(self) -> Game:
        return self._tables.game

    @property
    def dynamics(self) -> str:
        return self._tables.dynamics

    @property
    def automaton(self) -> Automaton:
        """The guards between the modes."""
        return self._tables.automaton

    @property
    def margin(self) -> float:
        return self.automaton.margin

    @property
    def range(self) -> float:
        """The distance from each object out to which the guarantee holds, m. Infinite under HCW."""
        return self._tables.range

    @property
    def value_source(self) -> str:
        """Where `value` comes from: "grid", or "escapes" for their closed form."""
        return "escapes" if self._tables.grid is None else "grid"

    @property
    def grid(self) -> ValueGrid | None:
        """A planar game's value grid, against Player 2. `value_source` says whether it is used."""
        if self._tables.grid is None and self._dimensions == 2:
            return cached(self.game, "corners")
        return self._tables.grid

    def value(self, states: ArrayLike) -> Any:
        """The clearance in metres at a state, or at each row of an array. The BRT is at or below 0.

        It is accurate, but not a bound: `is_certified` is what the guarantee rests on.
        """
        array = checks.states(states, self._dimensions, objects=self._objects)
        out = self._tables.values(np.atleast_2d(array))
        return out if array.ndim == 2 else float(out[0])

    def is_certified(self, states: ArrayLike) -> Any:
        """Whether a state, or each row of an array, is in range and has a verified escape.

        With a delay, this and `value` are for a start, whose queued commands are zeros.
        """
        array = checks.states(states, self._dimensions, objects=self._objects)
        out = self._tables.escapable(np.atleast_2d(array))
        return out if array.ndim == 2 else bool(out[0])

    def filter(self, state: ArrayLike, control: ArrayLike) -> Decision:
        """Decide the command to issue now, given the proposed `control` in m/s².

        The shield remembers its mode, its escape and the commands that a delay holds back. Call
        this once a step, issue the control that it returns, and `reset` between encounters.
        """
        state = checks.state(state, self._dimensions, self._objects)
        control = checks.shaped("The control", control, (self._dimensions,))
        supervisor = self._supervisor
        supervisor.filter(state[None], control[None])
        intervened, certified, unexpected, mode, source, escape_mode, value = read_verdict(
            supervisor.verdicts.tobytes()
        )
        supervisor.warn()
        return Decision(
            control, intervened, MODES[mode], certified, value, unexpected, SOURCES[source],
            escape_mode,
        )  # fmt: skip

    def reset(self) -> None:
        """Begin a new encounter."""
        self._supervisor.reset()

    def _identity(self) -> tuple[Any, ...]:
        """What decides how it acts: a default that is spelt out makes no difference."""
        tables = self._tables
        return tables.game, tables.dynamics, replace(tables.settings, **vars(tables.automaton))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shield) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        game, dynamics, settings = self._identity()
        named = {"game": game, "dynamics": dynamics} | vars(settings)
        return f"Shield({', '.join(f'{name}={value!r}' for name, value in named.items())})"


def supervisor_of(shield: Shield, count: int) -> Supervisor:
    """The shield over `count` craft, each with a memory of its own."""
    return Supervisor(shield._tables, count)


def _grid(grid: ValueGrid | str | None, game: Game) -> ValueGrid | None:
    if grid is None:
        return None
    if game.dimensions == 3:
        raise ValueError("A shield in three dimensions takes no grid: its value is in closed form.")
    values = ValueGrid.load(grid) if isinstance(grid, str) else grid
    check_fits(values, game)
    if values.kind != "corners":
        raise ValueError(
            f"A shield needs a value grid of kind 'corners', got {values.kind!r}. "
            "Solve it with kind='corners'."
        )
    return values
