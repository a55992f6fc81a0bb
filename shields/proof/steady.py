"""The steady escape: the queued commands, a thrust, a corner for some steps, a corner for ever.

It reads no state, so one escape serves every object, with any delay and at any distance.
"""

import math

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State, Vector, add, corner, dot, norm1, scale
from shields.proof import pieces, terminal
from shields.proof.tube import Nodes, Tubes

SWITCHES = 12  # the times at which the first corner can give way to the last
CLEAR = math.inf
# One craft's estimate relative to each object, and its queued commands, oldest first.
Scene = tuple[Floats, Floats]
# When a thrust begins, and what must be added to a state for that thrust alone to give the path.
Phase = tuple[float, State, Vector]
# The object and the node that blocked an earlier escape, and are likely to block a similar one.
Suspect = tuple[int, int]
ANY = 0, 0


@inline
def relative(scene: Scene, target: int, dimensions: int) -> State:
    """The estimate relative to one object. Player 2 is object 0."""
    row, start = scene[0], 2 * dimensions * target
    if dimensions == 3:
        return vec.load(row[start:]), vec.load(row[start + 3 :])
    return (row[start], row[start + 1], 0.0), (row[start + 2], row[start + 3], 0.0)


@inline
def _plus(a: State, b: State) -> State:
    return add(a[0], b[0], 1.0), add(a[1], b[1], 1.0)


@inline
def _then(phase: Phase, rewind: Floats, thrust: Vector) -> Phase:
    """The phase in which `thrust` takes over. `rewind` is the flow from its start back to now."""
    change = hcw.advance(rewind, (ZERO, ZERO), add(thrust, phase[2], -1.0))
    return -rewind[1], _plus(phase[1], change), thrust


@kernel
def _committed(proof: Record, queue: Floats, control: Vector, time: float) -> Phase:
    """The last phase that begins by `time`, of the queued commands and `control`."""
    phase = 0.0, (ZERO, ZERO), ZERO
    for step in range(proof.delay + 1):
        if step * proof.dt <= time:
            thrust = vec.read(queue, step, 0, proof.dimensions) if step < proof.delay else control
            phase = _then(phase, proof.rewinds[step], thrust)
    return phase


@inline
def _nominal(
    proof: Record, node: Record, state: State, queue: Floats, phases: tuple[Phase, Phase, Phase]
) -> State:
    """The nominal state at a node."""
    proposed, corner_first, phase = phases
    if node.time < corner_first[0]:
        phase = _committed(proof, queue, proposed[2], node.time)
    elif node.time < phase[0]:
        phase = corner_first
    return hcw.advance(node.flow, _plus(state, phase[1]), phase[2])


@inline
def _walk(
    proof: Record,
    nodes: Nodes,
    state: State,
    queue: Floats,
    phases: tuple[Phase, Phase, Phase],
    index: int,
    disturbance: float,
    margin: float,
) -> int:
    """−1 if the tube keeps `margin` from one object for ever, and else a node where it may not."""
    corner_last = phases[2]
    origin, radius = _plus(state, corner_last[1]), proof.radius + margin
    end = terminal.time(proof, disturbance, origin, corner_last[2], radius)
    if not (end <= proof.horizon and corner_last[0] <= proof.horizon):
        return len(nodes) - 1
    distance, speed = terminal.size(origin, margin)
    at, here, stride = 0, state, proof.stride
    while at < len(nodes) - 1:
        first = nodes[at]
        if first.time >= corner_last[0] and (
            first.time >= end or terminal.outruns(first, index, distance, speed)
        ):
            break
        to = min(at + stride, len(nodes) - 1)
        last = nodes[to]
        there = _nominal(proof, last, state, queue, phases)
        if dot(there[0], there[0]) < radius * radius:  # no shorter piece would help
            return to
        span = last.time - first.time
        sag = pieces.sag(proof, last, here, span)
        # With no range, rounding has no fixed bound.
        sag += 1e-12 * (norm1(state[0]) + last.time * (norm1(state[1]) + last.swing * last.time))
        need, shortest = radius + sag, to == at + 1
        clear = pieces.distance(proof.dimensions, first, last, here[0], there[0], need, shortest)
        if clear > need:
            # Any stride is sound. The sag goes as the span's square, and nodes thin out.
            widths = span / last.width * min(0.75 * math.sqrt((clear - radius) / sag), 3.0)
            at, here, stride = to, there, int(widths / (1.0 + widths / 150.0)) + 1
        elif shortest:
            return to
        else:
            stride = (to - at) // 2
    return -1


@kernel
def blocked(
    proof: Record,
    tubes: Tubes,
    scene: Scene,
    control: Vector,
    corners: tuple[int, int],
    switch: int,
    margin: float,
    suspect: Suspect,
) -> tuple[float, Suspect]:
    """When, and where, an escape may come within `margin` of a keep-out. Or `CLEAR`.

    After `control`, the first of `corners` is held for `proof.switches[switch]` steps, and the
    second for ever. The `suspect` is tried first, which makes most refusals quick.
    """
    dimensions, limit, queue = proof.dimensions, proof.max_thrust, scene[1]
    allowed = pieces.in_box(control, limit)
    for step in range(proof.delay):
        allowed &= pieces.in_box(vec.read(queue, step, 0, dimensions), limit)
    if not allowed:
        return 0.0, suspect
    proposed = _committed(proof, queue, control, math.inf)
    first = scale(corner(corners[0], dimensions), limit)
    corner_first = corner_last = _then(proposed, proof.rewinds[proof.delay + 1], first)
    if corners[1] != corners[0]:
        last = scale(corner(corners[1], dimensions), limit)
        corner_last = _then(corner_first, proof.switch_rewinds[switch], last)
    phases, (target, at) = (proposed, corner_first, corner_last), suspect
    if at:
        node, need = tubes[min(target, 1)][at], proof.radius + margin
        there = _nominal(proof, node, relative(scene, target, dimensions), queue, phases)[0]
        if dot(there, there) < need * need or not (
            pieces.distance(dimensions, node, node, there, there, need, True) > need
        ):
            return node.time, suspect
    for _ in range(proof.objects):
        state, kind = relative(scene, target, dimensions), min(target, 1)
        disturbance = proof.disturbances[kind]
        at = _walk(proof, tubes[kind], state, queue, phases, corners[1], disturbance, margin)
        if at >= 0:
            return tubes[kind][at].time, (target, at)
        target = target + 1 if target + 1 < proof.objects else 0
    return CLEAR, suspect
