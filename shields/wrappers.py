"""The shield round an env, or round a native vector env."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs.single import HCWEnv
from hcwgym.envs.vector import HCWVectorEnv
from hcwgym.envs.world import World
from shields.box import Box
from shields.control.supervisor import VERDICT, Supervisor
from shields.shield import MODES, SETTINGS, SOURCES, Shield

Info = dict[str, Any]


class _Guard(ABC):
    """Filters actions inside the env, so it sees them after every wrapper has had its turn."""

    def __init__(self, shield: Shield, core: HCWEnv | HCWVectorEnv, penalty: float) -> None:
        self.core, self.supervisor = core, Supervisor(shield, core.world.count)
        self.penalty = checks.number("penalty", penalty, zero=True)
        self.proposed = np.zeros((core.world.count, core.world.dimensions))
        self.fine: Any = 0.0  # the penalties of the steps in one call
        self.undo: tuple[Any, ...] | None = None  # set from a decision until its step is flown

    def run(self, call: Any, *args: Any, **options: Any) -> Any:
        """Call the wrapped env with the shield in place."""
        self.core.guard, self.fine, self.undo = self, 0.0, None
        try:
            result = call(*args, **options)
        except BaseException:
            self._recall()
            raise
        finally:
            self.core.guard = None
        self.supervisor.warn()  # only now, since a warning can be set to raise
        return result

    def _recall(self) -> None:
        """After an error, keep no escape from a decision that may not have been flown."""
        if self.undo and np.array_equal(self.undo[0], self.core.world.steps):
            self.supervisor.memory[:], self.supervisor.alarms[:] = self.undo[1:]
        elif self.undo is not None:
            self.supervisor.reset()

    def before(self, world: World, actions: Floats) -> None:
        supervisor, self.proposed, self.undo = self.supervisor, actions.copy(), ()
        if world.calls_back:  # the user's adversary may yet raise, and the env then rolls back
            self.undo = world.steps.copy(), supervisor.memory.copy(), supervisor.alarms.copy()
        supervisor.decide(world.steps, world.estimates(), actions, world.game.max_thrust)
        if self.penalty:
            self.fine = self.fine + self.penalty * self.supervisor.verdicts["intervened"]

    def after(self, world: World) -> Info:
        self.undo = None
        self.supervisor.review(world.steps, world.estimates())
        return self._info(world)

    @abstractmethod
    def _info(self, world: World) -> Info:
        """The verdicts, as keys of `info`."""


class _SingleGuard(_Guard):
    def _info(self, world: World) -> Info:
        intervened, certified, unexpected, mode, source, escape_mode, value = (
            self.supervisor.verdicts.item()
        )
        return {
            "intervened": intervened,
            "mode": MODES[mode],
            "value": value,
            "certified": certified,
            "unexpected": unexpected,
            "source": SOURCES[source],
            "escape_mode": escape_mode,
            "proposed_action": self.proposed[0] if world.steps[0] else np.zeros(world.dimensions),
        }


class _VectorGuard(_Guard):
    def _info(self, world: World) -> Info:
        # numpy copies bytes ten times as fast as records.
        verdicts = np.ndarray(world.count, VERDICT, self.supervisor.verdicts.view(np.uint8).copy())
        info = {name: verdicts[name] for name in VERDICT.names or ()}
        info["proposed_action"] = self.proposed
        if np.count_nonzero(world.steps) < world.count:  # a reset proposes nothing
            info["proposed_action"] = np.where(world.steps[:, None] > 0, self.proposed, 0.0)
        return info


def _fit(env: Any, shield: Shield | None, settings: dict[str, Any]) -> Shield:
    """The shield for `env`: the one that was given, if it fits, or a new one."""
    layer, core = env, env.unwrapped
    while layer is not core:
        if isinstance(layer, ShieldWrapper | VectorShieldWrapper):
            raise ValueError("This env has a shield already. Wrap the bare env, once.")
        layer = layer.env
    checks.no_unknown("shield setting", settings.keys() - SETTINGS, (*SETTINGS, "penalty"))
    dynamics = core.world.settings.dynamics
    if shield is None:
        if settings.get("recovery_box") is None:
            settings = settings | {"recovery_box": Box.around(core.slot, core.game)}
        shield = Shield(core.game, **{"dynamics": dynamics} | settings)
    elif not isinstance(shield, Shield):
        raise TypeError(f"shield must be a shields.Shield, got {shield!r}. Name other settings.")
    elif settings:
        raise ValueError(f"Pass {', '.join(settings)} to the Shield itself, or leave shield out.")
    ours = vars(shield.game) | {"dynamics": shield._tables.design.dynamics}
    theirs = vars(core.game) | {"dynamics": dynamics}
    for name in [name for name in ours if ours[name] != theirs[name]]:
        raise ValueError(
            f"The shield is for another game: it has {name}={ours[name]!r} where the env has "
            f"{theirs[name]!r}. Leave shield out, and the wrapper builds one for the env's game."
        )
    return shield


class ShieldWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shields an hcwgym env. docs/shield.md lists what it adds to `info`.

    Args:
        env: The env, under any wrappers. The shield checks the action that reaches the env itself.
        shield: A `Shield` for the env's game. Envs may share one: each has its own memory.
        penalty: Subtracted from the reward for each intervention.
        settings: In place of `shield`, the keyword arguments of `Shield`.
    """

    def __init__(
        self, env: gym.Env, shield: Shield | None = None, *, penalty: float = 0.0, **settings: Any
    ) -> None:
        core = getattr(env, "unwrapped", None)
        if not isinstance(core, HCWEnv):
            fix = "use VectorShieldWrapper" if isinstance(env, VectorEnv) else "see gym.make"
            raise TypeError(f"ShieldWrapper needs one hcwgym env, got {env!r}: {fix}.")
        gym.utils.RecordConstructorArgs.__init__(self, shield=shield, penalty=penalty, **settings)
        gym.Wrapper.__init__(self, env)
        self.shield = _fit(env, shield, settings)
        self._guard = _SingleGuard(self.shield, core, penalty)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> Any:
        return self._guard.run(self.env.reset, seed=seed, options=options)

    def step(self, action: Any) -> Any:
        guard = self._guard
        result = guard.run(self.env.step, action)
        if guard.penalty:
            return result[0], result[1] - float(np.sum(guard.fine)), *result[2:]
        return result


class VectorShieldWrapper(VectorWrapper):
    """Shields the native vector env from `gym.make_vec`. The arguments are `ShieldWrapper`'s."""

    def __init__(
        self, env: VectorEnv, shield: Shield | None = None, *, penalty: float = 0.0, **settings: Any
    ) -> None:
        core = getattr(env, "unwrapped", None)
        if not isinstance(core, HCWVectorEnv):
            raise TypeError(
                f"VectorShieldWrapper needs hcwgym's native vector env, got {env!r}. Use "
                "gym.make_vec with no vectorization_mode, or put a ShieldWrapper on each env."
            )
        super().__init__(env)
        self.shield = _fit(env, shield, settings)
        self._guard = _VectorGuard(self.shield, core, penalty)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> Any:
        return self._guard.run(self.env.reset, seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        guard = self._guard
        result = guard.run(self.env.step, actions)
        return (result[0], result[1] - guard.fine, *result[2:]) if guard.penalty else result
