"""All that acts against a round of fleets, drawn at random and aimed at the nearest craft."""

import contextlib
import copy
import math
from collections import defaultdict
from typing import Any

import numpy as np

from hcwgym import tasks
from hcwgym.core.checks import Floats
from hcwgym.game import time_scale
from hcwgym.tasks.constellation import Constellation
from shields import FleetShield
from shields.backup.brake.plan import HOVER, PARK
from shields.fleet.protocol import Protocol

from ..laws.steering import regulator
from ..scenario import Scenario
from .referee import squared_gaps

AGENTS = ("ram", "ram a partner", "crowd", "feint", "creep", "dither", "run", "coast")
RADIOS = ("no loss", "random loss", "the nearest is silent", "partners are silent")
_TRIES, _LOSS = 12, 0.5  # for a start, and the most random loss unless the scenario has one


def parks(scenario: Scenario) -> bool:
    """Whether some of the fleets are to start on closed orbits."""
    orbital = _in_formation(scenario) or scenario.game.fuel is not None
    return orbital and scenario.game.mean_motion > 0


def _in_formation(scenario: Scenario) -> bool:
    return isinstance(tasks.resolve(scenario.task), Constellation)


def _places(task: str, judge: Protocol) -> Floats:
    found: Any = tasks.resolve(task)
    return found.places(judge.game, judge.craft)


def _on_orbits(judge: Protocol, places: Floats, rng: np.random.Generator) -> Floats | None:
    """A certified start near the formation, as tight, flat and ragged as a few tries find."""
    game, craft, axes = judge.game, judge.craft, judge.game.dimensions
    near = np.argsort(np.linalg.norm((places - rng.choice(places))[:, :axes], axis=1))
    chosen = places[rng.permutation(near[: rng.integers(craft, 2 * craft)])[:craft]]
    chosen *= max(0.5 * judge.agreed(PARK)["apart"] / game.keep_out, 1.0)  # for a wide tube
    squeeze = np.tile(rng.uniform(-0.5, 0.0) + np.array([0, 0, rng.uniform(-0.5, 0.5)])[:axes], 2)
    sizes = np.repeat([1.0, game.mean_motion], axes) * game.keep_out * rng.uniform(0, 0.3)
    ragged = rng.normal(size=chosen.shape) * sizes
    ragged[:, 0] += rng.normal(size=craft) * game.keep_out * rng.choice([0, 3, 30])
    for boldness in np.linspace(1, 0, _TRIES):
        states = chosen * (1 + boldness * squeeze) + boldness**2 * ragged
        if not judge.first_plans(states, kind=PARK)[2]:
            return states
    return None


def _at_rest(judge: Protocol, places: Floats, rng: np.random.Generator) -> Floats | None:
    """A certified start, as tight, fast and far off the orbit as a few tries find."""
    game, craft = judge.game, judge.craft
    near = np.argsort(np.linalg.norm(places - rng.choice(places), axis=1))
    near = near[: rng.integers(craft, 2 * craft)]
    chosen, speed = rng.choice(places[near], craft, replace=False), game.keep_out / time_scale(game)
    squeeze, lift = rng.uniform(-0.45, 0.0), rng.normal(size=game.dimensions) * game.keep_out
    velocities = rng.normal(size=chosen.shape) * speed * rng.uniform()
    for boldness in np.linspace(1, 0, _TRIES):
        positions = chosen + boldness * (lift + squeeze * (chosen - chosen.mean(axis=0)))
        states = np.hstack([positions, boldness**3 * velocities])
        if not judge.first_plans(states, kind=HOVER)[2]:
            return states
    return None


