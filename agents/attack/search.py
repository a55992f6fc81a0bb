"""Attack one defence: a round of scripts, then rounds of cross-entropy search, over and over."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from agents.attack.findings import Case, Findings
from agents.attack.flight import FAULTS, Arena, Moves
from agents.attack.plans import STARTS, Plans, Population, describe, rammers
from agents.attack.scripts import Scripts
from agents.attack.starts import certified_starts, kinds
from agents.scenario import Scenario
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, time_scale
from shields import Shield

NO_START = (
    "The shield certified none of the starts that were tried, so there is nothing to attack. "
    "Give Player 1 more thrust, or shorten dt."
)
# The length of each round's episodes, in time scales, before the search starts afresh. An escape
# takes about two. The long round lets a far start arrive, and an orbit bring a weak craft back.
_ROUNDS = (8, 24, 8, 8, 8, 8)
_POPULATION = 10, 100  # the least and the most plans in a round, for each kind of start
_LENGTH = 30, 4000  # the least and the most steps in an episode


def attack(
    scenario: Scenario | None = None,
    steps: int = 1_000_000,
    seed: int = 0,
    *,
    blind: bool = False,
    shield: Shield | None = None,
    stop: bool = True,
) -> Findings:
    """Search for an entry into the keep-out from a start that has a verified escape.

    The search ends after at least `steps` steps under the guarantee, or with the first round that
    finds an entry.

    Args:
        scenario: Its game, dynamics, inclination, filter and shield are used. The default is
            `Scenario()`. To attack a filter alone, give `Scenario(filter=make, shield=None)`.
        blind: Give a planar shield a value grid that calls every state safe, which leaves the
            escape check as its only defence.
        shield: A shield to attack in place of the scenario's. The scenario remains the truth. If
            it overrides `filter`, that is called, on the shield or a deep copy for each episode.
        stop: False goes on for all of `steps` after an entry, so that filters can be compared.
    """
    steps, seed = checks.count("steps", steps), checks.count("seed", seed, least=0)
    stop = checks.flag("stop", stop)
    arena = Arena(Scenario() if scenario is None else scenario, blind, shield)
    found = search(arena, steps, seed, stop, lambda steps: None)
    if not found.steps:
        raise ValueError(NO_START)
    return found


def search(
    arena: Arena, steps: int, seed: int, stop: bool, progress: Callable[[int], object]
) -> Findings:
    """The work of `attack`. `progress` is called after each round, with the steps that it flew."""
    game, rng, found = arena.scenario.game, np.random.default_rng(seed), Findings()
    lengths, starts = [_length(game, scales) for scales in _ROUNDS], kinds(game)
    size = int(np.clip(steps / (len(starts) * sum(lengths)), *_POPULATION))
    while True:
        populations, extra = (
            {start: Population(start) for start in starts},
            [rammers(game, size, rng)],
        )
        for length in lengths:
            plans = np.concatenate([p.draw(size, rng) for p in populations.values()] + extra)
            latest, clearances = _play(arena, plans, length, found)
            found, extra = found + latest, []
            progress(latest.steps)
            if (stop and found.entries) or found.steps >= steps:
                return found
            for start, population in populations.items():
                own = plans["start"] == start
                population.learn(plans[own], clearances[own])
        if not found.steps:
            return found


def _length(game: Game, time_scales: float) -> int:
    steps = math.ceil(time_scales * time_scale(game) / game.dt)
    return int(np.clip(steps, *_LENGTH)) + 2 * game.delay


def _play(arena: Arena, plans: Plans, length: int, so_far: Findings) -> tuple[Findings, Floats]:
    """The totals, and each plan's least clearance: infinite if it has no certified start."""
    starts, clearances = certified_starts(arena.defence.check, plans), np.full(len(plans), np.inf)
    flown = ~np.isnan(starts[:, 0])
    if not flown.any():
        return Findings(), clearances
    plans, starts = plans[flown], starts[flown]
    outcomes = arena.fly(Scripts(arena.scenario.game, plans), starts, _phases(plans), length)
    clearances[flown] = outcomes["clearance"]
    rammed = outcomes["clearance"][plans["start"] == STARTS.index("near")]
    found = replace(Findings.of(outcomes), rammed=tuple(rammed[np.isfinite(rammed)].tolist()))
    if found.failed and (so_far.case is None or found.least_clearance < so_far.least_clearance):
        found = replace(found, case=_worst_case(arena, plans, starts, outcomes))
    return found, clearances


def _worst_case(arena: Arena, plans: Plans, starts: Floats, outcomes: Any) -> Case:
    """Fly the closest episode with the gravest fault again, alone, and keep its moves."""
    fault = next(fault for fault in FAULTS if outcomes[fault].any())
    row = np.where(outcomes[fault], outcomes["clearance"], np.inf).argmin()
    game, plan, phases = arena.scenario.game, plans[[row]], _phases(plans[[row]])
    log: list[Moves] = []
    again = arena.fly(Scripts(game, plan), starts[[row]], phases, outcomes[fault][row], log)
    if not again[fault][0]:
        warnings.warn(
            "The failing episode went another way when it was flown alone, so its case may not "
            "replay. Does the filter draw random numbers, or share memory between episodes?",
            stacklevel=2,
        )
    moves = (np.array(column) for column in zip(*log, strict=True))
    story = describe(plan[0], game)
    return Case(arena.scenario, arena.blind, fault, story, starts[row], float(phases[0]), *moves)


def _phases(plans: Plans) -> Floats:
    return (plans["genes"]["phase"] + 1) / 2
