"""ZeroMQ sockets on an asyncio loop, with callbacks rather than a future per frame.

A ZeroMQ socket's descriptor only signals a change, and a send can swallow that signal. So a socket is read until it is
empty whenever its descriptor fires, and once more after any send or read from outside its own callback.
"""

import asyncio
from collections.abc import Callable
from typing import NoReturn

import msgspec
import zmq
import zmq.backend

from qnet.errors import RunError

from .codec import encode
from .frames import Frame, FromBus, ToBus, decode_from_bus, decode_to_bus

MAX_FRAME_BYTES = 2**27
_QUEUE = 10_000
_BATCH = 500  # frames read before the loop's other work gets a turn
_LINGER_MS = 300
_BLOCK_MS = 20
_EVENTS, _POLLIN, _NOBLOCK, _MORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.SNDMORE)
_send = zmq.backend.Socket.send  # without the wrapper in Python, which only serves options that qnet does not use
MALFORMED = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


class Socket:
    """A ZeroMQ socket that calls back for each frame."""

    def __init__(self, kind: int, parent: "Socket | None" = None) -> None:
        """A socket with a parent shares its context, and is closed with it."""
        self._parent = parent
        self._children: list[Socket] = []
        if parent:
            self._context: zmq.Context[zmq.Socket[bytes]] = parent._context
            parent._children.append(self)
        else:
            self._context = zmq.Context()  # its own: a context does not survive a fork
            self._context.set(zmq.MAX_SOCKETS, 8)
        self._socket: zmq.Socket[bytes] = self._context.socket(kind)
        self._socket.linger, self._socket.maxmsgsize = 0, MAX_FRAME_BYTES
        self._socket.sndhwm = self._socket.rcvhwm = _QUEUE
        self._loop = asyncio.get_running_loop()
        self._descriptor = int(self._socket.getsockopt(zmq.FD))
        self._loop.add_reader(self._descriptor, self.drain)
        self._check_due = False

    def drain(self) -> None:
        """Hand over every frame that has come."""
        if self._socket.closed:
            return
        self._check_due = True
        try:
            for _ in range(_BATCH):
                if self._socket.closed or not int(self._socket.get(_EVENTS)) & _POLLIN:
                    return
                self._receive()
            self._loop.call_soon(self.drain)
        finally:
            self._check_due = False

    def close(self, *, flush: bool = False) -> None:
        if not self._socket.closed:
            self._loop.remove_reader(self._descriptor)
            for child in self._children:
                child.close()
            self._socket.close(_LINGER_MS if flush else 0)
            if not self._parent:
                self._context.term()

    def _prepare(self) -> None:
        """Set what must be set before the socket connects or binds."""

    def _receive(self) -> None:
        raise NotImplementedError

    def _check_soon(self) -> None:
        if not self._check_due:
            self._check_due = True
            self._loop.call_soon(self.drain)


class Dealer(Socket):
    """A connection to the bus."""

    def __init__(self, address: str, on_frame: Callable[[FromBus], None]) -> None:
        super().__init__(zmq.DEALER)
        self._on_frame = on_frame
        self.dropped = 0  # frames for which the queue to the bus had no room
        self._socket.reconnect_ivl = 20
        self._prepare()
        self._socket.connect(address)

    def send(self, frame: Frame) -> None:
        """Never blocks, so a caller that cannot lose frames watches `dropped`."""
        if not self._socket.closed:
            try:
                _send(self._socket, encode(frame), _NOBLOCK)
            except zmq.Again:
                self.dropped += 1
            finally:
                self._check_soon()

    def answer_forever(self, answer: Callable[[FromBus], Frame]) -> NoReturn:
        """Block for each frame, and send its answer. A turn of the loop for each would cost more than the work."""
        socket = self._socket
        while True:
            _send(socket, encode(answer(decode_from_bus(socket.recv()))))

    def _receive(self) -> None:
        try:
            frame = decode_from_bus(self._socket.recv(_NOBLOCK))
        except MALFORMED:
            return
        self._on_frame(frame)


class Router(Socket):
    """The bus's socket. Each connection has an identity, which ZeroMQ makes up."""

    def __init__(self, address: str, on_frame: Callable[[bytes, ToBus], None]) -> None:
        super().__init__(zmq.ROUTER)
        self._on_frame = on_frame
        self.on_malformed: Callable[[], None] = lambda: None
        self._socket.router_mandatory = True
        self._socket.backlog = 4096
        self._socket.rcvtimeo = _BLOCK_MS
        self._prepare()
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise RunError(f"the bus cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None

    def send(self, identity: bytes, frame: Frame) -> bool:
        """Never blocks. Return False when the other side has gone or does not read."""
        try:
            _send(self._socket, identity, _MORE | _NOBLOCK)
            _send(self._socket, encode(frame), _NOBLOCK)
        except zmq.ZMQError:
            return False
        finally:
            self._check_soon()
        return True

    def wait(self) -> bool:
        """Block briefly for one frame. An instant in lockstep is over in less time than a turn of the loop takes."""
        self._check_soon()
        try:
            identity = self._socket.recv()
        except zmq.Again:
            return False
        self._receive_from(identity)
        return True

    def _receive(self) -> None:
        self._receive_from(self._socket.recv(_NOBLOCK))

    def _receive_from(self, identity: bytes) -> None:
        part = self._socket.recv(_NOBLOCK, copy=False)  # unlike bytes, it tells cheaply whether more follow
        self._note_origin(part)
        data = b"" if part.more else part.bytes
        while part.more:
            part = self._socket.recv(_NOBLOCK, copy=False)
        try:
            frame = decode_to_bus(data)
        except MALFORMED:
            self.on_malformed()
        else:
            self._on_frame(identity, frame)

    def _note_origin(self, part: zmq.Frame) -> None:
        """Called with each frame as it came, before it is handed over."""
