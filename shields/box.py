"""A box of states: the recovery box, and the target of a capture set."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.game import Game, as_game

_AXES = {4: ("x", "y", "vx", "vy"), 6: ("x", "y", "z", "vx", "vy", "vz")}


@dataclass(frozen=True)
class Box:
    """The states from `low` to `high`, each laid out as a state: x along-track, y radial."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __post_init__(self) -> None:
        low, high = checks.floats("box low", self.low), checks.floats("box high", self.high)
        if low.shape != high.shape or low.shape not in ((4,), (6,)):
            raise ValueError(
                "A box's low and high are states, both of length 4 or both of length 6. "
                f"Got shapes {low.shape} and {high.shape}."
            )
        for axis, least, most in zip(_AXES[len(low)], low, high, strict=True):
            if not (np.isfinite([least, most]).all() and least < most):
                raise ValueError(
                    f"The box is empty or unbounded: {axis} runs from {least:g} to {most:g}. "
                    "Give finite bounds, with low under high."
                )
        object.__setattr__(self, "low", tuple(low.tolist()))
        object.__setattr__(self, "high", tuple(high.tolist()))

    @classmethod
    def around(cls, slot: ArrayLike | None = None, game: Game | None = None) -> Self:
        """The paper's recovery box, centred on the position `slot`, by default the paper's.

        It spans ±50 m along-track and ±25 m across for a 200 m keep-out, and ±0.01 m/s. The
        lengths scale with the keep-out. Navigation error widens it, or no estimate need fall in.
        """
        game = as_game(game)
        dimensions = game.dimensions
        slot = tasks.slot("StationKeep", game) if slot is None else slot
        centre = np.append(checks.shaped("slot", slot, (dimensions,)), np.zeros(dimensions))
        across = game.keep_out * np.array([0.25, 0.125, 0.125])[:dimensions] + game.position_error
        half = np.append(across, np.full(dimensions, 0.01 + game.velocity_error))
        return cls(tuple(centre - half), tuple(centre + half))

    @property
    def slot(self) -> checks.Floats:
        """The position at the box's centre, where its PD law aims."""
        return (np.add(self.low, self.high) / 2)[: len(self.low) // 2]

    def check(self, game: Game, what: str = "box") -> Self:
        """Return this box, if a PD law can come to rest in it under `game`."""
        dimensions = game.dimensions
        if len(self.low) != 2 * dimensions:
            raise ValueError(
                f"The {what} has {len(self.low)} axes, but this game has {2 * dimensions}."
            )
        nearest = np.clip(0.0, self.low, self.high)
        # `around` widens a box by the navigation error, and that part only catches estimates.
        gap = np.abs(nearest[:dimensions]) + game.position_error
        if np.linalg.norm(gap) < game.keep_out:
            raise ValueError(
                f"The {what} reaches inside the keep-out of {game.keep_out:g} m. Move it outward."
            )
        if nearest[dimensions:].any():
            raise ValueError(f"The {what} must include zero velocity: its PD law comes to rest.")
        return self
