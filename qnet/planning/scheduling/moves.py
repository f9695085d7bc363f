"""Making room for a demand by moving admitted ones. Either every flow finds a place again or nothing changes.

Theory of operation. The flows that share a node or a station with the newcomer, and that may move, are the
*movers*. They are taken out of a copy of the occupancy, and all work is done over one cycle that is a multiple
of each one's.

A mover that is not running yet may go anywhere. One that is running has only its *leeway*: instances that are under
way at the switch stay where they are, and each other instance stays in its own share of the cycle, so that none is
skipped or repeated. Two methods are tried in turn:

1. `displace` places the newcomer first, puts back the movers that it does not hit, and shifts the others.
2. `repack` places the newcomer and all movers together, by earliest deadline.

The limits on this work are counts of bookings, never times, so that the same input always gives the same result.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import fsum, lcm

from qnet.model import Flow, Instance

from ..reconfiguration.switch import may_move_while_running
from ..resources.board import Admitted, Board
from ..resources.cycles import contracted, divisors, instances_in, share_edges
from ..resources.occupancy import Occupancy
from .compaction import FlowToPack, compact
from .placer import FreeStarts, Placer
from .spreading import cycles_for, even_enough, fit

_MOST_LIFTED = 48
_MOST_WORK = 6000  # bookings that one attempt may place again
_WORK_PER_FLOW = 4  # finding a flow's room costs about as much as this many of its instances


@dataclass(frozen=True)
class _Leeway:
    """Where a flow's instances may go, over one cycle from the switch."""

    pinned: Flow  # those that are under way at the switch, or too near it to move
    shares: Sequence[tuple[int, int]]  # of the others
    starts: Sequence[int]  # where those are now


def _leeway(board: Board, admitted: Admitted, cycle: int) -> _Leeway:
    name, switch = admitted.demand.id, board.switch_slot
    clear = board.first_slot(admitted.offer.protocol)
    if not admitted.running:
        edges = share_edges(cycle, instances_in(cycle, admitted.offer.instance_rate * board.settings.slot))
        return _Leeway(Flow(name, cycle, (), clear), list(pairwise(clear - switch + edge for edge in edges)), ())
    flow = board.flows[name]
    instances = sorted(
        (Instance(offset + i.start, i.protocol) for offset in range(0, cycle, flow.cycle) for i in flow.instances),
        key=lambda instance: (instance.start - flow.first_slot) % cycle,
    )
    pinned, shares, starts = [], [], []
    for instance, (opens, closes) in zip(instances, pairwise(share_edges(cycle, len(instances))), strict=True):
        start = switch + (instance.start - switch) % cycle
        if start < clear or start - cycle + instance.protocol.span > switch:
            pinned.append(instance)
        else:
            first = start - ((instance.start - flow.first_slot) % cycle - opens)
            shares.append((max(first, clear) - switch, min(first + closes - opens - switch, cycle)))
            starts.append(start - switch)
    return _Leeway(Flow(name, cycle, tuple(pinned), flow.first_slot), shares, starts)


def _needs_even_gaps(admitted: Admitted) -> bool:
    return admitted.demand.jitter is not None and admitted.offer.spacing_variance < admitted.offer.instance_rate**-2


