import numpy as np
import pytest
from scipy import stats

from agents.evaluation import statistics
from agents.evaluation.metrics import METRICS


@pytest.mark.parametrize(("hits", "count"), [(0, 1), (0, 100), (3, 10), (57, 200), (20, 20)])
def test_shares_agree_with_scipy(hits, count):
    expected = stats.binomtest(hits, count).proportion_ci(method="wilson")
    assert statistics.share(np.arange(count) < hits) == pytest.approx((hits / count, *expected))


@pytest.mark.parametrize("count", [2, 30])
def test_means_agree_with_scipy(count):
    sample = np.random.default_rng(count).normal(5, 2, count)
    expected = stats.ttest_1samp(sample, 0).confidence_interval()
    assert statistics.mean(sample) == pytest.approx((sample.mean(), *expected))


def test_one_sample_has_no_interval():
    assert statistics.mean([3.0]) == (3.0, None, None)


def test_rounding_hides_neither_a_rare_entry_nor_a_rare_miss():
    one = np.arange(100_000) == 0
    cell = METRICS["entry_rate"].cell
    assert cell(statistics.share(one))[0] == "0.001%"
    assert cell(statistics.share(~one))[0] == "99.9%"
