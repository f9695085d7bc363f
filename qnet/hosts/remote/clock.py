"""A host's estimate of the bus's clock, which is the time of the run whatever the host's own clock says.

The bus read its clock within a round trip, so the middle of that trip is off by half of it at most. The estimate is the
sample with the smallest error, which grows with its age, as clocks drift. So a busy spell does not move a good one.
A trip that waited at a slow bus is lopsided, so even after a long spell it moves the estimate only into its bounds.
"""

from math import inf

from qnet.wire.timing import SECOND

_DRIFT = 2e-4  # the most that two clocks' rates are taken to differ
_GOOD_ENOUGH = SECOND // 500  # an estimate from a round trip this short is used at once
_SLOW_TRIP = 2  # times the shortest
_SEARCH = SECOND  # after this long, the best estimate so far is used


class BusClock:
    """An estimate of the bus's clock, from timed round trips."""

    def __init__(self) -> None:
        self._best: tuple[int, int] | None = None  # when it came, and its round trip
        self._first = self._latest = self._shortest = 0
        self.offset = 0  # the host's clock minus the bus's
        self.round_trip: int | None = None  # None until the estimate can be used

    def observe(self, sent: int, bus_time: int, received: int) -> None:
        trip = received - sent
        if self._best is None:
            self._first = received
        error = self._best[1] / 2 + _DRIFT * (received - self._best[0]) if self._best else inf
        jumped = not sent - error <= bus_time + self.offset <= received + error  # as after the host was suspended
        self._shortest = trip if self._best is None or jumped else min(self._shortest, trip)
        if self._best is None or trip / 2 <= error or jumped:
            self._best = received, trip
            if trip > _SLOW_TRIP * self._shortest:
                self.offset = min(max(self.offset, sent - bus_time), received - bus_time)
            else:
                self.offset = (sent + received) // 2 - bus_time
        if self.round_trip is not None or trip <= _GOOD_ENOUGH or received - self._first >= _SEARCH:
            self.round_trip = self._best[1]

    def at(self, host_time: int) -> int:
        """The bus's time at this time of the host. When the estimate moves back, it stands still instead."""
        self._latest = max(self._latest, host_time - self.offset)
        return self._latest
