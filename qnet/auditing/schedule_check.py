"""Checks that each node runs an epoch that was committed, and only the operations that this epoch gives it."""

from bisect import bisect_left
from collections import defaultdict
from operator import attrgetter

from msgspec import Struct

from qnet.model import Protocol
from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.events import Distilled, Entangled, Moved, Swapped, Switched
from qnet.wire.timing import SECOND

from .schedules import ScheduledFlow, Schedules

_NO_INSTANCE = "no instance starts in that slot"


class _Booked(Struct, gc=False):
    """What `operation` needs of a protocol's operation, in a form that is quick to read."""

    kind: str
    nodes: tuple[str, ...]
    start: int
    end: int
    uses: tuple[str, ...]
    window: int  # the slots of its window; 0 if it has slots of its own

    @classmethod
    def of(cls, protocol: Protocol) -> dict[int, "_Booked"]:
        window = protocol.latency if protocol.window else 0
        return {i: cls(op.kind, op.nodes, op.start, op.end, op.uses, window) for i, op in enumerate(protocol.ops)}


class ScheduleCheck:
    """A method that returns text says what is wrong, or returns "" if nothing is."""

    def __init__(self, schedules: Schedules) -> None:
        self._schedules = schedules
        # By demand and epoch: the flow, and its operations by their instance's start in the cycle and by index.
        self._booked: dict[tuple[str, int], tuple[ScheduledFlow, dict[int, dict[int, _Booked]]]] = {}
        self._switches: dict[str, list[tuple[int, int]]] = {}  # each node's (slot, epoch)
        self._last_switch = defaultdict[str, tuple[int, int]](_before_any_switch)

    def book(self, flow: ScheduledFlow) -> None:
        operations: dict[int, dict[int, _Booked]] = {}
        for protocol, starts in flow.packed.instances:
            operations |= dict.fromkeys(starts, _Booked.of(protocol))
        self._booked[flow.demand, flow.epoch] = flow, operations

    def catches_up(self, node: str, event: Switched, slot: int) -> bool:
        """Whether the node is late for this epoch, or has missed the one before."""
        before = self._schedules.epochs[self._index(event.epoch) - 1]
        return slot >= event.slot or self._last_switch[node][1] != before.number

    def switch(self, node: str, event: Switched) -> str:
        _, before = self._last_switch[node]
        self._last_switch[node] = event.slot, event.epoch
        self._switches.setdefault(node, []).append(self._last_switch[node])
        epoch = self._schedules.epochs[self._index(event.epoch + 1) - 1]
        if epoch.number != event.epoch or event.slot < epoch.slot:
            return f"{node} switched to epoch {event.epoch} in slot {event.slot}, which was not committed so"
        return f"{node} went back from epoch {before} to {event.epoch}" if event.epoch < before else ""

    def operation(self, node: str, kind: str, event: Entangled | Swapped | Distilled) -> str:
        """Why the operation is outside the schedule that this node runs."""
        try:
            flow, operations = self._booked[event.demand, event.epoch]
        except KeyError:
            return f"epoch {event.epoch} placed no such flow"
        start = event.pair // ROUNDS_PER_WINDOW if flow.window else event.pair  # `start_of`, without its call
        since, runs = self._last_switch[node]
        if since > start:
            runs = next((epoch for since, epoch in reversed(self._switches.get(node, ())) if since <= start), 0)
        if runs < flow.epoch or runs >= flow.retired_in:
            return f"that flow is not in epoch {runs}, which the node runs"
        try:
            op = operations[start % flow.cycle][event.op]
        except KeyError:
            return _NO_INSTANCE
        if start < flow.first and start < flow.packed.first_slot:
            return _NO_INSTANCE
        if op.window:
            opens, closes = start * self._schedules.slot, (start + op.window) * self._schedules.slot
            if op.kind != kind or node not in op.nodes:
                return f"the schedule has a {op.kind} at {'–'.join(op.nodes)}"
            if event.interval is None or not opens <= event.interval[0] <= event.interval[1] <= closes:
                return f"its window is from {opens / SECOND} to {closes / SECOND} s"
        elif op.kind != kind or node not in op.nodes or event.slot != start + op.start or event.end != start + op.end:
            return f"the schedule has a {op.kind} at {'–'.join(op.nodes)} in slots {start + op.start}–{start + op.end}"
        first, second = event.qubits
        if first not in op.uses or second not in op.uses:
            return f"the schedule gives it {', '.join(op.uses)}"
        return ""

    def move(self, event: Moved) -> str:
        """Why a move to storage is outside the schedule."""
        for flow in reversed(
            self._schedules.flows.get(event.demand, ())
        ):  # the event does not say which of them its node runs
            window = flow.instance(flow.start_of(event.pair))
            stores = window and window.protocol.packet and event.qubits[1] in window.protocol.packet.storage
            if window and stores and window.opens <= event.interval[0] <= event.interval[1] <= window.due:
                return ""
        return f"no window of its demand has {event.qubits[1]} for a packet then"

    def _index(self, epoch: int) -> int:
        """Of the first epoch with at least this number."""
        return bisect_left(self._schedules.epochs, epoch, key=attrgetter("number"))


def _before_any_switch() -> tuple[int, int]:
    return 0, 0
