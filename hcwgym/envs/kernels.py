"""The physics of one step, over a batch of envs. The single env is a batch of one."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel, named, on_all_cores
from hcwgym.physics import hcw, orbit
from hcwgym.physics import vectors as vec
from hcwgym.physics.draws import scramble
from hcwgym.physics.separation import least_distance
from hcwgym.physics.vectors import ZERO, State, Vector
from hcwgym.tasks.task import OBSERVATION_LIMIT as OBSERVATION_LIMIT

Records = NDArray[np.void]
Steps = NDArray[np.int64]  # each env's steps in this episode. Kernels skip those that are OVER.
Flags = NDArray[np.bool_]

CRAFT = np.dtype(
    [
        ("key", "u8"),  # decides the episode's start, however earlier episodes went
        ("stream", "u8"),
        ("own", [("stream", "u8")]),  # the task's stream, which no adversary's draws move
        ("budget", "f8"),  # Player 2's remaining Δv
        ("chief", "f8", (2, 3)),  # Player 2's inertial state, in real gravity
    ]
)
REWARD, SEPARATION, COST, NEAREST = SCORES = range(4)  # rows of `scores`
TERMINATED, TRUNCATED, SUCCESS, LEFT = FLAGS = range(4)  # rows of `flags`

OVER = -1  # the step count of an env that waits for its reset
THREADED_FROM = 192  # in smaller batches, waking threads costs more than it saves


@kernel
def command(
    packed: Records,
    steps: Steps,
    actions: Floats,
    queues: Floats,
    commands: Floats,
    controls: Floats,
) -> int:
    """Clip the actions, queue their commands, and put those that are due in `controls`.

    Returns the first env whose action is not finite, with nothing changed, or else −1.
    """
    rules = packed[0]
    count, dimensions = actions.shape
    for row in range(count):
        for axis in range(dimensions):
            if not math.isfinite(actions[row, axis]) and steps[row] != OVER:
                return row
    for row in range(count):
        for axis in range(dimensions):
            actions[row, axis] = min(max(actions[row, axis], -1.0), 1.0)
            due = commands[row, axis] = actions[row, axis] * rules.max_thrust
            for place in range(rules.delay - 1, -1, -1):
                due, queues[row, place, axis] = queues[row, place, axis], due
            controls[row, axis] = due
    return -1


@inline
def _spend(rules: Record, craft: Record, wanted: Vector) -> Vector:
    """Player 2's push, inside its box and its Δv budget."""
    if craft.budget <= 0.0:
        return ZERO
    push = vec.clip(wanted, rules.max_disturbance)
    burn = vec.norm(push) * rules.dt
    if burn > craft.budget:
        push = vec.scale(push, craft.budget / burn)
    craft.budget -= burn
    return push


@inline
def _linear(rules: Record, chief: State, state: State, push: Vector) -> orbit.Pair:
    return chief, hcw.advance(rules.arc, state, push)


@inline
def _orbital(rules: Record, chief: State, state: State, push: Vector) -> orbit.Pair:
    chief, (p, v) = orbit.advance(chief, state, push, rules.arc[1], rules.j2)
    if rules.dimensions == 2:  # J2 would pull a planar game out of its plane
        return chief, ((p[0], p[1], 0.0), (v[0], v[1], 0.0))
    return chief, (p, v)


def _flier(move: Callable[[Record, State, State, Vector], orbit.Pair]) -> Callable[..., None]:
    """The kernel for one kind of motion. Only the kind in use gets compiled."""

    def fly(
        start: int,
        stop: int,
        packed: Records,
        crafts: Records,
        steps: Steps,
        states: Floats,
        controls: Floats,
        pushes: Floats,
        scores: Floats,
        flags: Flags,
    ) -> None:
        """`pushes` come in as wanted, and go out as applied."""
        rules = packed[0]
        dimensions = rules.dimensions
        for row in range(start, stop):
            if steps[row] == OVER:
                continue
            craft, control = crafts[row], vec.get(controls[row], 0, dimensions)
            separation, nearest = math.inf, 0
            chief = before = vec.load_state(craft.chief)
            for index in range(1 + rules.neighbours):
                push = vec.get(pushes[row], index, dimensions)
                if index == 0:
                    push = _spend(rules, craft, push)
                else:
                    push = vec.clip(push, rules.neighbour_disturbance)
                vec.put(pushes[row], index, dimensions, push)
                push = vec.add(control, push, 1.0)
                chief, state = before, vec.get_state(states[row], index, dimensions)
                for _ in range(rules.arcs):
                    chief, end = move(rules, chief, state, push)
                    distance, state = least_distance(state, end, rules.arc[1]), end
                    if distance < separation:
                        separation, nearest = distance, index
                vec.put_state(states[row], index, dimensions, state)
            vec.store_state(craft.chief, chief)
            steps[row] += 1
            position, entered = vec.get(states[row], 0, dimensions), separation < rules.keep_out
            left = vec.dot(position, position) > rules.area**2
            scores[SEPARATION, row], scores[COST, row] = separation, entered
            scores[NEAREST, row] = nearest
            flags[LEFT, row], flags[TRUNCATED, row] = left, steps[row] == rules.max_steps
            flags[TERMINATED, row] = left or (entered and rules.terminate_on_entry)

    return on_all_cores(kernel(named(fly, move)), THREADED_FROM)


fly_linear, fly_orbital = _flier(_linear), _flier(_orbital)


@kernel
def renew(rows: Steps, packed: Records, crafts: Records) -> None:
    """Give each env in `rows` its next episode's key, budget and orbit."""
    rules = packed[0]
    for row in rows:
        craft = crafts[row]
        craft.key = craft.stream = scramble(craft.key + np.uint64(1))
        craft.own.stream, craft.budget = ~craft.key, rules.budget
        vec.store_state(craft.chief, vec.load_state(rules.chief))
