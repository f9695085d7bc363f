"""Ways to spread a flow's instances over its cycle, from the most even to the most compact."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from math import lcm

from qnet.model import Flow, Instance

from .. import bits
from ..board import Board
from ..cycles import divisors, gap_variance, instances_in, window_edges
from ..interfaces import Offer
from ..occupancy import Occupancy
from .placer import Placer, Room

Spread = Callable[[Room, int], Placer | None]

_OVERSHOOT = 1.03
_MOST_INSTANCES = 4096  # in a cycle that is only longer to give more freedom


def evenly(room: Room, count: int) -> Placer | None:
    """Every instance at the same place in its window, the earliest that works."""
    edges = window_edges(room.cycle, count)[:-1]
    phases = bits.ones(room.cycle // count)
    for edge in edges:
        phases &= room.starts >> edge
        if not phases:
            return None
    placer, phase = Placer(room), bits.lowest(phases)
    fits = all(placer.take(edge + phase, edge + phase + 1, edge + phase) is not None for edge in edges)
    return placer if fits else None


def steadily(room: Room, count: int) -> Placer | None:
    """Each instance in its window, as near as it can be to one period after the last."""
    placer, phase = Placer(room), 0
    for first, end in pairwise(window_edges(room.cycle, count)):
        start = placer.take(first, end, min(first + phase, end - 1))
        if start is None:
            return None
        phase = start - first
    return placer


def early(room: Room, count: int) -> Placer | None:
    """Each instance as early in its window as it can be, which leaves the free slots in one piece."""
    placer = Placer(room)
    fits = all(placer.take(first, end, first) is not None for first, end in pairwise(window_edges(room.cycle, count)))
    return placer if fits else None


def loosely(reach: int) -> Spread:
    """Instances may leave their windows by `reach` slots, to get round something longer than their period."""

    def spread(room: Room, count: int) -> Placer | None:
        placer = Placer(room)
        for first, end in pairwise(window_edges(room.cycle, count)):
            if placer.take(first, end, first) is None and placer.take(first - reach, end + reach, first) is None:
                return None
        return placer

    return spread


def even_enough(instances: Iterable[Instance], cycle: int, offer: Offer, slot: float) -> bool:
    variance = gap_variance((instance.start for instance in instances), cycle) * slot**2
    return variance <= min(offer.spacing_variance, offer.instance_rate**-2)


def cycles_for(board: Board, occupancy: Occupancy, offer: Offer) -> list[int]:
    """The cycles worth trying: a short one that suits the rate, then those that can follow the neighbours' pattern."""
    shape, master = board.shapes.of(offer.protocol), board.master_cycle
    per_slot = offer.instance_rate * board.settings.slot
    overshoot = {c: instances_in(c, per_slot) / (c * per_slot) for c in divisors(master) if c >= shape.span}
    if not overshoot:
        return []
    periods = (board.calibration_periods.get(node, 1) for node in offer.protocol.nodes)
    calibration = lcm(*(period for period in periods if master % period == 0))
    around = lcm(calibration, occupancy.cycle(resource for pool in shape.pools for resource in pool))

    def shortest(tolerance: float) -> int:
        tolerance = max(tolerance, min(overshoot.values()) * (1 + 1e-9))
        suited = (cycle for cycle, over in overshoot.items() if over <= tolerance)
        return min(suited, key=lambda cycle: (lcm(cycle, board.cycle), lcm(cycle, around), cycle))

    first = shortest(_OVERSHOOT)
    longer = [lcm(first, calibration), lcm(first, around), lcm(shortest(1.005), around)]
    cycles = [first, *(c for c in longer if c * per_slot <= _MOST_INSTANCES or c == longer[0])]
    if offer.spacing_variance < board.settings.slot**2 / 4:  # rounding starts to whole slots may be too uneven
        whole = max((c for c in divisors(master) if instances_in(c, per_slot) == 1), default=1)
        cycles.append(next(c for c in overshoot if c % whole == 0) if whole < shape.span else whole)
    return list(dict.fromkeys(cycles))


def fit(board: Board, occupancy: Occupancy, demand: str, offer: Offer, spreads: Iterable[Spread]) -> Flow | None:
    """A flow for the offer that moves nothing."""
    shape, slot = board.shapes.of(offer.protocol), board.settings.slot
    first_slot = board.first_slot(shape)
    for cycle in cycles_for(board, occupancy, offer):
        count = instances_in(cycle, offer.instance_rate * slot)
        room = Room(occupancy, shape, cycle, first_slot)
        if room.starts.bit_count() >= count:
            for spread in spreads:
                if (placer := spread(room, count)) and even_enough(placer.instances, cycle, offer, slot):
                    return placer.flow(demand, first_slot)
    return None
