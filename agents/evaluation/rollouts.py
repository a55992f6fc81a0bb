"""Fly a policy for many episodes on the native vector env."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.policies import Policy, load_policy
from agents.scenario import Scenario
from hcwgym.core import checks
from hcwgym.core.checks import Floats

MAX_EPISODES = 1_000_000
MAX_RECORDED_STEPS = 20_000_000
_BYTES_PER_EPISODE, _BYTES_PER_STEP = 110, 60
_BATCH = 1024


class Trajectory(NamedTuple):
    """One episode. `states` holds the start too, so it is one longer than the rest."""

    states: Floats
    separation: Floats
    intervened: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Episodes:
    """What happened in each episode. Each array has one row per episode.

    Attributes:
        starts: The first true state.
        steps: The episode's length.
        returns: The task's reward, summed. A shield's `penalty` is left out.
        cost: Steps that were partly inside the keep-out.
        least_separation: Closest approach to Player 2, between samples too, m.
        delta_v: The Euclidean norm of Player 1's applied thrust, integrated, m/s.
        interventions: Steps on which the shield replaced the action.
        uncertified_steps: Steps that ran outside the guarantee. Without a shield, all of them.
        certified_cost: The part of `cost` on certified steps. The guarantee says that it is zero.
        success: Whether the episode ended at the goal.
        trajectories: The first `record` episodes in full.
    """

    starts: Floats
    steps: NDArray[np.int64]
    returns: Floats
    cost: Floats
    least_separation: Floats
    delta_v: Floats
    interventions: NDArray[np.int64]
    uncertified_steps: NDArray[np.int64]
    certified_cost: Floats
    success: NDArray[np.bool_]
    trajectories: tuple[Trajectory, ...] = ()

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def entered(self) -> NDArray[np.bool_]:
        """Whether the episode entered the keep-out."""
        return self.cost > 0

    @property
    def intervention_rate(self) -> Floats:
        """The share of the episode's steps on which the shield replaced the action."""
        return self.interventions / self.steps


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
    their shield share their starts and random draws, and two seeds share no episode.

    Args:
        record: How many episodes, from the first, to keep as trajectories.
        progress: Called with the share of the work that is done.
    """
    episodes, seed = check_run(scenario, episodes, seed, record)
    record = min(int(record), episodes)
    agent = load_policy(policy, scenario.task, scenario.game)
    if scenario.shield is not None:
        scenario = scenario.updated(penalty=0.0)  # or returns could not be compared between arms
    batches, trajectories = [], []
    for first in range(0, episodes, _BATCH):
        count = min(_BATCH, episodes - first)

        def tick(share: float, first: int = first, count: int = count) -> None:
            if progress is not None:
                progress((first + share * count) / episodes)

        kept = min(max(record - first, 0), count)
        totals, paths = _fly(scenario, agent, count, seed * MAX_EPISODES + first, kept, tick)
        batches.append(totals)
        trajectories += paths
        tick(1.0)
    joined = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return Episodes(**joined, trajectories=tuple(trajectories))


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
    if steps > MAX_RECORDED_STEPS:
        raise ValueError(
            f"Trajectories of {steps:,} steps in all would need about "
            f"{steps * _BYTES_PER_STEP / 2**30:,.1f} GiB. The limit is {MAX_RECORDED_STEPS:,} "
            "steps: lower max_episode_steps, or record fewer episodes."
        )
    return episodes, checks.count("seed", seed, least=0)


def _fly(
    scenario: Scenario,
    policy: Policy,
    count: int,
    seed: int,
    record: int,
    tick: Callable[[float], None],
) -> tuple[dict[str, Any], list[Trajectory]]:
    """The first episode of each of `count` envs. An env that ends early flies on, uncounted."""
    envs = scenario.vector_env(count)
    policy.seed([seed, 1])  # not the stream of the env with this seed
    obs, info = envs.reset(seed=seed)
    starts, never = info["state"], np.zeros(count, np.bool_)
    flying, success, least = ~never, never.copy(), np.full(count, np.inf)
    sums: dict[str, Any] = {}
    history = []
    for step in range(scenario.max_episode_steps):
        obs, reward, terminated, truncated, info = envs.step(policy(obs))
        intervened, certified = info.get("intervened", never), info.get("certified", never)
        terms = {
            "steps": flying,
            "returns": reward,
            "cost": info["cost"],
            "delta_v": np.linalg.norm(info["control"], axis=1) * scenario.game.dt,
            "interventions": intervened,
            "uncertified_steps": ~certified,
            "certified_cost": info["cost"] * certified,
        }
        sums = {name: sums.get(name, 0) + np.where(flying, x, 0) for name, x in terms.items()}
        np.minimum(least, info["separation"], out=least, where=flying)
        np.copyto(success, info["is_success"], where=flying)
        if record:
            history.append(
                [x[:record].copy() for x in (info["state"], info["separation"], intervened)]
            )
        flying = flying & ~(terminated | truncated)
        if not flying.any():
            break
        tick(step / scenario.max_episode_steps)
    envs.close()
    paths = []
    if record:
        states, separation, overrides = (np.stack(x, axis=1) for x in zip(*history, strict=True))
        paths = [
            Trajectory(np.vstack([starts[i], states[i, :n]]), separation[i, :n], overrides[i, :n])
            for i, n in enumerate(sums["steps"][:record])
        ]
    return sums | {"starts": starts, "least_separation": least, "success": success}, paths
