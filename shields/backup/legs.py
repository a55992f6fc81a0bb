"""Escapes of two legs: the queued commands, one command, a thrust for some steps, another for ever.

Such an escape reads no state, so one serves every object, with any delay and at any distance.
`walk` checks its tube against a keep-out: in long pieces side by side, and then piece by piece
wherever those leave a doubt.
"""

import math
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.game import MAX_DELAY, Game
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State, Vector, add, dot, norm1
from shields.backup import zones
from shields.backup.base import in_box
from shields.backup.tube import DIRECTIONS, QUARTER, Nodes, Tanks, X, Y, Z, support
from shields.backup.zones import Zone

# When a thrust begins, what must be added to a state for that thrust alone to give the path, and
# the thrust.
Phase = tuple[float, State, Vector]
Path = tuple[Floats, Phase, Phase, Phase]  # the queue, the command after it, and the two legs
Piece = tuple[Record, Record, Vector, Vector]  # two nodes, and the nominal position at each
Margins = tuple[float, float]  # the least that will do, and the most that is worth knowing
CLEAR = -1  # in place of a node at which a tube is blocked
SLOWEST = 1e-15  # rad/s. A slower orbit takes 200 million years, and counts as free space.
_SETTLE = 25.0  # a margin that `walk` measures is good to about one part in this
_ROUNDING = 1e-6  # of the keep-out
_LONG, _AT_ONCE = 48, 16  # long pieces in all, and for the CPU's vector registers


def constants(game: Game, nodes: Nodes) -> dict[str, Any]:
    """The fields of the record `proof` that the kernels here read."""
    n, root = game.mean_motion, math.sqrt(game.dimensions)
    times, ends = nodes["time"], [0, np.searchsorted(nodes["time"], (game.delay + 1) * game.dt)]
    while len(ends) <= _LONG:
        span = min(max(0.45 * times[ends[-1]], game.dt), 0.5 / n if n else math.inf)
        ends.append(min(np.searchsorted(times, times[ends[-1]] + span), len(times) - 1))
    gains = nodes["gains"][ends][:, [X, Y, Z]]
    return {
        "dimensions": game.dimensions,
        "objects": 1 + game.neighbours,
        "delay": game.delay,
        "mean_motion": n,
        "max_thrust": game.max_thrust,
        "dt": game.dt,
        "keep_out": game.keep_out,
        "radius": game.keep_out * (1 + _ROUNDING),
        "root": root,
        "position_error": game.position_error,
        "velocity_error": game.velocity_error,
        "error_kick": game.velocity_error + n * game.position_error,
        # The nodes at which the long pieces meet. The first piece holds every command but the legs.
        "ends": ends,
        "end_flows": nodes["flow"][ends].T,
        "long_gains": np.maximum(gains[:-1], gains[1:]).transpose(1, 2, 0),
        "rewinds": hcw.flow(n, -game.dt * np.arange(MAX_DELAY + 2)),
    }


@inline
def origin(state: State, phase: Phase) -> State:
    """The state from which a phase's thrust, held from now, gives the same path."""
    return add(state[0], phase[1][0], 1.0), add(state[1], phase[1][1], 1.0)


@inline
def then(phase: Phase, rewind: Floats, thrust: Vector) -> Phase:
    """The phase in which `thrust` takes over. `rewind` is the flow from its start back to now."""
    change = hcw.advance(rewind, (ZERO, ZERO), add(thrust, phase[2], -1.0))
    return -rewind[1], origin(change, phase), thrust


@kernel
def _queued(proof: Record, queue: Floats, control: Vector, time: float) -> Phase:
    phase = 0.0, (ZERO, ZERO), ZERO
    for step in range(proof.delay + 1):
        if step * proof.dt <= time:
            thrust = vec.read(queue, step, 0, proof.dimensions) if step < proof.delay else control
            phase = then(phase, proof.rewinds[step], thrust)
    return phase


