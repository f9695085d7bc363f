"""The trace file: a header, then the records in compressed blocks. docs/reference/records.md describes it."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from contextvars import ContextVar
from io import BufferedReader, BytesIO
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import msgspec

from qnet.errors import InputError
from qnet.installation import version
from qnet.model import Scenario
from qnet.model.scenario import PluginId
from qnet.wire.timing import NEVER

from .blocks import INDEXED_TYPES, MOST_BYTES, BlockWriter, Damaged, read_blocks

FORMAT = 2  # format 1 has the same records, uncompressed
TRACE_FILE = "trace.qnet"

# Sequence number, nanoseconds, sender, receiver (empty for an event), type, fate, nanoseconds under way, body.
RawRecord = tuple[int, int, str, str, str, str, int, bytes]

# While a trace is read, this is told the share of the file that is done.
on_progress: ContextVar[Callable[[float], None]] = ContextVar("on_progress", default=lambda share: None)

_BATCH = 2048  # records whose types are checked in one call
_CHUNK_RECORDS = 128  # the most that a cut in the file can lose before it
_BLOCK_RECORDS = 64 * _CHUNK_RECORDS  # about a megabyte: longer blocks compress no better
_UNREADABLE = (ValueError, TypeError, msgpack.UnpackException)


class Header(msgspec.Struct, frozen=True):
    """What a trace says of its run, before the first record."""

    qnet_trace: int  # the format's version
    clock: str
    scenario: Scenario
    plugins: tuple[PluginId, ...] = ()  # Those that the run used. Reading the trace needs none of them.
    qnet: str | None = msgspec.field(default_factory=version)  # The version that made the run; None in older traces.


class TraceWriter:
    """Records gather in `pending` until `flush`."""

    def __init__(self, path: Path, header: Header) -> None:
        self._file = path.open("wb", buffering=2**17)
        self._file.write(msgspec.msgpack.encode(msgspec.structs.replace(header, qnet_trace=FORMAT)))
        self._file.flush()
        self._hash = hashlib.sha256()
        self._block: BlockWriter | None = None
        self._chunk = b""  # flushed, but not yet in the file
        self._flushed = 0
        self._indexed: dict[int, set[str]] = {}  # the indexed types in each unfinished block, by its first record
        # Frequent records are appended here directly, each with the next number, which is quicker than `write`.
        self.pending: list[RawRecord] = []
        self.numbers = count()

    @property
    def count(self) -> int:
        return self._flushed + len(self.pending)

    def write(self, time: int, sender: str, receiver: str, type_name: str, fate: str, delay: int, body: bytes) -> int:
        """Add a record, and return its number."""
        number = next(self.numbers)
        self.pending.append((number, time, sender, receiver, type_name, fate, delay, body))
        if type_name in INDEXED_TYPES:
            self._indexed.setdefault(number - number % _BLOCK_RECORDS, set()).add(type_name)
        return number

    def flush(self, *, whole: bool = True) -> bytes:
        """Write the pending records, and return them uncompressed.

        Without `whole`, a chunk that is not full waits, so the file's bytes do not depend on when this is called.
        """
        records, first, self._flushed = self.pending.copy(), self._flushed, self.count
        self.pending.clear()
        pieces: list[bytes] = []
        start = 0
        while start < len(records):
            number = first + start
            if not number % _CHUNK_RECORDS:
                self._write_chunk()
            if not number % _BLOCK_RECORDS:
                self._finish_block()
                self._block = BlockWriter(self._file, number, records[start][1])
            end = start + _CHUNK_RECORDS - number % _CHUNK_RECORDS
            pieces.append(_concatenated(records[start:end]))
            self._hash.update(pieces[-1])
            self._chunk, start = self._chunk + pieces[-1], end
        if whole:
            self._write_chunk()
        if self._block:
            self._file.flush()
        return b"".join(pieces)

    @property
    def digest(self) -> str:
        """Of the records flushed so far. They hold no pid and, on the virtual clock, no wall time."""
        return self._hash.hexdigest()

    def close(self) -> None:
        with self._file:
            self._write_chunk()
            self._finish_block()

    def _write_chunk(self) -> None:
        chunk, self._chunk = self._chunk, b""
        if chunk and self._block:
            # After a failed write, as on a full disk, nothing more may follow in this block.
            block, self._block = self._block, None
            block.add(chunk)
            self._block = block

    def _finish_block(self) -> None:
        block, self._block = self._block, None
        if block:
            block.finish(self._indexed.pop(block.head.first, ()))


def _concatenated(records: list[RawRecord]) -> bytes:
    """A chunk's records, encoded in one call as an array, less that array's head."""
    return msgspec.msgpack.encode(records)[1 if len(records) < 16 else 3 :]


class TraceFile:
    """A recorded trace, given as its file or its run's folder. One that was cut off reads up to the cut."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path) / TRACE_FILE if os.path.isdir(path) else Path(path)  # noqa: PTH112 (it never raises)
        self.last_type: str | None = None  # known once every record has been read
        if os.path.exists(self.path) and not os.path.isfile(self.path):  # noqa: PTH110, PTH113
            raise InputError(f"{self.path}: a trace is read more than once, so it must be a file and not a pipe")
        with self._open() as file:
            # The limits keep a length in some other kind of file from being taken at its word.
            unpacker = msgpack.Unpacker(file, max_buffer_size=MOST_BYTES, max_array_len=2**22, max_map_len=2**10)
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
            self.header = msgspec.convert({"qnet": None} | header, Header)
        except msgspec.ValidationError as error:
            raise InputError(f"{self.path}: its header is damaged: {error}") from None
        if flaw := _flaw(self.header.scenario):
            raise InputError(f"{self.path}: its header is damaged: {flaw}")

    def __iter__(self) -> Iterator[RawRecord]:
        return self.records()

    def records(self, since: int = 0, earlier: Collection[str] = ()) -> Iterator[RawRecord]:
        """Every record from the time `since` on, and every one before it of the indexed types in `earlier`.

        Other records from before that time may come too.
        """
        return chain.from_iterable(self._batches(since, earlier))

    def end(self) -> int:
        """The time of the last record."""
        return max((record[1] for record in self.records(NEVER)), default=0)

    def digest(self) -> str:
        """Of the uncompressed records, so it is the same in every format."""
        with self._open() as file:
            file.seek(self._start)
            if self.header.qnet_trace == 1:
                return hashlib.file_digest(file, "sha256").hexdigest()
            digest = hashlib.sha256()
            with suppress(Damaged):  # reading the records reports it
                for chunk in chain.from_iterable(chunks for _, chunks in read_blocks(file)):
                    digest.update(chunk)
            return digest.hexdigest()

    def _open(self) -> BufferedReader:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}; expected a run's folder or its {TRACE_FILE}") from None

    def _batches(self, since: int, earlier: Collection[str]) -> Iterator[list[RawRecord]]:
        with self._open() as file:
            size, count, last_type = os.fstat(file.fileno()).st_size, 0, ""
            file.seek(self._start)
            try:
                for batch in _plain(file) if self.header.qnet_trace == 1 else _compressed(file, since, earlier):
                    if batch:
                        yield batch
                        count, last_type = batch[-1][0] + 1, batch[-1][4]
                        on_progress.get()(min(1.0, file.tell() / size))
            except Damaged:
                raise InputError(f"{self.path}: record {count} is damaged; those before it are whole") from None
            self.last_type = last_type


