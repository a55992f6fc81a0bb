"""What an experiment runs on: the task, the game, Player 2 and the shield."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import gymnasium as gym

from agents import lookup
from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.envs.rules import Settings
from hcwgym.game import Game
from shields import Box, ShieldWrapper, VectorShieldWrapper
from shields.shield import CHOICES


@dataclass(frozen=True)
class ShieldSettings:
    """The keyword arguments of `shields.ShieldWrapper`, in a form that can be stored."""

    margin: float | None = None
    certify: bool = True
    recovery: str = "agent"
    evasion: str = "optimal"
    correction: str = "evade"
    safe_clearance: float | None = None
    recovery_box: Box | None = None
    grid: str | None = None
    penalty: float = 0.0

    def __post_init__(self) -> None:
        settled: dict[str, Any] = {
            name: checks.choice(name, getattr(self, name), valid) for name, valid in CHOICES.items()
        }
        settled["certify"] = checks.flag("certify", self.certify)
        settled["penalty"] = checks.number("penalty", self.penalty, zero=True)
        for name in ("margin", "safe_clearance"):
            if getattr(self, name) is not None:
                settled[name] = checks.number(name, getattr(self, name), zero=True)
        box: Any = self.recovery_box
        if isinstance(box, Mapping) and box.keys() == {"low", "high"}:
            settled["recovery_box"] = Box(**box)
        elif not isinstance(box, Box | None):
            raise TypeError(f"recovery_box must have the states low and high, got {box!r}.")
        if self.grid is not None:
            if not isinstance(self.grid, str | os.PathLike):
                raise TypeError(f"grid must be the path of a saved grid, got {self.grid!r}.")
            settled["grid"] = os.path.abspath(os.path.expanduser(self.grid))
        for name, value in settled.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Scenario:
    """An env and its shield, as run folders, sweeps and reports store them.

    The fields are the env's settings. `adversary` may also be "module:function" or the file of
    a learned Player 2. `shield=None` is the bare env.
    """

    task: str = Settings.task
    game: Game = field(default_factory=Game)
    adversary: str | Callable[..., Any] = Settings.adversary
    adversary_budget: float | None = None
    terminate_on_entry: bool = False
    dynamics: str = Settings.dynamics
    inclination: float = Settings.inclination
    navigation: str = "random"
    max_episode_steps: int = tasks.STEPS
    shield: ShieldSettings | None = ShieldSettings()

    def __post_init__(self) -> None:
        checked = Settings.of(self._env_settings() | {"adversary": "none"})
        settled = {name: getattr(checked, name) for name in self._env_settings()} | {
            "adversary": lookup.adversary_name(self.adversary),
            "max_episode_steps": checks.count("max_episode_steps", self.max_episode_steps),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.shield, ShieldSettings | None):
            raise TypeError(f"shield must be a ShieldSettings or None, got {self.shield!r}.")

    def updated(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with other settings: any field of this, of its game or of its shield.

        `shield` is True, False, or a table of settings. `game` is a `Game` or a table.
        """
        flat = flatten({**(settings or {}), **more})
        game = {name: flat.pop(name) for name in _GAME if name in flat}
        guard = {name: flat.pop(name) for name in _SHIELD if name in flat}
        shield = None
        if flat.pop("shield", self.shield is not None or bool(guard)):
            shield = replace(self.shield or ShieldSettings(), **guard)
        elif guard:
            raise ValueError(f"{next(iter(guard))} is a setting of the shield, which is off.")
        return replace(self, game=replace(self.game, **game), shield=shield, **flat)

    def unshielded(self) -> Self:
        """The same env without the shield."""
        return replace(self, shield=None)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. A callable is stored as "module:name"."""
        named = {
            name: lookup.name_of(value) for name, value in vars(self).items() if callable(value)
        }
        shield = None if self.shield is None else asdict(self.shield)
        return vars(self) | named | {"game": asdict(self.game), "shield": shield}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The reverse of `to_dict`. What `data` leaves out takes its default."""
        return cls().updated(data)

    def env(self, **more: Any) -> gym.Env:
        """One env, shielded if the scenario is. `more` goes to `gym.make`."""
        env = gym.make(f"hcwgym/{self.task}-v0", **self._make_arguments(), **more)
        return env if self.shield is None else ShieldWrapper(env, **vars(self.shield))

    def vector_env(self, num_envs: int, **more: Any) -> gym.vector.VectorEnv:
        """The native vector env. `more`, such as `autoreset_mode`, goes to `gym.make_vec`."""
        envs = gym.make_vec(f"hcwgym/{self.task}-v0", num_envs, **self._make_arguments(), **more)
        return envs if self.shield is None else VectorShieldWrapper(envs, **vars(self.shield))

    def _env_settings(self) -> dict[str, Any]:
        return {
            item.name: getattr(self, item.name) for item in fields(Settings) if item.name in _OWN
        }

    def _make_arguments(self) -> dict[str, Any]:
        return self._env_settings() | {
            "adversary": lookup.adversary(self.adversary, self.game),
            "max_episode_steps": self.max_episode_steps,
        }


_GAME, _SHIELD, _OWN = (
    [item.name for item in fields(kind)] for kind in (Game, ShieldSettings, Scenario)
)
SETTINGS = (*_OWN, *_GAME, *_SHIELD)


def flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` with every name checked, and the tables `game` and `shield` spread out."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = checks.choice("setting", key, SETTINGS)
        if isinstance(value, Game | ShieldSettings):
            value = vars(value)
        if name in ("game", "shield") and isinstance(value, Mapping):
            valid = _GAME if name == "game" else _SHIELD
            for misplaced in value.keys() & set(SETTINGS) - set(valid):
                raise ValueError(f"{misplaced} does not belong in [{name}]. Move it to the top.")
            found = {checks.choice(f"{name} setting", k, valid): v for k, v in value.items()}
            found |= {"shield": True} if name == "shield" else {}
        elif name == "game":
            raise TypeError(f"game must be a table of settings or a hcwgym.Game, got {value!r}.")
        elif name == "shield":
            found = {name: value is not None and checks.flag(name, value)}
        else:
            found = {name: value}
        for twice in found.keys() & flat.keys():
            raise ValueError(f"{twice} is set twice. Keep one.")
        flat |= found
    return flat
