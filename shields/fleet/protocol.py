"""The fleet's shield. It runs every craft's program, for any number of fleets of one size."""

import copy
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.core.jit import OnAllCores, Record, kernel
from hcwgym.envs.batch import check_size
from hcwgym.envs.kernels import THREADED_FROM, Flags
from hcwgym.game import Game, as_game, as_numbers, delta_v
from hcwgym.physics import cells, delay, hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.cells import Indices
from hcwgym.tasks.fleet import check_fleet
from shields.backup.brake.check import PLANS, Check
from shields.backup.brake.plan import HOVER, PARK, brake, holds
from shields.backup.brake.tube import AGES, ANY_LOAD
from shields.fleet import craft as program
from shields.fleet import plans
from shields.fleet.craft import MEMORY, MESSAGE
from shields.fleet.plans import NODES
from shields.shield import checked_queue, checked_tank

VERDICT = np.dtype(
    [("intervened", "?"), ("certified", "?"), ("unexpected", "?"), ("safe_for", "f8")], align=True
)
MAX_LINKS = 4096**2  # pairs of craft, where each craft heeds every other
_NO_HOVER, _TOO_FAST, _DRIFTS, _BREAKS, _TOO_DEAR, _MEETS = range(1, 7)
_FAULTS = {
    _NO_HOVER: "cannot hover there: the orbit pulls harder than it can thrust. Keep |y| under "
    "{height:,.0f} m, and |z| under three times that.",
    _TOO_FAST: "cannot hover within {longest:,.0f} m and {steps} steps. Start it slower.",
    _DRIFTS: "cannot park within {longest:,.0f} m and {steps} steps. Start it nearer to a closed "
    "orbit, on which vx = −2·mean_motion·y.",
    _BREAKS: "cannot {verb} within the constraints. Start it slower, or farther inside.",
    _TOO_DEAR: "lacks the fuel to {verb}. Give it more, or start it slower.",
    _MEETS: "would come too close if both began to {verb} now: the shield needs {apart:,.1f} m. "
    "Start them slower, or farther apart.",
}
_CROWDED = f" Or fly fewer: craft can park only if all fleets make at most {MAX_LINKS:,} pairs."
_ROUNDING = 1e-9  # of full thrust: a smaller change is no override
_WAITING = -1  # the step count of a craft that has yet to begin
_DEEP = NODES + AGES  # a queue that is so long holds any course, and leaves no step an early tube


class FleetDecision(NamedTuple):
    """What `FleetShield.filter` decided, with one row for each craft."""

    control: Floats  # the thrust to command, m/s²
    intervened: Flags
    certified: Flags  # it has kept to its tube and paid since the reset. Two such craft stay apart.
    unexpected: Flags  # it is outside that tube now, which the game's bounds do not allow
    safe_for: Floats  # the seconds after this step for which it can pay, whatever its agent does


class Post(NamedTuple):
    """One round of messages. Craft i's inbox is `senders[first[i] : first[i + 1]]`."""

    air: Any
    first: Indices
    senders: Indices
    silence: Floats


