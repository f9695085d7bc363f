"""How likely so few successes are."""

from math import exp, lgamma, log


def at_most(successes: int, tries: int, chance: float) -> float:
    """The binomial distribution function."""
    if successes >= tries or not 0 < chance < 1:
        return float(successes >= tries * chance)
    return sum(
        exp(lgamma(tries + 1) - lgamma(k + 1) - lgamma(tries - k + 1) + k * log(chance) + (tries - k) * log(1 - chance))
        for k in range(successes + 1)
    )
