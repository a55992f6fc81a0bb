"""How to train: the learner, its budget, and how it treats cost."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from agents import lookup
from hcwgym.core import checks

MAX_SEED = 2**32 - 1  # numpy's global generator, which SB3 seeds, takes no more
MAX_STORED_STEPS = 20_000_000
MAX_WIDTH = 4096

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
}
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
# exploration) and `multiplier_rate`.
HYPERPARAMETERS: dict[str, dict[str, float]] = {
    "ppo": _PPO,
    "lagrangian": _PPO | {"multiplier_rate": 0.1},
    "sac": _OFF_POLICY,
    "td3": _OFF_POLICY | {"learning_rate": 2e-3, "noise": 0.3},
}
LEARNERS = tuple(HYPERPARAMETERS)
_SIZES = {"sac": (150_000, 32), "td3": (250_000, 32)}  # steps and envs
_SHARES = ("gamma", "gae_lambda", "tau")
_MAY_BE_ZERO = ("gamma", "gae_lambda", "ent_coef", "noise", "learning_starts")


@dataclass(frozen=True)
class Recipe:
    """The settings of one training. What is left out takes the learner's default.

    Attributes:
        learner: "ppo", "sac", "td3", "lagrangian", or a function `(envs, steps, seed) -> policy`,
            itself or as "module:function".
        steps: Env steps to train for, over all envs.
        envs: How many envs step together.
        cost_penalty: Subtracted from the reward for each step inside the keep-out.
        cost_limit: The mean cost of an episode that "lagrangian" aims to stay under.
        hyperparameters: Any of the learner's `HYPERPARAMETERS`.
    """

    learner: str | Callable[..., Any] = "ppo"
    steps: int | Any = None
    seed: int = 0
    envs: int | Any = None
    cost_penalty: float = 0.0
    cost_limit: float | None = None
    hyperparameters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        learner = learner_name(self.learner)
        steps, most = _SIZES.get(learner if isinstance(learner, str) else "", (1_000_000, 128))
        steps = checks.count("steps", steps if self.steps is None else self.steps)
        envs = min(max(steps // 1000, 2), most)  # a short training still needs whole episodes
        settled = {
            "learner": learner,
            "steps": steps,
            "seed": checks.count("seed", self.seed, least=0),
            "envs": checks.count("envs", envs if self.envs is None else self.envs),
            "cost_penalty": checks.number("cost_penalty", self.cost_penalty, zero=True),
            "hyperparameters": _hyperparameters(learner, self.hyperparameters),
        }
        if learner == "lagrangian":
            limit = 1.0 if self.cost_limit is None else self.cost_limit
            settled["cost_limit"] = checks.number("cost_limit", limit, zero=True)
        elif self.cost_limit is not None:
            raise ValueError('cost_limit is for the learner "lagrangian". Choose it, or drop this.')
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        self._check_limits()

    def _check_limits(self) -> None:
        given = self.hyperparameters
        if self.seed > MAX_SEED:
            raise ValueError(f"seed must be at most {MAX_SEED:,}, got {self.seed:,}.")
        if given.get("width", 0) > MAX_WIDTH:
            raise ValueError(f"width must be at most {MAX_WIDTH:,}, got {given['width']:,}.")
        if "n_epochs" in given and min(given["n_steps"] * self.envs, given["batch_size"]) < 2:
            raise ValueError("PPO needs batch_size, and envs times n_steps, to be at least 2.")
        sizes = {name: given.get(name, 0) for name in ("buffer_size", "batch_size")}
        for name, size in (sizes | {"envs × n_steps": given.get("n_steps", 0) * self.envs}).items():
            if size > MAX_STORED_STEPS:
                raise ValueError(
                    f"{name} is {size:,} steps, which would need about {size * 80 / 2**30:,.1f} "
                    f"GiB. The limit is {MAX_STORED_STEPS:,}."
                )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `Recipe(**data)` reads back."""
        named = lookup.name_of(self.learner) if callable(self.learner) else self.learner
        return vars(self) | {"learner": named}


def learner_name(name: Any) -> Any:
    """A built-in's own spelling. A function, or the name of one, stays as it is."""
    if callable(name):
        return name
    if isinstance(name, str) and lookup.is_function(name):
        return lookup.settle("learner", name, LEARNERS)
    try:
        return checks.choice("learner", name, LEARNERS)
    except ValueError as error:
        raise ValueError(f"{error} Your own goes in as file.py:function.") from None


def _hyperparameters(learner: Any, given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise TypeError(f"hyperparameters must be a table of names and numbers, got {given!r}.")
    if learner not in LEARNERS:
        if given:
            raise ValueError(
                "hyperparameters are for the built-in learners. Set yours in its code."
            )
        return {}
    settled = dict(HYPERPARAMETERS[learner])
    for key, value in given.items():
        name = checks.choice(f"{learner} hyperparameter", key, settled)
        zero = name in _MAY_BE_ZERO
        if isinstance(settled[name], int):
            settled[name] = checks.count(name, value, least=0 if zero else 1)
        else:
            settled[name] = checks.number(name, value, zero=zero)
        if name in _SHARES and settled[name] > 1:
            raise ValueError(f"{name} must be at most 1, got {value}.")
    return settled
