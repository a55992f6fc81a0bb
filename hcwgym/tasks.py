"""The four tasks. Lengths are in keep-out radii, so the geometry scales with the game."""

from typing import NamedTuple

import numpy as np

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, time_scale

STEPS = 200
AREA = 25.0  # radius of the operating area
SLOT = 5.0  # the paper's slot, along-track


class Task(NamedTuple):
    slot: float  # along-track place that a PD law flies to
    goal: float  # along-track place where the reward peaks
    tolerance: float  # distance from the goal that counts as success


TASKS = {
    "StationKeep": Task(SLOT, SLOT, 0.5),
    "Conjunction": Task(SLOT, SLOT, 0.5),
    "Transfer": Task(SLOT, SLOT, 0.5),
    "Inspect": Task(1.5, 0.0, 2.0),
}


def task_name(name: object) -> str:
    """The task that `name` means. Its env id will do too."""
    if isinstance(name, str):
        name = name.removeprefix("hcwgym/").removesuffix("-v0")
    return checks.choice("task", name, TASKS)


def slot(task: str, game: Game) -> Floats:
    """The position of the task's slot, m."""
    return TASKS[task].slot * game.keep_out * np.eye(game.dimensions)[0]


def observation_scale(game: Game) -> Floats:
    """An observation is the estimated state divided by this."""
    speed = 2 * max(game.keep_out / time_scale(game), game.max_thrust * game.dt)
    return np.repeat([SLOT * game.keep_out, speed], game.dimensions)
