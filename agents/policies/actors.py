"""Built-in laws, networks and users' own code, each as an `Actor`."""

import copy
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hcwgym.core import checks, loading
from hcwgym.envs import observations as observing
from hcwgym.game import Game, state_size
from hcwgym.tasks import Task, observation_scale

from ..laws import LAWS, View
from .policy import Actor, Info, Observations, Rows, of_one_env

_SB3 = ("stable_baselines3", "sb3_contrib")


class Law(Actor):
    """A built-in control law. It reads SI states from `info`, or else from the observation."""

    def __init__(self, name: str, task: Task, game: Game) -> None:
        self._name, self._task, self._game = name, task, game
        self._law = LAWS[name](task, game)
        # Where the observation holds the state relative to every object, in whatever order.
        whole = observing.is_scaled_state(task) and game.neighbours <= task.observed_neighbours
        self._scale = np.tile(observation_scale(game), 1 + game.neighbours) if whole else None

    def start(self, count: int) -> None:
        if hasattr(self._law, "reset"):
            self._law = LAWS[self._name](self._task, self._game)

    def reset(self, rows: Rows) -> None:
        if hasattr(self._law, "reset"):
            self._law.reset(rows)

    def __call__(
        self, observations: Observations, info: Info, rng: np.random.Generator
    ) -> ArrayLike:
        game, (count, size) = self._game, observations.shape
        states, queues = info.get("estimate", info.get("state")), info.get("queue")
        if queues is None:  # an observation ends with them
            queues = observations[:, size - game.delay * game.dimensions :] * game.max_thrust
        if states is None and self._scale is not None:
            states = observations[:, : len(self._scale)] * self._scale
        elif states is None and self._name in ("random", "coast"):
            states = np.zeros((count, state_size(game)))
        elif states is None:
            raise ValueError(
                f"The policy {self._name} needs the state, which an observation of this task and "
                "game does not hold. Call it as policy(observation, info)."
            )
        if np.shape(states) != (count, state_size(game)):
            raise ValueError(
                f"The policy {self._name} was loaded for states of {state_size(game)} numbers, and "
                f"info has {np.shape(states)} for {count} env(s). Load it with the env's game."
            )
        queues = np.asarray(queues, np.float64).reshape(count, game.delay, game.dimensions)
        return self._law(View(np.asarray(states, np.float64), queues, observations, rng, info))


class _Wrapper(Actor):
    def __init__(self, actor: Actor) -> None:
        self._actor, self.masked = actor, actor.masked

    def start(self, count: int) -> None:
        self._actor = copy.copy(self._actor)
        self._actor.start(count)

    def reset(self, rows: Rows) -> None:
        self._actor.reset(rows)


class Held(_Wrapper):
    """An actor that chooses once in `steps` steps, as it did in training."""

    def __init__(self, actor: Actor, steps: int) -> None:
        super().__init__(actor)
        self._steps = steps

    def start(self, count: int) -> None:
        super().start(count)
        self._ages, self._actions = np.zeros(count, np.int64), np.zeros((count, 1))

    def reset(self, rows: Rows) -> None:
        super().reset(rows)
        self._ages[rows] = 0

    def __call__(
        self, observations: Observations, info: Info, rng: np.random.Generator
    ) -> ArrayLike:
        due = self._ages % self._steps == 0
        if due.any():
            chosen = self._actor(observations, info, rng)
            self._actions = np.where(due[:, None], chosen, self._actions)
        self._ages += 1
        return self._actions


class Noisy(_Wrapper):
    """An actor with Gaussian noise of standard deviation `spread` on its clipped actions."""

    def __init__(self, actor: Actor, spread: float) -> None:
        super().__init__(actor)
        self._spread = spread

    def __call__(
        self, observations: Observations, info: Info, rng: np.random.Generator
    ) -> ArrayLike:
        actions = checks.floats("The actions of the policy", self._actor(observations, info, rng))
        np.clip(actions, -1, 1, out=actions, where=np.isfinite(actions))
        return actions + rng.normal(0, self._spread, actions.shape)