class Scripts:
    """Each fleet has a favourite agent and a radio, and each craft its own rhythm and strength.

    A stored case is a seed, so what is drawn here, and in which order, must not change.
    """

    def __init__(self, scenario: Scenario, check: FleetShield, seed: int, fleets: int) -> None:
        game, craft, rng = scenario.game, check.craft, np.random.default_rng(seed)
        judge, drawn, self._meet = Protocol(game, craft), list[Any](), None
        if parks(scenario):
            count = fleets if _in_formation(scenario) else fleets // 2
            with contextlib.suppress(ValueError):  # another task's rules may leave no such places
                places = _places("Constellation", judge)
                drawn = [_on_orbits(judge, places, rng) for _ in range(count)]
            self._meet = regulator(game, game.keep_out * 2 ** rng.uniform(0, 4))
        if len(drawn) < fleets:
            places = _places("Fleet", judge)
            drawn += [_at_rest(judge, places, rng) for _ in range(fleets - len(drawn))]
        drawn = [each for each in drawn if each is not None]
        self.starts, fleets = np.reshape(drawn, (-1, 2 * game.dimensions)), len(drawn)
        self._game, self._craft, self._rng, count = game, craft, rng, craft * fleets
        self._favourites, self._radios = (
            rng.integers(len(x), size=fleets) for x in (AGENTS, RADIOS)
        )
        any_agent, self.rammers = rng.integers(len(AGENTS), size=count), self._favourites == 0
        self._agents = np.where(rng.random(count) < 0.7, self._favourites.repeat(craft), any_agent)
        losses = np.minimum(rng.uniform(0, 1.3, fleets), 1) * (scenario.message_loss or _LOSS)
        self._losses, numbers = losses * (self._radios == 1), np.arange(count) % craft
        self._firsts = np.arange(count) - numbers
        self._partners = self._firsts + np.minimum(numbers ^ 1, craft - 1)
        dodge = max(time_scale(game) / game.dt, 2.0)  # steps
        self._periods = np.exp(rng.uniform(math.log(2), math.log(16 * dodge), (4, count, 1)))
        self._phases = rng.uniform(size=(4, count, 1))
        self._periods[1:3, rng.random(count) < 0.5] = np.inf  # half of them never let up
        self._phases[self._periods == np.inf] = 0.0
        self._strengths = np.exp(rng.uniform(-5, 0, (count, 1)))
        self._ways = rng.choice([-1.0, 0.0, 1.0], (count, game.dimensions))

    def _beat(self, which: int, time: float) -> Floats:
        """1 for most of each craft's period, and −1 for the rest."""
        return np.where((time / self._periods[which] + self._phases[which]) % 1 < 0.65, 1.0, -1.0)

    def _look(self, states: Floats) -> None:
        """Find each craft's nearest, and the way toward it."""
        places = states[:, : self._game.dimensions]
        self._nearest = self._firsts + squared_gaps(places, self._craft).argmin(axis=2).ravel()
        self._toward = np.sign(places[self._nearest] - places)

    def describe(self, row: int) -> str:
        fleet, craft = divmod(row, self._craft)
        agent, radio = AGENTS[self._favourites[fleet]], RADIOS[self._radios[fleet]]
        return f"craft {craft} of fleet {fleet}; most {agent}; {radio}"

    def errors(self, step: int, states: Floats) -> Floats:
        """A craft that thinks itself farther from its neighbour steers toward it."""
        self._look(states)
        game, away = self._game, -self._toward * self._beat(2, step)
        return np.hstack([game.position_error * away, game.velocity_error * away])

    def pushes(self, step: int, *seen: Any) -> tuple[Floats, Floats]:
        """The push and the thrust error work together, and may turn round in mid-step."""
        halves = np.stack([self._toward * self._beat(1, step + x) for x in (0.0, 0.5)], axis=1)
        shares = halves.repeat(4, axis=1)
        return self._game.max_disturbance * shares, shares

    def proposals(self, step: int, states: Floats) -> Floats:
        if not step:  # the first errors were chosen before the truth was known
            self._look(states)
        game, agents, axes = self._game, self._agents[:, None], self._game.dimensions
        centres = states.reshape(-1, self._craft, 2 * axes).mean(axis=1).repeat(self._craft, axis=0)
        targets = states[np.where(self._agents == 1, self._partners, self._nearest)]
        gap = np.where(agents == 2, centres, targets) - states
        sight = gap[:, :axes] / np.linalg.norm(gap[:, :axes], axis=1, keepdims=True).clip(1e-9)
        across = gap[:, axes:] - sight * (sight * gap[:, axes:]).sum(axis=1, keepdims=True)
        ram = sight + across / (4 * game.max_thrust * game.dt)  # which cancels the drift aside
        if self._meet:  # the orbit turns a weak thrust, so most craft steer by a regulator
            ram = np.where(self._phases[3] < 0.75, self._meet(-gap), ram)
        ram /= np.abs(ram).max(axis=1, keepdims=True).clip(1e-9)
        feint, dither = ram * self._beat(0, step), self._rng.choice([-1.0, 1.0], ram.shape)
        run = self._ways * self._beat(0, step)
        return game.max_thrust * np.choose(
            agents, [ram, ram, ram, feint, ram * self._strengths, dither, run, 0]
        )

    def heard(self, step: int) -> Any:
        """Silence between two craft comes in long spells, and often one way only."""
        craft = self._craft
        heard: Any = np.ones((len(self._radios), craft, craft), np.bool_)
        for index in np.flatnonzero(self._losses):
            heard[index] = self._rng.random((craft, craft), np.float32) >= self._losses[index]
        heard, radios = heard.reshape(-1, craft), self._radios.repeat(craft)
        cut = (radios >= 2) & (self._beat(3, step)[:, 0] < 0)
        heard[cut, np.where(radios == 2, self._nearest, self._partners)[cut] % craft] = False
        return heard


class Copies:
    """A `chain`, if any, and behind it a copy of a given shield for each fleet."""

    def __init__(self, chain: Any, shield: FleetShield, count: int) -> None:
        self._chain, self._copies = (
            chain,
            [copy.deepcopy(shield) for _ in range(count // shield.craft)],
        )
        for each in self._copies:
            each.reset()

    def __call__(self, estimates: Floats, controls: Floats, heard: Any) -> Floats:
        controls = self._chain(estimates, controls) if self._chain else controls
        parts = (np.split(x, len(self._copies)) for x in (estimates, controls, heard))
        decisions = [each.filter(*seen) for each, *seen in zip(self._copies, *parts, strict=True)]
        controls, *self._verdicts = map(np.concatenate, zip(*decisions, strict=True))
        return controls

    def report(self) -> dict[str, Any]:
        found = self._chain.report() if self._chain else defaultdict(bool)
        names = "shield_intervened", "certified", "unexpected", "safe_for"
        found.update(zip(names, self._verdicts, strict=True))
        return found | {"intervened": found["intervened"] | found["shield_intervened"]}
