"""What stands between the vector env and a learner. Every env here resets in the same step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import VectorWrapper

from agents.scenario import Scenario
from hcwgym import tasks
from hcwgym.core.checks import Floats
from hcwgym.envs.kernels import OBSERVATION_LIMIT
from hcwgym.envs.vector import MAX_ENVS
from hcwgym.game import Game

Point = dict[str, Any]
Step = tuple[Any, Any, Any, Any, dict[str, Any]]

_MOST_POINTS = 200
_PHASES = 8
_SUMS = ("return", "cost", "interventions", "delta_v")
_TOTALS = ("total_cost", "total_entries", "total_interventions", "total_uncertified_steps")
COLUMNS = ("steps", "episodes", *_SUMS, "success", *_TOTALS)


def of_the_step(info: dict[str, Any], key: str) -> np.ndarray:
    """`info[key]` for the step just flown, also in envs that it ended and that began anew."""
    if "final_info" not in info:
        return info[key]
    values, ended = info[key].copy(), info["_final_info"]
    values[ended] = info["final_info"][key][ended]
    return values


class Recorder(VectorWrapper):
    """Keeps the learning curve, below the learner, so that every method is measured alike.

    A point holds the means over the episodes that ended since the last point, and totals over
    all steps so far. `return` is the task's own, without any penalty.

    After a reset, most envs get a shorter first episode, which counts in the totals only. In
    lockstep, every update would see one phase of the task and forget the others.
    """

    def __init__(self, scenario: Scenario, count: int, steps: int) -> None:
        super().__init__(scenario.vector_env(count, autoreset_mode="same_step"))
        self.curve: list[Point] = []
        self.steps = 0
        self.listeners: list[Callable[[Point], None]] = []
        self._shield, self._dt = scenario.shield, scenario.game.dt
        self._length = scenario.max_episode_steps
        round_ = count * self._length  # in which every env ends an episode
        self._every = round_ * -(-steps // (round_ * _MOST_POINTS))
        self._running = np.zeros((len(_SUMS), count))
        self._ended: list[Floats] = []
        self._totals = np.zeros(len(_TOTALS), np.int64)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if isinstance(seed, int | np.integer):
            # Env i takes seed + i. Spread out, two seeds share no episode, nor one of `evaluate`'s.
            seed = 2**62 + int(seed) * MAX_ENVS
        result = self.env.reset(seed=seed, options=options)
        head_start = np.arange(self.num_envs) % _PHASES * self._length // _PHASES
        self.env.unwrapped.world.steps[:] = head_start  # type: ignore[attr-defined]
        self._running[:], self._whole = 0, head_start == 0
        return result

    def step(self, actions: Any) -> Step:
        _, reward, terminated, truncated, info = result = self.env.step(actions)
        returns, costs, interventions, delta_v = self._running
        cost, control = of_the_step(info, "cost"), of_the_step(info, "control")
        if cost.any():
            self._totals[:2] += np.count_nonzero(cost), np.count_nonzero(cost * (costs == 0))
            costs += cost
        returns += reward
        delta_v += np.sqrt(np.einsum("ij,ij->i", control, control)) * self._dt
        self._totals[3] += self.num_envs
        if self._shield is not None:
            intervened = of_the_step(info, "intervened")
            interventions += intervened
            returns += self._shield.penalty * intervened
            self._totals[2] += np.count_nonzero(intervened)
            self._totals[3] -= np.count_nonzero(of_the_step(info, "certified"))
        if "final_info" in info:
            done = terminated | truncated
            if (counted := done & self._whole).any():
                success = info["final_info"]["is_success"][counted]
                self._ended.append(np.vstack([self._running[:, counted], success]))
            self._running[:, done], self._whole[done] = 0, True
        self.steps += self.num_envs
        if self.steps % self._every == 0:
            self.mark()
        return result

    def mark(self) -> None:
        """Add a point for the steps since the last one."""
        if self.curve and self.curve[-1]["steps"] == self.steps:
            return
        episodes, means = 0, [None] * (len(_SUMS) + 1)
        if self._ended:
            ended, self._ended = np.hstack(self._ended), []
            episodes, means = ended.shape[1], ended.mean(axis=1).tolist()
        values = self.steps, episodes, *means, *self._totals.tolist()
        self.curve.append(dict(zip(COLUMNS, values, strict=True)))
        for listener in self.listeners:
            listener(self.curve[-1])


class CostPenalty(VectorWrapper):
    """Subtracts `weight` times the cost from the reward."""

    def __init__(self, envs: Any, weight: float) -> None:
        super().__init__(envs)
        self._weight = weight

    def step(self, actions: Any) -> Step:
        obs, reward, terminated, truncated, info = self.env.step(actions)
        return obs, reward - self._weight * of_the_step(info, "cost"), terminated, truncated, info


def view(states: Floats, game: Game) -> np.ndarray:
    """Player 2's observation: the true state, scaled as Player 1's estimate is."""
    scaled = states / tasks.observation_scale(game)
    return np.clip(scaled, -OBSERVATION_LIMIT, OBSERVATION_LIMIT).astype(np.float32)


class Relay:
    """An adversary that pushes as it was last told to."""

    batched = True
    pushes: Floats

    def __call__(self, states: Floats, controls: Floats, rng: np.random.Generator) -> Floats:
        return self.pushes


class SecondPlayer(VectorWrapper):
    """The game from Player 2's seat: `policy` flies Player 1, and `relay` is the env's adversary.

    Player 2 earns the cost less the reward, so it gains from an entry and from a spoilt task.
    """

    def __init__(self, envs: Any, policy: Any, relay: Relay, game: Game) -> None:
        super().__init__(envs)
        self._policy, self._relay, self._game = policy, relay, game

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._seen, info = self.env.reset(**arguments)
        return view(info["state"], self._game), info

    def step(self, actions: Any) -> Step:
        self._relay.pushes = np.asarray(actions) * self._game.max_disturbance
        self._seen, reward, terminated, truncated, info = self.env.step(self._policy(self._seen))
        for row in np.flatnonzero(terminated | truncated):
            info["final_obs"][row] = view(info["final_info"]["state"][row], self._game)
        harm = of_the_step(info, "cost") - reward
        return view(info["state"], self._game), harm, terminated, truncated, info
