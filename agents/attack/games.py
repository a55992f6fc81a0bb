"""The games and the shield settings that a wide attack covers."""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from hcwgym.game import Game, time_scale
from shields.shield import CHOICES

# Mean motions at 300 km, 500 km and 1,200 km, of a navigation satellite, and geostationary.
_ORBITS = (1.157e-3, 1.107e-3, 9.57e-4, 1.459e-4, 7.292e-5, 7.292e-5)
FAMILIES = ("strong", "weak", "delay", "thrust_error", "neighbours")


class _Craft(NamedTuple):
    """The ranges of a kind of game."""

    thrust: tuple[float, float]
    keep_out: tuple[float, float]
    dt: tuple[float, float]
    shares: tuple[float, ...]  # of Player 1's thrust, that Player 2 has
    steps_to_dodge: int  # at most, or a run's steps would go to a handful of episodes


_STRONG = _Craft((0.002, 0.5), (10, 1000), (0.5, 20), (0.2, 0.5, 0.65, 0.8, 0.8), 400)
_WEAK = _Craft((1e-4, 7e-3), (50, 1000), (10, 200), (0.02, 0.1, 0.1, 0.5, 0.8), 60)
_CROWD_SHARES = (0.0, 0.01, 0.1, 0.25, 0.5, 0.5)  # each object's, where there are neighbours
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


def sampled_games(
    seed: int, noisy: bool, pinned: dict[str, Any], families: Collection[str] = ()
) -> Iterator[dict[str, Any]]:
    """Settings of games without end, each with the `pinned` ones.

    Every game is of all the `families`. With none given, each family joins a third of the games.
    One seed gives the same craft whatever the dimensions, dynamics, noise, delay and thrust error,
    so that those runs can share their value grids.
    """
    rng = np.random.default_rng(seed)

    def draw(low: float, high: float) -> float:
        """On a logarithmic scale, and at each end one time in eight."""
        return _rounded(low * (high / low) ** np.clip(rng.uniform(-1 / 6, 7 / 6), 0, 1))

    while True:
        mixed = {name for name in FAMILIES[1:] if rng.random() < 1 / 3}
        chosen = set(families) or mixed
        craft = _WEAK if "weak" in chosen else _STRONG
        game: dict[str, Any] = {
            "mean_motion": float(rng.choice(_ORBITS)),
            "max_thrust": draw(*craft.thrust),
            "keep_out": draw(*craft.keep_out),
            "dt": draw(*craft.dt),
        } | pinned
        shares = rng.choice(craft.shares), *rng.choice(_CROWD_SHARES, 2)
        alone, together, neighbour = (_rounded(share * game["max_thrust"]) for share in shares)
        options: dict[str, dict[str, Any]] = {
            "delay": {"delay": round(draw(1, 6))},
            "thrust_error": {"thrust_error": _rounded(draw(0.02, 0.4) * (1 - max(shares)))},
            "neighbours": {
                "neighbours": round(draw(1, 15)),
                "max_disturbance": together,
                "neighbour_disturbance": neighbour,
            },
        }
        if pinned.get("neighbours", "neighbours" in chosen):
            chosen.add("neighbours")
        else:
            chosen.discard("neighbours")
        game = {"max_disturbance": alone} | game
        for name in chosen & options.keys():
            game |= options[name] | pinned
        physics = Game(**{name: game[name] for name in vars(Game()) if name in game})
        scale, tilt = time_scale(physics), _rounded(rng.uniform(0, 0.99 * math.pi))
        errors = {
            "position_error": _rounded(draw(0.002, 0.1) * physics.keep_out),
            "velocity_error": _rounded(draw(0.001, 0.03) * physics.keep_out / scale),
        }
        dt = max(physics.dt, min(_rounded(scale / craft.steps_to_dodge), craft.dt[1]))
        yield (errors if noisy else {}) | game | {"dt": dt, "inclination": tilt} | pinned


def _rounded(value: float) -> float:
    """Short enough to type again as a flag."""
    return float(f"{value:.3g}")
