"""The shield's two kernels over a batch: decide a step, and review where it led."""

import functools
import struct
from typing import Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import OnAllCores, Record, inline, kernel
from hcwgym.envs.kernels import OVER, THREADED_FROM
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State
from shields.automaton import EVADE
from shields.control import clearance, search
from shields.control.choice import AGENT, PD, choose
from shields.control.clearance import Grids
from shields.control.memory import forget
from shields.control.search import OUTWARD
from shields.proof import monitor, pieces
from shields.proof.check import NO_ESCAPE
from shields.proof.steady import Scene, relative
from shields.proof.tube import Nodes, Tubes
from shields.reach.stencil import Singles

VERDICT = np.dtype(
    [
        ("intervened", "?"),
        ("certified", "?"),
        ("unexpected", "?"),
        ("mode", "i1"),
        ("source", "i2"),
        ("escape_mode", "i2"),
        ("value", "f8"),
    ]
)
# From one verdict's bytes, which is quicker than numpy's `item`.
read_verdict = struct.Struct("=" + "".join(VERDICT[key].char for key in VERDICT.names or ())).unpack
# Flags that any craft can raise. The first three become warnings, and the rest ask for more work.
NAN, UNEXPECTED, UNCERTIFIED, FAR, STARTED = range(ALARMS := 5)
SEEN, PREDICTED = range(2)  # a craft's track: for each object, these two states
Records = Any  # a structured array, with one element for each craft
Counts = Any  # each env's steps into its episode, or `OVER`


@inline
def _is_far(proof: Record, scene: Scene, state: State) -> bool:
    """Whether a craft of a game with outward escapes needs a steady one."""
    return not pieces.within(proof, state, proof.near) and search.in_range(proof, scene)


@inline
def _is_reviewed(rules: Record, memory: Record, track: Floats, scene: Scene) -> bool:
    same = memory.reviewed
    for target in range(rules.objects):
        same &= relative(scene, target, rules.dimensions) == vec.load_state(track[target, SEEN])
    return same


@inline
def _queue_changed(rules: Record, memory: Record, queue: Floats) -> bool:
    """Whether the newest queued command is not the shield's own, which its escape counts on."""
    if not (rules.delay and memory.watching):
        return False
    newest = vec.read(queue, rules.delay - 1, 0, rules.dimensions)
    return not vec.norm1(vec.add(newest, vec.load(memory.issued), -1.0)) < 1e-9 * rules.max_thrust


@inline
def _observe(rules: Record, grids: Grids, memory: Record, track: Floats, scene: Scene) -> bool:
    """Take in a state. True if the last step could not have led to it: its escape is dropped."""
    expected = True
    for target in range(rules.objects):
        state = relative(scene, target, rules.dimensions)
        predicted = vec.load_state(track[target, PREDICTED])
        expected &= monitor.expected(rules.proof, min(target, 1), predicted, state)
        vec.store_state(track[target, SEEN], state)
    memory.value, memory.optimal = clearance.best(rules, grids, scene)
    if expected or not memory.watching:
        return False
    forget(memory)
    return True


