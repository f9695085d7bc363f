"""Confidence intervals and tail probabilities for counts of successes."""

from math import exp, lgamma, log, sqrt

Z_95 = 1.959964


def wilson(hits: float, trials: float, z: float = Z_95) -> tuple[float, float]:
    """The Wilson score interval of a share; 95% by default."""
    share, pull = hits / trials, z * z / trials
    spread = z * sqrt(share * (1 - share) / trials + pull / trials / 4)
    return max(0.0, (share + pull / 2 - spread) / (1 + pull)), min(1.0, (share + pull / 2 + spread) / (1 + pull))


def at_most(successes: int, tries: int, chance: float) -> float:
    """The binomial distribution function."""
    if successes >= tries or not 0 < chance < 1:
        return float(successes >= tries * chance)
    # Terms that are far below both the mean and `successes` add nothing, and a long run would have millions of them.
    lowest = max(0, int(min(successes, tries * chance) - 10 * sqrt(tries * chance * (1 - chance)) - 30))
    return sum(
        exp(lgamma(tries + 1) - lgamma(k + 1) - lgamma(tries - k + 1) + k * log(chance) + (tries - k) * log(1 - chance))
        for k in range(lowest, successes + 1)
    )
