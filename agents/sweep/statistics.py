"""Interquartile means over seeds, with bootstrap intervals."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from agents.evaluation.statistics import CONFIDENCE
from hcwgym.core.checks import Floats

RESAMPLES = 2000


def iqm(values: ArrayLike) -> Floats:
    """The mean without the lowest and the highest quarter, over the last axis."""
    return stats.trim_mean(values, 0.25, axis=-1)


def interval(values: ArrayLike) -> tuple[Floats, Floats]:
    """The percentile bootstrap's 95% interval of `iqm`. The same values give the same one."""
    sample = np.asarray(values, np.float64)
    if sample.ndim > 1:  # a row at a time, to spare memory
        low, high = np.transpose([interval(row) for row in sample])
        return low, high
    draws = np.random.default_rng(0).choice(np.sort(sample), (RESAMPLES, len(sample)))
    low, high = np.quantile(iqm(draws), [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return low, high
