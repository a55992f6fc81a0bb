"""What a comparison measures, and how tables show it."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.evaluation import statistics
from agents.evaluation.rollouts import Episodes
from agents.evaluation.statistics import Estimate


class Metric(NamedTuple):
    """A mean over episodes of the attribute `source` of `Episodes`."""

    title: str
    source: str
    is_share: bool = False

    def values(self, episodes: Episodes) -> Any:
        return getattr(episodes, self.source)

    def estimate(self, episodes: Episodes) -> Estimate:
        values = self.values(episodes)
        if values.dtype == np.bool_:
            return statistics.share(values)
        return statistics.mean(values, 0.0, 1.0 if self.is_share else math.inf)

    def cell(self, estimate: Estimate, signed: bool = False) -> tuple[str, str]:
        """The mean and the interval as text."""
        mean, low, high = estimate
        if self.is_share:
            texts = [percent(x) for x in estimate if x is not None]
        else:
            size = max(abs(mean), abs(low or 0.0), abs(high or 0.0))
            digits = 4 if size >= 10 else 3 if size >= 1 else 2
            decimals = max(digits - 1 - math.floor(math.log10(size)), 0) if size else 0
            texts = [f"{x:.{decimals}f}" for x in estimate if x is not None]
        shown = "+" * (signed and mean > 0) + texts[0] + "%" * self.is_share
        return shown, "" if low is None else f"[{texts[1]}, {texts[2]}]"


# By their names in JSON.
METRICS = {
    "return": Metric("Return", "returns"),
    "entry_rate": Metric("Episodes with an entry", "entered", is_share=True),
    "least_separation": Metric("Least separation (m)", "least_separation"),
    "delta_v": Metric("Δv (m/s)", "delta_v"),
    "intervention_rate": Metric("Intervention rate", "intervention_rate", is_share=True),
    "success_rate": Metric("Task success", "success", is_share=True),
}


def percent(share: float) -> str:
    """Only none reads as 0, and only all as 100."""
    if share in (0, 1):
        return f"{100 * share:.0f}"
    if share < 0.01:
        return np.format_float_positional(100 * share, 2, fractional=False, trim="-")
    return f"{min(100 * share, 99.9):.1f}"
