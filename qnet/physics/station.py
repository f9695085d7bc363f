"""A link's heralding station, which answers both ends alike.

It needs no process and no message. Both ends draw from one key, which gives them the same herald and the same bits.
Only an end that differs from the draw, through a fault or a plug-in, has to tell the other (see sequencer.py).
"""

from functools import lru_cache
from math import ceil, log1p

from msgspec import Struct

from qnet.model import Link
from qnet.wire.timing import NEVER

from .pauli import shared_words

_WORD = 2.0**64  # the number of values that a draw may take
_FULLY_MIXED = 0.25


class Setting(Struct, gc=False):
    """One of a link's capabilities, with what every attempt needs worked out beforehand."""

    fidelity: float
    rate: float
    flawless: int  # a draw below this gives a pair without an error
    fixed: int  # the attempts that a herald takes, if that is not left to chance; otherwise 0
    log_miss: float  # the logarithm of the chance that an attempt fails


class Heralding:
    """One end's view of a link's station."""

    def __init__(self, link: Link, node: str, seed: int) -> None:
        self.link, self.attempt_time, self.preparation_time = link, link.attempt_time, link.hardware.preparation_time
        self.certain = link.hardware.heralding == "certain"  # it heralds in any slots that it is given
        self.key = f"{seed}|{link.a}|{link.b}"  # how the keys of its draws begin
        self.adds_error = node == link.a  # this is the end whose frame takes the link's error
        self.degrade()

    def degrade(self, fidelity: float = 1, rate: float = 1) -> None:
        """Apply these factors to the link's nominal capabilities. A rate of 0 leaves it dark."""
        nominal = self.link.capabilities
        if (fidelity, rate) == (1, 1):
            self.capabilities = nominal
        else:
            self.capabilities = tuple((max(_FULLY_MIXED, f * fidelity), r * rate) for f, r in nominal if rate)
        self.settings = [self._setting(*each) for each in self.capabilities or [(0.0, 0.0)] * max(1, len(nominal))]

    def _setting(self, fidelity: float, rate: float) -> Setting:
        """A link that is certain takes its mean time, if nothing stops its attempts."""
        chance = rate * self.attempt_time
        fixed = NEVER if not chance else int(1 / chance) or 1 if chance >= 1 or self.certain else 0
        return Setting(fidelity, rate, ceil(fidelity * _WORD), fixed, 0.0 if fixed else log1p(-chance))


@lru_cache(maxsize=256)  # in one process, the link's other end asks next
def draw(key: str, demand: str, slot: int, op: int) -> tuple[float, int, int, int]:
    """The link's luck in (0, 1], the pair's bits, its error and the herald's number."""
    luck, bits, error, herald = shared_words(f"{key}|{slot}|{op}|{demand}")
    return (luck + 1) / _WORD, bits % 12, error, herald
