"""A shield or any other safety filter round an env, or round a vector env."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from hcwgym.core import checks
from hcwgym.envs.encounter import Encounter, Info
from hcwgym.envs.world import World
from hcwgym.envs.wrappers import Strict, layers, refuse_fixed
from shields import filters
from shields.box import Box
from shields.filters.interface import Filter, FleetFilter, Portable, ShieldFilter
from shields.fleet.protocol import FleetShield, check_links
from shields.model_error import keep_in
from shields.penalties import PENALTIES, Penalties
from shields.settings import SETTINGS, ShieldSettings
from shields.shield import Shield

OF_A_SHIELD_WRAPPER = (*SETTINGS, "dynamics", *PENALTIES)


class Filtering(Strict):
    """A wrapper that adds one filter to those of the wrappers inside it."""

    shield: Any
    _fixed = frozenset((*OF_A_SHIELD_WRAPPER, "shield", "filter", "make"))

    def __new__(cls, env: Any = None, *args: Any, **settings: Any) -> Any:
        """Gymnasium keeps vector wrappers apart, and each of our names serves both kinds of env."""
        if isinstance(env, VectorEnv) and "_for_vectors" in vars(cls):
            return vars(cls)["_for_vectors"](env, *args, **settings)
        return super().__new__(cls)

    def _add(self, own: Filter, settings: Mapping[str, Any]) -> None:
        inner = filters_of(self.env)
        if any(hasattr(layer, "action_masks") for layer in layers(self.env)):
            raise ValueError("A mask cannot foresee a filter round it. Leave one of them out.")
        own.last = own.behind or not inner
        self._own, self._filters = own, (*inner, own) if own.behind else (own, *inner)
        self._core, self._fixed = self.env.unwrapped, self._fixed | settings.keys()

    def reset(self, *, seed: Any = None, options: Info | None = None) -> Any:
        return self._with_filters(lambda seed: self.env.reset(seed=seed, options=options), seed)

    def step(self, action: Any) -> Any:
        own = self._own
        if own.penalties is None:
            return self._with_filters(self.env.step, action)
        own.owed = 0.0
        obs, reward, *rest = self._with_filters(self.env.step, action)
        return obs, reward - (own.owed if np.ndim(reward) else float(np.sum(own.owed))), *rest

    def _with_filters(self, call: Callable[[Any], Any], argument: Any) -> Any:
        core = self._core
        if core.filters:  # a wrapper further out has lent a list that holds ours
            return call(argument)
        if core.witnesses is not self._filters:
            self._catch_up()
        core.filters = self._filters
        try:
            result = call(argument)
        finally:
            core.filters = ()
        self._filters[-1].warn()  # any other is surprised by the overrides of the last
        return result

    def _catch_up(self) -> None:
        """A filter that has missed a step begins again, from the env's own tanks and queue."""
        core = self._core
        for each in self._filters if core.world.started else ():
            if each not in core.witnesses:
                each.reset(core.world, np.arange(core.world.count))
        core.witnesses = self._filters


class Forwarding(VectorWrapper):
    """Gymnasium's vector wrappers hide `call`, `get_attr` and `set_attr`, which trainers use."""

    def call(self, name: str, *args: Any, **options: Any) -> tuple[Any, ...]:
        """What each env gives for the method or attribute `name`."""
        if name == "shield" and hasattr(self, name):
            return (getattr(self, name),) * self.num_envs
        if name == "set_wrapper_attr":
            refuse_fixed(args[0], self)
        return self._below("call")(name, *args, **options)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        refuse_fixed(name, self)
        self._below("set_attr")(name, values)

    @property
    def autoreset_mode(self) -> Any:
        return self.metadata["autoreset_mode"]

    def _below(self, name: str) -> Any:
        return next(getattr(layer, name) for layer in layers(self.env) if hasattr(layer, name))


class VectorShieldWrapper(Filtering, Forwarding):
    """Shields the native vector env from `gym.make_vec`. The arguments are `ShieldWrapper`'s."""

    def __init__(self, env: VectorEnv, shield: Any = None, **settings: Any) -> None:
        own = _shield(env, VectorEnv, shield, settings)
        Forwarding.__init__(self, env)
        vars(self)["shield"] = own.shield
        self._add(own, settings)


