"""The auditor is a model of the run that also checks it, and trusts no layer above the physical one.

It follows each qubit through links and swaps, so it knows who shares a delivered pair. It alone compares the hidden
frames of a pair's two ends: the share of pairs whose corrected frames match is the measured fidelity.
"""

from itertools import islice
from typing import Any

from qnet.model import Scenario
from qnet.wire import events as e
from qnet.wire.path_messages import TIMED_TYPES, NextPair
from qnet.wire.timing import SECOND

from .gates import GateCheck
from .packets import PacketCheck
from .path_check import PathCheck
from .qubits import Half, QubitTracker
from .rounds import RoundTracker
from .run_model import BOTH_DELIVERED, MessageRecord, PairEnds, RunModel, content_of
from .schedule_check import ScheduleCheck
from .stations import StationCheck
from .tally import Tally

MAX_LISTED_VIOLATIONS = 100
# At a high speed, one host's events may reach the bus minutes of emulated time after another's. So in real time a pair
# is also remembered for this many operations, which take a bus several seconds.
_REAL_TIME_MEMORY = 20_000

# Hidden bits are random. A plug-in that has recorded only zeros for this many pairs has none.
_ZEROS_TO_DOUBT = 8
_NEXT_PAIR = NextPair.TYPE
_NOT_READ_OUT = None, None


