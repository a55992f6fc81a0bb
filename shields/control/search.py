"""Look for an escape. Each one that is returned has passed a check in `shields.proof`."""

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State, Vector, corner, corner_toward, scale
from shields.proof import check, pieces, steady
from shields.proof.check import NO_ESCAPE
from shields.proof.steady import ANY, CLEAR, SWITCHES, Scene, relative
from shields.proof.tube import Nodes, Tubes

# A corner, the steps for which it is held or `NO_ESCAPE`, and the corner after it or `OUTWARD`.
Escape = tuple[int, int, int]
OUTWARD = -1
NONE = 0, NO_ESCAPE, OUTWARD


@inline
def full(proof: Record, index: int) -> Vector:
    """The thrust of a corner."""
    return scale(corner(index, proof.dimensions), proof.max_thrust)


@inline
def in_range(proof: Record, scene: Scene) -> bool:
    """Whether the bound on the model error holds for every object over the next step."""
    if proof.range < CLEAR:
        for target in range(proof.objects):
            if not pieces.within(proof, relative(scene, target, proof.dimensions), proof.range):
                return False
    return True


@kernel
def outward(
    proof: Record, nodes: Nodes, state: State, control: Vector, at_once: bool, first: int
) -> Escape:
    """An outward escape after `control`, or with `at_once`, after a step of its own corner."""
    if pieces.within(proof, state, proof.outward.outer):
        for flip in range(1 << proof.dimensions):
            index = first ^ flip
            thrust = full(proof, index) if at_once else control
            steps = check.escape(proof, nodes, state, thrust, index)
            if steps != NO_ESCAPE:
                return index, steps, OUTWARD
    return NONE


@kernel
def plain(
    proof: Record,
    tubes: Tubes,
    scene: Scene,
    control: Vector,
    at_once: bool,
    first: int,
    margin: float,
) -> Escape:
    """A steady escape with one corner, that keeps `margin`. The arguments are `outward`'s."""
    suspect = ANY
    for flip in range(1 << proof.dimensions):
        index = first ^ flip
        thrust = full(proof, index) if at_once else control
        time, suspect = steady.blocked(
            proof, tubes, scene, thrust, (index, index), 0, margin, suspect
        )
        if time == CLEAR:
            return index, 0, index
    return NONE


@kernel
def switched(
    proof: Record,
    tubes: Tubes,
    scene: Scene,
    control: Vector,
    at_once: bool,
    first: int,
    tries: int,
    margin: float,
) -> Escape:
    """A steady escape that changes its corner in the orbit plane, as late as it can.

    So many corners are tried as its first, from `first` on.
    """
    suspect = ANY
    for flip in range(tries):
        index = first ^ flip
        thrust = full(proof, index) if at_once else control
        until, suspect = steady.blocked(
            proof, tubes, scene, thrust, (index, index), 0, margin, suspect
        )
        for switch in range(SWITCHES - 1, -1, -1):
            start = -proof.switch_rewinds[switch, 1]
            for turn in range(1, 4):
                if start >= until:  # the first corner is blocked before it would give way
                    break
                corners = index, index ^ turn
                time, suspect = steady.blocked(
                    proof, tubes, scene, thrust, corners, switch, margin, suspect
                )
                if time == CLEAR:
                    return index, proof.switches[switch], index ^ turn
                until = time if time <= start else until
    return NONE


@inline
def again(
    proof: Record, tubes: Tubes, scene: Scene, control: Vector, escape: Escape, margin: float
) -> Escape:
    """A steady `escape` after `control`, if it still keeps `margin`. Its switch may come later."""
    index, steps, then = escape
    switch, index = 0, index if steps > 0 else then
    while switch < SWITCHES - 1 and proof.switches[switch] < steps:
        switch += 1
    if steady.blocked(proof, tubes, scene, control, (index, then), switch, margin, ANY)[0] == CLEAR:
        return index, proof.switches[switch] if index != then else 0, then
    return NONE


@inline
def anew(
    proof: Record, nodes: Nodes, tubes: Tubes | None, scene: Scene, control: Vector, at_once: bool
) -> Escape:
    """The whole search, which depends on no memory. Without `tubes`, for outward escapes alone."""
    state = relative(scene, 0, proof.dimensions)
    away = corner_toward(state[0])
    if tubes is not None:
        found = plain(proof, tubes, scene, control, at_once, away, 0.0)
        if found[1] == NO_ESCAPE:
            found = switched(
                proof, tubes, scene, control, at_once, away, 1 << proof.dimensions, 0.0
            )
        if found[1] != NO_ESCAPE:
            return found
    return outward(proof, nodes, state, control, at_once, away)


@kernel
def escapable(
    proofs: Record,
    nodes: Nodes,
    tubes: Tubes | None,
    states: Floats,
    queues: Floats,
    controls: Floats,
    at_once: bool,
    out: Floats,
) -> None:
    """Write whether each row is in range and has an escape."""
    proof = proofs[0]
    for row in range(len(states)):
        scene = states[row], queues[row]
        control = ZERO if at_once else vec.read(controls, row, 0, proof.dimensions)
        out[row] = in_range(proof, scene) and (
            anew(proof, nodes, tubes, scene, control, at_once)[1] != NO_ESCAPE
        )


@kernel
def reach(proofs: Record, states: Floats, limit: float, out: Floats) -> None:
    """Write whether each row's next step stays within `limit` of each object."""
    proof = proofs[0]
    for row in range(len(states)):
        for target in range(proof.objects):
            state = relative((states[row], states), target, proof.dimensions)
            out[row, target] = pieces.within(proof, state, limit)
