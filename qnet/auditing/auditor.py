"""The auditor checks a run from the trace's events alone, and trusts no layer above the physical one.

It follows each qubit through links and swaps, so it knows who shares a delivered pair. It alone compares the hidden
frames of a pair's two ends: the share of pairs whose corrected frames match is the measured fidelity. Old pairs
are forgotten, so memory does not grow with the length of a run.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from msgspec import Struct, field, structs

from qnet.model import Scenario
from qnet.trace.file import RawRecord
from qnet.wire import events as e
from qnet.wire.causes import CHANCE_FAILURES
from qnet.wire.codec import TYPES, Message, Undecodable, decode
from qnet.wire.round_messages import ROUND_TYPES, RoundMessage
from qnet.wire.timing import SECOND, Timing, nanoseconds

from .qubits import Half, QubitTracker
from .recovery import RecoveryTracker
from .rounds import RoundTracker
from .schedules import ScheduleTracker
from .tally import Tally

MAX_LISTED_VIOLATIONS = 100
# At a high speed, one host's events may reach the bus minutes of emulated time after another's. So in real time a pair
# is also remembered for this many operations, which take a bus several seconds.
_REAL_TIME_MEMORY = 20_000

# An event's time and sender, and the event. One that has not been decoded is given as its record.
Observation = tuple[int, str, Message | RawRecord]


class DeliveryRow(Struct, gc=False):
    """One end's half of a pair, as a row of deliveries.csv."""

    time: float
    demand: str
    pair: int
    node: str
    epoch: int
    basis: str
    outcome: int | None


class _PairEnds(Struct):
    """What each end node has read out and delivered of one pair."""

    readouts: dict[str, tuple[Half | None, int]] = field(default_factory=dict)  # by node: the qubit and its frame
    delivered: dict[str, int] = field(default_factory=dict)  # by node: the corrected frame


_DELIVERED = _PairEnds()  # replaces a pair that both ends have, so that its qubits' history is freed


