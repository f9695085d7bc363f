"""Flows whose instances leave their shares, to avoid a calibration or another long pause.

Such a flow falls behind during the pause, and some stretches would get too few pairs. So it gets more instances than
its offer names: the verifier's `needed_rate` says how many.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from heapq import heapify, heapreplace
from math import ceil, inf, lcm

from qnet.model import Demand, Flow

from ..interfaces import Offer
from ..provisioning.promise import FAILURES_SHARE, STRETCH, Promise, allowed_variance
from ..resources import slot_masks
from ..resources.board import Board
from ..resources.cycles import gap_variance, gaps, instances_in
from ..resources.occupancy import Occupancy
from ..verification.verifier import needed_rate
from .placer import FreeStarts, Placer
from .spreading import cycles_for, fit, loosely

_CYCLES = 2  # that are tried between calibrations
_GOLDEN = (5**0.5 - 1) / 2
_RAISES = 8  # of the number of instances, for one cycle
_FOR_JITTER = 1.5  # by this factor, where the gaps are too uneven for the demand's own bound


def bunched(board: Board, demand: Demand, offer: Offer) -> Flow | None:
    """A flow that avoids the pauses on the offer's path, if there are any and it can."""
    nodes, slot = offer.protocol.nodes, board.settings.slot
    periods = [period for node in nodes if (period := board.calibration_periods.get(node))]
    if periods and board.master_cycle % (common := lcm(*periods)) == 0:
        cycles = list(dict.fromkeys(lcm(cycle, common) for cycle in cycles_for(board, board.occupancy, offer)))
        for cycle in cycles[:_CYCLES]:
            if flow := _with_enough(board, demand, offer, partial(_between_calibrations, board, demand, offer, cycle)):
                return flow
    others = board.visitors(offer.protocol.places)
    longest = max((board.admitted[other].offer.protocol.span for other in others), default=0)
    if periods:
        worth_trying = longest > 0  # on a free path, it would do no better than the spread above
    else:
        pauses = (longest + offer.protocol.span) * offer.instance_rate * slot > 1
        worth_trying = pauses or board.settings.provision == "paper"
    return _with_enough(board, demand, offer, partial(_near_shares, board, demand, offer)) if worth_trying else None


def _calibration_slots(board: Board, offer: Offer) -> list[int]:
    calibrations = (board.topology.node[name].cyclic_calibration for name in offer.protocol.nodes)
    return [calibration.in_slots(board.settings.slot)[2] for calibration in calibrations if calibration]


def _least_rate(board: Board, demand: Demand, offer: Offer) -> float:
    """What `needed_rate` comes to if the longest calibration is the only pause."""
    pause = max(_calibration_slots(board, offer), default=0) * board.settings.slot
    if board.settings.provision == "paper" or pause * offer.instance_rate <= 2:
        return offer.instance_rate
    stretch = Promise.of(demand, board.settings).pairs / demand.min_rate
    return (offer.instance_rate * stretch - 2) / (stretch - pause) if pause < stretch else inf


def _with_enough(board: Board, demand: Demand, offer: Offer, place: Callable[[float], Flow | None]) -> Flow | None:
    """Asks `place` for ever more instances per second, until its flow keeps the promise."""
    asked, slot = _least_rate(board, demand, offer), board.settings.slot
    work = board.footprints.of(offer.protocol).work
    most = min((1 - board.occupancy.load(pool)) * len(pool) / slots for pool, slots in work.items()) / slot
    before: tuple[float, float] | None = None
    for _ in range(_RAISES):
        if asked > most * (1 + 1e-9) or (flow := place(asked)) is None:
            return None
        needed, has = needed_rate(flow, demand, offer, board.settings), len(flow.instances) / (flow.cycle * slot)
        if len(flow.instances) < instances_in(flow.cycle, needed * slot):
            # A pause costs more instances the more there are, so the need is extrapolated to where it is met.
            growth = (needed - before[1]) / (has - before[0]) if before and has > before[0] else 0.0
            extrapolated = has + (needed - has) / (1 - min(0.95, max(0.0, growth)))
            asked, before = min(extrapolated, max(needed, (needed + most) / 2)), (has, needed)
        elif _even_enough(flow, demand, allowed_variance(offer, has, demand, board.settings), slot):
            return flow
        elif demand.jitter is not None and offer.spacing_variance > 0:
            asked = has * _FOR_JITTER
        else:
            return None
    return None


