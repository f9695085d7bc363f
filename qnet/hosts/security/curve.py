"""The two ends of a TCP connection to the bus, with CURVE.

ZeroMQ asks a ZAP handler about each new connection's public key, and labels every frame of that connection with the
answer. A handshake that fails before that question is only seen by the socket's monitor.
"""

from collections.abc import Callable
from socket import create_connection

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from qnet.wire.frames import FromBus, ToBus
from qnet.wire.sockets import Dealer, Router, Socket

from ..address import Address
from .keys import Key

_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_PING_MS, _SILENCE_MS = 1000, 6000
_RECONNECT_MS, _CONNECT_MS = 100, 2000
_SHORT_HANDSHAKES = 2  # this many may break off before the key is blamed: the bus may be starting or dying
_GREETING_TIMEOUT = 0.5


class _Monitor(Socket):
    """Reports a socket's handshakes."""

    def __init__(self, parent: Socket, events: int, on_event: Callable[[int], None]) -> None:
        super().__init__(zmq.PAIR, parent)
        self._watched, self._on_event = parent._socket, on_event
        self._watched.monitor("inproc://monitor", events)
        self._socket.connect("inproc://monitor")
        self._check_soon()

    def close(self, *, flush: bool = False) -> None:
        self._watched.disable_monitor()  # or else ZeroMQ would wait for a reader of its last events
        super().close()

    def _receive(self) -> None:
        self._on_event(parse_monitor_message(self._socket.recv_multipart())["event"])


class _Zap(Socket):
    """Answers ZeroMQ's question whether a new connection's key may come in."""

    def __init__(self, parent: Socket, admits: Callable[[str, str], bool]) -> None:
        super().__init__(zmq.REP, parent)
        self._admits = admits
        self._socket.bind("inproc://zeromq.zap.01")
        self._check_soon()

    def _receive(self) -> None:
        version, request, _, host, _, mechanism, *credentials = self._socket.recv_multipart()
        public = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        status = b"200" if self._admits(public.decode(), host.decode()) else b"400"
        self._socket.send_multipart([version, request, status, b"", public, b""])


class CurveServer(Router):
    """The bus's end. While a frame is handed over, `public` and `host` say who sent it."""

    def __init__(
        self,
        address: Address,
        key: Key | None,
        on_frame: Callable[[bytes, ToBus], None],
        admits: Callable[[str, str], bool],
        on_failed_handshake: Callable[[], None],
    ) -> None:
        self._address, self._key, self._admits, self._on_failed_handshake = address, key, admits, on_failed_handshake
        self.public = self.host = ""
        super().__init__(f"tcp://{address}", on_frame)

    def _prepare(self) -> None:
        self._socket.ipv6 = self._address.is_ipv6
        self._socket.tcp_keepalive = 1  # clears away the connections of hosts that have vanished
        _Monitor(self, _FAILURES, lambda _: self._on_failed_handshake())
        if self._key:
            _Zap(self, self._admits)
            self._socket.zap_domain = b"qnet"
            self._socket.curve_secretkey = self._key.secret.encode()
            self._socket.curve_server = True

    def _note_origin(self, part: zmq.Frame) -> None:
        self.public, self.host = _label(part, "User-Id"), _label(part, "Peer-Address")


def _label(message: zmq.Frame, name: str) -> str:
    try:
        return str(message.get(name))
    except (zmq.ZMQError, UnicodeDecodeError):
        return ""


class CurveClient(Dealer):
    """The other end. `refusal` says why the bus does not let it in, once that is known."""

    def __init__(self, address: Address, key: Key | None, on_frame: Callable[[FromBus], None]) -> None:
        self._address, self._key, self._cut_short = address, key, 0
        self.refusal = ""
        super().__init__(f"tcp://{address}", on_frame)

    def _prepare(self) -> None:
        socket = self._socket
        socket.ipv6, socket.reconnect_ivl = self._address.is_ipv6, _RECONNECT_MS
        socket.connect_timeout = _CONNECT_MS  # or else the system tries ever more rarely during an outage
        socket.heartbeat_ivl, socket.heartbeat_timeout = _PING_MS, _SILENCE_MS
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        self._monitor = _Monitor(self, events | _FAILURES, self._on_event)
        if key := self._key:
            socket.curve_serverkey = key.bus.encode()
            socket.curve_publickey, socket.curve_secretkey = key.public.encode(), key.secret.encode()

    def catch_up(self) -> None:
        """Before judging the connection, in case this process was held up."""
        self._monitor.drain()

    def _on_event(self, event: int) -> None:
        bus = f"the bus at {self._address}"
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._cut_short = 0
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.refusal = f"{bus} refuses this key: it is not on the allow-list"
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL or self._cut_short >= _SHORT_HANDSHAKES:
            self.refusal = (
                f"{bus} refuses this key: it was made for another bus, or this bus was started without --keys"
                if self._key
                else f"{bus} refuses a connection without a key; give one with --key"
            )
        else:
            self._cut_short = self._cut_short + 1 if _greets(self._address) else 0


def _greets(address: Address) -> bool:
    """A tunnel to a bus that is not there yet also takes connections and drops them, but without ZeroMQ's greeting."""
    try:
        with create_connection((address.host, address.port), _GREETING_TIMEOUT) as probe:
            return probe.recv(1) == b"\xff"
    except OSError:
        return False
