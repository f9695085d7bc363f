"""Records as Chrome trace events, for Perfetto.

Each node is a process, with a track for each qubit and one for its messages. An arrow needs a slice of its own at each
end, and slices on one track must not overlap. So the records of one instant are set a tick apart, in their order.
A node whose clock is set back runs some slots again, and these go on a further track of the qubit.
"""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

from qnet.model import Scenario
from qnet.model.scenario import BUS, CONTROLLER

from .lines import details, fault_spec
from .records import LOST, Record

ChromeEvent = dict[str, Any]

_TICKS = 10  # in a microsecond, which is the format's unit
_MESSAGES = "messages"
_OPERATIONS = {"entangle": "link", "swap": "swap", "distill": "distill"}
_TICKS_REMEMBERED = 512
_MOST_FURTHER_TRACKS = 4  # of a qubit; beyond that its slices overlap, so that time and memory stay bounded


class _Hold(NamedTuple):
    """A qubit that waits with its half of a pair."""

    pair: str
    since: float  # microseconds
    in_slots: bool  # its operations fill whole slots, so it is drawn up to a slot's start


def chrome_events(records: Iterable[Record], scenario: Scenario) -> Iterator[ChromeEvent]:
    builder, time = _EventBuilder(scenario), 0.0
    for record in records:
        builder.add(record)
        time = record.time
        yield from builder.take()
    builder.finish(time)
    yield from builder.take()


