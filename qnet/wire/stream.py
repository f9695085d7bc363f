"""A stream of frames between a client and the bus that outlasts their TCP connections.

Each side numbers its frames, and keeps them until the other has confirmed them. A frame is taken only if it is the
next one, so none is taken twice or out of order. With every heartbeat the sides exchange a Receipt. A connection keeps
frames in order, so a Receipt that counts more frames than have arrived shows a loss, and the answer asks for a repeat.
"""

from collections.abc import Callable

from .codec import encode
from .frames import Frame, Numbered, Receipt
from .retransmission import Unacknowledged

LONGEST_OUTAGE = 15.0  # wall seconds for which each side waits for the other


class ReliableStream:
    """One side's end."""

    def __init__(self, name: str, transmit: Callable[[Frame], bool | None]) -> None:
        self._name, self.transmit = name, transmit
        self._unconfirmed = Unacknowledged[Numbered]()
        self._received = self._announced = 0
        self.unconfirmed_bytes = 0

    def send(self, frame: Frame) -> bool:
        """Without a connection the frame goes later. Return whether there is known to be one."""
        self._unconfirmed.add(numbered := Numbered(self._name, self._unconfirmed.sent + 1, encode(frame)))
        self.unconfirmed_bytes += len(numbered.frame)
        return bool(self.transmit(numbered))

    def send_receipt(self) -> bool:
        missing, self._announced = self._announced > self._received, 0
        return bool(self.transmit(Receipt(self._name, self._unconfirmed.sent, self._received, missing)))

    def receive(self, frame: Numbered | Receipt) -> bytes | None:
        """Return the encoded frame that is next in order, if this holds it."""
        if isinstance(frame, Numbered):
            if frame.number != self._received + 1:
                return None
            self._received += 1
            return frame.frame
        self._announced = frame.sent
        self.unconfirmed_bytes -= sum(len(each.frame) for each in self._unconfirmed.acknowledge(frame.received))
        if frame.missing:
            for numbered in self._unconfirmed:
                self.transmit(numbered)
        return None
