"""The shield over a batch of craft, with what it remembers of each."""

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

# It has no padding, which numpy would copy slowly.
VERDICT = np.dtype(
    [
        ("intervened", "?"),
        ("certified", "?"),
        ("unexpected", "?"),
        ("nan", "?"),  # the proposal was not finite
        ("mode", "i1"),
        ("source", "i1"),
        ("escape_mode", "i2"),
        ("value", "f8"),
    ]
)


@inline
def _surprised(rules: Record, memory: Record, state: State) -> bool:
    """Whether the last step could not have led to `state`. If so, its escape is dropped."""
    predicted = vec.load(memory.predicted[0]), vec.load(memory.predicted[1])
    if not memory.watching or monitor.expected(rules.proof, predicted, state):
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
    steps: Any,
    states: Floats,
    actions: Floats,
    unit: float,
    valued: bool,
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
        verdict.unexpected = _surprised(rules, memory, state)
        x, y, z = vec.read(actions, row, 0, dimensions)
        verdict.nan = not (np.isfinite(x) and np.isfinite(y) and np.isfinite(z))
        action = ZERO if verdict.nan else vec.clip((x, y, z), rules.max_thrust / unit)
        wanted = vec.scale(action, unit)

        control, source = choose(tables, memory, state, wanted)

        if source != AGENT:
            action = control[0] / unit, control[1] / unit, control[2] / unit
        vec.write(actions, row, 0, dimensions, action)
        if not check.in_range(rules.proof, nodes, state):
            memory.steps = NO_ESCAPE
        predicted = hcw.advance(rules.step, state, control)
        vec.store(memory.predicted[0], predicted[0])
        vec.store(memory.predicted[1], predicted[1])
        # Past its own range the bound on the model error is void, and so is the prediction.
        memory.watching = memory.steps != NO_ESCAPE or rules.proof.speed_limit == np.inf
        verdict.intervened = verdict.nan or control != wanted
        verdict.certified = memory.steps != NO_ESCAPE
        verdict.mode, verdict.source = memory.mode, source
        verdict.escape_mode = memory.escape_mode if source == PD and memory.mode == EVADE else 0
        if valued:
            verdict.value = clearance.best(rules, corners, state)[0]


@kernel
def _review(
    start: int,
    stop: int,
    packed: Any,
    nodes: Any,
    corners: Any,
    memories: Any,
    verdicts: Any,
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
            verdict.intervened = verdict.unexpected = verdict.nan = False
            verdict.mode = verdict.source = verdict.escape_mode = 0
            verdict.certified = rules.certify and check.certified(rules.proof, nodes, state)
        verdict.unexpected |= _surprised(rules, memory, state)
        verdict.certified &= not verdict.unexpected
        verdict.value = clearance.best(rules, corners, state)[0]


_decide_all = on_all_cores(_decide, THREADED_FROM)
_review_all = on_all_cores(_review, THREADED_FROM)


class Supervisor:
    """Runs one shield for `count` craft. Its caller checks the arrays: C-ordered float64."""

    def __init__(self, shield: "Shield", count: int) -> None:
        self.tables, self.count = shield._tables, count
        self.memory, self.verdicts = np.zeros(count, MEMORY), np.zeros(count, VERDICT)
        self._running = np.ones(count, np.int64)
        self.reset()

    def reset(self, rows: Any = slice(None)) -> None:
        """Begin a new encounter in `rows`."""
        self.memory[rows] = 0
        self.memory["steps"][rows] = NO_ESCAPE

    def filter(self, estimates: Floats, controls: Floats) -> None:
        """Filter `controls`, in m/s², in place."""
        self.decide(self._running, estimates, controls, 1.0, True)

    def decide(
        self, steps: Any, estimates: Floats, actions: Floats, unit: float, valued: bool = False
    ) -> None:
        """Filter an env's `actions` in place, and begin anew where its `steps` are zero."""
        t = self.tables
        _decide_all(
            self.count, t.rules, t.nodes, t.corners, t.escapes, self.memory, self.verdicts,
            steps, estimates, actions, unit, valued,
        )  # fmt: skip

    def review(self, steps: Any, estimates: Floats) -> None:
        """See the states that an env reached. A second call changes nothing."""
        t = self.tables
        _review_all(
            self.count, t.rules, t.nodes, t.corners, self.memory, self.verdicts, steps, estimates
        )
