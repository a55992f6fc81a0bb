"""A satellite keep-out game under Hill-Clohessy-Wiltshire dynamics.

Importing this package registers `hcwgym/<Task>-v0` for each task.
"""

from collections.abc import Callable as _Callable
from typing import Any as _Any

import gymnasium as _gym

from hcwgym import tasks as _tasks
from hcwgym.envs.safety import SafetyGymnasiumWrapper
from hcwgym.game import Game

__version__ = "0.1.0"
__all__ = ["Game", "SafetyGymnasiumWrapper", "parallel_env"]

for _task in _tasks.TASKS:
    _gym.register(
        f"hcwgym/{_task}-v0",
        entry_point="hcwgym.envs.single:HCWEnv",
        vector_entry_point="hcwgym.envs.vector:HCWVectorEnv",
        max_episode_steps=_tasks.STEPS,
        kwargs={"task": _task},
    )


def parallel_env(
    task: str = "Transfer",
    *,
    wrapper: _Callable[[_gym.Env], _gym.Env] | None = None,
    **settings: _Any,
) -> _Any:
    """The zero-sum game of "player_1" and "player_2", under PettingZoo's parallel API.

    Args:
        task: The task that Player 1 is rewarded for, and Player 2 for spoiling.
        wrapper: Applied to Player 1's side. `shields.ShieldWrapper` puts the shield on it.
        settings: What `gym.make` takes for the task, but for `adversary`.
    """
    from hcwgym.envs.parallel import HCWParallelEnv  # PettingZoo is an extra

    return HCWParallelEnv(task, wrapper, **settings)
