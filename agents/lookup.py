"""Find what a user names: a built-in, a file, or `module:function`."""

import functools
import importlib
import os
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any

from hcwgym.core import checks
from hcwgym.envs.rules import ADVERSARIES
from hcwgym.game import Game

_FUNCTION = re.compile(r"(.{2,}):([\w.]+)")  # one letter before the colon is a Windows drive


def is_function(name: str) -> bool:
    """Whether `name` reads as `module:function`."""
    return _FUNCTION.fullmatch(name) is not None and not os.path.exists(name)


def settle(what: str, name: object, built_in: Iterable[str]) -> str:
    """The built-in's own spelling, `module:function` as it is, or an absolute path."""
    built_in = list(built_in)
    if isinstance(name, str) and name.strip().lower() in built_in:
        return name.strip().lower()
    if isinstance(name, str | os.PathLike):
        text = os.path.expanduser(name)
        if is_function(text):
            return text
        # A stored scenario must stay readable after its file has moved.
        if os.path.exists(text) or os.path.dirname(text) or os.path.splitext(text)[1]:
            return os.path.abspath(text)
    try:
        return checks.choice(what, name, built_in)
    except ValueError as error:
        raise ValueError(f"{error} A path or module:function will do too.") from None


def function(name: str) -> Callable[..., Any]:
    """Import `module:function`, from the current folder too. `file.py:function` also works."""
    source, _, attribute = name.rpartition(":")
    folder, module = os.path.split(source.removesuffix(".py"))
    folder = os.path.abspath(folder)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        found: Any = importlib.import_module(module)
    except Exception as error:  # the user's module can raise anything
        raise ValueError(
            f"Cannot import {module} for {name} from {folder}: {type(error).__name__}: {error}"
        ) from error
    try:
        found = functools.reduce(getattr, attribute.split("."), found)
    except AttributeError:
        where = getattr(found, "__file__", None) or module
        raise ValueError(f"{where} has no function {attribute!r}.") from None
    if not callable(found):
        raise TypeError(f"{name} must be a function, got {found!r}.")
    return found


def name_of(item: Any) -> str:
    """A callable's name, as `module:function`."""
    named = item if hasattr(item, "__qualname__") else type(item)
    return f"{named.__module__}:{named.__qualname__}"


def adversary_name(name: Any) -> Any:
    """`name` checked and in its stored form. A callable stays as it is."""
    return name if callable(name) else settle("adversary", name, ADVERSARIES)


def adversary(name: Any, game: Game) -> Any:
    """What the env's `adversary` takes, for a built-in, `module:function` or a learned file."""
    name = adversary_name(name)
    if callable(name) or name in ADVERSARIES:
        return name
    if is_function(name):
        return function(name)
    if not os.path.exists(name):
        raise ValueError(f"There is no adversary at {name}. Check the path.")
    from agents.learning import load_adversary

    return load_adversary(name, game)
