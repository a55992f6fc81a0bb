"""The fleet's shield on its own, with no env."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, as_game
from shields.fleet.craft import message_bytes
from shields.fleet.protocol import Protocol, Refusal


class FleetDecision(NamedTuple):
    """What `FleetShield.filter` decided, with one row for each craft.

    Attributes:
        control: The thrust to hold for the next step, m/s².
        intervened: Whether the proposal, once clipped to the limits, was replaced.
        certified: Whether the craft has stayed in the tube of its plans since the reset. The
            guarantee covers every pair of such craft.
        unexpected: Whether it is outside that tube now, which the game's bounds do not allow.
    """

    control: Floats
    intervened: NDArray[np.bool_]
    certified: NDArray[np.bool_]
    unexpected: NDArray[np.bool_]


class FleetShield:
    """Keeps `craft` equal craft `game.keep_out` apart, and each within the game's constraints.

    Each craft decides from its own state and the messages that it heard. States are
    (craft, 4), or (craft, 6) in 3D, relative to the reference orbit. Under navigation error, pass
    the estimates. `game.max_disturbance` bounds each craft's own push. Safety is proved
    (docs/proof-fleet.md), and progress is only measured.

    Attributes:
        spacing: The least distance between two craft at a start, m.
    """

    def __init__(self, game: Game, craft: int) -> None:
        self.game = as_game(game)
        self._protocol = Protocol(self.game, craft)
        self.craft, self.spacing = self._protocol.craft, self._protocol.rules["apart"].item()
        self.message_bytes = message_bytes(self.game.dimensions)

    def is_certified(self, states: ArrayLike) -> bool:
        """Whether the fleet may start here: if all brake, they hover apart and within the rules."""
        try:
            self._protocol.admit(self._states(states))
        except Refusal:
            return False
        return True

    def filter(
        self, states: ArrayLike, controls: ArrayLike, heard: ArrayLike | None = None
    ) -> FleetDecision:
        """Decide each craft's thrust, given the proposed `controls` in m/s².

        Call this once a step, and `reset` between episodes. The first call refuses a start that is
        not certified, with a ValueError that names the craft.

        Args:
            heard: (craft, craft) bools: whether craft i got craft j's message in this step. By
                default every message arrives.
        """
        states, protocol = self._states(states), self._protocol
        controls = checks.shaped("The controls", controls, (self.craft, self.game.dimensions))
        heard = None if heard is None else self._heard(heard)
        controls = protocol.step(states, controls, heard)
        protocol.warn()
        return FleetDecision(
            controls, *(protocol.verdicts[x].copy() for x in FleetDecision._fields[1:])
        )

    def reset(self) -> None:
        """Forget every plan and message. The next call of `filter` is a start."""
        self._protocol.reset()

    def _states(self, states: ArrayLike) -> Floats:
        array = checks.states(states, self.game.dimensions)
        if array.shape[:-1] != (self.craft,):
            raise ValueError(
                f"Give one state for each of the {self.craft} craft, got shape {array.shape}."
            )
        return array

    def _heard(self, heard: ArrayLike) -> Any:
        array = np.asarray(heard)
        if array.shape != (self.craft,) * 2 or not (
            array.dtype == bool or np.isin(array, (0, 1)).all()
        ):
            raise ValueError(
                f"heard must be ({self.craft}, {self.craft}) booleans, with heard[i, j] true if "
                f"craft i got craft j's message. Got {array.dtype} of shape {array.shape}."
            )
        return np.array(array, np.bool_, order="C")

    def __repr__(self) -> str:
        return f"FleetShield({self.game!r}, craft={self.craft})"
