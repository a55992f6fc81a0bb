"""A satellite keep-out game under Hill-Clohessy-Wiltshire dynamics.

Importing this package registers `hcwgym/<Task>-v0` for each task.
"""

import gymnasium as _gym

from hcwgym import tasks as _tasks
from hcwgym.game import Game

__version__ = "0.1.0"
__all__ = ["Game"]

for _task in _tasks.TASKS:
    _gym.register(
        f"hcwgym/{_task}-v0",
        entry_point="hcwgym.envs.single:HCWEnv",
        vector_entry_point="hcwgym.envs.vector:HCWVectorEnv",
        max_episode_steps=_tasks.STEPS,
        kwargs={"task": _task},
    )
