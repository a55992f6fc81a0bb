"""Step rates, as ratios to Gymnasium's classic envs in the same run."""

import tracemalloc
from typing import Any

import gymnasium as gym
import numpy as np

import shields
from agents import load_policy
from benchmarks.timing import Rows, Work, clock, medians, stepping

_SETTINGS: dict[str, Any] = {"adversary": "worst_case"}
_BARE, _SHIELDED = "hcwgym/Transfer-v0", "hcwgym/ShieldedTransfer-v0"
_HARD = "Traffic-v0", "TrafficTank-v0", "Avoid-v1", "Survey-v1", "Dock-v0", "DockCubeSat-v0"
_HARD += "Fleet-v0", "Constellation-v0"


def run(repeats: int) -> Rows:
    return _single(repeats) + _vector(repeats) + _other_games(repeats) + _growth(repeats)


def _filtering(policy: str) -> Work:
    """`Shield.filter` along an episode of `policy`."""
    env, shield, calls = gym.make(_SHIELDED, **_SETTINGS), shields.Shield(), []
    agent = load_policy(policy, seed=0)
    obs, info = env.reset(seed=0)
    for _ in range(200):
        action = agent(obs)
        calls.append((info["state"], shield.game.max_thrust * action.astype(np.float64)))
        obs, _, _, _, info = env.step(action)

    def work() -> float:
        began = clock()
        for _ in range(50):
            shield.reset()
            for state, control in calls:
                shield.filter(state, control)
        return (clock() - began) / (50 * len(calls))

    return work


def _single(repeats: int) -> Rows:
    def shielded() -> gym.Env:
        return shields.ShieldWrapper(gym.make(_BARE, **_SETTINGS))

    works = {
        "Pendulum-v1": stepping(gym.make("Pendulum-v1"), 10_000),
        "One bare env": stepping(gym.make(_BARE, **_SETTINGS), 10_000),
        "One shielded env": stepping(shielded(), 10_000),
        "One shielded env, rammer": stepping(shielded(), 4_000, load_policy("ram")),
        "Shield.filter": _filtering("random"),
        "Shield.filter, rammer": _filtering("ram"),
    }
    return _against_first(medians(works, repeats))


def _vector(repeats: int) -> Rows:
    def envs(name: str) -> Any:
        return gym.make_vec(name, 1024, **_SETTINGS)

    works = {
        "1,024 CartPole-v1": stepping(gym.make_vec("CartPole-v1", 1024), 1005),
        "1,024 bare envs": stepping(envs(_BARE), 1005),
        "1,024 shielded envs": stepping(envs(_SHIELDED), 1005),
        "1,024 shielded envs, rammer": stepping(envs(_SHIELDED), 402, load_policy("ram")),
    }
    return _against_first(medians(works, repeats))


def _other_games(repeats: int) -> Rows:
    """Shielded batches. The hard tasks meet their own Player 2."""
    tanks = {"fuel": 40.0, "adversary_fuel": 10.0}
    batches = {
        "1,024 CartPole-v1 again": gym.make_vec("CartPole-v1", 1024),
        "With tanks": gym.make_vec(_SHIELDED, 1024, game=tanks, **_SETTINGS),
        "electric": gym.make_vec(_SHIELDED, 1024, game="electric", **_SETTINGS),
    }
    for task in _HARD:
        batches[task] = gym.make_vec(f"hcwgym/Shielded{task}", 1024)
    works = {name: stepping(envs, 201) for name, envs in batches.items()}
    return _against_first(medians(works, max(1, repeats // 3)))


def _against_first(seconds: dict[str, float]) -> Rows:
    peer = next(iter(seconds.values()))
    return [
        (name, f"{s * 1e6:.1f} µs, {peer / s:.3g} of the peer's rate")
        for name, s in seconds.items()
    ]


def _growth(repeats: int) -> Rows:
    rows = []
    for count in 1_000, 10_000, 100_000:
        tracemalloc.start()
        envs = gym.make_vec(_SHIELDED, count, **_SETTINGS)
        envs.reset()
        envs.step(envs.action_space.sample())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = medians({"step": stepping(envs, 201)}, max(1, repeats // 3))["step"]
        rows.append((f"{count:,} shielded envs", f"{seconds * 1e3:.2f} ms, {peak / 1e6:.1f} MB"))
    return rows
