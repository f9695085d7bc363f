"""The trace file: a msgpack map as header, then one msgpack array per record. docs/traces.md describes it."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from io import BufferedReader
from itertools import chain, islice
from pathlib import Path
from typing import Any

import msgpack
import msgspec

from qnet.errors import InputError
from qnet.model import Scenario

FORMAT = 1
TRACE_FILE = "trace.qnet"

# Sequence number, nanoseconds, sender, receiver (empty for an event), type, fate, nanoseconds under way, body.
RawRecord = tuple[int, int, str, str, str, str, int, bytes]

# While a trace is read, this is told the share of the file that is done.
on_progress: ContextVar[Callable[[float], None]] = ContextVar("on_progress", default=lambda share: None)

_BATCH = 2048  # records whose types are checked in one call
_MOST_BYTES = 2**28  # of a header or a record
_UNREADABLE = (ValueError, TypeError, msgpack.UnpackException)


class Header(msgspec.Struct, frozen=True):
    qnet_trace: int  # the format's version
    clock: str
    scenario: Scenario


class TraceWriter:
    """Records gather in `pending` until `flush`, which writes only whole ones."""

    def __init__(self, path: Path, header: Header) -> None:
        self._file = path.open("wb")
        self._file.write(msgspec.msgpack.encode(header))
        self._file.flush()
        self._hash = hashlib.sha256()
        self._encode_into = msgspec.msgpack.Encoder().encode_into
        self.pending = bytearray()
        self.count = 0

    def write(self, time: int, sender: str, receiver: str, type_name: str, fate: str, delay: int, body: bytes) -> None:
        self._encode_into((self.count, time, sender, receiver, type_name, fate, delay, body), self.pending, -1)
        self.count += 1

    def flush(self) -> bytes:
        chunk, self.pending = bytes(self.pending), bytearray()
        self._hash.update(chunk)
        self._file.write(chunk)
        self._file.flush()
        return chunk

    @property
    def digest(self) -> str:
        """Of the records flushed so far. They hold no pid and, on the virtual clock, no wall time."""
        return self._hash.hexdigest()

    def close(self) -> None:
        self._file.close()


class TraceFile:
    """A recorded trace, given as its file or its run's folder. One that was cut off reads to its last whole record."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path) / TRACE_FILE if os.path.isdir(path) else Path(path)  # noqa: PTH112 (it never raises)
        self.last_type: str | None = None  # known once every record has been read
        if os.path.exists(self.path) and not os.path.isfile(self.path):  # noqa: PTH110, PTH113
            raise InputError(f"{self.path}: a trace is read more than once, so it must be a file and not a pipe")
        with self._open() as file:
            # The limits keep a length in some other kind of file from being taken at its word.
            unpacker = msgpack.Unpacker(file, max_buffer_size=_MOST_BYTES, max_array_len=2**22, max_map_len=2**10)
            try:
                header: Any = next(unpacker, None)
            except _UNREADABLE:
                header = None
            self._start = unpacker.tell()
        if not isinstance(header, dict) or not isinstance(header.get("qnet_trace"), int):
            raise InputError(f"{self.path}: this is not a qnet trace, or its header is cut off")
        if header["qnet_trace"] > FORMAT:
            raise InputError(f"{self.path}: its format is {header['qnet_trace']}, and this qnet reads up to {FORMAT}")
        try:
            self.header = msgspec.convert(header, Header)
        except msgspec.ValidationError as error:
            raise InputError(f"{self.path}: its header is damaged: {error}") from None
        if flaw := _flaw(self.header.scenario):
            raise InputError(f"{self.path}: its header is damaged: {flaw}")

    def __iter__(self) -> Iterator[RawRecord]:
        return chain.from_iterable(self._batches())

    def digest(self) -> str:
        with self._open() as file:
            file.seek(self._start)
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _open(self) -> BufferedReader:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}; expected a run's folder or its {TRACE_FILE}") from None

    def _batches(self) -> Iterator[list[RawRecord]]:
        with self._open() as file:
            size, count, last_type = os.fstat(file.fileno()).st_size, 0, ""
            file.seek(self._start)
            unpacker = msgpack.Unpacker(
                file, use_list=False, read_size=2**18, max_buffer_size=_MOST_BYTES, max_array_len=8, max_map_len=0
            )
            while True:
                batch: list[Any] = []
                try:
                    batch.extend(islice(unpacker, _BATCH))
                    readable = True
                except _UNREADABLE:
                    readable = False
                whole = _whole_records(batch, count)
                yield whole
                count, last_type = count + len(whole), whole[-1][4] if whole else last_type
                if not readable or (len(whole) < len(batch) and not _only_zeros(batch[len(whole) :], unpacker)):
                    raise InputError(f"{self.path}: record {count} is damaged; those before it are whole")
                if len(whole) < _BATCH:
                    self.last_type = last_type
                    return
                on_progress.get()(min(1.0, file.tell() / size))


def _flaw(scenario: Scenario) -> str:
    """What no run could have had, and readers rely on."""
    if not 1e-9 <= scenario.settings.slot < 1e9:
        return f"a slot of {scenario.settings.slot} s"
    if any(end not in scenario.topology.node for link in scenario.topology.links for end in (link.a, link.b)):
        return "a link ends at no node"
    return "" if all(d.rate or (d.pairs and d.within) for d in scenario.demands) else "a demand has no rate"


def _whole_records(batch: list[Any], first: int) -> list[RawRecord]:
    """The items up to the first that is not the next record."""
    if _are_records(batch, first):
        return batch
    return batch[: next(i for i, item in enumerate(batch) if not _are_records([item], first + i))]


def _are_records(items: list[Any], first: int) -> bool:
    try:
        msgspec.convert(items, list[RawRecord], builtin_types=(bytes,))
    except msgspec.ValidationError:
        return False
    return [item[0] for item in items] == list(range(first, first + len(items)))


def _only_zeros(items: list[Any], unpacker: Any) -> bool:
    """After a power cut, a file system may leave zeros where the last records were to go."""
    blocks = iter(lambda: unpacker.read_bytes(2**20), b"")
    return all(item == 0 for item in items) and not any(block.strip(b"\0") for block in blocks)
