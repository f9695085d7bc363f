"""Who holds which qubit, and what is entangled with what, rebuilt from the physical layer's events alone."""

from collections import defaultdict
from typing import Any

from msgspec import Struct

from qnet.model import Topology
from qnet.wire.events import Distilled, Entangled, Moved, Swapped
from qnet.wire.timing import SECOND


class Half(Struct, eq=False):
    """One end of an elementary pair."""

    node: str
    demand: str
    pair: int
    slot: int
    partner: "Half | None" = None
    swapped_with: "Half | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Halves refer to each other, so a pickle must make each before it gives it its references."""
        return Half, (self.node, self.demand, self.pair, self.slot), (self.partner, self.swapped_with)

    def __setstate__(self, references: tuple["Half | None", "Half | None"]) -> None:
        self.partner, self.swapped_with = references

    def far_end(self) -> "Half | None":
        """The half that this one is entangled with now, through any swaps."""
        end = self.partner
        while end is not None and end.swapped_with is not None and end is not self:
            end = end.swapped_with.partner
        return end

    def unlink(self) -> None:
        """Forget the chain to the far end. Its halves refer to each other, and would wait for the garbage collector."""
        half: Half | None = self
        while half is not None and (partner := half.partner) is not None:
            following = partner.swapped_with
            half.partner = half.swapped_with = partner.partner = partner.swapped_with = None
            half = following


def _idle() -> tuple[int, int]:
    return 0, 0


class QubitTracker:
    """Follows every qubit. A method that returns text describes a double booking, or returns "" if there is none."""

    def __init__(self, topology: Topology, *, one_id: bool) -> None:
        """With `one_id`, all halves that go into a pair carry its id. Otherwise each link's pair has its own."""
        self._one_id = one_id
        self._qubits = {node.name: node.comm + node.storage for node in topology.nodes}
        self.exclusive = {node.name for node in topology.nodes if node.hardware.exclusive}
        self.held: dict[str, Half] = {}
        # The latest operation of each qubit, in slots or a round's nanoseconds. A node that does one thing at a time
        # has one entry for all its qubits.
        self._busy = defaultdict[str, tuple[int, int]](_idle)
        self._unmatched: dict[int, Half] = {}  # by herald: the halves whose other end has not reported yet
        self._unmatched_before: dict[int, Half] = {}

    def entangle(self, node: str, event: Entangled) -> str:
        held, herald, (comm, holding) = self.held, event.herald, event.qubits
        if comm in held or holding in held:
            other = held.pop(qubit := comm if comm in held else holding)
            return f"{qubit} still holds pair {other.pair} of {other.demand}"
        if herald is not None:
            held[holding] = half = Half(node, event.demand, event.pair, event.slot)
            unmatched = self._unmatched if herald in self._unmatched else self._unmatched_before
            partner = unmatched.pop(herald) if herald in unmatched else None
            if partner is None:
                self._unmatched[herald] = half
            elif partner.node == event.peer:
                half.partner, partner.partner = partner, half
        elif event.interval and event.interval[0] == event.interval[1]:  # it was broken off before it began
            return ""
        if node in self.exclusive:
            comm = holding = node
        busy, span = self._busy, event.interval or (event.slot, event.end)
        if busy[comm][1] <= span[0] >= busy[holding][1]:  # as nearly always
            busy[comm] = busy[holding] = span
            return ""
        return self._occupy({comm, holding}, span, event)

    def gate(self, node: str, event: Swapped | Distilled) -> str:
        held, (one, other) = self.held, event.qubits
        first, second = held.get(one), held.pop(other, None)
        if type(event) is Swapped:
            held.pop(one, None)
            if first and second and not event.failed:
                first.swapped_with, second.swapped_with = second, first
        if first and ((first.pair != event.pair and self._one_id) or first.demand != event.demand):
            return f"{one} holds pair {first.pair} of {first.demand}"
        if second and ((second.pair != event.pair and self._one_id) or second.demand != event.demand):
            return f"{other} holds pair {second.pair} of {second.demand}"
        if node in self.exclusive:
            one = other = node
        busy, span = self._busy, event.interval or (event.slot, event.end)
        if busy[one][1] <= span[0] >= busy[other][1]:
            busy[one] = busy[other] = span
            return ""
        return self._occupy({one, other}, span, event)

    def move(self, node: str, event: Moved) -> str:
        source, target = event.qubits
        if other := self.held.get(target):
            return f"{target} still holds pair {other.pair} of {other.demand}"
        if half := self.held.pop(source, None):
            self.held[target] = half
            if (half.demand, half.pair) != (event.demand, event.pair):
                return f"{source} holds pair {half.pair} of {half.demand}"
        return self._occupy({node} if node in self.exclusive else {source, target}, event.interval, event)

    def release(self, qubits: tuple[str, ...], demand: str, pair: int) -> str:
        for qubit in qubits:
            half = self.held.pop(qubit, None)
            if half and ((half.pair != pair and self._one_id) or half.demand != demand):
                return f"{qubit} holds pair {half.pair} of {half.demand}"
        return ""

    def latest_operation(self, node: str) -> tuple[int, int]:
        """Of a node that does one thing at a time."""
        return self._busy[node]

    def interrupt(self, node: str) -> None:
        """The node has broken off what it was doing, so a link's window may end early."""
        self._busy.pop(node, None)
        for qubit in self._qubits.get(node, ()):
            self._busy.pop(qubit, None)

    def set_back(self, node: str, slot: int) -> None:
        """The node's clock is set back to this slot. It attempted later links alone, and may attempt them again."""
        self.interrupt(node)
        for unmatched in (self._unmatched, self._unmatched_before):
            for herald in [herald for herald, half in unmatched.items() if half.node == node and half.slot > slot]:
                del unmatched[herald]

    def lose(self, node: str) -> None:
        """The node's process has died or restarted, so its qubits are free."""
        self.interrupt(node)
        for qubit in self._qubits.get(node, ()):
            self.held.pop(qubit, None)

    def forget_old(self) -> None:
        self._unmatched_before, self._unmatched = self._unmatched, {}

    def _occupy(self, names: set[str], span: tuple[int, int], event: Entangled | Swapped | Distilled | Moved) -> str:
        clash = ""
        for name in sorted(names):
            start, end = self._busy[name]
            self._busy[name] = span
            if span[0] < end and start < span[1]:
                when = f"from {start / SECOND} to {end / SECOND} s" if event.interval else f"in slots {start}–{end}"
                alone = " does one thing at a time, and" * (name in self.exclusive)
                clash = clash or f"{name}{alone} is in another operation {when}"
        return clash
