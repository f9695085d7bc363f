"""Sending a message several times, for as long as the classical network seems to lose or delay messages."""

from msgspec.structs import replace

from qnet.wire.codec import Outbox
from qnet.wire.round_messages import RoundMessage
from qnet.wire.timing import Timing

_COPIES = 3  # besides the original


class Copies:
    def __init__(self, timing: Timing, outbox: Outbox) -> None:
        self._pending, self._lease = outbox.pending, timing.lease
        self._gap = timing.control_latency  # between two copies
        self.moment = (_COPIES + 1) * self._gap + timing.patience // 5  # by when a message's last copy has come
        self._wary_until = -1

    def beware(self, time: int) -> None:
        """A message was late or lost. Copies are sent until the network has been well for a lease."""
        self._wary_until = time + self._lease

    def say(self, receiver: str, message: RoundMessage) -> None:
        self._pending.append((receiver, message, 0))
        if message.time < self._wary_until:
            for after in range(self._gap, self._gap * _COPIES + 1, self._gap):
                self._pending.append((receiver, replace(message, resent=message.resent + after), after))

    def say_again(self, receiver: str, message: RoundMessage, time: int) -> None:
        """Repeat a message that is known to have been lost or delayed, or whose answer was."""
        self.beware(time)
        self.say(receiver, replace(message, resent=max(1, time - message.time)))
