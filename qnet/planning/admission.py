"""Which demands get a flow at one switch.

Standing flows stay. Demands that a fault has displaced are placed around them, and new demands last. A demand on a
detour can take the room of a suspended one, and would keep it when the network is whole again. So if a suspended demand
finds no room, those in its way go back to their former flows, if all of them get one and fewer demands are left out.

All of that is the order among demands of one priority; those of a higher one are placed first. With `preempt`, a demand
that still finds no room then takes it from standing demands of lower priority.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from qnet.model import Booking, Demand, Flow, Schedule, Settings, Topology

from .interfaces import Offer, Refusal
from .limits.idle import IdleNetwork
from .limits.shortfall import Shortfall
from .provisioning.offers import Offers
from .reconfiguration.preemption import barring_return, in_the_way, preempted, who_gives_way
from .reconfiguration.restoration import FormerFlow, resumed, who_must_return
from .reconfiguration.switch import in_flight, performs_as_planned
from .resources.board import Admitted, Board, Placement, Request, Scheduler
from .resources.footprints import Footprints
from .sharing import Sharing
from .verification.verifier import InvalidSchedule, Verifier

# The waiting demands in the order in which they are to be served. The board holds the flows that stand.
AdmissionPolicy = Callable[[Board, Sequence[Demand]], Sequence[Demand]]


def by_arrival(board: Board, waiting: Sequence[Demand]) -> Sequence[Demand]:
    return waiting


def lowest_rate_first(board: Board, waiting: Sequence[Demand]) -> Sequence[Demand]:
    return sorted(waiting, key=lambda demand: demand.min_rate)


ADMISSION_POLICIES: dict[str, AdmissionPolicy] = {"arrival": by_arrival, "lowest-rate": lowest_rate_first}


@dataclass
class AdmissionResult:
    """The flows that one way of admitting the demands gives, and the demands that it leaves out."""

    board: Board
    kept: Sequence[str]  # the demands whose flows run on through the switch
    held: list[Booking]  # by instances that are still running, of the other flows
    refused: dict[Demand, Refusal | tuple[Offer, ...]] = field(default_factory=dict)  # why, or offers without room
    no_room: set[tuple[Demand, bool]] = field(default_factory=set)  # an equal demand would find no room either
    refused_on: Board | None = None  # the board that had no room, if it is another
    gave_way: dict[str, Demand] = field(default_factory=dict)  # standing demands that lost their flow, and to whom


@dataclass(frozen=True)
class Admission:
    """The planner's stages and the state of the schedule, for one switch."""

    policy: AdmissionPolicy
    scheduler: Scheduler
    offers: Offers
    idle: IdleNetwork
    verifier: Verifier
    footprints: Footprints
    settings: Settings
    previous: Schedule
    old_footprints: Footprints
    switch_slot: int
    draining: Sequence[Booking]

    def of(
        self, demands: Sequence[Demand], standing: Mapping[str, Admitted], former: Mapping[str, FormerFlow]
    ) -> AdmissionResult:
        result = (self._keeping_room if self.settings.preempt else self._at_switch)(demands, standing, former)
        if self.previous.flows or former or not (self.switch_slot and result.board.calibration_periods):
            return result
        # What fits between calibrations can depend on where in their period the switch falls. So on an empty network
        # slot 0 decides, as it does for `qnet plan`. The flows from the switch are preferred: they begin sooner.
        decisive = replace(self, switch_slot=0, draining=())._at_switch(demands, {}, {})
        if decisive.refused.keys() != result.refused.keys():
            result = self._board_with(())
            for name, flow in decisive.board.flows.items():
                result.board.admit(decisive.board.admitted[name], [resumed(result.board, flow) or flow])
        result.refused, result.refused_on = decisive.refused, decisive.board
        return result

    def with_unlimited(
        self, result: AdmissionResult, demands: Sequence[Demand], standing: Mapping[str, Admitted]
    ) -> AdmissionResult:
        """Adds the demands with `rate = "max"`. Their `standing` flows stay only if nothing at all has changed."""
        others, before = result.board, self.previous.flows
        flows = others.flows | {name: before[name] for name in standing}
        if len(standing) == len(demands) and flows == before and self.old_footprints is self.footprints:
            unchanged = self._board_with([*others.admitted.values(), *standing.values()])
            return replace(unchanged, refused=result.refused, refused_on=others)
        board, sharing = others, Sharing(self.offers, self.scheduler, self.idle)
        for priority in sorted({demand.priority for demand in demands}, reverse=True):
            board = sharing.fill(board, [demand for demand in demands if demand.priority == priority])
        left_out = {demand: sharing.refusal(demand) for demand in demands if demand.id not in board.flows}
        return replace(result, board=board, refused=result.refused | left_out, refused_on=result.refused_on or others)

    def _at_switch(
        self, demands: Sequence[Demand], standing: Mapping[str, Admitted], former: Mapping[str, FormerFlow]
    ) -> AdmissionResult:
        result = self._board_with(standing.values())
        waiting: Sequence[Demand] = [demand for demand in demands if demand.id not in standing]
        waiting = waiting and self.policy(result.board, waiting)
        waiting = sorted(waiting, key=lambda d: (-d.priority, d.id not in former, d.id not in self.previous.flows))
        # New demands count as displaced if they go before one that is.
        displaced = waiting[: max((place + 1 for place, d in enumerate(waiting) if d.id in former), default=0)]
        self._place_displaced(result, displaced)
        if result.refused:
            # Changing flows leaves one uneven gap, so a running demand with a jitter bound stays where it is.
            free = (d for d in demands if d.id in former and (d.jitter is None or d.id not in standing))
            usable = {
                d.id: offer for d in free if (offer := self.terms_of(former[d.id].flow, d, former[d.id].planned_on))
            }
            other = self._restore_former_flows(
                displaced, standing, {name: former[name].flow for name in usable}, usable
            )
            if other and _leaves_out_less(other, result, standing):
                result = other
            # While another demand waits for its path to be mended, no flows are moved, for they could take its slots.
            if len(result.refused) == 1 or all(demand.id in usable for demand in result.refused):
                self._place(result, [demand for demand in result.refused if demand.id not in self.previous.flows])
        self._place(result, waiting[len(displaced) :])
        return result

    def _place_displaced(self, result: AdmissionResult, displaced: Sequence[Demand]) -> None:
        """A moved flow could take the slots that another of them waits for, so only the more urgent may move flows."""
        lowest = min((demand.priority for demand in displaced), default=0)
        for demand in displaced:
            self._place(result, [demand], may_move=demand.priority > lowest)

    def _keeping_room(
        self, demands: Sequence[Demand], standing: Mapping[str, Admitted], former: Mapping[str, FormerFlow]
    ) -> AdmissionResult:
        """Admission with preemption, which holds back the new demands that would bar a preempted one's return."""

        def place(board: Board, demand: Demand) -> bool:
            self._place(trial := AdmissionResult(board, (), []), [demand])
            return not trial.refused

        held_back: dict[Demand, Refusal] = {}
        while True:
            result = self._at_switch([d for d in demands if d not in held_back], standing, former)
            result = self._with_preemption(result, standing, former)
            lost = {name: each.flow for name, each in former.items()}
            lost |= {name: self.previous.flows[name] for name in result.gave_way}
            new = [each for name, each in result.board.admitted.items() if name not in standing and name not in lost]
            barring = barring_return(result.board, new, {d: lost[d.id] for d in result.refused if d.id in lost}, place)
            if barring is None:
                result.refused |= held_back
                return result
            held_back |= [barring]

    def _with_preemption(
        self, result: AdmissionResult, standing: Mapping[str, Admitted], former: Mapping[str, FormerFlow]
    ) -> AdmissionResult:
        def rank(demand: Demand) -> tuple[int, bool]:
            return demand.priority, demand.id in former or demand.id in standing

        tried: set[Demand] = set()
        while left := [d for d, found in result.refused.items() if d not in tried and not isinstance(found, Refusal)]:
            tried.add(urgent := max(left, key=rank))
            staying = {name: each for name, each in standing.items() if name not in result.gave_way}
            placed = (each.demand for name, each in result.board.admitted.items() if name not in staying)
            if roomier := self._making_room(result, urgent, [d for d in placed if rank(d) >= rank(urgent)], staying):
                everyone = [*(each.demand for each in result.board.admitted.values()), *result.refused]
                waiting = (demand for demand in everyone if demand.id not in roomier.board.flows)
                self._place(roomier, sorted(waiting, key=rank, reverse=True), may_move=False)
                result = roomier
        return result

    def _making_room(
        self, result: AdmissionResult, urgent: Demand, as_urgent: Sequence[Demand], standing: Mapping[str, Admitted]
    ) -> AdmissionResult | None:
        """A board with this demand and those that go before it, from which some standing demands are missing."""

        @cache
        def without(leaving: frozenset[Demand]) -> AdmissionResult:
            trial = self._board_with(each for each in standing.values() if each.demand not in leaving)
            self._place(trial, [*as_urgent, urgent])
            trial.gave_way = result.gave_way | {demand.id: urgent for demand in leaving}
            return trial

        offers = result.refused[urgent]
        assert not isinstance(offers, Refusal)
        candidates = in_the_way(result.board, urgent, offers, (each.demand for each in standing.values()))
        leaving = who_gives_way(candidates, lambda leaving: not without(leaving).refused)
        return without(leaving) if leaving else None

    def terms_of(self, flow: Flow, demand: Demand, planned_on: Topology) -> Offer | None:
        """The terms on which an earlier flow keeps the demand's promise in the network as it is now."""
        try:
            terms = self.verifier.check_flow(flow, demand)
        except InvalidSchedule:
            return None
        now = self.footprints.topology
        return terms if planned_on is now or performs_as_planned(flow, planned_on, now, self.settings) else None

    def refusals(self, result: AdmissionResult, former: Mapping[str, FormerFlow]) -> dict[str, Refusal]:
        if not result.refused:
            return {}
        shortfall = Shortfall(
            result.refused_on or result.board, self.scheduler, self.offers, self.idle, len(result.refused)
        )
        refusals = {}
        for demand, found in result.refused.items():
            displaced = self.settings.preempt and demand.id in former and not isinstance(found, Refusal)
            to_whom = result.gave_way.get(demand.id)
            refusal = preempted(result.board, demand, former[demand.id].flow, to_whom) if displaced else None
            refusals[demand.id] = refusal or shortfall.refusal(demand, found)
        return refusals

    def _restore_former_flows(
        self,
        displaced: Sequence[Demand],
        standing: Mapping[str, Admitted],
        former: Mapping[str, Flow],
        terms: Mapping[str, Offer],
    ) -> AdmissionResult | None:
        board = self._board_with(standing.values()).board
        returning = {name for demand in displaced for name in who_must_return(board, demand.id, former)}
        if not returning:
            return None
        result = self._board_with(admitted for name, admitted in standing.items() if name not in returning)
        everyone = [*(admitted.demand for admitted in standing.values()), *displaced]
        for demand in everyone:
            if demand.id in returning and (flow := resumed(result.board, former[demand.id])):
                result.board.admit(Admitted(demand, terms[demand.id], running=False), [flow])
        self._place_displaced(result, [demand for demand in everyone if demand.id not in result.board.flows])
        return result

    def _board_with(self, kept: Iterable[Admitted]) -> AdmissionResult:
        """A board with only these of the previous flows."""
        by_id = {admitted.demand.id: admitted for admitted in kept}
        ending = (flow for name, flow in self.previous.flows.items() if name not in by_id)
        held = [*self.draining, *in_flight(ending, self.old_footprints, self.switch_slot)]
        board = Board(self.footprints, self.settings, self.switch_slot, held)
        for name, admitted in by_id.items():
            board.admit(admitted, [self.previous.flows[name]])
        return AdmissionResult(board, list(by_id), held)

    def _place(self, result: AdmissionResult, demands: Iterable[Demand], *, may_move: bool = True) -> None:
        for demand in demands:
            found = result.refused[demand] = self.offers.of(demand)
            if (attempt := (self.offers.key(demand), may_move)) in result.no_room:
                continue
            request = None if isinstance(found, Refusal) else Request(demand, found, may_move)
            if placement := (request and self.scheduler(result.board, request)) or self._as_if_alone(
                result.board, demand
            ):
                result.board.admit(Admitted(demand, placement.offer, running=False), placement.flows)
                del result.refused[demand]
            else:
                result.no_room.add(attempt)

    def _as_if_alone(self, board: Board, demand: Demand) -> Placement | None:
        """The flow that `qnet capacity` found, for a demand that has a path to itself and asks for no more than that.

        Searches and schedulers are heuristics, which may refuse a rate below one that they admit. A user's own stage
        may refuse on purpose, so it is not overruled.
        """
        found = self.offers.of(demand)
        if isinstance(found, Refusal):
            hopeless = board.flows or found.cause not in ("rate", "jitter")
        else:
            hopeless = all(board.visitors(offer.protocol.places) for offer in found)
        if hopeless or not self.offers.built_in:
            return None
        if placement := self.idle.placement(demand):
            flow = placement.flows[0]
        elif (best := self.idle.max_rate(demand)) and best.value >= demand.min_rate:
            flow = best.flow
        else:
            return None
        started = resumed(board, replace(flow, demand=demand.id))
        terms = started and self.terms_of(started, demand, board.topology)
        return Placement(terms, [started]) if started and terms else None


def _leaves_out_less(one: AdmissionResult, other: AdmissionResult, standing: Mapping[str, Admitted]) -> bool:
    """Whether `one` serves a demand that `other` does not, at the cost only of waiting demands of lower priority."""
    gained, lost = other.refused.keys() - one.refused.keys(), one.refused.keys() - other.refused.keys()
    return any(all(d.id not in standing and d.priority < served.priority for d in lost) for served in gained)
