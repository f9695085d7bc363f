"""Emulated time on the real-time clock."""

import time
from collections.abc import Callable

from msgspec import Struct

from .timing import SECOND


class WallClock(Struct, frozen=True):
    origin: int  # Unix nanoseconds at emulated time 0
    speed: float
    end: int | None  # time stands still there, so every process stops in the same slot

    def reader(self) -> Callable[[], int]:
        """A function that gives the emulated time. It does not jump when the system's clock is set."""
        start, speed, end = time.monotonic_ns() - (time.time_ns() - self.origin), self.speed, self.end or 2**62
        return lambda: min(end, max(0, int((time.monotonic_ns() - start) * speed)))

    def seconds(self, emulated: int) -> float:
        """The wall seconds that a stretch of emulated time takes."""
        return emulated / self.speed / SECOND
