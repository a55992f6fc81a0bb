"""Verify and store steady escapes: a corner for some steps, then a corner for ever.

The terminal set and the two shortcuts take the `origin` of the last leg: the state from which that
thrust, held from now, gives the same path.
"""

import math
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.game import Game
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State, Vector, add, corner, dot, norm, norm1, scale
from shields.backup import legs, tube
from shields.backup.base import Scene, heeded, relative
from shields.backup.legs import CLEAR, SLOWEST
from shields.backup.tube import BOX, ERROR, Nodes

RUNGS = 12  # the times from which `outrun` is tabulated
SWITCHES = 12  # the times at which the first corner can give way to the last
Check = tuple[Record, Nodes, Record, Scene]  # the proof's constants, its nodes, a plan and a scene
# The object and the node that blocked an earlier escape, and are likely to block a similar one.
Suspect = tuple[int, int]
ANY = 0, CLEAR
# n · p ≥ level + slope·t + (curve − fade·t)·t²/2, less what the commands add at once to `curve`.
Cubic = tuple[float, float, float, float]


@inline
def final_time(proof: Record, box: float, origin: State, thrust: Vector, radius: float) -> float:
    """A time past which |x| stays above `radius`, for every disturbance. NaN may mean never.

    The bound is σx ≥ level + slope·t + curve·t², where σ is the side that the thrust leads to.
    """
    (x, y, _), (vx, vy, _) = origin
    n, ux, uy = proof.mean_motion, thrust[0], thrust[1]
    if n < SLOWEST:
        side = math.copysign(1.0, ux)
        level, slope = side * x - proof.position_error, side * vx - proof.velocity_error
        curve = 0.5 * (abs(ux) - box)
    else:  # a forward thrust raises the orbit, and a higher orbit falls behind
        side, per = -math.copysign(1.0, ux), 1.0 / n
        sine, cosine = (
            6.0 * y + (4.0 * vx + 2.0 * uy * per) * per,
            (2.0 * vy - 4.0 * ux * per) * per,
        )
        level = side * (x - cosine) - math.sqrt(sine * sine + cosine * cosine)
        level -= 7.0 * proof.position_error + (8.0 * proof.velocity_error + 2.8 * box * per) * per
        slope = -side * (6.0 * n * y + 3.0 * vx + 2.0 * uy * per)
        slope -= 6.0 * n * proof.position_error + 3.0 * proof.velocity_error + 2.0 * box * per
        curve = 1.5 * (abs(ux) - box)
    # The allowance keeps rounding from hiding a root.
    square = (1.0 + 1e-9) * slope * slope - 4.0 * curve * (level - 1e-9 * abs(level) - radius)
    return 0.0 if square < 0.0 else (math.sqrt(square) - slope) / (2.0 * curve)


@inline
def outrun(proof: Record, kind: int, index: int, origin: State, margin: float) -> float:
    """A time from which corner `index` keeps `margin` up to the table's end, or infinity.

    `kind` is 0 for Player 2 and 1 for a neighbour.
    """
    (x, y, _), (vx, vy, _) = origin
    for rung in range(RUNGS):
        loss = proof.losses[kind, index & 3, rung]
        share = max(loss[0] * x, -loss[4] * x) + max(loss[1] * y, -loss[5] * y)
        share += max(loss[2] * vx, -loss[6] * vx) + max(loss[3] * vy, -loss[7] * vy)
        if share + loss[8] * margin < 1.0:
            return proof.rungs[rung]
    return math.inf


@kernel
def _sags(proofs: Any, nodes: Nodes, path: Floats, box: float, out: Floats) -> None:
    proof = proofs[0]
    for at in range(len(out)):
        state, time, span = vec.get_state(path[at], 0, 3), nodes[at + 1].time, nodes[at].width
        out[at] = legs.sag(proof, state, time, span, proof.max_thrust, box, None)


def losses(game: Game, proofs: Any, nodes: Nodes, box: float, rungs: Any) -> Floats:
    """For each corner in the plane, what `outrun` reads from each of the nodes `rungs` on.

    Each piece of the tube from rest at the object has some room along its best direction. A loss
    is the largest share of that room which a unit of ±x, ±y, ±vx, ±vy or margin can take.
    """
    n, times, spans = game.mean_motion, nodes["time"], nodes["width"][:-1]
    coast, forced = hcw.matrices(n, times)
    coast = coast[:, :2][:, :, [0, 1, 3, 4]]
    widths = np.tile((nodes["gains"][..., ERROR] + box * nodes["gains"][..., BOX])[:, :-1], 2)
    bends = n * np.array([0, 6 * n, 4, 2]) * spans[:, None] ** 2 / 8
    tables, dips = [], np.empty(len(spans))
    for signs in (1, 1, 0), (-1, 1, 0), (1, -1, 0), (-1, -1, 0):
        path = forced @ np.multiply(signs, game.max_thrust)
        reach = path[:, :2] @ tube.DIRECTIONS.T - widths
        reach = np.minimum(reach[:-1], reach[1:])
        _sags(proofs, nodes, path, box, dips)
        room = (1 - 1e-6) * reach.max(axis=1) - dips - proofs["radius"]
        best = tube.DIRECTIONS[reach.argmax(axis=1)][:, None]
        ends = np.concatenate([best @ coast[:-1], best @ coast[1:]], axis=1)
        taken = np.hstack([bends - ends.min(axis=1), bends + ends.max(axis=1)]).clip(0)
        shares = np.pad(taken, [(0, 0), (0, 1)], constant_values=1) / room.clip(1e-30)[:, None]
        shares[room <= 0] = np.nan  # which passes no test
        tables.append(np.maximum.accumulate(shares[::-1])[::-1][rungs])
    return np.array(tables)


