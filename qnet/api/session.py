"""Sessions: what two programs share. That is a classical channel, and one demand that makes their pairs.

Opening a session waits for nothing, so programs may open theirs in any order. Each end's first segment says what it
asks of the pairs. When an end has the other's, both know the terms: the node whose name sorts first requests the
demand, and the other accepts it. The demand stands until the session closes. The nodes settle which of its pairs the
programs get (see qnet.node.programs.handover); here each end only counts how many it wants and how many it has.

Everything but a program's own calls happens in callbacks. A background task would count as waiting for the network,
and let virtual time run while the program is still busy.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, Self

import msgspec

from qnet.errors import DemandError, InputError, QubitError, RunError, SessionError
from qnet.wire.program_messages import HalfReady, Segment, WantPairs, WantRefused

from .arguments import span, whole_number
from .qubit import Qubit
from .role_settings import checked_terms
from .session_context import BlockedCall, SessionContext
from .standing_demands import SessionTerms, StandingDemand
from .transport import Transport
from .values import content_size, decode_value, encode_value

MAX_MESSAGE_BYTES = 8 * 2**20
_LARGEST_PACKET = 1024


class _Opening(msgspec.Struct, omit_defaults=True):
    fidelity: float | None = None
    rate: float | None = None
    size: int = 1  # of its packets
    window: float | None = None
    standing: str = ""  # the demand that this end has kept from the session before


class _Closing(msgspec.Struct, omit_defaults=True):
    pairs: int = 0  # how many this end has got
    last: int | None = None  # the id of the latest
    error: str = ""  # the exception that ended it


class _Table(Protocol):
    """Passes a session its messages, from when it is added until it is removed."""

    context: SessionContext

    def add(self, session: "Session") -> None: ...

    def remove(self, session: "Session") -> None: ...


class Session:
    """A program's connection to one other program, for pairs and for classical messages. Use it with `async with`."""

    def __init__(
        self, table: _Table, peer: str, peer_node: str, name: str, fidelity: float | None, rate: float | None
    ) -> None:
        context = table.context
        self._context, self._connection, self._opening = context, context.connection, _Opening(fidelity, rate)
        self._table = table
        self.peer, self.peer_node, self.name = peer, peer_node, name
        self._key = peer, name
        self._id = f"{context.address}/{context.new_name()}"
        header = Segment("open", context.settings.role, peer, peer_node, self._id, name=name)
        self._transport = Transport(self._connection, context.node, header, context.timing, self._on_segment)
        self._opened = self._closed = False
        self._inbox: deque[str] = deque()
        self._incomplete = ""  # the parts so far of a long message
        self._peer_closing: _Closing | None = None
        self._shared_id = ""  # the source's id for the session, once both ends have opened it
        self._demand: StandingDemand | None = None
        self._halves: deque[Qubit] = deque()  # that have come and are not yet taken
        self._callers: deque[list[int]] = deque()  # how many halves each waiting call wants, first come first
        self._wanted = self._received = 0
        self._last: int | None = None
        self._shortage = ""
        self._for_packets: dict[tuple[object, ...], Session] = {}  # a further session for each kind, by its terms

    def __repr__(self) -> str:
        return f"<Session of {self._context.settings.role} with {self.peer}: {self._received} pairs>"

    async def __aenter__(self) -> Self:
        return self.open()

    async def __aexit__(self, kind: type[BaseException] | None, error: BaseException | None, trace: object) -> None:
        if error is None:
            await self.close()
            return
        self._send_close(f"{type(error).__name__}: {error}".removesuffix(": ")[:500])
        if not self._transport.connected:
            self._forget()
        elif isinstance(error, Exception):  # the peer should hear of it, but the exception must not wait for ever
            with suppress(RunError):
                deadline = await self._connection.after(self._context.timing.lease)
                await self._connection.wait(lambda: self._transport.flushed, deadline)

    def open(self) -> Self:
        """What `async with` does first. It waits for nothing."""
        if self._opened:
            raise SessionError(f"this session with {self.peer} has been opened before; ask the node for a new one")
        self._table.add(self)
        self._context.open_keys.add(self._key)
        self._opening.standing = self._context.demands.kept_id(self._key)
        self._opened = True
        self._transport.send("open", msgspec.json.encode(self._opening).decode())
        return self

    async def close(self) -> None:
        """What `async with` does last: end the demand, and wait until the peer has every message.

        Halves that the program has taken stay its own.
        """
        if self._opened:
            self._send_close("")
            await self._wait(lambda: self._transport.flushed, None, f"{self.peer} to get its last messages")
            for session in self._for_packets.values():
                await session.close() if session._transport.connected else session._forget()

    async def send(self, message: Any) -> None:
        """Send a value: numbers, text, bytes, None, numpy arrays, and lists, tuples, sets and dicts of these."""
        self._check_open()
        text = encode_value(message)
        if len(text) > MAX_MESSAGE_BYTES and (size := content_size(message)) > MAX_MESSAGE_BYTES:
            raise InputError(f"this message takes {size:,} bytes; split it into parts of {MAX_MESSAGE_BYTES:,}")
        if not await self._wait(lambda: self._transport.has_room, None, f"{self.peer} to get its earlier messages"):
            raise RunError("the run has ended")
        if self._peer_closing and self._peer_closing.error:
            raise self._peer_gone("a message could be sent")
        for start in range(0, len(text), MAX_MESSAGE_BYTES):  # as JSON, bytes and arrays take several times their size
            end = start + MAX_MESSAGE_BYTES
            self._transport.send("part" if end < len(text) else "data", text[start:end])

    async def recv(self, timeout: float | None = None) -> Any:
        """The peer's next message. Raises TimeoutError after `timeout` seconds, and SessionError if none can come."""
        self._check_open()
        text = f"a message from {self.peer}"
        came = await self._wait(lambda: self._inbox or self._peer_closing or self._closed, timeout, text)
        if self._inbox:
            try:
                return decode_value(self._inbox.popleft())
            except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
                raise SessionError(f"{self.peer} sent something that is not a message") from None
        self._check_open()
        raise self._peer_gone("it sent the message that was awaited") if came else self._nothing_came(text)

    @property
    def pending_messages(self) -> int:
        """How many messages `recv` can return without waiting."""
        return len(self._inbox)

    async def pair(self, timeout: float | None = None) -> Qubit:
        """This end's half of the next pair, in the state Φ+. It comes once the peer asks for one too.

        Raises DemandError if the network refuses the session's demand or gives it up. After a TimeoutError the request
        still stands, and the next call gets that pair.
        """
        return (await self.pairs(1, timeout))[0]

    async def pairs(self, count: int, timeout: float | None = None) -> list[Qubit]:
        """The halves of the next `count` pairs, in the same order at both ends. The node must have room for all."""
        self._check_open()
        self._callers.append(caller := [whole_number("count", count)])

        def place() -> int:
            """How many pairs the session needs in all for this call to be served."""
            earlier = next(i for i, other in enumerate(self._callers) if other is caller)
            return self._received - len(self._halves) + sum(other[0] for other in list(self._callers)[: earlier + 1])

        def served() -> bool:
            return self._callers[0] is caller and len(self._halves) >= count

        try:
            if place() > self._wanted:
                self._wanted = place()
                self._post_want()
            text = f"a {'pair' if self._opening.size == 1 else 'packet'} with {self.peer}"
            await self._wait(lambda: served() or self._obstacle(place()), timeout, text, self._pair_needs)
            if not served():
                raise self._obstacle(place()) or self._nothing_came(text)
            return [self._halves.popleft() for _ in range(count)]
        finally:
            self._callers = deque(other for other in self._callers if other is not caller)
            self._connection.wake_waiters()

    async def packet(
        self,
        size: int,
        timeout: float | None = None,
        *,
        window: float | None = None,
        fidelity: float | None = None,
        rate: float | None = None,
    ) -> list[Qubit]:
        """The halves of `size` pairs that were made within `window` seconds, all at once. The peer asks for them too.

        Each has the `fidelity` when it is handed over, and `rate` counts packets; by default they are the session's.
        The first call with these terms makes a demand for them, and waits for its admission.
        """
        self._check_open()
        if not whole_number("size", size, _LARGEST_PACKET):
            raise InputError("a packet has at least one pair")
        if span("window", window) == 0:
            raise InputError(f"window must be more than 0 seconds, not {window!r}")
        fidelity, rate = checked_terms(fidelity, rate)
        terms = int(size), float(window) if window and size > 1 and window < math.inf else None, fidelity, rate
        if terms not in self._for_packets:
            ours, name = self._opening, f"{self.name} packets {len(self._for_packets) + 1}".lstrip()
            fidelity, rate = fidelity or ours.fidelity, rate or ours.rate or None
            session = Session(self._table, self.peer, self.peer_node, name, fidelity, rate)
            session._opening.size, session._opening.window = terms[:2]
            if self._peer_closing:
                raise self._peer_gone("it took the packet that was awaited")
            self._for_packets[terms] = session.open()
        return await self._for_packets[terms].pairs(size, timeout)

    async def ready(self, timeout: float | None = None) -> None:
        """Wait until the demand is admitted, which takes about a second. Raises DemandError for a refusal."""
        self._check_open()
        text = f"the demand with {self.peer} to be admitted"

        def admitted() -> bool:
            return self._demand is not None and self._demand.status == "admitted"

        await self._wait(lambda: admitted() or self._obstacle(0), timeout, text, lambda: None)
        if not admitted():
            raise self._obstacle(0) or self._nothing_came(text)

    def _obstacle(self, place: int) -> Exception | None:
        """Why the session will never have that many pairs, if that is known."""
        if place and place <= self._received:
            return None
        if self._closed:
            return SessionError(f"the session with {self.peer} is closed")
        if place > self._wanted:
            return QubitError(self._shortage)
        if self._peer_closing and 0 < place <= self._peer_closing.pairs:
            return None  # the peer has its half, so the node is about to hand over this one
        if self._demand and self._demand.error:
            return DemandError(self._demand.error.reason, self._demand.error.code)
        if self._peer_closing:
            return self._peer_gone("it took the pair that was awaited")
        if self._shared_id and not self._demand:
            why = "both are at the same node" if self.peer_node == self._context.node else "it was opened with rate=0"
            return SessionError(f"the session with {self.peer} has no pairs: {why}")
        return None

    def _pair_needs(self) -> str | None:
        granted = self._peer_closing and self._peer_closing.pairs > self._received
        if granted or self._demand is None or self._demand.status == "pending":
            return None
        return f"pair {self._transport.header.to} {self._received}"

    async def _wait(
        self, done: Callable[[], object], timeout: float | None, text: str, needs: Callable[[], str | None] = lambda: ""
    ) -> bool:
        limit, context = span("timeout", timeout), self._context
        if done():
            return True
        if limit is not None:
            return await self._connection.wait(done, await self._connection.after(limit))
        opened = f"open {self.peer} {context.settings.role} {self.name}"
        wait = BlockedCall(text, lambda: needs() if self._transport.connected else opened)
        context.blocked.append(wait)
        try:
            return await self._connection.wait(done)
        finally:
            context.blocked.remove(wait)

    def _check_open(self) -> None:
        if self._closed or not self._opened:
            how = "is closed" if self._closed else "is not open; use it in an `async with` block"
            raise SessionError(f"the session with {self.peer} {how}")

    def _peer_gone(self, before: str) -> SessionError:
        error = self._peer_closing and self._peer_closing.error
        return SessionError(
            f"{self.peer} failed: {error}" if error else f"{self.peer} closed the session before {before}"
        )

    def _nothing_came(self, text: str) -> Exception:
        if self._connection.over:
            return RunError(f"the run ended while {self._context.settings.role} waited for {text}")
        return TimeoutError(f"{self._context.settings.role} waited in vain for {text}")

    def _send_close(self, error: str) -> None:
        for session in self._for_packets.values():
            session._send_close(error)
        if not self._closed:
            unserved, self._closed, self._wanted = self._wanted > self._received, True, self._received
            self._context.open_keys.discard(self._key)
            self._context.qubits.free(list(self._halves))
            self._halves.clear()
            self._transport.send("close", msgspec.json.encode(_Closing(self._received, self._last, error)).decode())
            if unserved:
                self._post_want()
            if self._demand:
                self._context.demands.release(self._key, self._demand, keep=self._context.settings.more_rounds)
            self._connection.wake_waiters()

    def _forget(self) -> None:
        """Close it without waiting for the peer, which has all its segments or has never opened it."""
        self._transport.stop()
        self._send_close("")
        self._table.remove(self)

    def _post_want(self) -> None:
        if self._demand:
            closing = self._peer_closing
            granted = closing.last if closing and closing.pairs == self._received + self._opening.size else None
            want = WantPairs(self._demand.terms.id, self._shared_id, self._wanted, self._received, self._last, granted)
            want.size = self._opening.size
            self._connection.post(self._context.node, want)

    def _on_segment(self, segment: Segment) -> None:
        try:
            if segment.kind in ("part", "data"):
                self._incomplete += segment.data
                if segment.kind == "data":
                    self._inbox.append(self._incomplete)
                    self._incomplete = ""
            elif segment.kind == "open" and not self._shared_id:
                self._agree(msgspec.json.decode(segment.data, type=_Opening))
            elif segment.kind == "refused" and self._demand and not self._demand.error:
                self._demand.error = DemandError(*msgspec.json.decode(segment.data, type=tuple[str, str]))
            elif segment.kind == "close":
                self._on_peer_closed(msgspec.json.decode(segment.data, type=_Closing))
        except (msgspec.DecodeError, InputError):
            self._on_peer_closed(_Closing(error="it sent a segment that makes no sense"))

    def _agree(self, theirs: _Opening) -> None:
        """The stricter of the two ends' terms hold."""
        context, ours = self._context, self._opening
        fidelity = max(
            (f for f in (ours.fidelity, theirs.fidelity) if f is not None), default=context.settings.fidelity
        )
        rate = max((r for r in (ours.rate, theirs.rate) if r is not None), default=context.settings.rate)
        self._shared_id = self._id if context.node < self.peer_node else self._transport.header.to
        if ours.size != theirs.size:
            self._on_peer_closed(_Closing(error=f"it asks for packets of {theirs.size}, and this end for {ours.size}"))
        elif rate and self.peer_node != context.node and not self._closed:
            standing = ours.standing if ours.standing == theirs.standing else ""
            window = min((w for w in (ours.window, theirs.window) if w is not None), default=None)
            terms = SessionTerms(fidelity, rate, ours.size, window)
            demand = context.demands.reuse(self._key, standing, terms)
            if demand is None:
                name = self._shared_id.partition("/")[2]
                demand = context.demands.request(name, self.peer_node, terms, context.open_keys)
            self._demand = demand
            self._post_want()

    def _on_peer_closed(self, closing: _Closing) -> None:
        for session in self._for_packets.values():
            if not session._transport.connected:  # the peer has not asked for such packets, and now never will
                session._on_peer_lost(closing.error)
        if self._peer_closing is None:
            self._peer_closing = closing
            if closing.pairs > self._received:
                self._post_want()

    def _on_peer_lost(self, error: str) -> None:
        self._on_peer_closed(_Closing(error=error))
        self._transport.stop()

    def _on_demand_failed(self, error: DemandError) -> None:
        """The peer's node may never hear of it."""
        self._transport.send("refused", encode_value([error.reason, error.code]))

    def _on_want_refused(self, refusal: WantRefused) -> None:
        self._wanted, self._shortage = min(self._wanted, refusal.wanted), refusal.reason

    def _on_half(self, half: HalfReady) -> None:
        qubits = self._context.qubits
        qubit = qubits.adopt(half.qubit or f"{half.demand}:{half.pair}", half.pair, half.goodness or None)
        if not half.qubit:
            qubits.retire(qubit, "lost")
        if self._closed or half.index != self._received:
            qubits.free([qubit])
        else:
            self._received, self._last = self._received + 1, half.pair
            self._halves.append(qubit)
