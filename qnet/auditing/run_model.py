"""The one model of a run: its demands, schedules, faults and pairs, folded from the trace's records.

The summary, the report, the live page, explanations and tables all read it. It believes what the records say; the
auditor is a model that also checks them. Old pairs are forgotten, so memory does not grow with the length of a run.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from math import inf
from typing import Any, cast

from msgspec import Struct, structs

from qnet.model import Scenario
from qnet.trace.file import RawRecord
from qnet.wire import events as e
from qnet.wire.codec import TYPES, Message, Undecodable, decode
from qnet.wire.path_messages import NextPair
from qnet.wire.round_messages import ROUND_TYPES, RoundMessage
from qnet.wire.timing import NEVER, SECOND, Timing

from .faults import FaultLog, FaultSpan, behind_fate, behind_miss
from .harm import Harm
from .outages import OutageTracker
from .paths import Paths
from .qubits import Half
from .recovery import RecoveryTracker
from .schedules import Schedules
from .tally import Tally

# The events that are about no single pair. A reader that wants only some pairs still needs all of these.
BACKGROUND_TYPES = frozenset(
    kind.TYPE
    for kind in (e.Demanded, e.StatusChanged, e.Committed, e.Routed, e.Noticed, e.FaultBegan, e.FaultEnded, e.RunEnded)
)

# A message's record, in which the bus may put the message itself in place of its bytes.
MessageRecord = tuple[int, int, str, str, str, str, int, bytes | Message]
# An event's time and sender, and the event. A message, or an event that has not been decoded, is given as its record.
Observation = tuple[int, str, Message | MessageRecord]


class DeliveryRow(Struct, gc=False):
    """One end's half of a pair, as a row of deliveries.csv."""

    time: float
    demand: str
    pair: int
    node: str
    epoch: int
    basis: str
    outcome: int | None
    packet: int | None  # the id of its packet's last pair; None if pairs come singly


class PairResult(Struct, gc=False):
    """What one end says has become of a pair."""

    time: float
    demand: str
    pair: int
    node: str
    cause: str  # why there is no pair; empty if this end has delivered it
    completes: bool  # the other end has delivered it already


class PairEnds(Struct, gc=False):
    """What each end node has read out and delivered of one pair."""

    readouts: dict[str, tuple[Half | None, int | None]] = {}  # the qubit, and its frame
    delivered: dict[str, e.Delivered] = {}


BOTH_DELIVERED = PairEnds()  # replaces a pair that both ends have, so that its qubits' history is freed


