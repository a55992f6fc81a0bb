"""Policies with and without the shield, on shared seeds and starts."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import hcwgym
from agents.evaluation import statistics
from agents.evaluation.metrics import METRICS
from agents.evaluation.rollouts import MAX_EPISODES, Episodes, check_run, evaluate
from agents.evaluation.spreadsheet import write_csv
from agents.evaluation.statistics import Estimate
from agents.policies import Policy, load_policy
from agents.scenario import Scenario, ShieldSettings
from agents.settings import blame
from hcwgym.core import checks
from shields.reach.progress import bar

FORMAT, VERSION = "hcwgym comparison", 1
MAX_POLICIES = 12
DRAWN = 20  # episodes of each arm, from the first, that figures show
# The CSV's columns that hold an attribute of `Episodes`.
_COLUMNS = {
    "steps": "steps",
    "return": "returns",
    "cost": "cost",
    "entered": "entered",
    "least_separation": "least_separation",
    "delta_v": "delta_v",
    "interventions": "interventions",
    "uncertified_steps": "uncertified_steps",
    "success": "success",
}


@dataclass(frozen=True, eq=False)
class Arm:
    """The episodes of one policy, with the shield on or off."""

    policy: str
    shielded: bool
    episodes: Episodes

    def estimates(self) -> dict[str, Estimate]:
        """Each metric's mean over episodes, with its 95% interval."""
        found = {name: metric.estimate(self.episodes) for name, metric in METRICS.items()}
        return found if self.shielded else found | {"intervention_rate": Estimate(0.0, 0.0, 0.0)}

    def counts(self) -> dict[str, Any]:
        """Totals and extremes, which a mean would hide."""
        episodes = self.episodes
        return {
            "steps": int(episodes.steps.sum()),
            "entries": int(episodes.entered.sum()),
            "certified_entries": int((episodes.certified_cost > 0).sum()),
            "uncertified_steps": int(episodes.uncertified_steps.sum()),
            "uncertified_episodes": int((episodes.uncertified_steps > 0).sum()),
            "min_separation": float(episodes.least_separation.min()),
            "median_separation": float(np.median(episodes.least_separation)),
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. `arms` holds each policy unshielded and then shielded."""

    scenario: Scenario
    seed: int
    arms: tuple[Arm, ...]

    def pairs(self) -> Iterator[tuple[Arm, Arm]]:
        """The unshielded and the shielded arm of each policy."""
        return zip(self.arms[::2], self.arms[1::2], strict=True)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `hcwgym compare --json` prints it."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "hcwgym": hcwgym.__version__,
            "scenario": self.scenario.to_dict(),
            "seed": self.seed,
            "episodes": len(self.arms[0].episodes),
            "confidence": statistics.CONFIDENCE,
            "arms": [
                {"policy": arm.policy, "shielded": arm.shielded}
                | _plain(arm.estimates())
                | arm.counts()
                for arm in self.arms
            ],
            "shield_effects": [
                {"policy": bare.policy} | _plain(effect(bare, guarded))
                for bare, guarded in self.pairs()
            ],
        }

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write the table and the figure as one self-contained HTML page."""
        from agents.evaluation import report

        report.save(self, path)

    def save_figure(self, path: str | os.PathLike[str]) -> None:
        """Write the report's figure as PNG, SVG or PDF."""
        from agents.evaluation import figures
        from shields.plots import save

        save(figures.overview(self), path)

    def save_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each episode of each arm."""
        columns = ["format_version", "policy", "shielded", "episode", "reset_seed", *_COLUMNS]
        write_csv(path, columns, (dict(zip(columns, row, strict=True)) for row in self._rows()))

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        for arm in self.arms:
            # Adding zero turns true and false into 1 and 0, which any tool can average.
            table = [(getattr(arm.episodes, name) + 0).tolist() for name in _COLUMNS.values()]
            for index, row in enumerate(zip(*table, strict=True)):
                seed = self.seed * MAX_EPISODES + index
                yield VERSION, arm.policy, int(arm.shielded), index, seed, *row

    def __str__(self) -> str:
        from agents.evaluation import tables

        return tables.as_text(self)


def compare(
    scenario: Scenario,
    policies: Any,
    episodes: int = 100,
    seed: int = 0,
    *,
    progress: bool | None = None,
) -> Comparison:
    """Fly each policy without and with the scenario's shield, from the same starts.

    Args:
        policies: Anything that `load_policy` takes, a list of such, or a dict of them by label.
        progress: Whether to draw a bar on standard error. By default, only on a terminal.
    """
    episodes, seed = check_run(scenario, episodes, seed, DRAWN)
    scenario = replace(scenario, shield=scenario.shield or ShieldSettings())
    agents = _load(policies, scenario)
    scenario.vector_env(1).close()  # solves the grid, or refuses the game, before any flying
    arms: list[Arm] = []
    drawn = 0
    with bar("Flying", 200 * len(agents), progress) as advance:

        def tick(share: float) -> None:
            nonlocal drawn
            before, drawn = drawn, int(100 * (len(arms) + share))
            advance(drawn - before)

        for label, agent in agents.items():
            for shielded, setting in ((False, scenario.unshielded()), (True, scenario)):
                with blame(f"{label}, {'shielded' if shielded else 'unshielded'}"):
                    flown = evaluate(setting, agent, episodes, seed, record=DRAWN, progress=tick)
                arms.append(Arm(label, shielded, flown))
    return Comparison(scenario, seed, tuple(arms))


def effect(bare: Arm, guarded: Arm) -> dict[str, Estimate]:
    """Shielded less unshielded, paired by episode, for the metrics that are not shares."""
    return {
        name: statistics.mean(metric.values(guarded.episodes) - metric.values(bare.episodes))
        for name, metric in METRICS.items()
        if not metric.is_share
    }


def _load(policies: Any, scenario: Scenario) -> dict[str, Policy]:
    labelled = isinstance(policies, Mapping)
    sources = policies if labelled or isinstance(policies, list | tuple) else [policies]
    if checks.count("The number of policies", len(sources)) > MAX_POLICIES:
        raise ValueError(
            f"One report holds at most {MAX_POLICIES} policies, got {len(sources)}. "
            "Compare them in groups: equal seeds give equal starts."
        )
    agents: dict[str, Policy] = {}
    for item in sources:
        agent = load_policy(sources[item] if labelled else item, scenario.task, scenario.game)
        label = str(item) if labelled else agent.name
        if label in agents:
            raise ValueError(f"Two policies are called {label!r}. Drop one, or label them.")
        agents[label] = agent
    return agents


def _plain(estimates: dict[str, Estimate]) -> dict[str, Any]:
    return {name: estimate._asdict() for name, estimate in estimates.items()}
