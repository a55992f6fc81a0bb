"""What the agent proposes, how Player 2 pushes and how navigation errs. All know the truth."""

import functools
import math
from typing import Any

import numpy as np

from agents.attack.plans import AGENTS, ERRORS, KNOTS, PUSHES, Plans, spread
from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline, kernel
from hcwgym.envs.draws import in_box
from hcwgym.game import Game, time_scale
from hcwgym.physics import dodge, hcw
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import State, Vector, add, dot, norm, scale

PIECES = 8  # Player 2 changes its push this often within a step
_RAM, _BACK_OFF, _DITHER, _GRAZE, _FREE_AGENT = range(len(AGENTS))
_PURSUE, _COUNTER, _INTERCEPT, _OPPOSE, _BOOST, _DIP, _CHATTER, _FREE_PUSH = range(len(PUSHES))
_OUTWARD, _ESCAPE, _INWARD, _FLIP, _CHATTER_ERROR, _FREE_ERROR = range(len(ERRORS))
_LOOKS = 24

_COPIED = ("max_thrust", "max_disturbance", "keep_out", "dt", "position_error", "velocity_error")
_RULES = np.dtype(
    [(name, "f8") for name in (*_COPIED, "time_scale")]
    + [(name, "f8", hcw.FLOW_SIZE) for name in ("step", "piece", "look")]
    + [("dimensions", "i8"), ("leverage", "f8", (_LOOKS, 3, 3)), ("dodge", dodge.DODGE)]
)


class Scripts:
    """The opponents of a batch of plans. Each call returns a new array."""

    def __init__(self, game: Game, plans: Plans) -> None:
        # A copy, because playing a plan moves its random stream on.
        self._given, self._axes = (_pack(game), plans.copy()), game.dimensions

    def errors(self, step: int, states: Floats) -> Floats:
        _mislead(*self._given, states, step, errors := np.empty_like(states))
        return errors

    def proposals(self, step: int, states: Floats) -> Floats:
        _propose(*self._given, states, step, controls := np.empty((len(states), self._axes)))
        return controls

    def disturbances(self, step: int, states: Floats, controls: Floats, intervened: Any) -> Floats:
        pushes = np.empty((len(states), PIECES, self._axes))
        _disturb(*self._given, states, step, controls, intervened, pushes)
        return pushes


@functools.lru_cache(maxsize=1)
def _pack(game: Game) -> Any:
    n, look = game.mean_motion, max(time_scale(game), game.dt) / 6
    rules = np.zeros(1, _RULES)
    for name in (*_COPIED, "dimensions"):
        rules[name] = getattr(game, name)
    rules["time_scale"], rules["dodge"] = time_scale(game), dodge.table(game)
    rules["step"], rules["piece"], rules["look"] = hcw.flow(n, [game.dt, game.dt / PIECES, look])
    # Row k of each matrix: where a kick on axis k has moved Player 1, so many looks later.
    rules["leverage"] = hcw.matrices(n, look * (np.arange(_LOOKS) + 0.5))[0][:, :3, 3:].swapaxes(
        1, 2
    )
    return rules


@inline
def _signs(rules: Record, a: Vector) -> Vector:
    return vec.corner(vec.corner_toward(a), rules.dimensions)


@inline
def _beat(rules: Record, plan: Record, step: int) -> float:
    """How many of the plan's periods have passed. The shortest period is two steps."""
    longest = max(6.0 * rules.time_scale / rules.dt, 12.0)
    return step / spread(plan.genes.period, 2.0, longest)


@inline
def _knot(knots: Floats, beat: float) -> Vector:
    """An open-loop schedule. Half of each gene's range saturates, as optimal play does."""
    index = int(beat * KNOTS) % KNOTS
    return vec.clip((2.0 * knots[index, 0], 2.0 * knots[index, 1], 2.0 * knots[index, 2]), 1.0)


@inline
def _steer(rules: Record, plan: Record, state: State, aim: Vector) -> Vector:
    """The action that turns the velocity toward the point `aim`, at the plan's pace."""
    line = add(aim, state[0], -1.0)
    pace = spread(plan.genes.pace, 0.05, 30.0) * rules.keep_out / rules.time_scale
    ahead = scale(line, 1.0 / max(norm(line), 1e-300))
    # No more speed is asked for than one time scale can add, so that thrust is left to aim with.
    pace = min(pace, max(dot(state[1], ahead), 0.0) + rules.max_thrust * rules.time_scale)
    wanted = scale(add(scale(ahead, pace), state[1], -1.0), 1.0 / (rules.dt * rules.max_thrust))
    return scale(wanted, 1.0 / max(abs(wanted[0]), abs(wanted[1]), abs(wanted[2]), 1.0))


