"""What any program may do on a running network: ask for pairs, accept them, and let time pass."""

from collections import Counter, deque
from collections.abc import Awaitable, Callable
from inspect import isawaitable
from itertools import count
from pathlib import Path
from typing import Any, cast

from qnet.errors import InputError, RunError
from qnet.model import Demand, Topology
from qnet.model.demand import FINAL_STATUSES
from qnet.model.scenario import APPLICATION_PREFIX
from qnet.text import unpack_path
from qnet.wire import frames
from qnet.wire import messages as m
from qnet.wire.codec import Message
from qnet.wire.timing import SECOND

from .arguments import check_purpose, end_node, span
from .connection import Connection
from .pair_stream import PairStream

Decide = Callable[[Demand], bool | str | Awaitable[bool | str]]


class Client:
    """One program's demands on a running network. Times are emulated seconds."""

    def __init__(self) -> None:
        self._opened: Connection | None = None

    def _open(self, connection: Connection | None = None, prefix: str = "") -> Connection:
        """A role of an app brings its own connection, and has its name as the prefix of its demands' ids."""
        self._opened = connection = connection or Connection()
        self._prefix = prefix
        self._streams: dict[tuple[str, str], PairStream] = {}
        self._incoming: dict[tuple[str, str], deque[Demand]] = {}  # by node and purpose
        self._accepting: Counter[tuple[str, str]] = Counter()
        self._awaited: set[PairStream] = set()  # accepted streams that a restarted node must be told of again
        self._numbers = count(1)
        connection.on_message = self._on_message
        return connection

    @property
    def _connection(self) -> Connection:
        if self._opened is None:
            raise RunError("the network is not running; use it in an `async with` block")
        return self._opened

    @property
    def _info(self) -> frames.Attached:
        return cast("frames.Attached", self._connection.info)

    @property
    def now(self) -> float:
        """The emulated time when the bus last spoke to this client."""
        return self._connection.now / SECOND

    @property
    def topology(self) -> Topology:
        """The run's nodes and links."""
        return self._info.topology

    @property
    def folder(self) -> Path:
        """The folder to which the run writes its trace and summary."""
        return Path(unpack_path(self._info.folder))

    async def request(
        self, src: str, dst: str, *, fidelity: float, purpose: str = "", wait: bool = True, **terms: Any
    ) -> PairStream:
        """Ask for pairs, with a demand's keys, and return the source's end once the demand is admitted.

        A refusal raises DemandError. With a `purpose`, an application at `dst` has to accept it. With `wait=False` the
        stream is returned at once, while it is pending.
        """
        from qnet.files import parse_demand

        check_purpose(purpose)
        if "start" in terms:
            raise InputError("a request starts now; advance the time first, or put the demand in the scenario")
        name = self._new_name()
        given = {key: value for key, value in terms.items() if value is not None}
        demand = parse_demand({"id": name, "src": src, "dst": dst, "fidelity": fidelity, **given}, self.topology)
        if demand.stop is not None and demand.stop <= self.now:
            raise InputError(f"stop: it counts from the start of the run, and {demand.stop:g} s is past")
        if any((end, demand.id) in self._streams for end in self.topology.node):
            raise InputError(f"id: this program has a demand {demand.id!r} already")
        if self._connection.over:
            raise RunError(self._connection.error or "the run has ended")
        stream = self._streams[demand.src, demand.id] = PairStream(self._connection, demand.src, demand, purpose)
        self._connection.post(demand.src, m.PairRequest(demand.id, demand, purpose))
        if wait:
            try:
                await stream.admitted()
            except BaseException:
                await stream.cancel()
                raise
        return stream

    async def accept(
        self,
        node: str,
        *,
        purpose: str = "",
        decide: Decide = lambda demand: True,
        timeout: float | None = None,
    ) -> PairStream:
        """Wait for a demand that comes in at a node, and return that end of it.

        `decide` sees each one. It returns True to accept, and False or a reason to decline and wait for the next.
        """
        check_purpose(purpose)
        if not callable(decide):
            raise InputError(f"decide must be a function of the demand, not {decide!r}")
        connection, node, limit = self._connection, end_node(node, self.topology), span("timeout", timeout)
        key = node, purpose
        waiting = self._incoming.setdefault(key, deque())
        self._accepting[key] += 1
        connection.post(node, m.Listen(purpose))
        try:
            deadline = await connection.after(limit)
            while await connection.wait(lambda: waiting, deadline):
                demand = waiting.popleft()
                if await self._reply(demand, decide):
                    stream = self._streams[node, demand.id] = PairStream(connection, node, demand, purpose)
                    return stream
        finally:
            self._accepting[key] -= 1
            if not self._accepting[key]:
                connection.post(node, m.Listen(purpose, on=False))
                waiting.clear()
        raise RunError("the run has ended") if connection.over else TimeoutError(f"no demand came in at {node}")

    async def _reply(self, demand: Demand, decide: Decide) -> bool:
        accepted, reason = False, "its application did not decide"
        try:
            verdict = decide(demand)
            verdict = await verdict if isawaitable(verdict) else verdict
            accepted, reason = (False, str(verdict)) if isinstance(verdict, str) else (bool(verdict), "")
        finally:
            self._connection.post(demand.dst, m.Reply(demand.id, accepted, reason))
        return accepted

    async def advance(self, seconds: float | None = None) -> None:
        """Let emulated time pass. Without `seconds`, until the run ends."""
        await self._connection.wait(lambda: False, await self._connection.after(span("the time to advance", seconds)))

    def _new_name(self) -> str:
        """For a demand, a session or a qubit. No other client of the run makes the same."""
        return f"{self._prefix or self._info.application.removeprefix(APPLICATION_PREFIX)}-{next(self._numbers)}"

    def _on_message(self, node: str, message: Message, time: int) -> None:
        if isinstance(message, m.Incoming):
            key = node, message.purpose
            if (node, message.demand) in self._streams:  # the node asked again before it had the reply
                self._connection.post(node, m.Reply(message.demand, accept=True))
            elif self._accepting[key] and message.terms not in self._incoming[key]:
                self._incoming[key].append(message.terms)
        elif isinstance(message, m.Back):
            self._repeat_to(node)
        elif (
            isinstance(message, m.Update | m.PairReady | m.NoPair | m.Result)
            and (node, message.demand) in self._streams
        ):
            stream = self._streams[node, message.demand]
            stream._take(message, time)
            if stream in self._awaited:
                self._awaited.remove(stream)
                others = any((other.node, other._purpose) == (node, stream._purpose) for other in self._awaited)
                if not (others or self._accepting[node, stream._purpose]):
                    self._connection.post(node, m.Listen(stream._purpose, on=False))

    def _repeat_to(self, node: str) -> None:
        """Tell a restarted node again what it cannot learn from the controller: listeners and pending requests."""
        for (at, purpose), accepting in self._accepting.items():
            if at == node and accepting:
                self._connection.post(node, m.Listen(purpose))
        # Without a controller, nobody else knows of a demand whose two ends have both restarted.
        distributed = self._info.settings.distributed
        for stream in self._streams.values():
            if stream.node != node or stream.status in FINAL_STATUSES:
                continue
            if node == stream.demand.src and (distributed or stream.status == "pending"):
                self._connection.post(node, m.PairRequest(stream.id, stream.demand, stream._purpose))
            elif distributed:
                self._awaited.add(stream)
                self._connection.post(node, m.Listen(stream._purpose))
