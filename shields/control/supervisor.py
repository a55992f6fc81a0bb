"""The shield over a batch of craft, with what it remembers of each."""

import copy
import warnings
from typing import Any, Self

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.envs.kernels import OVER
from shields.control import batch
from shields.control.batch import ALARMS, FAR, NAN, STARTED, UNCERTIFIED, UNEXPECTED, Counts
from shields.control.batch import VERDICT as VERDICT
from shields.control.memory import MEMORY
from shields.control.search import NONE
from shields.control.tables import Flags, Tables

_WARNINGS = {
    NAN: "An action held NaN or infinity, and the shield replaced it with a safe one. "
    "Check whether the policy has diverged.",
    UNEXPECTED: "The shield met a state that the last step could not have reached, and dropped its "
    "stored escape. The guarantee does not cover such a step: was the state set by hand, is a "
    "push above its declared bound, or did a new encounter begin with no reset?",
    UNCERTIFIED: "A step was not certified: the shield has no verified escape from this state, or "
    "the state is out of its range. It still evades as well as it can, but the guarantee does "
    "not cover such steps. `certified` marks each, and this is said once.",
}
_QUIET = bytes(ALARMS)
_OF_EACH_CRAFT = ("memory", "tracks", "queues", "verdicts", "_running")


class Supervisor:
    """Runs one shield for `count` craft. Its caller checks the arrays: C-ordered float64."""

    def __init__(self, tables: Tables, count: int) -> None:
        game = tables.game
        self.tables, self.count = tables, count
        self.memory = np.zeros(count, MEMORY)
        self.tracks = np.zeros((count, 1 + game.neighbours, 2, 2, 3))
        self.queues = np.zeros((count, game.delay, game.dimensions))  # m/s², oldest first
        self.verdicts: Any = np.zeros(count, VERDICT)
        self.alarms = np.zeros(ALARMS, np.bool_)
        self._running = np.ones(count, np.int64)
        self._said_uncertified = False
        self.reset()

    def reset(self, rows: Any = slice(None)) -> None:
        """Begin a new encounter in `rows`."""
        self.memory[rows], self.queues[rows] = 0, 0.0
        self.memory["steps"][rows], self.memory["then"][rows] = NONE[1:]

    def select(self, rows: Any) -> Self:
        """A new supervisor, with copies of these craft. Rows may repeat."""
        chosen = copy.copy(self)
        for name in _OF_EACH_CRAFT:
            setattr(chosen, name, getattr(self, name)[rows].copy())
        chosen.count, chosen.alarms = len(chosen.memory), self.alarms.copy()
        return chosen

    def restore(self, other: Self, rows: Any = slice(None)) -> None:
        """The reverse of `select`."""
        for name in _OF_EACH_CRAFT:
            getattr(self, name)[rows] = getattr(other, name)
        self.alarms[:] = other.alarms

    def filter(self, estimates: Floats, controls: Floats) -> None:
        """Filter `controls`, in m/s², in place."""
        if not (controls.flags.carray and controls.dtype == np.float64):  # kernels would misread it
            raise TypeError("The thrusts must be a writable, C-ordered array of float64.")
        self.decide(self._running, np.ascontiguousarray(estimates, np.float64), controls, 1.0)

    def decide(
        self,
        steps: Counts,
        estimates: Floats,
        actions: Floats,
        unit: float,
        queues: Floats | None = None,
    ) -> None:
        """Filter an env's `actions` in place, and begin anew where its `steps` are zero.

        `queues` are the commands that the env has yet to apply. By default, those issued here.
        """
        t, delayed = self.tables, self.queues.size
        if delayed and queues is not None:
            self.queues[:] = queues
        self._decide(t.tubes if t.steady else None, steps, estimates, actions, unit)
        if self.alarms[FAR]:
            self.alarms[FAR], rows = False, np.flatnonzero(self.memory["far"])
            far, theirs = self.select(rows), actions[rows]
            far._decide(t.tubes, steps[rows], estimates[rows], theirs, unit)
            self.restore(far, rows)
            actions[rows] = theirs
        if delayed:
            flying = steps != OVER
            self.queues[:, :-1], self.queues[flying, -1] = (
                self.queues[:, 1:],
                actions[flying] * unit,
            )

    def _decide(self, tubes: Any, steps: Counts, states: Floats, out: Floats, unit: float) -> None:
        t = self.tables
        corners, neighbours = t.grids
        batch.decider(tubes is None, t.modes is None)[self.count](
            t.rules, t.nodes, tubes, corners, neighbours, t.modes, self.memory,
            self.tracks, self.verdicts, self.alarms, steps, states, self.queues, out, unit,
        )  # fmt: skip

    def review(self, steps: Counts, estimates: Floats) -> None:
        """See the states that an env reached. A second call changes nothing."""
        t = self.tables
        corners, neighbours = t.grids
        batch.review[self.count](
            t.rules, corners, neighbours, self.memory, self.tracks, self.verdicts,
            self.alarms, steps, estimates, self.queues,
        )  # fmt: skip
        if self.alarms[STARTED]:
            self.alarms[STARTED], rows = False, np.flatnonzero(steps == 0)
            if t.settings.certify:
                self.verdicts["certified"][rows] = t.escapable(estimates[rows])

    def has_escape(self, estimates: Floats, controls: Floats, queues: Any = None) -> Flags:
        """Whether the check proves an escape after each control. No margin or memory counts."""
        return self.tables.escapable(estimates, controls, queues)

    def in_range(self, estimates: Floats) -> Flags:
        """For each row and object, whether the bound on the model error covers the next step."""
        return self.tables.within(estimates, self.tables.range)

    def warn(self) -> None:
        """Turn the alarms into warnings, at the line that called the shield."""
        if self.alarms.tobytes() != _QUIET:  # the quickest way to ask
            raised = self.alarms.tolist()
            self.alarms[:] = False
            raised[UNCERTIFIED] &= not self._said_uncertified
            self._said_uncertified |= raised[UNCERTIFIED]
            for alarm, message in _WARNINGS.items():
                if raised[alarm]:
                    warnings.warn(message, stacklevel=3)
