"""The SDK's classical sockets and broadcast channels, over sessions."""

import gc
import json
import weakref
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from netqasm.logging.glob import get_netqasm_logger
from netqasm.sdk.classical_communication import broadcast_channel, socket
from netqasm.sdk.classical_communication.message import StructuredMessage

from qnet.api.session import Session
from qnet.api.values import plain_value
from qnet.errors import InputError, SessionError

from .futures import resolved
from .host import Host, current_host

_POLL = 0.01  # seconds that a `recv(block=False)` waits, so that a loop around it lets the peer act
_MOST_IDLE_POLLS = 1000  # after the peer has left


_collecting = False  # whether the garbage collector is at work


def _on_collection(phase: str, details: object) -> None:
    global _collecting
    _collecting = phase == "start"


gc.callbacks.append(_on_collection)


class Mailbox:
    """A session's messages, which outlast the sockets that an application makes for it.

    An end that has dropped its socket sends False before it next waits, and True if it makes one again.
    """

    def __init__(self, host: Host, session: Session) -> None:
        self._host, self.session = host, session
        self.sockets = 0
        self._announced = self._peer_has_socket = True

    @property
    def has_message(self) -> bool:
        inbox = self.session._inbox
        while inbox and inbox[0] in ("true", "false"):
            self._peer_has_socket = inbox.popleft() == "true"
        return bool(inbox)

    @property
    def connected(self) -> bool:
        return self.has_message or (self._peer_has_socket and not self.session._peer_closing)

    @property
    def error(self) -> SessionError | None:
        """The one for a message that can no longer come."""
        if self.session._peer_closing and not self.has_message:
            return self.session._peer_gone("it sent the message that was awaited")
        return None

    def announce(self) -> None:
        if self._announced != bool(self.sockets):
            self._announced = bool(self.sockets)
            with suppress(SessionError):
                self.send(self._announced)

    def send(self, message: object) -> None:
        self._host.call(lambda: self.session.send(message))

    def take(self) -> Any:
        assert self.has_message
        return self._host.call(self.session.recv)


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
        host = current_host()
        self.app_name, self.remote_app_name, self.id = app_name, remote_app_name, socket_id
        self.use_callbacks = use_callbacks
        self._idle_polls = 0
        name = f"socket {socket_id}"
        if len(host.roles) == 2 and not (host.find_role(app_name) or host.find_role(remote_app_name)):
            # To the SDK these names are only labels, and with two roles it is clear who is meant.
            peer = host.roles[host.roles[0] == host.node.role]
            name += f" of {' and '.join(sorted((app_name, remote_app_name)))}"
        else:
            peer = host.role(remote_app_name)
        self._session = host.session(peer, name, rate=0)
        self._mailbox: Mailbox = host.mailboxes.setdefault((peer, name), Mailbox(host, self._session))
        self._mailbox.sockets += 1
        self._mailbox.announce()
        if use_callbacks:
            host.activities.append(_Callbacks(self))
        if timeout is not None and not host.wait(lambda: self._session._transport.connected, timeout=timeout):
            raise TimeoutError(f"{peer} did not open {name} within {timeout:g} s")

    def __del__(self) -> None:
        # When the collector runs differs between processes, and what a role sends must not depend on that.
        if hasattr(self, "_mailbox") and not _collecting:
            self._mailbox.sockets -= 1

    @property
    def key(self) -> tuple[str, str, int]:
        return self.app_name, self.remote_app_name, self.id

    @property
    def remote_key(self) -> tuple[str, str, int]:
        return self.remote_app_name, self.app_name, self.id

    @property
    def connected(self) -> bool:
        """True until the peer has dropped its socket or ended, and all its messages are read."""
        return self._mailbox.connected

    def send(self, msg: str) -> None:
        if not isinstance(msg, str):
            raise TypeError(f"a socket sends a str, not a {type(msg).__name__}; for other values use send_structured")
        self._mailbox.send(str(msg))

    def send_structured(self, msg: Any) -> None:
        """As in the SDK it travels as JSON text. Values that JSON lacks, which the SDK refuses, arrive as they are."""
        try:
            message = resolved(vars(msg))
        except InputError:
            message = resolved(vars(msg), unflushed=0)
            get_netqasm_logger().warning("a structured message has a future that is not flushed, which is sent as 0")
        with suppress(TypeError):
            message = json.dumps(message)
        self._mailbox.send(message)

    def recv(self, block: bool = True, timeout: float | None = None, maxsize: int | None = None) -> str:
        message = _first_with_message([self], block, timeout)._mailbox.take()
        return message if isinstance(message, str) else json.dumps(plain_value(message))

    def recv_structured(self, block: bool = True, timeout: float | None = None, maxsize: int | None = None) -> Any:
        message = _first_with_message([self], block, timeout)._mailbox.take()
        try:
            fields = json.loads(message) if isinstance(message, str) else message
            return StructuredMessage(fields["header"], fields["payload"])
        except (ValueError, LookupError, TypeError):
            raise TypeError(f"{self._session.peer} sent the plain text {message[:40]!r}; read it with recv") from None

    send_silent, recv_silent = send, recv  # these differ only in a log that qnet does not keep

    def wait(self) -> None:
        """Until the peer has dropped its socket or ended."""
        session = self._session

        def is_dropped() -> bool:
            notices = [text for text in session._inbox if text in ("true", "false")]
            return bool(session._peer_closing) or "false" in notices or not (notices or self._mailbox._peer_has_socket)

        current_host().wait(is_dropped, lambda: [session], "the end of")


class StorageSocket(Socket):
    """It keeps every message that comes."""

    def __init__(self, app_name: str, remote_app_name: str, **options: Any) -> None:
        self._storage: list[str] = []
        super().__init__(app_name, remote_app_name, use_callbacks=True, **options)

    def recv_callback(self, msg: str) -> None:
        self._storage.append(msg)


class _Callbacks:
    """Passes a socket's messages to its callbacks, for as long as the application keeps the socket."""

    def __init__(self, socket: Socket) -> None:
        self._socket, self._mailbox, self._told_of_loss = weakref.ref(socket), socket._mailbox, False

    def has_news(self) -> bool:
        lost = not (self._mailbox.connected or self._told_of_loss)
        return self._socket() is not None and (self._mailbox.has_message or lost)

    def step(self) -> bool:
        if not self.has_news() or (socket := self._socket()) is None:
            return False
        if self._mailbox.has_message:
            socket.recv_callback(socket.recv())
        else:
            self._told_of_loss = True
            socket.conn_lost_callback()
        return True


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
    mailboxes, limit = [each._mailbox for each in sockets], timeout if block else _POLL

    def done() -> bool:
        return any(box.has_message for box in mailboxes) or (limit is None and all(box.error for box in mailboxes))

    if not done():
        host.wait(done, lambda: sessions, "a message from", limit)
    if ready := next((each for each in sockets if each._mailbox.has_message), None):
        return ready
    peers = " or ".join(session.peer for session in sessions)
    if all(errors := [box.error for box in mailboxes]):
        error = errors[0] or SessionError()
        if limit is None:
            raise error
        sockets[0]._idle_polls += 1
        if sockets[0]._idle_polls > _MOST_IDLE_POLLS:
            host.fail(error)
    if block:
        raise TimeoutError(f"no message came from {peers} within {timeout:g} s")
    raise RuntimeError(f"there is no message from {peers}")  # what the SDK's own sockets raise
