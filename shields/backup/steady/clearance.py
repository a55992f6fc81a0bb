"""The value of the game: the best corner's worst object, from a grid or in closed form."""

import math

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import dodge, hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State, Vector, add, corner, corner_toward, dot, norm
from shields.backup.base import Scene, heeded, relative
from shields.reach import lookup
from shields.reach.stencil import Singles

Grids = tuple[Singles, Singles]  # the corners' values against Player 2, and against a neighbour


@inline
def look_up(values: Singles, frame: Floats, law: int, state: State) -> float:
    """The value of one of a grid's four laws. Those it does not store are mirror images."""
    (x, y, _), (vx, vy, _) = state
    stored = law < values.shape[4]
    sign, layer = (1.0, law) if stored else (-1.0, 3 - law)
    return lookup.interpolate(values, frame, layer, sign * x, sign * y, sign * vx, sign * vy)


@inline
def on_grid(frame: Floats, state: State) -> bool:
    return lookup.inside(frame, state[0][0], state[0][1], state[1][0], state[1][1])


@inline
def _left_behind(rules: Record, kind: int, state: State, index: int, clearance: float) -> bool:
    """Whether a corner leads so plainly away from an object that it keeps over `clearance`.

    On each axis the craft stops closing within its braking distance, and half as much again is
    allowed for the orbit. That holds where there are grids, and spares most of their lookups.
    """
    signs, braking, square = corner(index, 2), rules.braking[kind], 0.0
    for axis in range(2):
        closing = min(signs[axis] * state[1][axis], 0.0)
        square += max(signs[axis] * state[0][axis] - braking * closing * closing, 0.0) ** 2
    return braking > 0.0 and square > (1.2 * (clearance + rules.keep_out)) ** 2


@inline
def _of_object(
    rules: Record, grids: Grids, scene: Scene, target: int, control: Vector, steps: int, index: int
) -> float:
    """What one corner keeps from one object, after the queue and 0 or 1 `steps` of `control`.

    It starts from the worst state of the estimate, and the object works against the corner.
    """
    dimensions, kind = rules.dimensions, min(target, 1)
    signs, state, least = corner(index, dimensions), relative(scene, target, dimensions), math.inf
    for step in range(rules.delay + steps):
        thrust = control
        if step < rules.delay:
            thrust = vec.read(scene[1], step, 0, dimensions)
            least = min(least, norm(state[0]) - rules.keep_out)
        state = hcw.advance(rules.step, state, add(thrust, signs, -rules.pushes[kind]))
    worst = add(state[0], signs, -rules.position_error), add(state[1], signs, -rules.velocity_error)
    frame = rules.frames[kind]
    if on_grid(frame, worst):
        value = look_up(grids[kind], frame, index, worst)
    else:
        table = rules.neighbour_dodge if kind else rules.dodge
        value = dodge.miss(table, worst, index) - rules.keep_out
    return least if least < value else value


@inline
def of_corner(
    rules: Record, grids: Grids, scene: Scene, control: Vector, steps: int, index: int, floor: float
) -> float:
    """What one corner keeps from its worst object. Any answer at or under `floor` will do."""
    least = math.inf
    for target in range(rules.objects):
        value = _of_object(rules, grids, scene, target, control, steps, index)
        if not value > floor:
            return value
        least = min(least, value)
    return least


@kernel
def each_alone(rules: Record, grids: Grids, scene: Scene, control: Vector, floor: float) -> bool:
    """Whether every object, if it were the only one, would leave some corner above `floor`."""
    for target in range(rules.objects):
        if not heeded(scene, target):
            continue
        away = corner_toward(relative(scene, target, rules.dimensions)[0])
        for flip in range(1 << rules.dimensions):
            if _of_object(rules, grids, scene, target, control, 1, away ^ flip) > floor:
                break
        else:
            return False
    return True


@kernel
def best_of_all(rules: Record, grids: Grids, scene: Scene) -> tuple[float, int]:
    """The value, and the corner that keeps it: the optimal evasive control.

    The corner that leads away from the crowd is tried first, and wins a tie. Each corner begins
    with the object that is likely to be its worst, which spares most others.
    """
    crowd, worst, heaviest = ZERO, 0, 0.0
    for target in range(rules.objects):
        position = relative(scene, target, rules.dimensions)[0]
        weight = 1.0 / (dot(position, position) ** 2 + 1.0)
        crowd = add(crowd, position, weight)
        worst, heaviest = target if weight > heaviest else worst, max(weight, heaviest)
    most, away = -math.inf, corner_toward(crowd)
    choice = away
    for flip in range(1 << rules.dimensions):
        index, least, target = away ^ flip, math.inf, worst
        for _ in range(rules.objects):
            state = relative(scene, target, rules.dimensions)
            if not _left_behind(rules, min(target, 1), state, index, least):
                value = _of_object(rules, grids, scene, target, ZERO, 0, index)
                if not value >= least:
                    least, worst = value, target
                if not least > most:
                    break
            target = target + 1 if target + 1 < rules.objects else 0
        if least > most:
            most, choice = least, index
    return most, choice


@inline
def best_of_one(rules: Record, grids: Grids, scene: Scene) -> tuple[float, int]:
    """The same for one object whose state is known, with no delay."""
    state, frame = relative(scene, 0, rules.dimensions), rules.frames[0]
    if not on_grid(frame, state):
        distance, choice = dodge.best(rules.dodge, state)
        return distance - rules.keep_out, choice
    (x, y, _), (vx, vy, _) = state
    return lookup.best_of_four(grids[0], frame, corner_toward(state[0]), x, y, vx, vy)
