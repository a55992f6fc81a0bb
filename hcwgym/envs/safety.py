"""Safety-Gymnasium's six-value step, for the safe-RL libraries that expect it."""

from typing import Any

import gymnasium as gym


class SafetyGymnasiumWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Make `step` return `(obs, reward, cost, terminated, truncated, info)`.

    Put it outermost, over `gym.make` and any shield: Gymnasium's own wrappers and checker take
    five values only. The cost moves out of `info`, because Safety-Gymnasium's adapter back to
    Gymnasium warns when it finds the key there.
    """

    def __init__(self, env: gym.Env) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                "SafetyGymnasiumWrapper takes a single env from gym.make, got "
                f'{type(env).__name__}. A vector env reports its costs in info["cost"].'
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        if "cost" not in info:
            raise ValueError(
                'The wrapped env gave no info["cost"]. Wrap an hcwgym env, and keep that key in '
                "any wrapper in between."
            )
        info = dict(info)
        return obs, reward, info.pop("cost"), terminated, truncated, info
