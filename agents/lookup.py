"""Find what a user names: a built-in, a file, or `module:function`."""

import os
from typing import Any

from hcwgym.core.loading import canonical as settle
from hcwgym.core.loading import describe, function, is_function, name_of
from hcwgym.envs.rules import ADVERSARIES
from hcwgym.game import Game

__all__ = ["function", "is_function", "name_of", "settle"]


class UserFunction:
    """A named policy or adversary. Its errors say where they arose, and it pickles as its name."""

    def __init__(self, name: str) -> None:
        self.name, self.target = name, function(name)
        self.batched = getattr(self.target, "batched", False)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.target(*arguments)
        except Exception as error:
            wanted = "(observation)" if len(arguments) == 1 else "(state, control, rng)"
            raise ValueError(
                f"{self.name}, called as f{wanted}, raised {describe(error, __file__)}"
            ) from error

    def __reduce__(self) -> Any:
        return type(self), (self.name,)


def adversary_name(name: Any) -> Any:
    """`name` checked and in its stored form. A callable stays as it is."""
    return name if callable(name) else settle("adversary", name, ADVERSARIES)


def adversary(name: Any, game: Game) -> Any:
    """What the env's `adversary` takes, for a built-in, `module:function` or a learned file."""
    name = adversary_name(name)
    if callable(name) or name in ADVERSARIES:
        return name
    if is_function(name):
        return UserFunction(name)
    if not os.path.exists(name):
        raise ValueError(f"There is no adversary at {name}. Check the path.")
    from agents.learning import load_adversary

    return load_adversary(name, game)
