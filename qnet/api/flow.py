"""One end of a demand, as its application sees it. The words are those of the qlink-interface package."""

from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Literal, Self, cast

from qnet.bus import messages as m
from qnet.bus.timing import SECOND, nanoseconds
from qnet.errors import DemandError, InputError, PairExpired, RunError
from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status

from .connection import Connection

_CODES = {
    "no_path": "UNSUPP",
    "fidelity": "UNSUPP",
    "rate": "NOTIME",
    "jitter": "NOTIME",
    "capacity": "NORES",
    "timeout": "TIMEOUT",
    "declined": "REJECTED",
}


@dataclass
class Pair:
    """This end's half of a pair. Both ends have the same `id`. Times are emulated seconds."""

    id: int
    time: float
    goodness: float  # the estimated fidelity, at least, when it was handed over
    basis: str | None
    outcome: int | None
    expires: float | None  # of a kept pair
    _flow: "Flow" = field(repr=False, compare=False)

    bell_state = "PHI_PLUS"  # after correction, outcomes agree in X and Z and differ in Y

    @property
    def sequence_number(self) -> int:
        return self.id

    async def measure(self, basis: str = "Z") -> int:
        """Measure a kept pair's qubit in X, Y or Z. Raises PairExpired once its `hold` is over."""
        if self.outcome is not None:
            how = "directly; ask with use='keep' to choose a basis" if self.expires is None else "already"
            raise InputError(f"pair {self.id} of {self._flow.id} was measured {how}")
        if basis.upper() not in ("X", "Y", "Z"):
            raise InputError(f"the basis is X, Y or Z, not {basis!r}")
        self.outcome = await self._flow._measure(self, cast("Literal['X', 'Y', 'Z']", basis.upper()))
        self.basis = basis.upper()
        return self.outcome


@dataclass(frozen=True)
class FailedAttempt:
    id: int
    time: float
    cause: str


class Flow:
    """Iterate over it for pairs. That ends when the demand is complete or the run is over."""

    def __init__(self, connection: Connection, node: str, demand: Demand, purpose: str = "") -> None:
        self._connection, self._purpose = connection, purpose
        self._events: deque[Pair | FailedAttempt] = deque()
        self._results: dict[int, int | None] = {}
        self.id, self.node, self.demand = demand.id, node, demand
        self.peer = demand.dst if node == demand.src else demand.src
        self.status: Status = "pending"
        self.reason: str | None = None
        self.goodness: float | None = None  # the fidelity that the controller has promised
        self.delivered = self.failed = 0

    def __repr__(self) -> str:
        return f"<Flow {self.id} at {self.node} with {self.peer}: {self.status}, {self.delivered} delivered>"

    async def admitted(self) -> None:
        """Wait for the controller's decision. Raises DemandError for a refusal."""
        if not await self._connection.wait(lambda: self.status != "pending"):
            raise RunError(f"the run ended before demand {self.id} was decided")
        self._raise_if_refused()

    async def next(self, timeout: float | None = None) -> Pair:
        """The next pair. Raises TimeoutError after `timeout` emulated seconds, and EOFError when no more will come."""
        deadline = None if timeout is None else self._connection.now + nanoseconds(timeout)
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
        """Like iterating over the flow, with the failed attempts between the pairs."""
        while (event := await self._next_event(None)) is not None:
            yield event

    async def cancel(self) -> None:
        """This end stops at once, and the slots are freed at the next boundary."""
        if self.status not in FINAL_STATUSES:
            self._connection.post(self.node, m.Cancel(self.id))
            self.status = "completed"

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.cancel()

    async def _next_event(self, deadline: int | None) -> Pair | FailedAttempt | None:
        came = await self._connection.wait(lambda: self._events or self.status in FINAL_STATUSES, deadline)
        if self._events:
            return self._events.popleft()
        if not came and not self._connection.over:
            raise TimeoutError(f"no pair of demand {self.id} came in time; it is {self.status}")
        self._raise_if_refused()
        return None

    async def _measure(self, pair: Pair, basis: Literal["X", "Y", "Z"]) -> int:
        connection = self._connection
        connection.post(self.node, m.Measure(self.id, pair.id, basis))
        # A node that has died with the qubit gives no answer.
        await connection.wait(
            lambda: pair.id in self._results, max(connection.now, nanoseconds(pair.expires or 0)) + SECOND
        )
        outcome = self._results.pop(pair.id, None)
        if outcome is None:
            raise PairExpired(
                f"pair {pair.id} of {self.id} is gone: its qubit was kept until {pair.expires:g} s at most. "
                f"Measure it sooner, or ask for a longer hold than {self.demand.hold_time:g} s."
            )
        return outcome

    def _raise_if_refused(self) -> None:
        if self.status in ("rejected", "expired"):
            reason = self.reason or self.status
            raise DemandError(reason, "EXPIRE" if self.status == "expired" else _CODES[reason.partition(":")[0]])

    def _take(self, message: m.Update | m.PairReady | m.NoPair | m.Result, time: int) -> None:
        match message:
            case m.PairReady():
                self.delivered += 1
                expires = None if message.expires is None else message.expires / SECOND
                self._events.append(
                    Pair(
                        message.pair,
                        time / SECOND,
                        message.goodness,
                        message.basis or None,
                        message.outcome,
                        expires,
                        self,
                    )
                )
            case m.NoPair():
                self.failed += 1
                self._events.append(FailedAttempt(message.pair, time / SECOND, message.cause))
            case m.Result():
                self._results[message.pair] = message.outcome
            case m.Update() if self.status not in FINAL_STATUSES:
                self.status, self.reason = message.status, message.reason or None
                self.goodness = message.fidelity or self.goodness
            case m.Update() if message.status not in FINAL_STATUSES:
                self._connection.post(self.node, m.Cancel(self.id))  # the node was away when it was cancelled
