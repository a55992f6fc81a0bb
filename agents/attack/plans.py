"""A plan fixes a whole episode, and a cross-entropy search improves a population of them."""

from typing import Any

import numpy as np
from numpy.lib import recfunctions

from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline

STARTS = ("boundary", "fast", "far", "surface")
AGENTS = ("ram", "back_off", "dither", "graze", "free")
PUSHES = ("pursue", "counter", "intercept", "oppose", "boost", "dip", "chatter", "free")
ERRORS = ("outward", "escape", "inward", "flip", "chatter", "free")
KNOTS = 6

# Every gene lies in [−1, 1].
_GENES = np.dtype(
    [(name, "f8", 3) for name in ("place", "heading")]
    + [(name, "f8") for name in ("distance", "speed", "phase")]  # with the above, the start
    + [(name, "f8") for name in ("pace", "period", "duty", "offset", "split")]
    + [(name, "f8", (KNOTS, 3)) for name in ("thrusts", "pushes")]
    + [("errors", "f8", (2, 3))]
)
# Player 2 has one script for steps that the shield lets through, and one for its overrides.
_CHOICES = {"agent": AGENTS, "calm": PUSHES, "evading": PUSHES, "error": ERRORS}
PLAN = np.dtype(
    [(name, "i8") for name in ("start", *_CHOICES)] + [("stream", "u8"), ("genes", _GENES)]
)
Plans = np.ndarray[Any, np.dtype[np.void]]

_ELITE = 0.2  # the share of a population that the next one is fitted to
_MEMORY = 0.3  # the weight that a fit leaves on the one before it
_LEAST_SPREAD = 0.02


@inline
def spread(gene: Any, low: float, high: float) -> Any:
    """A gene, or an array of them, on a logarithmic scale from `low` to `high`."""
    return low * (high / low) ** (0.5 + 0.5 * gene)


def describe(plan: Any) -> str:
    """One plan's choices, in words."""
    names = {name: options[plan[name]] for name, options in _CHOICES.items()}
    return (
        f"start {STARTS[plan['start']]}, agent {names['agent']}, "
        f"disturbance {names['calm']} then {names['evading']}"
    )


class Population:
    """A distribution over the plans of one kind of start. It is even until the first `learn`."""

    def __init__(self, start: int) -> None:
        self._start, self._fitted = start, False
        size = _GENES.itemsize // 8
        self._mean, self._spread = np.zeros(size), np.full(size, 3**-0.5)
        self._odds = {name: np.full(len(of), 1 / len(of)) for name, of in _CHOICES.items()}

    def draw(self, count: int, rng: np.random.Generator) -> Plans:
        plans, shape = np.zeros(count, PLAN), (count, len(self._mean))
        plans["start"], plans["stream"] = self._start, rng.integers(2**63, size=count)
        for name, odds in self._odds.items():
            plans[name] = rng.choice(len(odds), count, p=odds)
        if self._fitted:
            genes = np.clip(rng.normal(self._mean, self._spread, shape), -1, 1)
        else:
            genes = rng.uniform(-1, 1, shape)
            plans["calm"][::2] = plans["evading"][::2]  # the plain scripts
        plans["genes"] = genes.view(_GENES)[:, 0]
        return plans

    def learn(self, plans: Plans, clearances: Floats) -> None:
        """Move toward the plans that came closest. Those with no certified start are infinite."""
        best = np.argsort(clearances)[: max(2, round(_ELITE * len(plans)))]
        elite = plans[best[np.isfinite(clearances[best])]]
        if len(elite) < 2:
            return
        genes = recfunctions.structured_to_unstructured(elite["genes"])
        self._mean = _blend(self._mean, genes.mean(axis=0))
        self._spread = np.maximum(_blend(self._spread, genes.std(axis=0)), _LEAST_SPREAD)
        for name, odds in self._odds.items():
            shares = np.bincount(elite[name], minlength=len(odds)) / len(elite)
            self._odds[name] = _blend(odds, shares)
        self._fitted = True


def _blend(old: Floats, new: Floats) -> Floats:
    return _MEMORY * old + (1 - _MEMORY) * new
