"""Stable-Baselines3's `VecEnv` over the native vector env."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn


class SB3VecEnv(VecEnv):
    """Lets any SB3 learner train on `gym.make_vec(..., autoreset_mode="same_step")`.

    A dict for each env and step would cost more than the step. So an env's `info` holds just
    `cost`, and everything at the end of its episode. `batch_info` holds the last step's arrays.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise TypeError(f"SB3VecEnv needs a vector env from gym.make_vec, got {envs!r}.")
        if envs.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise ValueError(
                "Stable-Baselines3 expects an env to reset in the step that ends its episode. "
                'Pass autoreset_mode="same_step" to gym.make_vec.'
            )
        self.envs = envs
        self.batch_info: dict[str, Any] = {}
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        options = None
        if any(self._options):
            keys = self._options[0].keys()
            if any(each.keys() != keys for each in self._options):
                raise ValueError("The envs reset together, so each needs the same reset options.")
            options = {key: [each[key] for each in self._options] for key in keys}
        obs, self.batch_info = self.envs.reset(seed=self._seeds[0], options=options)
        self.reset_infos = [_row(self.batch_info, row) for row in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self.batch_info = info
        dones = terminated | truncated
        infos = [{"cost": cost} for cost in info["cost"].tolist()]
        for row in np.flatnonzero(dones).tolist():
            infos[row] = _row(info["final_info"], row) | {
                "terminal_observation": info["final_obs"][row],
                "TimeLimit.truncated": bool(truncated[row] and not terminated[row]),
            }
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The batch's attribute, once for each env."""
        return [getattr(self._owner(attr_name), attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._all_of(indices)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call the batch's method once, and give its result for each env."""
        rows = self._all_of(indices)
        result = getattr(self._owner(method_name), method_name)(*args, **kwargs)
        return [result for _ in rows]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        """The outermost layer that has `name`. Vector wrappers do not pass attributes on."""
        layer: Any = self.envs
        while not hasattr(layer, name) and hasattr(layer, "env"):
            layer = layer.env
        return layer

    def _all_of(self, indices: VecEnvIndices) -> Iterable[int]:
        rows = list(self._get_indices(indices))
        if sorted(rows) != list(range(self.num_envs)):
            raise ValueError("The envs are one batch and change together. Leave out indices.")
        return rows


def _row(info: dict[str, Any], row: int) -> dict[str, Any]:
    return {key: values[row] for key, values in info.items() if not key.startswith("_")}
