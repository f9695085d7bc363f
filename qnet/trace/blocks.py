"""How a trace's records are compressed, and found again by time. docs/reference/records.md has the layout.

A block is one zstd stream, so reading can begin at any block. Its head gives the time of its first record and, once the
block is finished, its length: the heads thus form an index that a reader walks without decompressing anything. A block
is written in chunks of whole records, each with a checksum, so a run that is killed leaves an unfinished block that
reads up to its last chunk.
"""

import os
from collections.abc import Collection, Iterator
from struct import Struct
from typing import BinaryIO, NamedTuple
from zlib import crc32

import zstandard

MOST_BYTES = 2**28  # of a header, or of the records in a chunk

# Rare types that a reader may need from before the time that it starts at. A head has a bit for each.
INDEXED_TYPES = ("fault", "demand", "request")

_LEVEL = -1  # level 1 saves up to 5% more and takes 30% longer; faster levels make a trace half as large again
_PIECE = 4096  # compressed bytes that are expanded at a time, so that no file can ask for unbounded memory
_CHECKSUM = Struct("<I")
_HEAD = Struct("<QqQB")
_CHUNK = Struct("<II")  # compressed length, checksum


class Damaged(Exception):
    """What follows in the file is neither whole nor merely cut off."""


class BlockHead(NamedTuple):
    first: int  # the number of its first record
    time: int  # that record's
    length: int = 0  # bytes after the head; 0 while the block is unfinished
    types: int = 0  # a bit for each of INDEXED_TYPES that it may hold

    def pack(self) -> bytes:
        fields = _HEAD.pack(*self)
        return fields + _CHECKSUM.pack(crc32(fields))

    def may_hold(self, types: Collection[str]) -> bool:
        return any(self.types >> INDEXED_TYPES.index(name) & 1 for name in types)


_HEAD_BYTES = _HEAD.size + _CHECKSUM.size


class BlockWriter:
    """One block at the end of a file."""

    def __init__(self, file: BinaryIO, first: int, time: int) -> None:
        self._file, self._start, self.head = file, file.tell(), BlockHead(first, time)
        self._compressor = zstandard.ZstdCompressor(_LEVEL).compressobj()
        file.write(self.head.pack())

    def add(self, records: bytes) -> None:
        data = self._compressor.compress(records) + self._compressor.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        self._file.write(_CHUNK.pack(len(data), crc32(data)) + data)

    def finish(self, types: Collection[str]) -> None:
        """`types` are those of INDEXED_TYPES that it holds."""
        bits = sum(1 << INDEXED_TYPES.index(name) for name in types)
        self._file.flush()
        length = self._file.tell() - self._start - _HEAD_BYTES
        os.pwrite(self._file.fileno(), self.head._replace(length=length, types=bits).pack(), self._start)


def read_blocks(file: BinaryIO, since: int = 0, earlier: Collection[str] = ()) -> Iterator[tuple[int, Iterator[bytes]]]:
    """Each block from the file's position on, as the number of its first record and its chunks of records.

    A block that ends before the time `since` is passed over, unless it may hold one of the types in `earlier`.
    """
    size = os.fstat(file.fileno()).st_size  # a live run may finish its last block, and begin others, meanwhile
    while file.tell() < size and (head := _read_head(file)):
        start = file.tell()
        end = start + head.length if head.length else size
        if head.length and head.time < since and not head.may_hold(earlier) and _begins_before(file, end, since):
            file.seek(end)
            continue
        file.seek(start)
        yield head.first, _chunks(file, end, bool(head.length))
        if file.tell() != end:
            return


def _begins_before(file: BinaryIO, position: int, time: int) -> bool:
    file.seek(position)
    try:
        head = _read_head(file)
    except Damaged:
        return False  # it is reported after the records before it
    return head is not None and head.time < time


def _read_head(file: BinaryIO) -> BlockHead | None:
    data = file.read(_HEAD_BYTES)
    if len(data) == _HEAD_BYTES and (head := BlockHead(*_HEAD.unpack_from(data))).pack() == data:
        return head
    if len(data) == _HEAD_BYTES:
        _expect_zeros(file, data)
    return None


def _chunks(file: BinaryIO, end: int, finished: bool) -> Iterator[bytes]:
    decompressor = zstandard.ZstdDecompressor().decompressobj()
    while file.tell() < end and len(frame := file.read(_CHUNK.size)) == _CHUNK.size:
        length, checksum = _CHUNK.unpack(frame)
        if length > (end - file.tell() if finished else MOST_BYTES):
            raise Damaged
        if len(data := file.read(length)) < length:
            return
        if not data or crc32(data) != checksum:
            _expect_zeros(file, frame + data)
            return
        records = bytearray()
        for start in range(0, length, _PIECE):
            try:
                records += decompressor.decompress(data[start : start + _PIECE])
            except zstandard.ZstdError:
                raise Damaged from None
            if len(records) > MOST_BYTES:
                raise Damaged
        yield bytes(records)


def _expect_zeros(file: BinaryIO, last: bytes) -> None:
    """After a power cut, a file system may leave zeros where the last bytes were to go. That is a cut, not damage."""
    if last[-1] or any(piece.strip(b"\0") for piece in iter(lambda: file.read(2**20), b"")):
        raise Damaged
