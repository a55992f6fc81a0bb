"""The ids `hcwgym/Shielded<Task>-v0`, for trainers that take only an id."""

from typing import Any

import gymnasium as gym

from hcwgym import Game, tasks
from hcwgym.core import checks
from hcwgym.envs.rules import Settings
from hcwgym.envs.single import HCWEnv
from hcwgym.envs.vector import HCWVectorEnv
from shields.shield import SETTINGS
from shields.wrappers import ShieldWrapper, VectorShieldWrapper

_OF_THE_SHIELD = {*SETTINGS, "penalty", "shield"} - {"dynamics"}
_OF_GYMNASIUM = ("render_mode", "num_envs", "max_episode_steps", "autoreset_mode")


def _take_shield_settings(settings: dict[str, Any]) -> dict[str, Any]:
    valid = [*_OF_THE_SHIELD, *vars(Settings()), *_OF_GYMNASIUM]
    unknown = settings.keys() - valid - vars(Game()).keys()  # the env explains the game's
    checks.no_unknown("setting", unknown, sorted(valid))
    return {name: settings.pop(name) for name in settings.keys() & _OF_THE_SHIELD}


def make(**settings: Any) -> ShieldWrapper:
    shield = _take_shield_settings(settings)
    return ShieldWrapper(HCWEnv(**settings), **shield)


def make_vec(**settings: Any) -> VectorShieldWrapper:
    shield = _take_shield_settings(settings)
    return VectorShieldWrapper(HCWVectorEnv(**settings), **shield)


make.metadata = HCWEnv.metadata  # type: ignore[attr-defined]  # gym.make reads the render modes


def register() -> None:
    for task in tasks.TASKS:
        gym.register(
            f"hcwgym/Shielded{task}-v0",
            entry_point=f"{__name__}:make",
            vector_entry_point=f"{__name__}:make_vec",
            max_episode_steps=tasks.STEPS,
            kwargs={"task": task},
        )
