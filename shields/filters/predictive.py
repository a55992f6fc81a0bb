"""A model predictive safety filter: the nearest thrust from which a safe plan goes on.

A plan is a thrust for each of a few blocks of steps. Every push within the game's bounds keeps
the craft in a box round the plan's path. Over each stretch of time, that box must stay behind a
plane that touches the keep-out. The planes are taken from a plan in hand, which makes the problem
a QP. The terminal set holds the states that move away from every object, whatever it has done.
"""

import itertools
import math

import daqp
import numpy as np
from numpy.typing import NDArray

from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, time_scale
from hcwgym.physics import hcw
from shields.filters.planes import separate

_HORIZON = 3.0  # time scales of the game
_STRETCHES, _BLOCKS = 24, 8
_SEEDS = 3  # how many plans in hand are tried before a step counts as infeasible
_SMOOTHING = 1e-4  # the weight on later thrusts, which makes the QP strictly convex
_BREACH = 1e7  # the weight on a broken constraint, where none can be kept
_SPARE = 1e-5  # keep-out radii, for the solver's tolerance
_SAME = 1e-4  # of full thrust. The weight on later thrusts moves the first by about this.


class Predictive:
    """One env's filter.

    With no solution it goes on with its last plan, or else breaks the constraints the least.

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
        horizon, axes, delay = (
            checks.count("horizon", horizon, least=2),
            game.dimensions,
            game.delay,
        )
        radius = game.keep_out + checks.number("buffer", buffer, zero=True)
        self.game, self._constants = game, (radius, game.max_thrust, game.mean_motion)
        nodes, self._blocks = delay + _spread(horizon, _STRETCHES), _spread(horizon, _BLOCKS)
        self._times: Floats = game.dt * nodes.astype(np.float64)
        kept = np.flatnonzero(np.arange(6) % 3 < axes)
        phi, gamma = hcw.matrices(game.mean_motion, game.dt * np.arange(delay + horizon + 1))
        self._free = phi[np.ix_(nodes, kept, kept)]
        # What a unit acceleration in each step adds to each node: (node, state, step, axis).
        pulses = np.diff(gamma[:, kept, :axes], axis=0, prepend=0.0)
        pulses = pulses[np.maximum(nodes[:, None] - np.arange(delay + horizon), 0)].swapaxes(1, 2)
        planned = game.max_thrust * pulses[:, :, delay:]
        self._queued, self._planned, self._blocked = (
            each.reshape(len(nodes), 2 * axes, each.shape[2] * axes).copy()
            for each in (
                pulses[:, :, :delay],
                planned,
                np.add.reduceat(planned, self._blocks[:-1], axis=2),
            )
        )
        pushes = np.array([game.max_disturbance] + [game.neighbour_disturbance] * game.neighbours)
        pushes = checks.flag("robust", robust) * pushes + game.thrust_error * game.max_thrust
        errors = np.repeat([game.position_error, game.velocity_error], axes)
        grown = pushes[:, None, None] * np.abs(pulses).sum(axis=(2, 3))
        self._widths = np.ascontiguousarray(grown + np.abs(self._free) @ errors)
        corners = np.array(list(itertools.product((1.0, -1.0), repeat=axes)))
        self._corners = corners[:, None].repeat(horizon, axis=1)
        self.reset()

    def reset(self) -> None:
        self.plan: Floats | None = None  # the thrusts from the next step on, in [-1, 1]
        self._proved = 0  # for how many steps the last feasible plan still holds
        self.infeasible = False

    def filter(self, state: Floats, control: Floats, queue: Floats | None = None) -> Floats:
        game, limit = self.game, self.game.max_thrust
        wanted = np.clip(np.divide(control, limit), -1.0, 1.0)
        unforced = np.einsum("nij,oj->oni", self._free, np.reshape(state, (len(self._widths), -1)))
        if queue is not None and game.delay:
            unforced += self._queued @ queue.ravel()
        seeds = self._corners
        if self.plan is not None:
            seeds = np.concatenate([self.plan[None], seeds])
        hopeful = seeds.copy()
        hopeful[:, 0] = wanted
        least = self._separate(unforced, hopeful)[1].min(axis=(1, 2))
        plan = hopeful[least.argmax()] if least.max() >= 0 else self._solve(unforced, seeds, wanted)
        self.infeasible = plan is None
        self._proved = self._proved - 1 if plan is None else len(plan)
        if plan is None:
            plan = seeds[0] if self._proved > 0 else self._solve(unforced, seeds, wanted, soft=True)
        if plan is None:  # the solver failed even so
            plan = seeds[least.argmax()]
        self.plan = np.concatenate([plan[1:], plan[-1:]])
        return control if np.abs(plan[0] - wanted).max() < _SAME else limit * plan[0]

    def _separate(self, unforced: Floats, plans: Floats) -> tuple[Floats, Floats]:
        """The planes that suit each plan, and its slacks."""
        forced = np.einsum("nsc,pc->pns", self._planned, plans.reshape(len(plans), -1))
        paths: Floats = np.add(unforced, forced[:, None], order="C")
        stretches = len(self._times) - 1
        planes = np.empty((*paths.shape[:2], stretches, self.game.dimensions))
        slacks = np.empty((*paths.shape[:2], 2 * stretches + 1))
        separate(paths, self._widths, self._times, self._constants, planes, slacks)
        return planes, slacks

    def _solve(
        self, unforced: Floats, seeds: Floats, wanted: Floats, soft: bool = False
    ) -> Floats | None:
        """The plan with the nearest first thrust, by QPs from the most promising seeds."""
        planes, slacks = self._separate(unforced, seeds)
        for index in np.argsort(-slacks.min(axis=(1, 2)))[:_SEEDS]:
            best = self._program(seeds[index], planes[index], slacks[index], wanted, soft)
            if best is not None:
                break
        else:
            return None
        (planes,), (slacks,) = self._separate(unforced, best[None])  # its own planes suit it better
        better = self._program(best, planes, slacks, wanted, soft)
        return best if better is None else better

    def _program(
        self, seed: Floats, planes: Floats, slacks: Floats, wanted: Floats, soft: bool
    ) -> Floats | None:
        """Solve the QP on the planes of `seed`, for which the slacks are linear in the plan.

        With `soft`, all constraints may be broken by one amount, at a great cost.
        """
        game, axes, size = self.game, self.game.dimensions, self._blocked.shape[-1]
        # One column for each thrust of the blocks, and a last one for the seed's own.
        effect = np.concatenate([self._blocked, (self._planned @ seed.ravel())[..., None]], axis=2)
        normals = planes[:, :, None]
        gains = (
            (normals @ effect[:-1, :axes])[:, :, 0],
            (normals @ effect[1:, :axes])[:, :, 0],
            game.dt * planes[:, -1:] @ effect[-1, axes:],
        )
        rows = np.concatenate(gains, axis=1).reshape(-1, size + 1)
        least = rows[:, -1] - slacks.ravel() + _SPARE * game.keep_out
        # The last variable is that amount, in keep-out radii.
        rows[:, -1] = soft * game.keep_out
        reach = np.abs(rows).sum(axis=1)
        if not soft and (least > reach).any():
            return None
        binding = least > -reach
        weights = np.repeat([1.0, _SMOOTHING, _BREACH], [axes, size - axes, 1])
        target = np.concatenate([wanted, seed[self._blocks[1:-1]].ravel(), [0.0]])
        lower = np.concatenate([-np.ones(size), [0.0], least[binding] / reach[binding]])
        upper = np.where(np.arange(len(lower)) < size, 1.0, 1e30)
        matrix = rows[binding] / reach[binding, None]
        solution, _, status, _ = daqp.solve(
            np.diag(weights), -weights * target, matrix, upper, lower, primal_tol=1e-9
        )
        if status != 1:
            return None
        thrusts = np.clip(solution[:-1], -1.0, 1.0).reshape(-1, axes)
        return thrusts.repeat(np.diff(self._blocks), axis=0)


def _spread(steps: int, parts: int) -> NDArray[np.int64]:
    """Up to `parts` + 1 step counts from 0 to `steps`: one step apart at first, then wider."""
    parts = min(parts, steps)
    index = np.arange(parts + 1)
    return index + np.floor((steps - parts) * (index / parts) ** 3 * (index > 1)).astype(np.int64)
