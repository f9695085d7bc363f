"""Finding starts and qubits for the instances of one flow, among the flows that are there."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence
from functools import partial
from operator import itemgetter

from qnet.model import Flow, Instance

from ..resources import slot_masks
from ..resources.cycles import contracted
from ..resources.footprints import Pool, ProtocolFootprint, Renaming
from ..resources.occupancy import Occupancy
from .qubits import pick, stride

_OPEN = ord("1")
_START = itemgetter(0)


class FreeStarts:
    """Where one instance of a protocol could start, in a flow of this cycle. Slots count from `origin`.

    Until `widen` is called, only the protocol's own qubits count: a flow of equal instances is less to check and send.
    """

    def __init__(self, occupancy: Occupancy, footprint: ProtocolFootprint, cycle: int, origin: int) -> None:
        self.footprint = footprint
        self.cycle = cycle
        self.origin = origin
        self.contested: list[Pool] = []  # where an instance may have to pick other qubits
        self._occupancy = occupancy
        self._blocked: dict[tuple[str, str], int] = {}
        self._unpooled = self._without(slot_masks.ones(cycle), (pool[0] for pool in footprint.pools if len(pool) == 1))
        self.starts = self._without(
            self._unpooled, (r for p, roles in footprint.pools.items() if len(p) > 1 for r in roles)
        )

    def widen(self) -> bool:
        """Allow any qubits, and say whether that adds starts.

        At such a start each role has a free qubit, but two roles may count on the same one. `Placer` checks that.
        """
        before, self.starts = self.starts, self._unpooled
        for pool, roles in self.footprint.pools.items():
            for role in roles if len(pool) > 1 and self.starts != before else ():
                if blocked := self.blocked(role, role) & self.starts:
                    if pool not in self.contested:
                        self.contested.append(pool)
                    for qubit in pool:
                        blocked = blocked and blocked & self.blocked(role, qubit)
                    self.starts ^= blocked
        return self.starts != before

    def _without(self, starts: int, roles: Iterable[str]) -> int:
        for role in roles:
            starts = starts and starts & ~self.blocked(role, role)
        return starts

    def blocked(self, role: str, resource: str) -> int:
        """The starts at which `resource` cannot do what the protocol has `role` do."""
        blocked = self._blocked.get((role, resource))
        if blocked is None:
            if blocked := self._occupancy.busy(resource, self.cycle):
                busy = slot_masks.rotate(blocked, self.origin, self.cycle)
                blocked = slot_masks.overlapping(
                    busy | (busy & slot_masks.ones(self.footprint.span)) << self.cycle, self.footprint.runs[role]
                )
            self._blocked[role, resource] = blocked
        return blocked


class Placer:
    """One attempt at a flow. Its instances may overlap each other and the end of the cycle."""

    def __init__(self, free: FreeStarts) -> None:
        self._free = free
        self._footprint = free.footprint
        self._open = bytearray(f"{free.starts:0{free.cycle}b}", "ascii")[::-1]
        self._placed: list[tuple[int, dict[str, str]]] = []  # with the role that each stand-in plays
        self.instances: list[Instance] = []

    def take(self, first: int, end: int, aim: int) -> int | None:
        """Add an instance that starts in this range, as near to `aim` as there is room."""
        first, end = max(first, 0), min(end, self._free.cycle)
        above = below = max(first, min(aim, end))
        failures = 0
        while True:
            later = self._open.find(_OPEN, above, end)
            earlier = -1 if later == aim else self._open.rfind(_OPEN, first, max(below, 0))
            if later < 0 and earlier < 0:
                return None
            start = later if earlier < 0 or 0 <= later - aim <= aim - earlier else earlier
            if (renaming := self._qubits(start)) is not None:
                self._book(start, renaming)
                return start
            failures += 1
            step = stride(failures)
            above, below = (start + step, below) if start == later else (above, start - step + 1)

    def flow(self, demand: str, first_slot: int) -> Flow:
        instances = tuple(sorted(self.instances, key=lambda instance: instance.start))
        return contracted(Flow(demand, self._free.cycle, instances, first_slot))

    def _qubits(self, start: int) -> Renaming | None:
        footprint, placed = self._footprint, self._placed
        near = placed[
            bisect_left(placed, start - footprint.span + 1, key=_START) : bisect_left(
                placed, start + footprint.span, key=_START
            )
        ]
        pools = footprint.pools if near else self._free.contested
        return pick(footprint, pools, partial(self._is_free, start, near))

    def _is_free(self, start: int, near: Sequence[tuple[int, dict[str, str]]], role: str, qubit: str) -> bool:
        if self._free.blocked(role, qubit) >> start & 1:
            return False
        patterns = self._footprint.patterns
        for other, roles in near:
            theirs = patterns.get(roles.get(qubit, qubit), 0)
            if patterns[role] & (theirs << other - start if other > start else theirs >> start - other):
                return False
        return True

    def _book(self, start: int, renaming: Renaming) -> None:
        cycle = self._free.cycle
        roles = {role: "" for role, _ in renaming} | {qubit: role for role, qubit in renaming}
        for copy in (start - cycle, start, start + cycle):
            if -self._footprint.extent < copy < cycle + self._footprint.extent:
                insort(self._placed, (copy, roles), key=_START)
                for low, high in self._footprint.clashing_gaps:
                    self._close(copy + low, copy + high)
                    self._close(copy - high + 1, copy - low + 1)
        self.instances.append(Instance((start + self._free.origin) % cycle, self._footprint.variant(renaming)))

    def _close(self, first: int, end: int) -> None:
        first, end = max(first, 0), min(end, self._free.cycle)
        if first < end:
            self._open[first:end] = bytes(end - first)
