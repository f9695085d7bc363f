"""A node's estimate of the controller's clock.

Each heartbeat and its answer bound the offset from both sides, whatever the delays were. The estimate is the overlap
of the recent bounds, so a slow or lopsided network widens it but never moves a clock that is right.
"""

from collections import deque

from qnet.wire.messages import HeartbeatAck
from qnet.wire.timing import SECOND, Timing

from .device import Device

MAX_OFFSET = SECOND  # beyond this the clock is taken for broken, not for drifting
_SAMPLES = 16


class SlotClock:
    """The node's oscillator, corrected to the controller's time."""

    def __init__(self, device: Device, timing: Timing) -> None:
        self._device, self._tolerance = device, timing.alignment
        self._lows: deque[int] = deque(maxlen=_SAMPLES)
        self._highs: deque[int] = deque(maxlen=_SAMPLES)
        self.offset = 0  # the node's clock minus the controller's
        self.round_trip = 0
        self.problem = ""  # why the clock cannot be trusted; the node runs no operation meanwhile

    def time(self, now: int) -> int:
        return self._device.clock(now) - self.offset

    def observe(self, ack: HeartbeatAck, now: int) -> bool:
        """Return whether the answer told anything new."""
        ahead = self._device.clock(now) - now
        low, high = ack.sent + ahead - ack.received, now + ahead - ack.replied
        lows, highs = self._lows, self._highs
        if low > high or (lows and low == lows[-1] and high == highs[-1]):
            return False
        self.round_trip = high - low
        if lows and (low > min(highs) or high < max(lows)):  # the clock has jumped
            lows.clear()
            highs.clear()
        lows.append(low)
        highs.append(high)
        low, high = max(lows), min(highs)

        if high - low <= 2 * self._tolerance:
            self.offset = 0 if low <= 0 <= high else (low + high) // 2
            self.problem = ""
        elif not low <= self.offset <= high:
            self.offset = (low + high) // 2
            self.problem = "its clock is off, and the round trip is too long to tell by how much"
        if abs(self.offset) > MAX_OFFSET:
            self.problem = (
                f"its clock is {self.offset / SECOND:+.1f} s off; at most {MAX_OFFSET // SECOND} s is corrected"
            )
        return True
