"""Fly a batch of episodes under a shield, and hold each step against what the shield claims."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from agents.attack.referee import Referee
from agents.scenario import Scenario
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline, kernel
from shields import Grid, Shield, ValueGrid
from shields.proof.model_error import model_error
from shields.shield import supervisor_of

# Gravest first. A lapse is a loss of `certified` within the shield's range. A false alarm is
# `unexpected` for a state that the game's own bounds did reach.
FAULTS = ("entry", "lapse", "false_alarm")
NO_SHIELD = "There is no shield to attack. Remove the setting that turns it off."
_OUTCOME = np.dtype(
    [(name, "i8") for name in FAULTS]  # the step of the first, counted from 1, or 0 for none
    + [(name, "i8") for name in ("steps", "uncertified_steps", "interventions")]
    + [("clearance", "f8"), ("covered", "?")]
)
_COPIED = ("keep_out", "mean_motion", "max_thrust", "dt", "position_error", "velocity_error")
_CLAIMS = np.dtype([(name, "f8") for name in (*_COPIED, "range", "speed", "certifies")])


class Opponents(Protocol):
    """Everything that acts against the shield, in the order in which it moves."""

    def errors(self, step: int, states: Floats) -> Floats: ...
    def proposals(self, step: int, states: Floats) -> Floats: ...
    def disturbances(
        self, step: int, states: Floats, controls: Floats, intervened: Any
    ) -> Floats: ...


class Moves(NamedTuple):
    """What the opponents did in one step of one episode."""

    errors: Floats
    proposals: Floats
    disturbances: Floats


class Arena:
    """A shield, by default the scenario's, and the referee of the scenario's game."""

    def __init__(self, scenario: Scenario, blind: bool, shield: Shield | None = None) -> None:
        if not isinstance(scenario, Scenario):
            raise TypeError(f"scenario must be a Scenario, such as Scenario(), got {scenario!r}.")
        if scenario.shield is None:
            raise ValueError(NO_SHIELD)
        self.scenario, self.blind, game = scenario, checks.flag("blind", blind), scenario.game
        if shield is None:
            settings = {k: v for k, v in vars(scenario.shield).items() if k != "penalty"}
            if blind:
                everywhere = Grid((-1e15,) * 4, (1e15,) * 4, (2,) * 4)
                safe = np.full((2,) * 5, 1e30, np.float32)
                settings["grid"] = ValueGrid(game, everywhere, 0.0, "corners", True, safe)
            shield = Shield(game, dynamics=scenario.dynamics, **settings)
        elif not isinstance(shield, Shield):
            raise TypeError(f"shield must be a shields.Shield, got {shield!r}.")
        elif blind or shield.game.dimensions != game.dimensions:
            raise ValueError("A given shield must have the scenario's dimensions, and blind=False.")
        self.shield, self._referee = shield, Referee(game, scenario.dynamics, scenario.inclination)
        limits = shield.range, model_error(game, scenario.dynamics).speed, scenario.shield.certify
        self._claims = np.array([(*(getattr(game, name) for name in _COPIED), *limits)], _CLAIMS)

    def fly(
        self,
        opponents: Opponents,
        starts: Floats,
        phases: Floats,
        steps: int,
        log: list[Moves] | None = None,
    ) -> Any:
        """The outcome from each of `starts`, which are estimates. `log` gets the first's moves."""
        supervisor, referee = supervisor_of(self.shield, len(starts)), self._referee
        outcomes, verdicts = np.zeros(len(starts), _OUTCOME), supervisor.verdicts
        outcomes["clearance"], outcomes["covered"] = np.inf, self.shield.is_certified(starts)
        errors, estimates = opponents.errors(0, starts), starts
        referee.start(starts - errors, phases)
        for step in range(steps):
            states = referee.states
            if step:
                errors = opponents.errors(step, states)
                estimates = states + errors
            proposals = opponents.proposals(step, states)
            supervisor.filter(estimates, controls := proposals.copy())
            pushes = opponents.disturbances(step, states, controls, verdicts["intervened"].copy())
            separations = referee.step(controls, pushes)
            _judge(self._claims, step + 1, estimates, verdicts, separations, outcomes)
            if log is not None:
                log.append(Moves(errors[0], proposals[0], pushes[0]))
        return outcomes


@inline
def _well_in_range(claims: Any, estimate: Floats) -> bool:
    """Whether no thrust could take the coming step out of range, by a generous bound."""
    axes, n, dt = len(estimate) // 2, claims.mean_motion, claims.dt
    r = v = 0.0
    for axis in range(axes):
        r, v = r + estimate[axis] ** 2, v + estimate[axes + axis] ** 2
    r, v = math.sqrt(r) + 2 * claims.position_error, math.sqrt(v) + 2 * claims.velocity_error
    v += 8 * (claims.max_thrust + n * v + 1.5 * n * n * r) * dt
    return r + v * dt <= claims.range and v <= claims.speed


@kernel
def _judge(
    packed: Any, step: int, estimates: Floats, verdicts: Any, separations: Floats, outcomes: Any
) -> None:
    """An episode is covered from a certified state until the shield drops it at its range."""
    claims = packed[0]
    for row in range(len(outcomes)):
        outcome, verdict = outcomes[row], verdicts[row]
        if outcome.entry:
            continue
        if outcome.covered and verdict.unexpected and not outcome.false_alarm:
            outcome.false_alarm = step
        if verdict.certified:
            outcome.covered = True
        elif not _well_in_range(claims, estimates[row]):
            outcome.covered = False
        elif outcome.covered and claims.certifies and not outcome.lapse:
            outcome.lapse = step
        if not outcome.covered:
            outcome.uncertified_steps += 1
            continue
        outcome.steps += 1
        outcome.interventions += verdict.intervened
        outcome.clearance = min(outcome.clearance, separations[row] - claims.keep_out)
        if outcome.clearance < 0.0:
            outcome.entry = step
