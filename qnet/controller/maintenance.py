"""Downtime that the controller knows ahead: announced maintenance, and calibrations that are long or rare.

Schedules change only at boundaries. So a node or link is *closed*, which means that plans leave its links out, from
the last boundary after which an instance could run into the downtime. It opens again at the first boundary at or after
the downtime's end.
"""

from collections.abc import Iterable
from dataclasses import replace

from msgspec import Struct

from qnet.model import Fault, Flow, Schedule, Topology
from qnet.planning.resources.cycles import starts_between
from qnet.wire.timing import Timing, nanoseconds


class Downtime(Struct, frozen=True, order=True):
    """The slots from `first` up to `end`, in which a node or a link cannot be used."""

    first: int
    end: int
    about: tuple[str, ...]  # a node, or the ends of a link
    calibration: bool = False

    def covers(self, a: str, b: str) -> bool:
        """Whether it takes the link between these nodes down."""
        return {a, b}.issuperset(self.about)

    def touches(self, flow: Flow) -> bool:
        protocols = {id(instance.protocol): instance.protocol for instance in flow.instances}.values()
        return any(op.kind == "link" and self.covers(*op.nodes) for protocol in protocols for op in protocol.ops)

    def described(self, slot: float) -> str:
        what = self.about[0] if len(self.about) == 1 else f"link {'–'.join(self.about)}"
        times = f"from {self.first * slot:.10g} s to {self.end * slot:.10g} s"
        return f"{what} {'calibrates' if self.calibration else 'is down'} {times}"


def to_close(upcoming: Iterable[Downtime], schedule: Schedule, switch_slot: int, next_switch: int) -> set[Downtime]:
    """The downtimes that cannot wait for the next switch, if this schedule holds between these two."""
    longest = max((i.protocol.span for flow in schedule.flows.values() for i in flow.instances), default=0)

    def is_run_into(downtime: Downtime) -> bool:
        return any(
            starts_between(flow, i.start, max(switch_slot, downtime.first - i.protocol.span + 1), next_switch)
            for flow in schedule.flows.values()
            if downtime.touches(flow)
            for i in flow.instances
        )

    return {d for d in upcoming if d.first < next_switch or (d.first < next_switch + longest and is_run_into(d))}


def without(topology: Topology, closed: Iterable[Downtime]) -> Topology:
    links = tuple(link for link in topology.links if not any(each.covers(link.a, link.b) for each in closed))
    return topology if len(links) == len(topology.links) else replace(topology, links=links)


class MaintenanceCalendar:
    def __init__(self, timing: Timing, slot: float, closed: Iterable[Downtime]) -> None:
        self._timing, self._slot = timing, slot
        self.closed = frozenset(closed)
        # A controller that has just started believes what its stored epoch was planned around, until it is told more.
        self._announced = [downtime for downtime in self.closed if not downtime.calibration]

    def announce(self, maintenance: Iterable[Fault]) -> None:
        """All the maintenance that is under way or to come. What is no longer listed has been cancelled."""
        slot, self._announced = self._timing.slot, []
        for each in maintenance:
            begins = nanoseconds(each.at)
            ends = begins + nanoseconds(each.duration or 0)
            self._announced.append(Downtime(begins // slot, -(-ends // slot), each.link or (each.node or "",)))

    def upcoming(self, topology: Topology, switch_slot: int) -> list[Downtime]:
        """The downtimes that end after this slot. Of a node's calibrations, only the next."""
        lag = -(-self._timing.patience // self._timing.slot)  # a free-running node may learn of the end this late
        downtimes = [downtime for downtime in self._announced if downtime.end + lag > switch_slot]
        for node in topology.nodes:
            if node.calibration and node.calibration.maintenance:
                period, first, length = node.calibration.in_slots(self._slot)
                first += ((switch_slot - first - length) // period + 1) * period
                downtimes.append(Downtime(first, first + length, (node.name,), calibration=True))
        return downtimes
