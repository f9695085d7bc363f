"""The times between a demand's pairs, and how sure its rate and jitter are, in constant memory."""

from dataclasses import dataclass
from math import erfc, exp, log, sqrt

from .binomial import Z_95

_FEWEST_GAPS = 8  # with fewer, a normal approximation says nothing

Interval = tuple[float, float]


@dataclass(slots=True)
class Spacing:
    """The moments of the gaps between deliveries. Intervals are normal on a log scale, and take gaps as independent."""

    count: int = 0
    first: float = 0.0  # when the first delivery came
    last: float = 0.0
    _shift: float = 0.0  # the first gap, which is taken from every gap so that the sums stay accurate
    _sum: float = 0.0
    _squares: float = 0.0
    _cubes: float = 0.0
    _fourths: float = 0.0

    def add(self, time: float) -> None:
        if self.count > 1:
            difference = time - self.last - self._shift
            square = difference * difference
            self._sum += difference
            self._squares += square
            self._cubes += square * difference
            self._fourths += square * square
        elif self.count:
            self._shift = time - self.last
        else:
            self.first = time
        self.count += 1
        self.last = time

    @property
    def variance(self) -> float | None:
        gaps = self.count - 1
        return max(0.0, self._squares / gaps - (self._sum / gaps) ** 2) if self.last > self.first else None

    def rate_interval(self, rate: float | None, waited: float, z: float = Z_95) -> Interval | None:
        """Around the measured rate of a demand that has been served for so many seconds."""
        gaps, variance = self.count - 1, self.variance
        if not self.count:
            return (0.0, -log(erfc(z / sqrt(2)) / 2) / waited) if waited > 0 else None
        if not rate:
            return None
        if gaps < _FEWEST_GAPS or variance is None:
            return _poisson(rate, max(1, gaps), z)
        return _around(rate, z * sqrt(variance / (gaps - 1)) * gaps / (self.last - self.first))

    def variance_interval(self, z: float = Z_95) -> Interval | None:
        gaps, variance = self.count - 1, self.variance
        if gaps < _FEWEST_GAPS or variance is None:
            return None
        if variance <= 1e-12 * ((self.last - self.first) / gaps) ** 2:
            return variance, variance
        m1, m2, m3, m4 = (total / gaps for total in (self._sum, self._squares, self._cubes, self._fourths))
        kurtosis = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2
        return _around(variance, z * sqrt(max(0.0, kurtosis - (gaps - 3) / (gaps - 1)) / gaps))


def _around(value: float, margin: float) -> Interval:
    return value * exp(-margin), value * exp(margin)


def _poisson(rate: float, count: float, z: float) -> Interval:
    """Byar's approximation of the limits on a rate that was measured from so many events."""
    low, high = (n * (1 - 1 / (9 * n) + each / (3 * sqrt(n))) ** 3 for n, each in ((count, -z), (count + 1, z)))
    return max(0.0, rate * low / count), rate * high / count
