"""Any safety filter, run for a batch of envs and held to the interface."""

import functools
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from hcwgym.core import checks, loading
from hcwgym.core.checks import Floats
from hcwgym.game import Game, state_size


class Batch:
    """One filter over `count` envs, each with a memory of its own.

    Attributes:
        name: What errors and reports call the filter.
        filters: What `make` returned: one for each env, or one batched filter for all.
        infeasible: For each env, whether the filter's problem had no solution in the last call.
        queues: The commands that are issued and not yet acting, oldest first, m/s².
    """

    def __init__(
        self,
        name: str,
        make: Callable[..., Any],
        game: Game,
        count: int,
        dynamics: str,
        settings: Mapping[str, Any],
    ) -> None:
        self.name, self.game, self.count = name, game, count
        self.infeasible = np.zeros(count, np.bool_)
        self.queues = np.zeros((count, game.delay, game.dimensions))
        known = {"count": count, "dynamics": dynamics}
        arguments = {key: known[key] for key in known.keys() & _keywords(make)} | dict(settings)
        self.filters = [self._make(make, arguments)]
        self.batched = any(getattr(each, "batched", False) for each in (make, self.filters[0]))
        if not self.batched:
            self.filters += [self._make(make, arguments) for _ in range(count - 1)]
        self._takes_queue = "queue" in _keywords(_method(self.filters[0]))

    def __call__(
        self, estimates: Floats, controls: Floats, queues: Floats | None = None, flying: Any = None
    ) -> Floats:
        """The commands to issue in place of `controls`, within the thrust limit, m/s².

        Args:
            queues: The commands in flight, if they are not the ones that earlier calls returned.
            flying: Which envs to filter, as bools. The others keep their controls.
        """
        game, count, limit = self.game, self.count, self.game.max_thrust
        # New arrays, so a filter may keep or change its arguments.
        states = checks.shaped("The batch of states", estimates, (count, state_size(game)))
        issued = checks.shaped("The batch of controls", controls, (count, game.dimensions))
        issued.clip(-limit, limit, out=issued)
        proposed, queues = issued.copy(), self.queues if queues is None else queues
        flying = np.ones(count, np.bool_) if flying is None else flying
        infeasible = np.zeros(count, np.bool_)
        if self.batched:
            answer, failed = self._ask(self.filters[0], states, proposed, queues)
            np.copyto(issued, answer, where=flying[:, None])
            infeasible |= flying & failed
        else:
            for row in np.flatnonzero(flying).tolist():
                issued[row], infeasible[row] = self._ask(
                    self.filters[row], states[row], proposed[row], queues[row]
                )
        if not np.isfinite(issued).all():
            row = int(np.isfinite(issued).all(axis=1).argmin())
            raise ValueError(
                f"The filter {self.name} returned NaN or infinity for the state {estimates[row]}. "
                "It must return a finite thrust, even where its problem has no solution."
            )
        issued.clip(-limit, limit, out=issued)
        self.infeasible = infeasible
        if game.delay:
            self.queues = np.concatenate([queues[:, 1:], issued[:, None]], axis=1)
        return issued

    def reset(self, rows: Any = None) -> None:
        """Begin a new episode in `rows`, which index the envs. By default, in all."""
        rows = np.atleast_1d(np.arange(self.count)[slice(None) if rows is None else rows])
        self.queues[rows], self.infeasible[rows] = 0.0, False
        if not hasattr(self.filters[0], "reset"):
            return
        try:
            if self.batched:
                self.filters[0].reset(rows)
            else:
                for row in rows.tolist():
                    self.filters[row].reset()
        except Exception as error:
            raise self._blame("reset(rows)" if self.batched else "reset()", error) from error

    def _make(self, make: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        try:
            made = make(self.game, **arguments)
        except Exception as error:
            raise self._blame("make(game)", error) from error
        if not callable(_method(made)):
            raise TypeError(
                f"The filter {self.name}, called as make(game), returned {made!r}. It must return "
                "a function of (state, control), or an object with such a method `filter`."
            )
        return made

    def _ask(self, made: Any, state: Floats, control: Floats, queue: Floats) -> tuple[Floats, Any]:
        more = {"queue": queue.copy()} if self._takes_queue else {}
        try:
            answer = _method(made)(state, control, **more)
        except Exception as error:
            raise self._blame("filter(state, control)", error) from error
        what = f"What the filter {self.name} returns"
        answer = checks.shaped(what, getattr(answer, "control", answer), control.shape)
        return answer, np.asarray(getattr(made, "infeasible", False), np.bool_)

    def _blame(self, call: str, error: Exception) -> ValueError:
        cause = loading.describe(error, __file__)
        return ValueError(f"The filter {self.name}, called as {call}, raised {cause}")

    def __getstate__(self) -> dict[str, Any]:
        # A copy would share a closure's memory with the original, and pickle refuses closures.
        if isinstance(self.filters[0], types.FunctionType):
            return vars(self) | {"filters": cloudpickle.dumps(self.filters)}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["filters"], bytes):
            self.filters = cloudpickle.loads(state["filters"])


def _method(made: Any) -> Any:
    return getattr(made, "filter", made)


def _keywords(function: Any) -> set[str]:
    """The parameters that `function` names and that no `functools.partial` has filled."""
    try:
        names = set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # some compiled functions have no signature
        return set()
    return names - set(function.keywords) if isinstance(function, functools.partial) else names
