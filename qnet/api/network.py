"""A running network, whether this client launched it or found it."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, cast

from qnet.auditing.summary import Summary
from qnet.emulation.spec import check_speed
from qnet.errors import InputError, RunError
from qnet.model import Fault
from qnet.trace.file import RawRecord
from qnet.trace.records import Filter, Record
from qnet.wire import frames
from qnet.wire.codec import Message
from qnet.wire.timing import nanoseconds

from .application import Application
from .arguments import end_node
from .attachment import attach_locally, attach_remotely
from .client import Client
from .connection import Connection
from .tap import Tap

_TAP_STEP_SLOTS = 10


class Network(Client):
    """A running network, on which to ask for pairs, inject faults and follow the trace. Times are emulated seconds."""

    def _open(self, connection: Connection | None = None, prefix: str = "") -> Connection:
        connection = super()._open(connection, prefix)
        self._applications: dict[str, Application] = {}  # by node
        self._taps: list[Tap[Any]] = []
        connection.on_records = self._on_records
        return connection

    def node(self, name: str) -> Application:
        """The same network, as an application at one end node sees it."""
        name = end_node(name, self.topology)
        if name not in self._applications:
            self._applications[name] = Application(self, name)
        return self._applications[name]

    async def pause(self) -> dict[str, Any]:
        """Stop emulated time, for every client, until `resume`. Return the clock's `paused`, `speed` and `now`.

        This, `resume`, `step` and `set_speed` change no result. They raise InputError on a free-running clock: across
        hosts, or with an `overload` other than "slow".
        """
        return await self._set_clock(lambda call: frames.SetPaused(call, paused=True))

    async def resume(self) -> dict[str, Any]:
        """Let emulated time go on after `pause` or `step`."""
        return await self._set_clock(lambda call: frames.SetPaused(call, paused=False))

    async def step(self) -> dict[str, Any]:
        """Run through the next slot that holds more than heartbeats, and pause there.

        If nothing happens, it pauses after 100 reconfiguration periods.
        """
        return await self._set_clock(frames.StepSlot)

    async def set_speed(self, speed: float | None) -> dict[str, Any]:
        """Set the emulated seconds per wall second. The virtual clock takes a speed too, or None for its full one."""
        if speed is not None:
            check_speed(speed)
        return await self._set_clock(lambda call: frames.SetSpeed(call, speed and float(speed)))

    async def _set_clock(self, make: Callable[[int], frames.Call]) -> dict[str, Any]:
        return cast("dict[str, Any]", await self._connection.call(make))

    async def inject(self, fault: str | Sequence[str] | Mapping[str, Any] | Fault) -> dict[str, Any]:
        """Inject a fault such as "cut link=R1,R2 duration=3", now or at its `at`. The result's "id" heals it."""
        from qnet.files import parse_fault

        parsed = parse_fault(fault, self.topology)
        return cast("dict[str, Any]", await self._connection.call(lambda call: frames.Inject(call, parsed)))

    async def heal(self, fault: int | Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
        """End one fault, given by its id or as `inject` returned it, or else all that are active."""
        given = fault.get("id") if isinstance(fault, Mapping) else fault
        number = int(given) if isinstance(given, Integral) and not isinstance(given, bool) else None
        if fault is not None and (number is None or not 0 <= number < 2**63):
            raise InputError(f"a fault is healed by its id, or by what `inject` returned, not by {fault!r}")
        return cast("list[dict[str, Any]]", await self._connection.call(lambda call: frames.Heal(call, number)))

    async def faults(self) -> list[dict[str, Any]]:
        """Every fault, with its state: scheduled, active or ended."""
        return cast("list[dict[str, Any]]", (await self._connection.call(frames.GetStatus))["injected"])

    def tap(self, **filters: Any) -> Tap[Record]:
        """Follow the trace. The filters are those of `read_trace`."""
        slot = self._info.settings.slot
        selection = Filter(slot, **filters)
        return Tap(self._connection, self._taps, selection, _TAP_STEP_SLOTS * nanoseconds(slot), selection.apply)

    def _raw_tap(self) -> Tap[RawRecord]:
        """Every record, undecoded, for a client that does not keep the run's time."""
        return Tap(self._connection, self._taps, Filter(self._info.settings.slot), 0, list)

    async def _schedule(self) -> bytes:
        return cast("bytes", await self._connection.call(frames.GetSchedule))

    async def summary(self) -> Summary:
        """What summary.json holds once the run is over. Until then, the same so far, with processes and faults."""
        connection = self._connection
        try:
            return cast("Summary", await connection.call(frames.GetStatus))
        except RunError:
            if connection.ended is None:
                raise
            return connection.ended.summary

    async def stop(self) -> Summary:
        """End the run, and return its summary."""
        self._connection.send(frames.Stop())
        await self._connection.wait(lambda: self._connection.over, moves_time=False)
        return await self.summary()

    def _on_message(self, node: str, message: Message, time: int) -> None:
        if node in self._applications:
            self._applications[node]._take(message)
        super()._on_message(node, message, time)

    def _on_records(self, chunk: bytes) -> None:
        for tap in self._taps:
            tap._chunks.append(chunk)


@asynccontextmanager
async def attach(
    run: str | Path | None = None, *, bus: str | None = None, key: str | Path | None = None
) -> AsyncIterator[Network]:
    """Join the live run in a folder, or the only live one, or the one whose `bus` is at HOST:PORT, with a key file."""
    if bus is not None and run is not None:
        raise InputError("name the run by its folder or by its bus's address, not by both")
    if bus is None and key is not None:
        raise InputError("a key is for a bus's address; give that too")
    network = Network()
    connection = network._open()
    dealer, trouble = (
        attach_locally(run, connection.on_frame) if bus is None else attach_remotely(bus, key, connection.on_frame)
    )
    try:
        await connection.attach(dealer.send, trouble)
        yield network
    finally:
        connection.detach()
        dealer.close(flush=connection.ended is None)


@asynccontextmanager
async def connect(
    node: str, run: str | Path | None = None, *, bus: str | None = None, key: str | Path | None = None
) -> AsyncIterator[Application]:
    """Join a live run as an application at one of its end nodes."""
    async with attach(run, bus=bus, key=key) as network:
        yield network.node(node)