class ShieldWrapper(Filtering, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shields an hcwgym env, under any wrappers and behind any filter. See docs/shield.md.

    `shield` is a `Shield` for the env's game, which envs may share. The `settings` are the
    penalties, and in place of `shield` the keyword arguments of `Shield`.
    """

    _for_vectors = VectorShieldWrapper

    def __init__(self, env: gym.Env, shield: Any = None, **settings: Any) -> None:
        own = _shield(env, gym.Env, shield, settings)
        if type(shield) is Shield and shield.settings.grid is None and not own.calls_back:
            box = shield.automaton.recovery_box  # in a spec, its settings can stand for it
            shield = dataclasses.replace(shield.settings, recovery_box=box)
        # Gymnasium compares this with a stored spec, and those hold a penalty even at zero.
        arguments = plain({"shield": shield, "penalty": 0.0} | settings)
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        vars(self)["shield"] = own.shield
        self._add(own, settings)


class VectorFilterWrapper(Filtering, Forwarding):
    """`FilterWrapper` for the native vector env."""

    def __init__(self, env: VectorEnv, make: Any, **settings: Any) -> None:
        own = _filter(_world(env, VectorEnv), make, settings)
        Forwarding.__init__(self, env)
        self._add(own, settings)


class FilterWrapper(Filtering, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Puts the filter that `make(game)` returns on a single or a vector env. See docs/filters.md.

    The `settings` go to `make`, but for the penalties, which are for this filter's overrides.
    """

    @staticmethod
    def _for_vectors(env: Any, *args: Any, **settings: Any) -> VectorEnv:
        if not isinstance(core := env.unwrapped, SyncVectorEnv):
            return VectorFilterWrapper(env, *args, **settings)
        core.envs = [FilterWrapper(each, *args, **settings) for each in core.envs]
        return env

    def __init__(self, env: Any, make: Any, **settings: Any) -> None:
        own = _filter(_world(env, gym.Env), make, settings)
        arguments = plain({"make": filters.canonical(make)} | settings)
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **arguments)
        gym.Wrapper.__init__(self, env)
        self._add(own, settings)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle refuses the lambdas and local classes that the recorded arguments may hold."""
        return vars(self) | {"_saved_kwargs": Portable(self._saved_kwargs), "_cached_spec": None}


def filters_of(env: Any) -> tuple[Filter, ...]:
    """The filters of `env` in the order in which they act, with its shield last."""
    return next((layer._filters for layer in layers(env) if isinstance(layer, Filtering)), ())


def plain(value: Any) -> Any:
    """A setting as JSON would give it back, as far as it has such a form."""
    if isinstance(value, ShieldSettings | Box):
        value = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _world(env: Any, kind: type) -> World:
    if isinstance(env, kind) and isinstance(core := env.unwrapped, Encounter):  # type: ignore[attr-defined]
        return core.world
    wanted = "hcwgym's native vector env" if kind is VectorEnv else "one hcwgym env"
    raise TypeError(
        f"This wrapper needs {wanted}, got {env!r}. Use gym.make, or gym.make_vec with no "
        "vectorization_mode. In any other vector env, put it on each one with wrappers=[...]. "
        "Under PettingZoo, pass it to parallel_env as wrapper=."
    )


def _filter(world: World, make: Any, settings: Mapping[str, Any]) -> Any:
    """The filter `make` for `world`. A shield must cover it."""
    env = {name: getattr(world.settings, name) for name in ("dynamics", "eccentricity", "craft")}
    penalties = Penalties(**{name: settings[name] for name in PENALTIES if name in settings})
    settings = {name: settings[name] for name in settings if name not in PENALTIES}
    made = filters.make_filter(make, world.game, world.count, settings, **env)
    made.penalties = penalties or None
    if isinstance(made, FleetFilter):
        filters.check_same_game(made.shield, world.game)
        if world.settings.message_loss:
            check_links(world.count, world.craft)
    if not isinstance(made, ShieldFilter):
        return made
    shield, area = made.shield, world.task.operating_radius(world.game)
    filters.check_same_game(shield, world.game, dynamics=env["dynamics"])
    if shield.eccentricity < env["eccentricity"]:
        raise ValueError(
            f"The shield covers orbits up to eccentricity={shield.eccentricity:g}, and the env's "
            f"has {env['eccentricity']:g}. Raise the shield's, or leave it out."
        )
    if shield.settings.certify and shield.range < min(area, keep_in(world.game) or area):
        warnings.warn(
            f"The shield's guarantee reaches {shield.range:,.0f} m from Player 2, and the task's "
            f"operating area {area:,.0f} m. A craft that drifts out of range is not covered: "
            'watch info["certified"].',
            stacklevel=4,
        )
    return made


def _shield(env: Any, kind: type, shield: Any, settings: Mapping[str, Any]) -> Any:
    """The shield that was given, or a new one, as the filter that stands behind all others."""
    world = _world(env, kind)
    if any(each.behind for each in filters_of(env)):
        raise ValueError("This env has a shield already. Wrap the bare env, once.")
    if isinstance(shield, Mapping | ShieldSettings):
        shield, settings = None, plain(shield) | settings
    checks.no_unknown("shield setting", settings.keys() - OF_A_SHIELD_WRAPPER, OF_A_SHIELD_WRAPPER)
    if not isinstance(shield, Shield | FleetShield | None):
        raise TypeError(f"shield must be a shields.Shield, got {shield!r}. Name other settings.")
    if shield is None and world.craft == 1 and settings.get("recovery_box") is None:
        # A task's goal may lie inside the keep-out. The paper's box then stands in.
        with contextlib.suppress(ValueError):
            box = Box.around(env.unwrapped.slot, world.game).check(world.game)
            settings = {**settings, "recovery_box": box}
    made = _filter(world, shield or "shield", settings)
    made.behind = True
    return made
