"""Verify and store steady escapes: a corner for some steps, then a corner for ever."""

import math

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics.vectors import Vector, corner, scale
from shields.backup import legs
from shields.backup.base import Scene, heeded, relative
from shields.backup.legs import CLEAR
from shields.backup.steady import half_plane, terminal
from shields.backup.tube import Nodes

SWITCHES = 12  # the times at which the first corner can give way to the last
Check = tuple[Record, Nodes, Record, Scene]  # the proof's constants, its nodes, a plan and a scene
# The object and the node that blocked an earlier escape, and are likely to block a similar one.
Suspect = tuple[int, int]
ANY = 0, CLEAR


@inline
def full(proof: Record, index: int) -> Vector:
    """The thrust of a corner."""
    return scale(corner(index, proof.dimensions), proof.max_thrust)


@kernel
def verify(
    check: Check,
    control: Vector,
    corners: tuple[int, int],
    switch: int,
    margin: float,
    suspect: Suspect,
) -> Suspect:
    """Store an escape if it keeps `margin`, and return `ANY`. Otherwise return what blocks it.

    After `control`, the first of `corners` is held for `proof.switches[switch]` steps, and the
    second for ever.
    """
    proof, nodes, plan, scene = check
    dimensions, queue, (target, at) = proof.dimensions, scene[1], suspect
    if not legs.can_fly(proof, queue, control):
        return 0, 0
    proposed = legs.committed(proof, queue, control, math.inf)
    first = last = legs.then(proposed, proof.rewinds[proof.delay + 1], full(proof, corners[0]))
    if corners[1] != corners[0]:
        last = legs.then(first, proof.switch_rewinds[switch], full(proof, corners[1]))
    path = queue, proposed, first, last
    if at > 0:
        state, box = relative(scene, target, dimensions), proof.boxes[min(target, 1)]
        if legs.is_blocked_at(proof, nodes[at], state, path, box, None, margin):
            return suspect
    for _ in range(proof.objects):
        if heeded(scene, target):
            state, kind = relative(scene, target, dimensions), min(target, 1)
            origin, box = legs.origin(state, last), proof.boxes[kind]
            end = terminal.time(proof, box, origin, last[2], proof.radius + margin)
            if not end <= proof.table_end:
                return target, len(nodes) - 1
            away = max(terminal.outrun(proof, kind, corners[1], origin, margin), last[0])
            if not half_plane.clears(proof, box, state, last, proof.radius + margin, away):
                end = max(min(end, away), last[0])
                at = legs.walk(proof, nodes, state, path, box, None, (margin, margin), end)[0]
                if at != CLEAR:
                    return target, at
        target = target + 1 if target + 1 < proof.objects else 0
    steps = proof.switches[switch] if corners[1] != corners[0] else 0
    legs.store(plan, steps * proof.dt, first[2], last[2], math.inf)
    plan.first, plan.last, plan.reserve = corners[0], corners[1], math.inf
    return ANY


@inline
def with_corner(check: Check, control: Vector, index: int, margin: float) -> bool:
    """Whether `control` has an escape by this one corner."""
    target, at = verify(check, control, (index, index), 0, margin, ANY)
    check[2].cause = target
    return at == CLEAR


@inline
def as_stored(check: Check, control: Vector, margin: float) -> bool:
    """Whether the stored escape still serves after `control`. Its switch may come later."""
    proof, _, plan, _ = check
    steps, switch = legs.steps_left(proof, plan), 0
    while switch < SWITCHES - 1 and proof.switches[switch] < steps:
        switch += 1
    corners = plan.first if steps else plan.last, plan.last
    plan.cause, at = verify(check, control, corners, switch, margin, ANY)
    return at == CLEAR


@kernel
def with_any_corner(
    check: Check, control: Vector, at_once: bool, first: int, margin: float
) -> bool:
    """Whether one corner, tried from `first` on, is an escape after `control`.

    `at_once` puts a step of that corner in place of `control`.
    """
    proof, suspect = check[0], ANY
    for flip in range(1 << proof.dimensions):
        index = first ^ flip
        thrust = full(proof, index) if at_once else control
        suspect = verify(check, thrust, (index, index), 0, margin, suspect)
        if suspect[1] == CLEAR:
            return True
    return False


@kernel
def with_switch(
    check: Check, control: Vector, at_once: bool, first: int, tries: int, margin: float
) -> bool:
    """The same for an escape that changes its corner in the orbit plane, as late as it can.

    So many corners are tried as its first leg.
    """
    proof, nodes, suspect = check[0], check[1], ANY
    for flip in range(tries):
        index = first ^ flip
        thrust = full(proof, index) if at_once else control
        suspect = verify(check, thrust, (index, index), 0, margin, suspect)
        if suspect[1] == CLEAR:
            return True
        until = nodes[suspect[1]].time
        for switch in range(SWITCHES - 1, -1, -1):
            start = -proof.switch_rewinds[switch, 1]
            for turn in range(1, 4):
                if start >= until:  # the first corner is blocked before it would give way
                    break
                suspect = verify(check, thrust, (index, index ^ turn), switch, margin, suspect)
                if suspect[1] == CLEAR:
                    return True
                time = nodes[suspect[1]].time
                until = time if time <= start else until
    return False
