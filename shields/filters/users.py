"""A filter as users and the rivals write one: `make(game)`, which returns a function."""

import contextlib
import copy
import functools
import inspect
import math
import types
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from hcwgym.core import checks, loading
from hcwgym.core.checks import Floats
from hcwgym.envs.kernels import OVER
from hcwgym.game import Game
from shields.filters.base import Filter, Scene

_ROUNDING = 1e-6  # of full thrust. A smaller change, as float32 makes, is no override.
_CALL = "filter(state, control)"
_KNOWN = {
    "queue": "queues",
    "fuel": "fuel",
}  # a filter's parameters, and the scene's names for them


class UserFilter(Filter):
    """Calls what `make` returns, checks its answers, and names it in every error.

    Args:
        offers: Keyword arguments for `make`, if it names them.
        settings: Keyword arguments for `make`.

    Attributes:
        made: What `make` returned: one for each craft, or one batched filter for all.
    """

    def __init__(
        self,
        name: str,
        make: Callable[..., Any],
        game: Game,
        count: int,
        offers: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        super().__init__(name, game, count)
        self.intervened, self.infeasible, self._stale = np.zeros((3, count), np.bool_)
        offers = {"count": count, **offers}
        arguments = {key: offers[key] for key in offers.keys() & _keywords(make)} | dict(settings)
        self.made = [self._call("make(game)", make, game, **arguments)]
        if not callable(_method(self.made[0])):
            raise TypeError(
                f"The filter {name}, called as make(game), returned {self.made[0]!r}. It must "
                "return a function of (state, control), or an object with such a method `filter`."
            )
        self.batched = any(getattr(each, "batched", False) for each in (make, self.made[0]))
        for _ in range(0 if self.batched else count - 1):
            self.made.append(self._call("make(game)", make, game, **arguments))
        self._wants = _keywords(_method(self.made[0])) & _KNOWN.keys()

    def decide(self, scene: Scene, actions: Floats, unit: float) -> None:
        self._reset_stale()
        game, limit = self.game, self.game.max_thrust
        # New arrays, so a filter may keep or change its arguments.
        states, proposed, flying = scene.estimates().copy(), actions * unit, scene.steps != OVER
        if not math.isfinite(states.sum() + proposed.sum()):
            checks.states(states, game.dimensions, objects=1 + game.neighbours)
            # NaN is the agent's fault and not the filter's, so it goes by to the shield behind.
            finite = np.isfinite(proposed).all(axis=1)
            proposed[~finite], flying = 0.0, flying & finite
        issued = proposed.clip(-limit, limit, out=proposed).copy()
        infeasible, failed = flags = np.zeros((2, self.count), np.bool_)
        for rows in [slice(None)] if self.batched else np.flatnonzero(flying).tolist():
            made, given = self.made[0 if self.batched else rows], proposed[rows].copy()
            more = {key: getattr(scene, _KNOWN[key])[rows].copy() for key in self._wants}
            answer = self._call(_CALL, _method(made), states[rows], given, **more)
            what = f"What the filter {self.name} returns"
            issued[rows] = checks.shaped(what, getattr(answer, "control", answer), given.shape)
            infeasible[rows] = getattr(made, "infeasible", False)
            failed[rows] = getattr(made, "solver_failed", False)
        if np.count_nonzero(flying) < self.count:
            issued[~flying], flags[:, ~flying] = proposed[~flying], False
        if not np.isfinite(issued).all():
            state = scene.estimates()[np.isfinite(issued).all(axis=1).argmin()]
            raise ValueError(
                f"The filter {self.name} returned NaN or infinity for the state {state}. "
                "It must return a finite thrust, even where its problem has no solution."
            )
        change = np.abs(issued.clip(-limit, limit, out=issued) - proposed).max(axis=1)
        np.divide(issued, unit, out=actions, where=change[:, None] > 0)
        self.intervened = change > _ROUNDING * limit
        self.infeasible, self.solver_failed = infeasible, failed

    def review(self, scene: Scene) -> None:
        if np.count_nonzero(scene.steps) < self.count:
            self._stale |= scene.steps == 0
            # The env has moved by now. The next step tries again, and raises before it moves.
            with contextlib.suppress(ValueError):
                self._reset_stale()

    def reset(self, rows: Any) -> None:
        if not hasattr(self.made[0], "reset"):
            return
        if self.batched:
            self._call("reset(rows)", self.made[0].reset, rows)
        else:
            for row in rows.tolist():
                self._call("reset()", self.made[row].reset)

    def _reset_stale(self) -> None:
        if np.count_nonzero(self._stale):
            self.reset(np.flatnonzero(self._stale))
            self._stale[:] = False

    def _call(self, how: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except Exception as error:  # the user's code can raise anything
            ours = str(getattr(function, "__module__", "")).startswith(f"{__package__}.")
            if ours and isinstance(error, ValueError):  # a refusal, which says all itself
                raise ValueError(f"The filter {self.name}: {error}") from error
            cause = loading.describe(error, __file__)
            raise ValueError(f"The filter {self.name}, called as {how}, raised {cause}") from error

    def __getstate__(self) -> dict[str, Any]:
        held = self.made[0], *getattr(self.made[0], "__dict__", {}).values()
        closures = any(isinstance(x, types.FunctionType | functools.partial) for x in held)
        return vars(self) | {"made": Portable(self.made, closures)}


class Portable:
    """Stands in a copy or a pickle for a value that holds users' code, and comes back as it.

    Pickle refuses closures and local classes. A deep copy would share a closure's memory with the
    original, so one with `closures` is made by way of a pickle too.
    """

    def __init__(self, value: Any, closures: bool = False) -> None:
        self.value, self.closures = value, closures

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.value),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        if self.closures:
            return cloudpickle.loads(cloudpickle.dumps(self.value))
        return copy.deepcopy(self.value, memo)


def _method(made: Any) -> Any:
    return getattr(made, "filter", made)


def _keywords(function: Any) -> set[str]:
    """The parameters that `function` names and that no `functools.partial` has filled."""
    try:
        names = set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # some compiled functions have no signature
        return set()
    return names - set(function.keywords) if isinstance(function, functools.partial) else names
