"""The bus's ends of its clients' streams. A stream belongs to the key that began it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from qnet.wire import frames as f
from qnet.wire.stream import LONGEST_OUTAGE, ReliableStream

_MOST_UNCONFIRMED = 2**28  # bytes; a client that confirms nothing is dropped before it fills the bus's memory
_UNKNOWN = "the connection to the bus is lost: it was away for too long, or this is a new run"


@dataclass
class _Entry:
    stream: ReliableStream
    heard: float = 0.0


class ClientStreams:
    def __init__(self, transmit: Callable[[bytes, f.Frame], bool]) -> None:
        self._transmit = transmit
        self._entries: dict[tuple[str, str], _Entry] = {}  # by public key and the stream's name

    def receive(self, identity: bytes, public: str, frame: f.Numbered | f.Receipt) -> bytes | None:
        """Return the client's next frame, still encoded, if this holds it."""
        key, transmit = (public, frame.stream), partial(self._transmit, identity)
        if key not in self._entries:
            if isinstance(frame, f.Receipt) and frame.received:
                transmit(f.Denied(_UNKNOWN))
                return None
            if isinstance(frame, f.Numbered) and frame.number != 1:
                return None
            self._entries[key] = _Entry(ReliableStream(frame.stream, transmit))
        entry = self._entries[key]
        entry.heard, entry.stream.transmit = time.monotonic(), transmit  # answers go to the newest connection
        inner = entry.stream.receive(frame)
        if isinstance(frame, f.Receipt):
            entry.stream.send_receipt()
        return inner

    def send(self, key: tuple[str, str], frame: f.Frame) -> bool:
        entry = self._entries.get(key)
        if entry and entry.stream.unconfirmed_bytes > _MOST_UNCONFIRMED:
            del self._entries[key]
            return False
        return entry is not None and entry.stream.send(frame)

    def forget_lost(self) -> None:
        """One that is silent but still connected stays: it may be a tap that waits for its reader."""
        now = time.monotonic()
        for key, entry in list(self._entries.items()):
            if now - entry.heard > LONGEST_OUTAGE:
                entry.heard = now
                if not entry.stream.send_receipt():
                    del self._entries[key]
