"""What the planner's stages hand to each other. A researcher's own router or protocol search is such a function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from qnet.model import Demand, Protocol, Settings, Topology

Path = tuple[str, ...]
Cause = Literal["no_path", "fidelity", "rate", "jitter", "capacity", "packet", "preempted"]


class Refusal(Exception):
    """A demand cannot be served. As text, it starts with its cause and says what could be had.

    `limit` is the rate or the fidelity that could be had instead, where that is the cause. `nearest` is a protocol
    that reaches this fidelity, if the search has one at hand.
    """

    def __init__(
        self, cause: Cause, detail: str, *, limit: float | None = None, nearest: Protocol | None = None
    ) -> None:
        super().__init__(cause, detail)
        self.cause = cause
        """What stands in the way, in one word."""
        self.detail = detail
        """The explanation for people."""
        self.limit = limit
        """The rate or fidelity that could be had instead, if that is the cause."""
        self.nearest = nearest
        """A protocol that reaches the fidelity in `limit`, if one is known."""
        self.advice: tuple[str, ...] = ()
        """The clauses at the end of `detail` that say what to try."""

    def with_advice(self, *clauses: str) -> "Refusal":
        """A copy with these suggestions added to its text."""
        advised = Refusal(self.cause, "; ".join([self.detail, *clauses]), limit=self.limit, nearest=self.nearest)
        advised.advice = (*self.advice, *clauses)
        return advised

    def __str__(self) -> str:
        return f"{self.cause}: {self.detail}"


@dataclass(frozen=True)
class Offer:
    """One way to keep a demand's promise: this protocol, this often, this evenly."""

    protocol: Protocol
    """The protocol to run."""
    instance_rate: float
    """The least number of instances per second, including those that will fail."""
    spacing_variance: float
    """The greatest variance of the time between the instances' `ready` slots, in s²."""


Router = Callable[[Topology, Demand], Sequence[Path]]
"""A function that returns paths from the demand's source to its destination, best first. It raises Refusal when
there is none.
"""

ProtocolSearch = Callable[[Topology, Path, Demand, Settings], Sequence[Protocol]]
"""A function that returns protocols along the path that reach the demand's fidelity, best first. It raises Refusal
when there is none.
"""
