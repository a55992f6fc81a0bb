"""The arrays that hold a batch of envs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcwgym.core.checks import Floats
from hcwgym.envs import kernels, rules
from hcwgym.game import Game, state_size

# Those that an episode begins with as zeros.
_CLEARED = ("steps", "errors", "queues", "memory", "commands", "controls", "slips", "pushes")
_ARRAYS = (*_CLEARED, "crafts", "states", "obs", "scores", "flags")
Snapshot = dict[str, Any]


class Batch:
    """Everything that changes as `count` envs fly, in SI units. Kernels write into it.

    Attributes:
        steps: Steps flown in each episode, or `kernels.OVER`.
        states, errors: The true flat states, and what navigation adds to them.
        queues: (count, delay, dimensions) commands that have yet to act, oldest first.
        memory: The task's memory of each episode.
        commands, controls, slips: The last step's command, applied thrust and thrust error.
        pushes: The last step's push of each object, Player 2's first.
        scores, flags: The last step's results, with one column an env. `kernels` names the rows.
        notes: The task's own keys of `info`.
    """

    def __init__(self, game: Game, count: int, memory_size: int, observation_size: int) -> None:
        self.game, self.count, self.dimensions = game, count, game.dimensions
        self.noisy = rules.noisy(game)
        self.crafts = np.zeros(count, kernels.CRAFT)
        self.steps = np.zeros(count, np.int64)
        self.states = np.zeros((count, state_size(game)))
        self.errors = np.zeros_like(self.states)
        self.queues = np.zeros((count, game.delay, game.dimensions))
        self.memory = np.zeros((count, memory_size))
        self.commands, self.controls, self.slips = (
            np.zeros((count, game.dimensions)) for _ in range(3)
        )
        self.pushes = np.zeros((count, state_size(game) // 2))
        self.obs = np.zeros((count, observation_size), np.float32)
        self.scores = np.zeros((len(kernels.SCORES), count))
        self.flags = np.zeros((len(kernels.FLAGS), count), np.bool_)
        self.notes: dict[str, NDArray[Any]] = {}

    def estimates(self) -> Floats:
        """The states as Player 1 knows them. Do not write to the result."""
        return self.states + self.errors if self.noisy else self.states

    def clear(self, rows: kernels.Steps) -> None:
        """Forget the episodes of `rows`, which begin again where they are."""
        for name in _CLEARED:
            getattr(self, name)[rows] = 0
        self.scores[:, rows], self.flags[:, rows] = 0, False
        positions = self.states[rows].reshape(len(rows), -1, 2, self.dimensions)[:, :, 0]
        distances = np.sqrt((positions * positions).sum(axis=2))
        self.scores[kernels.SEPARATION, rows] = distances.min(axis=1)
        self.scores[kernels.NEAREST, rows] = distances.argmin(axis=1)

    def note(self, rows: kernels.Steps, values: dict[str, NDArray[Any]]) -> None:
        """Keep a task's keys of `info`. One that is an integer at first may yet become a float."""
        for key, value in values.items():
            kept = self.notes.get(key, np.zeros((self.count, *value.shape[1:]), value.dtype))
            self.notes[key] = kept.astype(np.result_type(kept, value), copy=False)
            self.notes[key][rows] = value

    def snapshot(self) -> Snapshot:
        notes = {key: value.copy() for key, value in self.notes.items()}
        return {name: getattr(self, name).copy() for name in _ARRAYS} | {"notes": notes}

    def restore(self, snapshot: Snapshot) -> None:
        for name in _ARRAYS:
            getattr(self, name)[...] = snapshot[name]
        self.notes = snapshot["notes"]

    @contextmanager
    def all_or_nothing(self, rng: np.random.Generator) -> Iterator[None]:
        """Put the envs back as they were if the block raises."""
        saved, stream = self.snapshot(), rng.bit_generator.state
        try:
            yield
        except BaseException:
            self.restore(saved)
            rng.bit_generator.state = stream
            raise