@inline
def _cubic(proof: Record, box: float, state: State, normal: Vector, end: float) -> Cubic:
    """The bound from `state`, up to the time `end`. Each term grows with the length of `normal`."""
    n, size = proof.mean_motion, norm1(normal)
    off, drift = size * proof.position_error, size * proof.velocity_error
    curve = (
        dot(normal, hcw.acceleration(n, state, ZERO)) - size * box - n * (4 * n * off + 2 * drift)
    )
    turned = size * (proof.max_thrust + box) * (2.0 + n * end)
    fade = n * (turned + n * (norm(normal) * legs.coasting(n, state) + 4.0 * drift)) / 3.0
    level = dot(normal, state[0]) - off - 1e-12 * size * norm1(state[0])
    return level, dot(normal, state[1]) - drift, curve, fade


@inline
def _ends_above(cubic: Cubic, push: float, radius: float, end: float) -> bool:
    """A parabola that bends down is least at one of its ends. `push` is the commands' part."""
    level, slope, curve, fade = cubic
    bend = min(curve + push - fade * end, 0.0)
    return (level > radius) & (level + (slope + 0.5 * bend * end) * end > radius)


@inline
def _turns_above(cubic: Cubic, push: float, radius: float, end: float) -> bool:
    """One that bends up is least where it turns."""
    level, slope, curve, fade = cubic
    bend, closing = curve + push - fade * end, max(-slope, 0.0)
    back = min(2.0 * closing / bend, end)  # from then on, it is above `level`
    return (bend > 0.0) & (2.0 * (level - radius) * (curve + push - fade * back) > closing**2)


@inline
def _holds(
    proof: Record, box: float, state: State, last: legs.Phase, radius: float, end: float, n: Vector
) -> bool:
    (begins, _, thrust), radius = last, radius * norm(n)
    cubic, push = _cubic(proof, box, legs.origin(state, last), n, end), dot(n, thrust)
    if not (_ends_above(cubic, push, radius, end) or _turns_above(cubic, push, radius, end)):
        return False
    # Until the last leg begins, the commands may be any.
    cubic, push = _cubic(proof, box, state, n, begins), -norm1(n) * proof.max_thrust
    return _ends_above(cubic, push, radius, begins)


@inline
def in_half_plane(
    proof: Record, box: float, state: State, last: legs.Phase, radius: float, end: float
) -> bool:
    """Whether one half-plane keeps the tube `radius` out up to `end`. `last` is its last leg.

    That settles most escapes of a strong craft with no walk. Any normal is sound. The first points
    to about the nearest point of the worst path, and the second to that of its chord.
    """
    origin = p, v = legs.origin(state, last)
    pull = hcw.acceleration(proof.mean_motion, origin, scale(last[2], 1.0 - box / proof.max_thrust))
    when = min(max(-dot(p, v), 0.0) / max(dot(v, v) + dot(p, pull), 1e-300), end)
    way = add(v, pull, 0.5 * when)
    for _ in range(2):
        if _holds(proof, box, state, last, radius, end, add(p, way, when)):
            return True
        way = add(v, pull, 0.5 * end)
        when = min(max(-dot(p, way), 0.0) / max(dot(way, way), 1e-300), end)
    return False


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
        if legs.is_blocked_at(proof, nodes[at], state, path, box, None, None, margin):
            return suspect
    for _ in range(proof.objects):
        if heeded(scene, target):
            state, kind = relative(scene, target, dimensions), min(target, 1)
            origin, box = legs.origin(state, last), proof.boxes[kind]
            end = final_time(proof, box, origin, last[2], proof.radius + margin)
            if not end <= proof.table_end:
                return target, len(nodes) - 1
            end = max(min(end, outrun(proof, kind, corners[1], origin, margin)), last[0])
            soon = (
                proof.mean_motion * end < 2.0
            )  # or else the orbit bends too much for a half-plane
            if not (soon and in_half_plane(proof, box, state, last, proof.radius + margin, end)):
                margins = margin, margin
                at = legs.walk(proof, nodes, state, path, box, None, None, margins, end)[0]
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
def with_any(
    check: Check, control: Vector, at_once: bool, first: int, tries: int, turns: int, margin: float
) -> bool:
    """Whether one of `tries` corners, from `first` on, begins an escape after `control`.

    `at_once` puts a step of that corner in place of `control`. The escape may change its corner in
    the orbit plane at any of the first `turns` switches, and does so as late as it can.
    """
    proof, nodes, suspect = check[0], check[1], ANY
    for flip in range(tries):
        index = first ^ flip
        thrust = full(proof, index) if at_once else control
        suspect = verify(check, thrust, (index, index), 0, margin, suspect)
        if suspect[1] == CLEAR:
            return True
        until = nodes[suspect[1]].time
        for switch in range(turns - 1, -1, -1):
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