class Function(Actor):
    """A function of one observation, or of a batch if it says `batched = True`, and maybe `info`.

    A batched one may keep the memory of every episode, and clear it in `reset(rows)`.
    """

    def __init__(self, name: str, function: Any, axes: int, locate: bool = False) -> None:
        self._name, self._function, self._axes, self._locate = name, function, axes, locate
        self._batched = getattr(function, "batched", False)
        self._info = _info_parameter(name, function)

    def start(self, count: int) -> None:
        if self._batched and _resets(self._function, 1):
            self._function = _copied(self._name, self._function)
            self.reset(np.arange(count))

    def reset(self, rows: Rows) -> None:
        if self._batched and _resets(self._function, 1):
            self._run(_owner(self._function).reset, rows)

    def __call__(
        self, observations: Observations, info: Info, rng: np.random.Generator
    ) -> ArrayLike:
        if self._batched:
            return self._act(self._function, observations, lambda: copy.deepcopy(dict(info)))
        return [self._one(self._function, observations, info, i) for i in range(len(observations))]

    def _one(self, function: Any, observations: Observations, info: Info, row: int) -> Any:
        what, axes = f"The action of the policy {self._name}", self._axes
        own = functools.partial(of_one_env, info, row)
        if not self._batched:
            return checks.shaped(what, self._act(function, observations[row], own), (axes,))
        action = self._act(
            function, observations[row, None], lambda: {k: np.array([x]) for k, x in own().items()}
        )
        return checks.shaped(what, action, (1, axes))[0]

    def _act(self, function: Any, seen: Observations, info: Callable[[], Info]) -> Any:
        """`info` is made only for a function that takes it."""
        wanted = self._info
        given = {} if wanted is None else info()
        if wanted is None or not (given or wanted.default is wanted.empty):
            return self._run(function, seen)
        if not given:
            raise ValueError(
                f"The policy {self._name} takes the env's info. Call policy(observation, info)."
            )
        if wanted.name == "info" and wanted.kind is not wanted.POSITIONAL_ONLY:
            return self._run(functools.partial(function, info=given), seen)
        return self._run(function, seen, given)

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            if not self._locate:  # its caller has the traceback
                raise
            how = f", called as f(observation{', info' * bool(self._info)})," if arguments else ""
            raise ValueError(
                f"{self._name}{how} raised {loading.describe(error, __file__)}"
            ) from error


class OnePerEpisode(Function):
    """A class, or an object with `reset()`: each row of a batch gets an instance of its own."""

    def start(self, count: int) -> None:
        self._pilots = [self._new() for _ in range(count)]

    def reset(self, rows: Rows) -> None:
        for row in rows:
            if _resets(self._pilots[row], 0):
                self._run(_owner(self._pilots[row]).reset)
            else:
                self._pilots[row] = self._new()

    def __call__(
        self, observations: Observations, info: Info, rng: np.random.Generator
    ) -> ArrayLike:
        return [self._one(each, observations, info, row) for row, each in enumerate(self._pilots)]

    def _new(self) -> Any:
        made = isinstance(self._function, type)
        pilot = self._run(self._function) if made else _copied(self._name, self._function)
        if _resets(pilot, 0):
            self._run(_owner(pilot).reset)
        return pilot


def users(name: str, found: Any, axes: int, locate: bool) -> Actor:
    """The actor for a user's function, class or object. With `locate`, errors name their line."""
    if isinstance(found, type):
        if "__call__" not in dir(found) or not _takes(found, 0):
            raise TypeError(
                f"The policy {name} is a class, so it must be made with no arguments, and have "
                "__call__(self, observation). Or name an instance of it, or a method of one."
            )
        if not (getattr(found, "batched", False) and _takes(getattr(found, "reset", None), 2)):
            return OnePerEpisode(name, found, axes, locate)
        found = found()
    if getattr(found, "batched", False) and _resets(found, 1):
        return Function(name, found, axes, locate)
    if _resets(found, 0) and not inspect.isfunction(found):
        return OnePerEpisode(name, found, axes, locate)
    if hasattr(_owner(found), "reset"):
        warnings.warn(
            f"The reset of the policy {name} is never called, so episodes share its memory. "
            "Make it a class with reset(self) and __call__(self, observation).",
            stacklevel=3,
        )
    return Function(name, found, axes, locate)


def _info_parameter(name: str, function: Any) -> inspect.Parameter | None:
    """The parameter called `info`, or else a second one that has no default."""
    is_class, is_torch = isinstance(function, type), hasattr(function, "register_forward_hook")
    called = function.forward if is_torch else function.__call__ if is_class else function
    try:
        signature = inspect.signature(functools.partial(called, None) if is_class else called)
    except (TypeError, ValueError):  # some compiled functions have no signature
        return None
    rest = [x for x in [*signature.parameters.values()][1:] if "VAR" not in x.kind.name]
    needed = [x for x in rest if x.default is x.empty]
    if not signature.parameters or len(needed) > 1:
        raise TypeError(f"The policy {name} takes {signature}. It must take (obs) or (obs, info).")
    return next(iter(needed or [x for x in rest if x.name == "info"]), None)


def _owner(function: Any) -> Any:
    """What holds the memory: the object of a method, or else the callable itself."""
    if isinstance(function, functools.partial):
        return _owner(function.func)
    return function.__self__ if inspect.ismethod(function) else function


def _resets(function: Any, arguments: int) -> bool:
    """Whether it has a `reset()` for one episode, or with one argument, for rows of a batch."""
    return _takes(getattr(_owner(function), "reset", None), arguments)


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _copied(name: str, function: Any) -> Any:
    """A deep copy. It shares any SB3 model, which is large and keeps nothing of an episode."""
    owner = _owner(function)
    parts = getattr(owner, "__dict__", {}).values()
    shared = {
        id(x): x for x in parts if type(x).__module__.startswith(_SB3) and hasattr(x, "predict")
    }
    try:
        return copy.deepcopy(function, shared)
    except Exception as error:  # a lock, an open file, a tensor in a graph
        warnings.warn(
            f"The policy {name} cannot be copied ({error}), so episodes share whatever its reset "
            "does not assign anew. Give its class, and each episode gets an instance.",
            stacklevel=2,
        )
        return copy.deepcopy(function, {id(owner): copy.copy(owner)})
