"""Hold a slot for a few orbits while debris comes by, on the least fuel.

Lengths are in keep-out radii.
"""

import math
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline
from hcwgym.core.lanes import on_stack
from hcwgym.game import Game, time_scale
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.draws import in_box, on_sphere, uniform
from hcwgym.physics.vectors import ZERO, State, Vector
from hcwgym.tasks.compiled import CompiledTask, Score, write_vector
from hcwgym.tasks.task import AREA, OBSERVATION_LIMIT, SLOT, along_track

BOX = 2.0  # within this of the slot, only fuel costs
HORIZON = 192  # steps over which passes are predicted
WATCHED = 2  # passes in an observation
WIDE = 1.0  # a pass that clears the keep-out by this is no threat
LEVER = 5.0  # times the time of a dodge: one unit of leverage
_FUEL_SHARE, _STRAY_SHARE = 0.9, 0.25  # of the reward, at full thrust and at the area's edge
_CREEP = 1 / 3  # of the speed of a dodge: one unit of drift
_TRIES = 16
_STRIDE = 12  # steps between the first samples of a prediction
_SAMPLES = HORIZON // _STRIDE
_MISSES = np.dtype([("squares", "f8", _SAMPLES), ("times", "f8", _SAMPLES)])
# Version 1 aims its debris all over the slot's box, so a blind move meets as much as it dodges.
_SPREAD = (3.0, 1.5, 0.75)
_HALVING = 2.0  # so far outside the box, a step pays half. So running away does not pay either.