@inline
def committed(proof: Record, queue: Floats, control: Vector, time: float) -> Phase:
    """The last phase that begins by `time`, of the queued commands and `control`."""
    return _queued(proof, queue, control, time) if proof.delay else (0.0, (ZERO, ZERO), control)


@inline
def can_fly(proof: Record, queue: Floats, control: Vector) -> bool:
    allowed = in_box(control, proof.max_thrust)
    for step in range(proof.delay):
        allowed &= in_box(vec.read(queue, step, 0, proof.dimensions), proof.max_thrust)
    return allowed


@inline
def nominal(proof: Record, node: Record, state: State, path: Path) -> State:
    """The state at a node, if nothing disturbs it."""
    queue, proposed, first, phase = path
    if node.time < first[0]:
        phase = committed(proof, queue, proposed[2], node.time)
    elif node.time < phase[0]:
        phase = first
    return hcw.advance(node.flow, origin(state, phase), phase[2])


@inline
def coasting(n: float, state: State) -> float:
    """A craft that coasts from `state` never accelerates at more than `n` times this."""
    (_, y, z), (vx, vy, vz) = state
    return abs(6.0 * n * y + 4.0 * vx) + 2.0 * abs(vy) + n * abs(z) + abs(vz)


@inline
def sag(
    proof: Record,
    state: State,
    time: float,
    span: float,
    thrust: float,
    box: float,
    tanks: Tanks | None,
) -> float:
    """How far any path can dip under its chord, over the `span` from `state` up to `time`.

    `thrust` bounds each axis of the commands in that span. A coasting craft's acceleration only
    swings, so this bound suits long pieces too.
    """
    n, square = proof.mean_motion, span * span / 8.0
    kicks = thrust * span + box * time + proof.error_kick
    direct = proof.root * (thrust + box) * square
    if tanks is not None:
        kicks += min(tanks.push * time, tanks.fuel) + tanks.total_error
        direct += min(proof.root * tanks.push * square, tanks.fuel * span / 4.0)
        direct += proof.root * tanks.thrust_error * square if thrust > 0.0 else 0.0
    return direct + n * (coasting(n, state) + 7.0 * kicks) * square


