"""The references for `Survey-v1`."""

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.envs.model import Rollout
from hcwgym.game import Game, time_scale
from hcwgym.tasks import Task
from hcwgym.tasks.survey_v1 import FAR, NEAR, still_to_pay

from . import slot, steering, survey
from .planner import Course
from .view import Law, View, predictor, unit

# The radius in keep-out radii and the pace in speeds of a dodge. Then how much the heading turns
# to what is left to see, near by and in all, and the share of the thrust that it plans to brake on.
_RADIUS, _PACE, _NEAR, _FAR, _BRAKING = 1.04, 0.375, 0.36, 0.25, 0.19
# The mean quality that `outlook` counts on, the time that this takes in times of a dodge, and the
# distance in keep-out radii at which it would be worth half.
_QUALITY, _SOON, _OFF = 0.67, 10.0, 100.0

pd = slot.pd


def classical(task: Task, game: Game) -> Law:
    """Circle just outside the keep-out, and turn toward what is lit and not yet well seen."""
    axes, predict, speed = game.dimensions, predictor(game), game.keep_out / time_scale(game)

    def law(view: View) -> Floats:
        position, velocity = np.hsplit(predict(view.states, view.queues)[:, 0], 2)
        near, far = (view.observations[:, axes * each :][:, :axes] for each in (NEAR, FAR))
        # The wanted velocity is for the end of the step, by when the circle has turned.
        position = position + velocity * game.dt
        out, heading = unit(position), velocity / (_PACE * speed) + _NEAR * near + _FAR * far
        heading = unit(heading - out * (heading * out).sum(axis=1, keepdims=True))
        way = _RADIUS * game.keep_out * out - position
        inward = steering.approach_velocity(way, _BRAKING * game.max_thrust, 2.5 * game.dt)
        return (_PACE * speed * heading + inward - velocity) / (game.dt * game.max_thrust)

    return law


def outlook(game: Game, flown: Rollout, left: Floats) -> Floats:
    """The pay that is left, if there is time for it, and less of it from further off."""
    position, velocity = np.hsplit(flown.states[:, -1], 2)
    dodge = time_scale(game)
    gap = np.linalg.norm(position + velocity * dodge, axis=1) / game.keep_out - 1
    share = -np.expm1(-left / (_SOON * dodge)) / (1 + np.abs(gap) / _OFF)
    return share * still_to_pay(flown.memory, _QUALITY)


def course(task: Task, game: Game) -> Course:
    return survey.course(task, game, size=1.2)
