"""Trace records as a user sees them, and the filters that a tap and a recorded trace share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from qnet.bus import events as _events  # noqa: F401  (it declares the event types)
from qnet.bus.timing import SECOND, nanoseconds
from qnet.bus.typed import TYPES

from .file import RawRecord, TraceFile

Names = str | Iterable[str] | None


@dataclass(frozen=True, slots=True)
class Record:
    """A message, or with no receiver an event inside the sender. Times are seconds."""

    seq: int
    time: float
    slot: int
    sender: str
    receiver: str | None
    type: str
    layer: str
    fate: str | None
    delay: float
    fields: dict[str, Any]


def _names(names: Names) -> frozenset[str]:
    return frozenset((names,) if isinstance(names, str) else names or ())


class Filter:
    def __init__(
        self,
        slot: float,
        *,
        node: Names = None,
        type: Names = None,
        layer: Names = None,
        demand: Names = None,
        pair: int | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> None:
        self._slot, self._pair = nanoseconds(slot), pair
        self._nodes, self._types, self._layers, self._demands = map(_names, (node, type, layer, demand))
        self._since, self._until = nanoseconds(since or 0), 2**63 if until is None else nanoseconds(until)

    def apply(self, records: Iterable[RawRecord]) -> Iterator[Record]:
        for seq, time, sender, receiver, name, fate, delay, body in records:
            layer = TYPES[name].LAYER if name in TYPES else ""
            if (
                self._since <= time <= self._until
                and (not self._nodes or sender in self._nodes or receiver in self._nodes)
                and (not self._types or name in self._types)
                and (not self._layers or layer in self._layers)
            ):
                fields = msgspec.msgpack.decode(body)
                if (not self._demands or fields.get("demand") in self._demands) and self._pair in (
                    None,
                    fields.get("pair"),
                ):
                    yield Record(
                        seq,
                        time / SECOND,
                        time // self._slot,
                        sender,
                        receiver or None,
                        name,
                        layer,
                        fate or None,
                        delay / SECOND,
                        fields,
                    )


def read_trace(path: str | Path, **filters: Any) -> Iterator[Record]:
    """A recorded trace's records, as a stream."""
    trace = TraceFile(path)
    return Filter(trace.header.scenario.settings.slot, **filters).apply(trace)