class FleetShield:
    """Keeps `craft` equal craft `game.keep_out` apart, and each within the game's constraints.

    States are (craft, state size) estimates, relative to the reference orbit. See
    docs/tasks/fleet.md, and docs/proof-fleet.md for the proof.
    """

    def __init__(self, game: Game, craft: int) -> None:
        self.game = as_game(game)
        self._protocol = Protocol(self.game, craft)
        self.craft = self._protocol.craft

    @property
    def spacing(self) -> float:
        """How far apart the plans keep, m: those that are flown, or else those that come first."""
        me, parks = self._protocol.memory[0], self.game.fuel is not None and self._protocol.can_park
        kind = me["kind"] if me["steps"] != _WAITING else PARK if parks else HOVER
        return float(self._protocol.agreed(kind)["apart"])

    def is_certified(self, states: ArrayLike) -> bool:
        """Whether a new fleet may start here: if all hover, or all park, they keep every rule."""
        return not self._protocol.first_plans(self._states(states))[2]

    def filter(
        self, states: ArrayLike, controls: ArrayLike, heard: ArrayLike | None = None
    ) -> FleetDecision:
        """Decide each craft's thrust, given the proposed `controls` in m/s². Call it once a step.

        The first call refuses a start that is not certified. `heard[i, j]` says whether craft i got
        craft j's message, and by default all arrive.
        """
        states, protocol, pairs = self._states(states), self._protocol, (self.craft, self.craft)
        controls = checks.shaped("The controls", controls, (self.craft, self.game.dimensions))
        if heard is not None:
            given, heard = np.asarray(heard), np.array(heard, np.bool_, order="C")
            if given.shape != pairs or not (given == heard).all():
                raise ValueError(
                    f"heard must be {pairs} booleans, with heard[i, j] true if craft i got craft "
                    f"j's message. Got {given.dtype} of shape {given.shape}."
                )
        controls = protocol.step(states, controls, heard)
        protocol.warn()
        return FleetDecision(
            controls, *(protocol.verdicts[x].copy() for x in FleetDecision._fields[1:])
        )

    def reset(self, *, fuel: ArrayLike | None = None, queue: ArrayLike | None = None) -> None:
        """Forget every plan and message. The next call of `filter` is a start.

        In mid-flight, give each craft's `fuel` and `queue`, as for `Shield.reset`.
        """
        game, craft, given = self.game, self.craft, dict[str, Any]()
        if fuel is not None:
            given["fuel"] = checks.shaped("fuel", fuel, (craft,))
            for each in given["fuel"].tolist():
                checked_tank(game, "fuel", each)
        if queue is not None:
            queues = checks.shaped("queue", queue, (craft, game.delay, game.dimensions))
            given["queues"] = [checked_queue(game, each) for each in queues]
        self._protocol.reset(**given)

    def _states(self, states: ArrayLike) -> Floats:
        array = checks.states(states, self.game.dimensions)
        if array.shape[:-1] != (self.craft,):
            raise ValueError(
                f"Give one state for each of the {self.craft} craft, got shape {array.shape}."
            )
        return array

    def __repr__(self) -> str:
        return f"FleetShield({self.game!r}, craft={self.craft})"


