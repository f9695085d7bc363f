"""What the controller asks of the planner for one switch. It may run on another thread, so it shares no state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from qnet.model import Booking, Demand, Schedule, Topology
from qnet.planning import Plan, Planner, Refusal
from qnet.planning.reconfiguration.restoration import FormerFlow

from .maintenance import Downtime, to_close, without


@dataclass(frozen=True)
class Planned:
    """A plan, and the downtime that it keeps clear of."""

    plan: Plan
    topology: Topology  # without the links that are closed
    closed: frozenset[Downtime]
    # For each refused demand that would have a flow if nothing were closed.
    in_the_way: dict[str, list[Downtime]] = field(default_factory=dict)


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
        planned = self._around_downtime(planner, self.demands)
        if not planned.plan.refusals or planned.topology is self.topology:
            return planned
        unhindered = self._plan(planner, self.topology, self.demands)
        held_back: dict[str, Refusal] = {}
        while barring := self._barring_return(planned, unhindered):
            held_back |= barring
            planned = self._around_downtime(planner, [demand for demand in self.demands if demand.id not in held_back])
        refusals = planned.plan.refusals
        for demand in [demand for demand, refusal in refusals.items() if refusal.cause != "preempted"]:
            if flow := unhindered.schedule.flows.get(demand):
                closed = planned.closed
                planned.in_the_way[demand] = sorted([each for each in closed if each.touches(flow)] or closed)
            else:
                refusals[demand] = unhindered.refusals[demand]  # the cause that will outlast the downtime
        refusals |= held_back
        return planned

    def _around_downtime(self, planner: Planner, demands: Sequence[Demand]) -> Planned:
        closed = self.closed
        while True:  # a new flow may have instances so long that they reach a downtime which the old flows did not
            topology = _open_part(self.topology, closed) if closed else self.topology
            plan = self._plan(planner, topology, demands)
            reached = to_close(self.upcoming, plan.schedule, self.switch_slot, self.next_switch)
            if reached <= closed:
                return Planned(plan, topology, closed)
            closed |= reached

    def _barring_return(self, planned: Planned, unhindered: Plan) -> dict[str, Refusal]:
        """Refusals for new demands that fit only in a suspended one's room, and would outlast the downtime."""
        plan, had_flows = planned.plan, self.previous.flows.keys() | self.former_flows.keys()
        suspended = [name for name in plan.refusals if name in had_flows and name in unhindered.schedule.flows]
        over = min(each.end for each in planned.closed) * plan.schedule.slot
        refusal = Refusal("capacity", f"the room is kept for {', '.join(suspended[:3])} until the maintenance is over")
        return {
            demand.id: refusal
            for demand in (self.demands if suspended else ())
            if demand.id in plan.schedule.flows and demand.id in unhindered.refusals and demand.id not in had_flows
            if not demand.unlimited and (demand.stop is None or demand.stop > over)
        }

    def _plan(self, planner: Planner, topology: Topology, demands: Sequence[Demand]) -> Plan:
        return planner.plan(
            topology,
            demands,
            self.previous,
            self.switch_slot,
            planned_on=self.planned_on,
            draining=self.draining,
            homes=self.former_flows,
        )


_open_part = lru_cache(maxsize=1)(without)  # the planner's caches last for as long as it gets the same object
