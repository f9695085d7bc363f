"""The arithmetic of adaptive windows, against plain sampling and the binomial case."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnet.model import Window
from qnet.planning.provisioning.promise import Promise, instances_needed
from qnet.planning.provisioning.windows import windows_needed


def window(counts, slots=20):
    return Window(slots, None, tuple(counts), float(np.dot(counts, range(len(counts)))), 0.0, 0.1, 1.0)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 100), st.floats(0.05, 0.95), st.sampled_from([0.8, 0.99, 0.9999]))
def test_windows_of_at_most_one_pair_are_instances(pairs, success, confidence):
    needed = windows_needed(pairs, window([1 - success, success]), confidence)
    assert needed == instances_needed(pairs, success, confidence)


def test_the_windows_are_the_fewest_that_give_the_pairs():
    counts, random = [0.2, 0.3, 0.1, 0.4], np.random.default_rng(5)
    needed = int(windows_needed(100, window(counts), 0.9))
    totals = random.choice(4, (20_000, needed), p=counts).cumsum(axis=1)
    assert np.mean(totals[:, -2] >= 100) < 0.9 < np.mean(totals[:, -1] >= 100)


@pytest.mark.parametrize("counts", [[0.6, 0.35, 0.05], [0.05, 0.2, 0.3, 0.3, 0.15]])
def test_a_jitter_bound_holds_with_the_confidence(counts):
    promise, random = Promise(rate=0.5, jitter=0.3, pairs=100, confidence=0.9), np.random.default_rng(6)
    period = 1 / promise.window_rate(window(counts), 0.01)
    starts = np.arange(100_000).repeat(random.choice(len(counts), 100_000, p=counts)) * period
    times = np.sort(starts + 0.2 * random.random(len(starts)))[:40_000]
    variances = np.diff(times.reshape(-1, 100)).var(axis=1, ddof=1)
    assert np.mean(variances <= 0.3) >= 0.9
    assert variances.mean() > 0.3 / 3
