"""One end of a demand, as its application sees it. The words are those of the qlink-interface package."""

from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Literal, Self, cast

from qnet.errors import DemandError, InputError, PairExpired, RunError
from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status
from qnet.wire import messages as m
from qnet.wire.timing import SECOND, nanoseconds

from .arguments import span
from .connection import Connection

_CODES = {
    "no_path": "UNSUPP",
    "fidelity": "UNSUPP",
    "packet": "UNSUPP",
    "rate": "NOTIME",
    "jitter": "NOTIME",
    "capacity": "NORES",
    "timeout": "TIMEOUT",
    "declined": "REJECTED",
}


def demand_error(status: Status, reason: str | None) -> DemandError:
    """The error for a demand that was rejected or has expired."""
    reason = reason or status
    code = _CODES.get(reason.partition(":")[0], "REJECTED")  # an outside controller may give any reason
    return DemandError(reason, "EXPIRE" if status == "expired" else code)


@dataclass
class Pair:
    """This end's half of a pair. Both ends have the same `id`. Times are emulated seconds."""

    id: int
    """The first slot of the instance that made it. In a window, that slot times 10,000 plus the round's number."""
    time: float
    """When it was handed over."""
    goodness: float
    """Its fidelity at that time, in the worst case."""
    basis: str | None
    """The basis in which it was measured; None while it is kept."""
    outcome: int | None
    """The result of that measurement."""
    expires: float | None
    """When a kept pair's qubit goes back to the schedule."""

    bell_state = "PHI_PLUS"
    """The pair's state after correction: outcomes agree in X and Z, and differ in Y."""

    def __post_init__(self) -> None:
        # Set while the qubit is kept. It is not a field, so that a pair stays plain data for tables and pipes.
        self._stream: PairStream | None = None

    @property
    def sequence_number(self) -> int:
        """Another name for `id`."""
        return self.id

    async def measure(self, basis: str = "Z") -> int:
        """Measure a kept pair's qubit in X, Y or Z. Raises PairExpired once its `hold` is over."""
        if self._stream is None:
            how = "directly; ask with use='keep' to choose a basis" if self.expires is None else "already"
            raise InputError(f"pair {self.id} was measured {how}")
        if not isinstance(basis, str) or basis.upper() not in ("X", "Y", "Z"):
            raise InputError(f"the basis is X, Y or Z, not {basis!r}")
        return await self._stream._measure(self, cast("Literal['X', 'Y', 'Z']", basis.upper()))


@dataclass(frozen=True)
class FailedAttempt:
    """An instance of the demand's protocol that gave no pair."""

    id: int
    """The id that its pair would have had."""
    time: float
    """When this end heard of the failure."""
    cause: str
    """Why it failed; docs/reference/results.md lists the causes."""


