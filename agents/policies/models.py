"""Fly a Stable-Baselines3 (SB3) model as its own loop would, or refuse it.

A model's wrappers are known from its env, or from the note that `hcwgym train` puts in its `.zip`.
Without either, any sign of a wrapper is a reason to refuse, since a wrong guess is a wrong score.
"""

import inspect
import json
import pickle
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from hcwgym import stored
from hcwgym.core import loading
from hcwgym.envs.calls import LARGEST_OBSERVATION
from hcwgym.tasks.task import OBSERVATION_LIMIT

from .policy import Actor, Info, Observations, Rows, Shaped, is_model, refuse_spaces

STATISTICS = "vecnormalize.pkl"
_NOTE = "hcwgym.json"  # a member of the .zip that SB3 passes over
# SB3 keeps this under VecNormalize, and in every off-policy learner.
_ORIGINAL = "_last_original_obs"
_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
# The other wrappers of these modules leave observations and thrusts alone, or are dealt with here.
_HARMLESS = (
    *("agents.", "hcwgym.", "shields.", "gymnasium.vector."),
    *(f"stable_baselines3.common.{name}" for name in ("vec_env", "monitor")),
    *(
        f"gymnasium.wrappers.{kind}{name}"
        for kind in ("", "vector.")
        for name in ("common", "rendering", "stateful_reward")
    ),
)
_HARMLESS_KINDS = (
    *(gym.RewardWrapper, wrappers.FlattenObservation),
    *(gym.vector.VectorRewardWrapper, wrappers.vector.FlattenObservation),
)


class Normalise(NamedTuple):
    """Running statistics, frozen."""

    mean: list[float]
    spread: list[float]
    clip: float | None

    @classmethod
    def of(cls, wrapper: Any) -> "Normalise":
        statistics, clip = wrapper.obs_rms, getattr(wrapper, "clip_obs", np.inf)
        spread = np.sqrt(statistics.var + wrapper.epsilon)
        limit = float(clip) if np.isfinite(clip) else None
        return cls(statistics.mean.ravel().tolist(), spread.ravel().tolist(), limit)

    def __call__(self, observations: Observations) -> Observations:
        scaled = (observations - np.array(self.mean)) / np.array(self.spread)
        limit = np.inf if self.clip is None else self.clip
        return np.clip(scaled, -limit, limit).astype(np.float32)


class Stack(NamedTuple):
    """The last `frames` observations, oldest first. A new episode pads with zeros, or its first."""

    frames: int
    repeat_first: bool = False


class Unknown(NamedTuple):
    """A wrapper that may change observations or actions in some other way."""

    name: str


Stage = Normalise | Stack | Unknown
_STAGES: dict[str, Any] = {"Normalise": Normalise, "Stack": Stack, "Unknown": Unknown}


class Model(NamedTuple):
    """An SB3 model, or its policy alone, and what stood between it and the env in training.

    Attributes:
        stages: From the env outward.
        may_be_normalised: Whether it may have been trained under a VecNormalize that is lost.
        beside: The file in which SB3's docs would keep that.
    """

    predictor: Any
    stages: list[Stage]
    may_be_normalised: bool = False
    beside: Path | None = None


def wrappers_of(env: Any) -> Iterator[Any]:
    """Every wrapper round a model's env, from the outside in."""
    while env is not None:
        yield env
        own = vars(env)  # SB3's wrappers pass attributes on
        env = own.get("venv") or own.get("env") or own.get("envs")
        env = env[0] if isinstance(env, list) else env


def of(model: Any) -> Model:
    """A live model, with the wrappers of the env that it has."""
    if getattr(model, "env", None) is None:
        lost = getattr(model, _ORIGINAL, None) is not None
        return Model(model, _of_space(model.observation_space), lost)
    found: list[Stage] = []
    for layer in wrappers_of(model.env):
        own, kind = vars(layer), type(layer)
        if "obs_rms" in own and own.get("norm_obs", True):
            found.append(Normalise.of(layer))
        elif hasattr(own.get("stacked_obs"), "n_stack"):
            found.append(Stack(layer.stacked_obs.n_stack))
        elif kind is wrappers.FrameStackObservation and layer.padding_type in ("reset", "zero"):
            found.append(Stack(layer.stack_size, layer.padding_type == "reset"))
        elif "processes" in own:  # the wrappers are out of reach
            found += _of_space(layer.observation_space)
        elif not (kind.__module__.startswith(_HARMLESS) or isinstance(layer, _HARMLESS_KINDS)):
            found.append(Unknown(kind.__name__))
    return Model(model, found[::-1])


