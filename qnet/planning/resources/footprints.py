"""Which slots of which qubits, processors and analysers a protocol takes, and a flow."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from qnet.model import Booking, Flow, Protocol, Topology, owner
from qnet.model.protocol import analysers_of

from ..cache import AgingCache
from . import slot_masks

Pool = tuple[str, ...]  # resources that can stand in for each other
Renaming = tuple[tuple[str, str], ...]  # each qubit that a protocol names, with the one that takes its place

_VARIANTS_KEPT = 512


def patterns_of(bookings: Iterable[Booking]) -> dict[str, int]:
    """Each resource's booked slots, as a mask."""
    patterns: dict[str, int] = {}
    for resource, start, end in bookings:
        patterns[resource] = patterns.get(resource, 0) | (1 << end) - (1 << start)
    return patterns


class ProtocolFootprint:
    """What one instance of a protocol takes, if it starts in slot 0."""

    def __init__(self, protocol: Protocol, topology: Topology) -> None:
        self.protocol = protocol
        self.span = protocol.span
        self.extent = max(protocol.span, protocol.spacing)  # no cycle can be shorter
        self.bookings = protocol.bookings(topology)
        self._topology = topology
        self._variants: dict[Renaming, Protocol] = {}

    @cached_property
    def patterns(self) -> dict[str, int]:
        return patterns_of(self.bookings)

    @cached_property
    def runs(self) -> dict[str, list[slot_masks.SlotRange]]:
        return {resource: slot_masks.runs(pattern) for resource, pattern in self.patterns.items()}

    @cached_property
    def slots(self) -> dict[str, int]:
        slots: dict[str, int] = {}
        for resource, start, end in self.bookings:
            slots[resource] = slots.get(resource, 0) + end - start
        return slots

    @cached_property
    def pools(self) -> dict[Pool, list[str]]:
        """The resources in use, under the pool that an instance may pick each from."""
        pools: dict[Pool, list[str]] = {}
        for resource in self.slots:
            node, station = self._topology.node.get(owner(resource)), self._topology.stations.get(owner(resource))
            kinds = (node.comm, node.storage) if node else (analysers_of(station),) if station else ()
            pools.setdefault(next((kind for kind in kinds if resource in kind), (resource,)), []).append(resource)
        return pools

    @cached_property
    def work(self) -> dict[Pool, int]:
        """The slots that one instance takes of each pool."""
        return {pool: sum(self.slots[resource] for resource in used) for pool, used in self.pools.items()}

    @cached_property
    def clashing_gaps(self) -> list[slot_masks.SlotRange]:
        """The distances at which two instances collide whichever qubits they pick."""
        # Adaptive windows of one flow never overlap, so that its pair ids rise, and they keep its separation.
        gaps = slot_masks.ones(self.protocol.spacing)
        for pool in self.pools:
            if len(pool) == 1:
                gaps |= slot_masks.overlapping(self.patterns[pool[0]], self.runs[pool[0]])
        return slot_masks.runs(gaps)

    def variant(self, renaming: Renaming) -> Protocol:
        if not renaming:
            return self.protocol
        if renaming not in self._variants:
            if len(self._variants) >= _VARIANTS_KEPT:
                self._variants.clear()
            self._variants[renaming] = self.protocol.on_qubits(dict(renaming))
        return self._variants[renaming]


@dataclass(frozen=True)
class FlowFootprint:
    """What a flow takes over one of its cycles."""

    flow: Flow
    masks: dict[str, int]
    doubled: tuple[str, ...]  # resources that the flow itself books twice in some slot


class Footprints:
    """The footprints of protocols and flows on one topology, each worked out once."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._protocols: AgingCache[ProtocolFootprint] = AgingCache()
        self._flows: AgingCache[FlowFootprint] = AgingCache()

    def of(self, protocol: Protocol) -> ProtocolFootprint:
        return self._protocols.get(id(protocol), lambda: ProtocolFootprint(protocol, self.topology))

    def starts(self, flow: Flow) -> dict[ProtocolFootprint, list[int]]:
        starts: dict[int, tuple[Protocol, list[int]]] = {}
        for instance in flow.instances:
            starts.setdefault(id(instance.protocol), (instance.protocol, []))[1].append(instance.start)
        return {self.of(protocol): slots for protocol, slots in starts.values()}

    def footprint(self, flow: Flow) -> FlowFootprint:
        return self._flows.get(id(flow), lambda: self._footprint(flow))

    def age(self) -> None:
        self._protocols.age()
        self._flows.age()

    def _footprint(self, flow: Flow) -> FlowFootprint:
        # The masks are added as numbers. Where two bookings overlap, the addition carries, so the sum has fewer
        # bits set than slots were booked. That finds a flow's collisions with itself at no extra cost.
        sums: dict[str, int] = {}
        booked: dict[str, int] = {}
        for footprint, starts in self.starts(flow).items():
            at_starts = slot_masks.of_slots(starts, flow.cycle)
            for resource, start, end in footprint.bookings:
                sums[resource] = sums.get(resource, 0) + (at_starts << end) - (at_starts << start)
                booked[resource] = booked.get(resource, 0) + (end - start) * len(starts)
        masks = {resource: slot_masks.wrap(total, flow.cycle) for resource, total in sums.items()}
        return FlowFootprint(flow, masks, tuple(r for r, mask in masks.items() if mask.bit_count() != booked[r]))
