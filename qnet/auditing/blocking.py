"""The share of arriving demands that the network turned away."""

from collections.abc import Iterable
from math import fsum
from typing import Any

from .binomial import wilson
from .tally import Tally

_BATCHES = 10
_T_95 = 2.262  # Student's t for that many batches


def blocking(arrivals: Iterable[Tally], warm_up: float) -> dict[str, Any]:
    """A demand that still waits, or that stopped before anyone could plan for it, was neither served nor blocked."""
    counted = sorted((tally for tally in arrivals if tally.made >= warm_up), key=lambda tally: tally.made)
    outcomes = [not tally.was_served for tally in counted if tally.was_served or tally.was_turned_away]
    low, high = interval(outcomes) if outcomes else (None, None)
    return {
        "offered": len(outcomes),
        "blocked": sum(outcomes),
        "probability": sum(outcomes) / len(outcomes) if outcomes else None,
        "low": low,
        "high": high,
    }


def interval(outcomes: list[bool]) -> tuple[float, float]:
    """The 95% interval of the share of these outcomes that are true, given in the order of arrival.

    Demands that arrive close together find the network in the same state, so they are worth fewer independent trials.
    How many fewer shows in how much more the shares of consecutive batches scatter than independent trials would.
    """
    count, share = len(outcomes), sum(outcomes) / len(outcomes)
    inflation = 1.0
    if count >= _BATCHES and 0 < share < 1:
        batches = [outcomes[count * i // _BATCHES : count * (i + 1) // _BATCHES] for i in range(_BATCHES)]
        scatter = fsum(len(batch) * (sum(batch) / len(batch) - share) ** 2 for batch in batches) / (_BATCHES - 1)
        inflation = max(1.0, scatter / (share * (1 - share)))
    return wilson(share * count / inflation, count / inflation, _T_95)
