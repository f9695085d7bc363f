"""What the controller asks of the planner for one switch. It may run on another thread, so it shares no state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from qnet.model import Booking, Demand, Schedule, Topology
from qnet.planning import Plan, Planner
from qnet.planning.reconfiguration.restoration import FormerFlow

from .maintenance import Downtime, to_close, without


@dataclass(frozen=True)
class Planned:
    """A plan, and the downtime that it keeps clear of."""

    plan: Plan
    topology: Topology  # without the links that are closed
    closed: frozenset[Downtime]
    in_the_way: dict[str, list[Downtime]]  # of each refused demand that would have a flow if nothing were closed


@dataclass(frozen=True)
class PlanJob:
    """The state of the network and of the schedule, and the demands to plan for."""

    topology: Topology
    demands: tuple[Demand, ...]
    previous: Schedule
    planned_on: Topology
    draining: tuple[Booking, ...]
    former_flows: Mapping[str, FormerFlow]
    switch_slot: int
    next_switch: int
    upcoming: tuple[Downtime, ...]
    closed: frozenset[Downtime]

    def run(self, planner: Planner) -> Planned:
        closed = self.closed
        while True:  # a new flow may have instances so long that they reach a downtime which the old flows did not
            topology = _open_part(self.topology, closed) if closed else self.topology
            plan = self._plan(planner, topology)
            reached = to_close(self.upcoming, plan.schedule, self.switch_slot, self.next_switch)
            if reached <= closed:
                break
            closed |= reached
        in_the_way = {}
        if plan.refusals and topology is not self.topology:
            unhindered = self._plan(planner, self.topology)
            for demand in (demand for demand, refusal in plan.refusals.items() if refusal.cause != "preempted"):
                if flow := unhindered.schedule.flows.get(demand):
                    in_the_way[demand] = sorted([each for each in closed if each.touches(flow)] or closed)
                else:
                    plan.refusals[demand] = unhindered.refusals[demand]  # the cause that will outlast the downtime
        return Planned(plan, topology, closed, in_the_way)

    def _plan(self, planner: Planner, topology: Topology) -> Plan:
        return planner.plan(
            topology,
            self.demands,
            self.previous,
            self.switch_slot,
            planned_on=self.planned_on,
            draining=self.draining,
            homes=self.former_flows,
        )


_open_part = lru_cache(maxsize=1)(without)  # the planner's caches last for as long as it gets the same object