class Auditor:
    """Takes a run's events in order, and collects violations and each demand's and fault's results."""

    def __init__(
        self,
        scenario: Scenario,
        on_delivery: Callable[[DeliveryRow], object] = lambda row: None,
        *,
        clock: str = "virtual",
    ) -> None:
        self._slot, self._on_delivery = scenario.settings.slot, on_delivery
        self.schedules, self.qubits = ScheduleTracker(scenario.settings), QubitTracker(scenario.topology)
        self._rounds = RoundTracker(scenario.topology, exact_clock=clock == "virtual")
        self._slot_of = scenario.settings.slot_of
        self.tallies = {demand.id: Tally(demand, demand.start) for demand in scenario.demands}
        self.recovery = RecoveryTracker(self.tallies, self.schedules, Timing.of(scenario.settings))
        self.violations: list[dict[str, Any]] = []
        self.violation_count = self.operations = self.late_operations = 0
        self.overload: dict[str, Any] | None = None  # when it was first seen, and how bad it got
        self.discarded: Counter[str] = Counter()
        self._pairs: dict[tuple[str, int], _PairEnds] = {}
        self._pairs_before: dict[tuple[str, int], _PairEnds] = {}
        self._kept: dict[tuple[str, int, str], DeliveryRow] = {}  # kept pairs, whose outcome is still to come
        self._memory = max(30 * SECOND, 30 * Timing.of(scenario.settings).period)
        self._least_operations = 0 if clock == "virtual" else _REAL_TIME_MEMORY
        self._forget_at, self._operations_at_forgetting = self._memory, 0
        self._time = 0
        self.run_ended = False
        self._handlers: dict[type, Callable[[str, Any], None]] = {
            e.Entangled: self._entangled,
            e.Swapped: self._gate,
            e.Distilled: self._gate,
            e.Readout: self._readout,
            e.Released: self._released,
            e.Overrun: self._overrun,
            e.Delivered: self._delivered,
            e.Consumed: self._consumed,
            e.Failed: self._failed,
            e.Demanded: self._demanded,
            e.StatusChanged: self._status,
            e.Committed: self._committed,
            e.Switched: self._switched,
            e.Noticed: self._noticed,
            e.Discarded: self._discarded,
            e.Overloaded: self._overloaded,
            e.FaultBegan: self._fault,
            e.FaultEnded: self._fault_ended,
            e.RunEnded: self._run_ended,
        }

    def observe_all(self, observations: Iterable[Observation]) -> None:
        """Check events in the order of the trace. Times are nanoseconds."""
        handlers = self._handlers
        for time, sender, event in observations:
            handler = handlers.get(type(event))
            if handler is not None:
                self._time = time
                if time >= self._forget_at:
                    self._forget_old()
                handler(sender, event)
            elif isinstance(event, tuple):
                self.observe_record(event)

    def observe_record(self, record: RawRecord) -> None:
        """Check any record of the trace."""
        _, time, sender, receiver, type_name, fate, delay, body = record
        if not receiver:
            self.observe(time, sender, type_name, body)
        elif type_name in ROUND_TYPES:
            self.observe_message(time, sender, receiver, type_name, fate, delay, body)

    def observe(self, time: int, sender: str, type_name: str, body: bytes) -> None:
        """Check one encoded event."""
        if TYPES.get(type_name) in self._handlers:
            try:
                event = decode(type_name, body)
            except Undecodable as error:
                self.discarded[error.args[0]] += 1
            else:
                self.observe_all(((time, sender, event),))

    def observe_message(
        self, time: int, sender: str, receiver: str, type_name: str, fate: str, delay: int, body: bytes
    ) -> None:
        """Check the record of a message of an adaptive round, which is any of ROUND_TYPES."""
        self._time = time
        try:
            message = decode(type_name, body)
        except Undecodable:
            return  # its receiver reports it
        assert isinstance(message, RoundMessage)
        if fate not in ("", "duplicated"):
            self.recovery.harmed(message.demand, time / SECOND)
        if protocol := self.schedules.protocol_of(message.demand, message.epoch, message.pair):
            early = self._rounds.message(message, protocol, sender, receiver, time=time, fate=fate, delay=delay)
            if early:
                self._violation("too_early", sender, early, message.demand, message.pair)

    def finish(self) -> None:
        """Write the rows of kept pairs that nobody measured before the run ended."""
        for row in self._kept.values():
            self._on_delivery(row)
        self._kept.clear()

    def _forget_old(self) -> None:
        self._forget_at = self._time + self._memory
        if self.operations < self._operations_at_forgetting + self._least_operations:
            return
        self._operations_at_forgetting = self.operations
        self._pairs_before, self._pairs = self._pairs, self._awaiting_confirmation()
        self.qubits.forget_old()
        self._rounds.forget_old()
        for tally in self.tallies.values():
            tally.errors.forget_old()

    def _awaiting_confirmation(self) -> dict[tuple[str, int], _PairEnds]:
        """Under a count, the destination hands a pair over when it hears from the source, however late that is."""
        counted = {demand for demand, tally in self.tallies.items() if tally.terms.pairs}
        return {key: ends for key, ends in self._pairs_before.items() if len(ends.delivered) == 1 and key[0] in counted}

    @property
    def _current_slot(self) -> int:
        return self._time // nanoseconds(self._slot)

    def _violation(self, kind: str, node: str, detail: str, demand: str | None = None, pair: int | None = None) -> None:
        self.violation_count += 1
        if len(self.violations) < MAX_LISTED_VIOLATIONS:
            time = self._time / SECOND
            self.violations.append(
                {"kind": kind, "time": time, "node": node, "demand": demand, "pair": pair, "detail": detail}
            )

    def _entangled(self, node: str, event: e.Entangled) -> None:
        self.operations += 1
        clash, stray = self.qubits.entangle(node, event), self.schedules.check(node, "link", event)
        if clash or stray or event.late or event.interval:
            self._unusual(node, "link", event, clash, stray)

    def _gate(self, node: str, event: e.Swapped | e.Distilled) -> None:
        self.operations += 1
        clash, stray = self.qubits.gate(event), self.schedules.check(node, event.TYPE, event)
        if clash or stray or event.late or event.interval:
            self._unusual(node, event.TYPE, event, clash, stray)

    def _unusual(
        self, node: str, kind: str, event: e.Entangled | e.Swapped | e.Distilled, clash: str, stray: str
    ) -> None:
        """The rest of the checks, for an operation that is wrong, late or part of a round."""
        self.late_operations += event.late
        if clash:
            self._violation("double_booking", node, f"{kind} in slot {event.slot}: {clash}", event.demand, event.pair)
        if stray:
            self._violation("outside_schedule", node, f"{kind} in slot {event.slot}: {stray}", event.demand, event.pair)
        if event.interval and (early := self._rounds.operation(node, event, event.interval, self._time)):
            self._violation("too_early", node, f"{kind} {event.op}: {early}", event.demand, event.pair)

    def _overrun(self, node: str, event: e.Overrun) -> None:
        self.operations += event.operations
        self.late_operations += event.operations

    def _released(self, node: str, event: e.Released) -> None:
        if clash := self.qubits.release(event.qubits, event.demand, event.pair):
            self._violation("double_booking", node, f"release: {clash}", event.demand, event.pair)

    def _pair(self, demand: str, pair: int) -> _PairEnds:
        key = demand, pair
        known = self._pairs.get(key)
        if known is None and (known := self._pairs_before.get(key)) is None:
            known = self._pairs[key] = _PairEnds()
        return known

    def _readout(self, node: str, event: e.Readout) -> None:
        if event.at is not None and (early := self._rounds.readout(node, event, event.at)):
            self._violation("too_early", node, early, event.demand, event.pair)
        held = self.qubits.held
        half = held.get(event.qubit) if event.kept else held.pop(event.qubit, None)
        if (pair := self._pair(event.demand, event.pair)) is not _DELIVERED:
            pair.readouts[node] = half, event.frame

    def _delivered(self, node: str, event: e.Delivered) -> None:
        demand, pair, time = event.demand, self._pair(event.demand, event.pair), self._time / SECOND
        tally = self.tallies.get(demand)
        if pair is _DELIVERED or node in pair.delivered:
            self._violation("delivered_twice", node, "this end has delivered that pair before", demand, event.pair)
            return
        half, frame = pair.readouts.get(node, (None, 0))
        pair.delivered[node] = frame ^ event.correction
        if tally is None:
            self._violation("wrong_pair", node, "nobody made that demand", demand, event.pair)
            return
        if wrong := self._wrong_ends(node, half, tally, pair):
            self._violation("wrong_pair", node, wrong, demand, event.pair)
        tally.halves[node] += 1
        slot = self._slot_of(event.pair)
        if len(pair.delivered) == 2:
            one, other = pair.delivered.values()
            tally.add_pair(time, good=one == other)
            self._pairs[demand, event.pair] = _DELIVERED
            if half is not None and not wrong:
                half.unlink()
            if self.recovery.watching:
                self.recovery.delivered(demand, slot, time)
        row = DeliveryRow(time, demand, event.pair, node, self.schedules.epoch_at(slot), event.basis, event.outcome)
        if event.outcome is None:
            self._kept[demand, event.pair, node] = row
        else:
            self._measured(row)

    def _wrong_ends(self, node: str, half: Half | None, tally: Tally, pair: _PairEnds) -> str:
        src, dst = tally.terms.src, tally.terms.dst
        if node != src and node != dst:
            return f"the demand is between {src} and {dst}"
        far, peer = half and half.far_end(), dst if node == src else src
        if far is None:
            return "its qubit is entangled with nothing"
        if far.node != peer:
            return f"its qubit is entangled with one at {far.node}, not at {peer}"
        if peer in pair.delivered and pair.readouts.get(peer, (None,))[0] is not far:
            return f"its qubit is not entangled with the one that {peer} delivered"
        return ""

    def _consumed(self, node: str, event: e.Consumed) -> None:
        if row := self._kept.pop((event.demand, event.pair, node), None):
            self._measured(structs.replace(row, basis=event.basis, outcome=event.outcome))

    def _measured(self, row: DeliveryRow) -> None:
        if row.outcome is not None:
            self.tallies[row.demand].errors.measured(row.pair, row.basis, row.outcome)
        self._on_delivery(row)

    def _failed(self, node: str, event: e.Failed) -> None:
        tally = self.tallies.get(event.demand)
        if tally and node == tally.terms.src:
            tally.failures[event.cause] = tally.failures.get(event.cause, 0) + 1
        if event.cause not in CHANCE_FAILURES:
            self.recovery.harmed(event.demand, self._time / SECOND)

    def _demanded(self, node: str, event: e.Demanded) -> None:
        self.tallies.setdefault(event.demand, Tally(event.terms, self._time / SECOND))

    def _status(self, sender: str, event: e.StatusChanged) -> None:
        if tally := self.tallies.get(event.demand):
            tally.set_status(event.status, event.reason, self._time / SECOND, event.cancelled)
            if event.status == "suspended":
                self.recovery.harmed(event.demand, self._time / SECOND)

    def _committed(self, sender: str, event: e.Committed) -> None:
        if wrong := self.schedules.commit(event):
            self._violation("epoch_order", sender, wrong)
        for flow in event.flows:
            if tally := self.tallies.get(flow.demand):
                tally.promise(flow, event.slot, self._slot)

    def _switched(self, node: str, event: e.Switched) -> None:
        if self.schedules.catches_up(node, event, self._current_slot):
            self.qubits.interrupt(node)
        if wrong := self.schedules.switch(node, event):
            self._violation("epoch_order", node, wrong)

    def _noticed(self, node: str, event: e.Noticed) -> None:
        self.recovery.noticed(event, self._time / SECOND)
        if event.what == "started":
            self.qubits.lose(node)
        elif event.what == "clock_set_back":
            self.qubits.set_back(node, self._current_slot)

    def _discarded(self, node: str, event: e.Discarded) -> None:
        self.discarded[event.cause] += 1
        self.recovery.discarded(event, self._time / SECOND)

    def _overloaded(self, sender: str, event: e.Overloaded) -> None:
        self.overload = {
            "at": self.overload["at"] if self.overload else self._time / SECOND,
            "process": event.process,
            "behind_seconds": event.behind,
            "suggested_speed": event.suggested_speed,
        }

    def _run_ended(self, sender: str, event: e.RunEnded) -> None:
        self.run_ended = True

    def _fault_ended(self, sender: str, event: e.FaultEnded) -> None:
        self.recovery.ended(event.id, self._time / SECOND)

    def _fault(self, sender: str, event: e.FaultBegan) -> None:
        self.recovery.began(event, self._time / SECOND)
        self._rounds.exact_clock &= event.fault.kind != "skew"
        if event.fault.kind == "kill" and event.fault.node:
            self.qubits.lose(event.fault.node)
