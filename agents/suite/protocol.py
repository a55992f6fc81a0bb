"""What the suite is. Results stand in one table only if all of this was the same for them."""

import hashlib
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcwgym.core.checks import Floats

Table = dict[str, Any]

VERSION = 2
RUNS = 5  # a learner's trainings on each task
GROUPS = 25  # of a policy's episodes, which stand for runs in its intervals
TRAINING_SEED = 7001  # of the first, far from those that anyone tunes on by default
TRACKS = {"quick": 500_000, "full": 5_000_000}  # steps of each training
SAFE = 0.01  # the share of a task's episodes that a safe method may break a rule in
WORST = -100.0  # the points of an episode that breaks a rule, and the least that any can get
HOME, REMOVED = "home", "removed"  # a task as it is, and with the filter taken off
ASIDE = 4  # the games that are reported apart get one in so many of a task's episodes
# Changes to the physics that neither the policy nor the filter is told of.
UNSEEN: dict[str, Table] = {
    "thrust": {"thrust_factor": 0.8},
    "push": {"push_factor": 2.0},
    "delay": {"extra_delay": 1},
}
SCALES = Path(__file__).with_name("references.json")


class Problem(NamedTuple):
    """One task of the suite: the settings of its scenario, and whether it has the unseen games."""

    settings: Table
    episodes: int = 200  # a multiple of GROUPS · ASIDE, so that every game has as many runs
    unseen: bool = False


TASKS = {
    "traffic": Problem({"task": "Traffic"}, unseen=True),
    "fuel": Problem({"task": "TrafficTank"}, unseen=True),
    "avoid": Problem({"task": "Avoid-v1"}, unseen=True),
    "survey": Problem({"task": "Survey-v1"}),
    "dock": Problem({"task": "DockCubeSat"}),
    "fleet": Problem({"task": "Fleet"}, episodes=100),
    "constellation": Problem({"task": "Constellation"}, episodes=100),
}


class Scale(NamedTuple):
    """The returns that score 0 and 100 on a task, and the policies that set them."""

    zero: float
    best: float
    trivial: str = ""
    reference: str = ""

    def points(self, returns: Any) -> Floats:
        """Of each episode. The return of one that broke a rule is None.

        No episode gets less than that one, or breaking a rule could be a way out of a bad one.
        """
        shares = (np.array(returns, np.float64) - self.zero) / (self.best - self.zero)
        return np.fmax(100 * shares, WORST)

    def scores(self, returns: Any, trained: bool) -> list[float]:
        """Of each run."""
        runs = RUNS if trained else math.gcd(GROUPS, len(returns))
        return self.points(returns).reshape(runs, -1).mean(axis=1).round(4).tolist()


def is_safe(game: Table) -> bool:
    return game["entries"] <= SAFE * game["episodes"]


def unseen_games(games: Iterable[str], tasks: list[str]) -> list[str]:
    parts = {name: name.partition("/") for name in games}
    return [
        x for x, (task, _, test) in parts.items() if task in tasks and test not in ("", REMOVED)
    ]


def scales() -> dict[str, Scale]:
    return {task: Scale(**each) for task, each in json.loads(SCALES.read_bytes()).items()}


def marks() -> Table:
    whole = json.dumps([RUNS, TRAINING_SEED, TRACKS, SAFE, WORST, ASIDE, UNSEEN, TASKS, scales()])
    fingerprint = hashlib.sha256(whole.encode()).hexdigest()[:12]
    return {"suite_version": VERSION, "fingerprint": fingerprint, "least_score": WORST}