class PairStream:
    """One end of a demand. Iterating over it gives pairs, until the demand is complete or the run is over."""

    def __init__(self, connection: Connection, node: str, demand: Demand, purpose: str = "") -> None:
        self._connection, self._purpose = connection, purpose
        self._events: deque[Pair | FailedAttempt] = deque()
        self._measuring: dict[int, tuple[Pair, str]] = {}  # each with its basis
        self._give_up_at: int | None = None
        self.id = demand.id
        """The demand's id."""
        self.node = node
        """The node at this end."""
        self.demand = demand
        """What was asked for."""
        self.peer = demand.dst if node == demand.src else demand.src
        """The node at the other end."""
        self.status: Status = "pending"
        """The demand's status, as this end last heard it."""
        self.reason: str | None = None
        """Why the demand is not being served, or None."""
        self.goodness: float | None = None
        """The fidelity that the controller has promised."""
        self.delivered = 0
        """How many pairs this end has got."""
        self.failed = 0
        """How many attempts gave this end no pair."""

    def __repr__(self) -> str:
        return f"<PairStream {self.id} at {self.node} with {self.peer}: {self.status}, {self.delivered} delivered>"

    async def admitted(self) -> None:
        """Wait for the controller's decision. Raises DemandError for a refusal."""
        if not await self._leave_pending(None):
            raise RunError(f"the run ended before demand {self.id} was decided")
        self._raise_if_refused()

    async def next(self, timeout: float | None = None) -> Pair:
        """The next pair. Raises TimeoutError after `timeout` emulated seconds, and EOFError when no more will come."""
        limit = span("timeout", timeout)
        at_hand = self.status in FINAL_STATUSES or any(isinstance(event, Pair) for event in self._events)
        deadline = None if at_hand else await self._connection.after(limit)
        while (event := await self._next_event(deadline)) is not None:
            if isinstance(event, Pair):
                return event
        raise EOFError(f"demand {self.id} yields no more pairs")

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Pair:
        try:
            return await self.next()
        except EOFError:
            raise StopAsyncIteration from None

    async def attempts(self) -> AsyncIterator[Pair | FailedAttempt]:
        """Like iterating over the stream, with the failed attempts between the pairs."""
        while (event := await self._next_event(None)) is not None:
            yield event

    async def cancel(self) -> None:
        """This end stops at once, and the slots are freed at the next boundary."""
        if self.status not in FINAL_STATUSES and not self._connection.over:
            self._close(m.Cancel(self.id))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.cancel()

    def _close(self, cancel: m.Cancel) -> None:
        self._connection.post(self.node, cancel)
        self.status, reason = cancel.ending(self.demand)
        self.reason = reason or None
        self._connection.wake_waiters()

    async def _leave_pending(self, deadline: int | None) -> bool:
        """Wait for a decision. The source's node enforces `max_wait`; if it is dead, this gives up a little later."""
        connection, limit = self._connection, self.demand.max_wait
        if limit is not None and self.status == "pending" and self._give_up_at is None:
            assert connection.info
            self._give_up_at = await connection.after(nanoseconds(limit + 2 * connection.info.settings.reconfiguration))
        first = min((time for time in (deadline, self._give_up_at) if time is not None), default=None)
        came = await connection.wait(lambda: self.status != "pending" or self._events, first)
        if not came and not connection.over and first == self._give_up_at:
            self._close(m.Cancel(self.id, timed_out=True))
        return came or self.status != "pending"

    async def _next_event(self, deadline: int | None) -> Pair | FailedAttempt | None:
        await self._leave_pending(deadline)
        came = await self._connection.wait(lambda: self._events or self.status in FINAL_STATUSES, deadline)
        if self._events:
            return self._events.popleft()
        if not came and not self._connection.over:
            raise TimeoutError(f"no pair of demand {self.id} came in time; it is {self.status}")
        self._raise_if_refused()
        return None

    async def _measure(self, pair: Pair, basis: Literal["X", "Y", "Z"]) -> int:
        connection = self._connection
        if pair.id in self._measuring:
            raise InputError(f"pair {pair.id} is being measured already")
        self._measuring[pair.id] = pair, basis  # so it gets its outcome even if this task is cancelled
        connection.post(self.node, m.Measure(self.id, pair.id, basis))
        # A node that has died with the qubit gives no answer.
        deadline = max(connection.now, nanoseconds(pair.expires or 0)) + SECOND
        if not await connection.wait(lambda: pair.id not in self._measuring, deadline):
            del self._measuring[pair.id]
            if connection.over:
                raise RunError(f"the run ended before pair {pair.id} was measured")
        if pair.outcome is None:
            raise PairExpired(
                f"pair {pair.id} of {self.id} is gone: its qubit was kept until {pair.expires:g} s at most. "
                f"Measure it sooner, or ask for a longer hold than {self.demand.hold_time:g} s."
            )
        return pair.outcome

    def _raise_if_refused(self) -> None:
        if self.status in ("rejected", "expired"):
            raise demand_error(self.status, self.reason)

    def _take(self, message: m.Update | m.PairReady | m.NoPair | m.Result, time: int) -> None:
        match message:
            case m.PairReady():
                self.delivered += 1
                expires = None if message.expires is None else message.expires / SECOND
                pair = Pair(
                    message.pair, time / SECOND, message.goodness, message.basis or None, message.outcome, expires
                )
                pair._stream = self if message.outcome is None else None
                self._events.append(pair)
            case m.NoPair():
                self.failed += 1
                self._events.append(FailedAttempt(message.pair, time / SECOND, message.cause))
            case m.Result() if message.pair in self._measuring:
                pair, basis = self._measuring.pop(message.pair)
                if message.outcome is not None:
                    pair.basis, pair.outcome, pair._stream = basis, message.outcome, None
            case m.Update() if self.status not in FINAL_STATUSES:
                self.status, self.reason = message.status, message.reason or None
                self.goodness = message.fidelity or self.goodness
            case m.Update() if message.status not in FINAL_STATUSES:
                # The node was away when it was cancelled.
                self._connection.post(self.node, m.Cancel(self.id, timed_out=self.status == "rejected"))


Flow = PairStream  # the released name, kept for users; elsewhere a flow is a demand's place in the schedule
