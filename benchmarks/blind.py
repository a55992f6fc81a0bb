"""The best tape of thrusts that we can find for each task of the suite, under the shield.

A tape ignores the observation, so it counts among the trivial policies that set a task's zero.
It is bred on seeds that are reported nowhere. `python -m benchmarks.blind avoid` runs one task.
"""

import sys

import numpy as np

from agents import Scenario
from agents.seeds import first_seed
from agents.suite import protocol

SEED, GENERATIONS, TAPES, PARENTS, PIECES = 1000, 16, 24, 4, 8
EPISODES = {"dock": 4, "fleet": 1, "constellation": 1}  # for each try, where 16 would take long


class Tape:
    """Flies `actions[step]` in every env."""

    batched, kind = True, "planned"

    def __init__(self, actions: np.ndarray) -> None:
        self.actions, self.steps = actions, np.zeros(0, int)

    def reset(self, rows: np.ndarray) -> None:
        self.steps = np.pad(self.steps, (0, max(rows.max() + 1 - len(self.steps), 0)))
        self.steps[rows] = 0

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        self.steps += 1
        return self.actions[(self.steps[: len(observations)] - 1) % len(self.actions)]


def burn(rng: np.random.Generator, best: np.ndarray) -> np.ndarray:
    """One burn of any size and length. Half are at the start, and half are along the orbit."""
    actions, (steps, axes) = np.zeros_like(best), best.shape
    start, length = rng.integers(steps // 2) * rng.integers(2), int((steps / 8) ** rng.random())
    way = rng.normal(size=axes) * (np.eye(axes)[0] if rng.integers(2) else 1)
    actions[start : start + length] = way / np.abs(way).max() * 10 ** rng.uniform(-2, 0)
    return actions


def varied(rng: np.random.Generator, best: np.ndarray) -> np.ndarray:
    """A tape plus a burn, a sinusoid or a push in one part of the episode."""
    (steps, axes), size = best.shape, 10 ** rng.uniform(-3, 0)
    shares = np.arange(steps)[:, None] / steps
    wave = np.sin(2 * np.pi * (rng.uniform(0.5, 8) * shares + rng.random(axes)))
    part = (shares * PIECES // 1 == rng.integers(PIECES)) * rng.normal(size=axes)
    return np.clip(best + [burn(rng, best), size * wave, size * part][rng.integers(3)], -1, 1)


def returns(scenario: Scenario, tapes: np.ndarray, episodes: int, seed: int) -> np.ndarray:
    """Each tape's mean, all on the same episodes."""
    rows, first = episodes * (scenario.craft or 1), first_seed("evaluation", seed)
    envs = scenario.vector_env(len(tapes) * rows)
    envs.reset(seed=[first + i for _ in tapes for i in range(episodes)])
    total, flying = np.zeros(envs.num_envs), np.ones(envs.num_envs, bool)
    for actions in tapes.swapaxes(0, 1):
        _, rewards, terminated, truncated, _ = envs.step(actions.repeat(rows, axis=0))
        total += rewards * flying
        flying &= ~(terminated | truncated)
    return total.reshape(len(tapes), -1).mean(axis=1)


def search(task: str) -> np.ndarray:
    scenario, rng = Scenario().updated(protocol.TASKS[task].settings), np.random.default_rng(0)
    episodes = EPISODES.get(task, 16)
    best = np.zeros((1, scenario.max_episode_steps, scenario.game.dimensions))
    for seed in range(SEED, SEED + GENERATIONS):  # each generation meets new episodes
        young = [varied(rng, best[i % len(best)]) for i in range(TAPES - len(best))]
        tapes = np.concatenate([best, young])
        best = tapes[np.argsort(-returns(scenario, tapes, episodes, seed))[:PARENTS]]
    final = returns(scenario, best, 8 * episodes, SEED - 1)
    print(f"{task}: the best tape returns {final.max():.2f}", flush=True)
    return best[final.argmax()]


if __name__ == "__main__":
    for each in sys.argv[1:] or protocol.TASKS:
        search(each)
