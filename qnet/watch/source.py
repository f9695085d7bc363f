"""What the server asks of a run, whether it is live or recorded."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

from qnet.auditing.summary import Summary
from qnet.model import Scenario
from qnet.trace.file import RawRecord

from .search import RecordSearch
from .state import RunState

_BATCH = 2000


class Moment(NamedTuple):
    """The run at one time."""

    state: RunState
    summary: Summary
    run: dict[str, Any]  # for the page's bar: its `phase`, and how its time can be moved; see time_bar.js


class Source(Protocol):
    scenario: Scenario

    async def moment(self, time: float | None) -> Moment:
        """A recorded run at this time, or at its end. A live run is always at its present."""

    def search(self) -> RecordSearch: ...

    async def programs(self) -> dict[str, Any] | None:
        """What the run's programs returned and sent, once it has ended."""


async def in_batches(records: Iterator[RawRecord]) -> AsyncIterator[list[RawRecord]]:
    """Other tasks get a turn between batches: an application that misses its heartbeats loses its demands."""
    while batch := list(islice(records, _BATCH)):
        yield batch
        await asyncio.sleep(0)
