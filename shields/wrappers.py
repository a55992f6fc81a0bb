"""A shield or any other safety filter round an env, or round a vector env."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from hcwgym.core import checks
from hcwgym.envs.single import HCWEnv
from hcwgym.envs.vector import HCWVectorEnv
from hcwgym.envs.world import World
from shields import filters
from shields.box import Box
from shields.chain import Chain, Info
from shields.filters.shielded import Overriding, Supervised, overrides_filter
from shields.penalties import PENALTIES, Penalties
from shields.settings import SETTINGS, ShieldSettings
from shields.shield import Shield
from shields.stages import FilterStage, ShieldStage, Stage

OF_A_WRAPPER = (*PENALTIES, "enums")
OF_A_SHIELD_WRAPPER = (*SETTINGS, "dynamics", *OF_A_WRAPPER)


class _Staged:
    """A wrapper that adds one stage to the chain of its env."""

    env: Any

    def _join(self, stage: Stage, settings: dict[str, Any]) -> None:
        inner = [layer for layer in layers(self.env) if isinstance(layer, _Staged)]
        enums = checks.flag("enums", settings.get("enums", True))
        enums &= all(layer._chain.enums for layer in inner)
        self._stage: Stage = stage
        self._chain: Chain = Chain(self.env.unwrapped, [stage, *stages_of(self.env)], enums)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> Any:
        return self._chain.run(lambda seed: self.env.reset(seed=seed, options=options), seed)

    def step(self, action: Any) -> Any:
        stage, chain = self._stage, self._chain
        if stage.penalties is None:
            return chain.run(self.env.step, action)
        stage.owed = 0.0
        obs, reward, *rest = chain.run(self.env.step, action)
        return obs, reward - (float(np.sum(stage.owed)) if chain.single else stage.owed), *rest


class Forwarding(VectorWrapper):
    """Gymnasium's vector wrappers hide `call`, `get_attr` and `set_attr`, which trainers use."""

    def call(self, name: str, *args: Any, **options: Any) -> tuple[Any, ...]:
        """What each env gives for the method or attribute `name`."""
        if name == "shield" and hasattr(self, name):
            return (getattr(self, name),) * self.num_envs
        return self._below("call")(name, *args, **options)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        if name in ("shield", *SETTINGS, *OF_A_WRAPPER):
            raise ValueError(f"{name} is fixed when the wrapper is made. Wrap the bare env anew.")
        self._below("set_attr")(name, values)

    @property
    def autoreset_mode(self) -> Any:
        return self.metadata["autoreset_mode"]

    def _below(self, name: str) -> Any:
        return next(getattr(layer, name) for layer in layers(self.env) if hasattr(layer, name))


