"""`mppi` in a fleet. Each craft plans for itself, and takes those in its sight to coast."""

import math
from typing import Any

import numpy as np

from hcwgym.constraints import margins_of
from hcwgym.core.checks import Floats
from hcwgym.core.jit import kernel, record
from hcwgym.envs.kernels import CRAFT
from hcwgym.envs.model import Rollout
from hcwgym.game import Game
from hcwgym.physics import hcw, separation
from hcwgym.physics import vectors as vec
from hcwgym.tasks import fleet, observation_scale

from .sampling import MPPI
from .view import View

_FAR = 1e6  # keep-out radii


class FleetMPPI(MPPI):
    def __init__(self, task: fleet.Fleet, game: Game) -> None:
        super().__init__(task, game, model=CraftModel(task, game))

    def __call__(self, view: View) -> Floats:
        scale, count = observation_scale(self._game), len(view.states)
        seen = view.observations[:, -fleet.SEEN * len(scale) :]
        others = seen.reshape(count, fleet.SEEN, -1) * scale
        others[~others.any(axis=2), 0] = _FAR * self._game.keep_out  # zeros stand for no craft
        states = np.hstack([view.states, others.reshape(count, -1)])
        return super().__call__(view._replace(states=states))


class CraftModel:
    """`Model.rollout` for one craft. Its state is its own, and then that relative to each other."""

    def __init__(self, task: fleet.Fleet, game: Game) -> None:
        self._game, self._flow = game, hcw.flow(game.mean_motion, game.dt)
        self._task = record(task.constants(game))
        self._places = np.zeros((1, game.dimensions))  # of the goal after next, which is unknown

    def rollout(self, states: Floats, actions: Floats, memory: Floats, **_: Any) -> Rollout:
        game, (count, steps, axes) = self._game, actions.shape
        own, states, memory = np.empty((steps, count, 2 * axes)), states.copy(), memory.copy()
        rewards, separations = np.empty((2, steps, count))
        crafts, flying, done = np.zeros(count, CRAFT), np.ones(count, int), np.empty(count, bool)
        for step in range(steps):
            _advance(self._flow, game.max_thrust * actions[:, step], states, separations[step])
            own[step] = states[:, : 2 * axes]
            fleet.pursue(
                self._task, self._places, crafts, flying, states, memory, rewards[step], done
            )
        broken = separations < game.keep_out
        if game.constraints:
            broken |= (margins_of(game.constraints, own) < 0).any(axis=-1)
        costs = broken.T.astype(np.float64)
        never, endless = np.zeros((count, steps), bool), np.full(count, np.inf)
        return Rollout(own.swapaxes(0, 1), rewards.T, costs, separations.T, never, memory, endless)


@kernel
def _advance(flow: Floats, thrusts: Floats, states: Floats, separations: Floats) -> None:
    axes = thrusts.shape[1]
    for row in range(len(states)):
        thrust, least = vec.get(thrusts[row], 0, axes), math.inf
        for index in range(1 + fleet.SEEN):
            start = vec.get_state(states[row], index, axes)
            end = hcw.advance(flow, start, thrust)
            vec.put_state(states[row], index, axes, end)
            if index:
                least = min(least, separation.least_distance(start, end, flow[1]))
        separations[row] = least
