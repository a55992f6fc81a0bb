"""Returns on Transfer under the shield, against Player 2s that were met in training and others."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from agents import Scenario, evaluate
from agents.learning import Recipe, load_adversary, train

EPISODES = 200


def swirl(states: np.ndarray, controls: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Full push, across the line of sight. The env clips it."""
    return np.sign(states[:, [1, 0]]) * [-1, 1]


def contrary(states: np.ndarray, controls: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Full push against Player 1's thrust."""
    return -np.sign(controls)


swirl.batched = contrary.batched = True
MET = {name: name for name in ("none", "random", "pursuit", "worst_case", "steady")}
NEW: dict[str, Any] = {"drag": "drag", "swirl": swirl, "contrary": contrary}


def run(repeats: int) -> Iterator[tuple[str, str]]:
    for policy in "classical", "trained", "robust":
        fresh = train(Scenario("Transfer"), Recipe(steps=500_000, seed=7), against=policy).policy
        flown = {
            name: evaluate(Scenario("Transfer", adversary=adversary), policy, EPISODES)
            for name, adversary in (MET | NEW | {"fresh": load_adversary(fresh)}).items()
        }
        returns = ", ".join(f"{name} {each.returns.mean():.1f}" for name, each in flown.items())
        yield policy, f"{returns}. Entries: {sum(each.entered.sum() for each in flown.values())}"
