"""The shield over a batch of craft, with what it remembers of each."""

import copy
import functools
import warnings
from typing import Any, Self

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.envs.kernels import OVER
from hcwgym.game import Game
from hcwgym.physics import delay
from shields.backup.base import NO_HOVER, TANK, Backup
from shields.runtime import monitor
from shields.runtime.records import ALARMS, NAN, STARTED, UNCERTIFIED, UNEXPECTED, Counts
from shields.runtime.rules import Runtime

_NAN = (
    "An action held NaN or infinity, and the shield replaced it with a safe one. "
    "Check whether the policy has diverged."
)
_UNEXPECTED = (
    "The shield met a state that the last step could not have reached{}. The guarantee does not "
    "cover such a step. Was the state set by hand, or did a new encounter begin with no reset? Is "
    "a push, a tank or an error above its declared bound? From inertial states: are `dynamics` and "
    "`eccentricity` set, and does Player 2's own thrust turn the frame (see docs/gravity.md)?"
)
_UNCERTIFIED = (
    "A step was not certified: the shield has no verified escape from this state, or an object "
    "is out of its range. It still evades as well as it can, but the guarantee does not cover "
    "such steps. `certified` marks each, and this is said once."
)
_QUIET = bytes(ALARMS)


class Supervisor:
    """Runs one shield for `count` craft. Its caller checks the arrays: C-ordered float64."""

    def __init__(self, runtime: Runtime, count: int) -> None:
        game = runtime.game
        self.runtime, self.count, self.batch = runtime, count, runtime.batch(count)
        self.queues = np.zeros((count, game.delay, game.dimensions))  # m/s², oldest first
        self.alarms = np.zeros(ALARMS, np.bool_)
        self._running = np.ones(count, np.int64)
        self._prepares = type(runtime.backup).prepare is not Backup.prepare
        self._said_uncertified = False

    @property
    def plans(self) -> Any:
        return self.batch[1]

    @property
    def verdicts(self) -> Any:
        return self.batch[3]

    def escapes(self) -> Floats:
        """Each craft's stored escape, as two legs of seconds and a thrust."""
        legs = np.ndarray((self.count, 2, 4), np.float64, self._legs.copy())
        return legs[:, :, : 1 + self.runtime.game.dimensions]

    @functools.cached_property
    def first_escape(self) -> Floats:
        """A view of the first craft's."""
        return self.plans["legs"][0, :, : 1 + self.runtime.game.dimensions]

    @functools.cached_property
    def _legs(self) -> Any:
        """A view as bytes, which numpy copies far sooner."""
        legs, offset = self.plans.dtype.fields["legs"]
        return self.plans.getfield(f"V{legs.itemsize}", offset)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a view is no view."""
        return {name: x for name, x in vars(self).items() if name not in ("first_escape", "_legs")}

    def reset(self, rows: Any = slice(None)) -> None:
        """Begin a new encounter in `rows`."""
        memories, plans, tracks, _ = self.batch
        memories[rows], plans[rows], tracks[rows] = 0, self.runtime.backup.blank[0], 0
        self.queues[rows] = 0.0

    def select(self, rows: Any) -> Self:
        """A new supervisor, with copies of these craft. Rows may repeat."""
        chosen: Any = copy.copy(self)
        chosen.batch = tuple(array[rows].copy() for array in self.batch)
        chosen.queues, chosen._running = self.queues[rows].copy(), self._running[rows]
        chosen.count, chosen.alarms = len(chosen.queues), self.alarms.copy()
        return chosen

    def restore(self, other: Self, rows: Any = slice(None)) -> None:
        """The reverse of `select`."""
        for ours, theirs in zip(self.batch, other.batch, strict=True):
            ours[rows] = theirs
        self.queues[rows], self.alarms[:] = other.queues, other.alarms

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
        runtime, backup, delayed = self.runtime, self.runtime.backup, self.queues.size
        if delayed and queues is not None:
            self.queues[:] = queues
        if self._prepares:
            self._prepare(steps, estimates, actions, unit)
        runtime.decide[self.count](
            runtime.rules, backup.tables, backup.blank, self.batch, self.alarms, steps, estimates,
            self.queues, actions, unit,
        )  # fmt: skip
        if delayed:
            delay.shift_all(self.queues, actions * unit, steps != OVER)

    def _prepare(self, steps: Counts, estimates: Floats, actions: Floats, unit: float) -> None:
        """Show the backup each proposal, to the bit as its `accept` will get it."""
        most = self.runtime.game.max_thrust / unit
        finite = np.isfinite(actions).all(axis=1, keepdims=True)
        wanted = np.where(finite, actions.clip(-most, most), 0.0) * unit
        self.runtime.backup.prepare(self.plans, estimates, self.queues, wanted)

    def review(self, steps: Counts, estimates: Floats) -> None:
        """See the states that an env reached. A second call changes nothing."""
        runtime, backup = self.runtime, self.runtime.backup
        runtime.review[self.count](
            runtime.rules, backup.tables, backup.blank, self.batch, self.alarms, steps, estimates,
            self.queues,
        )  # fmt: skip
        if self.alarms[STARTED]:
            self.alarms[STARTED], rows = False, np.flatnonzero(steps == 0)
            if runtime.settings.certify:
                starts = runtime.ask(estimates[rows])
                for name in "certified", "safe_for", "reserve":
                    self.verdicts[name][rows] = starts[name]

    def has_escape(self, estimates: Floats, controls: Floats, queues: Any = None) -> Any:
        """Whether each control has an escape, with no margin. Of the memory, only tanks count."""
        plans = self.plans if len(estimates) == self.count else None
        return self.runtime.ask(estimates, controls, queues, plans)["certified"]

    def in_range(self, estimates: Floats) -> Any:
        """For each row and object, whether the bound on the model error covers the next step."""
        out: Any = np.empty((len(estimates), 1 + self.runtime.game.neighbours), np.bool_)
        monitor.each_in_range(self.runtime.rules, np.ascontiguousarray(estimates, np.float64), out)
        return out

    def warn(self) -> None:
        """Turn the alarms into warnings, at the line that called the shield."""
        if self.alarms.tobytes() != _QUIET:  # the quickest way to ask
            raised = self.alarms.tolist()
            self.alarms[:] = False
            raised[UNCERTIFIED] &= not self._said_uncertified
            self._said_uncertified |= raised[UNCERTIFIED]
            if raised[NAN]:
                warnings.warn(_NAN, stacklevel=3)
            if raised[UNEXPECTED]:
                warnings.warn(_UNEXPECTED.format(self._breach()), stacklevel=3)
            if raised[UNCERTIFIED]:
                warnings.warn(_UNCERTIFIED, stacklevel=3)

    def _breach(self) -> str:
        worst = self.verdicts[self.verdicts["residual"].argmax()]
        if not worst["residual"]:
            return ""
        return (
            f": the residual from {cause_name(self.runtime.game, worst['cause'])} takes a push of "
            f"{worst['residual']:.2g} m/s², and the bound is {worst['bound']:.2g} m/s²"
        )


def cause_name(game: Game, cause: int) -> str | None:
    """In words, the object, constraint or tank that a verdict's `cause` means."""
    if cause < 0:
        return {TANK: "the tank", NO_HOVER: "no place to hover"}.get(cause)
    if cause > game.neighbours:
        return game.constraints[cause - 1 - game.neighbours].name
    return f"neighbour {cause}" if cause else "Player 2"
