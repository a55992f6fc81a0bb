"""One step and one reset, over a batch of envs. The single env is a batch of one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel, on_all_cores
from hcwgym.envs import adversaries, starts
from hcwgym.envs.draws import scramble
from hcwgym.envs.rules import CALLABLE, NONE
from hcwgym.physics import hcw, orbit
from hcwgym.physics import vectors as vec
from hcwgym.physics.separation import least_distance
from hcwgym.physics.vectors import ZERO, State, Vector
from hcwgym.tasks import AREA

CRAFT = np.dtype(
    [
        ("key", "u8"),  # decides the episode's start, however earlier episodes went
        ("stream", "u8"),
        ("budget", "f8"),  # Player 2's remaining Δv
        ("chief", "f8", (2, 3)),  # Player 2's inertial state, in real gravity
    ]
)
# Columns of a step's report.
REWARD, SEPARATION, COST, TERMINATED, TRUNCATED, SUCCESS = range(6)
CONTROL, DISTURBANCE, COLUMNS = 6, 9, 12

OBSERVATION_LIMIT = 10.0
OVER = -1  # the step count of an env that waits for its reset
THREADED_FROM = 192  # in smaller batches, waking threads costs more than it saves
_FUEL_SHARE = 0.1  # of the reward, at full thrust on every axis


@inline
def _linear(rules: Record, craft: Record, state: State, push: Vector) -> State:
    return hcw.advance(rules.arc, state, push)


@kernel
def _orbital(rules: Record, craft: Record, state: State, push: Vector) -> State:
    chief = vec.load_state(craft.chief)
    chief, (p, v) = orbit.advance(chief, state, push, rules.arc[1], rules.j2)
    vec.store_state(craft.chief, chief)
    if rules.dimensions == 2:  # J2 would pull a planar game out of its plane
        return (p[0], p[1], 0.0), (v[0], v[1], 0.0)
    return p, v


@inline
def _sense(rules: Record, craft: Record, state: State, row: int, errors: Floats, obs: Any) -> None:
    dimensions = rules.dimensions
    position, velocity = state
    if rules.navigation != NONE:
        error = vec.read_state(errors, row, dimensions)
        if rules.navigation != CALLABLE:
            error = adversaries.navigation_error(rules, craft, state)
            vec.write_state(errors, row, dimensions, error)
        position, velocity = vec.add(position, error[0], 1.0), vec.add(velocity, error[1], 1.0)
    position = vec.clip(vec.scale(position, rules.per_unit[0]), OBSERVATION_LIMIT)
    velocity = vec.clip(vec.scale(velocity, rules.per_unit[1]), OBSERVATION_LIMIT)
    vec.write_state(obs, row, dimensions, (position, velocity))


@inline
def _score(rules: Record, position: Vector, action: Vector, separation: float, out: Floats) -> None:
    entered = separation < rules.keep_out
    left = vec.dot(position, position) > (AREA * rules.keep_out) ** 2
    distance = vec.norm((position[0] - rules.goal, position[1], position[2]))
    # Fuel scales the reward and is not subtracted from it: staying always pays more than leaving.
    thrift = 1.0 - _FUEL_SHARE * vec.norm1(action) / rules.dimensions
    out[REWARD] = 0.0 if left else thrift * rules.keep_out / (rules.keep_out + distance)
    out[SEPARATION], out[COST] = separation, entered
    out[TERMINATED] = left or (entered and rules.terminate_on_entry != 0)
    out[SUCCESS] = distance <= rules.tolerance


def _stepper(move: Callable[[Record, Record, State, Vector], State]) -> Callable[..., None]:
    """The step kernel for one kind of motion. Only the kind in use gets compiled."""

    def step(
        start: int,
        stop: int,
        packed: Any,
        crafts: Any,
        steps: Any,
        states: Floats,
        errors: Floats,
        actions: Floats,
        obs: Any,
        report: Floats,
    ) -> None:
        """`report` comes in zeroed, but for the pushes of a callable adversary."""
        rules = packed[0]
        dimensions = rules.dimensions
        for row in range(start, stop):
            if steps[row] == OVER:
                continue
            craft, state = crafts[row], vec.read_state(states, row, dimensions)
            action = vec.clip(vec.read(actions, row, 0, dimensions), 1.0)
            control = vec.scale(action, rules.max_thrust)
            given = vec.read(report, row, DISTURBANCE, dimensions)
            disturbance = adversaries.push(rules, craft, state, control, given)
            push, separation = vec.add(control, disturbance, 1.0), math.inf
            for _ in range(rules.arcs):
                before, state = state, move(rules, craft, state, push)
                separation = min(separation, least_distance(before, state, rules.arc[1]))
            steps[row] += 1
            vec.write_state(states, row, dimensions, state)
            _sense(rules, craft, state, row, errors, obs)
            _score(rules, state[0], action, separation, report[row])
            report[row, TRUNCATED] = steps[row] == rules.max_steps
            vec.write(report, row, CONTROL, dimensions, control)
            vec.write(report, row, DISTURBANCE, dimensions, disturbance)

    step.__name__ = step.__qualname__ = f"step{move.__name__}"
    return on_all_cores(kernel(step), THREADED_FROM)


step_linear, step_orbital = _stepper(_linear), _stepper(_orbital)


@kernel
def reset(
    rows: Any,
    sample: bool,
    packed: Any,
    crafts: Any,
    steps: Any,
    states: Floats,
    errors: Floats,
    obs: Any,
) -> None:
    """Begin the next episode of each env in `rows`: from a sampled start, or from `states`."""
    rules = packed[0]
    for row in rows:
        craft = crafts[row]
        craft.key = craft.stream = scramble(craft.key + np.uint64(1))
        craft.budget, steps[row] = rules.budget, 0
        vec.store_state(craft.chief, vec.load_state(rules.chief))
        if sample:
            vec.write_state(states, row, rules.dimensions, starts.sample(rules, craft))
        vec.write_state(errors, row, rules.dimensions, (ZERO, ZERO))
        _sense(rules, craft, vec.read_state(states, row, rules.dimensions), row, errors, obs)
