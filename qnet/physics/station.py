"""A link's heralding station, which answers both ends alike.

It needs no process and no message. Both ends draw from one key, which gives them the same herald and the same bits.
Only an end that differs from the draw, through a fault or a plug-in, has to tell the other (see sequencer.py).
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log, log1p

from qnet.model import Capability, Link
from qnet.wire.timing import NEVER, nanoseconds

from .pauli import shared_words

WORD = 2.0**64  # the number of values that a draw may take
_FULLY_MIXED = 0.25


@dataclass(slots=True)
class Heralding:
    """One end's view of a link's station, with what every attempt needs worked out beforehand."""

    link: Link
    settings: tuple[Capability, ...]  # under the faults that are in force
    attempt_time: float
    preparation_time: float
    certain: bool  # it heralds in any slots that it is given
    key: str  # how the keys of its draws begin
    adds_error: bool  # this is the end whose frame takes the link's error

    @classmethod
    def of(cls, link: Link, node: str, seed: int) -> "Heralding":
        preparation, certain = link.hardware.preparation_time, link.hardware.heralding == "certain"
        return cls(link, (), link.attempt_time, preparation, certain, f"{seed}|{link.a}|{link.b}", node == link.a)

    def degrade(self, fidelity: float, rate: float) -> None:
        """Apply these factors to the link's nominal settings. A rate of 0 leaves it dark."""
        nominal = self.link.capabilities if rate else ()
        self.settings = tuple((max(_FULLY_MIXED, f * fidelity), r * rate) for f, r in nominal)

    def attempts_needed(self, rate: float, luck: float) -> int:
        """Attempts until a herald, if nothing stops them. A link that is certain then takes its mean time."""
        chance = rate * self.attempt_time
        if not chance:
            return NEVER
        if chance >= 1 or self.certain:
            return int(1 / chance) or 1
        return 1 + int(log(luck) / log1p(-chance))

    def time_for(self, attempts: int) -> int:
        """The nanoseconds from a link's start to the end of that many attempts."""
        return nanoseconds(self.preparation_time + attempts * self.attempt_time) or 1


@lru_cache(maxsize=256)  # in one process, the link's other end asks next
def draw(key: str, demand: str, slot: int, op: int) -> tuple[float, int, int, int]:
    """The link's luck in (0, 1], the pair's bits, its error and the herald's number."""
    luck, bits, error, herald = shared_words(f"{key}|{slot}|{op}|{demand}")
    return (luck + 1) / WORD, bits % 12, error, herald
