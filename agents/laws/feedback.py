"""The feedback laws that fly a task: the paper's PD law, and the best plain law for each."""

from typing import Any

import numpy as np

from agents.laws import steering
from agents.laws.view import Law, predictor
from hcwgym import tasks
from hcwgym.game import Game, time_scale


def _to_slot(task: Any, game: Game, steer: steering.Steering) -> Law:
    rest, predict = np.append(tasks.slot(task, game), np.zeros(game.dimensions)), predictor(game)
    return lambda view: steer(predict(view.states, view.queues)[:, 0] - rest)


def pd(task: Any, game: Game) -> Law:
    """Table I's nominal law, to the task's slot."""
    return _to_slot(task, game, steering.linear(game))


def classical(task: Any, game: Game) -> Law:
    """The best plain feedback law that we could write for the task."""
    if game.mean_motion * time_scale(game) > 0.3:  # the orbit bends a path more than thrust does
        return _to_slot(task, game, steering.regulator(game, game.keep_out))
    return _to_slot(task, game, steering.braking_curve(game, 1.0))
