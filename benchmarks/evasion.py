"""Optimal evasion against the paper's four PD escapes, on shared starts."""

import numpy as np

from agents import evaluate
from agents.evaluation import statistics
from agents.scenario import Scenario
from hcwgym import Game
from shields import Mode, Source
from shields.reach.cache import cached

EPISODES, STEPS = 500, 800


def fly(scenario: Scenario, episodes: int) -> dict[str, np.ndarray]:
    """What each episode cost a coasting agent, from its first evasion until it is nominal again."""
    envs, game = scenario.vector_env(episodes), scenario.game
    _, info = envs.reset(seed=0)
    over, rows = np.zeros(episodes, bool), []
    for _ in range(STEPS):
        distance = np.linalg.norm(info["state"][:, : game.dimensions], axis=1)
        _, _, terminated, truncated, info = envs.step(np.zeros(envs.action_space.shape or ()))
        burn = np.linalg.norm(info["control"], axis=1) * game.dt
        rows.append((~over, distance, info["mode"], info["source"], info["separation"], burn))
        over = over | terminated | truncated
    flying, distance, mode, source, separation, burn = map(np.array, zip(*rows, strict=True))
    evading = flying & (mode == Mode.EVADE)
    begun = np.logical_or.accumulate(evading)
    back = np.logical_or.accumulate(begun & flying & (mode == Mode.NOMINAL))
    cycle = begun & ~back & flying
    return {
        "evaded": begun[-1],
        "recovered": back[-1],
        "entered": (flying & (separation < game.keep_out)).any(axis=0),
        "clearance when evasion begins, m": distance[evading.argmax(axis=0), np.arange(episodes)]
        - game.keep_out,
        "least clearance, m": np.where(flying, separation, np.inf).min(axis=0) - game.keep_out,
        "evasive steps flown by the escape check, %": 100
        * (evading & np.isin(source, (Source.CHECK, Source.STORED))).sum(axis=0)
        / np.maximum(evading.sum(axis=0), 1),
        "Δv while evading, m/s": (burn * (cycle & evading)).sum(axis=0),
        "Δv of the whole cycle, m/s": (burn * cycle).sum(axis=0),
        "time evading, s": (cycle & evading).sum(axis=0) * game.dt,
        "time to recover, s": cycle.sum(axis=0) * game.dt,
    }


def ram(scenario: Scenario, episodes: int) -> dict[str, np.ndarray]:
    """How close an agent gets that wants to: the room that the shield itself takes."""
    flown = evaluate(scenario, "ram", episodes)
    room = flown.least_separation - scenario.game.keep_out
    return {"entered": flown.entered, "least clearance, m": room}


def _unsafe_share(kind: str) -> float:
    values = cached(Game(), kind)
    states = np.random.default_rng(0).uniform(values.grid.low, values.grid.high, (1_000_000, 4))
    return 100 * float(np.mean(values.value(states) <= 0))


def _figure(values: np.ndarray) -> str:
    if values.dtype == bool:
        return f"{values.sum()} of {len(values)}"
    estimate = statistics.mean(values)
    return f"{estimate.mean:,.1f} ± {(estimate.high or 0.0) - estimate.mean:.1f}"


def run(repeats: int) -> list[tuple[str, str]]:
    """Means with 95% intervals. The starts are seeded, so `repeats` changes nothing."""
    cycle = Scenario("Conjunction", max_episode_steps=STEPS).updated(recovery="pd")
    trials = {
        "Player 2 coasts": (fly, cycle.updated(adversary="none")),
        "worst case for 10 m/s": (fly, cycle.updated(adversary="worst_case", adversary_budget=10)),
        "ramming agent, worst case": (ram, Scenario("Conjunction", adversary="worst_case")),
    }
    rows = []
    for name, (measure, scenario) in trials.items():
        optimal, pd = (measure(scenario.updated(evasion=k), EPISODES) for k in ("optimal", "pd"))
        rows += [
            (f"{name}: {label}", f"optimal {_figure(optimal[label])}, PD {_figure(pd[label])}")
            for label in optimal
        ]
    optimal, pd = (_unsafe_share(kind) for kind in ("corners", "escapes"))
    return [*rows, ("unsafe share of the grid, %", f"optimal {optimal:.2f}, PD {pd:.2f}")]
