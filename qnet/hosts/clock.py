"""A host's estimate of the bus's clock, which is the time of the run whatever the host's own clock says."""

from collections import deque

_SAMPLES = 16
_ENOUGH = 5


class BusClock:
    """The bus read its clock within a round trip, so the middle of the shortest recent one is off by half at most."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, int]] = deque(maxlen=_SAMPLES)
        self._latest = 0
        self.offset = 0  # the host's clock minus the bus's
        self.round_trip: int | None = None  # None until there are enough samples

    def observe(self, sent: int, bus_time: int, received: int) -> None:
        self._samples.append((received - sent, (sent + received) // 2 - bus_time))
        if len(self._samples) >= _ENOUGH:
            self.round_trip, self.offset = min(self._samples)

    def at(self, host_time: int) -> int:
        """It stands still rather than go back."""
        self._latest = max(self._latest, host_time - self.offset)
        return self._latest
