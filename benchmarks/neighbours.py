"""What one escape from every object costs: in certified states, in goals, and in time."""

import tracemalloc
from typing import Any

import gymnasium as gym
import numpy as np

import shields
from benchmarks.timing import Rows, medians, stepping
from hcwgym import Game

_STATES, _EPISODES, _SECONDS = 5000, 200, 2000


def run(repeats: int) -> Rows:
    return _shares() + _goals(15) + _goals(9) + _growth(repeats)


def _scattered(game: Game, count: int, rng: np.random.Generator, speed: float) -> np.ndarray:
    """States relative to each object, 2 to 15 radii out and up to `speed` on each axis."""
    shape = (count, 1 + game.neighbours)
    places = game.keep_out * rng.uniform(2, 15, shape) * np.exp(2j * np.pi * rng.random(shape))
    return np.dstack([places.real, places.imag, rng.uniform(-speed, speed, (*shape, 2))])


def _shares() -> Rows:
    rows = []
    for count, share in (4, 0.1), (16, 0.1), (4, 0.5):
        game = Game(neighbours=count, neighbour_disturbance=share * Game.max_thrust)
        alone = shields.Shield(), shields.Shield(Game(max_disturbance=game.neighbour_disturbance))
        states = _scattered(game, _STATES, np.random.default_rng(0), speed=3.0)
        each = [alone[i > 0].is_certified(states[:, i]) for i in range(1 + count)]
        safe = states[np.all(each, axis=0)]
        certified = shields.Shield(game).is_certified(safe.reshape(len(safe), -1))
        label = f"Player 2 at 50%, {count} neighbours at {share:.0%}"
        rows.append((label, f"{certified.mean():.1%} of {len(safe):,} states certified"))
    return rows


def _free_goals(game: Game, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each state, a place within 6 radii on each axis that is 2 radii from every object."""
    places = states.reshape(len(states), 1 + game.neighbours, 4)[..., :2]
    draws = rng.uniform(-6, 6, (len(states), 32, 2)) * game.keep_out
    gaps = np.linalg.norm(draws[:, :, None] - (places[:, :1] - places)[:, None], axis=-1)
    return draws[np.arange(len(states)), (gaps.min(axis=2) > 2 * game.keep_out).argmax(axis=1)]


def _goals(radii: float) -> Rows:
    """A law that flies straight to goal after goal, each drawn outside every keep-out."""
    game = Game(max_disturbance=0.01, neighbours=8, neighbour_disturbance=0.001)
    starts = _scattered(game, 2 * _EPISODES, np.random.default_rng(0), speed=0.0)
    starts[..., :2] *= radii / 15
    starts[..., 2] = -1.5 * game.mean_motion * starts[..., 1]  # each on a circular orbit
    starts = starts.reshape(len(starts), -1)
    starts = starts[shields.Shield(game).is_certified(starts)][:_EPISODES]
    rows, steps = [], round(_SECONDS / game.dt)
    for label, settings in (
        ("No shield", None),
        ("Shield", {}),
        ("Nearest", {"correction": "nearest"}),
    ):
        envs: Any = gym.make_vec(
            "hcwgym/Transfer-v0", _EPISODES, game=game, max_episode_steps=steps + 1,
            adversary="random", autoreset_mode="disabled",
        )  # fmt: skip
        envs = envs if settings is None else shields.VectorShieldWrapper(envs, **settings)
        info = envs.reset(seed=0, options={"state": starts})[1]
        rng, reached = np.random.default_rng(1), np.zeros(_EPISODES, int)
        goals, entered = _free_goals(game, info["state"], rng), np.zeros(_EPISODES, bool)
        for _ in range(steps):
            there = np.linalg.norm(goals - info["state"][:, :2], axis=1) < 0.5 * game.keep_out
            reached, goals[there] = reached + there, _free_goals(game, info["state"][there], rng)
            way = goals - info["state"][:, :2]
            far = np.linalg.norm(way, axis=1, keepdims=True)
            wanted = way / far * np.minimum(np.sqrt(2 * game.max_thrust * far), far / 8)
            info = envs.step((wanted - info["state"][:, 2:4]) / (game.dt * game.max_thrust))[4]
            entered |= info["cost"] > 0
        label = f"{label}, objects within {radii} radii"
        rows.append((label, f"{reached.mean():.2f} goals, {entered.sum()} episodes entered"))
    return rows


def _growth(repeats: int) -> Rows:
    works, peaks = {}, {}
    for count in 4, 16, 64:
        game = Game(max_disturbance=0.01, neighbours=count, neighbour_disturbance=0.001)
        gym.make_vec("hcwgym/ShieldedTransfer-v0", 1, game=game).reset()  # the grids are shared
        tracemalloc.start()
        envs = gym.make_vec("hcwgym/ShieldedTransfer-v0", 128, game=game)
        envs.reset(seed=0)
        peaks[f"{count} neighbours"] = tracemalloc.get_traced_memory()[0] / 128
        tracemalloc.stop()
        works[f"{count} neighbours"] = stepping(envs, 201)
    return [
        (name, f"{seconds / 128 * 1e6:.1f} µs and {peaks[name] / 1e3:.1f} kB an env")
        for name, seconds in medians(works, max(1, repeats // 3)).items()
    ]
