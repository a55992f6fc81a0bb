"""A shield's game and settings, turned into its backup and the record that the runtime reads."""

import functools
import math
from dataclasses import replace
from typing import Any, Self

import numba
import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import OnAllCores, record
from hcwgym.envs.kernels import THREADED_FROM
from hcwgym.game import Game
from hcwgym.physics import hcw
from shields import backup
from shields.automaton import Automaton
from shields.model_error import model_error
from shields.runtime import decide, monitor, review
from shields.runtime.records import MEMORY, TRACK, VERDICT, Batch, Records
from shields.settings import ShieldSettings


@functools.cache
def _runner(kernel: Any, types: Any) -> OnAllCores:
    """One for each `types` of the tables and plans, since a compiled call does not look again."""
    return OnAllCores(kernel, THREADED_FROM)


class Runtime:
    """All that a shield's kernels read. Copies share it, and a pickle holds the settings alone."""

    def __init__(self, game: Game, dynamics: str, settings: ShieldSettings) -> None:
        self.game, self.dynamics, self.settings = game, dynamics, settings
        error = model_error(game, dynamics, settings.eccentricity or 0.0, settings.range)
        self.range, self.backup = error.radius, backup.for_game(game, settings, error)
        self.automaton = automaton = Automaton.of(settings, game)
        slot = np.pad(automaton.recovery_box.slot, (0, 3 - game.dimensions))
        nearest = settings.correction == "nearest"
        names = "dimensions", "delay", "mean_motion", "max_thrust", "keep_out", "dt"
        self.rules = record(
            {name: getattr(game, name) for name in names}
            | monitor.constants(game, error)
            | {
                "objects": 1 + game.neighbours,
                "certify": settings.certify,
                "nearest": nearest,
                "probes": self.backup.probes,
                "step": hcw.flow(game.mean_motion, game.dt),
                "slot": slot,
                # The thrust that keeps a craft at rest there. On the V-bar it takes none.
                "hold": game.mean_motion**2 * slot * [0, -3, 1],
                "guards": automaton.pack(game),
            }
        )
        held, pd_recovery = self.backup, settings.recovery == "pd"
        types = numba.typeof(held.tables), held.blank.dtype
        seeing, choosing = (held.value, held.account), (held.accept, held.correct, held.search)
        self.decide = _runner(decide.decider(*seeing, *choosing, held.follow, pd_recovery), types)
        self.review = _runner(review.reviewer(*seeing), types)
        asking = held.value, held.accept, held.search
        self._ask = {x: _runner(decide.asker(*asking, x), types) for x in (True, False)}

    def batch(self, count: int) -> Batch:
        """The memories, plans, tracks and verdicts of `count` craft that have seen nothing yet."""
        tracks = np.zeros((count, 1 + self.game.neighbours), TRACK)
        plans = np.repeat(self.backup.blank, count)
        return np.zeros(count, MEMORY), plans, tracks, np.zeros(count, VERDICT)

    def ask(
        self,
        states: Any,
        controls: Any = None,
        queues: Any = None,
        plans: Any = None,
        search: bool = True,
    ) -> Any:
        """Verdicts on rows of states: is there an escape now, or after each of `controls`?

        Only the tanks of `plans` count. They are full by default, and `queues` are zeros. With
        no `search`, only the value is found.
        """
        game, count, at_once = self.game, len(states), controls is None
        queues = np.zeros((count, game.delay, game.dimensions)) if queues is None else queues
        states, queues, controls = (
            np.require(array, np.float64, ["C", "W"])
            for array in (states, queues, states if at_once else controls)
        )
        batch: Records = self.batch(count)
        if plans is not None:
            batch[1][:] = plans
            batch[1]["covers"] = 0.0
        if search:
            self.backup.prepare(batch[1], states, queues, None if at_once else controls)
        tables = self.backup.tables
        self._ask[at_once][count](self.rules, tables, batch, states, queues, controls, search)
        return batch[3]

    def can_start(self) -> bool:
        """Whether some craft at rest, where tasks start, is certified."""
        game, angles = self.game, np.arange(16) * math.pi / 8
        rest: Floats = np.zeros((16, 2 * game.dimensions))
        rest[:, 0], rest[:, 1] = np.cos(angles), np.sin(angles)
        rest = np.tile(rest * game.keep_out, 1 + game.neighbours)
        return any(self.ask(rest * radii)["certified"].any() for radii in (6, 4, 2, 1.5, 1.1))

    def why_no_start(self) -> str:
        """Name what keeps every start from being certified."""
        game, horizon = self.game, self.backup.horizon
        settings = replace(self.settings, horizon=horizon if horizon < math.inf else None)

        def can_start(**changes: Any) -> bool:
            try:
                return Runtime(replace(game, **changes), self.dynamics, settings).can_start()
            except ValueError:
                return False

        none = "no state at rest within 6 keep-out radii has a verified escape"
        for delay in reversed(range(game.delay)):
            if can_start(delay=delay):
                return (
                    f"delay={game.delay} steps ({game.delay * game.dt:g} s) is too long: {none}. "
                    f"The longest that this game allows is {delay}. Shorten delay or dt."
                )
        errors = f"position_error={game.position_error:g} m, "
        errors += f"velocity_error={game.velocity_error:g} m/s"
        if can_start(position_error=0.0, velocity_error=0.0):
            return f"The navigation error ({errors}) is too large: {none}. Lower the bounds."
        return (
            f"No start of this game can be certified: {none}, with max_thrust={game.max_thrust:g} "
            f"and max_disturbance={game.max_disturbance:g} m/s², dt={game.dt:g} s, "
            f"delay={game.delay}, {errors}. {self.backup.advice}"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> Any:
        return type(self), (self.game, self.dynamics, self.settings)
