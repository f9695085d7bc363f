"""A finished run at any of its times.

The records up to a time go through the page's state, whose model is an auditor as in the run. Copies are kept at
even steps, so moving the slider only costs the records since the last copy before it.
"""

import asyncio
import json
import os
import pickle
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from qnet.auditing.auditor import Auditor
from qnet.auditing.summary import interruption, summarize
from qnet.emulation.folder import APP_OPTIONS, SUMMARY
from qnet.errors import RunError
from qnet.model.expectation import NOT_IN_A_TRACE, with_expectations
from qnet.report import programs
from qnet.trace.file import TraceFile
from qnet.trace.records import Filter
from qnet.wire.events import RunEnded
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .search import RecordSearch
from .source import Moment, in_batches
from .state import RunState

_MOST_CHECKPOINTS = 48
_MOST_POSITIONS = 4  # so that several tabs, each at a time of its own, need not replay from a checkpoint in turn
_TAIL = 4096  # bytes at the end of the trace, by which it is recognised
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
        self._error = None if whole else error or interruption(self._trace, self._end)
        self._step = self._end // max(1, min(_MOST_CHECKPOINTS, count // _FEWEST_RECORDS)) + 1
        auditor = Auditor(self.scenario, clock=self._trace.header.clock)
        self._positions: list[_Position] = []  # the one that was used last comes last
        # Pickled, which is compact. A deep copy would also let a closure go on changing the original.
        self._checkpoints = [pickle.dumps(_Position(auditor, RunState(auditor)))]
        self._moving = asyncio.Lock()
        self._size = self._trace.path.stat().st_size
        self._tail = self._read_tail()
        self._messages: programs.MessageLog | None = None
        self._has_programs = self._trace.path.with_name(APP_OPTIONS).exists()

    async def moment(self, time: float | None) -> Moment:
        """The state in it is only good until the next `await`."""
        self._check_trace()
        wanted = self._end if time is None else max(0, min(nanoseconds(time), self._end))
        async with self._moving:
            while len(self._checkpoints) <= wanted // self._step:
                self._checkpoints.append(pickle.dumps(await self._move(len(self._checkpoints) * self._step)))
            position = await self._move(wanted)
        error = self._error if wanted == self._end else None
        summary = summarize(self._trace.header, position.auditor, wanted, "", error)
        if self.scenario.expect:
            stored = self._stored_summary() if wanted == self._end else {}
            summary |= {key: stored[key] for key in NOT_IN_A_TRACE if key in stored}
            summary = with_expectations(summary, self.scenario.expect, of_a_trace=not stored)
        run = {"phase": "broken" if self._error else "ended", "error": self._error, "end": self._end / SECOND}
        return Moment(position.state, summary, run | {"hasPrograms": self._has_programs})

    def search(self) -> RecordSearch:
        self._check_trace()
        return RecordSearch(self._trace)

    async def programs(self) -> dict[str, Any]:
        """The launcher adds the results to the summary just after the run ends. Until then they are `pending`."""
        self._check_trace()
        if self._messages is None:
            messages, selection = programs.MessageLog(), Filter(self.scenario.settings.slot, type=programs.TYPES)
            async for batch in in_batches(iter(self._trace)):
                for record in selection.apply(batch):
                    if record.decoded:
                        messages.add(record)
            self._messages = messages
        stored = self._stored_summary()
        section = self._messages.section(stored.get("results", []))
        return section | {"pending": "results" not in stored, "error": stored.get("error")}

    async def _move(self, time: int) -> _Position:
        step = min(time // self._step, len(self._checkpoints) - 1)
        earliest = step * self._step if step else -1
        if near := [position for position in self._positions if earliest <= position.time <= time]:
            position = max(near, key=lambda position: position.time)
        else:
            position = pickle.loads(self._checkpoints[step])
        self._positions = [*(other for other in self._positions if other is not position), position][-_MOST_POSITIONS:]
        first = position.state.next_record
        if position.time == time:
            return position
        records = takewhile(lambda record: record[1] <= time, self._trace.records(position.state.time))
        async for batch in in_batches(record for record in records if record[0] >= first):
            position.state.add(batch)
            position.time = batch[-1][1]
        position.time = time
        return position

    def _stored_summary(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._trace.path.with_name(SUMMARY).read_bytes()))
        return {}

    def _read_tail(self) -> bytes:
        with suppress(OSError), self._trace.path.open("rb") as file:
            return os.pread(file.fileno(), min(_TAIL, self._size), max(0, self._size - _TAIL))
        return b""

    def _check_trace(self) -> None:
        """The file is read anew for each answer, so another run in its place would be mixed with this one."""
        if self._read_tail() != self._tail:
            folder = self._trace.path.parent.absolute()
            raise RunError(
                f"the run in {folder} was replaced or removed after this page was opened; "
                "start qnet watch again to see what is there now"
            )
