"""The native vector env: a whole batch steps in one compiled call."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs import kernels
from hcwgym.envs.kernels import CONTROL, DISTURBANCE
from hcwgym.envs.rules import Settings
from hcwgym.envs.single import Encounter, stream_key
from hcwgym.envs.world import Observation, World

MAX_ENVS = 1_000_000
_BYTES_PER_ENV = 700  # with a shield, and one step's results
_MODES = {"next_step": AutoresetMode.NEXT_STEP, "same_step": AutoresetMode.SAME_STEP}
# A reset leaves these keys of `info` empty. The rest describe the new episode's start.
_OF_A_STEP = ("control", "disturbance", "separation", "cost", "is_success")

Mask = NDArray[np.bool_]
Info = dict[str, Any]


class HCWVectorEnv(Encounter, VectorEnv):
    """`num_envs` copies of `HCWEnv`, with next-step or same-step autoreset.

    As in Gymnasium's own vector envs, `reset(seed=s)` gives env i the seed s + i, and
    `info["_key"]` says which envs have `info["key"]`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = tasks.STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **settings: Any,
    ) -> None:
        self.num_envs = checks.count("num_envs", num_envs)
        if self.num_envs > MAX_ENVS:
            raise ValueError(
                f"num_envs={self.num_envs:,} would need about "
                f"{self.num_envs * _BYTES_PER_ENV / 2**30:,.1f} GiB. The limit is {MAX_ENVS:,}: "
                "run several smaller batches."
            )
        if render_mode is not None:
            raise ValueError(
                'The native vector env does not render. Use vectorization_mode="sync".'
            )
        name = str(getattr(autoreset_mode, "value", autoreset_mode))  # Gymnasium's is "NextStep"
        mode = _MODES[
            checks.choice("autoreset_mode", re.sub("_?step$", "_step", name.lower()), _MODES)
        ]
        self.metadata = {"autoreset_mode": mode, "render_modes": []}
        self._same_step = mode is AutoresetMode.SAME_STEP
        endless = max_episode_steps in (None, -1)
        max_steps = 0 if endless else checks.count("max_episode_steps", max_episode_steps)
        self.world = World(Settings.of(settings), self.num_envs, max_steps)
        self.single_observation_space, self.single_action_space = self.world.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._over: Mask | None = None  # envs that the next step resets

    @property
    def state(self) -> Floats:
        """The true states. Setting them moves Player 1, which a shield notices."""
        return self.world.states

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self.world.states[:] = self.world.check_states(value)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        states = self.world.read_options(options)
        if seed is None:
            keys = [stream_key(self.np_random) for _ in range(self.num_envs)]
        else:
            seeds: Any = seed
            if np.ndim(seed) == 0:
                base = checks.count("seed", seed, least=0)
                seeds = range(base, base + self.num_envs)
            if len(seeds) != self.num_envs:
                raise ValueError(f"Got {len(seeds)} seeds for {self.num_envs} envs.")
            first, *rest = (checks.count("seed", each, least=0) for each in seeds)
            super().reset(seed=first)
            keys = [stream_key(self.np_random)]
            keys += [stream_key(seeding.np_random(each)[0]) for each in rest]
        obs = self.world.start(keys, states, self.np_random)
        self._over = None
        return obs, self._masked(self._situation())

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Mask, Mask, Info]:
        world, rng = self.world, self.np_random
        dimensions = world.dimensions
        actions = checks.shaped("The batch of actions", actions, (self.num_envs, dimensions))
        obs, report = world.step(actions, rng, self.guard)
        restarted, self._over = self._over, None
        if restarted is not None:
            world.restart(np.flatnonzero(restarted), obs, rng)
        info = {
            "control": report[:, CONTROL : CONTROL + dimensions],
            "disturbance": report[:, DISTURBANCE : DISTURBANCE + dimensions],
            "separation": report[:, kernels.SEPARATION],
            "cost": report[:, kernels.COST],
            "is_success": report[:, kernels.SUCCESS] != 0,
            **self._situation(),
        }
        terminated = report[:, kernels.TERMINATED] != 0
        truncated = report[:, kernels.TRUNCATED] != 0
        done, final = terminated | truncated, {}
        if np.count_nonzero(done):
            if self._same_step:
                restarted, final = done, self._restart_now(done, obs, info)
            else:
                self._over, world.steps[done] = done, kernels.OVER
        reward = report[:, kernels.REWARD].copy()
        return obs, reward, terminated, truncated, self._masked(info, restarted) | final

    def _situation(self) -> Info:
        info = {"state": self.world.states.copy()}
        if self.world.noisy:
            info["estimate"] = self.world.estimates()
        return info if self.guard is None else info | self.guard.after(self.world)

    def _restart_now(self, done: Mask, obs: Observation, info: Info) -> Info:
        """Reset the envs that are done in `obs` and `info`, and return how they ended."""
        rows = np.flatnonzero(done)
        final_obs = np.full(self.num_envs, None, dtype=object)
        for row in rows:
            final_obs[row] = obs[row].copy()
        self.world.restart(rows, obs, self.np_random)
        fresh, final = self._situation(), {}
        for key, values in info.items():
            final[key], final[f"_{key}"] = np.zeros_like(values), done.copy()
            final[key][rows] = values[rows]
            values[rows] = fresh[key][rows] if key in fresh else 0
        return {
            "final_obs": final_obs,
            "_final_obs": done.copy(),
            "final_info": final,
            "_final_info": done.copy(),
        }

    def _masked(self, info: Info, restarted: Mask | None = None) -> Info:
        masks = np.ones((len(info), self.num_envs), np.bool_)
        info.update(zip(_mask_names(*info), masks, strict=False))
        if restarted is not None:
            info.update(dict.fromkeys(_mask_names(*_OF_A_STEP), ~restarted))
        return info


@functools.cache
def _mask_names(*keys: str) -> tuple[str, ...]:
    return tuple(f"_{key}" for key in keys)
