"""Attack one shield: a round of scripts, then rounds of cross-entropy search, over and over."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.attack.case import Case
from agents.attack.findings import Findings
from agents.attack.flight import FAULTS, Arena, Moves
from agents.attack.plans import STARTS, Plans, Population, describe
from agents.attack.scripts import Scripts
from agents.attack.starts import certified_starts
from agents.scenario import Scenario
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import time_scale
from shields import Shield

NO_START = (
    "The shield certified none of the starts that were tried, so there is nothing to attack. "
    "Give Player 1 more thrust, or shorten dt."
)
_ROUNDS = 6  # before the search starts afresh
_POPULATION = 10, 100  # the least and the most plans in a round, for each kind of start
_LENGTH = 30, 4000  # the least and the most steps in an episode
_TIME_SCALES = 8  # in an episode: an escape takes about two


def attack(
    scenario: Scenario | None = None,
    steps: int = 1_000_000,
    seed: int = 0,
    *,
    blind: bool = False,
    shield: Shield | None = None,
) -> Findings:
    """Search for an entry into the keep-out from a certified start.

    The search ends after at least `steps` steps under the guarantee, or with the first round that
    finds an entry.

    Args:
        scenario: Its game, dynamics, inclination and shield are used. The default is `Scenario()`.
        blind: Give a planar shield a value grid that calls every state safe, which leaves the
            escape check as its only defence.
        shield: A shield to attack in place of the scenario's. The scenario remains the truth.
    """
    steps, seed = checks.count("steps", steps), checks.count("seed", seed, least=0)
    arena = Arena(Scenario() if scenario is None else scenario, blind, shield)
    found = search(arena, steps, seed, lambda steps: None)
    if not found.steps:
        raise ValueError(NO_START)
    return found


def search(arena: Arena, steps: int, seed: int, progress: Callable[[int], object]) -> Findings:
    """The work of `attack`. `progress` is called after each round, with the steps that it flew."""
    game, rng, found = arena.scenario.game, np.random.default_rng(seed), Findings()
    length = int(np.clip(math.ceil(_TIME_SCALES * time_scale(game) / game.dt), *_LENGTH))
    size = int(np.clip(steps / (_ROUNDS * len(STARTS) * length), *_POPULATION))
    while True:
        populations = [Population(start) for start in range(len(STARTS))]
        for _ in range(_ROUNDS):
            plans = np.concatenate([population.draw(size, rng) for population in populations])
            latest, clearances = _play(arena, plans, length)
            found += latest
            progress(latest.steps)
            if found.entries or found.steps >= steps:
                return found
            for start, population in enumerate(populations):
                own = plans["start"] == start
                population.learn(plans[own], clearances[own])
        if not found.steps:
            return found


def _play(arena: Arena, plans: Plans, length: int) -> tuple[Findings, Floats]:
    """The totals, and each plan's least clearance: infinite if it has no certified start."""
    starts, clearances = certified_starts(arena.shield, plans), np.full(len(plans), np.inf)
    flown = ~np.isnan(starts[:, 0])
    if not flown.any():
        return Findings(), clearances
    plans, starts = plans[flown], starts[flown]
    outcomes = arena.fly(Scripts(arena.scenario.game, plans), starts, _phases(plans), length)
    clearances[flown], found = outcomes["clearance"], Findings.of(outcomes)
    for fault in FAULTS:
        if outcomes[fault].any():
            row = np.where(outcomes[fault], outcomes["clearance"], np.inf).argmin()
            case = _record(arena, fault, plans[[row]], starts[[row]], outcomes[fault][row])
            return replace(found, case=case), clearances
    return found, clearances


def _record(arena: Arena, fault: str, plan: Plans, start: Floats, steps: int) -> Case:
    """Fly a batch of one again, and keep its moves."""
    log: list[Moves] = []
    arena.fly(Scripts(arena.scenario.game, plan), start, _phases(plan), steps, log)
    moves = (np.array(column) for column in zip(*log, strict=True))
    phase = float(_phases(plan)[0])
    return Case(arena.scenario, arena.blind, fault, describe(plan[0]), start[0], phase, *moves)


def _phases(plans: Plans) -> Floats:
    return (plans["genes"]["phase"] + 1) / 2
