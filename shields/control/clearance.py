"""The value of the game: from the grid, or in closed form off it and in three dimensions."""

import math
from typing import Any

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import State, Vector, add, corner, corner_toward, read_state
from shields.reach import lookup


@inline
def look_up(values: Any, frame: Floats, law: int, state: State) -> float:
    """The value of one of a grid's four laws. Those it does not store are mirror images."""
    (x, y, _), (vx, vy, _) = state
    stored = law < values.shape[4]
    sign, layer = (1.0, law) if stored else (-1.0, 3 - law)
    return lookup.interpolate(values, frame, layer, sign * x, sign * y, sign * vx, sign * vy)


@inline
def on_grid(frame: Floats, state: State) -> bool:
    return lookup.inside(frame, state[0][0], state[0][1], state[1][0], state[1][1])


@kernel
def of_corner(rules: Record, corners: Any, state: State, index: int) -> float:
    """The clearance that holding one corner thrust keeps, from the worst state of an estimate."""
    signs = corner(index, rules.dimensions)
    worst = add(state[0], signs, -rules.position_error), add(state[1], signs, -rules.velocity_error)
    if on_grid(rules.corner_frame, worst):
        return look_up(corners, rules.corner_frame, index, worst)
    return dodge.miss(rules.dodge, worst, index) - rules.keep_out


@inline
def step_against(rules: Record, state: State, control: Vector, index: int) -> State:
    """The next state, if Player 2 spends the step working against one corner."""
    push = add(control, corner(index, rules.dimensions), -rules.max_disturbance)
    return hcw.advance(rules.step, state, push)


@inline
def ahead(rules: Record, corners: Any, state: State, control: Vector, index: int) -> float:
    """The clearance that one corner has left after a step of `control`."""
    return of_corner(rules, corners, step_against(rules, state, control, index), index)


@kernel
def best(rules: Record, corners: Any, state: State) -> tuple[float, int]:
    """The value, and the corner that keeps it: the optimal evasive control."""
    away, frame = corner_toward(state[0]), rules.corner_frame
    if rules.position_error == rules.velocity_error == 0:  # then all corners share one state
        if not on_grid(frame, state):
            distance, choice = dodge.best(rules.dodge, state)
            return distance - rules.keep_out, choice
        (x, y, _), (vx, vy, _) = state
        return lookup.best_of_four(corners, frame, away, x, y, vx, vy)
    most, choice = -math.inf, away
    for flip in range(1 << rules.dimensions):
        value = of_corner(rules, corners, state, away ^ flip)
        if value > most:
            most, choice = value, away ^ flip
    return most, choice


@kernel
def values(packed: Any, corners: Any, states: Floats, out: Floats) -> None:
    rules = packed[0]
    for row in range(len(states)):
        out[row] = best(rules, corners, read_state(states, row, rules.dimensions))[0]