class Avoid(CompiledTask):
    """Pays 1 a step, less up to 90% for fuel and a little for straying from the slot.

    An observation holds the state relative to the slot, the drift along the orbit, and then for
    each watched pass its clearance, its time and its leverage: what a burn now adds to the miss.
    """

    name = "Avoid-v0"
    game = Game.preset("electric", max_disturbance=5e-7, neighbours=3)
    max_episode_steps = 300
    defaults = MappingProxyType({"adversary": "drag"})
    arrivals = 0.22, 0.92  # between which the passes come, as shares of an episode
    observed_neighbours = 0  # they are tens of kilometres off until it is too late

    def goal_position(self, game: Game) -> Floats:
        return along_track(SLOT, game)

    def goal_radius(self, game: Game) -> float:
        return BOX * game.keep_out

    def constants(self, game: Game) -> dict[str, Any]:
        n, duration = game.mean_motion, self.max_episode_steps * game.dt
        return super().constants(game) | {
            "rewinds": hcw.flow(n, -duration * np.linspace(*self.arrivals, 256)),
            "ahead": hcw.flow(n, game.dt * np.arange(HORIZON + 1)),
            "sampled": hcw.flow(n, game.dt * np.arange(_STRIDE // 2, HORIZON, _STRIDE)).T,
        }

    def observation_scale(self, game: Game) -> Floats:
        axes, radius, time = game.dimensions, game.keep_out, time_scale(game)
        own = np.repeat([BOX * radius, radius / time, _CREEP * radius / time], [axes, axes, 1])
        each_pass = np.repeat([radius, HORIZON * game.dt, LEVER * time], [1, 1, axes])
        return np.append(own, np.tile(each_pass, WATCHED))

    @staticmethod
    def draw(task: Record, rng: Record) -> State:
        """Near the slot, on an orbit that stays there."""
        scatter = in_box(rng, task.dimensions, 0.1 * task.keep_out)
        velocity = -2.0 * task.mean_motion * scatter[1], 0.0, 0.0
        return vec.add(vec.load(task.slot), scatter, 1.0), velocity

    @staticmethod
    def place(task: Record, rng: Record, start: State, index: int) -> State:
        """Pick a collision with a Player 1 that coasts, one after another, and run time back."""
        when = (index - abs(uniform(rng))) / task.neighbours
        return _passing(task, rng, when, (0.5, 0.5, 0.5), 1.5)

    @staticmethod
    def score(
        task: Record, rng: Record, state: Floats, share: Vector, memory: Floats, places: Floats
    ) -> Score:
        thrift, stray = _thrift_and_stray(task, state, share)
        # Both scale the reward and are not subtracted, so staying always pays more than leaving.
        return thrift * (1.0 - _STRAY_SHARE * min(stray / AREA, 1.0)), False, stray == 0.0

    @staticmethod
    def observe(task: Record, estimate: Floats, memory: Floats, obs: Any) -> None:
        dimensions, radius = task.dimensions, task.keep_out
        position, velocity = vec.get_state(estimate, 0, dimensions)
        offset = vec.add(position, vec.load(task.slot), -1.0)
        write_vector(task, offset, 1.0 / (BOX * radius), obs, 0)
        write_vector(task, velocity, 1.0 / task.speed, obs, 1)
        drift = -3.0 * (velocity[0] + 2.0 * task.mean_motion * position[1]) / (_CREEP * task.speed)
        obs[2 * dimensions] = min(max(drift, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
        first = second = (WIDE, 1.0, ZERO)
        for index in range(1, 1 + task.neighbours):
            coming = _closest_pass(task, vec.get_state(estimate, index, dimensions))
            if _slack(coming) < _slack(first):
                first, second = coming, first
            elif _slack(coming) < _slack(second):
                second = coming
        for place, (clearance, time, leverage) in enumerate((first, second)):
            part = obs[2 * dimensions + 1 + place * (2 + dimensions) :]
            part[0], part[1] = clearance, time
            write_vector(task, leverage, task.speed / (LEVER * radius), part[2:], 0)


class AvoidV1(Avoid):
    """Five passes come at any time and from any side, and over half would miss anyway."""

    name = "Avoid-v1"
    game = replace(Avoid.game, neighbours=5)
    arrivals = 0.12, 0.95

    @staticmethod
    def place(task: Record, rng: Record, start: State, index: int) -> State:
        return _passing(task, rng, abs(uniform(rng)), _SPREAD, 2.0)

    @staticmethod
    def score(
        task: Record, rng: Record, state: Floats, share: Vector, memory: Floats, places: Floats
    ) -> Score:
        thrift, stray = _thrift_and_stray(task, state, share)
        return thrift / (1.0 + stray / _HALVING), False, stray == 0.0


def first_pass(game: Game) -> int:
    """Where the passes begin in an observation."""
    return 2 * game.dimensions + 1


@inline
def _passing(task: Record, rng: Record, when: float, spread: Vector, variety: float) -> State:
    """The state relative to debris that passes a coasting Player 1, `when` through `arrivals`.

    It is then up to `spread` away on each axis, at 3.5 speeds of a dodge, give or take `variety`.
    """
    rewind = task.rewinds[int(when * (len(task.rewinds) - 1))]
    for _ in range(_TRIES):
        x, y, z = in_box(rng, task.dimensions, task.keep_out)
        velocity = on_sphere(rng, task.dimensions, (3.5 + variety * uniform(rng)) * task.speed)
        state = hcw.advance(rewind, ((x * spread[0], y * spread[1], z * spread[2]), velocity), ZERO)
        # Orbits loop, and a loop that also came by earlier would give little warning.
        before = min(int(-rewind[1] / task.dt) - 2 * _STRIDE, HORIZON)
        if _rough_pass(task, state, before)[0] > (1.0 + WIDE) * task.keep_out:
            break
    return state


@inline
def _thrift_and_stray(task: Record, state: Floats, share: Vector) -> tuple[float, float]:
    """The share of a step's pay that its fuel leaves, and the distance outside the slot's box."""
    offset = vec.add(vec.get(state, 0, task.dimensions), vec.load(task.slot), -1.0)
    thrift = 1.0 - _FUEL_SHARE * min(vec.norm1(share) / task.dimensions, 1.0)
    return thrift, max(vec.norm(offset) / task.keep_out - BOX, 0.0)


@inline
def _slack(coming: tuple[float, float, Vector]) -> float:
    return coming[0] + 0.5 * coming[1]


@inline
def _nearest(task: Record, state: State, step: int, flow: Floats) -> tuple[Vector, float]:
    """The miss and its time, in steps, along the tangent to the coasting path at `step`."""
    (position, velocity), reach = hcw.advance(flow, state, ZERO), 0.5 * _STRIDE
    shift = -vec.dot(position, velocity) / max(vec.dot(velocity, velocity) * task.dt, 1e-300)
    shift = min(max(shift, -reach, -step), reach, HORIZON - step)
    return vec.add(position, velocity, shift * task.dt), step + shift


@inline
def _rough_pass(task: Record, state: State, steps: int) -> tuple[float, float]:
    """About the least distance within so many steps of coasting, and its step."""
    least, when, found = math.inf, 0.0, on_stack(_MISSES)
    for i in range(_SAMPLES):  # apart from the search below, so that LLVM vectorises it
        miss, found.times[i] = _nearest(task, state, _STRIDE // 2 + i * _STRIDE, task.sampled[:, i])
        found.squares[i] = vec.dot(miss, miss)
    for i in range((steps + _STRIDE // 2 - 1) // _STRIDE):
        if found.squares[i] < least:
            least, when = found.squares[i], found.times[i]
    return math.sqrt(least), when


@inline
def _closest_pass(task: Record, state: State) -> tuple[float, float, Vector]:
    """If both coast: the clearance, the share of the horizon until then, and the leverage, s."""
    when = _rough_pass(task, state, HORIZON)[1]
    for _ in range(2):
        miss, when = _nearest(task, state, int(when + 0.5), task.ahead[int(when + 0.5)])
    distance, flow = vec.norm(miss), task.ahead[int(when + 0.5)]
    if not (distance < (1.0 + WIDE) * task.keep_out and when > 0.0):
        return WIDE, 1.0, ZERO
    away = vec.scale(miss, 1.0 / max(distance, 1e-300))
    leverage = (
        vec.dot(away, hcw.advance(flow, (ZERO, (1.0, 0.0, 0.0)), ZERO)[0]),
        vec.dot(away, hcw.advance(flow, (ZERO, (0.0, 1.0, 0.0)), ZERO)[0]),
        vec.dot(away, hcw.advance(flow, (ZERO, (0.0, 0.0, 1.0)), ZERO)[0]),
    )
    return distance / task.keep_out - 1.0, when / HORIZON, leverage