class Protocol:
    """`fleets` times `craft` craft, of which each run of `craft` rows is one fleet.

    Attributes:
        terms: For each kind of plan. Ask `agreed` first, since those of parking are slow to make.
        air, last: This step's messages, and the last step's as they were delivered.
        queues: The commands that have yet to act.
        traces: What each craft remembers of each other. None while every message arrives.
        verdicts: What the last step decided for each craft.
    """

    def __init__(self, game: Game, craft: int, fleets: int = 1) -> None:
        self.game, self.craft = game, check_fleet(game, craft)
        check_size(count := self.craft * fleets, 6 * MESSAGE.itemsize)
        self.terms, self._checks = plans.terms_of(game, HOVER).repeat(2), dict[int, Check]()
        self.agreed(HOVER)
        self.can_park = game.mean_motion > 0 and count * self.craft <= MAX_LINKS
        self.memory, self.verdicts = np.zeros(count, MEMORY), np.zeros(count, VERDICT)
        self.queues = np.zeros((count, game.delay, game.dimensions))
        self.air, before = np.zeros((2, count), MESSAGE)
        self.air["sender"] = before["sender"] = np.arange(count) % self.craft
        self.last = Post(before, np.zeros(count + 1, int), np.zeros(0, int), np.zeros(count))
        self.traces: Floats | None = None
        self._warned = False
        self.reset()

    def agreed(self, kind: int) -> Record:
        """The terms of plans of that `kind`."""
        game = self.game
        if self.terms["tube"]["kind"][kind] != kind:
            self.terms[kind] = plans.terms_of(game, kind)[0]
        if game.constraints and kind not in self._checks:
            law, reach = self.terms["tube"][[kind]], float(self.terms["longest"][HOVER])
            law["delay"] = _DEEP
            region = reach * self.craft**0.5, (game.max_thrust * reach) ** 0.5
            self._checks[kind] = Check(law, game.constraints, region)
        return self.terms[kind]

    def first_plans(
        self, states: Floats, fuel: Any = None, queues: Any = None, kind: int | None = None
    ) -> tuple[Any, Any, str]:
        """The first memories and messages of whole fleets at `states`, and why they may not start.

        A fleet parks if it has tanks, or if one of its craft is moving on a closed orbit. Otherwise
        it hovers. If that fails it tries the other kind of plan, unless a `kind` is given.
        """
        game, craft, count = self.game, self.craft, len(states)
        memory, air = np.zeros(count, MEMORY), np.zeros(count, MESSAGE)
        queues = np.zeros((count, *self.queues.shape[1:])) if queues is None else queues
        fuel = as_numbers(game)["fuel"] if fuel is None else fuel
        memory["fuel"] = fuel / self.terms["waste"][HOVER] - delta_v(game, queues).sum(axis=1)
        either = kind is None and self.can_park
        memory["kind"] = self._of_fleets(_suits_parking(game, states)) if either else kind or HOVER
        kinds, faults = memory["kind"].copy(), self._faults(states, queues, memory, air)
        failed = np.flatnonzero(self._of_fleets(faults[:, 0] > 0))
        if either and len(failed):
            others = memory[failed], air[failed]
            others[0]["kind"] ^= 1
            again = self._faults(states[failed], queues[failed], *others)
            (memory[failed], air[failed]), failed = others, failed[self._of_fleets(again[:, 0] > 0)]
        if not len(failed):
            return memory, air, ""
        row = failed[faults[failed, 0] > 0][0]
        (fault, other), terms, first = faults[row], self.terms[kinds[row]], row - row % craft
        try:
            cells.refuse_close(states[first:][:craft], craft, terms["apart"], "the shield needs")
        except ValueError as error:
            return memory, air, str(error)
        who = f" and craft {other}" if fault == _MEETS else f", at {states[row].tolist()},"
        words = {name: terms[name] for name in ("longest", "apart")} | {
            "height": terms["tube"]["limit"] / max(3 * game.mean_motion**2, 1e-100),
            "steps": NODES - 1 - game.delay,
            "verb": "park" if kinds[row] == PARK else "brake and hover",
        }
        why = f"Craft {row % craft}{who} {_FAULTS[fault].format(**words)}"
        return memory, air, why + _CROWDED * (game.mean_motion > 0 and not self.can_park)

    def _of_fleets(self, flags: Flags) -> Any:
        """For each craft, whether any of its fleet is flagged."""
        return flags.reshape(-1, self.craft).any(axis=1).repeat(self.craft)

    def _faults(self, states: Floats, queues: Floats, memory: Any, air: Any) -> Any:
        """Lay the first plans. For each craft: what is wrong, if anything, and with which other."""
        faults, kinds = np.zeros((len(states), 2), np.int64), memory["kind"]
        for kind in np.unique(kinds).tolist():
            self.agreed(kind)
        _first_plans(self.terms, states, queues, memory, air, faults)
        if self._checks and len(rows := np.flatnonzero(faults[:, 0] == 0)):
            thrusts = np.zeros((len(rows), _DEEP + 1, 3))
            thrusts[:, _DEEP - self.game.delay : -1, : self.game.dimensions] = queues[rows]
            thrusts[:, -1], starts = air["thrust"][rows], air["nominal"][rows]
            faults[rows[~self._keep(kinds[rows], starts, thrusts, self.game.delay)], 0] = _BREAKS
        sound = ~self._of_fleets(faults[:, 0] > 0)
        radii = np.where(sound, air["committed"]["length"] + self.terms["apart"][kinds], 0.0)
        _conflicts(self.terms, memory, air, *cells.neighbours(states, radii, self.craft), faults)
        faults[:, 1] %= self.craft
        return faults

    def _keep(self, kinds: Indices, starts: Floats, thrusts: Floats, early: Any) -> Flags:
        """Whether the plans that fly their last `1 + early` `thrusts` keep the constraints."""
        given, kept = np.zeros(len(starts), PLANS), np.zeros(len(starts), np.bool_)
        given["start"], given["thrust"] = starts, thrusts[:, -1]
        given["age"], given["load"] = _DEEP - early, ANY_LOAD
        for kind, check in self._checks.items():
            if len(rows := np.flatnonzero(kinds == kind)):
                kept[rows] = check.assess(given[rows], thrusts[rows])[0] > 0
                if check.users:
                    check.witness.check()
        return kept

    def reset(self, rows: Any = slice(None), fuel: Any = None, queues: Any = 0.0) -> None:
        """Have the whole fleets in `rows` begin anew. By default, their tanks are full."""
        self.memory["steps"][rows], self.queues[rows] = _WAITING, queues
        self.memory["fuel"][rows] = as_numbers(self.game)["fuel"] if fuel is None else fuel

    def begin(self, estimates: Floats) -> None:
        """Start the fleets that were reset, each craft with the plan to brake."""
        if len(rows := (self.memory["steps"] == _WAITING).nonzero()[0]):
            known = estimates[rows], self.memory["fuel"][rows], self.queues[rows]
            memory, _, refusal = self.first_plans(*known)
            if refusal:
                raise ValueError(refusal)
            self.memory[rows], self.verdicts[rows] = memory, (False, True, False, 0.0)
            self.verdicts["safe_for"][rows] = memory["covers"] * self.game.dt

    def save(self) -> dict[str, Any]:
        """Its attributes as they are before a step, which writes to `air`, and not to `last`."""
        changing = "memory", "queues", "verdicts", "traces"
        return vars(self) | {name: copy.copy(vars(self)[name]) for name in changing}

    def step(self, estimates: Floats, wanted: Floats, heard: Any = None) -> Floats:
        """The thrusts to command, m/s². `heard` is (count, craft), or None if none is lost."""
        estimates, wanted = np.ascontiguousarray(estimates), np.ascontiguousarray(wanted)
        self.begin(estimates)
        # The order changes no decision. Taken along the orbit, neighbours are still in the cache.
        order = estimates[:, 0].reshape(-1, self.craft).argsort(axis=1)
        rows = (order + np.arange(0, len(estimates), self.craft)[:, None]).ravel()
        self._announce(rows, estimates, wanted)
        post, most = self.deliver(heard), self.game.max_thrust
        controls = wanted.clip(-most, most)
        batch = self.memory, self.air, self.verdicts
        _decide_all[len(rows)](self.terms, rows, batch, post, controls)
        if self.game.delay:
            delay.shift_all(self.queues, controls)
        self.air, self.last = self.last.air, post._replace(air=self.air)
        return controls

    def _announce(self, rows: Indices, estimates: Floats, wanted: Floats) -> None:
        """Constraints may be a user's numpy, so they are checked here, and a craft tries again."""
        air, memory, given = self.air, self.memory, (estimates, self.queues, wanted)
        memory["trial"] = 0
        while len(rows):
            _announce_all[len(rows)](self.terms, rows, memory, given, self.last, air)
            if not self._checks:
                return
            rows = rows[air["rank"][rows] >= 0]
            course = air["courses"][rows, 1]
            early = course["held"] + course["coasted"]
            held = np.arange(_DEEP + 1) <= _DEEP - course["coasted"][:, None]
            thrusts = held[..., None] * course["thrust"][:, None]
            thrusts[np.arange(len(rows)), _DEEP - early] = air["thrust"][rows]
            rows = rows[~self._keep(memory["kind"][rows], air["nominal"][rows], thrusts, early)]
            memory["trial"][rows] += 1

    def deliver(self, heard: Any) -> Post:
        """This step's messages, as each craft gets them, less those from too far off to matter."""
        air, before, memory, count = self.air, self.last.air, self.memory, len(self.air)
        lengths = air["committed"]["length"], air["candidate"]["length"] * (air["rank"] >= 0)
        # A quarter more brings in those that the next step's proposal should look out for.
        radii = 1.25 * (np.maximum(*lengths) + self.terms["apart"][memory["kind"]] / 2)
        states = np.ascontiguousarray(air["nominal"]).reshape(-1, 6)
        post = Post(air, *cells.neighbours(states, radii, self.craft), np.full(count, np.inf))
        if heard is None:
            self.traces = None
            return post
        if self.traces is None:  # so every message of the last step arrived
            check_links(count, self.craft)
            self.traces, every = np.zeros((count, self.craft, 2)), np.ones_like(heard)
            program.listen(self.terms, before, before, memory, every, self.traces, post.silence)
        program.listen(self.terms, air, before, memory, heard, self.traces, post.silence)
        _drop(heard, post.first, post.senders)
        return post

    def warn(self) -> None:
        """Say once that a craft has left its tube."""
        if not self._warned and self.verdicts["unexpected"].any():
            self._warned = True
            warnings.warn(
                f"Craft {self.verdicts['unexpected'].argmax() % self.craft} is farther from its "
                "plan than the game's pushes and errors allow. It steers back, and no craft is "
                "sure to miss it until the next reset. Check the game's bounds, fly the controls "
                "that the shield returns, and call reset between episodes.",
                stacklevel=3,
            )