@inline
def nearest(ax: float, ay: float, bx: float, by: float) -> tuple[float, float]:
    """The point of the segment from a to b that is nearest to the origin."""
    dx, dy = bx - ax, by - ay
    share = min(max(-(ax * dx + ay * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
    return ax + share * dx, ay + share * dy


@inline
def _shrink(coordinate: float, width: float) -> float:
    """The end of an interval that is nearest to zero. It keeps a trace of its sign."""
    return math.copysign(max(abs(coordinate) - width, 1e-9 * abs(coordinate)), coordinate)


@inline
def _guess(piece: Piece, box: float, tanks: Tanks | None) -> int:
    """A direction in which the tube is likely to be clear. Any answer is sound."""
    first, last, a, b = piece
    x, y = nearest(
        _shrink(a[0], support(first.gains[X], box, tanks)),
        _shrink(a[1], support(first.gains[Y], box, tanks)),
        _shrink(b[0], support(last.gains[X], box, tanks)),
        _shrink(b[1], support(last.gains[Y], box, tanks)),
    )
    share = abs(y) / (abs(x) + abs(y) + 1e-300)
    index = int(QUARTER * share + 0.5) if share <= 1.0 else 0
    index = 2 * QUARTER - index if x < 0.0 else index
    return -index if y < 0.0 else index


@inline
def _along(dimensions: int, piece: Piece, box: float, tanks: Tanks | None, direction: int) -> float:
    """A lower bound on n · p at both nodes, for one unit vector n and every disturbance."""
    first, last, a, b = piece
    k, half = direction & (4 * QUARTER - 1), direction & (2 * QUARTER - 1)
    nx, ny = DIRECTIONS[k, 0], DIRECTIONS[k, 1]
    near = nx * a[0] + ny * a[1] - support(first.gains[half], box, tanks)
    far = nx * b[0] + ny * b[1] - support(last.gains[half], box, tanks)
    planar = min(near, far)
    if dimensions == 2:
        return planar
    # The out-of-plane motion decouples, so tilting n mixes the two bounds.
    side = math.copysign(1.0, a[2] + b[2])
    low = side * a[2] - support(first.gains[Z], box, tanks)
    high = side * b[2] - support(last.gains[Z], box, tanks)
    c, s = nearest(max(near, 0.0), max(low, 0.0), max(far, 0.0), max(high, 0.0))
    c, s = max(c, 0.0), max(s, 0.0)
    tilted = min(c * near + s * low, c * far + s * high) / (math.sqrt(c * c + s * s) + 1e-150)
    # The last term only gives `_climb` a slope to follow.
    return max(tilted, planar, min(low, high)) + 1e-6 * min(planar, 0.0)


@kernel
def _climb(
    dimensions: int, piece: Piece, box: float, tanks: Tanks | None, direction: int, need: float
) -> float:
    """The clearance in the best direction near a guess, or the first one past `need`."""
    best, stride = _along(dimensions, piece, box, tanks, direction), QUARTER // 8
    while stride and not best > need:
        for trial in (direction + stride, direction - stride):
            found = _along(dimensions, piece, box, tanks, trial)
            if found > best:
                best, direction = found, trial
                break
        else:
            stride //= 2
    return best


@inline
def distance(
    proof: Record, piece: Piece, box: float, tanks: Any, zone: Zone | None, need: float, climb: bool
) -> float:
    """A lower bound on n · p at both nodes, for one unit vector n.

    With `climb`, better directions are sought until the bound passes `need`. A `zone` stands in
    for the keep-out: the answer is then its margin, plus the keep-out's radius.
    """
    if zone is not None:
        return zones.gap(proof, zone, piece, box, tanks) + proof.keep_out
    dimensions = proof.dimensions
    direction = _guess(piece, box, tanks)
    found = _along(dimensions, piece, box, tanks, direction)
    if climb and not found > need:
        return _climb(dimensions, piece, box, tanks, direction, need)
    return found


@inline
def is_blocked_at(
    proof: Record,
    node: Record,
    state: State,
    path: Path,
    box: float,
    tanks: Tanks | None,
    zone: Zone | None,
    margin: float,
) -> bool:
    """A look at one node, which makes most refusals quick."""
    there, need = nominal(proof, node, state, path)[0], proof.radius + margin
    return dot(there, there) < need * need or not (
        distance(proof, (node, node, there, there), box, tanks, zone, need, True) > need
    )


@inline
def _dip(
    proof: Record, state: State, path: Path, here: State, times: Any, box: float, tanks: Any
) -> float:
    """`sag` and rounding, for the piece between two `times` that begins `here`."""
    begins, time = times
    thrust = vec.largest(path[3][2]) if begins >= path[3][0] else proof.max_thrust
    rush = norm1(state[1]) + proof.max_thrust * time  # with no range, rounding has no fixed bound
    rounding = 1e-12 * (norm1(state[0]) + time * rush)
    return sag(proof, here, time, time - begins, thrust, box, tanks) + rounding


@inline
def _at_end(proof: Record, end: Any, state: State, path: Path) -> tuple[float, State]:
    """The time of one of `proof.ends`, and the nominal state then."""
    flow = proof.end_flows[:, end]
    phase = path[2] if flow[1] < path[3][0] else path[3]
    return flow[1], hcw.advance(flow, origin(state, phase), phase[2]) if end else state


@kernel
def _doubts(
    proof: Record, state: State, path: Path, box: float, tanks: Any, margin: float, until: float
) -> int:
    """A bit for each long piece, which is 0 only if the tube keeps `margin` there.

    The inner loop has no branch and no store, so that LLVM vectorises it.
    """
    cleared = 0
    for first in range(0, _LONG, _AT_ONCE):
        if proof.end_flows[1, first] >= until:
            break
        for lane in range(_AT_ONCE):
            piece = np.uint64(first + lane)
            begins, here = _at_end(proof, piece, state, path)
            time, (b, _) = _at_end(proof, piece + np.uint64(1), state, path)
            a, chord, gains = here[0], add(b, here[0], -1.0), proof.long_gains[:, :, piece]
            n = add(a, chord, min(max(-dot(a, chord) / (dot(chord, chord) + 1e-300), 0.0), 1.0))
            dip = _dip(proof, state, path, here, (begins, time), box, tanks)
            need = (proof.radius + margin + dip) * vec.norm(n)
            need += abs(n[0]) * support(gains[0], box, tanks)
            need += abs(n[1]) * support(gains[1], box, tanks)
            need += abs(n[2]) * support(gains[2], box, tanks)
            cleared |= int((dot(n, a) > need) & (dot(n, b) > need)) << (first + lane)
    return ~cleared


@inline
def walk(
    proof: Record,
    nodes: Nodes,
    state: State,
    path: Path,
    box: float,
    tanks: Tanks | None,
    zone: Zone | None,
    margins: Margins,
    end: float,
) -> tuple[int, float]:
    """`CLEAR` and a margin that the tube keeps from one object, up to the time `end`.

    That is about the most that it keeps, between the two `margins`. If it may not keep the lower,
    the answer is a node at which it is blocked.
    """
    (least, margin), final, doubts = margins, len(nodes) - 1, -1
    if zone is None:
        doubts = _doubts(proof, state, path, box, tanks, margin, end)
    at, here, stride, long = 0, state, proof.ends[1], 0
    while True:
        while long < _LONG and (at >= proof.ends[long + 1] or not doubts >> long & 1):
            long += 1
        if proof.end_flows[1, long] >= end or nodes[at].time >= end:
            return CLEAR, margin
        if at < proof.ends[long]:
            at, stride = proof.ends[long], (proof.ends[long] - proof.ends[long - 1] + 1) // 2
            here = nominal(proof, nodes[at], state, path)
        if at == final:
            return final, margin
        to = min(at + stride, final)
        first, last = nodes[at], nodes[to]
        there, span = nominal(proof, last, state, path), last.time - first.time
        dip = _dip(proof, state, path, here, (first.time, last.time), box, tanks)
        radius = proof.radius + margin
        need, shortest = radius + dip, to == at + 1
        piece = first, last, here[0], there[0]
        clear = distance(proof, piece, box, tanks, zone, need, shortest)
        spare = clear - dip - proof.radius - least
        if not clear > need and spare > (0.0 if shortest else _SETTLE * dip):
            margin = least + (1.0 - 1.0 / _SETTLE) * spare
            radius, need = clear - spare / _SETTLE - dip, -math.inf
        if clear > need:
            # Any stride is sound. The sag goes as the span's square, and nodes thin out.
            widths = span / last.width * min(0.75 * math.sqrt((clear - radius) / dip), 3.0)
            at, here, stride = to, there, int(widths / (1.0 + widths / 150.0)) + 1
        elif not shortest:
            stride = (to - at) // 2
        else:
            return to, margin


@inline
def store(plan: Record, seconds: float, first: Vector, last: Vector, covers: float) -> None:
    """Keep a verified escape, whose `first` thrust lasts so many `seconds`."""
    plan.covers, plan.legs[0, 0] = covers, seconds
    vec.write(plan.legs, 0, 1, 3, first)
    vec.write(plan.legs, 1, 1, 3, last)


@inline
def steps_left(proof: Record, plan: Record) -> int:
    """Of the stored escape's first leg."""
    return int(plan.legs[0, 0] / proof.dt + 0.5)


@inline
def follow(proof: Record, plan: Record) -> Vector:
    """The stored escape's next command."""
    steps = steps_left(proof, plan)
    plan.legs[0, 0] = max(steps - 1, 0) * proof.dt
    return vec.read(plan.legs, 0 if steps else 1, 1, 3)
