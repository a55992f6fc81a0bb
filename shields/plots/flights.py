"""Record one episode for the encounter figures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcwgym import tasks
from hcwgym.core.checks import Floats
from hcwgym.envs.single import HCWEnv
from hcwgym.game import Game


@dataclass(frozen=True, eq=False)
class Flight:
    """One episode, in SI units.

    Attributes:
        game, task: What was flown.
        slot: Where the task wants Player 1 to be.
        states: The true state at the start and after each step.
        values: The shield's value at each of those. None without a shield.
        controls, disturbances: Both players' accelerations during each step, as applied.
        separations: The least distance during each step.
        modes: The shield's mode during each step. None without a shield.
        certified: Whether the guarantee covered each step. None without a shield.
    """

    game: Game
    task: str
    slot: Floats
    states: Floats
    values: Floats | None
    controls: Floats
    disturbances: Floats
    separations: Floats
    modes: NDArray[np.int64] | None
    certified: NDArray[np.bool_] | None

    @property
    def times(self) -> Floats:
        """The time of each state, s."""
        return self.game.dt * np.arange(len(self.states), dtype=np.float64)

    @property
    def positions(self) -> Floats:
        """The position of each state, m."""
        return self.states[:, : self.game.dimensions]


def record(
    env: gym.Env,
    policy: Callable[[Any], ArrayLike] | None = None,
    *,
    seed: int | None = None,
    state: ArrayLike | None = None,
) -> Flight:
    """Fly one episode of `env`, shielded or not.

    Args:
        policy: From an observation to an action. By default Player 1 coasts.
        state: The start, with x along-track and y radial. By default the task draws one.
    """
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, HCWEnv):
        raise TypeError(f"record takes a single hcwgym env from gym.make, got {env!r}.")
    if not (policy is None or callable(policy)):
        raise TypeError(f"policy must be a function of an observation, got {policy!r}.")
    # An env made without gym.make has no time limit.
    limit = getattr(core.spec and env.spec, "max_episode_steps", None) or tasks.STEPS
    obs, info = env.reset(seed=seed, options=None if state is None else {"state": state})
    infos = [info]
    for _ in range(limit):
        action = np.zeros(core.game.dimensions) if policy is None else policy(obs)
        obs, _, *ended, info = env.step(action)
        infos.append(info)
        if any(ended[-2:]):  # Safety-Gymnasium's step puts the cost before these
            break

    def column(key: str, first: int = 1) -> Any:
        return np.array([row.get(key, np.nan) for row in infos[first:]]) if key in info else None

    return Flight(
        core.game,
        core.task,
        core.slot,
        column("state", 0),
        column("value", 0),
        column("control"),
        column("disturbance"),
        column("separation"),
        column("mode"),
        column("certified"),
    )
