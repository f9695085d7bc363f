"""The pipeline: keep what stands, then route, search, provision and schedule each other demand, then verify."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from math import lcm

from qnet.errors import InputError
from qnet.model import Booking, Demand, Scenario, Schedule, Settings, Topology

from .admission import Admission, AdmissionPolicy
from .interfaces import ProtocolSearch, Router
from .limits.idle import IdleNetwork
from .provisioning.offers import Offers
from .reconfiguration.restoration import FormerFlow
from .reconfiguration.switch import in_flight
from .resources.board import Admitted, Scheduler
from .resources.footprints import Footprints
from .result import Plan
from .stages import Stages
from .verification.verifier import Verifier


class _TopologyCaches:
    """The caches that hold while the topology is the same object."""

    def __init__(self, topology: Topology, settings: Settings, offers: Offers, scheduler: Scheduler) -> None:
        self.footprints = Footprints(topology)
        self.verifier = Verifier(self.footprints, settings)
        self.offers = offers
        self.idle = IdleNetwork(self.footprints, settings, offers, scheduler)

    def age(self) -> None:
        self.footprints.age()
        self.verifier.age()
        self.offers.age()
        self.idle.age()


class Planner:
    """Plans again and again as demands and the network change. It holds caches, which never change a result.

    The functions that are given replace the stages that `settings` names. They must be pure functions.
    """

    def __init__(
        self,
        settings: Settings,
        router: Router | None = None,
        search: ProtocolSearch | None = None,
        scheduler: Scheduler | None = None,
        admission: AdmissionPolicy | None = None,
    ) -> None:
        self.settings = settings
        """How it plans."""
        self._stages = Stages(settings, router=router, protocols=search, scheduler=scheduler, admission=admission)
        self._cached: _TopologyCaches | None = None

    def plan(
        self,
        topology: Topology,
        demands: Iterable[Demand],
        previous: Schedule | None = None,
        switch_slot: int = 0,
        *,
        planned_on: Topology | None = None,
        draining: Iterable[Booking] = (),
        homes: Mapping[str, FormerFlow] | None = None,
    ) -> Plan:
        """Admit the demands by priority and then in order, in a schedule that can take over from `previous`.

        It takes over at `switch_slot`. `planned_on` is the topology that `previous` was planned on, if it is another.
        Pass that plan's `draining`, or an instance that outlasts two switches is forgotten at the second. Pass its
        `homes`, the flows that demands lost to faults or to preemption, or a suspended demand may not get its slots
        back.
        """
        began = time.perf_counter()
        demands = tuple(demands)
        by_id = {demand.id: demand for demand in demands}
        if len(by_id) < len(demands):
            raise InputError(f"two demands have the id {Counter(d.id for d in demands).most_common(1)[0][0]!r}")
        previous = previous or Schedule(self.settings.slot)
        if previous.slot != self.settings.slot:
            raise InputError(f"the previous schedule has slots of {previous.slot} s, not {self.settings.slot} s")
        caches = self._caches(topology)
        old_footprints = caches.footprints if planned_on is None or planned_on is topology else Footprints(planned_on)

        admission = Admission(
            policy=self._stages.admission,
            scheduler=self._stages.scheduler,
            offers=caches.offers,
            idle=caches.idle,
            verifier=caches.verifier,
            footprints=caches.footprints,
            settings=self.settings,
            previous=previous,
            old_footprints=old_footprints,
            switch_slot=switch_slot,
            draining=[booking for booking in draining if booking[2] > switch_slot],
        )
        standing = {
            demand.id: Admitted(demand, terms, running=True)
            for demand in demands
            if (flow := previous.flows.get(demand.id))
            and (terms := admission.terms_of(flow, demand, old_footprints.topology))
        }
        limited = {demand.id: demand for demand in demands if not demand.unlimited}
        unlimited = [demand for demand in demands if demand.unlimited]
        standing_unlimited = {demand.id: standing.pop(demand.id) for demand in unlimited if demand.id in standing}
        lost = (flow for name, flow in previous.flows.items() if name not in standing and name in limited)
        known = {name: flow for name, flow in (homes or {}).items() if name in limited}
        former = {flow.demand: FormerFlow.of(flow, old_footprints.topology) for flow in lost} | known
        result = admission.of(list(limited.values()), standing, former)
        if unlimited:
            result = admission.with_unlimited(result, unlimited, standing_unlimited)
        placed = {name: each.demand for name, each in result.board.admitted.items()}
        for name in sorted(result.gave_way):
            former[name] = FormerFlow.of(previous.flows[name], old_footprints.topology)
            del standing[name]

        flows = {name: result.board.flows[name] for name in by_id if name in result.board.flows}
        schedule = Schedule(self.settings.slot, lcm(*{flow.cycle for flow in flows.values()}), flows)
        moved = [previous.flows[name] for name in result.kept if flows[name] is not previous.flows[name]]
        held = result.held + in_flight(moved, old_footprints, switch_slot)
        with self._stages.blaming_scheduler():
            caches.verifier.check_schedule(schedule, placed)
            caches.verifier.check_switch(
                previous, schedule, switch_slot, [by_id[name] for name in standing], held, standing.keys() - result.kept
            )
        return Plan(
            demands=demands,
            schedule=schedule,
            refusals=admission.refusals(result, former),
            draining=tuple(sorted(set(held))),
            seconds=time.perf_counter() - began,
            homes=former if former.keys() - flows.keys() else {},
            fair_rates={
                name: each.min_rate for name, each in placed.items() if name not in limited and not each.unlimited
            },
        )

    def _caches(self, topology: Topology) -> _TopologyCaches:
        if self._cached is None or self._cached.footprints.topology is not topology:
            stages = self._stages
            offers = Offers(topology, self.settings, stages.router, stages.search, stages.built_in)
            self._cached = _TopologyCaches(topology, self.settings, offers, stages.scheduler)
        self._cached.age()
        return self._cached


def require_central(settings: Settings) -> None:
    if settings.distributed:
        raise InputError(
            'control: with "distributed" no schedule is planned and nothing is promised; run the scenario to see what '
            'it delivers, or set control = "central" to see what a controller would promise'
        )


def plan(
    scenario: Scenario,
    *,
    router: Router | None = None,
    search: ProtocolSearch | None = None,
    scheduler: Scheduler | None = None,
    admission: AdmissionPolicy | None = None,
) -> Plan:
    """Admit all of a scenario's demands in order, as if they ran at the same time."""
    require_central(scenario.settings)
    return Planner(scenario.settings, router, search, scheduler, admission).plan(scenario.topology, scenario.demands)