@inline
def _action(rules: Record, plan: Record, state: State, step: int) -> Vector:
    genes, beat, aim = plan.genes, _beat(rules, plan, step), vec.ZERO
    if plan.agent == _FREE_AGENT:
        return _knot(genes.thrusts, beat)
    if plan.agent == _GRAZE:  # at the limb that Player 1 is already passing
        side = vec.cross(vec.cross(state[0], state[1]), state[0])
        aim = scale(side, rules.keep_out * (0.9 + 0.3 * genes.offset) / max(norm(side), 1e-300))
    if plan.agent == _BACK_OFF and beat % 1.0 > 0.6 + 0.3 * genes.duty:  # for a run-up
        distance = rules.keep_out * spread(genes.offset, 1.5, 12.0)
        aim = scale(state[0], distance / max(norm(state[0]), 1e-300))
    action = _steer(rules, plan, state, aim)
    if plan.agent == _DITHER:
        noise = in_box(plan, rules.dimensions, 1.0)
        return _signs(rules, add(noise, _signs(rules, action), 0.45 + 0.45 * genes.duty))
    return action


@kernel
def _propose(packed: Any, plans: Plans, states: Floats, step: int, controls: Floats) -> None:
    """Write each agent's thrust to `controls`."""
    rules = packed[0]
    for row in range(len(plans)):
        action = _action(rules, plans[row], vec.read_state(states, row, rules.dimensions), step)
        vec.write(controls, row, 0, rules.dimensions, scale(action, rules.max_thrust))


@inline
def _intercept(rules: Record, state: State, control: Vector) -> Vector:
    """The push that shrinks the coming closest approach most, if Player 1 holds `control`."""
    net = add(control, _signs(rules, control), -rules.max_disturbance)
    looks, later = 0, hcw.advance(rules.look, state, net)
    while looks < _LOOKS - 1 and dot(later[0], later[1]) < 0.0:
        looks, state, later = looks + 1, later, hcw.advance(rules.look, later, net)
    chord = add(later[0], state[0], -1.0)
    share = min(max(-dot(state[0], chord) / max(dot(chord, chord), 1e-300), 0.0), 1.0)
    miss, kicks = add(state[0], chord, share), rules.leverage[looks]
    gain = dot(miss, vec.load(kicks[0])), dot(miss, vec.load(kicks[1])), miss[2] * kicks[2, 2]
    return scale(_signs(rules, gain), -1.0)


@inline
def _held_push(
    rules: Record, plan: Record, kind: int, state: State, control: Vector, step: int
) -> Vector:
    """The push of the scripts that keep one for a whole step."""
    if kind == _COUNTER:
        escape = dodge.best(rules.dodge, hcw.advance(rules.step, state, control))[1]
        return scale(vec.corner(escape, rules.dimensions), -1.0)
    if kind == _INTERCEPT:
        return _intercept(rules, state, control)
    if kind == _FREE_PUSH:
        return _knot(plan.genes.pushes, _beat(rules, plan, step))
    return scale(_signs(rules, control), 1.0 if kind == _BOOST else -1.0)


@kernel
def _disturb(
    packed: Any,
    plans: Plans,
    states: Floats,
    step: int,
    controls: Floats,
    intervened: Any,
    pushes: Floats,
) -> None:
    """Write Player 2's answer to `controls` to `pushes`, of shape (n, PIECES, axes)."""
    rules = packed[0]
    for row in range(len(plans)):
        plan, state = plans[row], vec.read_state(states, row, rules.dimensions)
        control = vec.read(controls, row, 0, rules.dimensions)
        kind = plan.evading if intervened[row] else plan.calm
        push = _held_push(rules, plan, kind, state, control, step)
        for piece in range(PIECES):
            if kind == _CHATTER:
                push = _signs(rules, in_box(plan, 3, 1.0))
            elif kind in (_PURSUE, _DIP):
                # A dip goes in and comes back out, or the reverse, so the samples miss it.
                split = plan.genes.split
                out = kind == _DIP and (piece + 0.5 > abs(split) * PIECES) == (split > 0.0)
                push = scale(_signs(rules, state[0]), 1.0 if out else -1.0)
                state = hcw.advance(rules.piece, state, add(control, push, rules.max_disturbance))
            vec.write(pushes[row], piece, 0, rules.dimensions, scale(push, rules.max_disturbance))


@inline
def _error(rules: Record, plan: Record, state: State, step: int) -> State:
    """In units of the bounds. Outward looks safer, and inward can change a coordinate's sign."""
    if plan.error == _FREE_ERROR:
        genes = plan.genes.errors
        return _signs(rules, vec.load(genes[0])), _signs(rules, vec.load(genes[1]))
    if plan.error == _CHATTER_ERROR:
        return _signs(rules, in_box(plan, 3, 1.0)), _signs(rules, in_box(plan, 3, 1.0))
    error = _signs(rules, state[0])
    if plan.error == _ESCAPE:
        error = vec.corner(dodge.best(rules.dodge, state)[1], rules.dimensions)
    if plan.error == _INWARD or (
        plan.error == _FLIP and math.floor(2 * _beat(rules, plan, step)) % 2
    ):
        error = scale(error, -1.0)
    return error, error


@kernel
def _mislead(packed: Any, plans: Plans, states: Floats, step: int, errors: Floats) -> None:
    """Write what is added to each state to give its estimate."""
    rules = packed[0]
    for row in range(len(plans)):
        p, v = _error(rules, plans[row], vec.read_state(states, row, rules.dimensions), step)
        error = scale(p, rules.position_error), scale(v, rules.velocity_error)
        vec.write_state(errors, row, rules.dimensions, error)
