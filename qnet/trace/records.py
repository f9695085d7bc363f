"""Trace records as a user sees them, and the filters that a tap and a recorded trace share.

Most records are ruled out by their envelope, or by a search of their body's bytes, before anything is decoded.
"""

import math
import re
from collections.abc import Collection, Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

import msgspec

from qnet.errors import InputError
from qnet.model import Topology
from qnet.model.scenario import APPLICATION_PREFIX, BUS, CONTROLLER
from qnet.text import did_you_mean
from qnet.wire import events as e
from qnet.wire import messages as m
from qnet.wire.codec import TYPES
from qnet.wire.path_messages import Track
from qnet.wire.timing import SECOND, nanoseconds

from .bodies import UNDECODABLE, Fields, fields_of
from .file import RawRecord, TraceFile

Names = str | Iterable[str] | None
Pairs = int | str | Iterable[int | str] | None

LAYERS = tuple(dict.fromkeys(cls.LAYER for cls in TYPES.values()))
FATES = ("dropped", "partitioned", "undeliverable", "delayed", "duplicated", "corrupted")
LOST = FATES[:3]  # the fates of messages that never arrive

_LAYER_OF = {name: cls.LAYER for name, cls in TYPES.items()}
_FAULT_TYPES = (e.FaultBegan.TYPE, e.FaultEnded.TYPE)
_ABOUT_NODES = frozenset((*_FAULT_TYPES, e.Noticed.TYPE))
_MAKE_DEMANDS = (e.Demanded.TYPE, m.PairRequest.TYPE)
_FILTERS = ("node", "type", "layer", "demand", "pair", "fate", "since", "until", "count", "heartbeats")
_MOST_LISTED = 12
_FOREVER = 2**64


class Record(msgspec.Struct, frozen=True):
    """A message, or with no receiver an event inside the sender. Times are seconds."""

    seq: int
    """Its number in the trace."""
    time: float
    """When it was sent, or when it happened."""
    slot: int
    """The slot of that time."""
    sender: str
    """Who sent the message, or where the event happened."""
    receiver: str | None
    """Whom the message is for. An event has None."""
    type: str
    """What it is, such as `swap` or `deliver`."""
    layer: str
    """The layer that its type belongs to."""
    fate: str | None
    """What a fault did to the message, if anything."""
    delay: float
    """Seconds until the message arrives."""
    fields: Fields
    """Its content, which depends on the type."""

    @property
    def decoded(self) -> bool:
        """Whether `fields` are those that this qnet declares for the type."""
        return self.type in TYPES and UNDECODABLE not in self.fields


