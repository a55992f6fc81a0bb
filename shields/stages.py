"""What each wrapper does to an action: the stages of a `Chain`."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.envs.kernels import OVER
from hcwgym.envs.world import World
from shields import filters
from shields.filters.shielded import overrides_filter
from shields.penalties import Penalties
from shields.shield import Shield, supervisor_of

_ROUNDING = 1e-6  # of full thrust. A smaller change, as float32 makes, is no override.


class Stage(ABC):
    """One filter's turn. `intervened` and `infeasible` hold a bool for each env."""

    intervened: Any
    infeasible: Any
    behind = False  # whether this is the shield that stands behind every filter

    def __init__(self, penalties: Penalties) -> None:
        self.penalties = penalties or None
        self.owed: Any = 0.0  # the penalties since the wrapper's step began

    @abstractmethod
    def before(self, world: World, actions: Floats) -> None:
        """Replace actions in place."""

    @abstractmethod
    def after(self, world: World) -> None:
        """See the states that a step or a reset led to."""

    @abstractmethod
    def recall(self, world: World) -> None:
        """After an error, keep nothing of a decision that may not have been flown."""


class FilterStage(Stage):
    """Any filter."""

    def __init__(self, batch: filters.Batch, penalties: Penalties) -> None:
        super().__init__(penalties)
        self.batch = batch
        self.intervened, self.infeasible, self._stale = np.zeros((3, batch.count), np.bool_)

    def before(self, world: World, actions: Floats) -> None:
        self._reset_stale()
        limit, finite = world.game.max_thrust, np.asarray(np.isfinite(actions).all(axis=1))
        # NaN is the agent's fault and not the filter's, so it goes by to the shield behind.
        proposed = np.where(finite[:, None], actions, 0.0).clip(-1, 1) * limit
        flying = finite & (world.steps != OVER)
        issued = self.batch(world.estimates(), proposed, world.queues, flying)
        change = np.abs(issued - proposed).max(axis=1)
        np.divide(issued, limit, out=actions, where=change[:, None] > 0)
        self.intervened, self.infeasible = change > _ROUNDING * limit, self.batch.infeasible

    def after(self, world: World) -> None:
        if np.count_nonzero(world.steps) < world.count:
            fresh = world.steps == 0
            self.intervened[fresh] = self.infeasible[fresh] = False
            self._stale |= fresh
            # The env has moved by now. The next step tries again, and raises before it moves.
            with contextlib.suppress(ValueError):
                self._reset_stale()

    def recall(self, world: World) -> None:
        """A filter's memory is its own, and cannot be put back."""

    def _reset_stale(self) -> None:
        if np.count_nonzero(self._stale):
            self.batch.reset(self._stale)
            self._stale[:] = False


class ShieldStage(Stage):
    """A shield, which also reports a verdict on each step."""

    def __init__(self, shield: Shield, count: int, penalties: Penalties, behind: bool) -> None:
        super().__init__(penalties)
        self.shield, self.supervisor, self.behind = shield, supervisor_of(shield, count), behind
        self._override: FilterStage | None = None
        self._undo: tuple[Any, ...] | None = None  # set from a decision until its step is flown

    @property
    def intervened(self) -> Any:
        return self.supervisor.verdicts["intervened"]

    @property
    def infeasible(self) -> Any:
        return ~self.supervisor.verdicts["certified"] & self.shield.settings.certify

    def before(self, world: World, actions: Floats) -> None:
        if overrides_filter(self.shield):
            self._ask_override(world, actions)
        else:
            self._decide(world, actions)

    def after(self, world: World) -> None:
        self._undo = None
        self.supervisor.review(world.steps, world.estimates())
        if self._override is not None:
            self._override.after(world)

    def recall(self, world: World) -> None:
        undo, self._undo = self._undo, None
        if undo and np.array_equal(undo[0], world.steps):
            self.supervisor.restore(undo[1])
        elif undo is not None:
            self.supervisor.reset()

    def _decide(self, world: World, actions: Floats) -> None:
        supervisor, self._undo = self.supervisor, ()
        if world.calls_back or not self.behind:  # the user's code may yet raise
            self._undo = world.steps.copy(), supervisor.select(slice(None))
        unit = world.game.max_thrust
        supervisor.decide(world.steps, world.estimates(), actions, unit, world.queues)

    def _ask_override(self, world: World, actions: Floats) -> None:
        """Fly what the shield's own `filter` says, and certify only what the check vouches for."""
        if self._override is None:
            batch = filters.build(self.shield, world.game, world.count)
            batch.reset()
            self._override = FilterStage(batch, Penalties())
        override, supervisor, limit = self._override, self.supervisor, world.game.max_thrust
        ours, nan = actions.copy(), ~np.isfinite(actions).all(axis=1)
        actions[nan] = 0.0
        override.before(world, actions)
        self._decide(world, ours)
        actions.clip(-1, 1, out=actions)
        flying, verdicts = world.steps != OVER, supervisor.verdicts
        differs = flying & (np.abs(actions - ours).max(axis=1) > 1e-12)
        if differs.any():
            escapes = supervisor.has_escape(world.estimates(), actions * limit, world.queues)
            verdicts["certified"][differs] = escapes[differs] & self.shield.settings.certify
            supervisor.reset(np.flatnonzero(differs))  # the stored escape was for another thrust
        verdicts["intervened"] = override.intervened | (flying & nan)
        for row in np.flatnonzero(flying):
            decision = override.batch.filters[row].decision
            for key in "mode", "source", "escape_mode":
                verdicts[key][row] = getattr(decision, key, 0)
