"""Following a live run. The page is one more client of the bus, with a tap that the run never waits for."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from itertools import takewhile

from qnet.api.network import Network
from qnet.auditing.run_model import RunModel
from qnet.auditing.summary import Summary
from qnet.errors import InputError, RunError
from qnet.model import Scenario
from qnet.model.scenario import CONTROLLER
from qnet.trace.file import RawRecord, TraceFile
from qnet.wire.events import Committed

from .search import RecordSearch
from .source import Moment, in_batches
from .state import RunState

_LATEST_RECORDS = 50_000
_FRESH = 0.15  # wall seconds for which all open pages share one status
_PATIENCE = 0.5  # wall seconds for which a page waits for a new status, before it gets the last one
_SILENCE = 2.0  # wall seconds after which the bus counts as not answering
_STANDSTILL = 4.0  # wall seconds after which emulated time that should move counts as stalled
_STATUS_SHARE = 0.05  # of the wall time, at most, in which the bus works on the page's questions


class LiveRun:
    """With the run's trace file, the page also has what came before it and whatever its tap misses."""

    def __init__(self, network: Network, trace: TraceFile | None, status: Summary, name: str) -> None:
        self._network, self._trace, self._status = network, trace, status
        described = Scenario(network.topology, network._info.settings, (), (), None, status["seed"], name)
        self.scenario = trace.header.scenario if trace else described
        self.state = RunState(RunModel(self.scenario))
        self._latest: deque[RawRecord] = deque(maxlen=_LATEST_RECORDS)
        self._asking: asyncio.Task[None] | None = None
        self._asked_at = self._moved_at = time.monotonic()
        self._stale_at = 0.0
        self._notice = ""
        self._is_over = False
        self.error: str | None = None

    async def follow(self) -> None:
        """Take the run's records until it ends or breaks."""
        try:
            try:
                await self._tap()
            except InputError as refusal:  # a key without the right to tap
                self._notice = f"Routes, schedules and records are not shown, because {refusal}."
            await self._network.advance()
            self._status |= await self._network.summary()
        except RunError as error:
            self.error = str(error)
        self._is_over = True

    def changed(self) -> None:
        """The page has done something, and should see the result at once."""
        self._stale_at = 0.0

    async def moment(self, time: float | None) -> Moment:
        await self._refresh()
        status = self._status
        run = {
            "phase": self._phase(),
            "error": self.error,
            "notice": self._notice,
            "clock": {key: status[key] for key in ("paused", "speed")} if status.get("can_pause") else None,
        }
        return Moment(self.state, status, run)

    def search(self) -> RecordSearch:
        return RecordSearch(self._trace, list(self._latest), self.state.time)

    async def programs(self) -> None:
        return None

    def _phase(self) -> str:
        if self._is_over:
            return "broken" if self.error else "ended"
        if self._asking and time.monotonic() - self._asked_at > _SILENCE:
            return "not answering"
        return "stalled" if self._asked_at - self._moved_at > _STANDSTILL else "live"

    async def _refresh(self) -> None:
        """One question is under way at most. A bus that hangs must not hang the page too."""
        if not (self._asking or self._is_over) and time.monotonic() >= self._stale_at:
            self._asked_at, self._asking = time.monotonic(), asyncio.create_task(self._ask())
        if self._asking:
            await asyncio.wait([self._asking], timeout=_PATIENCE)

    async def _ask(self) -> None:
        before = self._status["emulated_seconds"], self._status["paused"]
        with suppress(RunError):  # `follow` is told too
            self._status |= await self._network.summary()
        now, self._asking = time.monotonic(), None
        self._stale_at = now + max(_FRESH, min(1.0, (now - self._asked_at) / _STATUS_SHARE))
        if before != (self._status["emulated_seconds"], False) or self._status["paused"]:
            self._moved_at = now

    async def _tap(self) -> None:
        async with self._network._raw_tap() as tap:
            if not self._trace:
                await self._join_midway()
            await self._read_up_to(tap._position)
            while records := await tap.batch():
                await self._read_up_to(records[0][0])
                self.state.add(records)
                self._latest.extend(records)
                await asyncio.sleep(0)

    async def _read_up_to(self, number: int) -> None:
        state, first = self.state, self.state.next_record
        if first < number and self._trace:
            missed = takewhile(lambda record: record[0] < number, self._trace.records(state.time))
            async for batch in in_batches(record for record in missed if record[0] >= first):
                state.add(batch)
                self._latest.extend(batch)
        elif 0 < first < number:
            await self._join_midway()

    async def _join_midway(self) -> None:
        """Without the trace file, the status and the schedule in force stand in for the records that were missed."""
        status = await self._network.summary()
        now = status["emulated_seconds"]
        self.state.catch_up(status)
        body = await self._network._schedule()
        self.state.add([(self.state.next_record - 1, self.state.time, CONTROLLER, "", Committed.TYPE, "", 0, body)])
        self._notice = f"The page has the records from {now:.1f} s on. Earlier ones are in the trace on the bus's host."
