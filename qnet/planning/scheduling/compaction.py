"""Packing several flows at once, earliest deadline first, so that the free slots end up together.

Unlike the paper's EDF, an instance only has to start in its share, may run over the end of the cycle, and picks its
own qubits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from heapq import heapify, heappop, heappush

from qnet.model import Instance

from ..resources import slot_masks
from ..resources.footprints import ProtocolFootprint
from ..resources.occupancy import Occupancy
from .activities import clashes, unpooled
from .placer import FreeStarts
from .qubits import pick, stride


@dataclass(frozen=True)
class FlowToPack:
    """A protocol, and the slots within which each of its instances must start."""

    footprint: ProtocolFootprint
    shares: Sequence[slot_masks.SlotRange]  # one for each instance, counted from the origin; shorter than the cycle


class _Packing:
    """The slots taken so far. Masks cover two cycles, so that an instance can run over the end of the first."""

    def __init__(self, occupancy: Occupancy, footprints: Sequence[ProtocolFootprint], cycle: int, origin: int) -> None:
        self._occupancy = occupancy
        self._cycle = cycle
        self._origin = origin
        self._busy: dict[str, int] = {}
        self._closed: dict[ProtocolFootprint, int] = {}
        for footprint in footprints:
            free = FreeStarts(occupancy, footprint, cycle, origin)
            free.widen()
            self._closed[footprint] = self._twice(free.starts ^ slot_masks.ones(cycle))
        self._clashes = {
            footprint: [
                (other, self._twice(slot_masks.rotate(slot_masks.wrap(lags, cycle), other.span, cycle)))
                for other, lags in clashes(unpooled, footprint, footprints)
            ]
            for footprint in footprints
        }

    def first_open(self, footprint: ProtocolFootprint, first: int, end: int) -> int | None:
        found = ~(self._closed[footprint] >> first % self._cycle) & slot_masks.ones(max(0, end - first))
        return first + slot_masks.lowest(found) if found else None

    def book(self, footprint: ProtocolFootprint, start: int) -> Instance | None:
        cycle = self._cycle
        start %= cycle
        renaming = pick(footprint, footprint.pools, partial(self._is_free, footprint, start))
        if renaming is None:
            return None
        renamed = dict(renaming)
        for role in (role for pool, roles in footprint.pools.items() if len(pool) > 1 for role in roles):
            taken = footprint.patterns[role] << start
            self._busy[renamed.get(role, role)] |= taken | taken << cycle | taken >> cycle
        if footprint.protocol.window:  # the flow's other windows must keep their distance, even on other qubits
            spacing = footprint.protocol.spacing
            near = slot_masks.wrap(slot_masks.ones(2 * spacing - 1) << (start - spacing + 1) % cycle, cycle)
            self._closed[footprint] |= self._twice(near)
        for other, lags in self._clashes[footprint]:
            self._closed[other] |= lags << start | lags >> cycle - start
        return Instance((self._origin + start) % cycle, footprint.variant(renaming))

    def _is_free(self, footprint: ProtocolFootprint, start: int, role: str, qubit: str) -> bool:
        busy = self._busy.get(qubit)
        if busy is None:
            busy = slot_masks.rotate(self._occupancy.busy(qubit, self._cycle), self._origin, self._cycle)
            busy = self._busy[qubit] = self._twice(busy)
        return not busy >> start & footprint.patterns[role]

    def _twice(self, mask: int) -> int:
        return mask | mask << self._cycle


def compact(occupancy: Occupancy, flows: Sequence[FlowToPack], cycle: int, origin: int) -> list[list[Instance]] | None:
    """The instances of each flow, or None when one finds no start in its share."""
    packing = _Packing(occupancy, list(dict.fromkeys(flow.footprint for flow in flows)), cycle, origin)
    placed: list[list[Instance]] = [[] for _ in flows]
    queue = [(first, end, index, 0) for index, flow in enumerate(flows) for first, end in flow.shares]
    heapify(queue)
    while queue:
        now, end, index, failures = heappop(queue)
        start = packing.first_open(flows[index].footprint, now, end)
        if start is None:
            return None
        if start > now:
            heappush(queue, (start, end, index, failures))
        elif instance := packing.book(flows[index].footprint, start):
            placed[index].append(instance)
        else:
            heappush(queue, (start + stride(failures), end, index, failures + 1))
    return placed