def _compressed(file: BufferedReader, since: int, earlier: Collection[str]) -> Iterator[list[RawRecord]]:
    count = 0
    for first, chunks in read_blocks(file, since, earlier):
        if first != count and since <= 0:
            raise Damaged
        count = first
        for chunk in chunks:
            for batch in _plain(BytesIO(chunk), count):
                count += len(batch)
                yield batch


def _plain(file: BinaryIO, count: int = 0) -> Iterator[list[RawRecord]]:
    """Uncompressed records, which are to be numbered from `count`."""
    unpacker = msgpack.Unpacker(
        file, use_list=False, read_size=2**16, max_buffer_size=MOST_BYTES, max_array_len=8, max_map_len=0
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
        count += len(whole)
        if not readable or (len(whole) < len(batch) and not _only_zeros(batch[len(whole) :], unpacker)):
            raise Damaged
        if len(whole) < _BATCH:
            return


def _flaw(scenario: Scenario) -> str:
    """What no run could have had, and readers rely on."""
    if not 1e-9 <= scenario.settings.slot < 1e9:
        return f"a slot of {scenario.settings.slot} s"
    if any(end not in scenario.topology.node for link in scenario.topology.links for end in (link.a, link.b)):
        return "a link ends at no node"
    return "" if all(d.rate or (d.total_pairs and d.within) for d in scenario.demands) else "a demand has no rate"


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
