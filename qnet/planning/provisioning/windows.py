"""The arithmetic of promises for adaptive windows, each of which yields any number of pairs, independently."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from qnet.model import Window

Floats = NDArray[np.float64]

_GAPS = 60_000  # sampled for a jitter bound
_STRIDE = 20  # gaps from the start of one sampled stretch to the next
_SAMPLED_RISK = 0.01  # a smaller risk is extrapolated
_RISK_TAKEN = 0.6  # the part of the allowed risk that is used; the rest allows for sampling error


@lru_cache(maxsize=4096)
def windows_needed(pairs: int, window: Window, confidence: float) -> float:
    """How many windows yield this many pairs with this confidence, allowing for the error of the planner's estimate."""

    def together(a: Floats, b: Floats) -> Floats:
        """Only the chances of too few pairs are kept."""
        return np.convolve(a, b)[:pairs]

    risk = 1 - confidence
    doublings = [np.array(window.pair_counts[:pairs])]  # for 1, 2, 4, … windows
    while doublings[-1].sum() > risk and len(doublings) < 60:
        doublings.append(together(doublings[-1], doublings[-1]))
    too_few, chances = 0, np.ones(1)
    for power in reversed(range(len(doublings) - 1)):
        if (more := together(chances, doublings[power])).sum() > risk:
            too_few, chances = too_few + 2**power, more
    return (too_few + 1) * (1 + window.error)


class Gaps:
    """The variance of the gaps between pairs, in sampled stretches, as it depends on the windows' period.

    A gap is k periods, for the k windows that it passes, plus the difference u of the two pairs' places in their
    windows. Places are drawn uniformly, which is less even than rounds are.
    """

    def __init__(self, window: Window, seconds: float, stretch: int, confidence: float) -> None:
        random, counts = np.random.default_rng(1), np.array(window.pair_counts[1:])
        fruitful = math.ceil(_GAPS * counts.sum() / np.vdot(counts, np.arange(1, len(counts) + 1)))
        numbers = random.geometric(min(1.0, counts.sum()), fruitful).cumsum()
        numbers = numbers.repeat(1 + random.choice(len(counts), fruitful, p=counts / counts.sum()))
        places = np.sort(numbers + random.random(len(numbers))) - numbers
        k, u = np.diff(numbers).astype(float), np.diff(places) * seconds

        def totals(values: Floats) -> Floats:
            running = np.concatenate(([0.0], values.cumsum()))
            return (running[stretch - 1 :] - running[: 1 - stretch])[::_STRIDE]

        def covariance(x: Floats, y: Floats) -> Floats:
            return (totals(x * y) - totals(x) * totals(y) / (stretch - 1)) / (stretch - 2)

        # A stretch's variance is a·T² + 2b·T + c.
        self._a, self._b, self._c = np.maximum(covariance(k, k), 1e-12), covariance(k, u), covariance(u, u)
        self.mean_square = float(np.mean(k * k))
        self._risk = max(_SAMPLED_RISK, 1 - confidence) * _RISK_TAKEN
        beyond = NormalDist().inv_cdf(confidence) - NormalDist().inv_cdf(1 - _SAMPLED_RISK)
        spread = max(float(np.std(np.log(self._at(seconds * periods)))) for periods in (1, 10))
        self._margin = (1 + window.error) ** 2 * math.exp(1.5 * spread * max(0.0, beyond))

    def variance(self, period: float) -> float:
        """What the variance stays below, with the confidence."""
        return float(np.quantile(self._at(period), 1 - self._risk, method="higher")) * self._margin

    def mean_variance(self, period: float) -> float:
        return float(self._at(period).mean())

    def longest_period(self, variance: float) -> float:
        """The longest period at which the variance stays below this; 0 if there is none."""
        squared = self._b**2 - self._a * (self._c - variance / self._margin)
        periods = np.where(squared >= 0, (np.sqrt(np.abs(squared)) - self._b) / self._a, 0.0)
        return max(0.0, float(np.quantile(periods, self._risk, method="lower")))

    def _at(self, period: float) -> Floats:
        return self._a * period**2 + 2 * self._b * period + self._c


gaps_of = lru_cache(maxsize=256)(Gaps)
