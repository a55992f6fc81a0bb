"""Whether a plan's tube keeps every constraint, between samples too.

A plan's *slack* is the least that any margin has to spare, and it passes if that is above zero.
Each margin is divided by what a step of thrust can do to it, so a slack is in m/s².
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hcwgym.constraints import Constraint, compiled, margins_of
from hcwgym.constraints.spot_checks import Witness, check_lipschitz, check_pairs
from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.core.lanes import on_stack
from hcwgym.physics import hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import State, Vector
from shields.backup.brake.plan import HOVER, KINDS, Plan, bill, leg, stalls, travel
from shields.backup.brake.tube import HELD, PIECES, TRACKING, WHOLE, radii

_ROWS = compiled.ROWS + 2  # a backup may add the range and the speed that its model holds for
CHECK = np.dtype(
    [
        ("law", TRACKING),
        ("count", "i8"),
        ("rows", compiled.ROW, _ROWS),
        ("weights", "f8", _ROWS),
        ("paid", "f8"),  # the steps after the first thrust that a plan's Δv must cover
    ]
)
# A `Plan` without its queue, for Python. Its kind is the index of its law, and the laws come
# in bands of `KINDS`, from the nearest out.
PLANS = np.dtype(
    [("start", "f8", (2, 3)), ("thrust", "f8", 3), ("age", "i8"), ("load", "f8"), ("kind", "i8")]
)
# In place of a constraint's index: the plan cannot stop and hover, or its tube leaves its band.
NO_REST, OUT_OF_BAND = -1, -2
_MARGINS = np.dtype([("last", "f8", _ROWS), ("floor", "f8", _ROWS)])
_NEARLY = 1 - 1e-9
_FARTHEST = 1e10  # m. From further out, rounding could hide a whole zone.
_AT_ONCE = 4096  # legs whose nodes go to a user's constraint in one call
Integers = Any
Loads = tuple[float, float]  # of the last leg, and of the present one


@inline
def _spare(first: Any, second: Any, stray: Any, tube: Any) -> Any:
    """What a margin keeps between two nodes, if the path can change it by `2 × stray` in all."""
    return np.minimum(np.minimum(first, second), 0.5 * (first + second) - stray) - tube


@inline
def _takes(row: Record, change: tuple[float, float]) -> float:
    """The most that a `change` of position and of velocity takes of a margin."""
    return row.lipschitz[0] * change[0] + row.lipschitz[1] * change[1]


@kernel
def _in_pieces(
    law: Record, row: Record, start: State, thrust: Vector, age: int, loads: Loads, stray: float
) -> float:
    least, before, flows = math.inf, compiled.margin(row, start), law.flows[int(age == HELD)]
    for piece in range(PIECES):
        after = compiled.margin(row, hcw.advance(flows[piece + 1], start, thrust))
        tube = _takes(row, radii(law, age, piece, loads))
        least, before = min(least, _spare(before, after, stray / PIECES, tube)), after
    return least


@kernel
def slack(check: Record, plan: Plan, margin: float, give_up: float) -> tuple[float, int, int]:
    """The plan's slack in the built-in constraints, its cause, and the legs that were walked.

    The nominal path must also keep `margin` metres at its samples, or as much as it starts with.
    The walk ends early once the slack is at or under `give_up`.
    """
    law, margins, state = check.law, on_stack(_MARGINS), plan[0]
    if not vec.norm1(state[0]) + law.dt * vec.norm1(state[1]) < _FARTHEST:
        return -law.max_thrust, NO_REST, 0
    for index in range(check.count):
        row = check.rows[index]
        margins.last[index] = first = compiled.margin(row, state)
        margins.floor[index] = min(row.lipschitz[0] * margin, _NEARLY * first)
    least, cause, age, load, step, left = math.inf, NO_REST, 0, plan[3], 0, law.legs
    while left > 0:
        before = load
        thrust, end, age, load = leg(law, plan, step, state, age, before)
        held, loads = int(age == HELD), (before, load)
        widest, way = radii(law, age, WHOLE, loads), travel(law, state, end, thrust, age)
        if law.sight < math.inf:
            farthest = 0.5 * (vec.norm(state[0]) + vec.norm(end[0]) + way[0])
            if not farthest + widest[0] < law.sight:
                return min(least, -law.max_thrust), OUT_OF_BAND, 0
        for index in range(check.count):
            row, weight = check.rows[index], check.weights[index]
            after, stray = compiled.margin(row, end), 0.5 * _takes(row, way)
            spare = _spare(margins.last[index], after, stray, _takes(row, widest))
            if not (spare > 0.0 or after * weight <= give_up):
                spare = _in_pieces(law, row, state, thrust, age, loads, stray)
            spare = min(spare, after - margins.floor[index]) * weight
            margins.last[index] = after
            if not spare >= least:
                least, cause = spare if spare == spare else -math.inf, index
        left -= held
        if not left or least <= give_up:
            return least, cause, step + 1
        if not held and stalls(law, plan, step, state, end):
            break
        state, step = end, step + 1
    return min(least, -law.max_thrust), NO_REST, 0


@inline
def nearest_band(packed: Any, index: int, position: Vector) -> int:
    """The law of the kind of `index`, in the first band from there on that holds `position`."""
    while index + KINDS < len(packed) and packed[index].law.sight < vec.norm(position):
        index += KINDS
    return index


@inline
def banded(
    packed: Any, index: int, plan: Plan, margin: float, give_up: float, widens: bool
) -> tuple[float, int, int, int]:
    """`slack` and its law: `index`, or if it `widens`, the first whose band holds the tube."""
    while True:
        least, cause, legs = slack(packed[index], plan, margin, give_up)
        if not (cause == OUT_OF_BAND and widens and index + KINDS < len(packed)):
            return least, cause, legs, index
        index += KINDS


@inline
def _plan(plans: Any, queues: Floats, row: int) -> Plan:
    plan = plans[row]
    return vec.load_state(plan.start), vec.load(plan.thrust), plan.age, plan.load, queues[row]


@kernel
def _slacks(
    packed: Any, plans: Any, queues: Floats, margin: float, give_up: float, out: Any
) -> None:
    for row in range(len(plans)):
        plan = _plan(plans, queues, row)
        index = nearest_band(packed, plans[row].kind, plan[0][0])
        out[0][row], out[1][row], out[2][row], index = banded(
            packed, index, plan, margin, give_up, True
        )
        check, plans[row].kind = packed[index], index
        out[3][row] = bill(check.law, plan, check.paid)[0] if check.paid else 0.0


@kernel
def _trace(packed: Any, plans: Any, queues: Floats, legs: Integers, own: Any, out: Any) -> None:
    """Write each leg's nodes, and what straying and the tube take of each of the `own` margins.

    With fewer than `PIECES` to a leg, only the nodes mean anything.
    """
    (nodes, strays, tubes), at = out, 0
    pieces = tubes.shape[1]
    for row in range(len(plans)):
        check, plan = packed[plans[row].kind], _plan(plans, queues, row)
        law, state, age, load = check.law, plan[0], 0, plan[3]
        for step in range(legs[row]):
            before = load
            thrust, end, age, load = leg(law, plan, step, state, age, before)
            flows, way = law.flows[int(age == HELD)], travel(law, state, end, thrust, age)
            for node in range(pieces + 1):
                there = hcw.advance(flows[node * (PIECES // pieces)], state, thrust)
                vec.put_state(nodes[at, node], 0, law.dimensions, there)
            for index in range(len(own)):
                rule = check.rows[own[index]]
                strays[at, 0, index] = 0.5 * _takes(rule, way) / PIECES
                for piece in range(pieces):
                    tubes[at, piece, index] = _takes(rule, radii(law, age, piece, (before, load)))
            state, at = end, at + 1


class Check:
    """The check of some constraints, users' own included, for batches of plans.

    Attributes:
        packed: A `CHECK` for each of the `laws`, for the kernel `slack`.
        users: The indices of the constraints that the kernel leaves out. They are spot-checked
            out to the `reach`, which is a distance and a speed.
        witness: Its `check` must come between any `assess` and the command that rests on it.
    """

    def __init__(
        self, laws: np.ndarray, constraints: Sequence[Constraint], reach: tuple[float, float]
    ) -> None:
        self.constraints, self.packed = tuple(constraints), np.zeros(len(laws), CHECK)
        self.users = [i for i, each in enumerate(constraints) if not compiled.is_compiled(each)]
        rows, dt = compiled.table(constraints, _ROWS), float(laws["dt"][0])
        self.packed["law"], self.packed["count"], self.packed["rows"] = laws, len(constraints), rows
        self.packed["weights"] = 1 / (rows["lipschitz"] @ [dt * dt, dt]).clip(1e-100)
        self._own, self._axes = [constraints[i] for i in self.users], int(laws["dimensions"][0])
        self.witness = Witness(self._own, self._axes, *reach)
        for constraint in self._own:
            check_lipschitz(constraint, self._axes, *reach)

    def assess(
        self, plans: Any, queues: Floats, margin: float = 0.0, give_up: float = -math.inf
    ) -> tuple[Floats, Integers, Floats]:
        """Each of the `PLANS`' slack, its cause, and its Δv. Each is moved to its band.

        `give_up` is that of `slack`.
        """
        slacks, burns = np.empty((2, len(plans)))
        causes, legs = np.empty((2, len(plans)), np.int64)
        _slacks(self.packed, plans, queues, margin, give_up, (slacks, causes, legs, burns))
        if not self.users:
            return slacks, causes, burns

        def lower(rows: Integers, spare: Floats) -> None:
            theirs = spare * self.packed["weights"][0, self.users]
            least, cause = theirs.min(axis=1), np.take(self.users, theirs.argmin(axis=1))
            causes[rows] = np.where(least < slacks[rows], cause, causes[rows])
            slacks[rows] = np.minimum(slacks[rows], least)

        # A user's constants need not hold where a built-in constraint is broken. An orbit is long,
        # and where it breaks theirs, the ends of its legs mostly show that.
        if len(rows := np.flatnonzero((slacks > 0) & (plans["kind"] % KINDS != HOVER))):
            ends = self._traced(plans[rows], queues[rows], legs[rows], 1)[0][:, 1]
            margins, begins = margins_of(self._own, ends), legs[rows].cumsum() - legs[rows]
            lower(rows, np.minimum.reduceat(margins.clip(-1e100, 1e100), begins))
        rows = np.flatnonzero(slacks > 0)
        while len(rows):
            fit = 1 + np.searchsorted(legs[rows].cumsum(), _AT_ONCE)
            some, rows = rows[:fit], rows[fit:]
            lower(some, self._users(plans[some], queues[some], legs[some], margin))
        return slacks, causes, burns

    def _traced(self, plans: Any, queues: Floats, legs: Integers, pieces: int) -> Any:
        total, count = int(legs.sum()), len(self.users)
        nodes = np.empty((total, pieces + 1, 2 * self._axes))
        out = nodes, np.empty((total, 1, count)), np.empty((total, pieces, count))
        _trace(self.packed, plans, queues, legs, np.array(self.users), out)
        return out

    def _users(self, plans: Any, queues: Floats, legs: Integers, margin: float) -> Floats:
        """(plans, users' constraints): the least that each margin has to spare."""
        nodes, stray, tube = self._traced(plans, queues, legs, PIECES)
        margins = margins_of(self._own, nodes).clip(-1e100, 1e100)
        self.witness.note(nodes.reshape(-1, nodes.shape[2]), margins.reshape(-1, len(self._own)))
        first, second = margins[:, :-1], margins[:, 1:]
        # The path itself is one more spot check. A margin that is NaN has only failed.
        steep = np.abs(np.diff(margins.clip(0), axis=1)) > 2.001 * stray
        if steep.any():
            for index, constraint in enumerate(self._own):
                at = steep[..., index] & (np.minimum(first, second)[..., index] > -1e100)
                pairs = nodes[:, :-1][at], nodes[:, 1:][at], first[at, index], second[at, index]
                if at.any():
                    check_pairs(constraint, *pairs)
        spare = getattr(_spare, "py_func", _spare)(first, second, stray, tube).min(axis=1)
        begins = np.cumsum(legs) - legs
        floor = np.minimum(
            self.packed["rows"]["lipschitz"][0, self.users, 0] * margin,
            _NEARLY * margins[begins, 0],
        )
        kept = np.minimum.reduceat(margins[:, -1], begins) - floor
        return np.minimum(np.minimum.reduceat(spare, begins), kept)
