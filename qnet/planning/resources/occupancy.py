"""The slots in which each qubit, processor and analyser is taken, by flows or by its node's calibration."""

from collections.abc import Iterable
from math import fsum, gcd, lcm

from qnet.model import Calibration, Topology, owner

from . import slot_masks
from .footprints import FlowFootprint, Pool


def _calibration(topology: Topology, resource: str) -> Calibration | None:
    node = topology.node.get(owner(resource))  # an analyser has none
    return node.cyclic_calibration if node else None


def calibrating(topology: Topology, resource: str, slot: float, cycle: int) -> int:
    """The slots of a cycle in which the resource's node ever calibrates, however long its period is."""
    if not (calibration := _calibration(topology, resource)):
        return 0
    period, first, length = calibration.in_slots(slot)
    common = gcd(period, cycle)
    return slot_masks.recycle(
        slot_masks.wrap(slot_masks.ones(min(length, common)) << first % common, common), common, cycle
    )


class Occupancy:
    """The taken slots of every resource.

    Each resource has its own cycle, the least common multiple of the cycles of the flows on it. That keeps the masks
    of little-used resources short.
    """

    def __init__(self, topology: Topology, slot: float) -> None:
        self._topology = topology
        self._slot = slot
        self._taken: dict[str, tuple[int, int]] = {}  # the cycle and the mask
        self._loads: dict[Pool, float] = {}

    def copy(self) -> "Occupancy":
        copy = Occupancy(self._topology, self._slot)
        copy._taken = self._taken.copy()
        return copy

    def add(self, footprint: FlowFootprint) -> list[str]:
        """Returns the resources that are now booked twice."""
        self._loads.clear()
        doubled, own = [], footprint.flow.cycle
        for resource, mask in footprint.masks.items():
            cycle, taken = self._taken.get(resource, (own, 0))
            if cycle != own:
                common = lcm(cycle, own)
                cycle, taken, mask = (
                    common,
                    slot_masks.recycle(taken, cycle, common),
                    slot_masks.recycle(mask, own, common),
                )
            if taken & mask:
                doubled.append(resource)
            self._taken[resource] = cycle, taken | mask
        return doubled

    def remove(self, footprint: FlowFootprint) -> None:
        self._loads.clear()
        for resource, mask in footprint.masks.items():
            cycle, taken = self._taken[resource]
            self._taken[resource] = cycle, taken ^ slot_masks.recycle(mask, footprint.flow.cycle, cycle)

    def meets(self, footprint: FlowFootprint) -> bool:
        """Whether the flow would collide with those that are here."""
        own = footprint.flow.cycle
        return any(
            mask & slot_masks.recycle(taken[1], taken[0], own)
            for resource, mask in footprint.masks.items()
            if (taken := self._taken.get(resource))
        )

    def busy(self, resource: str, cycle: int) -> int:
        """The slots that a flow with this cycle cannot have."""
        own, taken = self._taken.get(resource, (cycle, 0))
        return slot_masks.recycle(taken, own, cycle) | calibrating(self._topology, resource, self._slot, cycle)

    def cycle(self, resources: Iterable[str]) -> int:
        """After how many slots the flows on these resources repeat."""
        return lcm(*{self._taken[resource][0] for resource in resources if resource in self._taken})

    def load(self, pool: Pool) -> float:
        """The share of a pool's slots that is taken."""
        load = self._loads.get(pool)
        if load is None:
            taken = (self._taken[resource] for resource in pool if resource in self._taken)
            load = fsum(mask.bit_count() / cycle for cycle, mask in taken) / len(pool)
            if calibration := _calibration(self._topology, pool[0]):
                period, _, length = calibration.in_slots(self._slot)
                load += length / period
            self._loads[pool] = load
        return load
