"""Ways to spread a flow's instances over its cycle, from the most even to the most compact."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from math import gcd, lcm

from qnet.model import Flow, Instance

from ..interfaces import Offer
from ..resources import slot_masks
from ..resources.board import Board
from ..resources.cycles import divisors, everyday_cycle, gap_variance, gaps, instances_in, share_edges
from ..resources.occupancy import Occupancy
from .placer import FreeStarts, Placer

Spread = Callable[[FreeStarts, int], Placer | None]

_OVERSHOOT = 1.03  # a flow may get this many times the instances that it needs, for the sake of a short cycle
_SLOW_OVERSHOOT = 1.10  # likewise, for a flow that is too slow for the everyday cycle
_ON_OWN_QUBITS = 2  # how many of the spreads are first tried without picking qubits
_STRICT = 0.05  # gaps that may deviate by less than this part of the period must all be alike
_EXACT = 1 + 1e-9
_MOST_INSTANCES = 4096  # a cycle is not lengthened to hold more instances than this


def evenly(free: FreeStarts, count: int) -> Placer | None:
    """Every instance at the same place in its share, the earliest that works, with its pair within the share."""
    edges = share_edges(free.cycle, count)[:-1]
    phases = slot_masks.ones(max(1, free.cycle // count - free.footprint.protocol.ready + 1))
    for edge in edges:
        phases &= free.starts >> edge
        if not phases:
            return None
    placer, phase = Placer(free), slot_masks.lowest(phases)
    fits = all(placer.take(edge + phase, edge + phase + 1, edge + phase) is not None for edge in edges)
    return placer if fits else None


def steadily(free: FreeStarts, count: int) -> Placer | None:
    """Each instance in its share, as near as it can be to one period after the last."""
    placer, phase = Placer(free), 0
    for first, end in pairwise(share_edges(free.cycle, count)):
        start = placer.take(first, end, min(first + phase, end - 1))
        if start is None:
            return None
        phase = start - first
    return placer


def early(free: FreeStarts, count: int) -> Placer | None:
    """Each instance as early in its share as it can be, which leaves the free slots in one piece."""
    placer = Placer(free)
    fits = all(placer.take(first, end, first) is not None for first, end in pairwise(share_edges(free.cycle, count)))
    return placer if fits else None


def loosely(reach: int) -> Spread:
    """Instances may leave their shares by `reach` slots, to avoid something longer than their period."""

    def spread(free: FreeStarts, count: int) -> Placer | None:
        placer = Placer(free)
        for first, end in pairwise(share_edges(free.cycle, count)):
            if placer.take(first, end, first) is None and placer.take(first - reach, end + reach, first) is None:
                return None
        return placer

    return spread


def even_enough(instances: Iterable[Instance], cycle: int, offer: Offer, slot: float) -> bool:
    starts = [instance.start for instance in instances]
    if offer.protocol.window and min(gaps(starts, cycle)) < offer.protocol.spacing:
        return False
    return gap_variance(starts, cycle) * slot**2 <= offer.spacing_variance


def cycles_for(board: Board, occupancy: Occupancy, offer: Offer) -> list[int]:
    """The cycles worth trying: a short one that suits the rate, then longer ones that suit the neighbours."""
    footprint, master, slot = board.footprints.of(offer.protocol), board.master_cycle, board.settings.slot
    per_slot, everyday = offer.instance_rate * slot, gcd(master, everyday_cycle(slot))
    overshoot = {c: instances_in(c, per_slot) / (c * per_slot) for c in divisors(master) if c >= footprint.extent}
    if not overshoot:
        return []
    calibrations = (board.calibration_periods.get(node, 1) for node in offer.protocol.nodes)
    calibration = lcm(*(period for period in calibrations if master % period == 0))
    around = lcm(calibration, occupancy.cycle(resource for pool in footprint.pools for resource in pool))

    exact = (c for c, over in overshoot.items() if over <= _EXACT and c <= everyday)
    close = (c for c, over in overshoot.items() if over <= _OVERSHOOT and everyday % c == 0)
    slow = (c for c, over in overshoot.items() if over <= _SLOW_OVERSHOOT and c % everyday == 0)
    first = next(chain(exact, close, slow), 0) or min(overshoot, key=lambda c: round(overshoot[c], 9))
    cycles = [first, lcm(first, calibration)]
    for longer in (gcd(around, everyday), gcd(around, 2 * everyday), around):
        if (cycle := lcm(cycles[-1], longer)) * per_slot <= _MOST_INSTANCES:
            cycles.append(cycle)
    if (
        overshoot[cycles[-1]] > overshoot.get(finer := lcm(cycles[-1], everyday), 0)
        and finer * per_slot <= _MOST_INSTANCES
    ):
        cycles.append(finer)  # it has fewer surplus instances, so it may fit where the others do not
    if offer.spacing_variance < max(slot**2 / 4, (_STRICT / offer.instance_rate) ** 2):
        # Only a whole number of slots gives gaps that are all alike, and it must suit the neighbours' periods.
        periods = [c for c in reversed(divisors(master)) if instances_in(c, per_slot) == 1]
        near = [period for period in periods if period * 1.5 >= periods[0]]
        cycles += [next(c for c in overshoot if c % period == 0) for period in near]
    return list(dict.fromkeys(cycles))


def _spread(free: FreeStarts, count: int, spreads: Sequence[Spread], offer: Offer, slot: float) -> Placer | None:
    for spread in spreads if free.starts.bit_count() >= count else ():
        if (placer := spread(free, count)) and even_enough(placer.instances, free.cycle, offer, slot):
            return placer
    return None


def fit(
    board: Board, occupancy: Occupancy, demand: str, offer: Offer, spreads: Sequence[Spread] = (evenly, steadily, early)
) -> Flow | None:
    """A flow for the offer that moves nothing."""
    footprint, slot = board.footprints.of(offer.protocol), board.settings.slot
    first_slot = board.first_slot(offer.protocol)
    for cycle in cycles_for(board, occupancy, offer):
        count = instances_in(cycle, offer.instance_rate * slot)
        free = FreeStarts(occupancy, footprint, cycle, first_slot)
        placer = _spread(free, count, spreads[:_ON_OWN_QUBITS], offer, slot)
        if not placer:
            placer = _spread(free, count, spreads if free.widen() else spreads[_ON_OWN_QUBITS:], offer, slot)
        if placer:
            return placer.flow(demand, first_slot)
    return None
