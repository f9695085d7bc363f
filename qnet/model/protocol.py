"""A repeater protocol: the paper's DAG P(A, I, M, Q).

A is `ops`, I is each operation's `inputs`, M its `start` and `end`, and Q its `uses` and `holds`. An operation
waits only for its own qubits: operations at different nodes commute, so a swap may run before its inputs have ended.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from msgspec import UNSET, UnsetType

from .topology import Station, Topology

ROUNDS_PER_WINDOW = 10_000  # at most; a round's pair id is its window's first slot times this, plus its number

Booking = tuple[str, int, int]
"""A qubit, a processor or an analyser, taken from one slot up to but not including another."""


def owner(qubit: str) -> str:
    """The node of a qubit named `NODE/c0` or `NODE/s2`, or the station of an analyser named `STATION/a0`."""
    return qubit.rpartition("/")[0]


def processor(node: str) -> str:
    """The resource that every operation takes at a node that does one thing at a time."""
    return f"{node}/processor"


def analysers_of(station: Station) -> tuple[str, ...]:
    """The names of a station's analysers, such as `hub/a0`."""
    return tuple(f"{station.name}/a{i}" for i in range(station.analysers))


@dataclass(frozen=True)
class Operation:
    """One link, swap or distillation of a protocol, with its slots and qubits.

    A link uses a communication qubit at each end, and the storage qubit that it moves to, if any. A swap has one node
    and holds nothing. A distillation keeps its first input's qubits and measures the second's.
    """

    id: int
    """Its index in the protocol."""
    kind: Literal["link", "swap", "distill"]
    """What it does."""
    nodes: tuple[str, ...]
    """The nodes that take part."""
    start: int
    """Its first slot, counted from the start of the instance."""
    end: int
    """The slot after its last."""
    inputs: tuple[int, ...] = ()
    """The ids of the operations whose pairs it takes."""
    uses: tuple[str, ...] = ()
    """The qubits that are busy from `start` to `end`."""
    holds: tuple[str, ...] = ()
    """The qubits that keep its pair afterwards."""
    fidelity: float | None = None
    """For a link: the fidelity of the capability to run at."""
    method: Literal["bbpssw", "dejmps"] | None = None
    """For a distillation: its method."""
    # UNSET, unlike None, is left out on the wire.
    analyser: str | UnsetType | None = UNSET
    """For a link through a shared station: the analyser that it takes. The planner fills it in."""


@dataclass(frozen=True)
class Window:
    """The slots in which an adaptive protocol runs round after round, and what the planner expects of them."""

    slots: int
    """Its length."""
    cutoff: float | None
    """The most seconds from a round's first herald to the start of its last gate, or None for no limit."""
    pair_counts: tuple[float, ...]
    """The chances of 0, 1, 2, … pairs, or of so many packets if the protocol has them. The last includes any more."""
    mean_pairs: float
    """The mean number of pairs that it yields."""
    error: float
    """The share by which sampling may have overstated the pairs."""
    round_time: float
    """The mean seconds of a round, whether or not it yields a pair."""
    round_success: float
    """The chance that a round yields a pair."""


@dataclass(frozen=True)
class Packet:
    """How the ends of a window gather pairs, and hand them over together."""

    size: int
    """The pairs in a packet."""
    window: float | None
    """The most seconds from its first pair to its last, or None for no limit."""
    separation: int
    """The least slots between two packets."""
    storage: tuple[str, ...]
    """The storage qubits that keep the early pairs: `size` − 1 at each end. No operation uses them."""


