"""Player 1's policies: the built-in agents, and one way to load any other."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from agents import lookup
from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, as_game, time_scale
from hcwgym.physics import hcw
from shields.laws import NOMINAL_GAINS

# From (n, k) observations and a generator to (n, k / 2) actions.
Law = Callable[[Any, np.random.Generator], ArrayLike]


class Policy:
    """A callable from one observation, or a batch of them, to actions in [-1, 1]."""

    batched = True

    def __init__(self, name: str, law: Law, dimensions: int, seed: int | None = None) -> None:
        self.name, self._law, self._dimensions = name, law, dimensions
        self.seed(seed)

    def seed(self, seed: Any) -> None:
        """Restart the draws of a random policy."""
        self._rng = np.random.default_rng(seed)

    def __call__(self, observations: ArrayLike) -> NDArray[np.float32]:
        given, size = np.asarray(observations, np.float32), 2 * self._dimensions
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise ValueError(
                f"The policy {self.name} takes observations of shape ({size},) or (n, {size}), "
                f"got {given.shape}. Load it for the env's game."
            )
        batch = given.reshape(-1, size)
        what = f"The actions of the policy {self.name}"
        actions = checks.shaped(what, self._law(batch, self._rng), (len(batch), self._dimensions))
        # Infinity stays what it is, for the env to refuse or the shield to replace.
        np.clip(actions, -1, 1, out=actions, where=np.isfinite(actions))
        return actions.astype(np.float32).reshape(*given.shape[:-1], self._dimensions)

    def __repr__(self) -> str:
        return f"<Policy {self.name}>"


def _pd(task: str, game: Game) -> Law:
    """Table I's nominal law, to the task's slot."""
    scale, slot, axes = tasks.observation_scale(game), tasks.slot(task, game), game.dimensions
    kp, kd = NOMINAL_GAINS

    def law(observations: Floats, rng: np.random.Generator) -> Floats:
        states = observations * scale
        return (kp * (slot - states[:, :axes]) - kd * states[:, axes:]) / game.max_thrust

    return law


def _ram(task: str, game: Game) -> Law:
    """The constant thrust that hits Player 2 soonest, planned again at every step."""
    axes = game.dimensions
    longest = min(40 * time_scale(game), np.pi / max(game.mean_motion, 1e-12))
    times = np.geomspace(game.dt, max(longest, 2 * game.dt), 48)
    phi, gamma = hcw.matrices(game.mean_motion, times)
    columns = [*range(axes), *range(3, 3 + axes)]
    gains = -np.linalg.pinv(gamma[:, :axes, :axes]) @ phi[:, :axes, columns]
    gains = (gains * tasks.observation_scale(game) / game.max_thrust).transpose(1, 2, 0)

    def law(observations: Floats, rng: np.random.Generator) -> Floats:
        plans = observations @ gains  # (axis, env, time of the hit)
        effort = np.abs(plans).max(axis=0)
        soonest = np.maximum(effort, 1.0).argmin(axis=1)  # or the least effort, if none is in reach
        rows = np.arange(len(observations))
        return (plans[:, rows, soonest] / np.maximum(effort[rows, soonest], 1e-12)).T

    return law


def _dither(task: str, game: Game) -> Law:
    """Full thrust on every axis: as the rammer would, but reversed a third of the time."""
    ram = _ram(task, game)

    def law(observations: Floats, rng: np.random.Generator) -> Floats:
        inward = np.copysign(1.0, ram(observations, rng))
        return np.where(rng.random(inward.shape) < 1 / 3, -inward, inward)

    return law


def _random(task: str, game: Game) -> Law:
    return lambda observations, rng: rng.uniform(-1, 1, (len(observations), game.dimensions))


def _coast(task: str, game: Game) -> Law:
    return lambda observations, rng: np.zeros((len(observations), game.dimensions))


BUILT_IN = {"pd": _pd, "random": _random, "ram": _ram, "dither": _dither, "coast": _coast}
NAMES = (*BUILT_IN, "trained")


def load_policy(
    policy: Any, task: str = "Transfer", game: Game | None = None, *, seed: int | None = None
) -> Policy:
    """The policy that `policy` names, checked against the task and the game.

    Args:
        policy: "pd", "random", "ram", "dither" or "coast"; "trained" for the task's shipped
            policy; a run folder, an `.npz` policy or a Stable-Baselines3 `.zip`, which can run
            code when it is loaded; a Stable-Baselines3 model; or a function of one observation,
            itself or as "module:function". A function with `batched = True` gets whole batches.
        seed: For the draws of "random" and "dither".
    """
    task, game = tasks.task_name(task), as_game(game)
    if isinstance(policy, Policy):
        return policy
    if callable(policy) or _is_model(policy):
        name, found = lookup.name_of(policy), policy
    else:
        source = lookup.settle("policy", policy, NAMES)
        if source in BUILT_IN:
            return Policy(source, BUILT_IN[source](task, game), game.dimensions, seed)
        name, found = source if source in NAMES else os.fspath(policy), _open(source, task)
    return Policy(name, _adapt(name, found, game.dimensions), game.dimensions, seed)


def _open(source: str, task: str) -> Any:
    if lookup.is_function(source):
        found = lookup.UserFunction(source)
        return found.target if _is_model(found.target) else found
    if source != "trained" and not os.path.exists(source):
        raise ValueError(f"There is no policy at {source}. Check the path.")
    from agents.learning import loading

    return loading.load(loading.shipped(task) if source == "trained" else source)


def _adapt(name: str, found: Any, axes: int) -> Law:
    if hasattr(found, "observation_size"):
        _check_spaces(name, (found.observation_size,), (found.action_size,), axes)
        return lambda observations, rng: found(observations)
    if _is_model(found):
        _check_spaces(name, found.observation_space.shape, found.action_space.shape, axes)
        space = found.action_space
        if not (isinstance(space, Box) and np.allclose([-space.low, space.high], 1)):
            raise ValueError(
                f"The spaces of the policy {name} do not fit the task: its actions are {space}, "
                "and the task's run from -1 to 1. Give a function that converts them."
            )
        return lambda observations, rng: found.predict(observations, deterministic=True)[0]
    if getattr(found, "batched", False):
        return lambda observations, rng: found(observations)
    what = f"The action of the policy {name}"
    return lambda observations, rng: [checks.shaped(what, found(o), (axes,)) for o in observations]


def _is_model(found: Any) -> bool:
    """Whether `found` looks like a Stable-Baselines3 model or policy."""
    return all(hasattr(found, name) for name in ("predict", "observation_space", "action_space"))


def _check_spaces(name: str, observation: Any, action: Any, axes: int) -> None:
    if (observation, action) != ((2 * axes,), (axes,)):
        raise ValueError(
            f"The spaces of the policy {name} do not fit the task: it maps observations of shape "
            f"{observation} to actions of shape {action}, and a game with dimensions={axes} needs "
            f"{(2 * axes,)} to {(axes,)}. Use a policy that was trained on such a game."
        )
