"""The built-in learners' hyperparameters, with their defaults and their checks."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from hcwgym.core import checks

# Newer than the first release, so a record leaves them out unless they are set.
ADDED = {
    "log_std_init": -0.5,
    "fine_actions": 0.0,
    "action_repeat": 1,
    "steepness": 4.0,
    "focus": 0.0,
}
_PPO = {
    "width": 32,
    "learning_rate": 3e-3,
    "gamma": 0.98,
    "batch_size": 800,
    "n_steps": 50,
    "n_epochs": 4,
    "gae_lambda": 0.95,
    "clip_range": 0.2,
    "ent_coef": 0.02,  # with none, a policy stops exploring and drifts off its slot
} | ADDED
_OFF_POLICY = {
    "width": 64,
    "learning_rate": 3e-3,
    "gamma": 0.96,
    "batch_size": 256,
    "n_steps": 8,
    "buffer_size": 1_000_000,
    "learning_starts": 6400,
    "gradient_steps": 1,
    "tau": 0.05,
}
# The names are Stable-Baselines3's, but for `width` (of the two hidden layers), `noise` (TD3's
# exploration), and those of actions.py, first_layers.py and multipliers.py.
HYPERPARAMETERS: dict[str, dict[str, float]] = {
    "ppo": _PPO,
    "lagrangian": _PPO | {"multiplier_rate": 0.1},
    "pid_lagrangian": _PPO | {"kp": 0.1, "ki": 0.02, "kd": 0.1},
    "sac": _OFF_POLICY,
    "sac_lagrangian": _OFF_POLICY | {"multiplier_rate": 0.1},
    "td3": _OFF_POLICY | {"learning_rate": 2e-3, "noise": 0.3},
}
LEARNERS = tuple(HYPERPARAMETERS)
CONSTRAINED = ("lagrangian", "pid_lagrangian", "sac_lagrangian")
# Steps, and the most envs. The rest are as PPO.
SIZES = {
    "ppo": (1_000_000, 128),
    "sac": (150_000, 32),
    "sac_lagrangian": (150_000, 32),
    "td3": (250_000, 32),
}
_SHARES = ("gamma", "gae_lambda", "tau", "fine_actions")
_MAY_BE_ZERO = (
    "gamma",
    "gae_lambda",
    "fine_actions",
    "focus",
    "ent_coef",
    "noise",
    "learning_starts",
    "kp",
    "ki",
    "kd",
)


def checked(learner: str, given: Mapping[str, Any]) -> dict[str, float]:
    """The hyperparameters `given`, under their own names and of their own types."""
    defaults, found = HYPERPARAMETERS[learner], dict[str, float]()
    for key, value in given.items():
        name = checks.choice(f"{learner} hyperparameter", key, defaults)
        zero = name in _MAY_BE_ZERO
        if isinstance(defaults[name], int):
            found[name] = checks.count(name, value, least=0 if zero else 1)
        elif name == "log_std_init":
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise ValueError(f"{name} must be a finite number, got {value!r}.")
            found[name] = float(value)
        else:
            found[name] = checks.number(name, value, zero=zero)
        if name in _SHARES and found[name] > 1:
            raise ValueError(f"{name} must be at most 1, got {value}.")
    return found
