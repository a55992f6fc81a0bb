"""The shield over a batch of craft, with what it remembers of each."""

import itertools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel, on_all_cores
from hcwgym.envs.kernels import OVER, THREADED_FROM
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import ZERO, State
from shields.automaton import EVADE
from shields.control import clearance
from shields.control.choice import AGENT, MEMORY, PD, choose, forget
from shields.proof import check, monitor
from shields.proof.check import NO_ESCAPE

if TYPE_CHECKING:
    from shields.shield import Shield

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
NAN, UNEXPECTED = range(2)  # the alarms, which any craft can raise
_WARNINGS = (
    "An action held NaN or infinity, and the shield replaced it with a safe one. "
    "Check whether the policy has diverged.",
    "The shield met a state that the last step could not have reached, and dropped its stored "
    "escape. The guarantee does not cover such a step: was the state set by hand?",
)


@inline
def _see(rules: Record, corners: Any, memory: Record, state: State) -> bool:
    """Take in a state. True if the last step could not have led to it: its escape is dropped."""
    if state != vec.load_state(memory.seen):
        vec.store_state(memory.seen, state)
        memory.value, memory.optimal = clearance.best(rules, corners, state)
    if not memory.watching or monitor.expected(
        rules.proof, vec.load_state(memory.predicted), state
    ):
        return False
    forget(memory)
    return True


@kernel
def _decide(
    start: int,
    stop: int,
    packed: Any,
    nodes: Any,
    corners: Any,
    escapes: Any,
    memories: Any,
    verdicts: Any,
    alarms: Any,
    steps: Any,
    states: Floats,
    actions: Floats,
    unit: float,
) -> None:
    """Filter `actions`, which are thrusts in multiples of `unit`, in place."""
    rules = packed[0]
    dimensions, tables = rules.dimensions, (rules, nodes, corners, escapes)
    for row in range(start, stop):
        memory, verdict = memories[row], verdicts[row]
        if steps[row] == OVER:
            verdict.intervened = False
            continue
        if steps[row] == 0:
            forget(memory)
        state = vec.read_state(states, row, dimensions)
        verdict.unexpected = _see(rules, corners, memory, state)
        x, y, z = vec.read(actions, row, 0, dimensions)
        action = vec.clip((x, y, z), rules.max_thrust / unit)
        nan = not (np.isfinite(x) and np.isfinite(y) and np.isfinite(z))
        if nan:
            action, alarms[NAN] = ZERO, True
        wanted = vec.scale(action, unit)

        control, source = choose(tables, memory, state, wanted)

        if source != AGENT:
            action = control[0] / unit, control[1] / unit, control[2] / unit
        vec.write(actions, row, 0, dimensions, action)
        if not check.in_range(rules.proof, nodes, state):
            memory.steps = NO_ESCAPE
        vec.store_state(memory.predicted, hcw.advance(rules.step, state, control))
        # Past its own range the bound on the model error is void, and so is the prediction.
        memory.watching = memory.steps != NO_ESCAPE or rules.proof.speed_limit == np.inf
        verdict.intervened = nan or control != wanted
        verdict.certified = memory.steps != NO_ESCAPE
        verdict.mode, verdict.source = memory.mode, source
        verdict.escape_mode = memory.escape_mode if source == PD and memory.mode == EVADE else 0
        verdict.value = memory.value


@kernel
def _review(
    start: int,
    stop: int,
    packed: Any,
    nodes: Any,
    corners: Any,
    memories: Any,
    verdicts: Any,
    alarms: Any,
    steps: Any,
    states: Floats,
) -> None:
    """Finish the verdicts with the states that the step, or a reset, led to."""
    rules = packed[0]
    for row in range(start, stop):
        memory, verdict = memories[row], verdicts[row]
        state = vec.read_state(states, row, rules.dimensions)
        if steps[row] == 0:
            forget(memory)
            verdict.intervened = verdict.unexpected = False
            verdict.mode = verdict.source = verdict.escape_mode = 0
            verdict.certified = rules.certify and check.certified(rules.proof, nodes, state)
        verdict.unexpected |= _see(rules, corners, memory, state)
        if verdict.unexpected:
            verdict.certified, alarms[UNEXPECTED] = False, True
        verdict.value = memory.value


_decide_all = on_all_cores(_decide, THREADED_FROM)
_review_all = on_all_cores(_review, THREADED_FROM)


class Supervisor:
    """Runs one shield for `count` craft. Its caller checks the arrays: C-ordered float64."""

    def __init__(self, shield: "Shield", count: int) -> None:
        self.tables, self.count = shield._tables, count
        self.memory = np.zeros(count, MEMORY)
        self.verdicts: Any = np.zeros(count, VERDICT)
        self.alarms = np.zeros(2, np.bool_)
        self._running = np.ones(count, np.int64)
        self.reset()

    def reset(self, rows: Any = slice(None)) -> None:
        """Begin a new encounter in `rows`."""
        self.memory[rows] = 0
        self.memory["steps"][rows], self.memory["seen"][rows] = NO_ESCAPE, np.nan

    def filter(self, estimates: Floats, controls: Floats) -> None:
        """Filter `controls`, in m/s², in place."""
        self.decide(self._running, estimates, controls, 1.0)

    def decide(self, steps: Any, estimates: Floats, actions: Floats, unit: float) -> None:
        """Filter an env's `actions` in place, and begin anew where its `steps` are zero."""
        t = self.tables
        _decide_all(
            self.count, t.rules, t.nodes, t.corners, t.escapes, self.memory, self.verdicts,
            self.alarms, steps, estimates, actions, unit,
        )  # fmt: skip

    def review(self, steps: Any, estimates: Floats) -> None:
        """See the states that an env reached. A second call changes nothing."""
        t = self.tables
        _review_all(
            self.count, t.rules, t.nodes, t.corners, self.memory, self.verdicts, self.alarms,
            steps, estimates,
        )  # fmt: skip

    def warn(self) -> None:
        """Turn the alarms into warnings, at the line that called the shield."""
        raised = self.alarms.tolist()
        if True in raised:
            self.alarms[:] = False
            for message in itertools.compress(_WARNINGS, raised):
                warnings.warn(message, stacklevel=3)
