"""How often the two ends' outcomes disagree in each basis, and the secret key that this leaves.

These figures come from the outcomes that applications get, as in a laboratory, so they include readout errors.
"""

from math import hypot, log2, sqrt
from typing import Any

from qnet.model import Demand

from .binomial import Z_95, wilson

BASES = ("X", "Y", "Z")
# In each of X and Z. No error in 50 pairs puts the error rate under 6% (at 95%), which still leaves a key.
LEAST_COMPARED = 50


class ErrorCounts:
    """One demand's pairs that both ends measured in the same basis."""

    def __init__(self) -> None:
        self._compared, self._errors = dict.fromkeys(BASES, 0), dict.fromkeys(BASES, 0)
        self._waiting: dict[int, tuple[str, int]] = {}  # by pair: the basis and outcome of the end that was first
        self._waiting_before: dict[int, tuple[str, int]] = {}

    def measured(self, pair: int, basis: str, outcome: int) -> None:
        other = self._waiting.pop(pair, None) or self._waiting_before.pop(pair, None)
        if other is None:
            self._waiting[pair] = basis, outcome
        elif other[0] == basis and basis in BASES:
            self._compared[basis] += 1
            self._errors[basis] += (outcome == other[1]) == (basis == "Y")  # the Y outcomes of Φ+ are opposite

    def forget_old(self) -> None:
        self._waiting_before, self._waiting = self._waiting, {}

    def summary(self, rate: float | None, terms: Demand, pairs: int, jitter: float | None) -> dict[str, Any]:
        """For a demand that got this many pairs, at this measured rate and jitter."""
        key_rates: tuple[float | None, ...] = (0.0,) * 3 if rate == 0 else (None,) * 3
        if rate and min(self._compared["X"], self._compared["Z"]) >= LEAST_COMPARED:
            sifted, sifting_error = self._sifted(terms, pairs)
            # Bursts give a high jitter, but a count of pairs scatters no more than one of independent events.
            rate_error = sqrt(min(1.0, (jitter or 0.0) * rate**2) / pairs)
            fractions = self._secret_fractions(Z_95 * hypot(rate_error, sifting_error))
            key_rates = tuple(float(f"{rate * sifted * fraction:.4g}") for fraction in fractions)
        return {
            "error_rates": {basis: self._errors[basis] / n if n else None for basis, n in self._compared.items()},
            "compared_pairs": dict(self._compared),
            **dict(zip(("secret_key_rate", "secret_key_rate_low", "secret_key_rate_high"), key_rates, strict=True)),
        }

    def _sifted(self, terms: Demand, pairs: int) -> tuple[float, float]:
        """The share of pairs that both ends measure in the same basis, and its relative standard error."""
        if terms.use == "measure":
            return 0.5 if terms.basis == "independent" else 1.0, 0.0
        compared = sum(self._compared.values())  # applications choose the bases, and may leave pairs unmeasured
        share = min(1.0, compared / pairs)
        return share, sqrt((1 - share) / compared)

    def _secret_fractions(self, margin: float) -> tuple[float, float, float]:
        """The secret fraction and its 95% interval, which also takes in this relative margin of the sifted rate.

        The uncertainties are independent, so the distances to the ends of their own intervals add in quadrature.
        """
        counts = [(self._errors[basis], self._compared[basis]) for basis in "XZ"]
        losses = [[_entropy(chance) for chance in (errors / n, *wilson(errors, n))] for errors, n in counts]
        fraction = 1 - sum(loss for loss, _, _ in losses)  # below 0, it says how far a key is out of reach
        scatter = margin * max(0.0, fraction)
        down = hypot(scatter, *(most - loss for loss, _, most in losses))
        up = hypot(scatter, *(loss - least for loss, least, _ in losses))
        return (
            secret_fraction(*(errors / n for errors, n in counts)),
            max(0.0, fraction - down),
            max(0.0, fraction + up),
        )


def secret_fraction(x_errors: float, z_errors: float) -> float:
    """Secret bits for each sifted pair under BB84, in the limit of a long key."""
    return max(0.0, 1 - _entropy(x_errors) - _entropy(z_errors))


def _entropy(chance: float) -> float:
    """The binary entropy. An error rate above a half leaves no key either."""
    return 1.0 if chance >= 0.5 else -chance * log2(chance) - (1 - chance) * log2(1 - chance) if chance else 0.0
