"""Max-min fair rates for the demands with `rate = "max"`, in the room that the others leave.

Theory of operation. All these demands rise together, to the highest common rate at which the scheduler places every
one. Just above it some demand finds no room. That demand keeps its flow, as do those that use its fullest resource.
The rest are taken off the board and rise further, and so on until none is left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qnet.model import Demand

from .interfaces import Refusal
from .limits.idle import IdleNetwork, endless, placed
from .provisioning.offers import Offers
from .provisioning.promise import attainable
from .resources.board import Admitted, Board, Scheduler

_PRECISION = 1.02  # the search ends when a rate that is this many times higher has failed
_LEAST_SHARE = 1 / 1024  # of the rate on an idle network; a demand that cannot have so much is left out


class _Level(NamedTuple):
    """The outcome of raising some demands together."""

    rate: float
    board: Board | None  # with all of them at that rate; None if no rate was found
    blocked: Demand  # the one that cannot go higher


class Sharing:
    """Adds demands to a board at fair rates."""

    def __init__(self, offers: Offers, scheduler: Scheduler, idle: IdleNetwork) -> None:
        self._offers, self._scheduler, self._idle = offers, scheduler, idle

    def fill(self, board: Board, demands: Sequence[Demand]) -> Board:
        """A board with those of the demands that have room. Each is on it with the rate that it gets."""
        ceilings = {each: best.value for each in demands if (best := self._idle.max_rate(endless(each, 1.0)))}
        rising, rate, filled = list(ceilings), 0.0, board
        while rising:
            level = self._highest(board, rising, rate, ceilings)
            if level.board:
                rate, filled = level.rate, level.board
            elif not rate:
                rising.remove(level.blocked)
                continue
            # One that has all that it could have alone need not have filled anything, as with a long separation.
            content = {each.id for each in rising if ceilings[each] <= rate * _PRECISION}
            settled = content or _sharing_with(filled, level.blocked)
            rising = [each for each in rising if each.id not in settled]
            board = filled.without({each.id for each in rising})
        return filled

    def refusal(self, demand: Demand) -> Refusal:
        """For a demand that `fill` has left out."""
        if isinstance(found := self._offers.of(demand), Refusal):
            return found
        if self._idle.max_rate(endless(demand, 1.0)):
            return Refusal("capacity", "other demands leave no room for it")
        return Refusal("rate", "no rate can be scheduled, even on an idle network")

    def _highest(self, board: Board, demands: list[Demand], low: float, ceilings: dict[Demand, float]) -> _Level:
        """`low` is a rate that they are known to have, or 0."""
        level = _Level(low, None, min(demands, key=ceilings.__getitem__))
        rate = failed = ceiling = ceilings[level.blocked]
        while rate > max(level.rate, ceiling * _LEAST_SHARE):
            outcome = self._all_at(board, demands, rate)
            if isinstance(outcome, Board):
                level = level._replace(rate=rate, board=outcome)
            else:
                level, failed = level._replace(blocked=outcome), rate
            if failed <= level.rate * _PRECISION:
                break
            rate = attainable(math.sqrt(level.rate * failed) if level.rate else failed / 2, up=False)
        return level

    def _all_at(self, board: Board, demands: list[Demand], rate: float) -> Board | Demand:
        """The board with each demand at this rate, or else the first demand that has no room."""
        board = board.without(())
        for demand in demands:
            asked = endless(demand, rate)
            if not (placement := placed(board, self._offers, self._scheduler, asked)):
                return demand
            board.admit(Admitted(asked, placement.offer, running=False), placement.flows)
        return board


def _sharing_with(board: Board, demand: Demand) -> set[str]:
    """The demands on the board, this one among them, that use its fullest resource."""
    pools = {name: board.footprints.of(each.offer.protocol).pools for name, each in board.admitted.items()}
    fullest = max(pools[demand.id], key=board.occupancy.load)
    return {name for name in pools if fullest in pools[name]}