class ShieldWrapper(_Staged, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shields an hcwgym env. docs/shield.md lists what it adds to `info`.

    Args:
        env: The env, under any wrappers. The shield checks the action that reaches the env itself,
            so it stands behind any `FilterWrapper`, whether that is inside it or outside.
        shield: A `Shield` for the env's game, or a table of its settings. Envs may share one:
            each has its own memory.
        settings: The penalties, `penalty` and `correction_penalty`. `enums=False` gives `mode`
            and `source` as integers, which Gymnasium's sync vector env batches as numbers.
            And, in place of `shield`, the keyword arguments of `Shield`.
    """

    def __init__(self, env: gym.Env, shield: Any = None, **settings: Any) -> None:
        if not isinstance(getattr(env, "unwrapped", None), HCWEnv):
            fix = "use VectorShieldWrapper" if isinstance(env, VectorEnv) else "see gym.make"
            raise TypeError(f"ShieldWrapper needs one hcwgym env, got {env!r}: {fix}.")
        stage = _shield_stage(env, shield, settings)
        if type(shield) is Shield and shield.settings.grid is None and not overrides_filter(shield):
            box = shield.automaton.recovery_box  # in a spec, its settings can stand for it
            shield = dataclasses.replace(shield.settings, recovery_box=box)
        # Gymnasium compares this with a stored spec, and those hold a penalty even at zero.
        arguments = plain({"shield": shield, "penalty": 0.0} | settings)
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self.shield = stage.shield
        self._join(stage, settings)


class VectorShieldWrapper(_Staged, Forwarding):
    """Shields the native vector env from `gym.make_vec`. The arguments are `ShieldWrapper`'s."""

    def __init__(self, env: VectorEnv, shield: Any = None, **settings: Any) -> None:
        if not isinstance(getattr(env, "unwrapped", None), HCWVectorEnv):
            raise TypeError(
                f"VectorShieldWrapper needs hcwgym's native vector env, got {env!r}. Use "
                "gym.make_vec with no vectorization_mode, or put a ShieldWrapper on each env."
            )
        Forwarding.__init__(self, env)
        stage = _shield_stage(env, shield, settings)
        self.shield = stage.shield
        self._join(stage, settings)


class FilterWrapper(_Staged, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Puts a safety filter on an hcwgym env, single or vector. See docs/filters.md.

    Args:
        env: The env, under any wrappers. If it has a shield, that stands behind the filter.
        make: A function or class that takes the game and returns one env's filter, which takes a
            state and a control in m/s², and returns a control. Or "file.py:make", or one of
            `shields.filters.NAMES`.
        settings: `penalty`, `correction_penalty` and `enums` as for `ShieldWrapper`. The
            penalties are for this filter's overrides. Any other setting goes to `make`.
    """

    def __new__(cls, env: Any = None, *args: Any, **settings: Any) -> Any:
        if not isinstance(env, VectorEnv):
            return super().__new__(cls)
        core = env.unwrapped
        if not isinstance(core, SyncVectorEnv):
            return VectorFilterWrapper(env, *args, **settings)
        core.envs = [cls(each, *args, **settings) for each in core.envs]
        return env

    def __init__(self, env: Any, make: Any, **settings: Any) -> None:
        if not isinstance(getattr(env, "unwrapped", None), HCWEnv):
            raise TypeError(f"FilterWrapper needs an hcwgym env, got {env!r}: see gym.make.")
        arguments = plain({"make": filters.canonical(make)} | settings)
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **arguments)
        gym.Wrapper.__init__(self, env)
        self._join(_filter_stage(env, make, settings), settings)


class VectorFilterWrapper(_Staged, Forwarding):
    """What `FilterWrapper` gives for the native vector env."""

    def __init__(self, env: VectorEnv, make: Any, **settings: Any) -> None:
        if not isinstance(env.unwrapped, HCWVectorEnv):
            raise TypeError(
                f"FilterWrapper cannot reach the envs inside {env!r}. Put it on each one: "
                "gym.make_vec(..., wrappers=[lambda env: FilterWrapper(env, make)])."
            )
        Forwarding.__init__(self, env)
        self._join(_filter_stage(env, make, settings), settings)


def layers(env: Any) -> Iterator[Any]:
    """`env`, and each env that it wraps."""
    while env is not env.unwrapped:
        yield env
        env = env.env
    yield env


def stages_of(env: Any) -> list[Stage]:
    """The shield and the filters that `env` has, from the outside in."""
    return [layer._stage for layer in layers(env) if isinstance(layer, _Staged)]


def plain(value: Any) -> Any:
    """A setting as JSON would give it back, as far as it has such a form."""
    if isinstance(value, ShieldSettings | Box):
        value = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _take_penalties(settings: dict[str, Any]) -> tuple[Penalties, dict[str, Any]]:
    """The penalties, and the settings that are not the wrapper's."""
    penalties = Penalties(**{name: settings[name] for name in PENALTIES if name in settings})
    return penalties, {name: settings[name] for name in settings if name not in OF_A_WRAPPER}


def _filter_stage(env: Any, make: Any, settings: dict[str, Any]) -> Stage:
    world, (penalties, settings) = env.unwrapped.world, _take_penalties(settings)
    batch = filters.build(make, world.game, world.count, world.settings.dynamics, **settings)
    if isinstance(made := batch.filters[0], Supervised | Overriding):
        _check_fits(made.shield, world)
    if isinstance(made, Supervised):  # so that `info` gets its verdicts
        return ShieldStage(made.shield, world.count, penalties, behind=False)
    return FilterStage(batch, penalties)


def _shield_stage(env: Any, shield: Any, settings: dict[str, Any]) -> ShieldStage:
    """The stage of the shield that was given, if it fits `env`, or of a new one."""
    if any(stage.behind for stage in stages_of(env)):
        raise ValueError("This env has a shield already. Wrap the bare env, once.")
    if isinstance(shield, Mapping | ShieldSettings):
        shield, settings = None, plain(shield) | settings
    unknown = [name for name in settings if name not in OF_A_SHIELD_WRAPPER]
    checks.no_unknown("shield setting", unknown, OF_A_SHIELD_WRAPPER)
    core, (penalties, settings) = env.unwrapped, _take_penalties(settings)
    if shield is None:
        if settings.get("recovery_box") is None:
            # A task's goal may lie inside the keep-out. The paper's box then stands in.
            with contextlib.suppress(ValueError):
                settings["recovery_box"] = Box.around(core.slot, core.game).check(core.game)
        shield = Shield(core.game, **{"dynamics": core.world.settings.dynamics} | settings)
    elif not isinstance(shield, Shield):
        raise TypeError(f"shield must be a shields.Shield, got {shield!r}. Name other settings.")
    elif settings:
        raise ValueError(f"Pass {', '.join(settings)} to the Shield itself, or leave shield out.")
    _check_fits(shield, core.world)
    return ShieldStage(shield, core.world.count, penalties, behind=True)


def _check_fits(shield: Shield, world: World) -> None:
    ours = vars(shield.game) | {"dynamics": shield.dynamics}
    theirs = vars(world.game) | {"dynamics": world.settings.dynamics}
    for name in [name for name in ours if ours[name] != theirs[name]]:
        raise ValueError(
            f"The shield is for another game: it has {name}={ours[name]!r} where the env has "
            f"{theirs[name]!r}. Leave shield out, and the wrapper builds one for the env's game."
        )
    area = world.task.operating_radius(world.game)
    if shield.settings.certify and shield.range < area:
        warnings.warn(
            f"The shield's guarantee reaches {shield.range:,.0f} m from Player 2, and the task's "
            f"operating area {area:,.0f} m. A craft that drifts out of range is not covered: "
            'watch info["certified"].',
            stacklevel=4,
        )
