"""PettingZoo's parallel API: the zero-sum game of two players, and a fleet."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.vector import DictInfoToList
from pettingzoo import ParallelEnv

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs.encounter import RENDERING, Info
from hcwgym.envs.observations import tank_scale
from hcwgym.envs.registration import spec
from hcwgym.envs.wrappers import Fixed, Strict, has_setting, layers
from hcwgym.tasks.task import OBSERVATION_LIMIT, observation_scale

PLAYER_1, PLAYER_2 = PLAYERS = ("player_1", "player_2")
Wrapper = Callable[[Any], Any] | None


class _Parallel(Strict, ParallelEnv):
    """Its settings are those of `env`, the Gymnasium env that does the stepping."""

    def __init__(self, env: Any, wrapper: Wrapper, agents: list[str]) -> None:
        if not (wrapper is None or callable(wrapper)):
            raise TypeError(f"wrapper must be such as shields.ShieldWrapper, got {wrapper!r}.")
        wrapped = env if wrapper is None else wrapper(env)
        world = env.unwrapped.world
        if getattr(wrapped, "unwrapped", None) is not env.unwrapped:
            raise TypeError(f"wrapper must return the env that it is given, wrapped: {wrapped!r}.")
        self.env, self._world, self.possible_agents = wrapped, world, agents
        self.agents: list[str] = []

    def __getattr__(self, name: str) -> Any:
        of_a_batch = name in ("num_envs", "autoreset_mode")  # by which trainers tell a vector env
        if "env" in vars(self) and has_setting(self.env.unwrapped, name) and not of_a_batch:
            return getattr(self.env.unwrapped, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[self._known(agent)]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[self._known(agent)]

    def _known(self, agent: str) -> str:
        if agent not in self.action_spaces:
            first, *_, last = self.possible_agents
            raise ValueError(f"The agents are {first} to {last}, got {agent!r}.")
        return agent

    def _reset(self, seed: int | None, options: Info | None) -> Any:
        if isinstance(options, dict):
            # PettingZoo's own API test resets with this key, which means nothing.
            options = {key: value for key, value in options.items() if key != "options"}
        result = self.env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return result

    def _check(self, actions: Mapping[str, Any]) -> None:
        if not self.agents:
            raise gym.error.ResetNeeded("No episode is running. Call reset before step.")
        wanted = "step takes a dict with an action for each agent"
        if not isinstance(actions, Mapping):
            raise ValueError(f"{wanted}, got {actions!r}.")
        for agent in actions.keys() ^ set(self.agents):
            raise ValueError(f"{wanted}, and has none for {self._known(agent)}.")

    def close(self) -> None:
        self.env.close()


class _Relay:
    """The env's adversary: it repeats what Player 2 chose for this step."""

    batched = True
    push: Floats

    def __call__(self, states: Floats, controls: Floats, rng: np.random.Generator) -> Floats:
        return self.push[None]