class _EventBuilder:
    """Turns records into Chrome events, and keeps the slices of each track from overlapping."""

    def __init__(self, scenario: Scenario) -> None:
        self._slot = scenario.settings.slot * 1e6
        self._ids = count(1)  # of processes and tracks alike; Perfetto shows them beside the names
        self._pids = {name: next(self._ids) for name in (BUS, CONTROLLER, *scenario.topology.node)}
        self._tracks: dict[tuple[str, str], ChromeEvent] = {}
        self._named: set[str] = set()
        self._next_free: dict[str, dict[int, int]] = {}  # by process: for each tick that is taken, a later one to try
        self._held: dict[str, _Hold] = {}  # by qubit
        self._drawn_to: dict[str, float] = {}  # by track of a qubit: when its last slice ends
        self._faults: dict[int, ChromeEvent] = {}
        self._events: list[ChromeEvent] = []

    def take(self) -> list[ChromeEvent]:
        events, self._events = self._events, []
        return events

    def add(self, record: Record) -> None:
        if record.decoded and record.type in _OPERATIONS:
            self._operation(record)
            return
        start = self._mark(record.sender, record.time, record)
        if record.receiver is not None and record.fate not in LOST:
            end = self._mark(record.receiver, max(record.time + record.delay, (start["ts"] + 1 / _TICKS) / 1e6), record)
            for phase, mark in (("s", start), ("f", end)):
                arrow = {key: mark[key] for key in ("name", "cat", "pid", "tid", "ts")}
                self._events.append(arrow | {"ph": phase, "id": record.seq, "bp": "e"})
        elif record.decoded:
            self._effects(record)

    def finish(self, time: float) -> None:
        self._events += [fault | {"ph": "e", "ts": time * 1e6} for fault in self._faults.values()]

    def _effects(self, record: Record) -> None:
        fields = record.fields
        if record.type == "release" or (record.type == "readout" and not fields["kept"]):
            for qubit in fields.get("qubits") or (fields.get("qubit", ""),):
                in_slots = qubit in self._held and self._held[qubit].in_slots
                self._end_hold(record, qubit, record.slot * self._slot if in_slots else record.time * 1e6)
        elif record.type == "move":
            (source, target), (start, end) = fields["qubits"], (time / 1e3 for time in fields["interval"])
            self._end_hold(record, source, start)
            for qubit in (source, target):
                self._slice(record, qubit, f"move {fields['demand']}", start, end, details(record))
            self._held[target] = _Hold(_pair(record), end, False)
        elif record.type == "fault":
            span = {"name": fault_spec(fields["fault"]), "cat": "fault", "id": fields["id"]}
            self._faults[fields["id"]] = span = span | self._track(BUS, _MESSAGES)
            self._events.append(span | {"ph": "b", "ts": record.time * 1e6})
        elif record.type == "heal" and fields["id"] in self._faults:
            self._events.append(self._faults.pop(fields["id"]) | {"ph": "e", "ts": record.time * 1e6})

    def _operation(self, record: Record) -> None:
        fields, kind = record.fields, _OPERATIONS[record.type]
        failed = kind == "link" and fields["herald"] is None
        name = f"{kind} {fields['demand']}{' (no herald)' * failed}"
        start, end = fields["slot"] * self._slot, fields["end"] * self._slot
        if fields["interval"]:
            start, end = (time / 1e3 for time in fields["interval"])
        for qubit in dict.fromkeys(fields["qubits"]):
            self._end_hold(record, qubit, start)
            self._slice(record, qubit, name, start, end, details(record))
        if kind != "swap" and not failed:
            self._held[fields["qubits"][kind == "link"]] = _Hold(_pair(record), end, not fields["interval"])

    def _end_hold(self, record: Record, qubit: str, time: float) -> None:
        pair, since, _ = self._held.pop(qubit, ("", time, False))
        # Under distributed control, the two halves of a swap have different ids.
        if pair and (pair == _pair(record) or record.type == "swap") and since < time:
            self._slice(record, qubit, f"hold {record.fields['demand']}", since, time, pair)

    def _slice(self, record: Record, qubit: str, name: str, start: float, end: float, text: str) -> None:
        """Times are microseconds."""
        start, end = round(start, 3), round(end, 3)
        times = {"ts": start, "dur": round(end - start, 3)}
        event = {"ph": "X", "name": name, "cat": record.layer, "args": {"seq": record.seq, "details": text}}
        track = qubit
        for _ in range(_MOST_FURTHER_TRACKS):
            if start >= self._drawn_to.get(track, start):
                break
            track += " again"
        self._drawn_to[track] = end
        self._events.append(event | times | self._track(record.sender, track))

    def _mark(self, process: str, time: float, record: Record) -> ChromeEvent:
        """Add a short slice to a process's track of messages."""
        args = {"seq": record.seq, "time": record.time, "details": details(record)}
        if record.receiver is not None:
            args |= {"from": record.sender, "to": record.receiver}
        event = {
            "ph": "X",
            "name": f"{record.type} ({record.fate})" if record.fate else record.type,
            "cat": record.layer or "unknown",
            "ts": self._free_tick(process, _tick(time), _tick(record.time)) / _TICKS,
            "dur": 0.5 / _TICKS,
            "args": args,
        } | self._track(process, _MESSAGES)
        self._events.append(event)
        return event

    def _free_tick(self, process: str, wanted: int, now: int) -> int:
        taken, tick = self._next_free.setdefault(process, {}), wanted
        while tick in taken:
            tick = taken[tick]
        taken[wanted] = taken[tick] = tick + 1
        if len(taken) % _TICKS_REMEMBERED == 0:
            self._next_free[process] = {at: later for at, later in taken.items() if at >= now}
        return tick

    def _track(self, process: str, name: str) -> ChromeEvent:
        if (process, name) not in self._tracks:
            pid = self._pids[process] = self._pids.get(process) or next(self._ids)
            if process not in self._named:
                self._named.add(process)
                self._events.append({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": process}})
            track = self._tracks[process, name] = {"pid": pid, "tid": next(self._ids)}
            self._events.append({"ph": "M", "name": "thread_name", "args": {"name": name}} | track)
        return self._tracks[process, name]


def _tick(time: float) -> int:
    return round(time * 1e6 * _TICKS)


def _pair(record: Record) -> str:
    return f"{record.fields['demand']}:{record.fields['pair']}"