def check_links(count: int, craft: int) -> None:
    """Refuse lost messages among more craft than there is memory for."""
    if count * craft > MAX_LINKS:
        raise ValueError(
            f"Where messages can be lost, each craft keeps track of every other, and {count:,} "
            f"craft in fleets of {craft:,} make over {MAX_LINKS:,} pairs. Fly fewer: one such "
            f"fleet can have {math.isqrt(MAX_LINKS):,} craft."
        )


def _suits_parking(game: Game, states: Floats) -> Flags:
    """Whether each craft has a tank, or else is clearly moving, and on a closed orbit."""
    n, axes = game.mean_motion, game.dimensions
    speeds = np.linalg.norm(states[:, axes:], axis=1) - math.sqrt(axes) * game.velocity_error
    drifts = np.abs(states[:, axes] + 2 * n * states[:, 1])
    closed = drifts <= 0.05 * speeds + game.velocity_error + 2 * n * game.position_error
    return np.asarray((closed & (speeds > 0)) | (game.fuel is not None))


@kernel
def _first_plans(
    packed: Any, states: Floats, queues: Floats, memory: Any, air: Any, faults: Any
) -> None:
    for row in range(len(states)):
        me, message = memory[row], air[row]
        terms, plan = packed[me.kind], message.committed
        start = vec.read_state(states, row, terms.dimensions)
        fits, nominal = plans.lay_first(terms, start, queues[row], plan)
        thrust = brake(terms.tube, nominal)
        vec.store_state(me.nominal, nominal)
        vec.store_state(message.nominal, start)
        vec.put(message.thrust, 0, 3, thrust)
        me.covers = program.lasts(terms, me.fuel, thrust, plan)
        if not fits and me.kind == PARK:
            faults[row, 0] = _DRIFTS
        elif not fits:
            faults[row, 0] = _TOO_FAST if holds(terms.tube, (start[0], vec.ZERO)) else _NO_HOVER
        elif not me.covers >= 1.0:
            faults[row, 0] = _TOO_DEAR


