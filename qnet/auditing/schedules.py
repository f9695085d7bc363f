"""What the trace says each node was meant to do."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from math import lcm

from msgspec import Struct

from qnet.model import Protocol, Settings
from qnet.wire.events import Committed, Distilled, Entangled, PackedFlow, Swapped, Switched
from qnet.wire.timing import NEVER, SECOND, nanoseconds

_NO_INSTANCE = "no instance starts in that slot"


class _Booked(Struct, gc=False):
    """What `check` needs of an operation, in a form that is quick to read."""

    kind: str
    nodes: tuple[str, ...]
    start: int
    end: int
    uses: tuple[str, ...]
    window: int  # the slots of its adaptive window; 0 with fixed slots

    @classmethod
    def of(cls, protocol: Protocol) -> dict[int, "_Booked"]:
        window = protocol.latency if protocol.window else 0
        return {i: cls(op.kind, op.nodes, op.start, op.end, op.uses, window) for i, op in enumerate(protocol.ops)}


class _ScheduledFlow:
    """A flow from the epoch that placed it until the one that moved or removed it."""

    def __init__(self, flow: PackedFlow) -> None:
        self.cycle, self.first_slot = flow.cycle, flow.first_slot
        self.protocols: dict[int, Protocol] = {start: p for p, starts in flow.instances for start in starts}
        self.operations: dict[int, dict[int, _Booked]] = {}  # by the instance's start, and by index
        for protocol, starts in flow.instances:
            self.operations |= dict.fromkeys(starts, _Booked.of(protocol))
        self.epoch, self.packed = flow.epoch, flow
        self.retired_in = NEVER


class ScheduleTracker:
    """Follows the epochs that the controller commits and that each node runs."""

    def __init__(self, settings: Settings) -> None:
        self._slot_of, self._slot = settings.slot_of, nanoseconds(settings.slot)
        self._adaptive = settings.provision == "adaptive"  # or else a pair's id is its slot
        self._flows: dict[tuple[str, int], _ScheduledFlow] = {}
        self._current: dict[str, _ScheduledFlow] = {}
        self._slots: list[int] = [0]
        self._epochs: list[int] = [0]
        self._switches: dict[str, list[tuple[int, int]]] = {}  # each node's (slot, epoch)
        self._last_switch: dict[str, tuple[int, int]] = {}

    @property
    def epoch(self) -> int:
        return self._epochs[-1]

    @property
    def standing(self) -> int:
        """How many demands have slots in the latest schedule."""
        return len(self._current)

    def latest(self) -> Committed:
        """The latest schedule with all its flows, as a controller that starts would repeat it."""
        flows = tuple(flow.packed for flow in self._current.values())
        return Committed(self.epoch, self._slots[-1], lcm(*(flow.cycle for flow in flows)), flows, restored=True)

    def paths(self) -> Iterator[tuple[str, set[str], set[frozenset[str]]]]:
        """Each demand of the latest schedule, with the nodes and links that it uses."""
        for demand, flow in self._current.items():
            ops = [op for protocol in {id(p): p for p in flow.protocols.values()}.values() for op in protocol.ops]
            yield demand, {n for op in ops for n in op.nodes}, {frozenset(op.nodes) for op in ops if op.kind == "link"}

    def protocol_of(self, demand: str, epoch: int, pair: int) -> Protocol | None:
        flow = self._flows.get((demand, epoch))
        return flow.protocols.get(self._slot_of(pair) % flow.cycle) if flow else None

    def epoch_at(self, slot: int) -> int:
        return self._epochs[bisect_right(self._slots, slot) - 1]

    def commit(self, event: Committed) -> str:
        """Take a committed epoch. Return why it is out of order, or nothing."""
        if event.epoch < self.epoch or (event.epoch == self.epoch and not event.restored):
            return f"epoch {event.epoch} was committed after epoch {self.epoch}"
        if event.epoch > self.epoch:
            self._epochs.append(event.epoch)
            self._slots.append(event.slot)
        listed = {flow.demand: flow.epoch for flow in event.flows}
        for demand in list(self._current) if event.restored else (*event.removed, *listed):
            if demand in self._current and listed.get(demand) != self._current[demand].epoch:
                self._current.pop(demand).retired_in = event.epoch
        for flow in event.flows:
            if flow.demand not in self._current:
                self._current[flow.demand] = self._flows[flow.demand, flow.epoch] = _ScheduledFlow(flow)
        return ""

    def catches_up(self, node: str, event: Switched, slot: int) -> bool:
        """Whether the node is late for this epoch, or has missed the one before."""
        switches = self._switches.get(node) or [(0, 0)]
        return slot >= event.slot or switches[-1][1] != self._epochs[bisect_left(self._epochs, event.epoch) - 1]

    def switch(self, node: str, event: Switched) -> str:
        switches = self._switches.setdefault(node, [])
        before = switches[-1][1] if switches else 0
        switches.append((event.slot, event.epoch))
        self._last_switch[node] = switches[-1]
        at = bisect_right(self._epochs, event.epoch) - 1
        if self._epochs[at] != event.epoch or event.slot < self._slots[at]:
            return f"{node} switched to epoch {event.epoch} in slot {event.slot}, which was not committed so"
        return f"{node} went back from epoch {before} to {event.epoch}" if event.epoch < before else ""

    def _epoch_of(self, node: str, slot: int) -> int:
        """The epoch that the node runs in this slot."""
        return next((epoch for since, epoch in reversed(self._switches.get(node, ())) if since <= slot), 0)

    def check(self, node: str, kind: str, event: Entangled | Swapped | Distilled) -> str:
        """Return why the operation is outside the schedule that this node runs, or nothing."""
        flow = self._flows.get((event.demand, event.epoch))
        if flow is None:
            return f"epoch {event.epoch} placed no such flow"
        pair = self._slot_of(event.pair) if self._adaptive else event.pair
        since, runs = self._last_switch.get(node, (0, 0))
        if since > pair:
            runs = self._epoch_of(node, pair)
        if runs < flow.epoch or runs >= flow.retired_in:
            return f"that flow is not in epoch {runs}, which the node runs"
        try:
            op = flow.operations[pair % flow.cycle][event.op]
        except KeyError:
            return _NO_INSTANCE
        if pair < flow.first_slot:
            return _NO_INSTANCE
        if op.window:
            opens, closes = pair * self._slot, (pair + op.window) * self._slot
            if op.kind != kind or node not in op.nodes:
                return f"the schedule has a {op.kind} at {'–'.join(op.nodes)}"
            if event.interval is None or not opens <= event.interval[0] <= event.interval[1] <= closes:
                return f"its window is from {opens / SECOND} to {closes / SECOND} s"
        elif op.kind != kind or node not in op.nodes or event.slot != pair + op.start or event.end != pair + op.end:
            return f"the schedule has a {op.kind} at {'–'.join(op.nodes)} in slots {pair + op.start}–{pair + op.end}"
        first, second = event.qubits
        if first not in op.uses or second not in op.uses:
            return f"the schedule gives it {', '.join(op.uses)}"
        return ""
