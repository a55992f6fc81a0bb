"""The games and the shield settings that a wide attack covers."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hcwgym.game import Game, time_scale
from shields.shield import CHOICES

# Mean motions at 300 km, 500 km and 1,200 km, of a navigation satellite, and geostationary.
_ORBITS = (1.157e-3, 1.107e-3, 9.57e-4, 1.459e-4, 7.292e-5, 7.292e-5)
_SHARES = (0.2, 0.5, 0.65, 0.8, 0.8)  # of Player 1's thrust, that Player 2 has
_DT = 0.5, 20.0
_STEPS_TO_DODGE = 400  # at most, or a run's steps would go to a handful of episodes
_SHIELDS: dict[str, tuple[Any, ...]] = {"margin": (0.0, None), **CHOICES}


def shield_variants(pinned: dict[str, Any], dimensions: int) -> list[dict[str, Any]]:
    """Each combination of the shield settings that claim the guarantee, but for `pinned` ones.

    A planar shield is also tried `blind`, with each correction: the hardest test of the proof.
    """
    free = {name: values for name, values in _SHIELDS.items() if name not in pinned}
    variants = [
        dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())
    ]
    if dimensions == 3 or "grid" in pinned or not pinned.get("certify", True):
        return variants
    plainest = {name: values[0] for name, values in free.items() if name != "correction"}
    return variants + [v | {"blind": True} for v in variants if plainest.items() <= v.items()]


def sampled_games(seed: int, noisy: bool, pinned: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Settings of games without end, each with the `pinned` ones.

    One seed gives the same physics whatever the dimensions, dynamics and noise, so that those
    runs share their value grids.
    """
    rng = np.random.default_rng(seed)

    def draw(low: float, high: float) -> float:
        """On a logarithmic scale, and at each end one time in eight."""
        return _rounded(low * (high / low) ** np.clip(rng.uniform(-1 / 6, 7 / 6), 0, 1))

    while True:
        game: dict[str, Any] = {
            "mean_motion": float(rng.choice(_ORBITS)),
            "max_thrust": draw(0.002, 0.5),
            "keep_out": draw(10, 1000),
            "dt": draw(*_DT),
        } | pinned
        share, tilt = rng.choice(_SHARES), _rounded(rng.uniform(0, 0.99 * math.pi))
        game = {"max_disturbance": _rounded(share * game["max_thrust"])} | game
        physics = Game(**{name: game[name] for name in vars(Game()) if name in game})
        errors = {
            "position_error": _rounded(draw(0.002, 0.1) * physics.keep_out),
            "velocity_error": _rounded(draw(0.001, 0.03) * physics.keep_out / time_scale(physics)),
        }
        dt = max(physics.dt, min(_rounded(time_scale(physics) / _STEPS_TO_DODGE), _DT[1]))
        yield (errors if noisy else {}) | game | {"dt": dt, "inclination": tilt} | pinned


def _rounded(value: float) -> float:
    """Short enough to type again as a flag."""
    return float(f"{value:.3g}")
