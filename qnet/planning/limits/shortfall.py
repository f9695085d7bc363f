"""Why a demand was refused, and what it could ask for. Every rate that is named has been admitted in a trial."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, lcm

from qnet.model import Demand, owner
from qnet.text import plain_number

from ..interfaces import Offer, Refusal
from ..protocols.chain import along
from ..provisioning.offers import Offers
from ..provisioning.promise import STRETCH, attainable, too_fast, unit
from ..provisioning.windows import gaps_of
from ..resources.board import Board, Placement, Request, Scheduler
from ..resources.cycles import LONGEST_CYCLE, gap_variance, instances_in
from ..scheduling import SCHEDULERS
from .causes import Infidelity, bottlenecks, in_words
from .idle import IdleNetwork, at_rate, patient, placed, placed_at_rate
from .keys import key_in_the_way, loosened
from .slot import fidelity_within_reach, slot_advice, speedup_within_reach

_FINEST_STEP = 1 / 16  # the precision with which the rate that still fits is found
_MANY_REFUSALS = 10  # with more, that rate is only found to within a factor of two
_DOMINANT = 2  # a key is the bottleneck if this many times the highest rate is admitted without it
_LOOSER = (2, 5, 20, 100)  # jitter bounds that are tried, as multiples of the default
_TRY_ADAPTIVE = 'provision = "adaptive" usually allows more'
_SEE_CAPACITY = "(see qnet capacity)"
# A refusal names what one search reached. The climb to `IdleNetwork.best_fidelity` takes many, too long for admission.
_SEARCH_LONGER = "(qnet capacity searches longer, and may find more)"


class Shortfall:
    """Explains why each demand that is missing from a finished board was refused."""

    def __init__(self, board: Board, scheduler: Scheduler, offers: Offers, idle: IdleNetwork, refused: int) -> None:
        self._many = refused > _MANY_REFUSALS
        self._board = board
        self._idle = idle
        self._scheduler = scheduler
        self._offers = offers
        self._refusals: dict[Demand, Refusal] = {}
        self._tried: dict[tuple[Demand, bool, tuple[int, ...]], Placement | None] = {}
        self._admitted: dict[Demand, Placement | None] = {}
        self._remedies: dict[Demand, str | None] = {}

    def refusal(self, demand: Demand, found: Refusal | Sequence[Offer]) -> Refusal:
        """`found` is the refusal of the router or the search, or else the offers that the scheduler had no room for."""
        key = self._offers.key(demand)
        if key not in self._refusals:
            if not isinstance(found, Refusal):
                refusal = self._too_long(found) or self._jitter(demand, found) or self._no_room(demand, found)
            elif found.limit and found.cause in ("fidelity", "rate"):
                refusal = self._too_noisy(demand, found) if found.cause == "fidelity" else self._too_fast(demand, found)
            else:
                refusal = found
            said = refusal.cause in ("no_path", "capacity") or refusal.detail.startswith("too few qubits")
            if not said and (remedy := self._remedy(demand)):
                refusal = refusal.with_advice(remedy)
            elif refusal.cause == "rate" and self._board.settings.provision == "confidence":
                refusal = refusal.with_advice(_TRY_ADAPTIVE)
            self._refusals[key] = refusal
        return self._refusals[key]

    def _remedy(self, demand: Demand) -> str | None:
        """The key that keeps the demand out of even an idle network. With many refusals, finding it takes too long."""
        if demand not in self._remedies:
            wanted = not self._many and not self._idle.placement(demand)
            self._remedies[demand] = key_in_the_way(self._idle, demand) if wanted else None
        return self._remedies[demand]

    def _place(self, board: Board, demand: Demand, offers: Sequence[Offer], may_move: bool = False) -> Placement | None:
        return self._scheduler(board, Request(demand, offers, may_move)) if offers else None

    def _too_noisy(self, demand: Demand, refusal: Refusal) -> Refusal:
        if not (protocol := refusal.nearest) or demand.jitter is not None or demand.packet_size > 1:
            if not (placement := self._idle.placement(patient(demand, refusal.limit or 0.0))):
                bound = "" if demand.jitter is None else f" with jitter = {plain_number(demand.jitter, 6)}"
                return refusal.with_advice(f"the best that can be scheduled{bound} is lower {_SEE_CAPACITY}")
            protocol = protocol or placement.offer.protocol
        if demand.fidelity <= fidelity_within_reach(protocol, self._board.topology, self._board.settings.slot):
            refusal = refusal.with_advice(*self._slot_advice(patient(demand, demand.fidelity), "reaches the fidelity"))
        if not (worst := next(Infidelity(protocol, self._board).limits(), None)):
            return refusal
        place = "on" if worst.cause == "links" else "at"
        return refusal.with_advice(
            f"the most is lost to {worst.cause}, {place} {in_words(worst.where)} {_SEARCH_LONGER}"
        )

    def _too_fast(self, demand: Demand, refusal: Refusal) -> Refusal:
        """The search's limit counts only the nodes' time, and the scheduler may place less."""
        # With many refusals, the highest rate on an idle network takes too long to find, and would not fit anyway.
        if self._many and self._board.flows and refusal.limit:
            slower = at_rate(demand, refusal.limit)
            if not isinstance(offers := self._offers.of(slower), Refusal):
                detail = f"{plain_number(demand.min_rate, 6)} {unit(demand)} cannot be promised even on an idle network"
                advice = self._still_fitting(slower, offers), *self._bottleneck(demand, offers[0]), *refusal.advice
                return Refusal("rate", detail).with_advice(*advice)
        best = self._idle.max_rate(demand)
        if not best:
            bound = "" if demand.jitter is None else f" with jitter = {plain_number(demand.jitter, 6)}"
            detail = f"no rate can be scheduled at fidelity {demand.fidelity:.12g}{bound}, even on an idle network"
            return Refusal("rate", f"{detail} {_SEE_CAPACITY}").with_advice(*refusal.advice)
        path = best.offer.protocol.path
        where = f"at fidelity {demand.fidelity:.12g} {along(path if path[0] == demand.src else path[::-1])}"
        clauses = self._bottleneck(demand, best.offer, best.value)
        if demand.min_rate <= best.value * speedup_within_reach(best.offer, self._board.settings.slot):
            clauses += self._slot_advice(demand, "gives the rate")
        if self._board.flows and not self._admitted_at(demand, best.value):
            where += " with the network to itself"
            clauses.insert(0, self._still_fitting(at_rate(demand, best.value), [best.offer]))
        return too_fast(best.value, demand.min_rate, unit(demand), where).with_advice(*clauses, *refusal.advice)

    def _slot_advice(self, demand: Demand, result: str) -> list[str]:
        return [] if self._many else slot_advice(self._idle, demand, result)

    def _bottleneck(self, demand: Demand, offer: Offer, best: float = 0.0) -> list[str]:
        """A clause on what holds the rate down to `best`. There is none if `_remedy` names a key."""
        if self._remedy(demand):
            return []
        faster = at_rate(demand, _DOMINANT * best) if best and not self._many else None
        if key := faster and next((key for key, _ in loosened(self._idle, faster)), None):
            return [f"`{key}` is the bottleneck {_SEE_CAPACITY}"]
        if 2 * offer.protocol.hold > offer.protocol.span:
            return [f"`hold` is the bottleneck {_SEE_CAPACITY}"]
        node, link, *_ = bottlenecks(offer, self._board)
        if node.cause == "station":
            return [f"the bottleneck is the `analysers` of station {in_words(node.where)} {_SEE_CAPACITY}"]
        if len(offer.protocol.nodes) == 2:
            return [f"the link is the bottleneck {_SEE_CAPACITY}"]
        slowest = f", and the slowest link {link.where[0]}" if len(link.where) == 1 else ""
        return [f"the bottleneck is {in_words(node.where)}{slowest} {_SEE_CAPACITY}"]

    def _too_long(self, offers: Sequence[Offer]) -> Refusal | None:
        board = self._board
        if (span := min(max(offer.protocol.span, offer.protocol.spacing) for offer in offers)) <= board.master_cycle:
            return None
        takes, longest = self._seconds(span), self._seconds(board.master_cycle)
        return Refusal("rate", f"one pair takes {takes}, and the longest cycle is {longest}")

    def _seconds(self, slots: int) -> str:
        return f"{plain_number(slots * self._board.settings.slot, 6)} s"

    def _jitter(self, demand: Demand, offers: Sequence[Offer]) -> Refusal | None:
        return self._own_bound(demand, offers) or self._default_bound(demand, offers)

    def _own_bound(self, demand: Demand, offers: Sequence[Offer]) -> Refusal | None:
        if demand.jitter is None:
            return None
        relaxed = replace(demand, jitter=None)
        placement = self._place(self._board, relaxed, self._offers.again(offers, relaxed))
        if placement is None:
            return None
        flow = next(flow for flow in placement.flows if flow.demand == demand.id)
        slot, chance = self._board.settings.slot, flow.success_probability
        spacing = gap_variance((instance.start for instance in flow.instances), flow.cycle) * slot**2
        period = flow.cycle * slot / len(flow.instances)
        jitter = spacing
        if window := placement.offer.protocol.window:
            gaps = gaps_of(window, window.slots * slot, STRETCH, self._board.settings.confidence)
            jitter = spacing + gaps.variance(period)
        elif self._board.settings.provision != "paper":
            jitter = spacing / chance + (1 - chance) * (period / chance) ** 2
        return Refusal(
            "jitter",
            f"the free slots are too uneven for {plain_number(demand.jitter, 6)} s²; "
            f"without the bound the rate fits, with a jitter of about {plain_number(jitter, 2)} s²",
        )

    def _default_bound(self, demand: Demand, offers: Sequence[Offer]) -> Refusal | None:
        """A demand without a bound has one of 1/rate², which its user may not know of."""
        if self._board.settings.provision == "adaptive":  # which imposes none
            return None
        default = demand.min_rate**-2
        looser = [replace(demand, jitter=attainable(default * factor, up=True)) for factor in _LOOSER]
        loosest = self._offers.again(offers, looser[-1])
        if list(map(_terms, loosest)) == list(map(_terms, offers)) or not self._place(self._board, looser[-1], loosest):
            return None
        bounds = (each.jitter for each in looser if placed(self._board, self._offers, self._scheduler, each))
        if not (enough := next(bounds, None)):
            return None
        bound = f"the default jitter bound of 1/rate² = {plain_number(default)} s²"
        if demand.jitter is not None:
            bound = f"a jitter bound of {plain_number(demand.jitter, 6)} s²"
        remedy = f"with jitter = {plain_number(enough)} it is admitted"
        # A looser bound also lowers the repetitions. If that is what helps, the cause is still a lack of room.
        if not self._place(self._board, demand, [replace(offer, spacing_variance=inf) for offer in offers]):
            return self._no_room(demand, offers).with_advice(f"under {bound} it takes more instances, and {remedy}")
        return Refusal("jitter", f"the free slots are too uneven for {bound}").with_advice(remedy)

    def _no_room(self, demand: Demand, offers: Sequence[Offer]) -> Refusal:
        asked = f"{plain_number(demand.min_rate, 6)} {unit(demand)}"
        if self._board.flows and self._place(self._idle.board, demand, offers):
            refusal = Refusal("capacity", f"other demands leave no room for {asked}{self._busiest(offers[0])}")
            return refusal.with_advice(self._still_fitting(demand, offers))
        name = self._board.settings.scheduler
        scheduler = "" if name in SCHEDULERS else f"the scheduler {name!r}"
        if self._idle.placement(demand):
            switch = self._board.switch_slot
            detail = f"finds no place for {asked} from slot {switch}, though it does on an idle network from slot 0"
            return Refusal("capacity", f"{scheduler or 'the scheduler'} {detail}")
        by = f" by {scheduler}" if scheduler else ""
        refusal = Refusal("rate", f"{asked} cannot be scheduled{by} even on an idle network{self._pauses(offers[0])}")
        if not self._board.flows and (best := self._idle.max_rate(demand)):
            most = f"{plain_number(best.value)} {unit(demand)} still fit"
            return refusal.with_advice(most, *self._bottleneck(demand, best.offer, best.value))
        return refusal.with_advice(self._still_fitting(demand, offers))

    def _pauses(self, offer: Offer) -> str:
        board = self._board
        nodes = [node for node in offer.protocol.nodes if node in board.calibration_periods]
        for node in nodes:
            if board.master_cycle % board.calibration_periods[node]:
                longest = self._seconds(LONGEST_CYCLE)
                return f", as no cycle of up to {longest} suits the calibration period of {node} and the other nodes'"
        return f", around the calibration of {', '.join(nodes)}" if nodes else ""

    def _busiest(self, offer: Offer) -> str:
        board = self._board
        work = board.footprints.of(offer.protocol).work
        pool = max(work, key=board.occupancy.load)
        if not (load := board.occupancy.load(pool)):
            return ""
        what = f"the analysers of station {owner(pool[0])}"
        if node := board.topology.node.get(owner(pool[0])):
            what = f"{node.name}'s {'storage' if pool == node.storage else 'time'}"
        needed = work[pool] / len(pool) * offer.instance_rate * board.settings.slot
        gaps = ", but the scheduler finds no place in the rest" if load + needed <= 1 else ""
        return f" (they take {_percent(load)} of {what}, and this needs {_percent(needed)}{gaps})"

    def _admitted_at(self, demand: Demand, rate: float) -> Placement | None:
        key = self._offers.key(at_rate(demand, rate))
        if key not in self._admitted:
            self._admitted[key] = placed_at_rate(self._board, self._offers, self._scheduler, demand, rate)
        return self._admitted[key]

    def _still_fitting(self, demand: Demand, offers: Sequence[Offer]) -> str:
        """A lower rate may get other protocols from the search, so the rate that is named is asked for afresh."""
        rate = next((rate for rate in self._fitting_rates(demand, offers) if self._admitted_at(demand, rate)), None)
        return f"{plain_number(rate)} {unit(demand)} still fit" if rate else "no lower rate fits either"

    def _fitting_rates(self, demand: Demand, offers: Sequence[Offer]) -> list[float]:
        """Highest first. Bisects on whole instances per cycle of the board, so that no rate needs a longer cycle."""
        board, slot = self._board, self._board.settings.slot
        instance_rate = min(offer.instance_rate for offer in offers)
        calibrations = (board.calibration_periods.get(node, 1) for node in offers[0].protocol.nodes)
        cycle = lcm(board.cycle, *(period for period in calibrations if board.master_cycle % period == 0))
        for factor in (2,) * 20 + (5, 5):
            coarse = cycle * slot * instance_rate < 1 / _FINEST_STEP and (factor == 2 or cycle * slot < 2)
            if coarse and board.master_cycle % (cycle * factor) == 0:
                cycle *= factor
        step = demand.min_rate / instance_rate / (cycle * slot)
        too_many = min(cycle + 1, instances_in(cycle, min(instance_rate * slot, 2.0)))

        def fitting(count: int, offers: Sequence[Offer], may_move: bool) -> Placement | None:
            lower = at_rate(demand, attainable(count * step, up=False))
            key = self._offers.key(lower), may_move, tuple(id(offer.protocol) for offer in offers)
            if key not in self._tried:
                self._tried[key] = self._place(board, lower, self._offers.again(offers, lower), may_move)
            return self._tried[key]

        if too_many == 1 or not (slowest := fitting(1, offers, may_move=True)):
            return []
        chosen = [slowest.offer]  # trying every offer at every rate would take longer than the admission did
        may_move = not fitting(1, chosen, may_move=False)  # moving is slow too, so it is searched coarsely
        fit, high = [1], too_many
        while high - (low := fit[-1]) > max(1, low * (1 if may_move or self._many else _FINEST_STEP)):
            count = min(4 * low, (low + high) // 2)  # from below, because most boards have little room left
            if fitting(count, chosen, may_move):
                fit.append(count)
            else:
                high = count
        return [attainable(count * step, up=False) for count in reversed(fit)]


def _terms(offer: Offer) -> tuple[float, float]:
    """What an offer asks of a schedule."""
    return offer.instance_rate, offer.spacing_variance


def _percent(share: float) -> str:
    return f"{plain_number(100 * share, 2)}%"
