"""A client's end of its stream with a bus on another host."""

import logging
import secrets
from collections.abc import Callable

from qnet.wire import frames as f
from qnet.wire.sockets import MALFORMED
from qnet.wire.stream import LONGEST_OUTAGE, ReliableStream

from ..address import Address
from ..security.curve import CurveClient
from ..security.keys import Key

_FIRST_ANSWER = 5.0  # wall seconds
_WORTH_SAYING = 3.0

_log = logging.getLogger("qnet")


class RemoteClient(CurveClient):
    """ZeroMQ connects again by itself, and the stream repeats what was lost meanwhile."""

    def __init__(self, address: Address, key: Key | None, on_frame: Callable[[f.FromBus], None]) -> None:
        super().__init__(address, key, self._unwrap)
        self._stream, self._deliver = ReliableStream(secrets.token_hex(8), super().send), on_frame
        self._has_answered = False
        self._silence = 0.0  # counted in heartbeats, so that a program that was held up does not blame the bus

    def send(self, frame: f.Frame) -> None:
        self._stream.send(frame)

    def heartbeat(self, interval: float) -> str:
        """Call this every `interval` seconds. It returns why the bus is given up, or nothing."""
        self.catch_up()
        self.drain()
        self._stream.send_receipt()
        self._silence += interval
        if not self._has_answered:
            return self.refusal or (f"no bus answers at {self._address}" if self._silence > _FIRST_ANSWER else "")
        if self._silence - interval <= _WORTH_SAYING < self._silence:
            _log.warning("qnet: the bus at %s does not answer; trying for %g s", self._address, LONGEST_OUTAGE)
        lost = f"the connection to the bus at {self._address} is lost"
        return lost if self._silence > LONGEST_OUTAGE or self.refusal else ""

    def _unwrap(self, frame: f.FromBus) -> None:
        if self._has_answered and self._silence > _WORTH_SAYING and not isinstance(frame, f.Denied):
            _log.warning("qnet: the bus at %s answers again", self._address)
        self._has_answered, self._silence = True, 0.0
        if not isinstance(frame, f.Numbered | f.Receipt):
            self._deliver(frame)
        elif (data := self._stream.receive(frame)) is not None:
            try:
                frame = f.decode_from_bus(data)
            except MALFORMED:
                return  # a newer bus may say more than this client knows
            self._deliver(frame)