class Filter:
    """A record passes if it matches every filter that is given, each with any of its values."""

    def __init__(
        self,
        slot: float,
        /,
        *,
        node: Names = None,
        type: Names = None,
        layer: Names = None,
        demand: Names = None,
        pair: Pairs = None,
        fate: Names = None,
        since: float | None = None,
        until: float | None = None,
        count: int | None = None,
        heartbeats: bool = True,
        **unknown: object,
    ) -> None:
        refuse_unknown("filter", unknown, _FILTERS)
        if count is not None and (not isinstance(count, Integral) or isinstance(count, bool) or count < 0):
            raise InputError(f"count is a whole number of records, 0 or more, not {count!r}")
        self._left = math.inf if count is None else count
        self._slot = nanoseconds(slot)
        self.nodes, self._demands, self._fates = _names(node), _names(demand), _names(fate)
        self._types = _chosen_types(_names(type), _names(layer))
        self._left_out = frozenset() if heartbeats else m.HEARTBEAT_TYPES
        refuse_unknown("fate", self._fates, FATES)
        self._pairs = frozenset(map(parse_pair, _names(pair)))
        self.since, self._until = _time("since", since, -_FOREVER), _time("until", until, _FOREVER)
        if self.since > self._until:
            raise InputError(f"since ({since:g} s) is after until ({until:g} s)")
        self._faults: set[int] = set()  # ids of faults on the chosen nodes, since a `heal` names no node
        self.finished = count == 0  # `count` records have passed, or one after `until` has been seen

    @property
    def demands(self) -> frozenset[str]:
        """The demands that the `demand` or `pair` filter names."""
        return self._demands.union(demand for demand, _ in self._pairs if demand is not None)

    def check_nodes(self, topology: Topology) -> None:
        named = (name for name in self.nodes if not name.startswith(APPLICATION_PREFIX))
        refuse_unknown("node", named, [*topology.node, CONTROLLER, BUS])

    def note_fault(self, fault_id: int, fault: Fields) -> None:
        if not self.nodes.isdisjoint((fault["node"], *(fault["link"] or ()), *fault["nodes"])):
            self._faults.add(fault_id)

    def apply(self, records: Iterable[RawRecord]) -> Iterator[Record]:
        if not self._left:
            return
        nodes, types, fates, since, until = self.nodes, self._types, self._fates, self.since, self._until
        slot, by_body, may_match = self._slot, bool(self._demands or self._pairs), self._pattern().search
        for seq, time, sender, receiver, name, fate, delay, body in records:
            if time > until:
                self.finished = True
                return
            if nodes and not (
                (name in _ABOUT_NODES and self._is_about_nodes(name, body)) or sender in nodes or receiver in nodes
            ):
                continue
            if time < since or (types is not None and name not in types) or name in self._left_out:
                continue
            if (fates and fates.isdisjoint(fate.split(","))) or (by_body and not may_match(body)):
                continue
            fields = fields_of(name, body)
            if not by_body or self._matches(name, fields):
                at, to, layer = time / SECOND, receiver or None, _LAYER_OF.get(name, "")
                self._left -= 1
                self.finished = not self._left
                yield Record(seq, at, time // slot, sender, to, name, layer, fate or None, delay / SECOND, fields)
                if self.finished:
                    return

    def _pattern(self) -> re.Pattern[bytes]:
        """Bytes that the body of every matching record contains, so that others need no decoding."""
        if self._pairs:
            # msgpack may pad a number, but its lowest byte always comes last.
            lowest = b"".join(re.escape(bytes([byte])) for byte in sorted({pair % 256 for _, pair in self._pairs}))
            return re.compile(rb"(?:pair|origin).{0,8}[" + lowest + rb"]", re.DOTALL)
        return re.compile(b"|".join(re.escape(name.encode(errors="replace")) for name in self._demands))

    def _is_about_nodes(self, name: str, body: bytes) -> bool:
        fields = fields_of(name, body)
        if "fault" in fields:
            self.note_fault(fields["id"], fields["fault"])
        return fields.get("id") in self._faults or not self.nodes.isdisjoint(fields.get("about", ()))

    def _matches(self, name: str, fields: Fields) -> bool:
        demand, pair = fields.get("demand"), fields.get("pair")
        if isinstance(demand, list | dict) or isinstance(pair, list | dict):  # in a type that this qnet does not know
            return False
        ids = (pair, fields["origin"]) if name == Track.TYPE and "origin" in fields else (pair,)  # the pair it follows
        if self._pairs and not any((None, each) in self._pairs or (demand, each) in self._pairs for each in ids):
            return False
        return not self._demands or demand in self._demands or not self._demands.isdisjoint(_scheduled(name, fields))


def parse_pair(value: str) -> tuple[str | None, int]:
    """The demand, if it is given, and the pair's number, from `PAIR` or `DEMAND:PAIR`."""
    demand, _, number = value.rpartition(":")
    if not (number.isascii() and number.strip().isdigit() and len(number) < 20):
        raise InputError(f"{value!r} is not a pair: give its number, or DEMAND:NUMBER")
    return demand or None, int(number)


def refuse_unknown(what: str, names: Iterable[str], known: Collection[str]) -> None:
    listed = ", ".join(list(known)[:_MOST_LISTED]) + ", …" * (len(known) > _MOST_LISTED)
    choices = f"; the {what}s are {listed}" if known else ""
    unknown = sorted(name for name in names if name not in known)
    if unknown:
        raise InputError(*(f"there is no {what} {n!r}{did_you_mean(n[:100], known) or choices}" for n in unknown))


def demand_ids(trace: TraceFile, wanted: Collection[str]) -> dict[str, None]:
    """The scenario's demands and, for as long as a wanted one is missing, those that applications made."""
    ids = dict.fromkeys(demand.id for demand in trace.header.scenario.demands)
    if missing := set(wanted) - ids.keys():
        for _, _, _, _, name, _, _, body in trace.records(_FOREVER, _MAKE_DEMANDS):
            if name in _MAKE_DEMANDS and (demand := fields_of(name, body).get("demand")):
                ids[demand] = None
                missing.discard(demand)
                if not missing:
                    break
    return ids


def select(trace: TraceFile, /, **filters: Any) -> Iterator[Record]:
    """The filters are checked at once, and the records are read as they are asked for."""
    selection = Filter(trace.header.scenario.settings.slot, **filters)
    selection.check_nodes(trace.header.scenario.topology)
    refuse_unknown("demand", selection.demands, demand_ids(trace, selection.demands))
    # A `heal` names only its fault's id, so a filter by node must see the faults that began earlier.
    return selection.apply(trace.records(selection.since, (e.FaultBegan.TYPE,) if selection.nodes else ()))


def read_trace(path: str | Path, **filters: Any) -> Iterator[Record]:
    """A recorded trace's records, as a stream. `path` is a run's folder or its trace file.

    `node`, `type`, `layer`, `demand`, `pair` and `fate` each take a value or several; `since` and `until` are seconds.
    `count` ends the stream after that many records, and `heartbeats=False` leaves heartbeats and their answers out.
    """
    return select(TraceFile(path), **filters)


def _names(names: Names | Pairs) -> frozenset[str]:
    if names is None:
        return frozenset()
    return frozenset(map(str, names if isinstance(names, Iterable) and not isinstance(names, str) else (names,)))


def _time(name: str, seconds: float | None, default: int) -> int:
    if seconds is not None and math.isnan(seconds):
        raise InputError(f"{name} is a time in seconds, not {seconds}")
    return default if seconds is None else nanoseconds(max(-1e10, min(seconds, 1e10)))


def _chosen_types(types: frozenset[str], layers: frozenset[str]) -> frozenset[str] | None:
    for name in sorted(types ^ layers):
        given, meant = ("type", "layer") if name in types else ("layer", "type")
        if (name in TYPES, name in LAYERS) == (meant == "type", meant == "layer"):
            raise InputError(f"{name!r} is a {meant}, not a {given}; filter by {meant} instead")
    refuse_unknown("type", types, TYPES)
    refuse_unknown("layer", layers, LAYERS)
    if not layers:
        return types or None
    return frozenset(name for name in types or TYPES if _LAYER_OF[name] in layers)


def _scheduled(name: str, fields: Fields) -> list[str]:
    """The demands that a record about a schedule concerns."""
    if name == e.Committed.TYPE:
        return [*(flow["demand"] for flow in fields.get("flows", ())), *fields.get("removed", ())]
    if name == m.Install.TYPE:
        return [*(part["demand"] for part in fields.get("parts", ())), *(d for d, _ in fields.get("unchanged", ()))]
    return []
