"""A finished run at any of its times.

The records up to a time go through an auditor and the page's state, as they did in the run. Copies of both are kept at
even steps, so moving the slider only costs the records since the last copy before it.
"""

import asyncio
import json
import pickle
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from qnet.auditing.auditor import Auditor, DeliveryRow
from qnet.auditing.summary import summarize
from qnet.emulation.folder import SUMMARY
from qnet.trace.file import TraceFile
from qnet.wire.events import RunEnded
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .search import RecordSearch
from .source import Moment, in_batches
from .state import RunState

_MOST_CHECKPOINTS = 48
_FEWEST_RECORDS = 10_000  # between checkpoints: replaying fewer is quicker than copying


@dataclass
class _Position:
    """All that follows from the records up to `time`, in nanoseconds."""

    auditor: Auditor
    state: RunState
    time: int = -1


class Playback:
    def __init__(self, path: Path, error: str | None = None) -> None:
        """`error` is why the run broke, if that is known."""
        self._trace = TraceFile(path)
        self.scenario = self._trace.header.scenario
        last = deque(self._trace.records(NEVER), 1)
        count, self._end, whole = (last[0][0], last[0][1], last[0][4] == RunEnded.TYPE) if last else (0, 0, False)
        self._error = None if whole else error or self._stored_error() or "the trace stops before the end of its run"
        self._step = self._end // max(1, min(_MOST_CHECKPOINTS, count // _FEWEST_RECORDS)) + 1
        auditor = Auditor(self.scenario, _ignore, clock=self._trace.header.clock)
        self._position = _Position(auditor, RunState(self.scenario))
        # Pickled, which is compact. A deep copy would also let a closure go on changing the original.
        self._checkpoints = [pickle.dumps(self._position)]
        self._moving = asyncio.Lock()

    @property
    def state(self) -> RunState:
        return self._position.state

    async def moment(self, time: float | None) -> Moment:
        """The state in it is only good until the next `await`."""
        wanted = self._end if time is None else max(0, min(nanoseconds(time), self._end))
        async with self._moving:
            while len(self._checkpoints) <= wanted // self._step:
                await self._move(len(self._checkpoints) * self._step)
                self._checkpoints.append(pickle.dumps(self._position))
            await self._move(wanted)
        summary = summarize(self._trace.header, self._position.auditor, wanted, "")
        run = {"phase": "broken" if self._error else "ended", "error": self._error, "end": self._end / SECOND}
        return Moment(self._position.state, summary, run)

    def search(self) -> RecordSearch:
        return RecordSearch(self._trace)

    async def _move(self, time: int) -> None:
        step = min(time // self._step, len(self._checkpoints) - 1)
        if self._position.time > time or (step and self._position.time < step * self._step):
            self._position = pickle.loads(self._checkpoints[step])
        position, first = self._position, self._position.state.next_record
        if position.time == time:
            return
        records = takewhile(lambda record: record[1] <= time, self._trace.records(position.state.time))
        async for batch in in_batches(record for record in records if record[0] >= first):
            for record in batch:
                position.auditor.observe_record(record)
            position.state.add(batch)
            position.time = batch[-1][1]
        position.time = time

    def _stored_error(self) -> str | None:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return str(json.loads(self._trace.path.with_name(SUMMARY).read_bytes())["error"] or "")
        return None


def _ignore(row: DeliveryRow) -> None:
    """The run has written deliveries.csv already."""
