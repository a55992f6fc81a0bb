"""The Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs import kernels
from hcwgym.envs.kernels import CONTROL, DISTURBANCE
from hcwgym.envs.rules import Settings
from hcwgym.envs.world import Guard, Observation, World


def stream_key(rng: np.random.Generator) -> np.uint64:
    """The key of one env's random stream in the kernels."""
    return rng.integers(2**64, dtype=np.uint64)


class Encounter:
    """What the single and the vector env both tell about themselves."""

    world: World
    guard: Guard | None = None  # set by a shield wrapper for the length of each call

    @property
    def game(self) -> Any:
        return self.world.game

    @property
    def task(self) -> str:
        return self.world.settings.task

    @property
    def slot(self) -> Floats:
        """Where the task wants Player 1 to be, m."""
        return tasks.slot(self.task, self.game)

    @property
    def observation_scale(self) -> Floats:
        """Multiply an observation by this for the estimated state in SI units."""
        return tasks.observation_scale(self.game)


class HCWEnv(Encounter, gym.Env[Observation, Any]):
    """Player 1 flies a task near Player 2, and should stay out of the keep-out zone.

    | | |
    |---|---|
    | Action | Thrust on each axis, as a share of `max_thrust` in [-1, 1], held for `dt` |
    | Observation | The estimated state over `observation_scale`; x along-track, y radial |
    | Reward | 1 / (1 + distance to the goal / keep_out), less up to a tenth of it for fuel |
    | Cost | `info["cost"]`: 1.0 if any part of the step was inside the keep-out |
    | Start | Drawn by the task, or `options={"state": ...}` |
    | End | On leaving the operating area, or on an entry with `terminate_on_entry=True` |

    docs/environment.md lists the tasks, the settings and the keys of `info`.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self.world = World(Settings.of(settings), 1)
        self.observation_space, self.action_space = self.world.spaces()
        self.view = None
        if render_mode is not None:
            from hcwgym.envs.rendering import View

            render_mode = checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self.view = View(self.game, self.task, render_mode, self.metadata["render_fps"])
        self.render_mode = render_mode

    @property
    def state(self) -> Floats:
        """The true state. Setting it moves Player 1, which a shield notices."""
        return self.world.states[0]

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self.world.states[:] = self.world.check_states(value)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        states = self.world.read_options(options)
        super().reset(seed=seed)
        obs = self.world.start(stream_key(self.np_random), states, self.np_random)
        if self.view is not None:
            self.view.clear()
        return obs[0], self._finish({})

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        world = self.world
        dimensions = world.dimensions
        actions = checks.shaped("The action", action, (dimensions,))[None]
        obs, report = world.step(actions, self.np_random, self.guard)
        row = report[0]
        numbers = row.tolist()
        info = {
            "control": row[CONTROL : CONTROL + dimensions],
            "disturbance": row[DISTURBANCE : DISTURBANCE + dimensions],
            "separation": numbers[kernels.SEPARATION],
            "cost": numbers[kernels.COST],
            "is_success": numbers[kernels.SUCCESS] != 0,
        }
        terminated = numbers[kernels.TERMINATED] != 0
        return obs[0], numbers[kernels.REWARD], terminated, False, self._finish(info)

    def _finish(self, info: dict[str, Any]) -> dict[str, Any]:
        world = self.world
        info["state"] = world.states[0].copy()
        if world.noisy:
            info["estimate"] = world.estimates()[0]
        if self.guard is not None:
            info.update(self.guard.after(world))
        if self.view is not None:
            self.view.record(info)
        return info

    def render(self) -> Any:
        if self.view is None:
            gym.logger.warn('Nothing to render: make the env with render_mode="rgb_array".')
            return None
        return self.view.render()

    def close(self) -> None:
        if self.view is not None:
            self.view.close()
