"""A live stream of trace records."""

from collections import deque
from collections.abc import Iterator
from typing import Self

import msgpack

from qnet.bus import frames
from qnet.trace.records import Filter, Record

from .connection import Connection


class Tap:
    """It follows the run from `async with` or from the first iteration on. `missed` counts records, before filtering,
    that the bus dropped because this program did not keep up."""

    def __init__(self, connection: Connection, taps: "list[Tap]", selection: Filter, step: int) -> None:
        self._connection, self._taps, self._selection, self._step = connection, taps, selection, step
        self._chunks: deque[bytes] = deque()
        self._records: Iterator[Record] = iter(())
        self._next_seq: int | None = None
        self.missed = 0

    async def __aenter__(self) -> Self:
        if self._next_seq is None:
            self._taps.append(self)
            self._next_seq = await self._connection.call(lambda call: frames.Tap(call, on=True))
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self in self._taps:
            self._taps.remove(self)
            if not self._taps:
                self._connection.send(frames.Tap(-1, on=False))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        connection = self._connection
        await self.__aenter__()
        while (record := self._next_record()) is None:
            if self not in self._taps:
                raise StopAsyncIteration
            # The deadline only makes virtual time move in steps.
            if not await connection.wait(lambda: self._chunks, connection.now + self._step) and connection.ended:
                self._skip_to(connection.ended.records)
                raise StopAsyncIteration
        return record

    def take(self) -> list[Record]:
        """The records that have come so far, without waiting."""
        return list(iter(self._next_record, None))

    def _next_record(self) -> Record | None:
        while (record := next(self._records, None)) is None and self._chunks:
            unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=0)
            unpacker.feed(self._chunks.popleft())
            self._connection.send(frames.TapAck())
            raw = [fields for fields in unpacker if fields[0] >= (self._next_seq or 0)]
            if raw:
                self._skip_to(raw[0][0])
                self._next_seq = raw[-1][0] + 1
            self._records = self._selection.apply(raw)
        return record

    def _skip_to(self, seq: int) -> None:
        self.missed += seq - (self._next_seq or 0)
        self._next_seq = seq
