"""Filters that are made of shields: ours, one with a `filter` of its own, and one an object."""

import copy
import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.game import Game
from shields.shield import Shield, supervisor_of

_OWN_FILTER = Shield.filter
_borrowers: weakref.WeakValueDictionary[int, "Overriding"] = weakref.WeakValueDictionary()


def overrides_filter(shield: Shield) -> bool:
    """Whether `shield.filter` is not the one that the compiled supervisor stands in for."""
    return getattr(shield.filter, "__func__", None) is not _OWN_FILTER


class Supervised:
    """A shield as a batched filter. A step that it cannot certify counts as infeasible."""

    batched = True

    def __init__(self, shield: Shield, count: int) -> None:
        self.shield, self.supervisor = shield, supervisor_of(shield, count)

    @property
    def infeasible(self) -> Any:
        return ~self.supervisor.verdicts["certified"] & self.shield.settings.certify

    def filter(self, states: Floats, controls: Floats, queue: Floats) -> Floats:
        self.supervisor.queues[:] = queue
        self.supervisor.filter(states, controls)
        return controls

    def reset(self, rows: Any) -> None:
        self.supervisor.reset(rows)


class Overriding:
    """One env's use of a shield that overrides `filter`.

    The first env gets the shield itself. A shield has one memory, so each other env gets a copy.
    """

    def __init__(self, shield: Shield) -> None:
        first = _borrowers.setdefault(id(shield), self) is self
        self.shield = shield if first else copy.deepcopy(shield)
        self.decision: Any = None

    def filter(self, state: Floats, control: Floats) -> Any:
        self.decision = self.shield.filter(state, control)
        return self.decision

    def reset(self) -> None:
        self.shield.reset()


class Pairwise:
    """One shield for each object, and the most threatened one wins. This is **not safe**.

    Each shield counts on an escape of its own, and no thrust need serve them all. `settings` are
    those of `Shield`.
    """

    batched = True

    def __init__(self, game: Game, count: int = 1, dynamics: str = "hcw", **settings: Any) -> None:
        alone = replace(game, neighbours=0, neighbour_disturbance=0.0)
        bounds = [game.max_disturbance] + [game.neighbour_disturbance] * game.neighbours
        shields = {
            bound: Shield(replace(alone, max_disturbance=bound), dynamics=dynamics, **settings)
            for bound in set(bounds)
        }
        self.each = [Supervised(shields[bound], count) for bound in bounds]
        self.infeasible = np.zeros(count, np.bool_)

    def filter(self, states: Floats, controls: Floats, queue: Floats) -> Floats:
        blocks = np.split(states, len(self.each), axis=1)
        answers = [
            each.filter(block.copy(), controls.copy(), queue)
            for each, block in zip(self.each, blocks, strict=True)
        ]
        verdicts = np.stack([each.supervisor.verdicts for each in self.each])
        # A shield that lets the proposal through has no say. If all do, each answer is the same.
        winners = np.where(verdicts["intervened"], verdicts["value"], np.inf).argmin(axis=0)
        self.infeasible = np.any([each.infeasible for each in self.each], axis=0)
        return np.stack(answers)[winners, np.arange(len(states))]

    def reset(self, rows: Any) -> None:
        for each in self.each:
            each.reset(rows)