def _even_enough(flow: Flow, demand: Demand, allowed: float, slot: float) -> bool:
    """A rare pause adds little to the variance over a cycle, so it is also checked in the stretch that holds it."""
    starts = [instance.start for instance in flow.instances]
    added = ((max(gaps(starts, flow.cycle)) - flow.cycle / len(starts)) * slot) ** 2 / (STRETCH - 1)
    if demand.jitter is not None and added > max(allowed, (1 - FAILURES_SHARE) * demand.jitter):
        return False
    return gap_variance(starts, flow.cycle) * slot**2 <= allowed


def _near_shares(board: Board, demand: Demand, offer: Offer, rate: float) -> Flow | None:
    """Each instance is in its share if there is room, and otherwise as near to it as there is."""
    periods = ceil(min(2 / (offer.instance_rate * board.settings.slot), board.master_cycle))
    reach = periods + sum(_calibration_slots(board, offer)) + offer.protocol.span
    return fit(board, board.occupancy, demand.id, replace(offer, instance_rate=rate), [loosely(reach)])


def _between_calibrations(board: Board, demand: Demand, offer: Offer, cycle: int, rate: float) -> Flow | None:
    """The instances are spread evenly over the time between calibrations, wherever in the cycle the flow begins."""
    footprint, count = board.footprints.of(offer.protocol), instances_in(cycle, rate * board.settings.slot)
    open_starts = FreeStarts(Occupancy(board.topology, board.settings.slot), footprint, cycle, 0).starts
    if open_starts.bit_count() < count:
        return None
    origin, ranges = _between_pauses(open_starts, cycle, cycle / count)
    free = FreeStarts(board.occupancy, footprint, cycle, origin)
    free.widen()
    placer = Placer(free)
    for (first, last), instances in zip(ranges, _apportioned(count, ranges), strict=True):
        for index in range(instances):
            if placer.take(first, cycle, first + (last - first) * index // max(1, instances - 1)) is None:
                return None
    return placer.flow(demand.id, board.first_slot(offer.protocol))


def _between_pauses(open_starts: int, cycle: int, period: float) -> tuple[int, list[tuple[int, int]]]:
    """The end of the longest pause, and from there the first and last start between pauses that outlast the period."""
    runs = slot_masks.runs(open_starts)
    origin = max(range(len(runs)), key=lambda at: (runs[at][0] - runs[at - 1][1]) % cycle)
    ranges: list[tuple[int, int]] = []
    for first, end in slot_masks.runs(slot_masks.rotate(open_starts, runs[origin][0], cycle)):
        short_pause = ranges and first - ranges[-1][1] <= period
        ranges.append((ranges.pop()[0] if short_pause else first, end - 1))
    first, last = ranges[-1]
    return runs[origin][0], [*ranges[:-1], (first, max(first, min(last, cycle - ceil(period))))]


def _apportioned(count: int, ranges: list[tuple[int, int]]) -> list[int]:
    """How many instances each range gets. The next one always goes where the gaps stay the widest."""
    counts = [0] * len(ranges)
    # Ties are broken in a scattered order. If the first ranges got all the extra instances, the flow would run ahead.
    widest = [(-inf, index * _GOLDEN % 1, index) for index in range(len(ranges))]
    heapify(widest)
    for _ in range(count):
        _, turn, index = widest[0]
        counts[index] += 1
        heapreplace(widest, ((ranges[index][0] - ranges[index][1]) / counts[index], turn, index))
    return counts
