"""The arms of a comparison, and the figures that are drawn from them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import hcwgym
from agents.evaluation import statistics
from agents.evaluation.metrics import METRICS
from agents.evaluation.rollouts import Episodes
from agents.evaluation.statistics import Estimate
from agents.scenario import Scenario

FORMAT, VERSION = "hcwgym comparison", 1


@dataclass(frozen=True, eq=False)
class Arm:
    """The episodes of one policy, against one adversary, under one filter or none.

    Attributes:
        shielded: Whether the shield was on, alone or behind the filter, or the textbook switch.
        filter: The filter's name, which may be "shield" or "grid_switch". None is the bare env.
        guaranteed: Whether the shield was on with its escape check.
        has_shield_behind: Whether it stood behind another filter.
    """

    policy: str
    shielded: bool
    episodes: Episodes
    filter: str | None = None
    adversary: str = ""
    guaranteed: bool = False
    has_shield_behind: bool = False

    def labels(self) -> dict[str, Any]:
        """Which arm this is."""
        return {name: getattr(self, name) for name in ("policy", "shielded", "filter", "adversary")}

    def estimates(self) -> dict[str, Estimate]:
        """Each metric's mean over episodes, with its 95% interval."""
        found = {name: metric.estimate(self.episodes) for name, metric in METRICS.items()}
        return found if self.filter else found | {"intervention_rate": Estimate(0.0, 0.0, 0.0)}

    def scores(self) -> dict[str, Estimate]:
        """The same of the task's own figures, such as the goals reached."""
        return {name: statistics.mean(values) for name, values in self.episodes.scores.items()}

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
            **episodes.overrides(),
        }


@dataclass(frozen=True, eq=False)
class Trial:
    """Arms that share their starts. Each group begins with the bare env.

    Attributes:
        timed: Whether tables and JSON give times, which differ from run to run.
    """

    scenario: Scenario
    seed: int
    arms: tuple[Arm, ...]
    timed: bool = False

    @property
    def adversaries(self) -> list[str]:
        return list(dict.fromkeys(arm.adversary for arm in self.arms))

    def groups(self) -> list[list[Arm]]:
        """The arms of each policy against each adversary."""
        return self._grouped("policy", "adversary")

    def pairs(self) -> Iterator[tuple[Arm, Arm]]:
        """Each arm that has a filter or the shield, after its unshielded one."""
        return ((bare, arm) for bare, *guarded in self.groups() for arm in guarded)

    def worst(self) -> list[tuple[Arm, Arm]]:
        """For each policy and filter, the arm of least return and the arm of most entries."""
        return [
            (
                min(arms, key=lambda arm: arm.episodes.returns.mean()),
                max(arms, key=lambda arm: arm.episodes.entered.sum()),
            )
            for arms in self._grouped("policy", "filter", "shielded")
        ]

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
                arm.labels()
                | _plain(arm.estimates())
                | arm.counts()
                | {"scores": _plain(arm.scores())}
                | ({"seconds_per_step": arm.episodes.seconds_per_step} if self.timed else {})
                for arm in self.arms
            ],
            "shield_effects": [
                guarded.labels() | _plain(effect(bare, guarded)) for bare, guarded in self.pairs()
            ],
            "worst": [
                poorest.labels()
                | {"return": poorest.estimates()["return"]._asdict()}
                | {"entries": unsafest.counts()["entries"], "entries_adversary": unsafest.adversary}
                for poorest, unsafest in self.worst()
            ],
        }

    def _grouped(self, *names: str) -> list[list[Arm]]:
        groups: dict[tuple[Any, ...], list[Arm]] = {}
        for arm in self.arms:
            groups.setdefault(tuple(getattr(arm, name) for name in names), []).append(arm)
        return list(groups.values())


def effect(bare: Arm, guarded: Arm) -> dict[str, Estimate]:
    """Guarded less bare, paired by episode, for the metrics that are not shares."""
    return {
        name: statistics.mean(metric.values(guarded.episodes) - metric.values(bare.episodes))
        for name, metric in METRICS.items()
        if not metric.is_share
    }


def _plain(estimates: dict[str, Estimate]) -> dict[str, Any]:
    return {name: estimate._asdict() for name, estimate in estimates.items()}
