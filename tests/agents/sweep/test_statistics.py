import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from agents.sweep.statistics import interval, iqm


def test_the_iqm_drops_the_outer_quarters():
    assert iqm([-900, 1, 2, 6, 900]) == 3
    assert iqm([8, 1, 2, 3, 4, 5, 6, 700]) == 4.5
    assert iqm([1, 2]) == 1.5


def test_the_interval_agrees_with_scipys_bootstrap():
    sample = np.random.default_rng(1).normal(size=20)

    def middle(x, axis):
        return np.sort(x, axis)[..., 5:15].mean(axis)

    peer = stats.bootstrap([sample], middle, method="percentile", random_state=0)
    assert interval(sample) == pytest.approx(tuple(peer.confidence_interval), abs=0.06)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(-1000, 1000), min_size=2, max_size=12))
def test_the_interval_holds_the_iqm_whatever_the_order_of_seeds(values):
    low, high = interval(values)
    assert min(values) <= low <= iqm(values) <= high <= max(values)
    np.testing.assert_array_equal(interval([values, values[::-1]]), [[low] * 2, [high] * 2])
