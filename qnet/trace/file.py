"""The trace file: a msgpack map as header, then one msgpack array per record. docs/traces.md describes it."""

import hashlib
from collections.abc import Iterator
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
        self.path = Path(path) / TRACE_FILE if Path(path).is_dir() else Path(path)
        try:
            with self.path.open("rb") as file:
                unpacker = msgpack.Unpacker(file, max_buffer_size=2**28)
                header: Any = next(unpacker, None)
                self._start = unpacker.tell()
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}; expected a run's folder or its {TRACE_FILE}") from None
        except (ValueError, msgpack.UnpackException):
            header = None
        if not isinstance(header, dict) or not isinstance(header.get("qnet_trace"), int):
            raise InputError(f"{self.path}: this is not a qnet trace, or its header is cut off")
        if header["qnet_trace"] > FORMAT:
            raise InputError(f"{self.path}: its format is {header['qnet_trace']}, and this qnet reads up to {FORMAT}")
        try:
            self.header = msgspec.convert(header, Header)
        except msgspec.ValidationError as error:
            raise InputError(f"{self.path}: its header is damaged: {error}") from None

    def __iter__(self) -> Iterator[RawRecord]:
        with self.path.open("rb") as file:
            file.seek(self._start)
            expected = 0
            try:
                for record in msgpack.Unpacker(file, use_list=False, read_size=2**18):
                    if type(record) is not tuple or len(record) != 8 or record[0] != expected:
                        raise ValueError
                    expected += 1
                    yield record
            except (ValueError, msgpack.UnpackException):
                raise InputError(f"{self.path}: record {expected} is damaged; those before it are whole") from None

    def digest(self) -> str:
        with self.path.open("rb") as file:
            file.seek(self._start)
            return hashlib.file_digest(file, "sha256").hexdigest()