def _of_space(space: Any) -> list[Stage]:
    """Bounds that no env of ours has are the work of some wrapper."""
    ours = np.array([OBSERVATION_LIMIT, LARGEST_OBSERVATION], np.float32)
    if isinstance(space, Box) and not np.isin(np.array([-space.low, space.high], "f"), ours).all():
        return [Unknown(f"a wrapper with the observation space {space}")]
    return []


def note_of(flown: Shaped) -> dict[str, Any]:
    """What stood between a policy and the env, as plain data. Only a model has stages."""
    stages = of(flown.policy).stages if is_model(flown.policy) else None
    return {
        "stages": stages and [[type(stage).__name__, stage._asdict()] for stage in stages],
        "fine_actions": flown.fine_actions,
        "action_repeat": flown.action_repeat,
    }


def noted(policy: Any, note: dict[str, Any]) -> Shaped:
    """The reverse of `note_of`."""
    if note["stages"] is not None:
        policy = Model(policy, [_STAGES[kind](**fields) for kind, fields in note["stages"]])
    return Shaped(policy, note["fine_actions"], note["action_repeat"])


def annotate(file: Path, note: dict[str, Any]) -> None:
    """Add to the `.zip` what stood between the model and the env, so that it flies alone."""
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(_NOTE, json.dumps(stored.stamp("model") | note))


