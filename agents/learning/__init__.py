"""Training, and loading what was trained. torch is imported only once a learner is asked for."""

from typing import TYPE_CHECKING, Any

from agents.learning.recipe import Recipe
from agents.learning.runs import Run
from agents.learning.training import train
from agents.policies.adversaries import load_adversary

if TYPE_CHECKING:
    from agents.learning.vec_env import SB3VecEnv

__all__ = ["Recipe", "Run", "SB3VecEnv", "load_adversary", "train"]


def __getattr__(name: str) -> Any:
    if name != "SB3VecEnv":
        raise AttributeError(f"module 'agents.learning' has no attribute {name!r}")
    from agents.learning.vec_env import SB3VecEnv

    return SB3VecEnv
