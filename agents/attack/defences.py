"""What is attacked: a shield, a filter, or a filter with the shield behind it."""

from dataclasses import fields
from typing import Any

import numpy as np

from agents.scenario import Scenario
from hcwgym.core.checks import Floats
from hcwgym.game import Game
from shields import Grid, Shield, ValueGrid, filters
from shields.filters.shielded import overrides_filter
from shields.settings import ShieldSettings
from shields.shield import supervisor_of

NO_SHIELD = "There is no shield or filter to attack. Give a filter, or turn the shield on."
_CLAIMED = {"certified": True, "unexpected": False}
# `intervened` is the shield's override, and `filtered` that of the filter in front of it.
REPORT = np.dtype([(name, "?") for name in (*_CLAIMED, "intervened", "filtered", "infeasible")])
_ROUNDING = 1e-6  # of the thrust: a filter's smaller change is its solver's noise


class Defence:
    """The scenario's filter and shield, over a batch of episodes.

    Attributes:
        shield: The shield that flies, if one does.
        check: The shield that certifies the starts. For a filter alone, it does nothing else.
    """

    def __init__(self, scenario: Scenario, blind: bool, shield: Shield | None) -> None:
        game, self._scenario = scenario.game, scenario
        if scenario.shield is None and scenario.filter is None:
            raise ValueError(NO_SHIELD)
        if shield is not None:
            _check_given(shield, game, blind)
        elif scenario.shield is not None:
            settings = {f.name: getattr(scenario.shield, f.name) for f in fields(ShieldSettings)}
            shield = Shield(game, **settings | self._setup(blind))
        elif blind:
            raise ValueError("blind is for a shield, and this filter has none behind it.")
        self.shield = shield
        self.check = shield or Shield(game, **self._setup(blind=game.dimensions == 2))

    def _setup(self, blind: bool) -> dict[str, Any]:
        """A blind shield's grid calls every state safe, and needs no solve."""
        setup: dict[str, Any] = {"dynamics": self._scenario.dynamics}
        if blind:
            everywhere = Grid((-1e15,) * 4, (1e15,) * 4, (2,) * 4)
            safe = np.full((2,) * 5, 1e30, np.float32)
            setup["grid"] = ValueGrid(self._scenario.game, everywhere, 0.0, "corners", True, safe)
        return setup

    def start(self, count: int) -> None:
        """Begin `count` episodes."""
        game, make, dynamics = self._scenario.game, self._scenario.filter, self._scenario.dynamics
        self._queues = np.zeros((count, game.delay, game.dimensions))
        self._filter = self._overriding = self._supervisor = None  # which frees a borrowed shield
        if make is not None:
            self._filter = filters.build(make, game, count, dynamics)
            self._filter.reset()
        if self.shield is not None and overrides_filter(self.shield):
            self._overriding = filters.build(self.shield, game, count, dynamics)
            self._overriding.reset()
        elif self.shield is not None:
            self._supervisor = supervisor_of(self.shield, count)

    def decide(self, estimates: Floats, proposals: Floats, flying: Any) -> tuple[Floats, Any]:
        """The commands to issue, and a `REPORT` of each. Only the `flying` rows matter."""
        game, commands = self._scenario.game, proposals.copy()
        reports = np.zeros(len(proposals), REPORT)
        reports["certified"] = True  # the start had an escape, so a filter has no excuse
        if self._filter is not None:
            commands = self._filter(estimates, commands, self._queues, flying)
            change = np.abs(commands - proposals).max(axis=1)
            reports["filtered"] = change > _ROUNDING * game.max_thrust
            reports["infeasible"] = self._filter.infeasible
        if self._supervisor is not None:
            self._supervisor.filter(estimates, commands)
            for name in ("intervened", *_CLAIMED):
                reports[name] = self._supervisor.verdicts[name]
        elif self._overriding is not None:
            given = commands.clip(-game.max_thrust, game.max_thrust)
            commands = self._overriding(estimates, given, self._queues, flying)
            reports["intervened"] = (commands != given).any(axis=1)
            for name, unsaid in _CLAIMED.items():  # it may return a bare thrust
                reports[name] = [
                    getattr(f.decision, name, unsaid) for f in self._overriding.filters
                ]
        if game.delay:
            self._queues = np.concatenate([self._queues[:, 1:], commands[:, None]], axis=1)
        return commands, reports


def _check_given(shield: Shield, game: Game, blind: bool) -> None:
    if not isinstance(shield, Shield):
        raise TypeError(
            f"shield must be a shields.Shield, got {shield!r}. "
            "Give any other filter as Scenario(filter=..., shield=None)."
        )
    shape = shield.game.dimensions, shield.game.neighbours
    if blind or shape != (game.dimensions, game.neighbours):
        raise ValueError(
            "A given shield must have the scenario's dimensions and neighbours, and blind=False."
        )
