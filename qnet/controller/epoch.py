"""One schedule with its number, split by node, and as it is stored."""

from dataclasses import dataclass, field

from msgspec import Struct

from qnet.model import Booking, Schedule, Topology
from qnet.planning.reconfiguration.restoration import FormerFlow
from qnet.wire.events import Committed, PackedFlow
from qnet.wire.messages import Register
from qnet.wire.parts import Part

from .maintenance import Downtime
from .plan_job import Planned
from .registry import topology_of
from .split import split
from .stored_state import StoredState

_FORMER_FLOW = "home"  # the kind of key under which one is stored


class _StoredEpoch(Struct):
    """An epoch without its flows, which are stored one by one."""

    number: int
    follows: int
    slot: int
    cycle: int
    draining: tuple[Booking, ...]
    closed: tuple[Downtime, ...] = ()


class _StoredFormerFlow(Struct):
    flow: PackedFlow
    planned_on: Topology


@dataclass
class Epoch:
    """A numbered schedule, which holds from its first slot until the next epoch's."""

    schedule: Schedule
    number: int = 0
    follows: int = 0  # the number of the epoch before it
    slot: int = 0  # the slot in which it begins
    draining: tuple[Booking, ...] = ()  # what instances of earlier epochs still hold after that slot
    reports: dict[str, Register] = field(default_factory=dict)  # the network that it was planned on
    topology: Topology = field(default_factory=lambda: Topology((), ()))
    flows: dict[str, PackedFlow] = field(default_factory=dict)
    parts: dict[str, dict[str, Part]] = field(default_factory=dict)  # by node, then by demand
    former_flows: dict[str, FormerFlow] = field(default_factory=dict)
    closed: tuple[Downtime, ...] = ()  # the downtimes that it was planned around

    @classmethod
    def restore(cls, state: StoredState, slot: float) -> "Epoch":
        head = dict(state.read("epoch", _StoredEpoch)).get("")
        if head is None:
            return cls(Schedule(slot))
        flows = dict(state.read("flow", PackedFlow))
        schedule = Schedule(slot, head.cycle, {demand: flow.unpack() for demand, flow in flows.items()})
        reports = dict(state.read("planned", Register))
        epoch = cls(schedule, head.number, head.follows, head.slot, head.draining, reports, topology_of(reports), flows)
        epoch.closed = head.closed
        epoch.former_flows = {
            demand: FormerFlow(former.flow.unpack(), former.planned_on)
            for demand, former in state.read(_FORMER_FLOW, _StoredFormerFlow)
        }
        for flow in flows.values():
            epoch._add_parts(flow)
        return epoch

    def differences(self, schedule: Schedule) -> tuple[list[str], list[str]]:
        """The demands whose flow is new or moved in that schedule, and those whose flow here ends or moves."""
        ours, theirs = self.schedule.flows, schedule.flows
        same = {d for d, flow in theirs.items() if flow is ours.get(d) or flow == ours.get(d)}
        return [d for d in theirs if d not in same], sorted(d for d in ours if d not in same)

    def successor(self, planned: Planned, number: int, slot: int, reports: dict[str, Register]) -> "Epoch":
        plan, topology, schedule = planned.plan, planned.topology, planned.plan.schedule
        placed, retired = self.differences(schedule)
        epoch = Epoch(schedule, number, self.number, slot, plan.draining, reports, topology, dict(self.flows))
        epoch.former_flows, epoch.closed = plan.homes, tuple(sorted(planned.closed))
        epoch.parts = {node: dict(parts) for node, parts in self.parts.items()}
        for demand in retired:
            for node in self.nodes_of(demand):
                del epoch.parts[node][demand]
            del epoch.flows[demand]
        for demand in placed:
            epoch.flows[demand] = PackedFlow.pack(schedule.flows[demand], number)
            epoch._add_parts(epoch.flows[demand])
        return epoch

    def nodes_of(self, demand: str) -> set[str]:
        return {node for protocol, _ in self.flows[demand].instances for node in protocol.nodes}

    def store(self, state: StoredState, before: "Epoch") -> Committed:
        """Write what differs from the epoch before, and return it as an event."""
        placed = tuple(flow for flow in self.flows.values() if flow.epoch == self.number)
        removed = tuple(sorted(demand for demand in before.flows if demand not in self.flows))
        head = _StoredEpoch(self.number, self.follows, self.slot, self.schedule.cycle, self.draining, self.closed)
        state.put("epoch", "", head)
        for demand in (*removed, *(flow.demand for flow in placed)):
            state.put("flow", demand, self.flows.get(demand))
        for demand in sorted(self.former_flows.keys() ^ before.former_flows.keys()):
            former = self.former_flows.get(demand)
            stored = former and _StoredFormerFlow(PackedFlow.pack(former.flow, self.number), former.planned_on)
            state.put(_FORMER_FLOW, demand, stored)
        if self.reports is not before.reports:
            for name in {**before.reports, **self.reports}:
                if self.reports.get(name) != before.reports.get(name):
                    state.put("planned", name, self.reports.get(name))
        return Committed(self.number, self.slot, self.schedule.cycle, placed, removed)

    def _add_parts(self, flow: PackedFlow) -> None:
        for node, part in split(flow, self.topology, self.schedule.slot).items():
            self.parts.setdefault(node, {})[flow.demand] = part