@dataclass(frozen=True)
class Protocol:
    """The operations that make one end-to-end pair. Inputs come first, so the last operation yields the pair."""

    ops: tuple[Operation, ...]
    """The links, swaps and distillations."""
    fidelity: float
    """The fidelity of the pair, in the worst case."""
    success_probability: float = 1.0
    """The chance that an instance yields a pair."""
    tail: int = 0
    """Slots after the last operation until both ends have every outcome."""
    hold: int = 0
    """Slots after `tail` in which the ends keep the pair and attempt no link."""
    interference: float = 0.0
    """The share of `success_probability` that other demands' attempts can take away."""
    # UNSET, unlike None, is left out on the wire.
    window: Window | UnsetType | None = UNSET
    """The window in which it runs round after round, under adaptive provision. The operations' slots then give only
    their order, and `success_probability` is the chance of any pair.
    """
    packet: Packet | UnsetType | None = UNSET
    """In a window: how pairs are gathered, if the demand asks for packets or a separation."""

    @cached_property
    def latency(self) -> int:
        """The slots until its last operation, or its window, ends."""
        return self.window.slots if self.window else max(op.end for op in self.ops)

    @property
    def expected_pairs(self) -> float:
        """The mean number of pairs that one instance yields."""
        return self.window.mean_pairs if self.window else self.success_probability

    @property
    def ready(self) -> int:
        """The slot in which the pair is handed over."""
        return self.latency + self.tail

    @property
    def span(self) -> int:
        """The slots from its start until its last qubit is free again."""
        return self.ready + self.hold

    @property
    def spacing(self) -> int:
        """The least slots from the start of one of a flow's windows to the next. Fixed instances may overlap."""
        return max(self.span, self.latency + (self.packet.separation if self.packet else 0)) if self.window else 1

    @cached_property
    def places(self) -> tuple[str, ...]:
        """Its nodes and stations, at which it can be in another protocol's way."""
        return (*self.nodes, *dict.fromkeys(owner(op.analyser) for op in self.ops if op.analyser))

    @cached_property
    def analyser_bookings(self) -> tuple[Booking, ...]:
        """When its links take the analysers of shared stations. A window takes them from its start to its end."""
        links = [(op.analyser, op.start, op.end) for op in self.ops if op.analyser]
        return tuple(dict.fromkeys((name, 0, self.latency) for name, _, _ in links) if self.window else links)

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """The nodes that take part."""
        return tuple(dict.fromkeys(node for op in self.ops for node in op.nodes))

    @cached_property
    def pairs(self) -> tuple[dict[str, str], ...]:
        """For each operation, the qubit at each end of the pair that it yields, by node."""
        pairs: list[dict[str, str]] = []
        for op in self.ops:
            if op.kind == "swap":
                ends = (end for i in op.inputs for end in pairs[i].items())
                pairs.append({node: qubit for node, qubit in ends if node not in op.nodes})
            else:
                pairs.append({owner(qubit): qubit for qubit in op.holds})
        return tuple(pairs)

    @cached_property
    def path(self) -> tuple[str, ...]:
        """Its nodes in the order of their links, from the end that `pairs` names first."""
        links = {frozenset(op.nodes) for op in self.ops if op.kind == "link"}
        path = [next(iter(self.pairs[-1]))]
        while onward := [node for link in links if path[-1] in link for node in link if node not in path]:
            path.append(min(onward))
        return tuple(path)

    @cached_property
    def qubit_bookings(self) -> tuple[Booking, ...]:
        """When each qubit is busy in an operation or holds a pair for a later one."""
        if self.window:
            qubits = dict.fromkeys([*(qubit for op in self.ops for qubit in op.uses), *self._packet_storage])
            return tuple((qubit, 0, self._window_end(owner(qubit))) for qubit in qubits)
        bookings: list[Booking] = []
        held_since: list[dict[str, int]] = []
        for op in self.ops:
            bookings += [(qubit, op.start, op.end) for qubit in op.uses]
            waiting = {}
            for qubit, since in (held for i in op.inputs for held in held_since[i].items()):
                if owner(qubit) not in op.nodes:
                    waiting[qubit] = since
                elif since < op.start:
                    bookings.append((qubit, since, op.start))
            held_since.append(waiting | dict.fromkeys(op.holds, op.end))
        bookings += [(qubit, since, self.span) for qubit, since in held_since[-1].items() if since < self.span]
        return tuple(bookings)

    def labelled_bookings(self) -> list[tuple[str, int, int, str]]:
        """Each qubit's bookings, for drawing, with their kind: an operation's, "window" or "hold"."""
        if self.window:
            kept = (*self.pairs[-1].values(), *self._packet_storage)
            holds = [(qubit, self.latency, self.span, "hold") for qubit in kept if self.hold]
            return [(qubit, 0, self.latency, "window") for qubit, _, _ in self.qubit_bookings] + holds
        kinds = {(qubit, op.start, op.end): op.kind for op in self.ops for qubit in op.uses}
        return [(*booking, kinds.get(booking, "hold")) for booking in self.qubit_bookings]

    def bookings(self, topology: Topology) -> list[Booking]:
        """Everything that one instance takes: qubits, processors, analysers, and the end nodes during `hold`."""
        if self.window:
            return [*self._window_bookings(topology), *self.analyser_bookings]
        bookings = [*self.qubit_bookings, *self.analyser_bookings]
        for op in self.ops:
            bookings += [(processor(n), op.start, op.end) for n in op.nodes if topology.node[n].hardware.exclusive]
        if self.hold:
            for name, kept in self.pairs[-1].items():
                node = topology.node[name]
                idle = [qubit for qubit in node.comm if qubit != kept] + [processor(name)] * node.hardware.exclusive
                bookings += [(resource, self.ready, self.span) for resource in idle]
        return bookings

    @property
    def _packet_storage(self) -> tuple[str, ...]:
        return self.packet.storage if self.packet else ()

    def _window_end(self, node: str) -> int:
        """The ends stay booked while the last pair may be in its hold."""
        return self.span if node in self.pairs[-1] else self.latency

    def _window_bookings(self, topology: Topology) -> list[Booking]:
        taken = {qubit: None for qubit, _, _ in self.qubit_bookings}
        for node in (topology.node[name] for name in self.nodes):
            # No other demand may attempt where that would dephase a stored pair, or disturb a hold.
            stores = node.hardware.dephasing_attempts and not taken.keys().isdisjoint(node.storage)
            if stores or (self.hold and node.name in self.pairs[-1]):
                taken |= dict.fromkeys(node.comm)
            if node.hardware.exclusive:
                taken[processor(node.name)] = None
        return [(resource, 0, self._window_end(owner(resource))) for resource in taken]

    def on_qubits(self, renamed: Mapping[str, str]) -> "Protocol":
        """The same protocol on other qubits or analysers. Exchanging those of one kind and place keeps its fidelity."""

        def rename(qubits: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(renamed.get(qubit, qubit) for qubit in qubits)

        def moved(op: Operation) -> Operation:
            analyser = op.analyser and renamed.get(op.analyser, op.analyser)
            return replace(op, uses=rename(op.uses), holds=rename(op.holds), analyser=analyser)

        packet = self.packet and replace(self.packet, storage=rename(self.packet.storage))
        return replace(self, ops=tuple(map(moved, self.ops)), packet=packet)