class TwoPlayerEnv(_Parallel):
    """Both satellites as agents, who move at the same time. docs/interfaces.md describes it."""

    metadata = RENDERING | {"name": "hcwgym_v0", "is_parallelizable": True}
    _NO_ADVERSARY = (
        "adversary is no setting of parallel_env, where player_2's actions take its place. "
        "For a scripted Player 2, use gym.make."
    )

    def __init__(self, task: object, wrapper: Wrapper, **settings: Any) -> None:
        if "adversary" in settings:
            raise ValueError(self._NO_ADVERSARY)
        self._relay = _Relay()
        super().__init__(
            gym.make(spec(task), adversary=self._relay, **settings), wrapper, [*PLAYERS]
        )
        game = self._world.game
        each_object = np.tile(observation_scale(game), 1 + game.neighbours)
        self._scale = np.append(each_object, tank_scale(game))
        self._mask = next((x for x in layers(self.env) if hasattr(x, "action_masks")), None)
        pushes = gym.spaces.Box(-1.0, 1.0, (game.dimensions,))
        self.state_space = gym.spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, self._scale.shape)
        self.observation_spaces = {PLAYER_1: self.env.observation_space, PLAYER_2: self.state_space}
        self.action_spaces = {PLAYER_1: self.env.action_space, PLAYER_2: pushes}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "adversary":
            raise Fixed(self._NO_ADVERSARY)
        super().__setattr__(name, value)

    def reset(self, seed: int | None = None, options: Info | None = None) -> Any:
        obs, info = self._reset(seed, options)
        return {PLAYER_1: obs, PLAYER_2: self.state()}, self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> Any:
        self._check(actions)
        game = self._world.game
        push = checks.shaped("The action of player_2", actions[PLAYER_2], (game.dimensions,))
        if not np.isfinite(push).all():
            raise ValueError(
                f"The action of player_2 holds NaN or infinity: {push}. Pass numbers in [-1, 1]."
            )
        self._relay.push = np.clip(push, -1, 1) * self._world.setup["max_disturbance"]
        obs, reward, terminated, truncated, info = self.env.step(actions[PLAYER_1])
        if terminated or truncated:
            self.agents = []
        return (
            {PLAYER_1: obs, PLAYER_2: self.state()},
            {PLAYER_1: float(reward), PLAYER_2: -float(reward)},
            dict.fromkeys(PLAYERS, terminated),
            dict.fromkeys(PLAYERS, truncated),
            self._infos(info),
        )

    def _infos(self, info: Info) -> dict[str, Info]:
        copied = {key: copy.copy(value) for key, value in info.items()}
        if self._mask is not None:
            info["action_mask"] = self._mask.action_masks().astype(np.int8)
        return {PLAYER_1: info, PLAYER_2: copied}

    def state(self) -> np.ndarray:
        """The true state and then the tanks, scaled as an observation is."""
        world = self._world
        fuel = [getattr(world, name)[0] for name in world.tanks]
        scaled = np.append(world.states[0], fuel) / self._scale
        return np.clip(scaled, -OBSERVATION_LIMIT, OBSERVATION_LIMIT).astype(np.float32)

    def render(self) -> Any:
        return self.env.render()


class FleetEnv(_Parallel):
    """Each craft is an agent, "craft_0" and so on. Its `env` is a vector env, with their rows."""

    metadata = RENDERING | {"name": "hcwgym_fleet_v0", "is_parallelizable": True}

    def __init__(self, task: object, wrapper: Wrapper, **settings: Any) -> None:
        env = gym.make_vec(spec(task), 1, autoreset_mode="disabled", **settings)
        super().__init__(env, wrapper, [f"craft_{index}" for index in range(env.num_envs)])
        if not any(isinstance(layer, DictInfoToList) for layer in layers(self.env)):
            self.env = DictInfoToList(self.env)
        seen, acted = self.env.single_observation_space, self.env.single_action_space
        self.observation_spaces = dict.fromkeys(self.possible_agents, seen)
        # Each has a space of its own, so that seeding one leaves the others' samples alone.
        self.action_spaces = {agent: copy.deepcopy(acted) for agent in self.possible_agents}
        self.state_space = gym.spaces.Box(-np.inf, np.inf, self.state().shape)

    def reset(self, seed: int | None = None, options: Info | None = None) -> Any:
        obs, info = self._reset(seed, options)
        return self._named(obs), self._named(info)

    def step(self, actions: Mapping[str, Any]) -> Any:
        self._check(actions)
        shape = self.env.single_action_space.shape
        rows = [checks.shaped(f"The action of {x}", actions[x], shape) for x in self.agents]
        obs, *results, info = self.env.step(np.array(rows))
        if results[1].any() or results[2].any():
            self.agents = []
        columns = obs, *(each.tolist() for each in results), info
        return tuple(map(self._named, columns))

    def _named(self, rows: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, rows, strict=True))

    def state(self) -> np.ndarray:
        """Each craft's true position, velocity and goal in turn, scaled as an observation is."""
        world, scale = self._world, observation_scale(self._world.game)
        goals = world.task_info()["goal"] / scale[0]
        return np.hstack([world.states / scale, goals]).astype(np.float32).ravel()

    def render(self) -> Any:
        return self.env.render()[0]
