"""What two end nodes ask of the network.

Each key of a demand is declared here and nowhere else. Scenario files, CSV, `generate`, `--set`, the Python API, the
options of `qnet request`, the live page's form, `qnet init` and the check of messages all read DEMAND_KEYS.
After a change, `python -m tests.docs.demand_tables` rewrites the manual's tables.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from .keys import Key, declared_keys

Basis = Literal["X", "Y", "Z", "random", "independent"]
Status = Literal["pending", "admitted", "completed", "rejected", "suspended", "expired"]

FINAL_STATUSES = ("completed", "rejected", "expired")
DEFAULT_KEEP_HOLD = 0.1
_UNLIMITED_FLOOR = 1e-6


@dataclass(frozen=True)
class Demand:
    """A request for pairs: at a `rate`, or so many `pairs` `within` a time. `pairs` with `rate` stops at that many.

    Its fields are the keys of a demand in a scenario, which docs/reference/scenarios.md describes.
    """

    id: Annotated[str, Key("text", "Its name in tables and traces.", otherwise="`d0`, `d1`, … by position")]
    src: Annotated[str, Key("end node", "The end node that asks.")]
    dst: Annotated[str, Key("end node", "The end node at the other end of the pairs.")]
    fidelity: Annotated[
        float,
        Key(
            "fidelity",
            "The least fidelity of each pair, above 0.25 and at most 1.",
            least=0.25,
            above=True,
            flag=True,
            label="Fidelity",
        ),
    ]
    rate: Annotated[
        float | Literal["max"] | None,
        Key(
            "rate",
            "The least pairs per second. With `max`, it is a fair share of what the demands with a number leave.",
            least=1e-9,
            words=("max",),
            flag=True,
            label="Pairs/s",
        ),
    ] = None
    pairs: Annotated[
        int | None,
        Key(
            "count",
            "The demand ends after this many pairs.",
            least=1,
            most=10**12,
            otherwise="no end",
            example="100",
            flag=True,
            label="Pairs",
        ),
    ] = None
    within: Annotated[
        float | None,
        Key(
            "seconds",
            "In place of `rate`: the time in which to deliver `pairs` or `packets`, from the demand's first slot.",
            least=1e-9,
            flag=True,
        ),
    ] = None
    jitter: Annotated[
        float | None,
        Key(
            "variance",
            "The greatest variance of the time between pairs, in s².",
            endless=True,
            otherwise="1/rate², or none in adaptive windows",
            example="10",
            flag=True,
            label="Jitter, s²",
            shared=True,
        ),
    ] = None
    use: Annotated[
        Literal["measure", "keep"],
        Key(
            "choice",
            "With `measure`, each pair is measured at once. With `keep`, the application gets the qubit.",
            example='"measure"',
            shared=True,
        ),
    ] = "measure"
    basis: Annotated[
        Basis,
        Key(
            "choice",
            "`X`, `Y` or `Z`. With `random`, both ends draw the same one. With `independent`, each draws X or Z.",
            example='"random"',
            flag=True,
            shared=True,
        ),
    ] = "random"
    start: Annotated[float, Key("seconds", "When the demand is made.", example="0")] = 0.0
    stop: Annotated[
        float | None, Key("seconds", "When it is withdrawn.", above=True, endless=True, otherwise="never", example="20")
    ] = None
    max_wait: Annotated[
        float | None,
        Key(
            "seconds",
            "How long it may wait for room. Even with 0, it is planned for once.",
            endless=True,
            example="5",
            flag=True,
            label="Wait for room, s",
            shared=True,
        ),
    ] = None
    hold: Annotated[
        float | None,
        Key(
            "seconds",
            "How long both ends stay free for the application after each pair.",
            otherwise=f"0, or {DEFAULT_KEEP_HOLD} for `keep`",
            example="0.1",
            flag=True,
            shared=True,
        ),
    ] = None
    cutoff: Annotated[
        float | None,
        Key(
            "seconds",
            "In [adaptive windows](../guides/adaptive.md), how long a round's first pair may wait for the others.",
            above=True,
            otherwise="the planner's choice",
            example="0.2",
            flag=True,
            shared=True,
        ),
    ] = None
    packet_size: Annotated[
        int,
        Key(
            "count",
            "The pairs that are handed over together, as a packet. Above 1, `rate` and `jitter` are those of packets.",
            least=1,
            most=1024,
            flag=True,
            label="Pairs per packet",
            shared=True,
        ),
    ] = 1
    packet_window: Annotated[
        float | None,
        Key(
            "seconds",
            "The longest time from a packet's first pair to its last.",
            above=True,
            endless=True,
            otherwise="as long as the fidelity allows",
            flag=True,
            shared=True,
        ),
    ] = None
    separation: Annotated[
        float | None, Key("seconds", "The least time between two packets.", flag=True, shared=True)
    ] = None
    packets: Annotated[
        int | None,
        Key(
            "count",
            "In place of `pairs`: the demand ends after this many packets.",
            least=1,
            most=10**9,
            otherwise="no end",
            flag=True,
        ),
    ] = None
    priority: Annotated[
        int,
        Key(
            "count",
            "Of two demands that wait, the one with the higher priority is served first.",
            least=-(10**6),
            most=10**6,
            example="0",
            flag=True,
            label="Priority",
            shared=True,
        ),
    ] = 0

    @property
    def unlimited(self) -> bool:
        """Whether it asks for as much as can be had. It is then promised no rate."""
        return self.rate == "max"

    @property
    def total_pairs(self) -> int | None:
        """The count of pairs after which it is complete, whether given as `pairs` or as `packets`."""
        return self.pairs if self.packets is None else self.packets * self.packet_size

    @property
    def min_rate(self) -> float:
        """The least pairs per second, or packets if `packet_size` is above 1. It is `rate`, or a count per `within`."""
        if self.rate == "max":
            return _UNLIMITED_FLOOR  # no promise; it only keeps arithmetic safe
        if self.rate is not None:
            return self.rate
        count = self.packets or self.pairs
        if count is None or self.within is None:
            raise ValueError(f"demand {self.id} needs a rate, or pairs and within")
        return count / self.within

    @property
    def hold_time(self) -> float:
        """Seconds left free at both ends after each pair. A kept pair needs some to be of any use."""
        if self.hold is not None:
            return self.hold
        return DEFAULT_KEEP_HOLD if self.use == "keep" else 0.0


DEMAND_KEYS = declared_keys(Demand)


def is_possible(demand: Demand) -> bool:
    """Whether a planner can compute with these terms. It is for demands that did not come through a file's reader."""
    in_range = all(key.is_possible(getattr(demand, name)) for name, key in DEMAND_KEYS.items())
    try:
        return in_range and demand.min_rate > 0 and demand.src != demand.dst
    except ValueError:
        return False
