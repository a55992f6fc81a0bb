"""Fly a policy for many episodes on the native vector env."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hcwgym.constraints import all_of
from hcwgym.core import checks

from ..policies import Policy, load_policy
from ..scenario import Scenario
from .episodes import Episodes, Trajectory
from .overrides import Overrides
from .stepping import first_episodes

MAX_EPISODES = 1_000_000
MAX_RECORDED_STEPS = 20_000_000
_BYTES_PER_EPISODE, _BYTES_PER_STEP = 170, 60
_BATCH = 1024


def evaluate(
    scenario: Scenario,
    policy: Any,
    episodes: int = 100,
    seed: int = 0,
    *,
    record: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Episodes:
    """Fly `policy`, which is anything that `load_policy` takes, in `scenario`.

    Episode i starts as `env.reset(seed=seed * 1_000_000 + i)` does. So scenarios that differ in
    their filters share their starts and random draws, and two seeds share no episode.

    Args:
        record: How many episodes, from the first, to keep as trajectories.
        progress: Called with the share of the work that is done.
    """
    episodes, seed = check_run(scenario, episodes, seed, record)
    record = min(int(record), episodes)
    agent = load_policy(policy, scenario.task, scenario.game)
    scenario = scenario.unpenalised()  # or returns could not be compared between arms
    batches, scores, trajectories = [], [], []
    craft = scenario.craft or 1
    for first in range(0, episodes, batch := max(_BATCH // craft, 1)):
        count = min(batch, episodes - first)

        def tick(share: float, first: int = first, count: int = count) -> None:
            if progress is not None:
                progress((first + share * count) / episodes)

        kept = min(max(record - first, 0), count)
        flown = _fly(
            scenario, agent, count * craft, seed * MAX_EPISODES + first, kept * craft, tick
        )
        totals, final, paths = _by_fleet(craft, *flown) if craft > 1 else flown
        batches.append(totals)
        scores.append(final)
        trajectories += paths
        tick(1.0)
    joined = _joined(batches)
    if "broken" in joined:
        names = [each.name for each in all_of(scenario.game)]
        names = [x + f" {i}" * (names.count(x) > 1) for i, x in enumerate(names)]
        joined["broken"] = dict(zip(names, joined["broken"].T, strict=True))
    return Episodes(**joined, scores=_joined(scores), trajectories=tuple(trajectories))


def check_run(scenario: Scenario, episodes: int, seed: int, record: int) -> tuple[int, int]:
    """Refuse what `evaluate` cannot do, before any work. Returns `episodes` and `seed` as ints."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f'scenario must be a Scenario, such as Scenario("Inspect"), got {scenario!r}.'
        )
    episodes = checks.count("episodes", episodes)
    if episodes > MAX_EPISODES:
        raise ValueError(
            f"{episodes:,} episodes would need about {episodes * _BYTES_PER_EPISODE / 2**30:,.1f} "
            f"GiB. The limit is {MAX_EPISODES:,}: split the work over several seeds."
        )
    steps = min(checks.count("record", record, least=0), episodes) * scenario.max_episode_steps
    objects = scenario.craft or 1 + scenario.game.neighbours
    if steps * objects > MAX_RECORDED_STEPS:
        raise ValueError(
            f"Trajectories of {steps:,} steps in all would need about "
            f"{steps * objects * _BYTES_PER_STEP / 2**30:,.1f} GiB. The limit is "
            f"{MAX_RECORDED_STEPS // objects:,} steps: lower max_episode_steps, or record fewer."
        )
    return episodes, checks.count("seed", seed, least=0)


def _fly(
    scenario: Scenario,
    policy: Policy,
    count: int,
    seed: int,
    record: int,
    tick: Callable[[float], None],
) -> tuple[dict[str, Any], dict[str, Any], list[Trajectory]]:
    """The first episode of each of `count` envs. An env that ends early flies on, uncounted."""
    envs: Any = scenario.vector_env(count)
    overrides = Overrides(scenario, count)
    never = np.zeros(count, np.bool_)
    sums: dict[str, Any] = {}
    final: dict[str, Any]
    least: dict[str, Any]
    history, times = [], []
    broken: Any = 0
    for number, step in enumerate(first_episodes(scenario, envs, policy, seed)):
        info, flying = step.info, step.flying
        if not number:
            starts = step.before["state"]
            own = [key for key in envs.unwrapped.world.task_info() if info[key].ndim == 1]
            final = {key: np.zeros(count) for key in (*own, *{"fuel"} & info.keys())}
            final["is_success"] = never.copy()
            least = {x: np.full(count, np.inf) for x in ("separation", "safe_for") if x in info}
        intervened, certified = info.get("intervened", never), info.get("certified", never)
        terms = overrides.terms(step.before, step.actions, info, flying) | {
            "steps": flying,
            "returns": step.rewards,
            "cost": info["cost"],
            "delta_v": np.linalg.norm(info["control"], axis=1) * scenario.game.dt,
            "uncertified_steps": ~certified,
            "certified_cost": info["cost"] * certified,
        }
        sums = {name: sums.get(name, 0) + np.where(flying, x, 0) for name, x in terms.items()}
        if "broken" in info:
            sums["broken"] = broken = broken + info["broken"] * flying[:, None]
        for key, values in least.items():
            np.minimum(values, info[key], out=values, where=flying)
        for key, values in final.items():
            np.copyto(values, info[key], where=flying)
        if record:
            history.append(
                [x[:record].copy() for x in (info["state"], info["separation"], intervened)]
            )
        times.append(step.seconds)
        tick(number / scenario.max_episode_steps)
    envs.close()
    paths = []
    if record:
        states, separation, replaced = (np.stack(x, axis=1) for x in zip(*history, strict=True))
        paths = [
            Trajectory(np.vstack([starts[i], states[i, :n]]), separation[i, :n], replaced[i, :n])
            for i, n in enumerate(sums["steps"][:record])
        ]
    seconds = np.full(count, np.mean(times[1:] or times) / count)  # the first step may compile
    sums |= {"starts": starts, "seconds": seconds} | {f"least_{x}": least[x] for x in least}
    if scenario.game.fuel is not None:
        sums["fuel"] = final.pop("fuel")
    return sums | {"success": final.pop("is_success")}, final, paths


def _by_fleet(
    craft: int, totals: dict[str, Any], scores: dict[str, Any], paths: list[Trajectory]
) -> tuple[dict[str, Any], dict[str, Any], list[Trajectory]]:
    """One episode for each fleet, since its craft are not independent samples."""
    ways: dict[str, Any] = {"success": np.all, "starts": lambda x, axis: x}
    ways |= dict.fromkeys(("returns", "delta_v", "seconds"), np.mean)
    ways |= dict.fromkeys(("least_separation", "least_safe_for", "fuel"), np.min)
    totals = {
        key: ways.get(key, np.sum)(x.reshape(-1, craft, *x.shape[1:]), axis=1)
        for key, x in totals.items()
    }
    goals, fleets = scores["goals"].reshape(-1, craft), []
    for first in range(0, len(paths), craft):
        states, gaps, replaced = (
            np.stack(x, 1) for x in zip(*paths[first : first + craft], strict=True)
        )
        fleets.append(Trajectory(states, gaps.min(axis=1), np.asarray(replaced.any(axis=1))))
    return totals, {"goals": goals.mean(axis=1), "fewest_goals": goals.min(axis=1)}, fleets


def _joined(batches: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
