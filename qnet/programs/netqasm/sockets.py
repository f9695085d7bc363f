"""The SDK's classical sockets and broadcast channels, over sessions."""

from collections.abc import Iterable, Sequence
from typing import Any

from netqasm.sdk.classical_communication import broadcast_channel, socket
from netqasm.sdk.classical_communication.message import StructuredMessage

from qnet.errors import SessionError

from .futures import resolved
from .host import current_host, peer_has_left

_POLL = 0.01  # seconds that a `recv(block=False)` waits, so that a loop around it lets the peer act
_MOST_IDLE_POLLS = 1000  # after the peer has left


class Socket(socket.Socket):
    """It waits for the other end to connect only if it has a `timeout`. Timeouts are in emulated seconds."""

    def __init__(
        self,
        app_name: str,
        remote_app_name: str,
        socket_id: int = 0,
        timeout: float | None = None,
        use_callbacks: bool = False,
        log_config: Any = None,
    ) -> None:
        self._host = host = current_host()
        self.app_name, self.remote_app_name, self.id = app_name, remote_app_name, socket_id
        self.use_callbacks = use_callbacks
        self._idle_polls, self._told_of_loss = 0, False
        name = f"socket {socket_id}"
        if len(host.roles) == 2 and not (host.find_role(app_name) or host.find_role(remote_app_name)):
            # To the SDK these names are only labels, and with two roles it is clear who is meant.
            peer = host.roles[host.roles[0] == host.node.role]
            name += f" of {' and '.join(sorted((app_name, remote_app_name)))}"
        else:
            peer = host.role(remote_app_name)
        self._session = host.session(peer, name, rate=0)
        if use_callbacks or type(self) is not Socket:
            host.activities.append(self)
        if timeout is not None and not host.wait(lambda: self._session._transport.connected, timeout=timeout):
            raise TimeoutError(f"{peer} did not open {name} within {timeout:g} s")

    @property
    def connected(self) -> bool:
        """True until the peer has ended and all its messages are read."""
        return not peer_has_left(self._session)

    def send(self, msg: str) -> None:
        if not isinstance(msg, str):
            raise TypeError(f"a socket sends a str, not a {type(msg).__name__}; for other values use send_structured")
        self._host.call(lambda: self._session.send(str(msg)))

    def send_structured(self, msg: Any) -> None:
        message = {"header": msg.header, "payload": resolved(msg.payload)}
        self._host.call(lambda: self._session.send(message))

    def recv(self, block: bool = True, timeout: float | None = None, maxsize: int | None = None) -> str:
        message = _first_with_message([self], block, timeout)._take()
        if not isinstance(message, str):
            raise TypeError(f"{self._session.peer} sent a structured message; read it with recv_structured")
        return message

    def recv_structured(self, block: bool = True, timeout: float | None = None, maxsize: int | None = None) -> Any:
        message = _first_with_message([self], block, timeout)._take()
        if isinstance(message, str):
            raise TypeError(f"{self._session.peer} sent the plain text {message[:40]!r}; read it with recv")
        return message

    send_silent, recv_silent = send, recv  # these differ only in a log that qnet does not keep

    def wait(self) -> None:
        """Until the peer has ended."""
        self._host.wait(lambda: self._session._peer_closing, lambda: [self._session], "the end of")

    def step(self) -> bool:
        if not self.has_news():
            return False
        if self._session.pending_messages:
            self.recv_callback(self._take())
        else:
            self._told_of_loss = True
            self.conn_lost_callback()
        return True

    def has_news(self) -> bool:
        lost = not (self.connected or self._told_of_loss)
        return self.use_callbacks and bool(self._session.pending_messages or lost)

    def _take(self) -> Any:
        message = self._host.call(self._session.recv)
        return message if isinstance(message, str) else StructuredMessage(**message)


class BroadcastChannel(broadcast_channel.BroadcastChannel):
    """A socket to each of the other roles. `options` are those of a socket."""

    def __init__(self, app_name: str, remote_app_names: Iterable[str], **options: Any) -> None:
        self._sockets = [_Member(self, app_name, remote, **options) for remote in remote_app_names]

    def send(self, msg: str) -> None:
        for member in self._sockets:
            member.send(msg)

    def recv(self, block: bool = True, timeout: float | None = None) -> tuple[str, str]:
        """The sender's name and its message. The senders take turns, so that none gets a message ahead."""
        sender = _first_with_message(self._sockets, block, timeout)
        self._sockets.sort(key=lambda member: member is sender)
        return sender.remote_app_name, sender.recv()


class _Member(Socket):
    def __init__(self, channel: BroadcastChannel, app_name: str, remote_app_name: str, **options: Any) -> None:
        self._transport = channel
        super().__init__(app_name, remote_app_name, **options)

    def recv_callback(self, msg: str) -> None:
        self._transport.recv_callback(self.remote_app_name, msg)

    def conn_lost_callback(self) -> None:
        self._transport.conn_lost_callback()


def _first_with_message(sockets: Sequence[Socket], block: bool, timeout: float | None) -> Socket:
    host, sessions = current_host(), [each._session for each in sockets]
    limit = timeout if block else _POLL

    def done() -> bool:
        return any(session.pending_messages for session in sessions) or (
            limit is None and all(map(peer_has_left, sessions))
        )

    if not done():
        host.wait(done, lambda: sessions, "a message from", limit)
    if ready := next((each for each in sockets if each._session.pending_messages), None):
        return ready
    peers = " or ".join(session.peer for session in sessions)
    if all(errors := [peer_has_left(session) for session in sessions]):
        error = errors[0] or SessionError()
        if limit is None:
            raise error
        sockets[0]._idle_polls += 1
        if sockets[0]._idle_polls > _MOST_IDLE_POLLS:
            host.fail(error)
    if block:
        raise TimeoutError(f"no message came from {peers} within {timeout:g} s")
    raise RuntimeError(f"there is no message from {peers}")  # what the SDK's own sockets raise
