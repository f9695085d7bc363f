"""Finding the records that the page asks for, among the latest in memory and in the trace file."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from operator import itemgetter
from typing import Any, NamedTuple

from qnet.auditing.explanation.pair import link_pairs, with_links
from qnet.auditing.run_model import RunModel
from qnet.errors import InputError
from qnet.report.pairs import chart
from qnet.trace.file import RawRecord, TraceFile
from qnet.trace.records import Filter, Record
from qnet.wire.messages import HEARTBEAT_TYPES
from qnet.wire.timing import NEVER, SECOND, nanoseconds

_MOST_READ = 300_000  # records for one answer, which then says how far back it has looked
_FIRST_SPAN = SECOND // 4
_PAIR_AFTERMATH = 10 * SECOND  # the time after it is due in which a pair may still be decided, or consumed


class Found(NamedTuple):
    records: list[Record]
    back_to: int | None  # the search stopped at this time; None if it covered all that was asked for


class RecordSearch:
    """It holds a copy of the latest records, so it can work on another thread while the run goes on."""

    def __init__(self, trace: TraceFile | None, latest: Sequence[RawRecord] = (), known_until: int = NEVER) -> None:
        self._trace, self._latest, self.known_until = trace, latest, known_until

    def last(self, selection: Filter, count: int, after: int, since: int, until: int) -> Found:
        """The last records that pass the filter between two times, of those with a number above `after`."""
        found: deque[Record] = deque()
        since, span, read = max(since, selection.since, 0), _FIRST_SPAN, 0
        while until >= since and len(found) <= count and read < _MOST_READ:
            start = max(since, until - span)
            records = [record for record in self._between(start, until) if record[0] > after]
            found.extendleft(reversed(deque(selection.apply(records), count + 1)))
            until, span, read = start - 1, span * 2, read + len(records)
        shown = list(found)[-count:]
        if len(found) > count:
            return Found(shown, nanoseconds(shown[0].time))
        return Found(shown, until if until >= since else None)

    def pair(self, run: RunModel, demand: str, pair: int, now: float) -> dict[str, Any]:
        """The pair's explanation and sequence chart, from what had happened by `now`."""
        times = run.times_of(demand, pair)

        def of(pairs: list[str]) -> list[Record]:
            if not (times and pairs):
                return []
            until = min(nanoseconds(now), times[1] + _PAIR_AFTERMATH)
            nearby = islice(self._between(times[0] - run.timing.slot, until), _MOST_READ)
            return [record for record in Filter(run.scenario.settings.slot, pair=pairs).apply(nearby) if record.decoded]

        records = of([f"{demand}:{pair}"])
        if not records:
            raise InputError(f"pair {demand}:{pair} has no records up to {now:g} s")
        return chart(with_links(records, of(link_pairs(records))), run, now)

    def next_activity(self, after: int, slot: int) -> int | None:
        """The last nanosecond of the next slot that holds more than heartbeats."""
        busy = (record[1] for record in self._between(after + 1, NEVER) if record[4] not in HEARTBEAT_TYPES)
        return next(((time // slot + 1) * slot - 1 for time in busy), None)

    def _between(self, since: int, until: int) -> Iterator[RawRecord]:
        latest = self._latest
        if self._trace and not (latest and latest[0][1] < since):
            in_memory = latest[0][0] if latest else NEVER
            earlier = takewhile(lambda record: record[1] <= until and record[0] < in_memory, self._trace.records(since))
            yield from (record for record in earlier if record[1] >= since)
        first, end = (bisect_left(latest, time, key=itemgetter(1)) for time in (since, until + 1))
        yield from latest[first:end]