def read(file: Path) -> Any:
    """The model in a `.zip`, which can run code.

    Only its policy is built, so that it does not matter which algorithm trained it.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            listed = json.loads(archive.read("data"))
            listed["policy_class"]
            note = json.loads(archive.read(_NOTE)) if _NOTE in archive.namelist() else None
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError):
        raise ValueError(
            f"{file} is damaged, or is not a Stable-Baselines3 model. Save one with model.save."
        ) from None
    note = note and stored.current("model", note, file)
    from stable_baselines3.common.save_util import load_from_zip_file

    unused = dict.fromkeys(listed.keys() - {*_NEEDED})  # schedules often fail to unpickle
    try:
        data: Any
        data, weights, _ = load_from_zip_file(file, custom_objects=unused, device="cpu")
        policy = _policy(data)
        policy.load_state_dict(weights["policy"])
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"Cannot load the Stable-Baselines3 model {file}: {type(error).__name__}: {error}. "
            "Install the packages that it was trained with, or save it again."
        ) from error
    if note is None:
        lost, stages = listed.get(_ORIGINAL) is not None, _of_space(policy.observation_space)
        return Model(policy, stages, lost, file.with_name(STATISTICS))
    return noted(policy, note)


def _policy(data: dict[str, Any]) -> Any:
    kind, arguments = data["policy_class"], [data["observation_space"], data["action_space"]]
    settings = ({"use_sde": True} if data.get("use_sde") else {}) | data["policy_kwargs"]
    settings.pop("device", None)
    takes = (inspect.signature(each.__init__).parameters for each in kind.__mro__)
    if any("lr_schedule" in names for names in takes):  # ARS's policies have no optimiser
        arguments.append(lambda _: 0.0)
    return kind(*arguments, **settings)


def with_statistics(name: str, model: Model, statistics: Any, size: int, trust: bool) -> Model:
    """`model` with the `statistics` that the user gave: a file, "none", or None if they did not."""
    if statistics is None and not model.may_be_normalised:
        return model
    if statistics is None:
        fix = f"Give its statistics as {name}+FILE.pkl, or {name}+none if it had none."
        if model.beside is None or not model.beside.is_file():
            raise ValueError(
                f"{name} may have been trained under VecNormalize, and does not hold its "
                f"statistics. {fix} In Python, that is load_policy(..., statistics=...)."
            )
        loading.require_trust(name, [str(model.beside)], trust)
        statistics = model.beside
    given = [] if statistics == "none" else _read_statistics(Path(statistics).expanduser())
    others: list[Stage] = [each for each in model.stages if not isinstance(each, Normalise)]
    seen = int(np.prod(model.predictor.observation_space.shape))
    if given and len(given[0].mean) not in (size, seen):
        raise ValueError(
            f"The statistics for {name} are of {len(given[0].mean)} numbers, and it observes "
            f"{seen}. Give the file that was saved with it."
        )
    inside = given and len(given[0].mean) == size
    return Model(model.predictor, [*given, *others] if inside else [*others, *given])


def _read_statistics(file: Path) -> list[Normalise]:
    """What `VecNormalize.save` wrote. Nothing, if it left the observations alone."""
    if not file.is_file():
        raise ValueError(f"There are no statistics at {file}. Check the path.")
    try:
        wrapper = pickle.loads(file.read_bytes())
        return [Normalise.of(wrapper)] if vars(wrapper)["norm_obs"] else []
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{file} is damaged, or is not from VecNormalize.save: {error!r}."
        ) from error


class Predicting(Actor):
    """A model whose spaces fit observations and actions of these `sizes`, under its stages."""

    kind = "learned"

    def __init__(self, name: str, model: Model, sizes: tuple[int, int], fine: float) -> None:
        self._name, self._model, self._axes = name, model, sizes[1]
        for stage in model.stages:
            if isinstance(stage, Unknown):
                raise ValueError(
                    f"{name} was trained under {stage.name}, which may change what it sees or "
                    "does, and cannot be applied here. As the policy, give a function that applies "
                    "it and calls the model's predict."
                )
        shape, space = model.predictor.observation_space.shape, model.predictor.action_space
        frames = np.prod([each.frames for each in model.stages if isinstance(each, Stack)])
        seen = np.prod(shape or 0)
        on_off = space == Discrete(3 ** sizes[1])  # the actions of shields.MaskWrapper
        found = sizes[:1] if seen == frames * sizes[0] else shape
        fix = " If it stacks frames, give the model with its env, or train it in `hcwgym train`."
        refuse_spaces(
            name, (found, sizes[1:] if on_off else space.shape), sizes, fix * bool(seen > sizes[0])
        )
        limit = (fine or 1.0) ** -0.5
        if not (
            on_off or (isinstance(space, Box) and np.allclose([-space.low, space.high], limit))
        ):
            raise ValueError(
                f"The spaces of the policy {name} do not fit the task: its actions are {space}, "
                "and the task's run from -1 to 1. Give a function that converts them."
            )
        takes = inspect.signature(model.predictor.predict).parameters
        self._recurrent = "episode_start" in takes
        self.masked = self.privileged = "action_masks" in takes

    def start(self, count: int) -> None:
        self._fresh = np.ones(count, np.bool_)  # the episodes that have had no observation yet
        self._stacks, self._state = dict[int, Observations](), None

    def reset(self, rows: Rows) -> None:
        self._fresh[rows] = True

    def __call__(
        self, observations: Observations, info: Info, rng: np.random.Generator
    ) -> ArrayLike:
        predictor = self._model.predictor
        more = {"state": self._state, "episode_start": self._fresh} if self._recurrent else {}
        if self.masked and "action_mask" not in info:
            raise ValueError(
                f"{self._name} was trained with a mask, and would fly wrongly without one. Fly it "
                'under the shield alone, or pass the masks as info["action_mask"].'
            )
        if self.masked:
            more["action_masks"] = info["action_mask"]
        seen = self._staged(observations).reshape(-1, *predictor.observation_space.shape)
        actions, self._state = predictor.predict(seen, deterministic=True, **more)
        self._fresh = np.zeros_like(self._fresh)
        if isinstance(predictor.action_space, Discrete):
            return np.stack(np.unravel_index(actions, (3,) * self._axes), axis=1) - 1.0
        return actions

    def _staged(self, observations: Observations) -> Observations:
        for index, stage in enumerate(self._model.stages):
            if isinstance(stage, Stack):
                padding = np.tile(observations * stage.repeat_first, stage.frames)
                past = np.where(self._fresh[:, None], padding, self._stacks.get(index, padding))
                observations = np.hstack([past[:, observations.shape[1] :], observations])
                self._stacks[index] = observations
            elif isinstance(stage, Normalise):
                observations = stage(observations)
        return observations
