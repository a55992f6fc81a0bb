"""On/off thrusters as one discrete action, with a mask of those that the shield would pass."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from hcwgym.core.checks import Floats
from hcwgym.envs.kernels import OVER
from shields.filters.shielded import overrides_filter
from shields.stages import ShieldStage
from shields.wrappers import Forwarding, ShieldWrapper, VectorShieldWrapper, stages_of


class _Masking:
    """What the single and the vector form share.

    Attributes:
        thrusts: Row i is the action of the wrapped env that the discrete action i stands for.
    """

    env: Any

    def _shielded(self, env: Any, wrap: Any, shield: Any, settings: dict[str, Any]) -> Any:
        """`env` with a shield: the one that it has, or a new one."""
        if shield is not None or settings or not stages_of(env):
            env = wrap(env, shield, **settings)
        stage, *others = stages_of(env)
        if others or not isinstance(stage, ShieldStage) or overrides_filter(stage.shield):
            raise ValueError(
                "A mask can foresee only what a plain shield does. Wrap an env that has no "
                "FilterWrapper, and no shield with a `filter` of its own."
            )
        for name in "recovery", "evasion":
            if getattr(stage.shield.settings, name) == "pd":
                raise ValueError(f'On/off thrusters cannot fly {name}="pd". Leave that out.')
        self.shield, self._supervisor = stage.shield, stage.supervisor
        axes = stage.shield.game.dimensions
        self.thrusts = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=axes)))
        return env

    def _thrust(self, action: ArrayLike, shape: tuple[int, ...]) -> Floats:
        index, count = np.asarray(action), len(self.thrusts)
        whole = index.dtype.kind in "iu" and index.shape == shape
        if not (whole and index.min() >= 0 and index.max() < count):
            each = f" for each of {shape[0]} envs" if shape else ""
            raise ValueError(
                f"The action must be one whole number from 0 to {count - 1}{each}, got {action!r}."
            )
        return self.thrusts[index]

    def _masks(self) -> NDArray[np.bool_]:
        """Put every action to a copy of the shield, as it is now."""
        world, count = self.env.unwrapped.world, len(self.thrusts)
        if not world.started:
            raise gym.error.ResetNeeded("Call reset before action_masks.")
        rows = np.arange(world.count).repeat(count)
        trial, issued = self._supervisor.select(rows), np.tile(self.thrusts, (world.count, 1))
        unit = world.game.max_thrust
        trial.decide(world.steps[rows], world.estimates()[rows], issued, unit, world.queues[rows])
        masks = ~trial.verdicts["intervened"].reshape(-1, count)
        masks[world.steps == OVER] = True  # the next step resets these, and ignores the action
        # An evasion is at full thrust on each axis, so it passes. A nearest correction need not.
        for row in np.flatnonzero(~masks.any(axis=1)):
            moved = issued[rows == row] - self.thrusts
            masks[row, np.linalg.norm(moved, axis=1).argmin()] = True
        return masks


class MaskWrapper(_Masking, gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Each axis thrusts fully backward, not at all, or fully forward: 9 actions, or 27 in 3D.

    The shield stays on, so an agent that ignores the mask is overridden, and is as safe.

    Args:
        env: An hcwgym env or a native vector env, with a shield or without.
        shield, settings: For an env with no shield, as `ShieldWrapper` takes them.
    """

    def __new__(cls, env: Any = None, *args: Any, **settings: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorMaskWrapper(env, *args, **settings)
        return super().__new__(cls)

    def __init__(self, env: Any, shield: Any = None, **settings: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)  # the shield's wrapper records the rest
        gym.ActionWrapper.__init__(self, self._shielded(env, ShieldWrapper, shield, settings))
        self.action_space = gym.spaces.Discrete(len(self.thrusts))

    def action(self, action: ArrayLike) -> Floats:
        return self._thrust(action, ())

    def action_masks(self) -> NDArray[np.bool_]:
        """For each action, whether the shield would pass it now. At least one is true."""
        return self._masks()[0]


class VectorMaskWrapper(_Masking, Forwarding):
    """What `MaskWrapper` gives for the native vector env."""

    def __init__(self, env: VectorEnv, shield: Any = None, **settings: Any) -> None:
        Forwarding.__init__(self, self._shielded(env, VectorShieldWrapper, shield, settings))
        self.single_action_space = gym.spaces.Discrete(len(self.thrusts))
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def step(self, actions: Any) -> Any:
        return self.env.step(self._thrust(actions, (self.num_envs,)))

    def action_masks(self) -> NDArray[np.bool_]:
        """One row for each env."""
        return self._masks()

    def call(self, name: str, *args: Any, **options: Any) -> tuple[Any, ...]:
        if name == "action_masks":
            return tuple(self._masks())
        if name == "action_space":
            return (self.single_action_space,) * self.num_envs
        return super().call(name, *args, **options)
