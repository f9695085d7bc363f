"""Everything that the bus writes down as a run goes: the trace, the audit, the deliveries and the log."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from io import StringIO
from operator import itemgetter
from pathlib import Path

import msgspec

from qnet.auditing.auditor import Auditor
from qnet.auditing.run_model import DeliveryRow, Observation
from qnet.exhaustion import cannot_write
from qnet.logs import Log
from qnet.text import spreadsheet_text
from qnet.trace.file import TRACE_FILE, Header, RawRecord, TraceWriter
from qnet.wire import events
from qnet.wire.messages import HEARTBEAT_TYPES, Heartbeat
from qnet.wire.path_messages import TIMED_TYPES
from qnet.wire.timing import SECOND

from .folder import DELIVERIES

_TYPE_OF = itemgetter(4)
_LOGGED = {
    cls.TYPE for cls in (events.StatusChanged, events.Noticed, events.FaultBegan, events.FaultEnded, events.Overloaded)
}


class Recorder:
    """Takes the records in batches, which is quicker than one by one. So what it knows is as of the last `flush`."""

    def __init__(self, folder: Path, header: Header, log: Log) -> None:
        self._log, self._folder = log, folder
        self.trace = TraceWriter(folder / TRACE_FILE, header)
        self.observations: list[Observation] = []  # those of the pending records that the auditor checks
        self._to_log: list[RawRecord] = []
        self._nodes = len(header.scenario.topology.nodes)
        self._deliveries = (folder / DELIVERIES).open("w", encoding="utf-8", newline="")
        self._deliveries.write(",".join(DeliveryRow.__struct_fields__) + "\r\n")
        self._rows: list[DeliveryRow] = []
        self.auditor = Auditor(header.scenario, clock=header.clock)
        self.auditor.on_row = self._rows.append
        self.heartbeats: dict[str, bytes] = {}  # each node's latest
        self.last_activity = -1  # the number of the latest record that is neither a heartbeat nor its answer
        self.on_flush: Callable[[bytes], None] = lambda chunk: None
        self.on_failure: Callable[[str], None] = lambda error: None
        self.failed = False  # a write has failed, and nothing is written after it

    def record(self, time: int, sender: str, receiver: str, type_name: str, fate: str, delay: int, body: bytes) -> int:
        """Add a record, and return its number."""
        number = self.trace.write(time, sender, receiver, type_name, fate, delay, body)
        if not receiver or fate or type_name in TIMED_TYPES:
            self.observations.append((time, sender, record := self.trace.pending[-1]))
            if type_name in _LOGGED and not receiver:
                self._to_log.append(record)
        return number

    def flush(self, *, whole: bool = True) -> None:
        """Audit and write the records that have gathered. The trace is written even if the audit fails."""
        if self.failed:
            return
        self._note_heartbeats(self.trace.pending)
        self.auditor.by_type.update(map(_TYPE_OF, self.trace.pending))
        records = b""
        with self._writing(TRACE_FILE):
            records = self.trace.flush(whole=whole)
        observations, to_log, self._to_log = self.observations.copy(), self._to_log, []
        self.observations.clear()
        self.auditor.observe_all(observations)
        for record in to_log:
            self._write_log(record)
        self._write_rows()
        if records:
            self.on_flush(records)

    def close(self) -> None:
        self.flush()
        self.auditor.finish()
        self._write_rows()
        with self._writing(TRACE_FILE):
            self.trace.close()
        with self._writing(DELIVERIES):
            self._deliveries.close()

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failed = True
            self.on_failure(f"{cannot_write(self._folder / name, error)}; the trace so far is kept")

    def _note_heartbeats(self, records: list[RawRecord]) -> None:
        """Only the latest records matter here, so they are read from the end."""
        busy = (record[0] for record in reversed(records) if record[4] not in HEARTBEAT_TYPES)
        self.last_activity = next(busy, self.last_activity)
        latest: dict[str, bytes] = {}
        wanted = Heartbeat.TYPE
        for record in reversed(records):
            if record[4] == wanted:
                latest.setdefault(record[2], record[7])
                if len(latest) == self._nodes:
                    break
        self.heartbeats |= latest

    def _write_rows(self) -> None:
        lines = [
            f"{row.time!r},{_cell(row.demand)},{row.pair},{_cell(row.node)},{row.epoch},{_cell(row.basis)},"
            f"{'' if row.outcome is None else row.outcome},{'' if row.packet is None else row.packet}\r\n"
            for row in self._rows
        ]
        self._rows.clear()
        if lines:
            with self._writing(DELIVERIES):
                self._deliveries.write("".join(lines))
                self._deliveries.flush()

    def _write_log(self, record: RawRecord) -> None:
        _, time, sender, _, type_name, _, _, body = record
        try:
            details = msgspec.msgpack.decode(body)
        except (msgspec.DecodeError, ValueError):
            return  # the auditor has counted it
        self._log.info(type_name, time=time / SECOND, sender=sender, details=details)


@lru_cache(maxsize=2**12)
def _cell(text: str) -> str:
    """Text as a cell of a CSV file. A run has few different ones, so this is quicker than a csv.writer for each row."""
    line = StringIO()
    csv.writer(line).writerow((spreadsheet_text(text), ""))
    return line.getvalue().removesuffix(",\r\n")
