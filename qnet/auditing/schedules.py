"""The schedules that the controller committed: each demand's flows, and when their instances run."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from math import lcm
from typing import NamedTuple

from msgspec import Struct

from qnet.model import Protocol
from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.events import Committed, PackedFlow
from qnet.wire.timing import NEVER, SECOND


class Epoch(NamedTuple):
    number: int
    slot: int  # the first in which it is in force
    cycle: int


class ScheduledInstance(Struct, gc=False):
    """One run of a protocol. Times are nanoseconds."""

    flow: "ScheduledFlow"
    protocol: Protocol
    start: int  # its first slot
    opens: int
    due: int  # when its pair is handed over, or its window closes


class ScheduledFlow:
    """A flow from the epoch that placed it until the one that moved or removed it."""

    def __init__(self, packed: PackedFlow, source: str, since: int, committed: int, slot: int) -> None:
        self.packed, self.demand, self.epoch, self.cycle = packed, packed.demand, packed.epoch, packed.cycle
        self.protocols = dict(sorted({s: p for p, starts in packed.instances for s in starts}.items()))
        self.committed = committed  # when, in nanoseconds
        self.since = since  # the slot of its epoch
        self.first = max(since, packed.first_slot)  # instances start from this slot,
        self.until = NEVER  # and before this one
        self.retired_in = NEVER  # the epoch that moved or removed it
        protocol = packed.instances[0][0]
        self.window = protocol.window or None
        self.route = protocol.path[::-1] if protocol.path[-1] == source else protocol.path
        self.links = frozenset(map(frozenset, pairwise(self.route)))
        self.longest = slot * max(protocol.ready for protocol, _ in packed.instances)  # instance, in nanoseconds
        flow = packed.unpack()
        self.fidelity, self.success_probability = flow.fidelity, flow.success_probability
        # That of each of its pairs, if they are all alike.
        alike = not self.window and all(each.fidelity == self.fidelity for each, _ in packed.instances)
        self.sole_fidelity = self.fidelity if alike else None
        self.instance_rate = len(flow.instances) / (self.cycle * (slot / SECOND))
        self.pairs_per_instance = flow.expected_pairs
        self.pair_rate = self.instance_rate * self.pairs_per_instance  # on average, as planned
        self.slot = slot

    def start_of(self, pair: int) -> int:
        """The first slot of the instance that a pair's id belongs to."""
        return pair // ROUNDS_PER_WINDOW if self.window else pair

    def instance(self, start: int) -> ScheduledInstance | None:
        protocol = self.protocols.get(start % self.cycle)
        if protocol is None:
            return None
        return ScheduledInstance(self, protocol, start, start * self.slot, (start + protocol.ready) * self.slot)

    def instances(self, first: int, until: int) -> Iterator[ScheduledInstance]:
        """Those that start from one slot and before another, in order, whether or not the flow is in force then."""
        for base in range(first - first % self.cycle, until, self.cycle):
            for offset, protocol in self.protocols.items():
                if (start := base + offset) >= until:
                    return
                if start >= first:
                    yield ScheduledInstance(
                        self, protocol, start, start * self.slot, (start + protocol.ready) * self.slot
                    )

    def due_between(self, first: int, until: int, since: int, by: int) -> Iterator[tuple[Protocol, int]]:
        """Each protocol, and how many of its instances start in the slots `first` to `until` and are due in a span.

        The span is in nanoseconds, and includes both of its ends.
        """
        for start, protocol in self.protocols.items():
            low = max(first, -(-since // self.slot) - protocol.ready)
            high = min(until - 1, by // self.slot - protocol.ready)
            yield protocol, max(0, (high - start) // self.cycle - (low - 1 - start) // self.cycle)

    def planned_pairs(self, first: int, until: int, since: int, by: int) -> float:
        """The mean number of pairs of the instances that `due_between` counts."""
        return sum(protocol.expected_pairs * count for protocol, count in self.due_between(first, until, since, by))


class Schedules:
    """Every epoch and every flow of a run."""

    def __init__(self, slot: int) -> None:
        self.slot = slot  # in nanoseconds
        self.epochs = [Epoch(0, 0, 1)]
        self.placed: dict[tuple[str, int], ScheduledFlow] = {}  # by demand and epoch, in order
        self.flows: dict[str, list[ScheduledFlow]] = {}  # by demand, in order
        self.current: dict[str, ScheduledFlow] = {}  # those of the latest epoch
        self.epoch = self.epoch_slot = 0  # the number and the first slot of the latest epoch
        self._slots = [0]

    def epoch_at(self, slot: int) -> int:
        return self.epochs[bisect_right(self._slots, slot) - 1].number

    def latest(self) -> Committed:
        """The latest schedule with all its flows, as a controller that starts would repeat it."""
        flows = tuple(flow.packed for flow in self.current.values())
        return Committed(self.epoch, self.epoch_slot, lcm(*(flow.cycle for flow in flows)), flows, restored=True)

    def is_next(self, event: Committed) -> bool:
        """A controller that starts repeats the latest epoch. Any other must have a higher number."""
        return event.epoch > self.epoch or (event.epoch == self.epoch and event.restored)

    def commit(self, event: Committed, sources: dict[str, str], time: int) -> list[str]:
        """Take the next epoch, given its demands' sources. Return the demands whose flows it changes."""
        if event.epoch > self.epoch:
            self.epochs.append(Epoch(event.epoch, event.slot, event.cycle))
            self._slots.append(event.slot)
            self.epoch, self.epoch_slot = event.epoch, event.slot
        listed, changed = {flow.demand: flow.epoch for flow in event.flows}, {}
        for demand in list(self.current) if event.restored else (*event.removed, *listed):
            if demand in self.current and listed.get(demand) != self.current[demand].epoch:
                flow = changed[demand] = self.current.pop(demand)
                flow.retired_in, flow.until = event.epoch, event.slot
        for packed in event.flows:
            demand = packed.demand
            if demand not in self.current and any(starts for _, starts in packed.instances):
                flow = changed[demand] = ScheduledFlow(packed, sources.get(demand, ""), event.slot, time, self.slot)
                self.current[demand] = self.placed[demand, packed.epoch] = flow
                self.flows.setdefault(demand, []).append(flow)
        return list(changed)

    def start_of(self, demand: str, pair: int) -> int:
        """The first slot of the instance that a pair's id belongs to."""
        flows = self.flows.get(demand)
        return flows[-1].start_of(pair) if flows else pair

    def instance_of(self, demand: str, pair: int, epoch: int | None = None) -> ScheduledInstance | None:
        """The instance that a pair's id belongs to. A node that has missed an epoch still runs an earlier flow."""
        start = self.start_of(demand, pair)
        if epoch is not None and (flow := self.placed.get((demand, epoch))):
            return flow.instance(start)
        return self.instance_at(demand, start)

    def instance_at(self, demand: str, start: int) -> ScheduledInstance | None:
        for flow in reversed(self.flows.get(demand, ())):
            if flow.first <= start and (instance := flow.instance(start)):
                return instance
        return None