@kernel
def _decide(
    start: int,
    stop: int,
    packed: Records,
    nodes: Nodes,
    tubes: Tubes | None,
    corners: Singles,
    neighbours: Singles,
    modes: Singles | None,
    memories: Records,
    tracks: Floats,
    verdicts: Records,
    alarms: Floats,
    steps: Counts,
    states: Floats,
    queues: Floats,
    actions: Floats,
    unit: float,
) -> None:
    """Filter `actions`, which are thrusts in multiples of `unit`, in place."""
    rules = packed[0]
    proof, dimensions, grids = rules.proof, rules.dimensions, (corners, neighbours)
    for row in range(start, stop):
        memory, track, verdict = memories[row], tracks[row], verdicts[row]
        scene, memory.far = (states[row], queues[row]), False
        if steps[row] == OVER:
            verdict.intervened = False
            continue
        state = relative(scene, 0, dimensions)
        if tubes is None and rules.certify and _is_far(proof, scene, state):
            memory.far = alarms[FAR] = True
            continue
        if steps[row] == 0:
            forget(memory)
        reviewed = _is_reviewed(rules, memory, track, scene)
        verdict.unexpected = not reviewed and _observe(rules, grids, memory, track, scene)
        if tubes is not None and _queue_changed(rules, memory, scene[1]):
            forget(memory)
            verdict.unexpected = True
        outward = tubes is not None and memory.then == OUTWARD
        if outward and not pieces.within(proof, state, proof.outward.outer):
            memory.steps = NO_ESCAPE
        x, y, z = vec.read(actions, row, 0, dimensions)
        action = vec.clip((x, y, z), rules.max_thrust / unit)
        nan = not (np.isfinite(x) and np.isfinite(y) and np.isfinite(z))
        if nan:
            action, alarms[NAN] = ZERO, True
        wanted = vec.scale(action, unit)

        control, source = choose((rules, nodes, grids, memory, scene), tubes, modes, wanted)

        if source != AGENT:
            action = control[0] / unit, control[1] / unit, control[2] / unit
        vec.write(actions, row, 0, dimensions, action)
        if not search.in_range(proof, scene):
            memory.steps = NO_ESCAPE
        acting = vec.read(scene[1], 0, 0, dimensions) if rules.delay else control
        for target in range(rules.objects):
            predicted = hcw.advance(rules.step, relative(scene, target, dimensions), acting)
            vec.store_state(track[target, PREDICTED], predicted)
        memory.issued[0], memory.issued[1], memory.issued[2] = control
        # Past its own range the bound on the model error is void, and so is the prediction.
        memory.watching = memory.steps != NO_ESCAPE or proof.range == np.inf
        memory.reviewed = False
        verdict.intervened = nan or control != wanted
        verdict.certified = memory.steps != NO_ESCAPE and not verdict.unexpected
        verdict.mode, verdict.source = memory.mode, source
        verdict.escape_mode = memory.escape_mode if source == PD and memory.mode == EVADE else 0
        verdict.value = memory.value
        if verdict.unexpected:
            alarms[UNEXPECTED] = True
        elif rules.certify and not verdict.certified:
            alarms[UNCERTIFIED] = True


@kernel
def _review(
    start: int,
    stop: int,
    packed: Records,
    corners: Singles,
    neighbours: Singles,
    memories: Records,
    tracks: Floats,
    verdicts: Records,
    alarms: Floats,
    steps: Counts,
    states: Floats,
    queues: Floats,
) -> None:
    """Finish the verdicts with the states that the step, or a reset, led to."""
    rules, grids = packed[0], (corners, neighbours)
    for row in range(start, stop):
        memory, track, verdict = memories[row], tracks[row], verdicts[row]
        scene = states[row], queues[row]
        if steps[row] == 0:
            forget(memory)
            for step in range(rules.delay):
                vec.write(scene[1], step, 0, rules.dimensions, ZERO)
            verdict.intervened = verdict.unexpected = verdict.certified = memory.reviewed = False
            verdict.mode = verdict.source = verdict.escape_mode = 0
            alarms[STARTED] = True
        if not (memory.reviewed and _is_reviewed(rules, memory, track, scene)):
            verdict.unexpected |= _observe(rules, grids, memory, track, scene)
        if verdict.unexpected:
            verdict.certified, alarms[UNEXPECTED] = False, True
        verdict.value, memory.reviewed = memory.value, True


@functools.cache
def decider(no_tubes: bool, no_modes: bool) -> OnAllCores:
    """`_decide` for one set of argument types. A call then skips numba's look at them."""
    return OnAllCores(_decide, THREADED_FROM)


review = OnAllCores(_review, THREADED_FROM)