class Auditor(RunModel):
    """Takes a run's records in order, and also collects its violations and measures each demand's fidelity."""

    def __init__(self, scenario: Scenario, *, clock: str = "virtual") -> None:
        super().__init__(scenario)
        distributed, exact_clock = scenario.settings.distributed, clock == "virtual"
        self.qubits, self._gates = QubitTracker(scenario.topology, one_id=not distributed), GateCheck()
        self._schedule_check = ScheduleCheck(self.schedules)
        self._check: ScheduleCheck | PathCheck  # whether an operation was the node's to do
        self._rounds: RoundTracker | PathCheck  # whether the node could know that it was time
        if distributed:
            self._check = self._rounds = PathCheck(self.paths, exact_clock=exact_clock)
        else:
            self._check = self._schedule_check
            self._rounds = RoundTracker(scenario.topology, self.schedules, exact_clock=exact_clock)
        self._packets, self._in_packets = PacketCheck(), set[str]()  # with the demands that it checks
        self._stations = StationCheck(scenario.topology) if scenario.topology.stations else None
        self._only_zeros = {node.name for node in scenario.topology.nodes if node.hardware.device}  # in their frames
        self.violations: list[dict[str, Any]] = []
        self.violation_count = self.operations = self.late_operations = 0
        self._least_operations = 0 if clock == "virtual" else _REAL_TIME_MEMORY
        self._operations_at_forgetting = 0
        self._handlers |= {
            e.Entangled: self._entangled,
            e.Swapped: self._gate,
            e.Distilled: self._gate,
            e.Moved: self._moved,
            e.Computed: self._computed,
            e.Readout: self._readout,
            e.Released: self._released,
            e.Overrun: self._overrun,
            e.Switched: self._switched,
        }

    def _message(self, record: MessageRecord) -> None:
        _, time, sender, receiver, type_name, fate, delay, body = record
        message: Any = None
        if type_name in TIMED_TYPES:
            message = content_of(type_name, body) if type(body) is bytes else body
        if fate or (message is not None and (message.resent or type_name == _NEXT_PAIR)):
            super()._message(record)
        if message is not None and (early := self._rounds.message(message, sender, receiver, time, fate, delay)):
            self.time = time
            self._violation("too_early", sender, early, message.demand, message.pair)

    def _forget_old(self) -> None:
        if self.operations >= self._operations_at_forgetting + self._least_operations:
            self._operations_at_forgetting = self.operations
            super()._forget_old()
            self.qubits.forget_old()
            self._rounds.forget_old()
            self._packets.forget_old()

    @property
    def _current_slot(self) -> int:
        return self.time // self.timing.slot

    def _violation(self, kind: str, node: str, detail: str, demand: str | None = None, pair: int | None = None) -> None:
        self.violation_count += 1
        if len(self.violations) < MAX_LISTED_VIOLATIONS:
            time = self.time / SECOND
            self.violations.append(
                {"kind": kind, "time": time, "node": node, "demand": demand, "pair": pair, "detail": detail}
            )

    def _entangled(self, node: str, event: e.Entangled) -> None:
        self.operations += 1
        clash, stray = self.qubits.entangle(node, event), self._check.operation(node, "link", event)
        early = self._rounds.link(node, event, event.interval, self.time) if event.interval else ""
        if self._stations and not (clash or stray):
            clash = self._overbooks_station(self._stations, node, event)
        if self._gates.gates and not clash:
            clash = self._beside_gates(node, event)
        if clash or stray or early or event.late:
            self._unusual(node, "link", event, clash, stray, early)
        if event.herald is None and self.faults.recent:
            self._missed(node, event)

    def _overbooks_station(self, stations: StationCheck, node: str, event: e.Entangled) -> str:
        """Nodes that have missed an epoch cannot know that their analyser is now another link's, and are refused."""
        flow = self.schedules.placed.get((event.demand, event.epoch))
        # Without a schedule, links find out by being refused, so only those that herald must have had an analyser.
        in_force = flow.start_of(event.pair) < flow.until if flow else event.herald is not None
        return stations.attempt(node, event, disturbed=bool(self.faults.recent)) if in_force else ""

    def _beside_gates(self, node: str, event: e.Entangled | e.Swapped | e.Distilled) -> str:
        slot = self.timing.slot
        return self._gates.operation(node, event.interval or (event.slot * slot, event.end * slot))

    def _computed(self, node: str, event: e.Computed) -> None:
        if node in self.qubits.exclusive:
            in_slots = any(not flow.window for flow in islice(self.schedules.placed.values(), 1))
            start, end = (time * (self.timing.slot if in_slots else 1) for time in self.qubits.latest_operation(node))
            if clash := self._gates.gate(node, event.interval, (start, end)):
                self._violation("double_booking", node, f"a program's {event.action}: {clash}")

    def _moved(self, node: str, event: e.Moved) -> None:
        if event.demand in self._in_packets:
            self._packets.note(event.demand, event.pair, node, event.interval[0])
        for kind, detail in (
            ("double_booking", self.qubits.move(node, event) or self._gates.operation(node, event.interval)),
            ("outside_schedule", self._check.move(event)),
            ("too_early", self._rounds.take(node, event, event.interval[0])),
        ):
            if detail:
                self._violation(kind, node, f"move: {detail}", event.demand, event.pair)

    def _gate(self, node: str, event: e.Swapped | e.Distilled) -> None:
        self.operations += 1
        clash, stray = self.qubits.gate(node, event), self._check.operation(node, event.TYPE, event)
        early = self._rounds.gate(event, event.interval[0], self.time) if event.interval else ""
        if self._gates.gates and not clash:
            clash = self._beside_gates(node, event)
        if clash or stray or early or event.late:
            self._unusual(node, event.TYPE, event, clash, stray, early)

    def _unusual(
        self, node: str, kind: str, event: e.Entangled | e.Swapped | e.Distilled, clash: str, stray: str, early: str
    ) -> None:
        """Note an operation that is wrong or late."""
        self.late_operations += event.late
        if clash:
            self._violation("double_booking", node, f"{kind} in slot {event.slot}: {clash}", event.demand, event.pair)
        if stray:
            self._violation("outside_schedule", node, f"{kind} in slot {event.slot}: {stray}", event.demand, event.pair)
        if early:
            self._violation("too_early", node, f"{kind} {event.op}: {early}", event.demand, event.pair)

    def _overrun(self, node: str, event: e.Overrun) -> None:
        self.operations += event.operations
        self.late_operations += event.operations

    def _released(self, node: str, event: e.Released) -> None:
        if clash := self.qubits.release(event.qubits, event.demand, event.pair):
            self._violation("double_booking", node, f"release: {clash}", event.demand, event.pair)

    def _readout(self, node: str, event: e.Readout) -> None:
        if event.at is not None:
            if early := self._rounds.take(node, event, event.at):
                self._violation("too_early", node, early, event.demand, event.pair)
            if event.demand in self._in_packets:
                self._packets.note(event.demand, event.pair, node, event.at)
        if self._only_zeros and event.frame:
            self._only_zeros.discard(node)
        held = self.qubits.held
        half = held.get(event.qubit) if event.kept else held.pop(event.qubit, None)
        ends = self._pairs.get((event.demand, event.pair)) or self._ends(event.demand, event.pair)
        if ends is not BOTH_DELIVERED:
            ends.readouts[node] = half, event.frame

    def _delivered(self, node: str, event: e.Delivered) -> None:
        demand, pair = event.demand, event.pair
        ends, tally = self._pairs.get((demand, pair)) or self._ends(demand, pair), self.tallies.get(demand)
        if ends is BOTH_DELIVERED or node in ends.delivered:
            self._violation("delivered_twice", node, "this end has delivered that pair before", demand, pair)
            return
        if tally is None:
            self._violation("wrong_pair", node, "nobody made that demand", demand, pair)
            return
        half, frame = ends.readouts.get(node, _NOT_READ_OUT)
        if wrong := self._wrong_ends(node, half, tally, ends):
            self._violation("wrong_pair", node, wrong, demand, pair)
        if ends.delivered:
            ((peer, theirs),) = ends.delivered.items()
            _, their_frame = ends.readouts.get(peer, _NOT_READ_OUT)
            if frame is not None and their_frame is not None:  # a real device has no hidden bits
                tally.checked += 1
                tally.good += frame ^ event.correction == their_frame ^ theirs.correction
                if self._only_zeros and tally.delivered >= _ZEROS_TO_DOUBT and self._only_zeros & {node, peer}:
                    tally.checked = tally.good = 0
            if half is not None and not wrong:
                half.unlink()
        if demand in self._in_packets:
            leads = tally.flow is not None and tally.flow.packed.instances[0][0].path[0] == node
            for detail in self._packets.deliver(node, event, tally.terms, leads=leads):
                self._violation("wrong_packet", node, detail, demand, pair)
        self._add_half(node, event, ends, tally)

    def _wrong_ends(self, node: str, half: Half | None, tally: Tally, ends: PairEnds) -> str:
        src, dst = tally.terms.src, tally.terms.dst
        if node != src and node != dst:
            return f"the demand is between {src} and {dst}"
        far, peer = half and half.far_end(), dst if node == src else src
        if far is None:
            return "its qubit is entangled with nothing"
        if far.node != peer:
            return f"its qubit is entangled with one at {far.node}, not at {peer}"
        if peer in ends.delivered and ends.readouts.get(peer, _NOT_READ_OUT)[0] is not far:
            return f"its qubit is not entangled with the one that {peer} delivered"
        return ""

    def _committed(self, sender: str, event: e.Committed) -> None:
        if not self.schedules.is_next(event):
            detail = f"epoch {event.epoch} was committed after epoch {self.schedules.epoch}"
            self._violation("epoch_order", sender, detail)
            return
        super()._committed(sender, event)
        for packed in event.flows:
            if flow := self.schedules.current.get(packed.demand):
                self._schedule_check.book(flow)
            if (tally := self.tallies.get(packed.demand)) and (tally.terms.packet_size > 1 or tally.terms.separation):
                self._in_packets.add(packed.demand)

    def _switched(self, node: str, event: e.Switched) -> None:
        if self._schedule_check.catches_up(node, event, self._current_slot):
            self.qubits.interrupt(node)
        if wrong := self._schedule_check.switch(node, event):
            self._violation("epoch_order", node, wrong)

    def _noticed(self, node: str, event: e.Noticed) -> None:
        super()._noticed(node, event)
        if event.what in ("started", "clock", "clock_set_back"):
            self._packets.restart(node)
            self._gates.gates.pop(node, None)
        if event.what == "started":
            self.qubits.lose(node)
        elif event.what == "clock_set_back":
            self.qubits.set_back(node, self._current_slot)

    def _fault(self, sender: str, event: e.FaultBegan) -> None:
        super()._fault(sender, event)
        self._rounds.exact_clock &= event.fault.kind != "skew"
        if event.fault.kind == "kill" and event.fault.node:
            self.qubits.lose(event.fault.node)