@kernel
def _conflicts(
    packed: Any, memory: Any, air: Any, first: Indices, others: Indices, faults: Any
) -> None:
    for row in range(len(air)):
        terms = packed[memory[row].kind]
        for other in others[first[row] : first[row + 1]]:
            if faults[row, 0] or faults[other, 0]:
                continue
            if not plans.keep_apart(terms, air[row].committed, air[other].committed, 0):
                faults[row, 0], faults[row, 1] = _MEETS, other


@kernel
def _announce(
    start: int, stop: int, packed: Any, rows: Indices, memory: Any, given: Any, last: Post, air: Any
) -> None:
    (estimates, queues, wanted), first = given, last.first
    for row in rows[start:stop]:
        me = memory[row]
        terms = packed[me.kind]
        axes, inbox = terms.dimensions, last.senders[first[row] : first[row + 1] if me.steps else 0]
        estimate, wish = vec.read_state(estimates, row, axes), vec.read(wanted, row, 0, axes)
        for step in range(queues.shape[1]):
            estimate = hcw.advance(terms.step, estimate, vec.read(queues[row], step, 0, axes))
        program.announce(terms, me, estimate, wish, (last.air, inbox), air[row])


@kernel
def _decide(
    start: int, stop: int, packed: Any, rows: Indices, batch: Any, post: Post, controls: Floats
) -> None:
    """`controls` come in as wanted, and go out as decided."""
    memory, sent, verdicts = batch
    for row in rows[start:stop]:
        me, verdict = memory[row], verdicts[row]
        terms, inbox = packed[me.kind], post.senders[post.first[row] : post.first[row + 1]]
        command = program.decide(terms, me, sent[row], post.air, inbox, post.silence[row])
        change = vec.add(command, vec.read(controls, row, 0, terms.dimensions), -1.0)
        vec.write(controls, row, 0, terms.dimensions, command)
        verdict.intervened = not vec.norm1(change) <= _ROUNDING * terms.max_thrust
        verdict.unexpected = me.strayed and not me.dry
        verdict.certified = verdict.certified and not (me.strayed or me.dry)
        verdict.safe_for = me.covers * terms.tube.dt if verdict.certified else 0.0


_announce_all, _decide_all = (OnAllCores(each, THREADED_FROM) for each in (_announce, _decide))


@kernel
def _drop(heard: Any, first: Indices, senders: Indices) -> None:
    """Take the lost messages out of the inboxes."""
    kept, start = 0, 0
    for row in range(len(heard)):
        for at in range(start, first[row + 1]):
            senders[kept] = senders[at]
            kept += heard[row, senders[at] % heard.shape[1]]
        start, first[row + 1] = first[row + 1], kept
