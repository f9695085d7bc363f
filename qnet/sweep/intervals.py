"""How sure the mean over a sweep's seeds is. Seeds are independent, so Student's t interval applies."""

from collections.abc import Sequence
from functools import cache
from math import cos, pi, sin, sqrt, tan
from statistics import fmean, stdev

from qnet.auditing.binomial import Z_95

_LEVEL = 0.95
_MOST_EXACT = 200  # degrees of freedom; above this the first correction to the normal quantile is right to 1e-4


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """The 95% interval of the mean. One value gives none."""
    if len(values) < 2:
        return None
    mean, half = fmean(values), t_95(len(values) - 1) * stdev(values) / sqrt(len(values))
    return mean - half, mean + half


@cache
def t_95(freedom: int) -> float:
    """The t that leaves 2.5% of Student's distribution on each side."""
    if freedom > _MOST_EXACT:
        return Z_95 + (Z_95**3 + Z_95) / (4 * freedom)
    low, high = 0.0, pi / 2
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _share_within(middle, freedom) < _LEVEL else (low, middle)
    return sqrt(freedom) * tan(low)


def _share_within(angle: float, freedom: int) -> float:
    """P(|T| < t) for t = √freedom · tan(angle). With whole degrees of freedom it is a finite sum of cosines."""
    odd = freedom % 2
    total, term = 0.0, cos(angle) ** odd
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cos(angle) ** 2 * (power + 1) / (power + 2)
    return 2 / pi * (angle + sin(angle) * total) if odd else sin(angle) * total
