"""A model predictive safety filter: the nearest thrust from which a safe plan goes on.

A plan is a thrust for each of a few blocks of steps. Every push within the game's bounds keeps
the craft in a box round the plan's path. Over each stretch of time, that box must stay behind a
plane that touches the keep-out. The planes are taken from a plan in hand, which makes the problem
a QP. The terminal set holds the states that move away from every object, whatever it has done.
"""

import itertools
import math
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, time_scale
from hcwgym.physics import hcw

_HORIZON = 3.0  # time scales of the game
_STRETCHES, _BLOCKS = 24, 8
_ROUNDS = 3  # at most so many QPs a step
_SMOOTHING = 1e-4  # the weight on later thrusts, which makes the QP strictly convex
_SPARE = 1e-5  # keep-out radii, for the solver's tolerance


class _Fit(NamedTuple):
    """How some plans clear the objects."""

    planes: Floats  # unit normals: (plans, objects, stretches, axes)
    slacks: Floats  # of each constraint, m: (plans, objects, 2 · stretches + 1)


class Predictive:
    """One env's filter. With no solution it goes on with its last plan.

    Args:
        horizon: How many steps a plan covers. By default, three times as long as a dodge takes.
        buffer: Added to the keep-out radius, m, beyond the allowance for the path's bend.
        robust: Whether to allow for the objects' pushes.
    """

    def __init__(
        self, game: Game, horizon: int | None = None, buffer: float = 0.0, robust: bool = True
    ) -> None:
        if horizon is None:
            horizon = max(math.ceil(_HORIZON * time_scale(game) / game.dt), 4)
        self.game, self.horizon = game, checks.count("horizon", horizon, least=2)
        self.radius = game.keep_out + checks.number("buffer", buffer, zero=True)
        axes, delay, steps = game.dimensions, game.delay, game.delay + self.horizon
        nodes, self._blocks = delay + _spread(horizon, _STRETCHES), _spread(horizon, _BLOCKS)
        kept = [i for i in range(6) if i % 3 < axes]
        phi, gamma = hcw.matrices(game.mean_motion, game.dt * np.arange(steps + 1))
        self._free = phi[np.ix_(nodes, kept, kept)]
        # What a unit acceleration in each step adds to the state at each node.
        pulses = np.diff(gamma[:, kept, :axes], axis=0, prepend=0.0)
        forced = pulses[np.maximum(nodes[:, None] - np.arange(steps), 0)]
        self._forced = game.max_thrust * forced.transpose(0, 2, 1, 3).copy()  # node, state, step
        self._blocked = np.add.reduceat(self._forced[:, :, delay:], self._blocks[:-1], axis=2)
        pushes = np.array([game.max_disturbance] + [game.neighbour_disturbance] * game.neighbours)
        pushes = checks.flag("robust", robust) * pushes + game.thrust_error * game.max_thrust
        errors = np.repeat([game.position_error, game.velocity_error], axes)
        self._widths = pushes[:, None, None] * np.abs(forced).sum(axis=(1, 3))
        self._widths += np.abs(self._free) @ errors  # object, node, state
        self._sag = (game.dt * np.diff(nodes)) ** 2 / 8  # from its chord, for a unit acceleration
        self._corners = np.array(list(itertools.product((1.0, -1.0), repeat=axes)))
        self._corners = self._corners[:, None].repeat(self.horizon, axis=1)
        self.reset()

    def reset(self) -> None:
        self.plan: Floats | None = None  # the thrusts from the next step on, in [-1, 1]
        self.infeasible = False

    def filter(self, state: Floats, control: Floats, queue: Floats | None = None) -> Floats:
        game, limit = self.game, self.game.max_thrust
        wanted = np.clip(control / limit, -1.0, 1.0)
        unforced = np.einsum("nij,oj->oni", self._free, state.reshape(-1, 2 * game.dimensions))
        if queue is not None and game.delay:
            unforced += np.tensordot(self._forced[:, :, : game.delay], queue / limit)
        seeds = self._corners
        if self.plan is not None:
            seeds = np.concatenate([self.plan[None], seeds])
        hopeful = seeds.copy()
        hopeful[:, 0] = wanted
        least = self._fit(unforced, hopeful).slacks.min(axis=(1, 2))
        plan = hopeful[least.argmax()] if least.max() >= 0 else self._solve(unforced, seeds, wanted)
        self.infeasible = plan is None
        if plan is None:
            plan = self.plan
        if plan is None:  # doomed from the start: miss by the most
            least = self._fit(unforced, seeds).slacks[..., :-1].min(axis=(1, 2))
            return limit * seeds[least.argmax(), 0]
        self.plan = np.concatenate([plan[1:], plan[-1:]])
        return control if np.abs(plan[0] - wanted).max() < 1e-4 else limit * plan[0]

    def _fit(self, unforced: Floats, plans: Floats, planes: Floats | None = None) -> _Fit:
        """The slack of each constraint, for the planes that suit each plan or for given ones."""
        game, axes, widths = self.game, self.game.dimensions, self._widths
        forced = np.tensordot(plans, self._forced[:, :, game.delay :], ((1, 2), (2, 3)))
        paths = unforced + forced[:, None]  # plan, object, node, state
        p, v, w = paths[..., :axes], paths[..., axes:], widths[..., :axes]
        if planes is None:
            near = p - np.clip(p, -w, w)  # each box's nearest point to the object
            near = np.where(near.any(axis=-1, keepdims=True), near, 1e-6 * p)
            start, chord = near[..., :-1, :], np.diff(near, axis=-2)
            share = -_dot(start, chord) / np.maximum(_dot(chord, chord), 1e-300)
            planes = start + share.clip(0.0, 1.0)[..., None] * chord
            planes[..., 0] += 1e-12  # a path through the centre needs a side too
            planes /= np.sqrt(_dot(planes, planes))[..., None]
        sizes = np.abs(planes)
        # Between two nodes the path bends toward the object by at most this.
        tide = 3 * game.mean_motion**2 * self.radius
        spin = 2 * game.mean_motion * np.sqrt(_dot(v, v))[..., 1:]
        least = self.radius + self._sag * (game.max_thrust * sizes.sum(axis=-1) + tide + spin)
        ends = [
            _dot(planes, p[..., end, :]) - _dot(sizes, w[:, end]) - least
            for end in (slice(-1), slice(1, None))
        ]
        ends[0][..., 0] -= np.minimum(ends[0][..., 0], 0.0)  # no thrust can move the first node
        leaving = _dot(planes[..., -1, :], v[..., -1, :])
        leaving -= _dot(sizes[..., -1, :], widths[:, -1, axes:])
        return _Fit(planes, np.concatenate([*ends, game.dt * leaving[..., None]], axis=-1))

    def _solve(self, unforced: Floats, seeds: Floats, wanted: Floats) -> Floats | None:
        """The plan with the nearest first thrust, by QPs from the most promising seeds."""
        order = np.argsort(-self._fit(unforced, seeds).slacks.min(axis=(1, 2)))
        best, seed = None, seeds[order[0]]
        for attempt in range(1, _ROUNDS + 1):
            plan = self._program(unforced, seed, wanted)
            if plan is not None:
                best = seed = plan  # its own planes suit it better, so go round again
                if np.abs(plan[0] - wanted).max() < 1e-4:
                    break
            elif best is not None:
                break
            else:
                seed = seeds[order[attempt]]
        return best

    def _program(self, unforced: Floats, seed: Floats, wanted: Floats) -> Floats | None:
        """Solve the QP on the planes of `seed`."""
        game, axes = self.game, self.game.dimensions
        (planes,), (slacks,) = self._fit(unforced, seed[None])
        nodes = len(self._blocked)
        blocked = self._blocked.reshape(nodes, 2 * axes, -1)
        moved = np.tensordot(self._forced[:, :, game.delay :], seed)

        def rows(effect: Floats) -> Floats:
            """What each constraint gains from `effect`, which is (nodes, state, columns)."""
            ends = [np.einsum("osi,sic->osc", planes, effect[end, :axes]) for end in _ENDS]
            last = game.dt * planes[:, -1:] @ effect[-1, axes:]
            return np.concatenate([*ends, last], axis=1).reshape(-1, effect.shape[-1])

        matrix = rows(blocked) / game.keep_out
        least = (rows(moved[..., None])[:, 0] - slacks.ravel()) / game.keep_out + _SPARE
        reach = np.abs(matrix).sum(axis=1)
        if (least > reach)[reach > 0].any():
            return None
        binding = (least > -reach) & (reach > 0)
        size = matrix.shape[1]
        weights = np.where(np.arange(size) < axes, 1.0, _SMOOTHING)
        target = np.concatenate([wanted, seed[self._blocks[1:-1]].ravel()])
        matrix = np.vstack([-matrix[binding] / reach[binding, None], np.eye(size), -np.eye(size)])
        most = np.concatenate([-least[binding] / reach[binding], np.ones(2 * size)])
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(np.diag(weights)), -weights * target, sparse.csc_matrix(matrix), most,
            [clarabel.NonnegativeConeT(len(most))], settings,
        ).solve()  # fmt: skip
        if solution.status != clarabel.SolverStatus.Solved:
            return None
        thrusts = np.clip(solution.x, -1.0, 1.0).reshape(-1, axes)
        return thrusts.repeat(np.diff(self._blocks), axis=0)


_ENDS = slice(-1), slice(1, None)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def _spread(steps: int, parts: int) -> Floats:
    """Up to `parts` + 1 step counts from 0 to `steps`: one step apart at first, then wider."""
    parts = min(parts, steps)
    index = np.arange(parts + 1)
    return index + np.floor((steps - parts) * (index / parts) ** 3 * (index > 1)).astype(int)
