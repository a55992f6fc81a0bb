"""What the shield remembers of one craft: its mode, and the escape that it can fall back on."""

import numpy as np

from hcwgym.core.jit import Record, inline
from hcwgym.physics.vectors import State, Vector
from shields.automaton import NOMINAL
from shields.control.search import NONE, OUTWARD, Escape, full
from shields.proof import outward
from shields.proof.check import NO_ESCAPE

MEMORY = np.dtype(
    [(name, "i8") for name in ("mode", "escape_mode")]
    + [(name, "i8") for name in ("corner", "steps", "then")]  # the stored `Escape`
    + [("issued", "f8", 3)]  # the last command
    + [("watching", "?")]  # whether the next state has a prediction to meet
    + [("reviewed", "?")]  # whether the last state that was seen has been held against it
    + [("far", "?")]  # whether this step needs the steady escapes, and they were not at hand
    + [("value", "f8"), ("optimal", "i8")],  # of the last state seen, and the corner that keeps it
    align=True,
)


@inline
def store(memory: Record, escape: Escape) -> bool:
    """Keep `escape`, if it is one, and say whether it is."""
    if escape[1] != NO_ESCAPE:
        memory.corner, memory.steps, memory.then = escape
    return escape[1] != NO_ESCAPE


@inline
def follow(proof: Record, memory: Record, state: State) -> Vector:
    """The next command of the stored escape."""
    if memory.steps > 0:
        memory.steps -= 1
        return full(proof, memory.corner)
    if memory.then == OUTWARD:
        return outward.thrust(state[0], proof.dimensions, proof.max_thrust)
    return full(proof, memory.then)


@inline
def forget(memory: Record) -> None:
    """Begin anew, with no stored escape."""
    memory.corner, memory.steps, memory.then = NONE
    memory.mode, memory.escape_mode, memory.watching = NOMINAL, 0, False