class RunModel:
    """Takes a run's records in order. Times are nanoseconds, except in what it hands to `on_row` and `on_result`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.timing = scenario, Timing.of(scenario.settings)
        self.tallies = {demand.id: Tally(demand, demand.start, scripted=True) for demand in scenario.demands}
        self.schedules, self.faults = Schedules(self.timing.slot), FaultLog(scenario.topology, self.timing)
        self.recovery = RecoveryTracker(self.tallies, self.schedules, self.faults, self.timing)
        # Under distributed control, these two take the place of the schedules and of `recovery`.
        self.paths = Paths(self.timing.slot)
        self._outages = OutageTracker(self.tallies, self.paths, self.faults, self.timing)
        self.discarded: Counter[str] = Counter()
        self.by_type: Counter[str] = Counter()  # of messages; who calls `observe_all` counts them, events and all
        self.overload: dict[str, Any] | None = None  # when it was first seen, and how bad it got
        self.complete = False  # the record that ends the run has come
        self.time = 0  # of the latest record
        self.on_row: Callable[[DeliveryRow], object] | None = None
        self.on_result: Callable[[PairResult], object] | None = None
        self._pairs: dict[tuple[str, int], PairEnds] = {}
        self._pairs_before: dict[tuple[str, int], PairEnds] = {}
        self._kept: dict[tuple[str, int, str], DeliveryRow] = {}  # kept pairs, whose outcome is still to come
        self._memory = max(30 * SECOND, 30 * self.timing.period)
        self._forget_at = self._tidy_at = self._memory
        self._handlers: dict[type, Callable[[str, Any], None]] = {
            e.Delivered: self._delivered,
            e.Consumed: self._consumed,
            e.Failed: self._failed,
            e.Demanded: self._demanded,
            e.StatusChanged: self._status,
            e.Committed: self._committed,
            e.Routed: self._routed,
            e.Noticed: self._noticed,
            e.Discarded: self._discarded,
            e.Overloaded: self._overloaded,
            e.FaultBegan: self._fault,
            e.FaultEnded: self._fault_ended,
            e.RunEnded: self._run_ended,
        }

    def add(self, records: Iterable[RawRecord]) -> None:
        handlers, record = self._handlers, None
        for record in records:
            _, time, sender, receiver, type_name, _, _, body = record
            if receiver:
                self.by_type[type_name] += 1
                self._message(record)
            elif handler := handlers.get(TYPES.get(type_name, Message)):
                try:
                    event = decode(type_name, body)
                except Undecodable as error:
                    self.discarded[error.args[0]] += 1
                    continue
                self.time = time
                if time >= self._tidy_at:
                    self._tidy()
                handler(sender, event)
        if record:
            self.time = record[1]

    def observe_all(self, observations: Iterable[Observation]) -> None:
        """As `add`, for the bus, which has most events at hand without decoding them."""
        handlers = self._handlers
        for time, sender, event in observations:
            if type(event) is tuple:
                if event[3]:
                    self._message(event)
                else:
                    self.add((cast("RawRecord", event),))
            elif handler := handlers.get(type(event)):
                self.time = time
                if time >= self._tidy_at:
                    self._tidy()
                handler(sender, event)

    def harms(self, demand: str, now: int) -> dict[FaultSpan, tuple[Harm, float]]:
        """Each fault that has harmed the demand by now, with the pairs that it cost."""
        if not self.faults.spans:
            return {}
        tally = self.tallies[demand]
        harms = (self._outages if self.scenario.settings.distributed else self.recovery).harms(demand, now)
        # In a demand with a count, pairs that come later make up for the lost ones.
        total = sum(harm.pairs for harm in harms.values())
        wanted = max(0, (tally.terms.total_pairs or inf) - tally.delivered)
        return {span: (harm, harm.pairs * (wanted / total if total > wanted else 1)) for span, harm in harms.items()}

    def times_of(self, demand: str, pair: int) -> tuple[int, int] | None:
        """When work on a pair can begin, and when it is due. None if the demand has no such pair."""
        if demand in self.paths.of:
            return self.paths.begun(pair) - self.timing.period, self.paths.begun(pair) + self.timing.lease
        instance = self.schedules.instance_of(demand, pair)
        return (instance.opens, instance.due) if instance else None

    def finish(self) -> None:
        """Hand over the rows of kept pairs that nobody measured before the run ended."""
        for row in self._kept.values():
            self._measured(row)
        self._kept.clear()

    def _tidy(self) -> None:
        if self.time >= self.recovery.settle_at:
            self.recovery.settle(self.time)
        if self.time >= self._forget_at:
            self._forget_at = self.time + self._memory
            self._forget_old()
            if self.recovery.settle_at == NEVER:
                self.faults.forget_before(self.time)
        self._tidy_at = min(self._forget_at, self.recovery.settle_at)

    def _forget_old(self) -> None:
        # Under a count, the destination hands a pair over when it hears from the source, however late that is.
        counted = {demand for demand, tally in self.tallies.items() if tally.terms.total_pairs}
        halves = {key: ends for key, ends in self._pairs_before.items() if len(ends.delivered) == 1}
        self._pairs_before, self._pairs = self._pairs, {key: ends for key, ends in halves.items() if key[0] in counted}
        for tally in self.tallies.values():
            tally.errors.forget_old()

    # Pairs

    def _ends(self, demand: str, pair: int) -> PairEnds:
        key = demand, pair
        known = self._pairs.get(key)
        if known is None and (known := self._pairs_before.get(key)) is None:
            known = self._pairs[key] = PairEnds()
        return known

    def _delivered(self, node: str, event: e.Delivered) -> None:
        ends, tally = self._ends(event.demand, event.pair), self.tallies.get(event.demand)
        if tally and ends is not BOTH_DELIVERED and node not in ends.delivered:
            self._add_half(node, event, ends, tally)

    def _add_half(self, node: str, event: e.Delivered, ends: PairEnds, tally: Tally) -> None:
        demand, pair, time, flow = event.demand, event.pair, self.time / SECOND, tally.flow
        start = flow.start_of(pair) if flow and flow.window else pair
        ends.delivered[node] = event
        tally.halves[node] += 1
        if completes := len(ends.delivered) == 2:
            self._pairs[demand, pair] = BOTH_DELIVERED
            one, other = ends.delivered.values()
            if one.estimate is not None and other.estimate is not None:
                estimate: float | None = (one.estimate + other.estimate) / 2
            elif flow and flow.sole_fidelity and start >= flow.first:
                estimate = flow.sole_fidelity
            else:
                estimate = self._planned_fidelity(demand, start)
            tally.add_pair(time, estimate, event.packet is None or event.packet == pair)
            if self.recovery.settle_at < NEVER:
                self.recovery.evidence(demand, pair).pairs.append(self.time)
            elif flow is None:
                self._outages.delivered(demand, pair, self.time)
        if self.on_result:
            self.on_result(PairResult(time, demand, pair, node, "", completes))
        epoch = self.schedules.epoch if start >= self.schedules.epoch_slot else self.schedules.epoch_at(start)
        row = DeliveryRow(time, demand, pair, node, epoch, event.basis, event.outcome, event.packet)
        if event.outcome is None:
            self._kept[demand, pair, node] = row
            return
        tally.errors.measured(pair, event.basis, event.outcome)
        if self.on_row:
            self.on_row(row)

    def _planned_fidelity(self, demand: str, start: int) -> float | None:
        """What the ends expect of a pair in slots of its own. In a window, that depends on how long its qubits wait."""
        instance = self.schedules.instance_at(demand, start)
        return instance.protocol.fidelity if instance and not instance.flow.window else None

    def _consumed(self, node: str, event: e.Consumed) -> None:
        if row := self._kept.pop((event.demand, event.pair, node), None):
            self._measured(structs.replace(row, basis=event.basis, outcome=event.outcome))

    def _measured(self, row: DeliveryRow) -> None:
        if row.outcome is not None:
            self.tallies[row.demand].errors.measured(row.pair, row.basis, row.outcome)
        if self.on_row:
            self.on_row(row)

    def _failed(self, node: str, event: e.Failed) -> None:
        if tally := self.tallies.get(event.demand):
            if node == tally.terms.src:
                tally.failures[event.cause] = tally.failures.get(event.cause, 0) + 1
            if self.recovery.settle_at < NEVER:
                self.recovery.evidence(event.demand, event.pair).fail(event.cause, self.time)
            elif tally.flow is None:
                self._outages.failed(event.demand, event.cause, self.time)
            if self.on_result:
                self.on_result(PairResult(self.time / SECOND, event.demand, event.pair, node, event.cause, False))

    # Demands and schedules

    def _demanded(self, node: str, event: e.Demanded) -> None:
        self.tallies.setdefault(event.demand, Tally(event.terms, self.time / SECOND)).ask(self.time / SECOND)

    def _status(self, sender: str, event: e.StatusChanged) -> None:
        if tally := self.tallies.get(event.demand):
            tally.set_status(sender, event, self.time / SECOND)

    def _committed(self, sender: str, event: e.Committed) -> None:
        if not self.schedules.is_next(event):
            return
        sources = {f.demand: self.tallies[f.demand].terms.src for f in event.flows if f.demand in self.tallies}
        for demand in self.schedules.commit(event, sources, self.time):
            if demand in self.tallies and (flow := self.schedules.current.get(demand)):
                self.tallies[demand].promise(flow)
            self.recovery.moved(demand, event.slot, self.time)
        self._tidy_at = min(self._tidy_at, self.recovery.settle_at)

    def _routed(self, node: str, event: e.Routed) -> None:
        if tally := self.tallies.get(event.demand):
            before = self.paths.take(event, self.time)
            if event.path:
                tally.route(self.time / SECOND)
            self._outages.routed(event.demand, before.route if before else (), self.time)

    # Faults

    def _fault(self, sender: str, event: e.FaultBegan) -> None:
        self.faults.begin(event.id, event.fault, self.time)
        if self.scenario.settings.distributed:
            self.faults.forget_before(self.time)
            self._outages.began(self.faults.spans[event.id], self.time)
        else:
            self.recovery.wake(self.time)
        self._tidy_at = min(self._tidy_at, self.recovery.settle_at)
        self._handlers.setdefault(e.Entangled, self._missed)  # without faults, a model need not decode these

    def _fault_ended(self, sender: str, event: e.FaultEnded) -> None:
        self.faults.end(event.id, self.time)

    def _noticed(self, node: str, event: e.Noticed) -> None:
        if event.what == "closed":
            self.recovery.closed(self.faults.close(event.about, self.time), self.time)
            self._tidy_at = min(self._tidy_at, self.recovery.settle_at)
        elif event.what == "reopened":
            self.faults.reopen(event.about, self.time)
        else:
            self.faults.noticed(event, self.time)

    def _discarded(self, node: str, event: e.Discarded) -> None:
        self.discarded[event.cause] += 1
        self.faults.discarded(event.cause, self.time)

    def _missed(self, node: str, event: e.Entangled) -> None:
        if event.herald is None and self.faults.recent:
            since = event.interval[0] if event.interval else event.slot * self.timing.slot
            spans = behind_miss(self.faults.recent, (node, event.peer), since, self.time)
            if event.demand in self.paths.of:
                self._outages.shows_harm(event.demand, spans, self.time)
            elif spans:
                self.recovery.evidence(event.demand, event.pair).miss(spans, self.time)

    def _message(self, record: MessageRecord) -> None:
        _, time, sender, receiver, type_name, fate, delay, body = record
        word = content_of(type_name, body) if type_name == NextPair.TYPE else None
        if isinstance(word, NextPair) and word.not_before:
            self._outages.on_time(word.demand, time)
        spans = behind_fate(self.faults.recent, time, sender, receiver, type_name, fate) if fate else []
        may_be_a_copy = type_name in ROUND_TYPES and self.recovery.settle_at < NEVER
        if not (spans or may_be_a_copy) or (message := content_of(type_name, body)) is None:
            return
        demand, pair = getattr(message, "demand", ""), getattr(message, "pair", None)
        if demand in self.paths.of and (pair is not None or self.tallies[demand].status != "admitted"):
            self._outages.shows_harm(demand, spans, time, delay)
        elif pair is not None:
            if not isinstance(message, RoundMessage):
                self.recovery.evidence(demand, pair).touch(spans, time)
            elif spans or message.resent:
                self.recovery.evidence(demand, pair).follow(message, (sender, receiver), spans, time, delay)
            for span in spans:
                span.demands.add(demand)
        elif message.LAYER in ("control", "routing", "reservation"):
            self.faults.touched(spans, (sender, receiver), type_name, time)

    def _overloaded(self, sender: str, event: e.Overloaded) -> None:
        self.overload = {
            "at": self.overload["at"] if self.overload else self.time / SECOND,
            "process": event.process,
            "behind_seconds": event.behind,
            "suggested_speed": event.suggested_speed,
        }

    def _run_ended(self, sender: str, event: e.RunEnded) -> None:
        self.complete = True


def content_of(type_name: str, body: bytes | Message) -> Message | None:
    """None if the message cannot be decoded, which its receiver reports."""
    try:
        return decode(type_name, body) if isinstance(body, bytes) else body
    except Undecodable:
        return None