class _Rearrangement:
    """One newcomer, with the movers and the cycle that were chosen for it."""

    def __init__(self, board: Board, newcomer: Admitted) -> None:
        self._board = board
        self._newcomer = newcomer
        self._footprint = board.footprints.footprint
        visitors = [board.admitted[name] for name in board.visitors(newcomer.offer.protocol.places)]
        # Slow ones first, because their instances can move the furthest.
        visitors = sorted(visitors, key=lambda each: each.offer.instance_rate)[:_MOST_LIFTED]
        self._cycle = self._affordable_cycle(visitors)
        self._movers: list[Admitted] = []
        for visitor in visitors:
            self._consider(visitor)

    def displace(self) -> list[Flow] | None:
        if not self._movers:
            return None
        leeways = self._leeways(mover for mover in self._movers if mover.running)
        occupancy = self._lifted(self._movers, leeways.values())
        flows = [self._fit(occupancy, self._newcomer)]
        hit = [mover for mover in self._movers if not self._put_back(occupancy, mover, leeways)] if flows[0] else []
        if self._work(hit, self._cycle) > _MOST_WORK:
            return None
        for mover in reversed(hit):
            if flows[-1]:
                leeway = leeways.get(mover.demand.id)
                flows.append(self._shift(occupancy, mover, leeway) if leeway else self._fit(occupancy, mover))
        return [flow for flow in flows if flow] if flows[-1] else None

    def repack(self) -> list[Flow] | None:
        board, flows = self._board, []
        movers = [mover for mover in self._movers if not _needs_even_gaps(mover)]
        spare = _MOST_WORK - self._work([self._newcomer], self._cycle)
        del movers[bisect_right(list(accumulate(self._work([mover], self._cycle) for mover in movers)), spare) :]
        if not movers or self._board.footprints.of(self._newcomer.offer.protocol).extent > self._cycle:
            return None
        packed = movers if _needs_even_gaps(self._newcomer) else [*movers, self._newcomer]
        leeways = self._leeways(packed)
        occupancy = self._lifted(movers, leeways.values())
        if packed is movers:
            if not (flow := self._fit(occupancy, self._newcomer)):
                return None
            flows.append(flow)
        to_pack = [
            FlowToPack(board.footprints.of(mover.offer.protocol), leeways[mover.demand.id].shares) for mover in packed
        ]
        placed = compact(occupancy, to_pack, self._cycle, board.switch_slot)
        if placed is None:
            return None
        for mover, instances in zip(packed, placed, strict=True):
            if not (flow := self._flow(mover, leeways[mover.demand.id], instances)):
                return None
            flows.append(flow)
        return flows

    def _affordable_cycle(self, visitors: Sequence[Admitted]) -> int:
        """The cycle that suits the newcomer, or a shorter one if that would hold too many instances to move."""
        board, offer = self._board, self._newcomer.offer
        wanted = max(cycles_for(board, board.occupancy, offer), default=1)
        theirs = lcm(*(board.flows[visitor.demand.id].cycle for visitor in visitors))
        cycles = (theirs * repeats for repeats in reversed(divisors(lcm(wanted, theirs) // theirs)))
        return next((cycle for cycle in cycles if self._work([*visitors, self._newcomer], cycle) <= _MOST_WORK), wanted)

    def _consider(self, visitor: Admitted) -> None:
        flow, slot = self._board.flows[visitor.demand.id], self._board.settings.slot
        cycle = lcm(self._cycle, flow.cycle)
        if (
            self._board.footprints.of(visitor.offer.protocol).extent <= cycle
            and self._work([visitor, self._newcomer], cycle) <= _MOST_WORK
            and (not visitor.running or may_move_while_running(flow, visitor.demand, visitor.offer, slot))
        ):
            self._movers.append(visitor)
            self._cycle = cycle

    def _work(self, movers: Iterable[Admitted], cycle: int) -> float:
        seconds, footprints = cycle * self._board.settings.slot, self._board.footprints
        return fsum(
            len(footprints.of(mover.offer.protocol).bookings) * (mover.offer.instance_rate * seconds + _WORK_PER_FLOW)
            for mover in movers
        )

    def _leeways(self, movers: Iterable[Admitted]) -> dict[str, _Leeway]:
        return {mover.demand.id: _leeway(self._board, mover, self._cycle) for mover in movers}

    def _lifted(self, movers: Iterable[Admitted], leeways: Iterable[_Leeway]) -> Occupancy:
        occupancy = self._board.occupancy.copy()
        for mover in movers:
            occupancy.remove(self._footprint(self._board.flows[mover.demand.id]))
        for leeway in leeways:
            if leeway.pinned.instances:
                occupancy.add(self._footprint(leeway.pinned))
        return occupancy

    def _put_back(self, occupancy: Occupancy, mover: Admitted, leeways: dict[str, _Leeway]) -> bool:
        """As it was, if that place is still free."""
        footprint, leeway = self._footprint(self._board.flows[mover.demand.id]), leeways.get(mover.demand.id)
        if leeway:
            occupancy.remove(self._footprint(leeway.pinned))
        vacant = not occupancy.meets(footprint)
        if vacant or leeway:
            occupancy.add(self._footprint(leeway.pinned) if leeway and not vacant else footprint)
        return vacant

    def _fit(self, occupancy: Occupancy, mover: Admitted) -> Flow | None:
        if flow := fit(self._board, occupancy, mover.demand.id, mover.offer):
            occupancy.add(self._footprint(flow))
        return flow

    def _shift(self, occupancy: Occupancy, mover: Admitted, leeway: _Leeway) -> Flow | None:
        """Each instance stays as near as it can to where it was."""
        footprint = self._board.footprints.of(mover.offer.protocol)
        free = FreeStarts(occupancy, footprint, self._cycle, self._board.switch_slot)
        free.widen()
        placer = Placer(free)
        if any(placer.take(*share, now) is None for share, now in zip(leeway.shares, leeway.starts, strict=True)):
            return None
        if flow := self._flow(mover, leeway, placer.instances):
            occupancy.add(self._footprint(flow))
        return flow

    def _flow(self, mover: Admitted, leeway: _Leeway, placed: Iterable[Instance]) -> Flow | None:
        instances = sorted([*leeway.pinned.instances, *placed], key=lambda instance: instance.start)
        if not even_enough(instances, self._cycle, mover.offer, self._board.settings.slot):
            return None
        return contracted(Flow(mover.demand.id, self._cycle, tuple(instances), leeway.pinned.first_slot))


def make_room(board: Board, newcomer: Admitted) -> list[Flow] | None:
    """The newcomer's flow and those that were moved for it."""
    rearrangement = _Rearrangement(board, newcomer)
    flows = rearrangement.displace() or rearrangement.repack()
    return flows and [flow for flow in flows if flow != board.flows.get(flow.demand)]
