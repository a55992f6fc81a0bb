"""Find what a user names: a built-in, a file, or `module:function`."""

import difflib
import functools
import hashlib
import importlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterable
from typing import Any

from hcwgym.core import checks
from hcwgym.envs.rules import ADVERSARIES
from hcwgym.game import Game

_FUNCTION = re.compile(r"([\w.]+|.+\.py):[^\W\d][\w.]*")


def is_function(name: str) -> bool:
    """Whether `name` reads as `module:function`."""
    return _FUNCTION.fullmatch(name) is not None and not os.path.exists(name)


def settle(what: str, name: object, built_in: Iterable[str]) -> str:
    """The built-in's own spelling, `module:function`, or an absolute path."""
    built_in = list(built_in)
    if isinstance(name, str) and name.strip().lower() in built_in:
        return name.strip().lower()
    if isinstance(name, str | os.PathLike):
        text = os.path.expanduser(name)
        if is_function(text):
            source, _, attribute = text.rpartition(":")
            return f"{os.path.abspath(source)}:{attribute}" if source.endswith(".py") else text
        # A stored scenario must stay readable after its file has moved.
        if os.path.exists(text) or os.path.dirname(text) or os.path.splitext(text)[1]:
            return os.path.abspath(text)
    try:
        return checks.choice(what, name, built_in)
    except ValueError as error:
        raise ValueError(f"{error} A path or module:function will do too.") from None


def function(name: str) -> Any:
    """Import `module:function`, from the current folder too, or `file.py:function`."""
    source, _, attribute = name.rpartition(":")
    try:
        module = _import(source)
    except (Exception, SystemExit) as error:  # the user's module can raise anything
        raise ValueError(f"Cannot import {source} for {name}: {_describe(error)}") from error
    try:
        found: Any = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        nearest = difflib.get_close_matches(attribute, dir(module), n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        where = getattr(module, "__file__", None) or source
        raise ValueError(f"{where} has no function {attribute!r}.{hint}") from None
    if not (callable(found) or hasattr(found, "predict")):
        raise TypeError(f"{name} must be a function, got {found!r}.")
    return found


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
                f"{self.name}, called as f{wanted}, raised {_describe(error)}"
            ) from error

    def __reduce__(self) -> Any:
        return type(self), (self.name,)


def _import(source: str) -> Any:
    is_file = source.endswith(".py")
    folder = os.path.abspath(os.path.dirname(source) if is_file else "")
    if folder not in sys.path:
        sys.path.append(folder)  # last, or a user's random.py would hide the library's
    if not is_file:
        importlib.invalidate_caches()
        return importlib.import_module(source)
    # Under a name of its own, so that two files called policy.py stay two.
    name = "_hcwgym_user_" + hashlib.sha256(os.fsencode(os.path.abspath(source))).hexdigest()[:12]
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, source)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _describe(error: BaseException) -> str:
    """The error, with the first line outside this file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = (__file__, importlib.__file__)
    theirs = [f for f in frames if f.filename not in ours and not f.filename.startswith("<")]
    where = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{where}"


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
        return UserFunction(name)
    if not os.path.exists(name):
        raise ValueError(f"There is no adversary at {name}. Check the path.")
    from agents.learning import load_adversary

    return load_adversary(name, game)
