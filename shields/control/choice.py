"""One decision: which thrust goes out.

With `certify`, each thrust that is returned here has passed `_verify`, is the stored escape, or
comes with no plan, and is then reported as uncertified.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import State, Vector, add, corner, load, scale
from shields.automaton import EVADE, NOMINAL, RECOVER, relax, threatened
from shields.control import clearance, manoeuvres, nearest
from shields.proof import check, outward
from shields.proof.check import NO_ESCAPE


class Source(IntEnum):
    """Where a thrust came from."""

    AGENT = 0
    GRID = 1  # the optimal evasive control, by the value
    CHECK = 2  # another corner: the check refused the value's, or no escape is left
    STORED = 3  # the escape that was verified on an earlier step
    PD = 4  # an escape mode, or the recovery law
    NEAREST = 5


AGENT, GRID, CHECK, STORED, PD, NEAREST = map(int, Source)
MEMORY = np.dtype(
    [
        ("mode", "i8"),
        ("corner", "i8"),  # the stored escape: this corner...
        ("steps", "i8"),  # ...for at most so many steps, then outward. NO_ESCAPE if there is none.
        ("escape_mode", "i8"),
        ("watching", "i8"),  # whether `predicted` is set
        ("predicted", "f8", (2, 3)),
        ("seen", "f8", (2, 3)),  # the last state that was looked up...
        ("value", "f8"),  # ...its value...
        ("optimal", "i8"),  # ...and the corner that keeps that
    ]
)
Tables = tuple[Record, Any, Any, Any]  # rules, nodes, corners, escapes


@inline
def _full(rules: Record, index: int) -> Vector:
    return scale(corner(index, rules.dimensions), rules.max_thrust)


@inline
def _verify(tables: Tables, memory: Record, state: State, control: Vector, index: int) -> bool:
    """Whether `control` has an escape by one corner. If so, that becomes the stored escape."""
    rules, nodes = tables[:2]
    if not rules.certify:
        return True
    steps = check.escape(rules.proof, nodes, state, control, index)
    if steps != NO_ESCAPE:
        memory.corner, memory.steps = index, steps
    return steps != NO_ESCAPE


@inline
def _allowed(tables: Tables, memory: Record, state: State, control: Vector) -> bool:
    """Whether `control` keeps the margin and has an escape. Last step's corner is tried first."""
    rules, _, corners, escapes = tables
    first = memory.corner
    for flip in range(1 << rules.dimensions):
        index, then = first ^ flip, state  # the textbook switch does not look ahead
        if rules.certify:
            then = clearance.step_against(rules, state, control, index)
        if threatened(rules.guards, clearance.of_corner(rules, corners, then, index)):
            continue
        # An escape mode is weaker than the optimal control, so it has to start sooner.
        if rules.pd_evasion and threatened(
            rules.guards, manoeuvres.best_escape(rules, escapes, then, 0)[0]
        ):
            return False
        if _verify(tables, memory, state, control, index):
            return True
    return False


@kernel
def _correct(tables: Tables, memory: Record, state: State, wanted: Vector) -> tuple[Vector, bool]:
    """The nearest thrust that is allowed, and whether one was found."""
    rules, _, corners, _ = tables
    low, index = nearest.correction(rules, corners, state, wanted)
    if index < 0:
        return wanted, False
    if _verify(tables, memory, state, low, index):
        return low, True
    high = _full(rules, index)  # the value was optimistic, so go on toward the corner
    if not _verify(tables, memory, state, high, index):
        return wanted, False
    for _ in range(nearest.HALVINGS):
        middle = scale(add(low, high, 1.0), 0.5)
        if _verify(tables, memory, state, middle, index):
            high = middle
        else:
            low = middle
    return high, True


@kernel
def _evade(tables: Tables, memory: Record, state: State, index: int) -> tuple[Vector, int]:
    """The first thrust that has an escape, from the most wanted down. `index` is the optimal."""
    rules, nodes, _, escapes = tables
    if rules.pd_evasion:
        memory.escape_mode = manoeuvres.best_escape(rules, escapes, state, memory.escape_mode)[1]
        control = manoeuvres.escape(rules, state, memory.escape_mode)
        if _verify(tables, memory, state, control, index):
            return control, PD
    if not rules.certify:
        return _full(rules, index), GRID
    if memory.steps > 0 and check.can_hand_over(rules.proof, nodes, state):
        memory.steps = 0  # the stored escape may count on this chance being taken
    agreed = memory.steps > 0 and memory.corner == index  # so this thrust is verified already
    if not agreed:
        found, steps = check.any_escape(rules.proof, nodes, state, index)
        if steps != NO_ESCAPE:
            memory.corner, memory.steps = found, steps
            return _full(rules, found), GRID if found == index else CHECK
    if memory.steps > 0:
        memory.steps -= 1
        return _full(rules, memory.corner), GRID if agreed else STORED
    if memory.steps == 0:
        return outward.thrust(state[0], rules.dimensions, rules.max_thrust), STORED
    return _full(rules, dodge.best(rules.dodge, state)[1]), CHECK  # doomed: miss by the most


@inline
def choose(tables: Tables, memory: Record, state: State, wanted: Vector) -> tuple[Vector, int]:
    """One step of the automaton, from the state last seen: the thrust and its `Source`."""
    rules, _, _, escapes = tables
    source = AGENT
    if memory.mode != NOMINAL:
        value = memory.value
        if rules.pd_evasion:
            value = min(value, manoeuvres.best_escape(rules, escapes, state, 0)[0])
        coasted = hcw.advance(rules.step, state, load(rules.hold))
        memory.mode = relax(rules.guards, memory.mode, value, state, coasted)
    if memory.mode == RECOVER and rules.pd_recovery:
        wanted, source = manoeuvres.recover(rules, state), PD
    # In evade, only the nearest correction lets a thrust through: it is nearest to itself.
    if (memory.mode != EVADE or rules.nearest) and _allowed(tables, memory, state, wanted):
        memory.escape_mode = 0
        return wanted, source
    memory.mode = EVADE
    if rules.nearest:
        control, found = _correct(tables, memory, state, wanted)
        if found:
            return control, NEAREST
    return _evade(tables, memory, state, memory.optimal)


@inline
def forget(memory: Record) -> None:
    """Begin anew, with no stored escape."""
    memory.mode, memory.corner, memory.steps = NOMINAL, 0, NO_ESCAPE
    memory.escape_mode = memory.watching = 0
